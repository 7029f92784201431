"""Holds the network's first and last layer, between the image and the tensors of `layers`.

Grey and RGB each have their own pair, so that a first call compiles only one of them.
"""

from typing import Any

import numpy as np

from fastdenoise.kernels.engine import jit
from fastdenoise.kernels.engine.native import at, greater, lesser
from fastdenoise.kernels.engine.registers import GROUP
from fastdenoise.kernels.layers import NONE, place
from fastdenoise.kernels.pointwise import HALF, SIXTH, THIRD

# No pixel moves by more than this many times the noise's level, so none moves where that is 0.
FURTHEST = 8.0
# `scaling` holds the centre and unit of intensities, and in that unit the least and the greatest
# brightness that the network is shown. A pixel beyond those is kept as it is.
CENTRE, UNIT, FLOOR, CEILING = range(4)
# Corrections are summed over squares of this many pixels a side.
CELL = 16


def strided(array: np.ndarray, writeable: bool) -> np.ndarray:
    """Return a view of `array` with a dummy last axis.

    That makes every memory layout one type to Numba, so the kernel is compiled only once.
    """
    shape, strides = (*array.shape, 2), (*array.strides, 0)
    return np.lib.stride_tricks.as_strided(array, shape, strides, writeable=writeable)


@jit.helper
def _mirrored(index: int, size: int) -> int:
    """Return `index`, reflected back into an axis of `size` if it lies past the end."""
    # A division would be computed for every pixel, and this loop hardly ever runs.
    while index >= size:
        index = abs(2 * size - 2 - index) if size > 1 else 0
    return index


@jit.helper
def _rgb(image: Any, y: int, x: int) -> tuple[Any, Any, Any]:
    red, green, blue = at(image, 0, y, x), at(image, 1, y, x), at(image, 2, y, x)
    return np.float64(red[0]), np.float64(green[0]), np.float64(blue[0])


@jit.minor_helper
def load_grey(
    arena: Any, out: Any, row: int, first: int, end: int, image: Any, planes: Any, scaling: Any
) -> None:
    """Fold squares of four pixels of each of the `planes` into channels, in units of the noise."""
    count, width = len(planes), image.shape[2]
    centre, floor, ceiling = scaling[CENTRE], scaling[FLOOR], scaling[CEILING]
    for corner in range(4):
        y, side = _mirrored(2 * row + (corner >> 1), image.shape[1]), corner & 1
        start = place(out, row, 0) + corner * count
        for k in range(count):
            plane = at(planes, k)[0]
            plane, scale = greater(plane, 0), 1 / scaling[UNIT] * (plane != NONE)
            for column in range(first, end):
                value = (
                    at(image, plane, y, _mirrored(2 * column + side, width))[0] - centre
                ) * scale
                arena[start + 4 * count * column + k] = lesser(greater(value, floor), ceiling)


@jit.minor_helper
def load_rgb(
    arena: Any, out: Any, row: int, first: int, end: int, image: Any, _planes: Any, scaling: Any
) -> None:
    """Fold squares of four RGB pixels into channels of luma and two chromas, in units of noise."""
    centre, gain, width = scaling[CENTRE], 1 / scaling[UNIT], image.shape[2]
    floor, ceiling = scaling[FLOOR], scaling[CEILING]
    for corner in range(4):
        y, side = _mirrored(2 * row + (corner >> 1), image.shape[1]), corner & 1
        start = place(out, row, 0)
        for column in range(first, end):
            x, spot = _mirrored(2 * column + side, width), start + 3 * corner + 12 * column
            r, g, b = _rgb(image, y, x)
            value = ((r + g + b) * THIRD - centre) * gain
            scale = gain if floor <= value <= ceiling else 0.0
            arena[spot] = lesser(greater(value, floor), ceiling)
            arena[spot + 1] = (r - b) * HALF * scale
            arena[spot + 2] = (r - g + (b - g)) * SIXTH * scale


