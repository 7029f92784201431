"""Scores an image's quality, as scikit-image does at its default settings."""

import math
from typing import Any, Literal

import numpy as np

from fastdenoise.common.parameters import check_choice
from fastdenoise.core import axes

__all__ = ["psnr", "ssim"]
# These are the weights of SSIM's windows along one axis.
_WINDOWS = {"uniform": np.ones(7), "gaussian": np.exp(-np.square(np.arange(-5, 6) / 1.5) / 2)}


def _pair(a: Any, b: Any, data_range: float | None) -> tuple[np.ndarray, np.ndarray, float]:
    """Return both images as floats with NaN for missing pixels, and the range of intensities."""
    a, b = np.asanyarray(a), np.asanyarray(b)
    if a.shape != b.shape or not a.size:
        raise ValueError(
            f"the images must have one shape and some pixels, not {a.shape} and {b.shape}"
        )
    if data_range is None:
        if a.dtype.kind not in "iu":
            raise ValueError("a float image has no natural range; give data_range, such as 1")
        data_range = np.iinfo(a.dtype).max - (np.iinfo(a.dtype).min if a.min() < 0 else 0)
    if not 0 < data_range < math.inf:
        raise ValueError(f"data_range must be positive and finite, not {data_range}")
    a, b = (np.ma.filled(image.astype(float), np.nan) for image in (a, b))
    a, b = (np.where(np.isfinite(image), image, np.nan) for image in (a, b))
    return a, b, float(data_range)


def _mean(values: np.ndarray) -> float:
    present = values[~np.isnan(values)]
    if not present.size:
        raise ValueError(
            "too few pixels have data in both images; the rest are masked or not finite"
        )
    return float(present.mean())


def psnr(reference: Any, image: Any, data_range: float | None = None) -> float:
    """Return the peak signal-to-noise ratio in dB, over the pixels that have data in both.

    Parameters
    ----------
    reference, image : array_like
        Two images of one shape.
    data_range : float, optional
        The span of possible intensities. By default it is that of an integer reference's type.

    Returns
    -------
    float
        Higher is better, and equal images give infinity.

    Examples
    --------
    >>> round(fd.metrics.psnr([0.0, 1.0], [0.1, 0.9], data_range=1))
    20
    """
    a, b, peak = _pair(reference, image, data_range)
    error = _mean(((a - b) / peak) ** 2)
    return -10 * math.log10(error) if error else math.inf


def _local_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each window that lies wholly inside `values`."""
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        count = len(lines) - len(weights) + 1
        total = sum(weight * lines[i : i + count] for i, weight in enumerate(weights))
        values = np.moveaxis(total / weights.sum(), 0, axis)
    return values


def ssim(
    reference: Any,
    image: Any,
    data_range: float | None = None,
    channel_axis: int | str | None = "auto",
    window: Literal["uniform", "gaussian"] = "uniform",
) -> float:
    """Return the mean structural similarity over all windows that lie wholly inside the image.

    Parameters
    ----------
    reference, image : array_like
        Two images of one shape.
    data_range : float, optional
        The span of possible intensities. By default it is that of an integer reference's type.
    channel_axis : int or None, default "auto"
        As for `denoise`. The channels' scores are averaged.
    window : {"uniform", "gaussian"}, default "uniform"
        "uniform" is 7 pixels wide, as in scikit-image. "gaussian" is 11 wide with a σ of 1.5, as in
        Wang et al., "Image Quality Assessment: From Error Visibility to Structural Similarity".

    Returns
    -------
    float
        At most 1, which equal images give.

    Examples
    --------
    >>> fd.metrics.ssim(np.eye(8), np.eye(8), data_range=1)
    1.0
    """
    a, b, peak = _pair(reference, image, data_range)
    check_choice("window", window, tuple(_WINDOWS))
    if isinstance(channel_axis, str):
        channel_axis = axes.unnamed_channel(a.shape)
    if channel_axis is not None:
        pairs = zip(np.moveaxis(a, channel_axis, 0), np.moveaxis(b, channel_axis, 0), strict=True)
        return float(np.mean([ssim(x, y, peak, None, window) for x, y in pairs]))
    if min(a.shape) < (side := len(weights := _WINDOWS[window])):
        raise ValueError(f"SSIM needs {side} pixels along each axis, but the shape is {a.shape}")
    a, b = a / peak, b / peak
    mean_a, mean_b = _local_mean(a, weights), _local_mean(b, weights)
    unbiased = 1 / (1 - side**-a.ndim) if window == "uniform" else 1
    power, cross = mean_a**2 + mean_b**2, mean_a * mean_b
    variances = unbiased * (_local_mean(a * a + b * b, weights) - power)
    covariance = unbiased * (_local_mean(a * b, weights) - cross)
    brightness = (2 * cross + 0.01**2) / (power + 0.01**2)
    return _mean(brightness * (2 * covariance + 0.03**2) / (variances + 0.03**2))
