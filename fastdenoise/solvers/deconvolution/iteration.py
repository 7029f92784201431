"""Defines the iteration of Richardson (1972) and Lucy (1974), for both of its back ends.

For the data f, the blur K, a background b and weights w, which are 0 at missing pixels, a step is

    u⁺ = y · Kᵀ(w·f / (Ky + b)) / Kᵀw
    y⁺ = u⁺ · (u⁺/u)^β,  with β = k/(k + 6) at step k, or β = 0 without momentum

Both f and b are counted from the detector's offset. The first step is u = Kᵀ(w·(f − b)) / Kᵀw,
which for b = 0 is the step from a flat scene. The scene u is wider than the frame by the PSF, as in
Bertero and Boccacci, "A simple method for the reduction of boundary effects in the Richardson–Lucy
approach to image deconvolution". `kernels.deconvolution` has the formulas.
"""

import math
from typing import NamedTuple

import numpy as np

# A scene pixel of which the frame records less than this share takes shorter steps.
LEAST_SEEN = 1e-3
# The pedestal and the scene are kept above these multiples of the brightest pixel's rounding.
LEAST_PEDESTAL, LEAST_LIGHT = 8.0, 1e-2
# With Nesterov's usual 3, bright points overshoot, and their error swings from step to step.
DAMPING = 6


class Exposure(NamedTuple):
    """Holds the intensities that describe one channel's detector, and the result's bounds."""

    background: float = 0.0
    offset: float = 0.0
    saturation: float = math.inf
    bounds: tuple[float, float] = (-math.inf, math.inf)


class Iteration:
    """Holds the scene of one image, after the first step. `advance` takes each further one.

    `weights` is None if all pixels count alike. The `pedestal` is the background above the offset,
    and the light above the background stays within the `limits`.
    """

    def __init__(self, data: np.ndarray, weights: np.ndarray | None, exposure: Exposure) -> None:
        self.data, self.weights, self.exposure, self.steps = data, weights, exposure, 1
        background, known = exposure.background, True if weights is None else weights > 0
        peak = float(data.max(where=known, initial=background)) - background
        rounding = max(float(np.finfo(data.dtype).eps) * peak, 1e-30)
        self.pedestal = max(background - exposure.offset, LEAST_PEDESTAL * rounding)
        self.limits = [max(end - background, LEAST_LIGHT * rounding) for end in exposure.bounds]
        self.is_blank = peak <= 0

    def step(self, momentum: float) -> None:
        """Update the scene, and go on beyond it with this exponent β."""
        raise NotImplementedError

    def light(self) -> np.ndarray:
        """Return the scene within the frame, without the background. It may be a view."""
        raise NotImplementedError

    def advance(self, has_momentum: bool) -> None:
        self.steps += 1
        self.step(self.steps / (self.steps + DAMPING) * has_momentum)

    def store(self, out: np.ndarray) -> None:
        """Write the result so far. Pixels that have no weight come back as they were."""
        is_used = not self.is_blank and (self.weights is None or self.weights > 0)
        if is_used is not True:
            out[...] = self.data
        np.add(self.light(), self.exposure.background, out=out, where=is_used)
        if self.exposure.bounds != (-math.inf, math.inf):
            np.clip(out, *self.exposure.bounds, out=out, where=np.isfinite(out))
