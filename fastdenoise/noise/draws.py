"""Draws random probes and noise, and finds the local brightness that scales them."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise.common.profiles import WHITE

# The rounds in which a filter is fitted to the bands of a spectrum, and the side of its grid.
ROUNDS, GRID = 12, 64


def white(shape: tuple[int, ...], seed: int | None = 0) -> np.ndarray:
    """Return ±1 at random, which gives a steadier estimate than Gaussian values."""
    return np.random.default_rng(seed).integers(0, 2, shape, np.int8) * np.float32(2) - 1


def local_mean(images: np.ndarray) -> np.ndarray:
    """Return the mean over three pixels along each spatial axis of (item, channel, *space)."""
    for axis in range(2, images.ndim):
        images = (np.roll(images, 1, axis) + images + np.roll(images, -1, axis)) / 3
    return images


def _band_gains(height: int, width: int) -> list[np.ndarray]:
    """Return the share of each frequency of a real FFT in each of a spectrum's bands.

    The last band takes all that is coarser than the others.
    """
    y, x = np.pi * np.fft.fftfreq(height)[:, None], np.pi * np.fft.rfftfreq(width)
    gains, rest = [], np.ones((height, len(x)), np.float32)
    for scale in (1, 2, 4):
        down, across = (np.square(np.sin(scale * one), dtype=np.float32) for one in (y, x))
        gains += [rest * across * (1 - down), rest * down * (1 - across), rest * down * across]
        rest = rest * (1 - down) * (1 - across)
    return [*gains, rest]


@functools.lru_cache(maxsize=8)
def _band_exponents(spectrum: tuple[float, ...]) -> np.ndarray:
    """Return the weights of the bands in the log of the smooth power that has this `spectrum`."""
    gains = np.stack(_band_gains(GRID, GRID))
    exponents = wanted = 2 * np.log(spectrum)
    for _ in range(ROUNDS):
        power = np.exp(np.tensordot(exponents, gains, 1))
        exponents = exponents + wanted - np.log(np.tensordot(gains, power, 2) / gains.sum((1, 2)))
    return np.asarray(exponents, np.float32)


def coloured(values: np.ndarray, spectrum: tuple[float, ...]) -> np.ndarray:
    """Return white noise in (..., y, x), filtered to have the `spectrum` of a `NoiseProfile`."""
    if spectrum == WHITE or values.ndim < 2:
        return values
    each = zip(_band_exponents(spectrum), _band_gains(*values.shape[-2:]), strict=True)
    amplitude = np.exp(sum(exponent / 2 * gain for exponent, gain in each))
    return np.fft.irfft2(np.fft.rfft2(values) * amplitude, values.shape[-2:])


def normal(
    shape: Sequence[int], spectrum: tuple[float, ...], axes: tuple[int, ...], seed: Any = 0
) -> np.ndarray:
    """Return Gaussian noise with a `spectrum`, for one image whose `axes` are (slice, y, x)."""
    values = np.random.default_rng(seed).standard_normal([shape[a] for a in axes], np.float32)
    return coloured(values, spectrum).transpose(np.argsort(axes))
