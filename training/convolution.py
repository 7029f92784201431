"""One step of the network for PyTorch, on the package's Winograd kernels, for speed on a CPU."""

import numba
import numpy as np
import torch
from torch.nn import functional

from fastdenoise.kernels import winograd
from fastdenoise.kernels.engine import registers
from fastdenoise.kernels.engine.registers import FLOAT, PIXELS
from fastdenoise.kernels.winograd import POINT_BYTES, POINTS, RUN, SIDE

TAPS = torch.tensor(winograd.TAPS, dtype=torch.float32)
_SCRATCH = np.zeros((3, POINTS * POINT_BYTES // FLOAT), np.float32)


def _adjoint(g):
    """Of Winograd's interpolation."""
    even, odd, even_twos, odd_twos = g[0] + g[2], g[1] + g[3], g[0] + 4 * g[2], 2 * g[1] + 8 * g[3]
    return [g[0], even + odd, even - odd, even_twos + odd_twos, even_twos - odd_twos, g[3]]


def _transform(formula, side):
    @registers.on_squares
    def apply(source, points):
        for y, x, value in winograd.both_ways(formula, lambda y, x: source[y, x], side):
            points[winograd.point(y, x)] = value

    return apply


@registers.on_squares
def _interpolate(points, onto, out):
    for y, x, value in winograd.both_ways(
        winograd.interpolate, lambda *at: points[winograd.point(*at)]
    ):
        out[y, x] = value + onto[y, x]


_evaluate, _spread = _transform(winograd.evaluate, 6), _transform(_adjoint, SIDE)
_multiply, _accumulate = registers.product(PIXELS), registers.product(4)


@numba.njit
def _square(array, square, across, down):
    """The block of six rows from the corner of a square of an (item, y, x, channel) array."""
    item, y, x = square // (across * down), square // across % down, square % across
    items, step, pixel, _ = array.strides
    a = np.intp(array.ctypes.data) + item * items + SIDE * (y * step + x * pixel)
    return (a, a + step, a + 2 * step, a + 3 * step, a + 4 * step, a + 5 * step), pixel, pixel


@numba.njit
def _points(run, square, channels):
    return (run + square * channels * FLOAT,), channels * FLOAT, channels * FLOAT


@numba.njit(nogil=True)
def _convolve(padded, taps, onto, out, scratch):
    items, height, width, channels = out.shape
    grid, total = (width // SIDE, height // SIDE), items * height * width // SIDE**2
    run, products = np.intp(scratch[0].ctypes.data), np.intp(scratch[1].ctypes.data)
    pixel = channels * FLOAT
    for first in range(0, total, RUN):
        count = min(RUN, total - first)
        for k in range(count):
            _evaluate((_square(padded, first + k, *grid), _points(run, k, channels)), 1, channels)
        for point in range(POINTS):
            right = np.intp(taps.ctypes.data) + point * channels * pixel
            for k in range(0, count, PIXELS):
                at = point * POINT_BYTES + k * pixel
                _multiply(
                    run + at, pixel, FLOAT, right, products + at, pixel, channels, channels, False
                )
        for k in range(count):
            base, target = _square(onto, first + k, *grid), _square(out, first + k, *grid)
            _interpolate((_points(products, k, channels), base, target), 1, channels)


@numba.njit(nogil=True)
def _tap_gradient(padded, gradient, out, scratch):
    items, height, width, channels = gradient.shape
    grid, total = (width // SIDE, height // SIDE), items * height * width // SIDE**2
    run, spread = np.intp(scratch[0].ctypes.data), np.intp(scratch[1].ctypes.data)
    pixel = channels * FLOAT
    for first in range(0, total, RUN):
        count = min(RUN, total - first)
        for k in range(count):
            _evaluate((_square(padded, first + k, *grid), _points(run, k, channels)), 1, channels)
            _spread(
                (_square(gradient, first + k, *grid), _points(spread, k, channels)), 1, channels
            )
        for point in range(POINTS):
            for row in range(0, channels, 4):
                left, right = run + point * POINT_BYTES + row * FLOAT, spread + point * POINT_BYTES
                sums = np.intp(out.ctypes.data) + (point * channels + row) * pixel
                _accumulate(left, FLOAT, pixel, right, sums, pixel, count, channels, True)


@numba.njit(fastmath=True)
def _sort(x, levels, biases, padded, swapped):
    half, shifted = x.shape[3] // 2, np.empty(x.shape[3], np.float32)
    for n, i, j in np.ndindex(x.shape[:3]):
        for c in range(2 * half):
            shifted[c] = x[n, i, j, c]
        for plane in range(levels.shape[3]):
            level = levels[n, i, j, plane]
            for c in range(2 * half):
                shifted[c] += level * biases[n, plane, c]
        for c in range(half):
            a, b = shifted[c], shifted[np.uintp(half + c)]
            padded[n, i + 1, j + 1, c] = max(a, b)
            padded[n, i + 1, j + 1, np.uintp(half + c)] = min(a, b)
            swapped[n, i, j, c] = a < b


@numba.njit(fastmath=True)
def _unsort(back, swapped, levels, gradient, bias_gradient):
    """`back` becomes the gradient of the step's input."""
    half = back.shape[3] // 2
    for n, i, j in np.ndindex(back.shape[:3]):
        pixel = back[n, i, j]
        for c in range(half):
            a, b, swap = pixel[c], pixel[np.uintp(half + c)], swapped[n, i, j, c]
            pixel[c], pixel[np.uintp(half + c)] = b if swap else a, a if swap else b
        for plane in range(levels.shape[3]):
            level = levels[n, i, j, plane]
            for c in range(2 * half):
                bias_gradient[n, plane, c] += level * pixel[c]
        for c in range(2 * half):
            pixel[c] += gradient[n, i, j, c]


def _applied(padded, taps, onto):
    out, points = torch.empty_like(onto), TAPS @ taps.reshape(9, -1)
    _convolve(padded.numpy(), points.numpy(), onto.numpy(), out.numpy(), _SCRATCH)
    return out


class Step(torch.autograd.Function):
    """x + taps ∗ sort(x + levels @ biases), on (item, y, x, channel) tensors.

    `taps` is (3, 3, in, out), and the sides must be multiples of 4.
    """

    @staticmethod
    def forward(context, x, taps, levels, biases):
        x, taps, biases = (one.detach().contiguous() for one in (x, taps, biases))
        items, height, width, channels = x.shape
        padded = torch.zeros(items, height + 2, width + 2, channels)
        swapped = torch.empty(items, height, width, channels // 2, dtype=torch.bool)
        _sort(x.numpy(), levels.numpy(), biases.numpy(), padded.numpy(), swapped.numpy())
        context.save_for_backward(padded, taps, swapped, levels)
        return _applied(padded, taps, x)

    @staticmethod
    def backward(context, gradient):
        (padded, taps, swapped, levels), gradient = context.saved_tensors, gradient.contiguous()
        points = torch.zeros(POINTS, *taps.shape[2:])
        _tap_gradient(padded.numpy(), gradient.numpy(), points.numpy(), _SCRATCH)
        wide = functional.pad(gradient, (0, 0, 1, 1, 1, 1))
        back = _applied(wide, taps.flip(0, 1).mT, torch.zeros_like(gradient))
        biases = torch.zeros(len(levels), levels.shape[3], back.shape[3])
        _unsort(back.numpy(), swapped.numpy(), levels.numpy(), gradient.numpy(), biases.numpy())
        return back, (TAPS.T @ points.flatten(1)).view_as(taps), None, biases
