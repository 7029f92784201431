"""Holds the network's layers, each of which computes a patch of rows and columns of its output.

Tensors are rings of rows in one arena, with channels last. The arena, the weights and the rows of
the tables are pointers. `bands` says what runs when.
"""

from typing import Any

import numpy as np

from fastdenoise.kernels import winograd
from fastdenoise.kernels.engine import jit, native, registers
from fastdenoise.kernels.engine.native import address, at, greater, lesser
from fastdenoise.kernels.engine.registers import FLOAT, GROUP, PIXELS, Square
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
# The transforms touch more rows than the processor's own prefetcher follows. They ask for those
# so many bytes ahead.
_POINTS_AHEAD, _PIXELS_AHEAD = 128, 512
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


@jit.minor_helper
def mix(
    arena: Any, out: Any, tensors: Any, term: Any, adding: bool, row: int, first: int, end: int
) -> None:
    """Write a row of the sum of the terms' products, or add it. The terms end with `NONE`.

    A pixel of a coarser tensor gives two pixels of the row, with other weights for odd rows.
    """
    target, below = address(arena, place(out, row, first)), place(out, row + 1, first)
    while term[TENSOR] != NONE:
        source, inner = at(tensors, term[TENSOR]), term[INNER]
        fine, coarse = greater(term[FINER], 0), greater(-term[FINER], 0)
        y = clamped((row << fine >> coarse) + term[DOWN], source)
        x, step = (first << fine >> coarse) + term[ACROSS], source[CHANNELS] << fine
        left, columns = address(arena, place(source, y, x)), out[CHANNELS] << coarse
        taps = term[TAPS] + (row & coarse) * inner * columns * FLOAT
        for pixel in range(0, (end - first) >> coarse, PIXELS):
            # The product leaves the memory idle, so the next row is fetched meanwhile.
            for k in range(pixel * columns, (pixel + PIXELS) * columns * (below > 0), GROUP):
                native.prefetch(arena, below + k)
            _product(
                left + pixel * step * FLOAT, step * FLOAT, FLOAT, taps,
                target + pixel * columns * FLOAT, columns * FLOAT, inner, columns, adding,
            )  # fmt: skip
        term, adding, below = at(term, TERM), True, 0


@jit.helper
def _row(arena: Any, tensor: Any, row: int, column: int, elsewhere: int) -> int:
    return address(arena, place(tensor, row, column)) if 0 <= row < tensor[HEIGHT] else elsewhere


@jit.helper
def _four_rows(arena: Any, tensor: Any, row: int, column: int, elsewhere: int) -> tuple[int, ...]:
    """Return the addresses of four rows, with `elsewhere` for those outside the tensor."""
    return (
        _row(arena, tensor, row, column, elsewhere),
        _row(arena, tensor, row + 1, column, elsewhere),
        _row(arena, tensor, row + 2, column, elsewhere),
        _row(arena, tensor, row + 3, column, elsewhere),
    )


@jit.helper
def _block(rows: Any, channels: int) -> Any:
    return rows, channels * FLOAT, SIDE * channels * FLOAT


@registers.on_squares
def _sort_and_evaluate(source: Square, points: Square) -> None:
    each = winograd.both_ways(winograd.evaluate, lambda y, x: source[y, x].odd_rectified())
    for y, x, value in each:
        points[winograd.point(y, x)] = value
        points.prefetch(winograd.point(y, x), _POINTS_AHEAD)
        if x >= 6 - SIDE:
            source.prefetch((y, x), _PIXELS_AHEAD)


def step_for(planes: int) -> Any:
    """Return the residual layer of a network whose noise has a level for one plane or three."""

    @registers.on_squares
    def interpolate(points: Square, levels: Square, bias: Square, pixels: Square) -> None:
        biases = [bias[0, k] for k in range(planes)]
        each = winograd.both_ways(winograd.interpolate, lambda *at: points[winograd.point(*at)])
        for y, x, value in each:
            for k in range(planes):
                value += levels.repeated(y, x * planes + k) * biases[k]
            pixels[SIDE + y, x] = value + pixels[y, x]
            pixels.prefetch((y, x), _PIXELS_AHEAD)
            pixels.prefetch((SIDE + y, x), _PIXELS_AHEAD)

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
        pixel = channels * FLOAT
        bias = (terms[2 * TERM + TAPS],), pixel, np.intp(0)
        for start in range(first, end, RUN * SIDE):
            squares = lesser(RUN, (end - start + SIDE - 1) // SIDE)
            above = _row(arena, source, row - 1, start - 1, zeros)
            below = _row(arena, source, row + SIDE, start - 1, zeros)
            given = (above, *_four_rows(arena, source, row, start - 1, zeros), below)
            points = (run + POINT_BYTES,), pixel, inner * FLOAT
            _sort_and_evaluate((_block(given, inner), points), squares, inner)
            # Each product replaces the point before its own, which is still in the nearest cache.
            for point in range(POINTS):
                right, target = taps + point * inner * pixel, run + point * POINT_BYTES
                for k in range(0, squares, PIXELS):
                    left = target + POINT_BYTES + k * inner * FLOAT
                    _product(
                        left,
                        inner * FLOAT,
                        FLOAT,
                        right,
                        target + k * pixel,
                        pixel,
                        inner,
                        channels,
                        False,
                    )
            pixels = _four_rows(arena, onto, row, start, zeros)
            written = _four_rows(arena, out, row, start, address(scratch, 0))
            noise = _block(_four_rows(arena, levels, row, start, zeros), levels[CHANNELS])
            blocks = ((run,), pixel, pixel), noise, bias, _block(pixels + written, channels)
            interpolate(blocks, squares, channels)

    return jit.helper(jit.renamed(step, str(planes)))
