"""Measures the distribution of the noise in flat places, and maps heavy tails to Gaussian ones.

A pixel's excess is its height above the mean of its surroundings. A rising map takes the quantiles
of that excess to those of a Gaussian. Noise strikes single pixels, so the map spares any pixel
whose neighbours stand out too, as they do in a star, on a line and along an edge.
"""

import statistics
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.noise.quick import quantile, squares

# The surroundings reach this many pixels from their middle.
REACH = 3
# Flatness is judged in cells of this side. A first look takes `FIRST_LOOK` of them.
CELL, FIRST_LOOK = 20, 64
# A cell is flat if its 4×4 means scatter at most this many times as much as white noise's would.
FLAT = 1.3
# The distribution needs this many flat pixels.
FEWEST = 4000
# The tail begins at this many times the width of the core. It is heavy if it holds `HEAVY` of the
# pixels, which is 13 times a Gaussian's share.
TAIL, HEAVY = 3.5, 0.003
# To within this share, neighbours in noise are unrelated, and those of the tail are like others.
ALIKE = 0.15
# Neighbours protect a pixel partly from the first of these multiples of σ, and fully from the next.
SUPPORT = 1.8, 3.0
# From this skew on, one tail is far longer than the other.
LOPSIDED = 0.2
# The map has its knots where a Gaussian has these values.
_SCORES = np.linspace(-3, 3, 13)
_SHARES = [statistics.NormalDist().cdf(score) for score in _SCORES]


