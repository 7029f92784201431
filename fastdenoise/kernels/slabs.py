"""Adds the solution x of (I + rho·∇ᵀ∇)x = rhs to u, exactly, in a volume with small slices.

Cosine transforms along y and x, as matrix products, leave one tridiagonal system along z for each
frequency. Tiles would spend most of their work on margins here.
"""

from typing import Any

from fastdenoise.kernels.engine import jit, native, registers
from fastdenoise.kernels.engine.registers import FLOAT, PIXELS
from fastdenoise.kernels.engine.threads import Kernel, share

# The phases are the transform, the tridiagonal solve, and the inverse transform.
FORWARD, ALONG_Z, BACKWARD = range(3)
_multiply = registers.product(PIXELS)


@jit.helper
def _product(left: int, step: int, inner: int, right: Any, out: Any) -> None:
    """Write left @ right to `out`.

    `left` is an address. It must have as many rows, `step` bytes apart, as `out` has.
    """
    columns = out.shape[1]
    for row in range(0, len(out), PIXELS):
        target = out.ctypes.data + row * columns * FLOAT
        _multiply(
            left + row * step,
            step,
            FLOAT,
            right.ctypes.data,
            target,
            columns * FLOAT,
            inner,
            columns,
            False,
        )


def _add(values: Any, u: Any, count: int) -> Any:
    """Add `count` of the `values` to u, and return their sum of squares."""
    total = values[0] - values[0]
    for x in range(count):
        u[x] += values[x]
        total += values[x] * values[x]
    return total


_add_row = jit.helper(_add, reorder=True)


@jit.helper
def _eliminate(row: Any, other: Any, pivots: Any, rho: Any) -> None:
    """Take one forward step of the tridiagonal solve. `pivots` holds the pivots' reciprocals."""
    for x in range(len(row)):
        row[x] = (row[x] + rho * other[x]) * pivots[x]


@jit.helper
def _substitute(row: Any, other: Any, pivots: Any, rho: Any) -> None:
    """Take one step of the tridiagonal solve's back substitution."""
    for x in range(len(row)):
        row[x] += rho * pivots[x] * other[x]


@Kernel
def solve(
    task: int, tasks: int, phase: int, arena: Any, places: Any, across: Any, down: Any, pivots: Any,
    rho: Any, spectrum: Any, scratch: Any, change: Any,
) -> None:  # fmt: skip
    """Run one `phase` of the solve. The last writes each slice's sum of x² to `change`.

    `places` holds the numbers of the fields rhs and u, and the width. `across` and `down` each hold
    a transform and its inverse, along x and along y.
    """
    mode = native.swap_float_mode(native.FLUSH_DENORMALS)
    depth, height, width = arena.shape[0], arena.shape[1], places[2]
    first, second = scratch[task, 0], scratch[task, 1]
    if phase == ALONG_Z:
        for y in range(*share(task, tasks, height)):
            for z in range(depth):
                above = spectrum[max(z - 1, 0), y] if z else scratch[task, 2, 0]
                _eliminate(spectrum[z, y], above, pivots[z, y], rho[0])
            for z in range(depth - 2, -1, -1):
                _substitute(spectrum[z, y], spectrum[z + 1, y], pivots[z, y], rho[0])
    for z in range(*share(task, tasks, 0 if phase == ALONG_Z else depth)):
        back, source = phase // BACKWARD, spectrum[z]
        for y in range(0 if back else height):
            row, copy = arena[z, y, places[0]], source[y]
            for x in range(width):
                copy[x] = row[x]
        _product(source.ctypes.data, source.strides[0], width, across[back], first)
        _product(down[back].ctypes.data, down.strides[1], height, first, second if back else source)
        change[z] = 0
        for y in range(height if back else 0):
            change[z] += _add_row(second[y], arena[z, y, places[1]], width)
    native.swap_float_mode(mode)
