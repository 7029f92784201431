"""Says where the frame lies in the wider scene, and how much of each scene pixel is recorded."""

import math
from dataclasses import dataclass

import numpy as np

from fastdenoise.solvers.shared import fft_plans

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Geometry:
    """Describes the blur of a `frame` by a PSF of the shape `psf`.

    The scene is wider than the frame by the PSF, unless it is `periodic`. It starts at the corner
    of the `padded` array that is transformed.
    """

    frame: tuple[int, ...]
    psf: tuple[int, ...]
    periodic: bool = False

    @property
    def _margins(self) -> list[int]:
        return [0 if self.periodic else size - 1 for size in self.psf]

    @property
    def scene(self) -> tuple[int, ...]:
        return tuple(n + m for n, m in zip(self.frame, self._margins, strict=True))

    @property
    def padded(self) -> tuple[int, ...]:
        return self.scene if self.periodic else tuple(map(fft_plans.quick_length, self.scene))

    @property
    def blurred(self) -> Box:
        """Return where the frame lies in the blurred, padded array."""
        return tuple(map(slice, self._margins, self.scene))

    @property
    def inner(self) -> Box:
        """Return where the frame lies in the scene."""
        each = zip(self._margins, self.frame, strict=True)
        return tuple(slice(m // 2, m // 2 + n) for m, n in each)

    def kernel(self, psf: np.ndarray) -> np.ndarray:
        """Return what stands for the PSF in the corner of the padded array."""
        return wrapped(psf, self.frame) if self.periodic else psf

    def seen(self, psf: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the share of each scene pixel's light that falls in the frame, which is Kᵀ1.

        It changes only near the borders, so it comes as a table, and an index into each of its
        axes.
        """
        if self.periodic:
            return np.ones((1,) * psf.ndim), [np.zeros(n, np.intp) for n in self.frame]
        table, indices = psf, []
        for axis, (n, m) in enumerate(zip(self.frame, self.psf, strict=True)):
            places = np.arange(n + m - 1)
            ends = np.c_[m - 1 - places, n + m - 1 - places].clip(0, m)
            ends, index = np.unique(ends, axis=0, return_inverse=True)
            sums = np.cumulative_sum(table, axis=axis, include_initial=True)
            table = sums.take(ends[:, 1], axis) - sums.take(ends[:, 0], axis)
            indices.append(index.ravel())
        return table, indices

    def values(self) -> int:
        """Return how many values the iteration holds: two spectra, two scenes and the table."""
        table = math.prod(map(min, self.scene[:-1], (2 * m for m in self.psf))) * self.scene[-1]
        *others, width = self.padded
        return 2 * math.prod(others) * (width + 16) + 2 * math.prod(self.scene) + 2 * table


def wrapped(psf: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the PSF wrapped around a periodic array of `shape`, with its centre at the origin."""
    out = np.zeros(shape, psf.dtype)
    places = ((np.arange(m) - m // 2) % n for m, n in zip(psf.shape, shape, strict=True))
    np.add.at(out, np.ix_(*places), psf)
    return out
