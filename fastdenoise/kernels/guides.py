"""Holds the layers that tell the network about the image: its coarser copies and its noise."""

import math
from typing import Any

import numpy as np

from fastdenoise.kernels.engine import jit
from fastdenoise.kernels.engine.lanes import Lanes, clip
from fastdenoise.kernels.engine.native import address, at, greater, lesser
from fastdenoise.kernels.engine.registers import GROUP, Rows, on_blocks
from fastdenoise.kernels.layers import CHANNELS, COLUMNS, clamped, place

_ZERO = np.float32(0)


@jit.helper
def _mean_of_four(arena: Any, spot: int, step: int) -> float:
    a, b = arena[spot], arena[spot + step]
    return (a + b + arena[spot + 2 * step] + arena[spot + 3 * step]) / np.float32(4)


@jit.minor_helper
def pool(arena: Any, out: Any, source: Any, row: int, first: int, end: int) -> None:
    """Write a row of the folded planes at half their resolution, averaging 2×2 pixels."""
    count, target = out[CHANNELS] // 4, place(out, row, 0)
    for corner in range(4):
        line = place(source, 2 * row + corner // 2, corner % 2)
        for k in range(count):
            for column in range(first, end):
                mean = _mean_of_four(arena, line + 8 * count * column + k, count)
                arena[target + (4 * column + corner) * count + k] = mean


@jit.minor_helper
def _is_flat(arena: Any, rows: Any, spot: int, count: int) -> bool:
    """Return whether the first plane has one value in the 6×6 pixels around a folded one."""
    for row in rows:
        for k in range(-4, 8):
            if arena[row + spot + k * count] != arena[rows[1] + spot]:
                return False
    return True


@on_blocks
def _add_piece(sums: Rows, variance: Rows, start: Lanes, length: Lanes, slope: Lanes) -> None:
    brightness = (sums[0, 0] + 2 * sums[0, 1] + sums[0, 2]) * (1 / 16)
    variance[0] += clip(brightness - start, 0, length) * slope


@jit.minor_helper
def level(
    arena: Any, out: Any, planes: Any, row: int, first: int, end: int, curves: Any, factors: Any,
    sums: Any,
) -> None:  # fmt: skip
    """Write a row of the noise's level, looked up by the first plane's blurred brightness.

    `curves[plane]` holds the variance at the darkest knot and whether flat patches have noise too,
    and then a (start, length, slope) for each piece. `factors` is (row, column, plane), and its
    last values hold beyond its ends. `sums` is scratch.
    """
    count, target, pixels = planes[CHANNELS] // 4, place(out, row, first), end - first
    above, here = place(planes, clamped(row - 1, planes), first), place(planes, row, first)
    below, variances = place(planes, clamped(row + 1, planes), first), at(sums, 2 * COLUMNS)
    line, last = at(factors, lesser(row, factors.shape[0] - 1)), factors.shape[1] - 1
    for i in range(pixels + 2):
        spot = 4 * count * (i - 1)
        outer = _mean_of_four(arena, above + spot, count) + _mean_of_four(
            arena, below + spot, count
        )
        sums[i] = outer + np.float32(2) * _mean_of_four(arena, here + spot, count)
    kinds, spares_flat = curves.shape[0], not at(curves, 0)[1]
    for plane in range(kinds):
        for i in range(pixels):
            variances[i] = _ZERO
        for k in range(1, curves.shape[1]):
            piece = at(curves, plane, k)
            for i in range(0, pixels, GROUP):
                blocks = (address(sums, i), 0), (address(variances, i), 0)
                _add_piece(blocks, (piece[0], piece[1], piece[2]))
        darkest = at(curves, plane)[0]
        for i in range(pixels):
            factor = line[lesser(first + i, last) * kinds + plane]
            if sums[i] == sums[i + 1] and sums[i] == sums[i + 2] and spares_flat:
                factor = (
                    _ZERO if _is_flat(arena, (above, here, below), 4 * count * i, count) else factor
                )
            variance = greater(darkest + variances[i], _ZERO)
            arena[target + i * kinds + plane] = factor * math.sqrt(variance)


@jit.minor_helper
def coarser_level(arena: Any, out: Any, finer: Any, row: int, first: int, end: int) -> None:
    """Write a row of the noise's level at half the resolution, averaging 2×2 pixels."""
    count, target = out[CHANNELS], place(out, row, 0)
    above, below = place(finer, 2 * row, 0), place(finer, 2 * row + 1, 0)
    for k in range(count):
        for column in range(first, end):
            spot = 2 * column * count + k
            upper = arena[above + spot] + arena[above + spot + count]
            lower = arena[below + spot] + arena[below + spot + count]
            arena[target + column * count + k] = (upper + lower) / np.float32(4)
