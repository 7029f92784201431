"""Chooses the number of Richardson–Lucy iterations, on a simulated exposure.

A first estimate of a block of the image stands in for the true scene. It is blurred, given noise
like the image's, and deconvolved, and the best count is the one that comes closest. If that is
more than the estimate took, the estimate was too blunt, and the true scene needs more still.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise.common.kinds import Noise
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import draws, photons
from fastdenoise.pipeline.deconvolution import Deconvolve, of_channel
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.richardson_lucy import Blur

# The first estimate takes `FIRST` iterations, and the simulation at most `MOST`.
FIRST, MOST = 12, 36
# Errors within this factor count as equal, and then the sharper result is taken.
LEVEL = 1.01
# A count above `FIRST` is multiplied by its ratio to that, to this power.
BLUNTNESS = 0.7
# Denoising shrinks faint spots, so it must lower the squared error by this factor.
WORTHWHILE = 1.12
# Without momentum, so many times more iterations go about as far.
SLOWER = 4
# The block's sides, by the number of spatial axes. A volume's grows with it, up to the second.
SIDES = {1: (2**14, 2**14), 2: (384, 384), 3: (64, 192)}
# A volume's block has at most this many slices, and about this share of its pixels.
SLICES, SHARE = 64, 1 / 32


def denoised(recipe: Recipe, part: Stack) -> np.ndarray:
    """Return parts of the image as a recipe denoises them, on the CPU."""
    return recipe.apply(dataclasses.replace(part, origin=None, frames=0))[0]


def _block(patches: Stack, channel: int) -> Stack:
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
        length = min(sides[axis], size)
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


class _Simulation:
    """Holds the first estimate of one channel of a block, and a new exposure of it."""

    def __init__(
        self, step: Deconvolve, block: Stack, channel: int, guide: Recipe, noise: Noise
    ) -> None:
        self.step, self.block, self.channel = step, block, channel
        psf = step.psfs[channel % len(step.psfs)].transpose(np.argsort(block.axes))
        self.blur = Blur(Geometry(block.images.shape[2:], psf.shape), psf, block.images.dtype)
        levels = block.per_pixel.get("levels")
        self.levels = None if levels is None else levels[0, channel]
        estimate = self._started(block.images, guide)
        while estimate.steps < FIRST:
            estimate.advance(True)
        self.truth, self.images = estimate.light(), block.images.copy()
        light, exposure = self.blur(estimate.scene), estimate.exposure
        recorded = exposure.background + light + self._noise(light, noise)
        is_used = True if estimate.weights is None else estimate.weights > 0
        np.minimum(recorded, exposure.saturation, out=self.images[0, channel], where=is_used)

    def _noise(self, light: np.ndarray, noise: Noise) -> np.ndarray:
        assert noise.measured
        profile, block = noise.measured.profiles[self.channel], self.block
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

    def best(self, way: Recipe | None) -> tuple[float, int]:
        """Return the least error with which the estimate is recovered, and the count to take."""
        iteration, has_momentum = self._started(self.images, way), self.step.model.momentum
        errors, pace = list[float](), 1 if has_momentum else SLOWER
        while len(errors) < MOST * pace and (len(errors) < 2 or errors[-1] <= LEVEL * min(errors)):
            if errors:
                iteration.advance(has_momentum)
            errors.append(float(np.sum(np.square(iteration.light() - self.truth, dtype=float))))
        count = 1 + int(np.flatnonzero(np.array(errors) <= LEVEL * min(errors)).max(initial=0))
        return min(errors), round(count * max(1, count / FIRST / pace) ** BLUNTNESS)


def best(
    step: Deconvolve, patches: Stack, noise: Noise, guide: Recipe, ways: Sequence[Recipe | None]
) -> tuple[Recipe | None, list[int]]:
    """Return the best of the `ways` to denoise first, and each channel's count after it.

    `guide` denoises the block for the first estimate.
    """
    each = []
    for channel in range(patches.images.shape[1]):
        simulation = _Simulation(step, _block(patches, channel), channel, guide, noise)
        each.append([simulation.best(way) for way in ways])
    errors = np.array(each)[..., 0] * [WORTHWHILE if way else 1 for way in ways]
    chosen = int(np.log(errors + 1e-300).sum(0).argmin())
    return ways[chosen], [found[chosen][1] for found in each]
