"""Random noise like an image's own, for SURE's probe."""

import numpy as np


def white(shape: tuple[int, ...], seed: int | None = 0) -> np.ndarray:
    """±1 at random, which gives a steadier estimate than Gaussian values."""
    return np.random.default_rng(seed).integers(0, 2, shape, np.int8) * np.float32(2) - 1


def local_mean(images: np.ndarray) -> np.ndarray:
    """Of (item, channel, *space), over three pixels along each axis."""
    for axis in range(2, images.ndim):
        images = (np.roll(images, 1, axis) + images + np.roll(images, -1, axis)) / 3
    return images
