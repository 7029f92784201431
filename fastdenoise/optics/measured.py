"""Prepares a measured PSF: takes off its background, centres it, and resamples it."""

import math
from collections.abc import Sequence

import numpy as np

# A PSF has a background if its darkest tenth is at least `FLAT` of its median, once it is smoothed,
# and its peak is `PEAK` times that median.
FLAT, PEAK = 0.7, 2.0
# Light is told from a noisy background if it is this many σ above it, once it is smoothed.
DETECTED = 2.0
# A spot is symmetric if it has this correlation with its mirror image.
SYMMETRIC = 0.7
# Resampling weighs this many of the coarser pixels to each side.
LOBES = 4


def along(values: np.ndarray, axis: int, matrix: np.ndarray) -> np.ndarray:
    """Return the values with `matrix` applied to each line along `axis`."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def _smoothed(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the mean over small boxes, and the number of pixels in one."""
    count = 1
    for axis, size in enumerate(values.shape):
        reach = min(size // 8, 2)
        near = abs(np.subtract.outer(*[np.arange(size)] * 2)) <= reach
        values, count = along(values, axis, near / near.sum(1)[:, None]), count * (2 * reach + 1)
    return values, count


def background_of(values: np.ndarray) -> float:
    """Return the level of the flat floor under a PSF, or 0 if it falls off to its borders."""
    low, quartile, median = np.quantile(_smoothed(values)[0], [0.1, 0.25, 0.5])
    is_flat = low > FLAT * median > 0 and values.max() > PEAK * median
    return float(quartile) if is_flat else 0.0


def without_background(values: np.ndarray, background: float) -> np.ndarray:
    """Return the light above `background`, with zeros where there is only noise.

    Clipping alone would leave a floor of half the noise, which in a volume outweighs the spot.
    """
    smooth, count = _smoothed(light := values - background)
    below = light[light < 0]
    noise = math.sqrt(np.mean(below * below)) if below.size else 0.0
    is_lit = (smooth > DETECTED * noise / math.sqrt(count)) | (light > 5 * noise)
    return np.where(is_lit, light.clip(0), 0)


def is_noisy(values: np.ndarray) -> bool:
    """Return whether negative values are scattered over the PSF, as noise is and rings are not."""
    smooth = _smoothed(values)[0]
    return bool(values.min() < 0 and -smooth.clip(max=0).sum() < -0.4 * values.clip(max=0).sum())


def centre_of(values: np.ndarray) -> tuple[int, ...]:
    """Return the middle of a symmetric spot, or else ``size // 2``, as for a shaken camera."""
    usual = np.array(values.shape) // 2
    core = np.where(values >= values.max() / 2, values, 0)
    middle = np.average(np.argwhere(core), 0, core[core != 0])
    # The mirror image of index k is `twice` − k.
    twice = np.rint(2 * middle).astype(int)
    ends = zip(twice, values.shape, strict=True)
    part = values[tuple(slice(max(t - n + 1, 0), t + 1) for t, n in ends)]
    if np.sum(part * np.flip(part)) < SYMMETRIC * np.sum(values * values):
        return tuple(usual.tolist())
    return tuple(np.where(abs(middle - usual) < 0.75, usual, np.rint(middle)).astype(int).tolist())


def on_grid(values: np.ndarray, centre: Sequence[float], steps: Sequence[float]) -> np.ndarray:
    """Return the PSF with `centre` at ``size // 2``, on a grid with `steps` of its own pixels.

    It is interpolated by a windowed sinc, which keeps its width.
    """
    is_positive = values.min() >= 0
    for axis, (size, middle, step) in enumerate(zip(values.shape, centre, steps, strict=True)):
        if middle == size // 2 and step == 1:
            continue
        reach = math.floor(max(middle, size - 1 - middle) / step + 0.5)
        gaps = np.subtract.outer(middle + step * np.arange(-reach, reach + 1), np.arange(size))
        gaps = gaps / max(step, 1)
        weights = np.round(np.sinc(gaps) * np.sinc(gaps / LOBES), 12) * (abs(gaps) < LOBES)
        values = along(values, axis, weights)
    return values.clip(0) if is_positive else values


def trimmed(values: np.ndarray, share: float) -> np.ndarray:
    """Return the PSF without the borders that hold under `share` of its light on each axis."""
    for axis, size in enumerate(values.shape):
        light = np.moveaxis(abs(values), axis, 0).reshape(size, -1).sum(1)
        distance = abs(np.arange(size) - size // 2)
        beyond = np.cumsum(np.bincount(distance, light)[::-1])[::-1]
        reach = np.count_nonzero(beyond > share * light.sum()) - 1
        values = values.compress(distance <= reach, axis)
    return values
