"""`Series`: joins the frames, and leaves single images to the model that it holds."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core.problem import IterationCounts, Outcome, Stack, combine
from fastdenoise.kernels.engine import threads
from fastdenoise.methods import wrappers
from fastdenoise.methods.base import Reach, Size, Solved, Steps, Watch
from fastdenoise.methods.series import blocks, frames, motion
from fastdenoise.methods.shared import transforms


def _in_units(model: Any, noise: Sequence[NoiseProfile], group: slice) -> tuple[Any, np.ndarray]:
    """The last stage of `model` for these channels in units of their noise, and their levels."""
    last, unit = models.last_stage(model), frames.unit_of(noise)
    usual = np.array([one.typical or max(one.sigma) or unit for one in noise]) / unit
    last = last if len(noise) == 3 else models.for_channel(last, group.start)
    if hasattr(last, "noise"):
        each = zip(noise, usual, strict=True)
        flat = [NoiseProfile((0,), (level,), one.spectrum, one.sparse) for one, level in each]
        return last.replace(noise=flat), usual
    # Under a stabilising transform, a weight is a multiple of the level already.
    stabilized = models.part_named(model, "stabilized")
    return models.stronger(last, float(usual[0]) if stabilized else 1 / unit), usual


class Joining(wrappers.Wrapper):
    def _smoother(
        self, stack: Stack, model: Any, group: slice, outcomes: list[Outcome]
    ) -> frames.Smooth:
        inner, usual = _in_units(model.model, model.noise[group], group)
        rgb, order = stack.color == "rgb", stack.axes
        spacing = tuple(stack.spacing[axis] for axis in order)
        usual = usual.reshape(-1, *[1] * len(order))
        options = dataclasses.replace(stack.options, mask=None, out=None)

        def smooth(images: np.ndarray, levels: np.ndarray) -> np.ndarray:
            images = transforms.mixed(transforms.OPPONENT.T, images) if rgb else images
            weights = np.broadcast_to((levels / usual).astype(images.dtype), images.shape)
            part = Stack(
                np.ascontiguousarray(images), spacing, stack.color, options, {"weight": weights},
                counts=stack.counts,
            )  # fmt: skip
            result, outcome = self.of(inner).apply(part, inner)
            outcomes.append(outcome)
            return transforms.mixed(transforms.OPPONENT, result) if rgb else result

        return smooth

    def _join(self, stack: Stack, model: Any, factors: np.ndarray) -> Solved:
        out, outcomes = stack.images.copy(), [Outcome(1, True, 0.0)]
        reach = self.halo(model, stack.counts or IterationCounts({"": 40}), len(stack.spacing))
        halo = tuple(
            -(-n // k) * k for n, k in zip(reach[2:0:-1], self.alignment(model)[1::-1], strict=True)
        )
        for group in (one for one in frames.groups(stack) if frames.unit_of(model.noise[one])):
            noise, smooth = model.noise[group], self._smoother(stack, model, group, outcomes)
            for first in range(0, len(out), stack.frames):
                part = slice(first, first + stack.frames), group
                own = factors[
                    tuple(
                        s if n > 1 else slice(1) for s, n in zip(part, factors.shape, strict=False)
                    )
                ]
                given = frames.of(
                    images := frames.in_order(stack, out[part]),
                    noise,
                    frames.in_order(stack, own),
                    smooth,
                )
                change = blocks.solve(given, model.window, model.motion, (halo[0], halo[1]))
                change -= given.values
                change *= frames.unit_of(noise) * min(model.weight, 1) * (given.levels > 0)
                if given.holes is not None:
                    change *= ~given.holes
                images += (
                    transforms.mixed(transforms.OPPONENT.T, change) if len(noise) == 3 else change
                )
        report = combine(outcomes)._replace(objective=math.nan, missing=0)
        return out, report

    def apply(self, stack: Stack, model: Any, watch: Watch | None = None) -> Solved:
        if min(model.window, stack.frames) < 2 or not model.weight:
            return self._inner(model)(stack, watch)
        factors = np.ones([1] * stack.images.ndim, np.float32)
        if model.frames:
            # Only a part of a series needs to be told which frames it has.
            told = stack.per_pixel.get("frames")
            each = model.frames if told is None else told.reshape(len(told), -1)[:, 0]
            factors = np.resize(np.float32(each), (len(stack.images), *factors.shape[1:]))
        if uneven := models.part_named(model, "uneven"):
            factors = factors * wrappers.factors_of(stack, uneven)
        if mixed := models.part_named(model, "mixed"):
            stack = stack.holding(self.of(mixed.impulses).apply(stack, mixed.impulses)[0])
        out, outcome = self._join(stack, model, factors)
        if watch:
            watch(1, 1, out.copy)
        return out, outcome

    def halo(self, model: Any, counts: IterationCounts, ndim: int) -> Reach:
        inner = super().halo(model, counts, ndim)
        if model.window == 1:
            return inner
        spread = math.ceil(inner.spread)
        plane, slices = inner.plane + spread + motion.REACH, inner.slices + spread
        return Reach(0, plane, slices + blocks.SLICES, max(model.window, motion.NEIGHBOURS))

    def alignment(self, model: Any) -> Steps:
        plane = super().alignment(model).plane
        joined = Steps(math.lcm(plane, blocks.side(model.window)), blocks.SLICES, model.window)
        return joined if model.window > 1 else Steps(plane)

    def peak_bytes(self, model: Any, size: Size) -> int:
        """Besides the inner model: the frames, their levels and sums, and the blocks under way."""
        pixels = math.prod(min(n, 7 * blocks.side(model.window) // 4) for n in size.shape[-2:])
        block = (
            min(size.shape[0], 2 * model.window) * size.shape[1] * pixels * (size.itemsize * 6 + 8)
        )
        under_way = min(
            block * threads.allowed() * (2 * blocks.SLICES) ** (len(size.order) > 2),
            8 * size.nbytes,
        )
        return super().peak_bytes(model, size) + 8 * size.nbytes + under_way
