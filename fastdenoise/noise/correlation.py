"""Correlated noise, taken as white noise under a Gaussian blur.

Such noise grows from the finest scale to the next and then levels off; texture keeps growing.
"""

import math

import numpy as np

from fastdenoise.noise import blocks
from fastdenoise.noise.evidence import cosines

WIDTHS = np.linspace(0.35, 1.2, 18)
# The growth from full to half resolution that white noise stays under, and texture too.
LEAST_GROWTH, TEXTURE_GROWTH = 1.4, 6.0
# Less will do where only the finest band has lost energy, as compression leaves white noise.
COMPRESSED_GROWTH = 1.15


def kernel(width: float) -> np.ndarray:
    """The blur along one axis, scaled to keep the variance."""
    taps = np.exp(-0.5 * (np.arange(-4, 5) / width) ** 2)
    return np.asarray(taps / np.linalg.norm(taps))


def neighbour_correlation(width: float) -> float:
    taps = kernel(width)
    return float(taps[1:] @ taps[:-1])


def blurred(white: np.ndarray, correlation: float) -> np.ndarray:
    """(item, channel, *space) white noise with that correlation, along its last two axes."""
    taps = kernel(float(np.interp(correlation, [neighbour_correlation(w) for w in WIDTHS], WIDTHS)))
    for axis in range(max(2, white.ndim - 2), white.ndim):
        white = np.sum([tap * np.roll(white, 4 - i, axis) for i, tap in enumerate(taps)], axis=0)
    return white


def _level(middle: float, high: float) -> float:
    return math.sqrt((2 * middle + high) / 3)


def _expected_level(width: float, scale: int) -> float:
    """What `_level` reads at 1/`scale` of the resolution, on noise of variance 1."""
    rows = np.repeat(cosines(8), scale, axis=1) / math.sqrt(scale)
    variances = np.array([np.sum(np.convolve(row, kernel(width)) ** 2) for row in rows])
    return _level(*(np.outer(variances, variances).ravel() @ blocks.bands((8, 8)))[1:])


def measure(
    planes: np.ndarray, clipping: np.ndarray, finest: blocks.Blocks
) -> tuple[float, float] | None:
    """The noise's standard deviation and its correlation between neighbours, if it has any.

    `planes` spans a range of 1.
    """
    if planes.shape[1] == 1:
        return None
    flats = [finest.flattest()]
    levels = [_level(float(flats[0].middle.mean()), float(flats[0].high.mean()))]
    while len(flats) < 3:
        planes, clipping = blocks.halved(planes), blocks.halved(clipping.astype(np.float32)) / 2
        if (found := blocks.measure(planes, clipping)) is None or found.size < 25:
            return None
        flats.append(found.unclipped().flattest())
        levels.append(_level(float(flats[-1].middle.mean()), float(flats[-1].high.mean())))
        if not all(levels) or levels[1] < COMPRESSED_GROWTH * levels[0]:
            return None
    growth, further = levels[1] / levels[0], levels[2] / levels[1]
    slopes = [float(flat.middle.mean()) / max(float(flat.high.mean()), 1e-30) for flat in flats]
    fine_white, whitens = slopes[0] < 1.4, slopes[1] < min(0.8 * slopes[0], 2)
    if growth < LEAST_GROWTH and (fine_white or slopes[1] > 1.25):
        return None
    levels_off = growth / further > np.interp(growth, (2, 4), (1.15, 1.7))
    # Whitening alone is weak evidence, and a soft photograph's steady growth outweighs it.
    whitens = whitens and not fine_white and further < 2.8
    if not (levels_off or growth > TEXTURE_GROWTH or whitens):
        return None
    # White noise on shapes that are too thin to leave a flat block at half the resolution.
    if fine_white and levels[1] > 0.06:
        return None
    growths = [_expected_level(w, 2) / _expected_level(w, 1) for w in WIDTHS]
    width = float(np.interp(growth, growths, WIDTHS))
    return levels[1] / _expected_level(width, 2), neighbour_correlation(width)
