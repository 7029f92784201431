"""Chooses the number of Richardson–Lucy iterations, on a simulated exposure.

A first estimate of a block of the image stands in for the true scene. It is blurred, given noise
like the image's, and deconvolved, and the best count is the one that comes closest. If that is
more than the estimate took, the estimate was too blunt, and a sharper one takes its place.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastdenoise.common.kinds import Noise
from fastdenoise.common.notices import warn
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import draws, photons
from fastdenoise.pipeline.deconvolution import Deconvolve, of_channel
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.richardson_lucy import Blur
from fastdenoise.solvers.shared import fft_plans

# The first estimate takes `FIRST` steps, a later one at most `SHARPEST`, and the image `MOST`.
FIRST, SHARPEST, MOST = 12, 48, 200
# An estimate is too blunt if recovering it takes so many times its own iterations.
TOO_BLUNT = 1.2
# The PSF is wrong if the squared misfit exceeds `UNEXPLAINED` times the noise's variance, and falls
# more slowly than 1 / steps ** `STALLED`.
STALLED, UNEXPLAINED = 0.5, 4
# A simulation runs at most so many times as many iterations as its estimate.
LONGEST = 3
# Errors within this factor count as equal, and then the sharper result is taken.
LEVEL = 1.01
# Momentum makes the error swing, so a trial goes on for so many steps beyond its best one.
PATIENCE = 6
# Denoising shrinks faint spots, so it must lower the squared error by this factor.
WORTHWHILE = 1.12
# Without momentum, so many times more iterations go about as far.
SLOWER = 4
# The block's sides, by the number of spatial axes. A volume's grows with it, up to the second.
SIDES = {1: (2**14, 2**14), 2: (384, 384), 3: (48, 192)}
# A volume's block has at most this many slices, and about this share of its pixels.
SLICES, SHARE = 64, 1 / 32


def denoised(recipe: Recipe, part: Stack) -> np.ndarray:
    """Return parts of the image as a recipe denoises them, on the CPU."""
    return recipe.apply(dataclasses.replace(part, origin=None, frames=0))[0]


def _block(patches: Stack, channel: int, psf: np.ndarray) -> Stack:
    """Return one block of the image, around the patch in which a channel varies most."""
    assert patches.origin
    (_, *space), axes = patches.origin.shape, patches.axes
    values = patches.images[:, channel].reshape(len(patches.images), -1).astype(float)
    spread = np.ma.masked_invalid(values).var(axis=1).filled(0)
    item, *start = patches.origin.starts[spread.argmax()].tolist()
    side = int(np.clip(math.sqrt(SHARE * math.prod(space) / SLICES), *SIDES[len(space)]))
    sides = dict.fromkeys(axes[:-2], SLICES) | dict.fromkeys(axes[-2:], side)
    box = []
    for axis, size in enumerate(space):
        # The block fills the padded array, whose transform takes as long either way.
        margin = psf.shape[axis] - 1
        length = min(fft_plans.quick_length(sides[axis] + margin) - margin, size)
        first = start[axis] + (patches.images.shape[2 + axis] - length) // 2
        box.append(slice(first := min(max(first, 0), size - length), first + length))
    place: sample.Place = slice(item, item + 1), tuple(box)
    return patches.origin.read(lambda *_: (iter([place]), 1))


def law(
    given: np.ndarray, light: np.ndarray, axes: Sequence[int], model: Any, channel: int
) -> tuple[float, float]:
    """Return the variance without light and the gain, from one channel's (item, *space)."""
    unsaturated = np.where(given < of_channel(model.saturation, channel, math.inf), given, np.nan)
    return photons.variance_line(unsaturated, light, [1 + axis for axis in axes[-2:]])


def _pace(step: Deconvolve) -> int:
    """Return how many of the model's steps go as far as one with momentum."""
    return 1 if step.model.momentum else SLOWER


def _extrapolated(count: float, steps: int) -> float:
    """Return the steps for the real scene, if an estimate of so many `steps` took `count`."""
    # If recovery took r times the estimate's steps, the real scene needs r times more.
    return min(count * max(1, count / steps), MOST)