class Tails(NamedTuple):
    """Holds a map from the `measured` quantiles of the excess to `gaussian` ones."""

    measured: tuple[float, ...]
    gaussian: tuple[float, ...]

    @property
    def sigma(self) -> float:
        """Return the standard deviation of the mapped noise."""
        return (self.gaussian[-1] - self.gaussian[0]) / float(np.ptp(_SCORES))

    @property
    def lengths(self) -> tuple[float, float]:
        """Return how far the dark tail and the bright one reach from the median."""
        low, middle, high = self.measured[:: len(self.measured) // 2]
        return middle - low, high - middle

    @property
    def skew(self) -> float:
        """Return the logarithm of the bright tail's length over the dark one's."""
        dark, bright = self.lengths
        return float(np.log(bright / dark))


def _excess(wide: np.ndarray) -> np.ndarray:
    """Return the excess of (..., y, x), without a border of `REACH`."""
    side, down = 2 * REACH + 1, wide[..., REACH:-REACH, :]
    middle = down[..., REACH:-REACH]
    height, width = middle.shape[-2:]
    # Sums of differences keep their digits on a high pedestal.
    columns: Any = sum(wide[..., k : k + height, :] - down for k in range(side))
    parts = (np.s_[..., k : k + width] for k in range(side))
    total = sum(columns[part] + side * (down[part] - middle) for part in parts)
    return np.asarray(total / (1 - side**2))


def _neighbours(values: np.ndarray) -> list[np.ndarray]:
    """Return the eight neighbours of the inner pixels. Reversed, they are their opposites."""
    height, width = (size - 2 for size in values.shape[-2:])
    places = [(y, x) for y in range(3) for x in range(3) if (y, x) != (1, 1)]
    return [values[..., y : y + height, x : x + width] for y, x in places]


def _support(around: list[np.ndarray]) -> np.ndarray:
    """Return the height that two opposite neighbours reach, or any three."""
    first = second = third = np.full_like(around[0], -np.inf)
    for one in around:
        third = np.maximum(third, np.minimum(second, one))
        second = np.maximum(second, np.minimum(first, one))
        first = np.maximum(first, one)
    for k in range(4):
        third = np.maximum(third, np.minimum(around[k], around[-1 - k]))
    return third


def _change(wide: np.ndarray, tails: Tails) -> tuple[np.ndarray, np.ndarray]:
    """Return what the map adds to (..., y, x) inside a border, and its share at each pixel."""
    unit = wide.dtype.type(tails.sigma)
    excess = _excess(wide) / unit
    own = excess[..., 1:-1, 1:-1]
    # Both signs count, so that the choice does not depend on the pixel's own noise.
    support = np.maximum(_support(_neighbours(excess)), _support(_neighbours(-excess)))
    share = ((SUPPORT[1] - support) / (SUPPORT[1] - SUPPORT[0])).clip(0, 1)
    change = np.interp(own, *np.divide(tails, tails.sigma)).astype(wide.dtype) - own
    return change * share * unit, share


def mapped(plane: np.ndarray, tails: Tails) -> np.ndarray:
    """Return a plane with Gaussian noise. A pixel near a missing one stays as it is."""
    if min(plane.shape) < REACH + 2:
        return plane
    with np.errstate(all="ignore"):
        change = _change(np.pad(plane, REACH + 1, "reflect"), tails)[0]
        return np.where(np.isfinite(change), plane + change, plane)


def _flat_excess(cells: np.ndarray) -> np.ndarray:
    """Return the excess in those of (cell, y, x) that hold noise and nothing else."""
    with np.errstate(all="ignore"):
        excess = _excess(cells)[:, 1:-1, 1:-1]
        excess = excess[np.isfinite(excess).all((1, 2))]
        if not excess.size:
            return excess
        coarse = excess.reshape(len(excess), 3, 4, 3, 4).mean((2, 4))
        # Of white noise, the excess keeps about 0.8 of the usual scatter at that scale.
        usual = 0.8 / 4 * quantile(excess.std((1, 2), dtype=float), 0.4)
        flat = np.sqrt(np.square(coarse, dtype=float).mean((1, 2))) < FLAT * usual
    return np.asarray(excess[flat])


def _is_heavy(scores: np.ndarray) -> tuple[bool, bool]:
    """Return whether the upper tail of (cell, y, x) is heavy, and whether it is only noise."""
    # The map spares what its neighbours support, so that need not be noise.
    in_tail = (scores[:, 1:-1, 1:-1] > TAIL) & (_support(_neighbours(scores)) < SUPPORT[0])
    if in_tail.mean() < HEAVY:
        return False, True
    usual = scores.clip(-3, 3)
    near = np.array([one[in_tail] for one in _neighbours(usual)])
    # A pixel lowers its neighbours' excess by its share in their mean.
    near += scores[:, 1:-1, 1:-1][in_tail] / ((2 * REACH + 1) ** 2 - 1)
    shifts = abs(near.mean(1) - usual.mean()) - 2 / np.sqrt(near.shape[1])
    return True, bool(shifts.max() < ALIKE and near.var() < (1 + ALIKE) * usual.var())


def _scores(cells: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the flat cells' excess about the middle of its core, with that middle and width."""
    # Counts, padding and clipped noise repeat their values, and have no smooth distribution.
    varied = (cells[..., 1:] == cells[..., :-1]).mean((1, 2)) < 0.25
    excess = _flat_excess(cells[varied])
    if excess.size < FEWEST:
        return excess[:0], 0.0, 1.0
    low, middle, high = np.sort(excess, axis=None)[np.array([1, 2, 3]) * excess.size // 4]
    width = (high - low) / 1.349 or np.inf
    return (excess - middle) / width, float(middle), float(width)


def measure(planes: np.ndarray) -> Tails | None:
    """Return the map for the noise of (plane, y, x), or None unless it is white, with a tail."""
    if min(planes.shape[1:]) < CELL or planes.size < 2 * FEWEST:
        return None
    windows = squares(planes, CELL, CELL - 2 * REACH - 2)
    count = int(np.prod(windows.shape[:3]))
    few = np.unravel_index(
        np.linspace(0, count - 1, min(count, FIRST_LOOK), dtype=int), windows.shape[:3]
    )
    first = _scores(windows[few])[0]
    if not first.size or np.mean(abs(first) > TAIL) < HEAVY / 2:
        return None
    scores, middle, width = _scores(windows.reshape(-1, CELL, CELL))
    if not scores.size:
        return None
    usual = scores.clip(-3, 3) - scores.clip(-3, 3).mean()
    pairs = usual[:, 1:] * usual[:, :-1], usual[..., 1:] * usual[..., :-1]
    if max(abs(one.mean()) for one in pairs) > ALIKE * usual.var():
        return None
    heavy, is_noise = zip(_is_heavy(-scores), _is_heavy(scores), strict=True)
    if not (any(heavy) and all(is_noise)):
        return None
    values = middle + width * scores.ravel().astype(float)
    knots = np.quantile(values, _SHARES)
    if not (np.diff(knots) > 0).all():
        return None
    # With a mean slope of 1, the map keeps the size of a faint signal.
    gaussian = _SCORES / (np.diff(_SHARES) @ (np.diff(_SCORES) / np.diff(knots)))
    # Its offset keeps the mean of the whole sample, as the flat cells lack the tallest pixels.
    with np.errstate(all="ignore"):
        change, share = _change(planes, Tails(tuple(knots), tuple(gaussian)))
    known = np.isfinite(change)
    gaussian -= change[known].sum(dtype=float) / share[known].sum(dtype=float)
    return Tails(tuple(knots.tolist()), tuple(gaussian.tolist()))
