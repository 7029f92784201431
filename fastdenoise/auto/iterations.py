"""Chooses the number of Richardson–Lucy iterations, on a simulated exposure.

A first estimate of a block of the image stands in for the true scene. It is blurred, given noise
like the image's, and deconvolved, and the best count is the one that comes closest to it. A blunt
estimate asks for too few iterations, so a second round starts from a sharper one.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise.common.kinds import Noise
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import draws
from fastdenoise.pipeline.deconvolution import Deconvolve
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.richardson_lucy import Blur

# The first estimate takes `FIRST` iterations, the second at most `SECOND`, and the result `MOST`.
FIRST, SECOND, MOST = 12, 64, 100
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


class _Simulation:
    """Holds one channel of a block, and the first estimate of its scene."""

    def __init__(self, step: Deconvolve, block: Stack, channel: int, guide: Recipe) -> None:
        self.step, self.block, self.channel = step, block, channel
        psf = step.psfs[channel % len(step.psfs)].transpose(np.argsort(block.axes))
        self.blur = Blur(Geometry(block.images.shape[2:], psf.shape), psf, block.images.dtype)
        self.pace = 1 if step.model.momentum else SLOWER
        self.estimate = self._started(block.images, guide)

    def _started(self, images: np.ndarray, way: Recipe | None) -> Any:
        clean, place = denoised(way, self.block.holding(images)) if way else images, self.channel
        levels = self.block.per_pixel.get("levels")
        levels = None if levels is None else levels[0, place]
        parts = self.step.prepared(images[0, place], clean[0, place], levels, place)
        return self.blur.start(*parts, self.step.exposure(place))

    def exposure(self, count: int, noise: Noise) -> np.ndarray:
        """Return the block as it would be recorded if the estimate at step `count` were true."""
        while self.estimate.steps < count:
            self.estimate.advance(True)
        images, place = self.block.images.copy(), (0, self.channel)
        given, exposure = self.block.images[place], self.estimate.exposure
        images[place] = self.blur(self.estimate.scene) + exposure.background
        if self.estimate.weights is not None:
            np.copyto(images[place], given, where=self.estimate.weights == 0)
        assert noise.measured
        added = draws.like(noise.measured.profiles[self.channel], images[place], self.block.axes)
        levels = self.block.per_pixel.get("levels")
        images[place] += added if levels is None else added * levels[place]
        np.minimum(images[place], exposure.saturation, out=images[place])
        return images

    def best(self, images: np.ndarray, way: Recipe | None, limit: int) -> tuple[float, int]:
        """Return the least error with which the estimate is recovered, and the count for it."""
        iteration, truth = self._started(images, way), self.estimate.light()
        errors: list[float] = []
        while len(errors) < min(1.1 * np.argmin(errors or [0]) + 4, limit * self.pace):
            if errors:
                iteration.advance(self.step.model.momentum)
            errors.append(float(np.sum(np.square(iteration.light() - truth, dtype=float))))
        return min(errors), 1 + int(np.argmin(errors))


def best(
    step: Deconvolve, patches: Stack, noise: Noise, guide: Recipe, ways: Sequence[Recipe | None]
) -> tuple[Recipe | None, list[int]]:
    """Return the best of the `ways` to denoise first, and each channel's count after it.

    `guide` denoises the block for the first estimate.
    """
    each = []
    for channel in range(patches.images.shape[1]):
        simulation = _Simulation(step, _block(patches, channel), channel, guide)
        images = simulation.exposure(FIRST, noise)
        each.append((simulation, [simulation.best(images, way, SECOND // 2) for way in ways]))
    scores = np.log([[error + 1e-300 for error, _ in found] for _, found in each]).sum(0)
    way, counts = ways[chosen := int(scores.argmin())], []
    for simulation, found in each:
        if (count := found[chosen][1]) > FIRST * simulation.pace:
            images = simulation.exposure(2 * count // simulation.pace, noise)
            count = simulation.best(images, way, MOST)[1]
        counts.append(count)
    return way, counts
