"""The terms in which the network is told the noise: ranges of brightness, and bands of detail."""

import numpy as np

# Quantiles of brightness. Bright pixels are rare in fluorescence, yet fix the slope.
BINS = np.array([0, 0.06, 0.18, 0.35, 0.55, 0.75, 0.89, 0.97, 1])
SHARES = np.diff(BINS)
# The order of the bands for an image with its axes exchanged.
TRANSPOSED = [1, 0, 2, 4, 3, 5, 7, 6, 8, 9]
# A band is never said to hold less than this share of white noise's amplitude.
FAINTEST = 0.05


def _corners(planes: np.ndarray) -> list[np.ndarray]:
    height, width = (size // 2 * 2 for size in planes.shape[-2:])
    return [planes[..., y:height:2, x:width:2] for y in (0, 1) for x in (0, 1)]


def halved(planes: np.ndarray) -> np.ndarray:
    """The means of squares of four pixels."""
    a, b, c, d = _corners(planes)
    return np.asarray((a + b + c + d) / 4)


def guide(planes: np.ndarray) -> np.ndarray:
    """The brightness by which the noise's level is looked up, at half the resolution."""
    wide = np.pad(halved(planes), [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "edge")
    wide = wide[..., :-2, :] + 2 * wide[..., 1:-1, :] + wide[..., 2:, :]
    return np.asarray((wide[..., :-2] + 2 * wide[..., 1:-1] + wide[..., 2:]) / 16)


def energies(planes: np.ndarray) -> np.ndarray:
    """The mean square in each band, as (plane, band). White noise has its variance in all."""
    found = []
    for _ in range(4):
        a, b, c, d = _corners(planes)
        details = a - b + c - d, a + b - c - d, a - b - c + d
        found += [np.mean(detail * detail, axis=(-2, -1)) / 4 for detail in details]
        planes = (a + b + c + d) / 2
    return np.stack([*found[:9], sum(found[9:]) / 3], axis=-1)
