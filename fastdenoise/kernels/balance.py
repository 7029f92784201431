"""Takes the smooth part out of the network's correction, so that brightness is kept.

The correction is summed over cells, and each neighbourhood's sum is given back to its pixels in
proportion to their noise. So a quiet pixel beside a loud one is left alone.
"""

from typing import Any

import numpy as np

from fastdenoise.kernels.engine.threads import Kernel, share
from fastdenoise.kernels.layers import CELL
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


@Kernel
def restore(
    task: int, tasks: int, image: Any, plane: int, levels: Any, rates: Any, unit: float, lines: Any,
    out: Any, changes: Any,
) -> None:  # fmt: skip
    """Subtract `levels` times the `rates` of `excess`, and note each row's squared change."""
    first, end = share(task, tasks, out.shape[1])
    line, count = lines[task], len(out)
    for y in range(first, end):
        row, down, total = (y + CELL // 2) // CELL, ((y + CELL // 2) % CELL + 0.5) / CELL, 0.0
        for cell in range(rates.shape[1]):
            for k in range(count):
                line[cell, k] = unit * (
                    (1 - down) * rates[row, cell, k] + down * rates[row + 1, cell, k]
                )
        for x in range(out.shape[2]):
            cell, along = (x + CELL // 2) // CELL, ((x + CELL // 2) % CELL + 0.5) / CELL
            luma = levels[y >> 1, x >> 1, 0] * (
                (1 - along) * line[cell, 0] + along * line[cell + 1, 0]
            )
            shifts = (luma, 0.0, 0.0)
            if count == 3:
                warm = levels[y >> 1, x >> 1, 1] * (
                    (1 - along) * line[cell, 1] + along * line[cell + 1, 1]
                )
                pink = levels[y >> 1, x >> 1, 2] * (
                    (1 - along) * line[cell, 2] + along * line[cell + 1, 2]
                )
                luma, warm, pink = luma * THIRD, warm * HALF, pink * SIXTH
                shifts = (luma + warm + pink, luma - 2 * pink, luma - warm + pink)
            for k in range(count):
                given, new = image[plane + k, y, x, 0], out[k, y, x, 0] - shifts[k]
                out[k, y, x, 0] = new = new if abs(new) < np.inf else given
                total += np.float64(new - given) ** 2
        changes[y] = total
