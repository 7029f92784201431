"""Holds the network's layers, each of which computes a patch of rows and columns of its output.

Tensors are rings of rows in one arena, with channels last. The arena, the weights and the rows of
the tables are pointers. `program` says what runs when.
"""

from typing import Any

import numpy as np

from fastdenoise.kernels import winograd
from fastdenoise.kernels.engine import jit, registers
from fastdenoise.kernels.engine.native import address, at, greater, lesser
from fastdenoise.kernels.engine.registers import FLOAT, PIXELS, Square
from fastdenoise.kernels.winograd import POINT_BYTES, POINTS, RUN, SIDE, WIDEST

# A tensor's row in the table holds where it starts in the arena, the rows in its ring, the floats
# from one row to the next, its shape, and whether its edges repeat. Otherwise they are zero.
START, RING, PITCH, HEIGHT, WIDTH, CHANNELS, REPEATS = range(7)
# A term is one input of a layer. Its row holds the tensor, by how many scales that is finer, the
# offset of its first pixel, the floats that it reads, and the address of its weights.
TENSOR, FINER, DOWN, ACROSS, INNER, TAPS, TERM = range(7)
NONE = -1
# A job is four rows of this many columns. Both kinds of register tile must divide it, and its half.
COLUMNS = 2 * RUN * SIDE
# A row has this many spare pixels at its end, for the tiles that overhang it, and one before it.
SPARE = 2 * PIXELS
# A thread's scratch holds a row to discard, and then Winograd's points with one to spare.
ROW = (COLUMNS + 2) * WIDEST
SCRATCH = ROW + (POINTS + 1) * POINT_BYTES // FLOAT
_product = registers.product(PIXELS)


@jit.helper
def place(tensor: Any, row: int, column: int) -> int:
    """Return the index in the arena of a pixel's first channel."""
    return tensor[START] + row % tensor[RING] * tensor[PITCH] + column * tensor[CHANNELS]


@jit.helper
def clamped(row: int, tensor: Any) -> int:
    return lesser(greater(row, 0), tensor[HEIGHT] - 1)


@jit.minor_helper
def pad(arena: Any, tensor: Any, row: int, first: int, end: int) -> None:
    """Fill the pixels beside a row, if `first` to `end` includes its ends."""
    channels, repeats = tensor[CHANNELS], tensor[REPEATS]
    left, right = place(tensor, row, -1), place(tensor, row, end)
    for c in range(channels * (first == 0)):
        arena[left + c] = arena[left + channels + c] if repeats else 0
    for c in range(channels * SIDE * (end == tensor[WIDTH])):
        arena[right + c] = arena[right - channels + c] if repeats else 0


@jit.helper
def _multiply(
    left: int, step: int, inner: int, taps: int, out: int, columns: int, pixels: int, adding: bool
) -> None:
    """Write left @ taps to `pixels` pixels of `out`, or add it; all three are addresses.

    Each pixel reads `inner` floats of `left`, which start `step` floats after the last pixel's.
    """
    for pixel in range(0, pixels, PIXELS):
        source, target = left + pixel * step * FLOAT, out + pixel * columns * FLOAT
        _product(source, step * FLOAT, FLOAT, taps, target, columns * FLOAT, inner, columns, adding)


@jit.helper
def mix(
    arena: Any, out: Any, tensors: Any, term: Any, adding: bool, row: int, first: int, end: int
) -> None:
    """Write a row of the sum of the terms' products, or add it. The terms end with `NONE`.

    A pixel of a coarser tensor gives two pixels of the row, with other weights for odd rows.
    """
    target = address(arena, place(out, row, first))
    while term[TENSOR] != NONE:
        source, inner = at(tensors, term[TENSOR]), term[INNER]
        fine, coarse = greater(term[FINER], 0), greater(-term[FINER], 0)
        y = clamped((row << fine >> coarse) + term[DOWN], source)
        left = address(arena, place(source, y, (first << fine >> coarse) + term[ACROSS]))
        columns, pixels = out[CHANNELS] << coarse, (end - first) >> coarse
        taps = term[TAPS] + (row & coarse) * inner * columns * FLOAT
        _multiply(left, source[CHANNELS] << fine, inner, taps, target, columns, pixels, adding)
        term, adding = at(term, TERM), True


@jit.helper
def _row(arena: Any, tensor: Any, row: int, column: int, elsewhere: int) -> int:
    return address(arena, place(tensor, row, column)) if 0 <= row < tensor[HEIGHT] else elsewhere


@jit.helper
def _squares(arena: Any, tensor: Any, row: int, column: int, elsewhere: int) -> Any:
    """Return the block of six rows from a pixel on, with `elsewhere` for those beyond the ends."""
    rows = (
        _row(arena, tensor, row, column, elsewhere),
        _row(arena, tensor, row + 1, column, elsewhere),
        _row(arena, tensor, row + 2, column, elsewhere),
        _row(arena, tensor, row + 3, column, elsewhere),
        _row(arena, tensor, row + 4, column, elsewhere),
        _row(arena, tensor, row + 5, column, elsewhere),
    )
    return rows, tensor[CHANNELS] * FLOAT, SIDE * tensor[CHANNELS] * FLOAT


@registers.on_squares
def _sort_and_evaluate(source: Square, points: Square) -> None:
    each = winograd.both_ways(winograd.evaluate, lambda y, x: source[y, x].odd_rectified())
    for y, x, value in each:
        points[y, x] = value


def step_for(planes: int) -> Any:
    """Return the residual layer of a network whose noise has a level for one plane or three."""

    @registers.on_squares
    def interpolate(
        points: Square, onto: Square, levels: Square, bias: Square, out: Square
    ) -> None:
        for y, x, value in winograd.both_ways(winograd.interpolate, lambda y, x: points[y, x]):
            for k in range(planes):
                value += levels.repeated(y, x * planes + k) * bias[0, k]
            out[y, x] = value + onto[y, x]

    def step(
        arena: Any, out: Any, tensors: Any, terms: Any, zeros: int, scratch: Any, row: int,
        first: int, end: int,
    ) -> None:  # fmt: skip
        """Write four rows of onto + taps ∗ sort(source) + levels @ bias, which are its terms.

        The convolution is Winograd's, on one run of 4×4 squares at a time.
        """
        source, onto = at(tensors, terms[TENSOR]), at(tensors, terms[TERM + TENSOR])
        levels, taps = at(tensors, terms[2 * TERM + TENSOR]), terms[TAPS]
        inner, channels, run = source[CHANNELS], out[CHANNELS], address(scratch, ROW)
        bias = (terms[2 * TERM + TAPS],), channels * FLOAT, np.intp(0)
        for start in range(first, end, RUN * SIDE):
            squares = lesser(RUN, (end - start + SIDE - 1) // SIDE)
            given = _squares(arena, source, row - 1, start - 1, zeros)
            _sort_and_evaluate((given, winograd.points(run + POINT_BYTES, inner)), squares, inner)
            # Each product replaces the point before its own, which is still in the nearest cache.
            for point in range(POINTS):
                right, target = taps + point * inner * channels * FLOAT, run + point * POINT_BYTES
                _multiply(
                    target + POINT_BYTES, inner, inner, right, target, channels, squares, False
                )
            blocks = (
                winograd.points(run, channels),
                _squares(arena, onto, row, start, zeros),
                _squares(arena, levels, row, start, zeros),
                bias,
                _squares(arena, out, row, start, address(scratch, 0)),
            )
            interpolate(blocks, squares, channels)

    return jit.helper(jit.renamed(step, str(planes)))
