"""Solves the banded normal equations of the stripes' fit."""

from typing import Any

import numpy as np

from fastdenoise.kernels.engine.threads import Kernel


@Kernel
def solve_banded(_task: int, _tasks: int, bands: Any, values: Any, inverse: Any) -> None:
    """For the positive definite A with A[i, i + k] = bands[i, k], which is factored in place.

    `values` becomes A⁻¹·values, and `inverse` the same band of A⁻¹, by Takahashi's recurrence.
    """
    size, width = bands.shape
    for i in range(size):
        for k in range(1, min(width, size - i)):
            factor = bands[i, k] / bands[i, 0]
            for m in range(k, min(width, size - i)):
                bands[i + k, m - k] -= factor * bands[i, m]
            values[i + k] -= factor * values[i]
    for i in range(size - 1, -1, -1):
        reach, pivot = min(width, size - i), bands[i, 0]
        for k in range(1, reach):
            values[i] -= bands[i, k] * values[i + k]
        values[i] /= pivot
        for k in range(reach - 1, -1, -1):
            total = np.float64(k == 0)
            for m in range(1, reach):
                total -= bands[i, m] * inverse[i + min(k, m), abs(k - m)]
            inverse[i, k] = total / pivot
