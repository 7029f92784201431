"""The noise level in the flattest blocks of one channel.

Blocks are ranked by their low frequencies and measured by their high ones. Under white noise the
two are independent, so choosing flat blocks does not bias the level.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastdenoise.kernels.block_sums import cosines
from fastdenoise.methods.shared import pyramid
from fastdenoise.noise.quick import times

FLAT_FRACTION, FEWEST = 0.1, 40
# Texture in the middle band leaves about this much of itself in the high band.
LEAK = 0.25


class Blocks(NamedTuple):
    """Each block's brightness and mean energy in three bands; and its shares of pixels that are
    at an extreme, equal to their neighbour, and missing.
    """

    mean: np.ndarray
    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    clipped: np.ndarray
    equal: np.ndarray
    holey: np.ndarray

    @property
    def size(self) -> int:
        return len(self.mean)

    def take(self, index: np.ndarray) -> "Blocks":
        return Blocks(*(column[index] for column in self))

    def unclipped(self) -> "Blocks":
        """Those that clipping has hardly touched, or else the least touched."""
        return self.take(self.clipped <= max(1 / 32, np.quantile(self.clipped, 0.15)))

    def flattest(self, fraction: float = FLAT_FRACTION) -> "Blocks":
        """All that noise alone could explain, or else the flattest `fraction`."""
        count = min(self.size, max(FEWEST, round(fraction * self.size)))
        order = np.argsort(self.low, kind="stable")
        plain = np.count_nonzero(self.low <= 1.1 * self.high[order[:count]].mean())
        return self.take(order[: max(count, int(plain))])

    def variance(self) -> float:
        """Of the noise in these blocks, less what their texture adds."""
        middle, high = _steady_mean(self.middle), _steady_mean(self.high)
        if middle <= 1.1 * high:
            return (2 * min(middle, 1.05 * high) + high) / 3
        return max(high - LEAK * (middle - 1.1 * high), high / 4)


def _steady_mean(energies: np.ndarray) -> float:
    """A stray hot pixel must not count."""
    return float(np.minimum(energies, 5 * np.median(energies) or math.inf).mean())


@functools.cache
def bands(shape: tuple[int, int]) -> np.ndarray:
    """The matrix that averages a block's coefficients into the low, middle and high band."""
    order = np.add.outer(*(np.arange(n) for n in shape)).ravel() / (sum(shape) - 2)
    inside = np.array([(order > 0) & (order < 0.45), (order >= 0.45) & (order < 0.7), order >= 0.7])
    if shape[0] > 1:
        # A straight edge along an axis lies wholly in the first row or column.
        edges = np.multiply.outer(*(np.arange(n) for n in shape)).ravel() == 0
        inside[0], inside[1] = inside[0] | (edges & inside[1]), inside[1] & ~edges
    return np.asarray(inside.T / inside.sum(axis=1), np.float32)


def as_planes(sample: np.ndarray) -> np.ndarray:
    """(patch, *space) as (plane, y, x). Lines are planes of one row."""
    flat = sample.ndim == 2 or min(sample.shape[-2:]) < 8
    if flat:
        sample = np.moveaxis(sample, 1 + int(np.argmax(sample.shape[1:])), -1)
    return sample.reshape(-1, 1 if flat else sample.shape[-2], sample.shape[-1])


def _cut(planes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    # Odd steps keep off a JPEG's own grid, where rounding has emptied most high bands.
    step = 7 if planes.size > 2**17 else 5 if planes.size > 2**15 else 3
    windows = np.lib.stride_tricks.sliding_window_view(planes, shape, (1, 2))
    return windows[:, ::step, ::step].reshape(-1, *shape)


def _finest(blocks: np.ndarray) -> np.ndarray:
    """The mean energy of the finest differences that touch no hole; NaN if there are none."""
    fine = np.diff(blocks, axis=2) / math.sqrt(2)
    if blocks.shape[1] > 1 and np.isfinite(blocks).mean() > 0.45:
        fine = np.diff(fine, axis=1) / math.sqrt(2)
    counts = np.isfinite(fine).sum(axis=(1, 2))
    return np.asarray(np.nansum(fine**2, axis=(1, 2)) / np.where(counts, counts, np.nan))


def clipped(values: np.ndarray) -> np.ndarray:
    """Where values pile up at an extreme. The tail of rounded noise thins out instead."""
    data, found = values[np.isfinite(values)], np.zeros(values.shape, bool)
    for extreme in (np.min, np.max) if data.size else ():
        level = extreme(data)
        rest = data[data != level]
        if not rest.size or data.size - rest.size > np.count_nonzero(rest == extreme(rest)):
            found |= values == level
    return found


def measure(planes: np.ndarray, clipping: np.ndarray) -> Blocks | None:
    """The blocks that can speak for the noise, or None if there are too few.

    `planes` is float32 of about unit spread, with NaN for no data. `clipping` marks the values
    that are clipped.
    """
    shape = (8, 8) if planes.shape[1] > 1 else (1, 16)
    known = np.isfinite(planes)
    if any(np.less(planes.shape[1:], shape)) or np.count_nonzero(known) < 64:
        return None
    blocks = raw = _cut(planes, shape)
    whole = np.isfinite(raw.sum(axis=(1, 2)))
    if holey := whole.mean() < 0.25:
        filled, clipping = (one[known.any(axis=(1, 2))] for one in (planes, clipping))
        raw, blocks = _cut(filled, shape), _cut(pyramid.fill(filled), shape)
    elif not whole.all():
        blocks = raw = raw[whole]
    rows = blocks.reshape(len(blocks), -1)
    transform = np.kron(*map(cosines, shape)).T.astype(np.float32)
    mean = rows.mean(axis=1)
    low, middle, high = times(np.square(times(rows - mean[:, None], transform)), bands(shape)).T
    if holey:
        middle = high = _finest(raw)
    cut_off = _cut(clipping, shape).mean(axis=(1, 2))[slice(None) if holey else whole]
    equal = (raw[:, :, 1:] == raw[:, :, :-1]).mean(axis=(1, 2))
    found = Blocks(mean, low, middle, high, cut_off, equal, np.isnan(raw).mean(axis=(1, 2)))
    # Padding and saturation have no noise, and neither have the blocks that reach into them.
    varied = (equal < 1) & np.isfinite(found.high)
    if not varied.any():
        return None
    return found.take(varied & (equal <= np.median(equal[varied]) * 1.5 + 0.1))
