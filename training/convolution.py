"""One step of the network for PyTorch, on the package's Winograd kernels, for speed on a CPU."""

import numba
import numpy as np
import torch
from torch.nn import functional

from fastdenoise.kernels import winograd
from fastdenoise.kernels.engine import registers
from fastdenoise.kernels.engine.registers import FLOAT
from fastdenoise.kernels.winograd import POINTS, RUN, SIDE

TAPS = torch.tensor(winograd.TAPS, dtype=torch.float32)
_SCRATCH = np.zeros((3, POINTS * (RUN * 128 + registers.GROUP)), np.float32)


def _adjoint(g):
    """Of Winograd's interpolation."""
    even, odd, even_twos, odd_twos = g[0] + g[2], g[1] + g[3], g[0] + 4 * g[2], 2 * g[1] + 8 * g[3]
    return [g[0], even + odd, even - odd, even_twos + odd_twos, even_twos - odd_twos, g[3]]


_spread, _accumulate = registers.transform(_adjoint), registers.product(4, adding=True)


@numba.njit
def _rows(array, square, across, down):
    """Addresses of six rows, from the corner of a square of an (item, y, x, channel) array."""
    item, y, x = square // (across * down), square // across % down, square % across
    steps = array.strides
    corner = np.intp(array.ctypes.data) + item * steps[0] + SIDE * (y * steps[1] + x * steps[2])
    return winograd.six(corner, steps[1])


@numba.njit(nogil=True)
def _convolve(padded, taps, onto, out, scratch):
    items, height, width, channels = out.shape
    grid, total = (width // SIDE, height // SIDE), items * height * width // SIDE**2
    run, products = np.intp(scratch[0].ctypes.data), np.intp(scratch[1].ctypes.data)
    for first in range(0, total, RUN):
        count = min(RUN, total - first)
        for k in range(count):
            winograd.evaluate(_rows(padded, first + k, *grid), run, k, channels)
        winograd.multiply(run, np.intp(taps.ctypes.data), products, count, channels)
        for k in range(count):
            rows, base = _rows(out, first + k, *grid)[:4], _rows(onto, first + k, *grid)[:4]
            winograd.interpolate(products, k, rows, base, channels)


@numba.njit(nogil=True)
def _tap_gradient(padded, gradient, out, scratch):
    items, height, width, channels = gradient.shape
    grid, total = (width // SIDE, height // SIDE), items * height * width // SIDE**2
    run, spread = np.intp(scratch[0].ctypes.data), np.intp(scratch[1].ctypes.data)
    pixel, step = channels * FLOAT, winograd.point_bytes(channels)
    for first in range(0, total, RUN):
        count = min(RUN, total - first)
        for k in range(count):
            winograd.evaluate(_rows(padded, first + k, *grid), run, k, channels)
            points = winograd.six(spread + k * pixel, 6 * step)
            _spread(_rows(gradient, first + k, *grid)[:4], pixel, points, step, channels, points)
        for point in range(POINTS):
            for row in range(0, channels, 4):
                left, right = run + point * step + row * FLOAT, spread + point * step
                sums = np.intp(out.ctypes.data) + (point * channels + row) * pixel
                _accumulate(left, FLOAT, pixel, right, sums, pixel, count, channels)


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
