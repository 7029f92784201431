"""Recognises coarse grain that is alike all over an image, and measures it directly.

In a single block such grain looks like texture, so the gauge counts only part of it as noise. But
a scene's texture varies from place to place, has long tails, and keeps growing with scale.
"""

import numpy as np

from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.noise import bands

SIDE, FEWEST = 32, 24
# Of the cells: how many must hold nothing but the grain.
LEAST_SHARE = 0.45
# Of the grain's finest bands: how much of the amplitude the gauge must already take for noise.
LEAST_BELIEVED = 0.45
# From the bands at 4 pixels to those at 8, in amplitude.
MOST_GROWTH = 1.6
MOST_KURTOSIS = 3.4


def _cells(planes: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(planes, (SIDE, SIDE), (1, 2))
    return windows[:, ::SIDE, ::SIDE].reshape(-1, SIDE, SIDE)[:256]


def _level(cells: np.ndarray) -> np.ndarray:
    """Without each cell's mean and slopes."""
    ramp = np.arange(SIDE) - (SIDE - 1) / 2
    ramp /= np.linalg.norm(ramp) * SIDE**0.5
    ramp = ramp.astype(cells.dtype)
    down, across = (np.einsum(f"nyx,{axis}->n", cells, ramp)[:, None, None] for axis in "yx")
    plane = down * ramp[:, None] + cells.mean(axis=(1, 2), keepdims=True)
    return np.asarray(cells - plane - across * ramp)


def _kurtosis(cells: np.ndarray) -> float:
    steps = np.concatenate([np.diff(bands.halved(one)) for one in (cells, cells.mT)], axis=1)
    steps = np.square(steps, dtype=float)
    return float(np.median((steps**2).mean(axis=(1, 2)) / (steps.mean(axis=(1, 2)) ** 2 + 1e-30)))


def completed(gauged: NoiseProfile, planes: np.ndarray, lit: np.ndarray) -> NoiseProfile:
    """For (plane, y, x), as bright as `lit`. Without evident grain, the result is `gauged`."""
    if gauged.sparse or min(planes.shape[1:]) < SIDE:
        return gauged
    cells, light, unit = _cells(planes), _cells(lit), max(gauged.sigma)
    with np.errstate(invalid="ignore", over="ignore"):
        useful = np.isfinite(spans := np.ptp(cells, axis=(1, 2))) & (spans > 0)
    if np.count_nonzero(useful) < FEWEST:
        return gauged
    cells, brightness = cells[useful], light[useful].mean((1, 2), float)
    with np.errstate(over="ignore"):
        # Single precision is enough without the offset, and within this range.
        cells = ((cells - cells[:, :1, :1]) / unit).clip(-1e8, 1e8).astype(np.float32)
    cells = _level(cells)
    energy = bands.energies(cells).astype(float) + 1e-12
    fine, coarse = energy[:, :3].mean(1), energy[:, 6:9].mean(1)
    # Chance alone spreads this ratio by a quarter.
    bare = coarse / fine < 2 * np.quantile(coarse / fine, 0.1)
    if bare.mean() < LEAST_SHARE or _kurtosis(cells[bare]) > MOST_KURTOSIS:
        return gauged
    energy, fine, brightness = energy[bare], fine[bare], brightness[bare]
    x = (brightness - (centre := np.median(brightness))) / unit
    slope = max(0.0, float(np.cov(x, fine)[0, 1] / (x.var() + 1)))

    def law(places: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(fine.mean() + slope * (places - x.mean()), fine.min()))

    spectrum = (energy / law(x)[:, None]).mean(0)
    # The coarsest band has few coefficients, and the most of the scene.
    spectrum[9] = 1.06 * np.median(energy[:, 9] / law(x))
    believed = gauged.at(brightness) ** 2 * np.square(gauged.spectrum[:3]).mean() / unit**2 / fine
    low, high = np.quantile(fine / law(x), (0.25, 0.75))
    if (
        high > 1.4 * low
        or np.median(believed) < LEAST_BELIEVED**2
        or spectrum[9] > MOST_GROWTH**2 * spectrum[6:9].mean()
    ):
        return gauged
    # Each scale has a quarter of the last one's coefficients, and the coarsest stands for the rest.
    total = spectrum @ np.r_[np.repeat([1 / 4, 1 / 16, 1 / 64], 3), 1 / 64]
    knots = (np.array(gauged.brightness) - centre) / unit
    sigma = unit * np.sqrt(total * law(knots.clip(max=x.max())))
    found = np.sqrt(spectrum / total).clip(bands.FAINTEST)
    # Where the gauge has seen nearly all of it, it has also discounted the scene.
    middle = len(sigma) // 2
    gains = sigma[middle] * found / (gauged.typical * np.array(gauged.spectrum))
    if gains[6:].mean() < 1.3:
        return gauged
    return NoiseProfile(gauged.brightness, tuple(sigma), tuple(found))
