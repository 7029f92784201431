"""Scans images, and copies them into and out of the solvers' padded, unit-scale fields."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.kernels.engine import jit
from fastdenoise.kernels.engine.threads import Kernel, share, worthwhile

# A scan keeps this many running minima and maxima side by side.
_BLOCK = 512
# The largest value on the unit scale, by item size. It keeps sums of squares finite.
LIMITS = {4: 1e15, 8: 1e140}
# The unit scale's centre is the median of about this many pixels.
SAMPLE = 64


@jit.helper
def widen(values: Any, lows: Any, highs: Any) -> int:
    """Widen each column's range to hold its value, and count the values that are missing.

    It goes column by column, as a running minimum that may meet NaN does not vectorise.
    """
    finite = np.int32(0)
    for x in range(len(values)):
        value = values[x]
        known = abs(value) < np.inf
        low, high = lows[x], highs[x]
        # A plain choice would become a masked store, which AMD's cores do slowly.
        lows[x] = min(low, value if known else low)
        highs[x] = max(high, value if known else high)
        finite += known
    return len(values) - int(finite)


@jit.minor_helper
def insert(values: Any, count: int, value: float) -> None:
    """Add a value to the first `count` of `values`, which are in rising order and stay so."""
    while count and values[count - 1] > value:
        values[count], count = values[count - 1], count - 1
    values[count] = value


@Kernel
def _scan(task: int, tasks: int, values: Any, ranges: Any, counts: Any) -> None:
    first, end = share(task, tasks, len(values))
    for start in range(first, end, _BLOCK):
        part = values[start : min(start + _BLOCK, end)]
        counts[task] += widen(part, ranges[task, 0], ranges[task, 1])


class Extent(NamedTuple):
    """Holds the least and the greatest finite pixel, or (inf, −inf), and the count of the rest."""

    low: float
    high: float
    missing: int


def scan(image: np.ndarray) -> Extent:
    """Return the image's range and its number of missing pixels.

    A large image is scanned on all threads, as one would take as long as the solve does on many.
    """
    if image.size <= 2**18 or not image.flags.c_contiguous:
        low, high = float(image.min()), float(image.max())
        if math.isfinite(low) and math.isfinite(high):
            return Extent(low, high, 0)
        known = image[np.isfinite(image)]
        ends = known.min(initial=math.inf), known.max(initial=-math.inf)
        return Extent(float(ends[0]), float(ends[1]), image.size - known.size)
    values, counts = image.reshape(-1), np.zeros(worthwhile(image.size), np.intp)
    values.flags.writeable, ranges = False, np.empty((len(counts), 2, _BLOCK), image.dtype)
    ranges[:, 0], ranges[:, 1] = np.inf, -np.inf
    _scan(len(counts), values, ranges, counts)
    return Extent(float(ranges[:, 0].min()), float(ranges[:, 1].max()), sum(counts.tolist()))


@jit.helper
def extent(plane: Any, arena: Any) -> tuple[Any, Any, int]:
    """Return what `scan` does, inside a kernel. The first row of `arena` is overwritten."""
    lows, highs, missing = arena[0, 0, 0], arena[0, 0, 1], 0
    for x in range(plane.shape[1]):
        lows[x], highs[x] = np.inf, -np.inf
    for z in range(len(plane)):
        missing += widen(plane[z], lows, highs)
    low, high = lows[0], highs[0]
    for x in range(plane.shape[1]):
        low, high = min(low, lows[x]), max(high, highs[x])
    return low, high, missing


def is_constant(image: np.ndarray) -> bool:
    """Return whether all pixels that are not missing are equal.

    A few pixels nearly always show that they are not, which saves the scan.
    """
    if len(set(filter(math.isfinite, image.flat[:: image.size // 8 | 1].tolist()))) > 1:
        return False
    low, high, _ = scan(image)
    return not low < high


def power_near(length: float, limit: float) -> float:
    """Return a power of two near `length`, as a unit by which division is exact.

    `limit` keeps it in a range where its inverse exists too.
    """
    return math.ldexp(1.0, math.frexp(min(max(length, 1e-6 / limit**2), 1e6 * limit**2))[1])


unit_near = jit.helper(power_near)


@jit.helper
def load_row(row: Any, scaling: Any, target: Any) -> None:
    """Write a row on the unit scale, with zero for missing pixels.

    `scaling` is (centre, unit, limit, 1 / unit).
    """
    centre, limit, gain = scaling[0], scaling[2], scaling[3]
    for x in range(len(row)):
        scaled = min(max((row[x] - centre) * gain, -limit), limit)
        target[x] = scaled if abs(row[x]) < np.inf else limit - limit


@jit.helper
def start_row(row: Any, scaling: Any, fields: Any) -> None:
    """Load a row into the first three fields, and clear the padding and all other fields."""
    first = fields[0]
    load_row(row, scaling, first)
    for x in range(len(row), len(first)):
        first[x] = 0
    for field in range(1, len(fields)):
        target = fields[field]
        for x in range(len(first) if field < 3 else 0):
            target[x] = first[x]
        for x in range(0 if field < 3 else len(first)):
            target[x] = 0


@jit.helper
def store_row(f: Any, u: Any, row: Any, scaling: Any, out: Any) -> None:
    """Write `u` in the image's units. A pixel that still equals `f` is copied, bit for bit."""
    centre, unit = scaling[0], scaling[1]
    for x in range(len(out)):
        out[x] = row[x] if u[x] == f[x] else u[x] * unit + centre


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
    """Write the image to the fields at `targets`.

    `clear` zeroes all else. That happens here so that each thread first touches its own pages.
    """
    channels, depth, height, width = image.shape
    first, end = share(task, tasks, depth)
    for z in range(first, end):
        for y in range(height):
            for field in range(arena.shape[2] if clear else 0):
                for x in range(arena.shape[3]):
                    arena[z, y, field, x] = 0
            for channel in range(channels):
                for target in targets:
                    load_row(image[channel, z, y], scaling, arena[z, y, target + channel])
                for x in range(width if valid >= 0 else 0):
                    arena[z, y, valid + channel, x] = abs(image[channel, z, y, x]) < np.inf


@Kernel
def store(task: int, tasks: int, arena: Any, image: Any, scaling: Any, out: Any) -> None:
    """Write the field u to `out`, in the image's units."""
    channels, depth, height, _ = image.shape
    first, end = share(task, tasks, depth)
    for z in range(first, end):
        for y in range(height):
            for c in range(channels):
                fields = arena[z, y]
                store_row(fields[c], fields[channels + c], image[c, z, y], scaling, out[c, z, y])
