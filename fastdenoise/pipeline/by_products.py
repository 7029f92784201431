"""The steps that give, in place of the result, what was removed or the result's expected error.

For a denoiser that returns the posterior mean m of an image f with noise of covariance Σ, the
posterior covariance is (∂m/∂f)·Σ. Its diagonal is the mean of z·(∂m/∂f)z over probes z that are
drawn like the noise. The network stands in for m. Any result u then errs by that variance plus
(u − m)², so the map suits every model that removes such noise.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastdenoise.core.problem import IterationCounts, Stack
from fastdenoise.noise import draws
from fastdenoise.pipeline.noise_model import NoiseModel
from fastdenoise.pipeline.step import Rest, Step
from fastdenoise.solvers.base import Lengths, Reach, Size, Solved, Watch

# So many probes are added to the image in turn, at this share of the noise's level.
PROBES, STEP = 3, 0.1
# A probe repeats after so many pixels and slices, so that all tiles of an image get the same one.
PERIOD = Lengths(plane=64, slices=8)
# The variance is smoothed twice by a box that reaches this many pixels to each side.
SMOOTHING = 3
# The error is never taken to be less than this share of the noise.
LEAST = 0.05
# The map takes about so many arrays of the image's size, besides those of a solve.
UNCERTAINTY_COPIES = 10


@dataclass(frozen=True)
class Removed(Step):
    """Returns the input less the result."""

    name: ClassVar = "removed"

    def apply(self, stack: Stack, watch: Watch | None, rest: Rest) -> Solved:
        result, outcome = rest(stack, None)
        with np.errstate(invalid="ignore"):
            return stack.images - result, outcome


def _probe(
    rng: np.random.Generator, is_series: bool, shape: tuple[int, ...], spectrum: tuple[float, ...]
) -> np.ndarray:
    """Return a periodic probe for (item, slice, y, x). Only a series needs one for each item."""
    items, depth, height, width = shape
    size = items if is_series else 1, min(depth, PERIOD.slices), PERIOD.plane, PERIOD.plane
    # Each draw has its own stream, so that it does not depend on the size of earlier ones.
    signs = rng.spawn(1)[0].integers(0, 2, size) * np.float32(2) - 1
    cell = draws.coloured(signs, spectrum)[..., :height, :width].astype(np.float32)
    more = [(0, 0), *((0, n - m) for n, m in zip(shape[1:], cell.shape[1:], strict=True))]
    return np.pad(cell, more, "wrap")


def _smoothed(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return (item, channel, *space) after two box filters along each of its planes' `axes`."""
    for axis in [2 + one for one in axes] * 2:
        lines = np.moveaxis(values, axis, 0)
        total, counts = lines.copy("K"), np.ones(len(lines), values.dtype)
        for step in range(1, SMOOTHING + 1):
            for near, far in (np.s_[step:, :-step], np.s_[:-step, step:]):
                total[near] += lines[far]
                counts[near] += 1
        values = np.moveaxis(total, 0, axis)
        values /= counts.reshape(-1, *[1] * (values.ndim - 1 - axis))
    return values


@dataclass(frozen=True, eq=False)
class Uncertainty(Step):
    """Returns each pixel's expected RMS error, or NaN where there is no data.

    `reference` is the recipe of the network for this `noise`, with the `reach` and the `lengths`
    that its tiles need. If the later steps are the same, it `is_own`.
    """

    name: ClassVar = "uncertainty"
    reference: Any
    noise: NoiseModel
    is_own: bool
    reach: Reach
    lengths: Lengths

    def _variance(self, stack: Stack, mean: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Return the variance of the scene around the reference's result, which is `mean`."""
        levels = self.noise.unmixed_levels(stack, mean)
        draw = functools.partial(_probe, np.random.default_rng(0), stack.frames > 1)
        along, passed = np.zeros((2, *mean.shape), mean.dtype)
        # Squares of the image's own units could leave the range of float32.
        sigma = self.noise.sigma(stack, levels / (unit := float(levels.max()) or 1.0))
        for _ in range(PROBES):
            probe = self.noise.drawn(stack, levels, draw)
            np.copyto(probe, 0, where=~known)
            change = self.reference.apply(stack.holding(stack.images + STEP * probe))[0] - mean
            np.copyto(change, 0, where=~known)
            change /= STEP * unit
            along += probe / unit * change
            passed += change * change
        plane = stack.axes[-2:]
        # The error is at least the noise that passes, which needs fewer probes to be known.
        variance = np.maximum(_smoothed(along, plane), _smoothed(passed, plane))
        variance /= PROBES if known.all() else PROBES * _smoothed(known.astype(mean.dtype), plane)
        return np.asarray(np.sqrt(np.maximum(variance, np.square(LEAST * sigma))) * unit)

    def apply(self, stack: Stack, watch: Watch | None, rest: Rest) -> Solved:
        stack = dataclasses.replace(stack, progress=None)
        result, outcome = rest(stack, None)
        color = "separate" if stack.color == "coupled" else stack.color
        stack = dataclasses.replace(stack, options=stack.options.for_network(), color=color)
        known = np.isfinite(stack.images) & ~np.isin(stack.images, self.noise.screen.nodata or ())
        mean = result if self.is_own else self.reference.apply(stack)[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            error = self._variance(stack, mean, known)
            error = error if self.is_own else np.hypot(error, result - mean)
        np.copyto(error, np.nan, where=~known)
        return error.astype(stack.images.dtype, copy=False), outcome._replace(squared_error=None)

    def halo(self, counts: IterationCounts, ndim: int) -> Reach:
        own = Reach() if self.is_own else self.reach
        return own._replace(plane=own.plane + 2 * SMOOTHING)

    def alignment(self) -> Lengths:
        return Lengths(*map(math.lcm, self.lengths, PERIOD))

    def peak_bytes(self, size: Size, rest: int) -> int:
        return int(max(rest, self.reference.bytes_for(size))) + UNCERTAINTY_COPIES * size.nbytes
