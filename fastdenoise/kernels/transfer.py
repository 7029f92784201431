"""Scans images, and copies them into and out of the solvers' padded, unit-scale fields."""

import math
from typing import Any

import numpy as np

from fastdenoise.kernels.engine.threads import Kernel, share, worthwhile


@Kernel
def _count_missing(task: int, tasks: int, values: Any, counts: Any) -> None:
    first, end = share(task, tasks, len(values))
    part, finite = values[first:end], 0
    for i in range(len(part)):
        finite += abs(part[i]) < np.inf
    counts[task] = len(part) - finite


def count_missing(image: np.ndarray) -> int:
    """On all threads, as a scan by one would take as long as the solve by many."""
    values, counts = image.reshape(-1), np.empty(worthwhile(image.size), np.intp)
    values.flags.writeable = False
    _count_missing(len(counts), values, counts)
    return sum(counts.tolist())


def finite_range(image: np.ndarray) -> tuple[float, float]:
    """The least and the greatest pixel that is not missing; (inf, -inf) if there is none."""
    low, high = float(image.min()), float(image.max())
    # A masked scan is much slower, so it is the second try.
    if not (math.isfinite(low) and math.isfinite(high)):
        valid = np.isfinite(image)
        low = float(image.min(where=valid, initial=math.inf))
        high = float(image.max(where=valid, initial=-math.inf))
    return low, high


def is_constant(image: np.ndarray) -> bool:
    """Missing pixels aside. A glance at a few pixels nearly always says no."""
    if len(set(filter(math.isfinite, image.flat[:: image.size // 8 | 1].tolist()))) > 1:
        return False
    low, high = finite_range(image)
    return not low < high


@Kernel
def load(
    task: int,
    tasks: int,
    arena: Any,
    image: Any,
    scaling: Any,
    targets: Any,
    valid: int,
    clear: bool,
) -> None:
    """Write `(image - centre) / unit` to the fields at `targets`, and zero to missing pixels.

    `clear` zeroes all else. That happens here so that each thread first touches its own pages.
    """
    centre, gain, limit = scaling[0], 1 / scaling[1], scaling[2]
    channels, depth, height, width = image.shape
    first, end = share(task, tasks, depth)
    for z in range(first, end):
        for y in range(height):
            for field in range(arena.shape[2] if clear else 0):
                for x in range(arena.shape[3]):
                    arena[z, y, field, x] = 0
            for channel in range(channels):
                for target in targets:
                    for x in range(width):
                        value = image[channel, z, y, x]
                        scaled = min(max((value - centre) * gain, -limit), limit)
                        arena[z, y, target + channel, x] = scaled if abs(value) < np.inf else 0.0
                for x in range(width if valid >= 0 else 0):
                    arena[z, y, valid + channel, x] = abs(image[channel, z, y, x]) < np.inf


@Kernel
def store(task: int, tasks: int, arena: Any, image: Any, scaling: Any, out: Any) -> None:
    """Write `u` in the image's units. A pixel that still equals `f` is copied, bit for bit."""
    centre, unit = scaling[0], scaling[1]
    channels, depth, height, width = image.shape
    first, end = share(task, tasks, depth)
    for z in range(first, end):
        for y in range(height):
            for channel in range(channels):
                for x in range(width):
                    f, u = arena[z, y, channel, x], arena[z, y, channels + channel, x]
                    value = image[channel, z, y, x]
                    out[channel, z, y, x] = value if u == f else u * unit + centre
