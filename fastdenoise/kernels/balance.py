"""Takes the smooth part out of the network's correction, so that brightness is kept.

The correction is summed over cells, and each neighbourhood's sum is given back to its pixels in
proportion to their noise. So a quiet pixel beside a loud one is left alone.
"""

import functools
from typing import Any

import numpy as np

from fastdenoise.kernels.ends import CELL
from fastdenoise.kernels.engine import jit
from fastdenoise.kernels.engine.threads import Kernel, share
from fastdenoise.kernels.pointwise import HALF, SIXTH, THIRD

# Two smoothings of a cell each, and the interpolation between cells.
REACH = 3 * CELL


def _widened(cells: np.ndarray) -> np.ndarray:
    rows = np.concatenate([cells[:1], cells, cells[-1:]])
    return np.concatenate([rows[:, :1], rows, rows[:, -1:]], axis=1)


def _smoothed(cells: np.ndarray) -> np.ndarray:
    wide = _widened(cells)
    wide = wide[:-2] + 2 * wide[1:-1] + wide[2:]
    return np.asarray((wide[:, :-2] + 2 * wide[:, 1:-1] + wide[:, 2:]) / 16)


def excess(sums: np.ndarray) -> np.ndarray:
    """The correction for each unit of noise, by cell and with a border.

    `sums` is (pair of rows, cell, plane, 2): of the correction, and of the noise's level.
    """
    cells = _smoothed(sums.reshape(-1, CELL // 2, *sums.shape[1:]).sum(axis=1))
    return _widened(_smoothed(cells[..., 0] / (cells[..., 1] + 1e-30)))


@jit.helper
def _between(line: Any, cell: int, plane: int, along: float) -> float:
    return (1 - along) * line[cell, plane] + along * line[cell + 1, plane]


@jit.helper
def _shift(given: Any, result: Any, x: int, shift: float) -> float:
    """Returns the pixel's squared change. One that is not finite is put back."""
    old, new = given[np.uintp(x), 0], result[np.uintp(x), 0] - shift
    result[np.uintp(x), 0] = new = new if abs(new) < np.inf else old
    return np.float64(new - old) ** 2


@jit.helper
def _shift_grey(
    image: Any, plane: int, y: int, cell: int, noise: Any, line: Any, out: Any
) -> float:
    """One row, between the middles of two cells. Returns its squared change."""
    start, total, given, result = cell * CELL - CELL // 2, 0.0, image[plane, y], out[0, y]
    rate, slope = line[cell, 0], (line[cell + 1, 0] - line[cell, 0]) / CELL
    for x in range(max(start, 0), min(start + CELL, len(result))):
        shift = noise[np.uintp(x >> 1), 0] * (rate + slope * (x - start + 0.5))
        total += _shift(given, result, x, shift)
    return total


@jit.helper
def _shift_rgb(
    image: Any, _plane: int, y: int, cell: int, noise: Any, line: Any, out: Any
) -> float:
    start, total = cell * CELL - CELL // 2, 0.0
    for x in range(max(start, 0), min(start + CELL, out.shape[2])):
        along, own = (x - start + 0.5) / CELL, noise[np.uintp(x >> 1)]
        luma = own[0] * THIRD * _between(line, cell, 0, along)
        warm = own[1] * HALF * _between(line, cell, 1, along)
        pink = own[2] * SIXTH * _between(line, cell, 2, along)
        total += _shift(image[0, y], out[0, y], x, luma + warm + pink)
        total += _shift(image[1, y], out[1, y], x, luma - 2 * pink)
        total += _shift(image[2, y], out[2, y], x, luma - warm + pink)
    return total


@functools.cache
def kernel(count: int) -> Kernel:
    """For one plane or three."""
    shift = _shift_grey if count == 1 else _shift_rgb

    def restore(
        task: int, tasks: int, image: Any, plane: int, levels: Any, rates: Any, unit: float,
        lines: Any, out: Any, changes: Any,
    ) -> None:  # fmt: skip
        """Subtract `levels` times the `rates` of `excess`, and note each row's squared change."""
        (first, end), line = share(task, tasks, out.shape[1]), lines[task]
        for y in range(first, end):
            row, down, total = (y + CELL // 2) // CELL, ((y + CELL // 2) % CELL + 0.5) / CELL, 0.0
            for cell in range(rates.shape[1]):
                for k in range(count):
                    line[cell, k] = unit * (
                        (1 - down) * rates[row, cell, k] + down * rates[row + 1, cell, k]
                    )
            for cell in range(rates.shape[1] - 1):
                total += shift(image, plane, y, cell, levels[y >> 1], line, out)
            changes[y] = total

    return Kernel(restore, str(count))
