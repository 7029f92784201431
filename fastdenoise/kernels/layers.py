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
# A job is a few rows of this many columns, or of half. The register tiles must divide a quarter.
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
    channels, left, right = tensor[CHANNELS], place(tensor, row, -1), place(tensor, row, end)
    before, after = channels * (first == 0), channels * (end == tensor[WIDTH])
    for c in range(before):
        arena[left + c] = 0
    for c in range(after * SIDE):
        arena[right + c] = 0
    for c in range(before * tensor[REPEATS]):
        arena[left + c] = arena[left + channels + c]
    for c in range(after * tensor[REPEATS]):
        arena[right + c] = arena[right - channels + c]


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


@jit.helper
def _stretch(line: int, across: int, start: int, stop: int, top: int, first: int) -> Any:
    """Return the part of the squares from `start` to `stop` that lies in one line of a patch.

    That is its first row and column, its place in the run, and its number of squares.
    """
    low, high = greater(start, line * across), lesser(stop, (line + 1) * across)
    return top + line * SIDE, first + (low - line * across) * SIDE, low - start, high - low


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
        arena: Any, out: Any, tensors: Any, terms: Any, zeros: int, scratch: Any, top: int,
        bottom: int, first: int, end: int,
    ) -> None:  # fmt: skip
        """Write a patch of onto + taps ∗ sort(source) + levels @ bias, which are its terms.

        The convolution is Winograd's, on one run of 4×4 squares at a time. In a narrow patch, a
        run goes on in the next row of squares.
        """
        source, onto = at(tensors, terms[TENSOR]), at(tensors, terms[TERM + TENSOR])
        levels, inner, channels = at(tensors, terms[2 * TERM + TENSOR]), terms[INNER], out[CHANNELS]
        run, given, pixel = address(scratch, ROW), inner * FLOAT, channels * FLOAT
        across, bias = -((first - end) // SIDE), ((terms[2 * TERM + TAPS],), pixel, np.intp(0))
        squares = across * -((top - bottom) // SIDE)
        for start in range(0, squares, RUN):
            stop = lesser(start + RUN, squares)
            for line in range(start // across, (stop - 1) // across + 1):
                y, x, k, count = _stretch(line, across, start, stop, top, first)
                above = _row(arena, source, y - 1, x - 1, zeros)
                below = _row(arena, source, y + SIDE, x - 1, zeros)
                rows = (above, *_four_rows(arena, source, y, x - 1, zeros), below)
                points = (run + POINT_BYTES + k * given,), given, given
                _sort_and_evaluate((_block(rows, inner), points), count, inner)
            # Each product replaces the point before its own, which is still in the nearest cache.
            for point in range(POINTS):
                taps, target = terms[TAPS] + point * inner * pixel, run + point * POINT_BYTES
                for k in range(0, stop - start, PIXELS):
                    left, result = target + POINT_BYTES + k * given, target + k * pixel
                    _product(left, given, FLOAT, taps, result, pixel, inner, channels, False)
            for line in range(start // across, (stop - 1) // across + 1):
                y, x, k, count = _stretch(line, across, start, stop, top, first)
                old = _four_rows(arena, onto, y, x, zeros)
                new = _four_rows(arena, out, y, x, address(scratch, 0))
                noise = _block(_four_rows(arena, levels, y, x, zeros), levels[CHANNELS])
                products = (run + k * pixel,), pixel, pixel
                interpolate((products, noise, bias, _block(old + new, channels)), count, channels)

    return jit.helper(jit.renamed(step, str(planes)))
