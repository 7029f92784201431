"""Finds what in an image is neither picture nor noise: fill values, and a Bayer mosaic.

Calls with a weight are checked too, and must stay fast. So a glance at a few pixels comes first.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastdenoise.core import devices, sample
from fastdenoise.core.problem import Stack
from fastdenoise.kernels import patterns
from fastdenoise.kernels.patterns import SIDE
from fastdenoise.kernels.transfer import Extent

# The full search for fills takes `SAMPLE` pixels, and a quick test `FEW`. It needs `GLANCE`.
SAMPLE, FEW, GLANCE = 2**15, 512, 64
# A fill lies this far from the data, in multiples of their range: `RUN_GAP` if it comes in runs,
# and `LONE_GAP` if in lone pixels, which nearer than that are hot pixels.
RUN_GAP, LONE_GAP = 1.0, 1e4
# At most this many fill values are found on each side of the data.
MOST_FILLS = 3
# An image with no more shades than this is a drawing, whose far-off shades are no fills.
SHADES = 8
# A mosaic's pattern scores up to 64, and white noise about 3. Above the first score it is a mosaic,
# and above the second it may be. Images under `LEAST_SIDE` pixels a side are not scored.
LEAST_PATTERN, DOUBTFUL_PATTERN, LEAST_SIDE = 14, 9, 48


def _lie_in_runs(marked: np.ndarray, repeated: np.ndarray) -> bool:
    return bool(np.count_nonzero(marked & repeated) > max(3, np.count_nonzero(marked) / 2))


def _fills_above(values: np.ndarray, before: np.ndarray, extreme: float) -> list[float]:
    """Return the fills from `extreme` down. `before` holds each sampled value's neighbour."""
    found, rest = [extreme], np.sort(values[values < extreme])
    while len(found) <= MOST_FILLS and rest.size:
        top = float(rest[-1])
        gap, span = found[-1] - top, top - float(rest[0])
        if span and gap > LONE_GAP * span:
            return found
        if span and gap > RUN_GAP * span and _lie_in_runs(values >= found[-1], before == values):
            return found if len(np.unique(rest[:: len(rest) // 2048 | 1])) > SHADES else []
        found.append(top)
        rest = rest[: np.searchsorted(rest, top)]
    return []


def _may_have_fills(flat: np.ndarray, extent: Extent) -> bool:
    """Return whether the image's extremes lie far enough beyond a few of its pixels to be fills.

    A few pixels make the data's range look narrower, so this errs towards yes.
    """
    seen = np.array(devices.to_host(flat[:: len(flat) // FEW | 1]))
    seen = seen[np.isfinite(seen)] if extent.missing else seen
    seen.sort()
    # Each distinct value but the greatest is the last one before a change.
    if len(ends := (seen[1:] != seen[:-1]).nonzero()[0]) < 4 * MOST_FILLS:
        return True
    low, high = seen.item(ends[MOST_FILLS]), seen.item(ends[-MOST_FILLS])
    return bool(max(low - extent.low, extent.high - high) > RUN_GAP * (high - low))


def fills(stack: Stack) -> tuple[float, ...]:
    """Return the values that lie far beyond all the rest, as those in a detector's gaps do."""
    (low, high, _), flat = stack.extent, stack.images.reshape(-1)
    if flat.size < GLANCE or not (low < high and _may_have_fills(flat, stack.extent)):
        return ()
    step = flat.size // SAMPLE | 1
    values, before = (devices.to_host(a).astype(float) for a in (flat[1::step], flat[:-1:step]))
    found: list[float] = []
    # The further side first, as its fill would hide the other's.
    for sign, extreme in sorted([(1, high), (-1, low)], key=lambda side: -abs(side[1])):
        if (known := np.isfinite(values) & ~np.isin(values, found)).any():
            above = _fills_above(sign * values[known], sign * before[known], sign * extreme)
            found += [sign * value for value in above]
    return tuple(sorted(found))


class Unseen(NamedTuple):
    """Finds fill values in the blocks of an image of which only a sample was looked at.

    The sample's data reach from `low` to `high`, and its own fills are `known`. New ones are set
    aside, or else only warned of.
    """

    low: float
    high: float
    known: tuple[float, ...]
    sets_aside: bool

    @classmethod
    def beyond(cls, seen: Stack, known: tuple[float, ...], sets_aside: bool) -> "Unseen":
        """Return the finder for an image whose sample is `seen`."""
        data = seen.images[np.isfinite(seen.images) & ~np.isin(seen.images, known)]
        low, high = (float(data.min()), float(data.max())) if data.size else (0.0, 0.0)
        return cls(low, high, known, sets_aside)

    def fills(self, block: Stack) -> tuple[float, ...]:
        """Return the block's fill values that the sample did not show."""
        gap = RUN_GAP * (self.high - self.low)
        low, high = self.low - gap, self.high + gap
        if low <= block.extent.low and block.extent.high <= high:
            return ()
        return tuple(v for v in fills(block) if not (low <= v <= high or v in self.known))


@functools.cache
def _spread(shape: tuple[int, int], count: int) -> np.ndarray:
    """Return the flat indices of count² blocks all over a plane, as (block, y, x)."""
    rows, columns = (
        np.arange(SIDE)[:, None] + ((np.arange(count) + 0.5) / count * (size - SIDE)).astype(int)
        for size in shape
    )
    places = rows.T[:, None, :, None] * shape[1] + columns.T[None, :, None, :]
    return np.ascontiguousarray(places.reshape(-1, SIDE, SIDE))


def _pattern(blocks: np.ndarray) -> float | None:
    """Return how strongly most of (block, y, x) repeats every two pixels; None if few vary."""
    patterns.scores(1, blocks, np.empty(len(blocks)), found := np.empty(3))
    both, *each = found.tolist()
    return None if both < 0 else max(both, min(each))


def mosaic_score(stack: Stack, nodata: tuple[float, ...] = ()) -> float:
    """Return how clearly the four pixels of each 2×2 square see through different filters."""
    images = stack.images
    if images.ndim != 4 or images.shape[1] > 1 or min(images.shape[2:]) < LEAST_SIDE:
        return 0.0
    middle = images[len(images) // 2, 0]
    glance = _pattern(middle.take(_spread(middle.shape, 5)).astype(float))
    if glance is not None and glance < 5 and not nodata and len(images) == 1:
        return glance
    planes = sample.of(stack).images[:, 0]
    places = _spread(planes.shape[1:], max(3, math.ceil(16 / math.sqrt(len(planes)))))
    blocks = np.concatenate([plane.take(places) for plane in planes]).astype(float)
    return _pattern(np.where(np.isin(blocks, nodata), np.nan, blocks)) or 0.0