@jit.helper
def _limited(arena: Any, spot: int, level: float) -> float:
    """Return the correction at `spot`, clipped to `FURTHEST` times the noise's `level`."""
    return lesser(greater(np.float64(arena[spot]), -FURTHEST * level), FURTHEST * level)


@jit.helper
def _input_range(scaling: Any) -> tuple[float, float, float]:
    """Return the least and the greatest brightness that the network is shown, and the unit."""
    centre, unit = scaling[CENTRE], scaling[UNIT]
    return centre + scaling[FLOOR] * unit, centre + scaling[CEILING] * unit, unit


@jit.helper
def store_grey(
    arena: Any, line: int, limits: int, start: int, stop: int, y: int, image: Any, plane: int,
    scaling: Any, out: Any, sums: Any,
) -> None:  # fmt: skip
    """Add the corrections at `line` to one cell's part of a row, and sum them and their levels.

    A NaN tells `balance` to put back a pixel that the network was not shown.
    """
    low, high, unit = _input_range(scaling)
    changes = noise = 0.0
    for x in range(start, stop):
        value = at(image, plane, y, x)[0]
        shown = (low <= value) & (value <= high)
        level = arena[limits + (x >> 1)] if shown else 0.0
        change = _limited(arena, line + (x >> 1) * GROUP + (x & 1), level)
        changes, noise = changes + change, noise + level
        at(out, 0, y, x)[0] = value + unit * change if shown else np.nan
    sums[0] += changes
    sums[1] += noise


@jit.helper
def store_rgb(
    arena: Any, line: int, limits: int, start: int, stop: int, y: int, image: Any, _plane: int,
    scaling: Any, out: Any, sums: Any,
) -> None:  # fmt: skip
    """Add corrections of luma and two chromas to RGB pixels, as `store_grey` does for grey."""
    low, high, unit = _input_range(scaling)
    for x in range(start, stop):
        r, g, b = _rgb(image, y, x)
        shown, spot = low <= (r + g + b) * THIRD <= high, line + (x >> 1) * GROUP + (x & 1) * 3
        for k in range(3):
            level = arena[limits + (x >> 1) * 3 + k] if shown else 0.0
            arena[spot + k] = change = _limited(arena, spot + k, level)
            sums[2 * k] += change
            sums[2 * k + 1] += level
        luma = unit * THIRD * arena[spot] if shown else np.nan
        chroma1 = unit * HALF * arena[spot + 1]
        chroma2 = unit * SIXTH * arena[spot + 2]
        at(out, 0, y, x)[0] = r + (luma + chroma1 + chroma2)
        at(out, 1, y, x)[0] = g + (luma - 2 * chroma2)
        at(out, 2, y, x)[0] = b + (luma - chroma1 + chroma2)


def for_planes(count: int) -> tuple[Any, Any]:
    """Return the first and the last layer of a network that writes one plane or three."""
    load, store_cell = (load_grey, store_grey) if count == 1 else (load_rgb, store_rgb)

    def store(
        arena: Any, corrections: Any, levels: Any, row: int, first: int, end: int, image: Any,
        plane: int, scaling: Any, out: Any, kept: Any, sums: Any,
    ) -> None:  # fmt: skip
        """Add the correction to the image, and keep what `balance` needs."""
        limits, width = place(levels, row, 0), out.shape[2]
        for k in range(first * count, end * count):
            kept[k] = arena[limits + k]
        for y in range(2 * row, lesser(2 * row + 2, out.shape[1])):
            line = place(corrections, row, 0) + (y & 1) * 2 * count
            # A cell at a time, so that its sums stay in registers.
            for start in range(2 * first, lesser(2 * end, width), CELL):
                stop, cell = lesser(start + CELL, width), at(sums, start // CELL * 2 * count)
                store_cell(arena, line, limits, start, stop, y, image, plane, scaling, out, cell)

    return load, jit.helper(jit.renamed(store, str(count)))
