"""Finds what in an image is neither picture nor noise: fill values, a mosaic, unlike channels."""

import numpy as np

from fastdenoise.kernels import transfer
from fastdenoise.solvers.problem import Stack

SAMPLE = 2**15
# Gaps between a fill and the data, in the data's range: for runs of it, and for lone pixels,
# which nearer than this are hot pixels.
RUN_GAP, LONE_GAP = 1.0, 1e4
MOST_FILLS = 3
# A mosaic's pattern scores up to 64, and white noise about 3.
LEAST_PATTERN = 14
# One sensor's colours have alike detail.
UNLIKE = 3.0


def _fills_above(values: np.ndarray, before: np.ndarray, extreme: float) -> list[float]:
    """`before` holds each sampled value's neighbour."""
    found, rest = [extreme], values[values < extreme]
    while len(found) <= MOST_FILLS and rest.size:
        top, span = float(rest.max()), float(np.ptp(rest))
        marked = values >= found[-1]
        runs = np.count_nonzero(marked & (before == values)) > max(3, np.count_nonzero(marked) / 2)
        if span and found[-1] - top > (RUN_GAP if runs else LONE_GAP) * span:
            # A drawing has a few shades, all far apart.
            return (
                found
                if len(np.unique(rest[:2048])) > 8 or not runs or found[-1] - top > LONE_GAP * span
                else []
            )
        found.append(top)
        rest = rest[rest < top]
    return []


def fills(images: np.ndarray) -> tuple[float, ...]:
    """Values that lie far beyond all the rest, as those that mark a detector's gaps do."""
    low, high = transfer.finite_range(images)
    flat, step = images.reshape(-1), images.size // SAMPLE | 1
    values, before = flat[1::step].astype(float), flat[:-1:step].astype(float)
    found: list[float] = []
    # The further side first, as its fill would hide the other's.
    for sign, extreme in sorted([(1, high), (-1, low)], key=lambda side: -abs(side[1])):
        known = np.isfinite(values) & ~np.isin(values, found)
        if low < high and known.any():
            found += [
                sign * v
                for v in _fills_above(sign * values[known], sign * before[known], sign * extreme)
            ]
    return tuple(sorted(found))


def _pattern(signal: np.ndarray) -> float:
    height, width = (size // 8 for size in signal.shape[1:])
    blocks = signal[:, : 8 * height, : 8 * width].reshape(-1, height, 8, width, 8)
    power = (blocks * blocks).mean(axis=(2, 4))
    heard = power > 0
    return (
        float(np.median(64 * blocks.mean(axis=(2, 4))[heard] ** 2 / power[heard]))
        if heard.sum() > 8
        else 0.0
    )


def is_mosaic(patches: Stack) -> bool:
    """Whether the four pixels of each square see through different filters."""
    images = patches.images
    if images.ndim != 4 or images.shape[1] > 1 or min(images.shape[2:]) < 32:
        return False
    planes = images[:, 0, :66, :66].astype(float)
    signs = 1 - 2 * (np.arange(64) % 2)
    with np.errstate(invalid="ignore"):
        across = np.diff(planes, 2, axis=2) * signs[: planes.shape[2] - 2]
        down, both = (
            np.diff(one, 2, axis=1) * signs[: planes.shape[1] - 2, None] for one in (planes, across)
        )
        return max(_pattern(both), min(_pattern(across), _pattern(down))) > LEAST_PATTERN


def are_unlike(patches: Stack) -> bool:
    """Whether three channels are separate stains, which mixing as colours would pollute."""
    if patches.color != "rgb" or patches.options.color:
        return False
    with np.errstate(invalid="ignore"):
        steps = abs(np.diff(patches.images[:, :, ::4].astype(float), axis=-1))
    known = np.isfinite(steps).all(axis=1)
    details = [float(steps[:, c][known].sum()) for c in range(3)]
    return max(details) > UNLIKE * min(details)
