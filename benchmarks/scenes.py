"""Seeded test pictures and noise, shared by the tests, the benchmarks and the reproduction."""

import os
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import color, data, io

# Public benchmark images are read in place, and are no part of this project.
DATA = Path(os.environ.get("FASTDENOISE_DATA", Path(__file__).parents[2] / "shared" / "data"))


def load(path, grey=False):
    """A file's pixels from 0 to 1."""
    pixels = io.imread(path)
    pixels = pixels / np.iinfo(pixels.dtype).max
    if grey and pixels.ndim == 3:
        pixels = color.rgb2gray(pixels[..., :3]) if pixels.shape[-1] > 2 else pixels[..., 0]
    return pixels.astype(np.float32)


def photo(name="camera"):
    """One that scikit-image ships."""
    return (getattr(data, name)() / 255).astype(np.float32)


def tiled(side):
    """The cameraman, mirrored to fill `side` × `side`."""
    grow = max(0, side - 512)
    return np.ascontiguousarray(np.pad(photo(), (0, grow), "symmetric")[-side:, -side:])


def volume(side):
    """Balls of several sizes and shades."""
    rng, places = np.random.default_rng(0), np.ogrid[:side, :side, :side]
    values = np.full((side,) * 3, 0.2, np.float32)
    for *centre, radius, shade in rng.random((12, 5)):
        distance = sum((x - c * side) ** 2 for x, c in zip(places, centre, strict=True))
        values[distance < (side * (0.05 + 0.2 * radius)) ** 2] = shade
    return values


def squares(side=128, width=8, shades=(0, 1)):
    """Nested squares, as in the SCAD paper."""
    depth = np.minimum(np.arange(side), np.arange(side)[::-1])
    return np.float32(shades)[np.minimum.outer(depth, depth) // width % len(shades)]


def gaussian(clean, sigma, seed=0):
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    return clean + np.float32(sigma) * noise


def correlated(clean, sigma, width, seed=0):
    noise = gaussian(np.zeros_like(clean), 1, seed)
    noise = ndimage.gaussian_filter(noise, width, axes=(0, 1))
    return clean + np.float32(sigma / noise.std()) * noise


def poisson(clean, peak, seed=0):
    return (np.random.default_rng(seed).poisson(clean * peak) / peak).astype(np.float32)


def salt_and_pepper(clean, density, seed=0):
    draw = np.random.default_rng(seed + 1000).random(clean.shape)
    return np.where(draw < density, draw < density / 2, clean).astype(clean.dtype)


def gaussian_psf(size=9, width=1.6):
    taps = np.exp(-0.5 * ((np.arange(size) - size // 2) / width) ** 2)
    return np.outer(taps, taps) / taps.sum() ** 2


def mse(a, b):
    return float(np.mean(np.square(np.subtract(a, b, dtype=float))))


def psnr(clean, image):
    """For a range of 1, and at most 100 dB."""
    return float(-10 * np.log10(max(mse(clean, image), 1e-10)))


def best_of(score, low, high):
    """The (score, weight) at the weight that scores highest."""
    from scipy.optimize import minimize_scalar

    found = minimize_scalar(
        lambda x: -score(float(np.exp(x))), bounds=np.log([low, high]), options={"xatol": 0.02}
    )
    return -float(found.fun), float(np.exp(found.x))


def best_weight(clean, denoise, low=0.002, high=0.8):
    """The (PSNR, weight) of `denoise(weight)` at its best weight."""
    return best_of(lambda weight: psnr(clean, denoise(weight)), low, high)
