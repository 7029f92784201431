"""Measures one channel's impulses and specks, and fills in L1TV from them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.core.problem import Stack
from fastdenoise.kernels import transfer
from fastdenoise.methods import specks
from fastdenoise.noise import outliers

SAMPLE, FEWEST_PIXELS, FEWEST_HITS = 2**14, 100, 10
# The best λ without detection, by density, on photographs.
DENSITIES, LAMBDAS = (0, 0.1, 0.3, 0.5, 0.7, 0.9), (2.8, 2.1, 1.42, 1.1, 0.78, 0.5)
OPERATOR_GAINS = {"gradient": 1.08, "hessian": 0.68, "haar": 2.2, "gradient+haar": 0.78}
TRUSTING_WEIGHT = 100.0
# Up to this density, outliers seldom touch, and leave enough whole blocks for the estimator.
RARE = 0.02
SALT, SPECKS, RANDOM = "salt and pepper", "hot pixels", "random impulses"


class Impulses(NamedTuple):
    """One channel's outliers, whose `kind` is empty if it has none.

    Salt and pepper have the two extreme values. Hot pixels are rare specks, at least `bright` above
    their ground or `dark` below it. Random impulses are too dense for that. `outliers` is the share
    of pixels far from their neighbours. `counts` are single photons, and no impulses.
    """

    pepper: float = 0.0
    salt: float = 0.0
    pepper_rate: float = 0.0
    salt_rate: float = 0.0
    data_range: float = 1.0
    outliers: float = 0.0
    kind: str = ""
    bright: float = 0.0
    dark: float = 0.0
    counts: bool = False
    doubtful: bool = False

    @property
    def density(self) -> float:
        """Of impulses with random values, about two in three fall far enough to be seen."""
        exact = self.kind == SALT
        return (
            self.pepper_rate + self.salt_rate
            if exact
            else self.outliers * (1 if self.kind == SPECKS else 1.5)
        )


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


def _level(sign: int, extreme: float, windows: np.ndarray, medians: np.ndarray) -> float:
    """The value of salt (`sign` 1) or of pepper (−1). Under other noise it need not be extreme."""
    far = windows[0][
        sign * (windows[0] - medians) > (float(medians.max()) - float(medians.min())) / 4
    ]
    values, counts = np.unique(far, return_counts=True)
    if len(far) and counts.max() >= max(8, len(far) / 3, 4 * np.sort(counts)[-2:-1].sum()):
        common = float(values[counts.argmax()])
        if np.count_nonzero(sign * far > sign * common) < counts.max():
            return common
    return extreme


def _are_salt(
    windows: np.ndarray, medians: np.ndarray, found: Impulses, planes: np.ndarray
) -> bool:
    """Whether extreme values turn up far from their neighbours, and by chance."""
    ordinary = (found.pepper < windows) & (windows < found.salt)
    if np.count_nonzero(~ordinary[0]) < FEWEST_HITS:
        return False
    pairs = ordinary[1:] & ordinary[0]
    sigma = float(np.median(abs(windows[1:] - windows[0])[pairs])) if pairs.any() else 0.0
    sides, corners = (
        ([1, 2], [5, 6, 7, 8]) if planes.shape[1] == 1 else ([1, 2, 3, 6], [4, 5, 7, 8])
    )
    for level, rate, reaches in (
        (found.pepper, found.pepper_rate, np.less_equal),
        (found.salt, found.salt_rate, np.greater_equal),
    ):
        height = np.float64(level) - medians
        far, extreme = abs(height) > max(3.5 * sigma, found.data_range / 4), reaches(windows, level)
        hits, apart = far & extreme[0], far & ~extreme[1:].any(axis=0)
        margin = np.where(ordinary[0], abs(windows[0] - np.float64(level)), np.inf)
        # Clipped noise and counts fall just short of the extreme more often than they reach it.
        short = apart & (margin <= np.clip(1.5 * margin.min(), abs(height) / 8, 0.45 * abs(height)))
        if np.count_nonzero(hits & apart) < FEWEST_HITS + 2 * np.count_nonzero(short):
            continue
        shares = np.where(ordinary, windows - medians, 0)[:, hits & apart] / height[hits & apart]
        lifts = shares[sides].mean(0) - shares[corners].mean(0)
        lifted = lifts.mean() - 2 * lifts.std() / len(lifts) ** 0.5 > outliers.MOST_LIFT
        # Strokes and holes stand alone less often than chance has it, and a dither more often.
        total, lone = np.count_nonzero(hits), np.count_nonzero(hits & apart)
        by_chance = (
            rate * np.count_nonzero(far) > outliers.DOUBTFUL * total
            and lone < 3 * total * (1 - rate) ** 8 + FEWEST_HITS
        )
        if by_chance and not lifted:
            places = specks.standing_out(planes, np.median(height[hits]) / 2)
            marks = reaches(planes[places], level)
            if rate > RARE * 5 or outliers.are_scattered(
                [one[marks] for one in places], planes.shape
            ):
                return True
    return False


def _are_counts(windows: np.ndarray) -> bool:
    """Whether the lowest values are zero, one and two scattered photons, whatever their gain."""
    if np.mean(windows[0] == windows[0].min()) < 0.1:
        return False
    values, counts = np.unique(windows[np.isfinite(windows)], return_counts=True)
    if len(values) < 3 or counts[1] < counts[2] / 2:
        return False
    first, second = np.diff(values[:3].astype(float))
    ones = windows[:, windows[0] == values[1]]
    scattered = ones.size and np.mean(ones[1:] == values[1]) < 0.5
    # Poisson's law gives at least this many twos; salt on a black ground gives none.
    lawful = counts[2] > counts[1] ** 2 / counts[0] / 5 and counts[:12].sum() > 0.9 * counts.sum()
    return bool(abs(second - first) < 0.1 * first and lawful and scattered)


def _are_random(windows: np.ndarray, count: int, least: float) -> bool:
    """Whether, of `count` pixels, many lie far above and below neighbours that agree."""
    around = np.sort(windows[1:, np.isfinite(windows).all(axis=0)].astype(float), axis=0)
    offset = windows[0, np.isfinite(windows).all(axis=0)] - (around[3] + around[4]) / 2
    # A thin line has two neighbours like it.
    alone = np.where(offset > 0, around[6] - around[4], around[3] - around[1]) < abs(offset) / 4
    far = alone & (abs(offset) > np.maximum(10 * (around[5] - around[2]), least))
    sides = np.count_nonzero(far & (offset > 0)), np.count_nonzero(far & (offset < 0))
    return bool(min(sides) > max(5, 5e-4 * count) and sum(sides) > 6e-3 * count)


def _are_strokes(off: np.ndarray, windows: np.ndarray, least: float) -> bool:
    """Whether most of the outliers' energy has a like neighbour, which it would lack elsewhere."""
    centres, rates = off[0].astype(float), []
    for around in (off, windows[:, np.arange(len(centres)) * windows.shape[1] // len(centres)]):
        heights = abs(centres - _medians(around))
        alike = (abs(around[1:] - centres) < heights / 6).any(0)
        energies = np.minimum(heights, np.quantile(heights, 0.75)) ** 2 * (heights > least)
        rates.append(energies @ alike / (energies.sum() or 1))
    return bool(rates[0] - rates[1] > (1 - rates[1]) / 2)


def _extremes(whole: np.ndarray, sign: int, beyond: float) -> specks.Peaks | None:
    """The image's pixels that lie `beyond` some value. Hot ones can be too rare for its sample."""
    places = np.flatnonzero((whole > beyond if sign > 0 else whole < beyond) & np.isfinite(whole))
    planes = whole.reshape(-1, *whole.shape[-2:])
    return specks.at(
        planes, np.unravel_index(places[:: len(places) // outliers.MOST + 1], planes.shape)
    )


def _with_specks(
    found: Impulses, planes: np.ndarray, whole: np.ndarray, unit: float, ends: Any
) -> Impulses:
    """`unit` is the size of the image's own detail, and `ends` the range of its local medians."""
    span, each = ends[1] - ends[0], []
    for sign, end, extreme in ((-1, ends[0], found.pepper), (1, ends[1], found.salt)):
        far = (
            _extremes(whole, sign, end + sign * span) if sign * (extreme - end) > span > 0 else None
        )
        each.append(outliers.find(planes, sign * outliers.HEIGHT * unit, far))
    (dark, bright), changes = each, dict[str, Any](doubtful=any(one.doubtful for one in each))
    if not (dark.height or bright.height):
        return found._replace(**changes)
    # L1TV knows outliers by their value, so it can take those beyond the picture's range.
    if len(hot := bright.values[bright.values > ends[1] + span]):
        changes |= {"salt": float(hot.min()), "salt_rate": bright.rate}
    changes |= {"kind": SPECKS, "outliers": dark.rate + bright.rate}
    return found._replace(bright=bright.height, dark=dark.height, **changes)


def measure(images: np.ndarray, patches: np.ndarray, axes: tuple[int, ...]) -> Impulses:
    """For one channel's (item, *space), and its sample."""
    low, high, _ = transfer.scan(images)
    turned = images.transpose(0, *(1 + axis for axis in axes))
    windows = _windows(turned, np.arange(0, images.size, images.size // SAMPLE | 1))
    if not low < high or not windows.size:
        return Impulses()
    medians = _medians(windows)
    pepper, salt = _level(-1, low, windows, medians), _level(1, high, windows, medians)
    pepper, salt = (pepper, salt) if pepper < salt else (low, high)
    dark, bright = _rate(windows <= pepper), _rate(windows >= salt)
    # On a saturated background only one kind shows; assume as much of the other.
    dark, bright = (bright if dark is None else dark), (dark if bright is None else bright)
    # A few very hot pixels must not set the scale.
    ordinary = medians[(pepper < medians) & (medians < salt)]
    span = float(np.ptp(ordinary)) if ordinary.size > len(medians) / 10 else 0.0
    data_range = min(high - low, 2 * span or math.inf)
    far = float(np.mean(np.abs(windows[0] - medians) > data_range / 6))
    found = Impulses(
        pepper, salt, dark or 0.0, bright or 0.0, data_range, far, counts=_are_counts(windows)
    )
    # Faint noise on a flat field, rounded to counts, takes only a few values.
    rounded = salt - pepper <= 4 and np.array_equal(windows, np.rint(windows), equal_nan=True)
    if images.size < FEWEST_PIXELS or (rounded and not found.counts):
        return found
    planes = specks.as_planes(patches, axes)
    planes = planes.reshape(-1, *planes.shape[-2:])
    unit, ends = outliers.detail(planes), (float(medians.min()), float(medians.max()))
    if found.counts:
        # Zeros are data here, and a few photons are no speck.
        unit = 3 * float(np.diff(np.unique(windows)[:2])[0])
        found = found._replace(pepper=low - data_range, pepper_rate=0.0)
    inner, least = (pepper < windows[0]) & (windows[0] < salt), max(data_range / 8, 4 * unit)
    off = abs(windows[0] - medians) > 0.8 * least
    random = (
        not found.counts
        and images.ndim > 2
        and _are_random(windows[:, inner & off], int(inner.sum()), least)
    )
    if not (found.counts or random) and _are_salt(windows, medians, found, planes):
        return found._replace(kind=SALT)
    # L1TV without detection would remove thin lines along with the impulses.
    strokes = random and _are_strokes(windows[:, off], windows, 0.8 * least)
    random &= not strokes
    if random and 1.5 * far > 2 * RARE:
        return found._replace(kind=RANDOM)
    unit = unit or data_range / 8 / outliers.HEIGHT
    specked = _with_specks(found, planes, specks.as_planes(images, axes), unit, ends)
    if random and not specked.kind:
        return found._replace(kind=RANDOM)
    return specked._replace(doubtful=specked.doubtful or strokes)


def _weight(model: models.L1TV, found: Impulses, blurred: bool) -> float:
    if model.trusting and not blurred:
        return TRUSTING_WEIGHT
    density = found.density if found.kind == SALT else min(found.density, 0.5)
    if blurred:
        return 0.02 if model.trusting else 0.02 + 0.6 * density**2
    gain = OPERATOR_GAINS[model.operator] * (1 if model.isotropic else 0.8)
    gain *= 1 if model.solver == "envelope" else 0.9
    return gain / float(np.interp(density, DENSITIES, LAMBDAS))


def complete(
    stack: Stack, model: models.L1TV, measured: Callable[[], list[Impulses]]
) -> models.L1TV:
    """`model` with every unset parameter as it is `measured`, channel by channel."""
    start, maximum = model.alphas
    model = model.replace(start=start, maximum=maximum)
    unset = [name for name in ("weight", *Impulses._fields) if getattr(model, name, 0) is None]
    if not unset:
        return model
    each = []
    for channel, found in enumerate(measured()):
        values = found._asdict() | {"weight": _weight(model, found, stack.psf is not None)}
        each.append(models.for_channel(model, channel).replace(**{n: values[n] for n in unset}))
    return models.from_channels(each)  # type: ignore[no-any-return]
