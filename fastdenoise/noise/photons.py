"""Measures counts so sparse that many pixels hold nothing, whatever the size of one count.

Independent photons or ions have a variance in proportion to their mean. That law is exact down to
no light at all, where the estimator, which reads the noise of small blocks, has nothing to read.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastdenoise.noise import bands, quick

# Tiles have this many pixels a side, and a verdict needs so many that hold light.
SIDE, FEWEST_TILES = 4, 12
# At least this share of the pixels must be empty.
EMPTY = 0.1
# The tiles are grouped by the light beside them, at these shares of all the light.
GROUPS = 0.25, 0.5, 0.75
# A group's variance may be `QUIETER` times lower than the law's, and `LOUDER` times higher.
QUIETER, LOUDER = 1.4, 4.0
# The law never expects fewer photons in a pixel than this.
FAINTEST = 1e-3
# A line of variances is fitted this many times, each with the weights that the last one gave.
FITS = 4
# Counts follow Poisson's law if their shares are right to within a factor of `LAWFUL`, and their
# tail is at most `LONGER` times the law's.
LAWFUL, LONGER = 1.6, 1.25


class Photons(NamedTuple):
    """Describes counts whose variance at intensity x is gain·(x − dark)."""

    dark: float
    gain: float


def _diagonal(tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tile's variance by its diagonal detail, and the tile at half the resolution."""
    a, b, c, d = bands.corners(tiles)
    return np.mean(np.square(a - b - c + d), (1, 2)) / 4, (a + b + c + d) / 2


def _piles_up(tiles: np.ndarray) -> bool:
    """Return whether many pixels have the top value, as salt does. Counts thin out."""
    top, lit = np.count_nonzero(tiles == tiles.max()), np.count_nonzero(tiles)
    return bool(max(lit / 8, FEWEST_TILES) < top < lit)


def _add_up(tiles: np.ndarray) -> bool:
    """Return whether the lit pixels of dim tiles are counts, and not a picture with pixels missing.

    Counts sometimes fall on one pixel, and their sizes do not follow the place.
    """
    rows = tiles.reshape(len(tiles), SIDE**2)
    if len(lit := rows[rows > 0]) < FEWEST_TILES:
        return True
    doubles = len(lit) ** 2 / rows.size / 2
    if np.count_nonzero(lit > 1.4 * np.quantile(lit, 0.25)) < doubles / 3 - FEWEST_TILES:
        return False
    rows = rows[np.count_nonzero(rows, axis=1) > 1]
    first, last = (one[np.arange(len(one)), np.argmax(one > 0, 1)] for one in (rows, rows[:, ::-1]))
    return len(rows) < FEWEST_TILES or np.var(first - last) >= np.var(first + last) / 4


def measure(planes: np.ndarray) -> Photons | None:
    """Return the law of the counts in (plane, y, x); or None if they are not sparse counts."""
    some = planes.ravel()[:: planes.size // 4096 | 1]
    some = some[np.isfinite(some)]
    if min(planes.shape[1:]) < SIDE or not some.size or np.mean(some == some.min()) < EMPTY:
        return None
    dark = float(some.min())
    tiles = quick.squares(planes, SIDE, SIDE).reshape(-1, SIDE, SIDE) - np.float64(dark)
    tiles = tiles[np.isfinite(tiles).all((1, 2))]
    means = tiles.mean((1, 2))
    if np.count_nonzero(means) < FEWEST_TILES or tiles.min() < 0:
        return None
    if _piles_up(tiles):
        return None
    fine, halved = _diagonal(tiles)
    # A tile's own light would sort the large counts from the small ones.
    beside = np.roll(means, 1) + np.roll(means, -1)
    order = np.argsort(beside, kind="stable")
    light = np.cumsum(means[order])
    groups = np.split(order, np.searchsorted(light, light[-1] * np.array(GROUPS)))
    ratios = [fine[one].sum() / means[one].sum() for one in groups if means[one].any()]
    # Edges add to the variance, so the gain comes from the dim places.
    dim = np.concatenate(groups[:2])
    for _ in range(2):
        if not (gain := fine[dim].sum() / (means[dim].sum() or np.inf)):
            return None
        dim = (beside < 4 * gain) & (means < 4 * gain)
    if np.count_nonzero(means[dim]) < FEWEST_TILES:
        return None
    chance = 1 + 3 / np.count_nonzero(means[dim]) ** 0.5
    white = _diagonal(halved[dim])[0].sum() < 1.2 * chance * fine[dim].sum()
    lawful = gain < QUIETER * chance * min(ratios) and max(ratios) < LOUDER * gain
    # Counts of unequal size fill somewhat more pixels than their gain suggests.
    expected = SIDE**2 * np.sum(1 - (1 - SIDE**-2) ** (SIDE**2 * means[dim] / gain))
    scattered = 0.8 < np.count_nonzero(tiles[dim]) / expected < 2.2
    if not (white and lawful and scattered and _add_up(tiles[dim & (beside < 2 * gain)])):
        return None
    # Whole counts show their size exactly.
    least = float(tiles[tiles > 0].min())
    return Photons(dark, least if abs(least - gain) < 0.15 * gain else float(gain))


def variance_line(noisy: np.ndarray, light: np.ndarray, axes: Sequence[int]) -> tuple[float, float]:
    """Return the variance of blurred pixels without `light`, and its growth for each unit of that.

    `light` is their denoised form, less the background. A blur leaves nothing but noise in the
    finest detail along the `axes`, so every pixel counts here, and a few bright stars suffice.
    """
    detail = noisy.astype(float)
    with np.errstate(invalid="ignore"):
        for axis in axes:
            detail = np.diff(detail, 2, axis) / math.sqrt(6)
            light = light.take(range(1, light.shape[axis] - 1), axis)
    known = np.isfinite(detail) & np.isfinite(light)
    squares, light = np.square(detail[known]), light[known].clip(0).astype(float)
    if not (squares.any() and light.any()):
        return float(squares.sum() / max(squares.size, 1)), 0.0
    mean, unit = squares.mean(), light.mean()
    terms, line = np.c_[np.ones_like(light), light / unit], np.ones(2) / 2
    for _ in range(FITS):
        weighted = terms.T / np.square(terms @ line)
        line = np.linalg.lstsq(weighted @ terms, weighted @ squares / mean)[0].clip(1e-4)
    return float(mean * line[0]), float(mean * line[1] / unit)


def explain_tail(values: np.ndarray, length: float) -> bool:
    """Return whether the values are counts of a few photons, whose bright tail is of this `length`.

    `length` runs from the median to the 99.87th percentile, which is a Gaussian's 3σ. By Poisson's
    law, the ratio of ones to zeros is the mean, which foretells the other counts and the tail.
    """
    levels, counts = np.unique(values[np.isfinite(values)].astype(float), return_counts=True)
    if len(levels) < 4 or np.ptp(steps := np.diff(levels[:4])) > 0.1 * steps[0]:
        return False
    mean = counts[1] / counts[0]
    found = np.log(counts[:4] / counts.sum())
    expected = np.arange(4) * math.log(mean) - mean - np.log([1, 1, 2, 6])
    # This is Cornish and Fisher's expansion, to the term of the skew.
    tail = steps[0] * (3 * math.sqrt(mean) + 1.5)
    return bool(abs(found - expected).max() < math.log(LAWFUL) and length < LONGER * tail)