class _Simulation:
    """Holds an estimate of one channel of a block, and a new exposure of it."""

    def __init__(
        self, step: Deconvolve, patches: Stack, channel: int, guide: Recipe, noise: Noise
    ) -> None:
        psf = step.psf(channel, patches.axes)
        block = _block(patches, channel, psf)
        self.step, self.block, self.channel = step, block, channel
        self.blur = Blur(Geometry(block.images.shape[2:], psf.shape), psf, block.images.dtype)
        levels = block.per_pixel.get("levels")
        self.levels = None if levels is None else levels[0, channel]
        self.noise, self.estimate = noise, self._started(block.images, guide)
        self._expose(FIRST)

    def _expose(self, steps: int) -> None:
        """Take the estimate to so many `steps`, measure its misfit, and simulate an exposure."""
        estimate = self.estimate
        while estimate.steps < steps:
            estimate.advance(True)
        self.truth, self.images = estimate.light(), self.block.images.copy()
        light, exposure = self.blur(estimate.scene), estimate.exposure
        expected, noise = exposure.background + light, self._noise(light)
        is_used = True if estimate.weights is None else estimate.weights > 0
        is_exact = is_used & (estimate.data < exposure.saturation)
        self.misfit = np.square((estimate.data - expected)[is_exact], dtype=float).sum()
        self.variance = np.square(noise[is_exact], dtype=float).sum()
        recorded = expected + noise
        np.minimum(recorded, exposure.saturation, out=self.images[0, self.channel], where=is_used)

    def _noise(self, light: np.ndarray) -> np.ndarray:
        assert self.noise.measured
        profile, block = self.noise.measured.profiles[self.channel], self.block
        unit = draws.normal(light.shape, profile.spectrum, block.axes)
        if block.options.knows_noise:
            levels = profile.at(light + self.step.exposure(self.channel).background)
            return np.asarray(unit * levels * (1 if self.levels is None else self.levels))
        given = block.images[:, self.channel]
        variance, gain = law(given, light[None], block.axes, self.step.model, self.channel)
        # The law is read from the finest diagonal detail, which is the spectrum's third band.
        return np.asarray(unit * np.sqrt(variance + gain * light.clip(0)) / profile.spectrum[2])

    def _started(self, images: np.ndarray, way: Recipe | None) -> Any:
        clean, place = denoised(way, self.block.holding(images)) if way else images, self.channel
        parts = self.step.prepared(images[0, place], clean[0, place], self.levels, place)
        return self.blur.start(*parts, self.step.exposure(place))

    def _error(self, iteration: Any) -> float:
        return float(np.sum(np.square(iteration.light() - self.truth, dtype=float)))

    def trial(self, way: Recipe | None) -> tuple[float, float]:
        """Return the least error with which the estimate is recovered, and the count for that.

        The count is in steps with momentum, as the estimate's is.
        """
        iteration, has_momentum = self._started(self.images, way), self.step.model.momentum
        errors, pace = [self._error(iteration)], _pace(self.step)
        while len(errors) < LONGEST * self.estimate.steps * pace:
            if min(errors[-PATIENCE:]) > min(errors) and errors[-1] > LEVEL * min(errors):
                break
            iteration.advance(has_momentum)
            errors.append(self._error(iteration))
        count = 1 + int(np.flatnonzero(np.array(errors) <= LEVEL * min(errors)).max(initial=0))
        return min(errors), count / pace

    def sharpen(self, steps: int) -> bool:
        """Take the estimate on to so many `steps`, and return whether the PSF fits the image."""
        slowest = self.misfit * (self.estimate.steps / steps) ** STALLED
        self._expose(steps)
        return not (self.variance and self.misfit > max(slowest, UNEXPLAINED * self.variance))


def _refined(simulation: Callable[[], _Simulation], way: Recipe | None, count: float) -> float:
    """Return the steps to take, given the `count` of a first trial."""
    steps = FIRST
    while count >= TOO_BLUNT * steps and steps < SHARPEST:
        steps = min(round(_extrapolated(count, steps)), SHARPEST)
        # A simulation trusts the PSF, so more steps would draw the PSF's errors as detail.
        if not simulation().sharpen(steps):
            warn(
                "this PSF cannot reproduce the image to within its noise, so deblurring "
                "stops early, and fine detail may be false; check the PSF and its spacing"
            )
            return steps
        count = simulation().trial(way)[1]
    return _extrapolated(count, steps)


def best(
    step: Deconvolve, patches: Stack, noise: Noise, guide: Recipe, ways: Sequence[Recipe | None]
) -> tuple[Recipe | None, list[int]]:
    """Return the best of the `ways` to denoise first, and each channel's count after it.

    `guide` denoises the block for the first estimate.
    """

    # Only one channel's block and transforms are kept at a time, as they can be large.
    @functools.lru_cache(maxsize=1)
    def simulation(channel: int) -> _Simulation:
        return _Simulation(step, patches, channel, guide, noise)

    channels = range(patches.images.shape[1])
    trials = np.array([[simulation(c).trial(way) for way in ways] for c in channels])
    errors = trials[..., 0] * [WORTHWHILE if way else 1 for way in ways]
    chosen = int(np.log(errors + 1e-300).sum(0).argmin())
    way, counts = ways[chosen], trials[:, chosen, 1].tolist()
    refined = (_refined(functools.partial(simulation, c), way, counts[c]) for c in channels)
    return way, [round(steps * _pace(step)) for steps in refined]
