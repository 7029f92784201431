"""Measures impulse noise, and fills in L1TV from it."""

import math
from typing import NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.solvers.problem import Stack

SAMPLE = 2**14
# The best λ without detection, by density, on photographs.
DENSITIES, LAMBDAS = (0, 0.1, 0.3, 0.5, 0.7, 0.9), (3.0, 2.1, 1.5, 1.15, 0.8, 0.5)
OPERATOR_GAINS = {"gradient": 1.0, "hessian": 0.55, "haar": 1.7, "gradient+haar": 0.65}
TRUSTING_WEIGHT = 100.0


class Impulses(NamedTuple):
    """One channel's impulses. `outliers` is the fraction of pixels far from their neighbours."""

    pepper: float
    salt: float
    pepper_rate: float
    salt_rate: float
    data_range: float
    outliers: float


def _windows(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Nine neighbouring pixels around each flat index, as rows, with the centre first."""
    *others, x = np.unravel_index(places, images.shape)
    steps = [(y, x) for y in (0, -1, 1) for x in (0, -1, 1)]
    if images.ndim == 2:
        steps = [(0, x) for x in (0, -1, 1, -2, 2, -3, 3, -4, 4)]

    def moved(index: np.ndarray, step: int, size: int) -> np.ndarray:
        beyond = (index + step < 0) | (index + step >= size)
        return np.where(beyond, index - 2 * step, index + step).clip(0, size - 1)

    rows = {step: moved(others[-1], step, images.shape[-2]) for step in {y for y, _ in steps}}
    columns = {step: moved(x, step, images.shape[-1]) for step in {x for _, x in steps}}
    windows = np.array([images[(*others[:-1], rows[y], columns[x])] for y, x in steps])
    # A missing neighbour is no impulse, and should not count as one.
    windows[~np.isfinite(windows)] = np.nan
    return windows[:, ~np.isnan(windows[0])]


def _medians(windows: np.ndarray) -> np.ndarray:
    ordered = np.sort(windows.T.copy(), axis=1)
    return ordered[np.arange(len(ordered)), np.count_nonzero(~np.isnan(windows), axis=0) // 2]


def _rate(extreme: np.ndarray) -> float | None:
    """How often a pixel is extreme when no neighbour is, which leaves out saturated areas."""
    alone, overall = extreme[0][~extreme[1:].any(axis=0)], float(extreme.mean())
    if len(alone) < 20:
        return overall if overall < 0.5 else None
    doubt = 3 * math.sqrt(overall * (1 - overall) / len(alone))
    return overall if abs(overall - alone.mean()) <= doubt else float(alone.mean())


def _level(
    images: np.ndarray, sign: int, extreme: float, windows: np.ndarray, medians: np.ndarray
) -> float:
    """The value from which on pixels are salt (`sign` 1) or pepper (−1)."""
    span = float(medians.max()) - float(medians.min())
    # Under other noise the impulses need not be the extremes, but they still share one value.
    far = windows[0][sign * (windows[0] - medians) > span / 4]
    values, counts = np.unique(far, return_counts=True)
    if len(far) and counts.max() >= max(8, len(far) / 3):
        common = float(values[counts.argmax()])
        if np.count_nonzero(sign * far > sign * common) < counts.max():
            return common
    # Hot pixels differ from each other, but stand alone, far beyond all else.
    beyond = sign * float((sign * medians).max()) + sign * span
    if span and sign * extreme > sign * beyond:
        places = np.flatnonzero(
            (images > beyond if sign > 0 else images < beyond) & np.isfinite(images)
        )
        hot = sign * _windows(images, places[:: len(places) // SAMPLE + 1])
        lifted = (hot[1:] > sign * beyond - span / 2).sum(axis=0)
        if np.mean(lifted <= 1 + 16 * len(places) / images.size) > 0.9:
            return sign * float(hot[0].min())
    return extreme


def measure(images: np.ndarray) -> Impulses:
    """For one channel's (item, *space)."""
    low, high = float(images.min()), float(images.max())
    if not (math.isfinite(low) and math.isfinite(high)):
        valid = np.isfinite(images)
        low, high = (
            float(f(images, where=valid, initial=i))
            for f, i in ((np.min, np.inf), (np.max, -np.inf))
        )
    places = np.arange(0, images.size, images.size // SAMPLE | 1)
    windows = _windows(images, places)
    if not low < high or not windows.size:
        return Impulses(0.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    medians = _medians(windows)
    pepper, salt = (_level(images, s, e, windows, medians) for s, e in ((-1, low), (1, high)))
    pepper, salt = (pepper, salt) if pepper < salt else (low, high)
    dark, bright = _rate(windows <= pepper), _rate(windows >= salt)
    # On a saturated background only one kind shows; assume as much of the other.
    dark, bright = (bright if dark is None else dark), (dark if bright is None else bright)
    # A few very hot pixels must not set the scale.
    ordinary = medians[(pepper < medians) & (medians < salt)]
    span = float(np.ptp(ordinary)) if ordinary.size > len(medians) / 10 else 0.0
    data_range = min(high - low, 2 * span or math.inf)
    outliers = float(np.mean(np.abs(windows[0] - medians) > data_range / 6))
    return Impulses(pepper, salt, dark or 0.0, bright or 0.0, data_range, outliers)


def _weight(model: models.L1TV, found: Impulses, blurred: bool) -> float:
    if model.trusting and not blurred:
        return TRUSTING_WEIGHT
    # About two in three impulses of a random value fall far enough to be seen.
    density = max(found.pepper_rate + found.salt_rate, min(1.5 * found.outliers, 0.5))
    if blurred:
        density = 0 if model.trusting else density
        return 0.02 + 0.3 * density**2
    gain = OPERATOR_GAINS[model.operator] * (1 if model.isotropic else 0.8)
    return gain / float(np.interp(density, DENSITIES, LAMBDAS))


def complete(stack: Stack, model: models.L1TV, known: list[Impulses] | None = None) -> models.L1TV:
    """`model` with every unset parameter measured, channel by channel."""
    start, maximum = model.alphas
    model = model.replace(start=start, maximum=maximum)
    unset = [name for name in ("weight", *Impulses._fields) if getattr(model, name, 0) is None]
    if not unset:
        return model
    each = []
    for channel in range(stack.images.shape[1]):
        found = known[channel] if known else measure(stack.images[:, channel])
        values = found._asdict() | {"weight": _weight(model, found, stack.psf is not None)}
        each.append(models.for_channel(model, channel).replace(**{n: values[n] for n in unset}))
    return models.from_channels(each)  # type: ignore[no-any-return]
