"""Compiles a user's penalty into functions that the ADMM kernel calls on each row.

The kernel calls them by their address, so it is compiled once for all penalties, and can be cached.
A row function takes a row, its length, and float64 `numbers` whose first is its own address.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numba
import numpy as np

from fastdenoise.kernels.admm import Splitting
from fastdenoise.kernels.engine.pixel import ADDRESS, Pixel

# These are the entries of `numbers`. From KEYS on come a table's first and last key, and its rows.
FUNCTION, STEP, UNIT, KEYS = range(4)
# A table's key is the bits of a float32 without these lowest ones, so an octave has 256 knots.
SHIFT = 15


@dataclass(frozen=True)
class Custom(Splitting):
    """Describes ADMM with a row function in place of the prox."""

    # The function runs after the loop over a row, so no other stage can share that loop.
    fused: ClassVar = ()
    scalars: ClassVar = (*Splitting.scalars, *ADDRESS)

    def split(self, at: Pixel) -> None:
        """Store z = Bu + b, which the row function then turns into b⁺ = z − prox(z)."""
        at.prefetch(2)
        for i, slope in enumerate(self.forward(at, 0)):
            at.store("dual0", i, slope + at.load("dual0", i))
        at.pass_rows_on()


def _row_function(function: Callable[..., None], dtype: np.dtype) -> Any:
    row, numbers = (
        numba.types.CPointer(numba.from_dtype(kind)) for kind in (dtype, np.dtype(float))
    )
    return numba.cfunc(numba.void(row, numba.intp, numbers), error_model="numpy")(function)


def compiled(function: Callable[..., float]) -> Any:
    """Return a function as Numba can call it. Its globals are read when it is first compiled."""
    return numba.njit(function, error_model="numpy") if inspect.isfunction(function) else function


def on_arrays(function: Any, arguments: int) -> Any:
    """Return a compiled scalar function as a NumPy ufunc on float64."""
    one, two = lambda t: function(t), lambda z, step: function(z, step)
    signature = numba.float64(*[numba.float64] * arguments)
    return numba.vectorize([signature])(one if arguments == 1 else two)


def removing(prox: Any, dtype: np.dtype) -> Any:
    """Return the row function that replaces z by z − prox(z), for a compiled `prox`."""
    real = dtype.type

    def remove(row: Any, count: int, numbers: Any) -> None:
        step, unit, gain = real(numbers[STEP]), real(numbers[UNIT]), real(1 / numbers[UNIT])
        for i in range(count):
            row[i] -= real(prox(row[i] * unit, step)) * gain

    return _row_function(remove, dtype)


@functools.cache
def looking_up(dtype: np.dtype) -> Any:
    """Return the row function that replaces z by z − prox(z), by interpolating in a table.

    Each key has a row of an intercept and a slope for positive z, and then those for negative z.
    """

    def look_up(row: Any, count: int, numbers: Any) -> None:
        first, last = np.int32(numbers[KEYS]), np.int32(numbers[KEYS + 1])
        for i in range(count):
            key = np.float32(abs(row[i])).view(np.int32) >> SHIFT
            place = KEYS + 2 + 4 * (min(max(key, first), last) - first) + 2 * (row[i] < 0)
            row[i] = numbers[place] + numbers[place + 1] * row[i]

    return _row_function(look_up, dtype)
