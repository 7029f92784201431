"""Defines the step that denoises the frames of a series together. `blocks` has its algorithm."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from fastdenoise import models
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core import transforms
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import IterationCounts, Outcome, Stack, combine
from fastdenoise.kernels.engine import blas, threads
from fastdenoise.options import Options
from fastdenoise.pipeline import denoising
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.series import blocks, frames, grid
from fastdenoise.pipeline.series.frames import Box
from fastdenoise.pipeline.step import Rest, Step, unchanged
from fastdenoise.solvers.base import Reach, Size, Solved, Watch


@dataclasses.dataclass(frozen=True)
class Series:
    """Says how the frames are joined. `models.Series` describes the fields."""

    axis: int
    noise: tuple[NoiseProfile, ...]
    frames: tuple[float, ...] = ()
    window: int = 32
    motion: float = 0.0
    weight: float = 1.0

    def joins(self, count: int) -> bool:
        """Return whether so many frames are denoised together, and not each alone."""
        return min(self.window, count) > 1 and bool(self.weight)

    def arrays(self, layout: Layout) -> dict[str, np.ndarray]:
        """Return the frames' factors in the image's shape, so that a tile can be given its part."""
        if not self.frames:
            return {}
        shape = [-1 if axis == layout.series else 1 for axis in range(len(layout.shape))]
        factors = np.array(self.frames, np.float32).reshape(shape)
        return {"frames": np.broadcast_to(factors, layout.shape)}


def check(series: Series | None, denoiser: models.Model, layout: Layout, options: Options) -> None:
    """Raise if the frames cannot be joined. `series` is None while it is yet to be settled."""
    if layout.series is None:
        raise ValueError("the model is that of a series; name its axis with series_axis")
    if not (series and series.window == 1) and not denoising.takes_levels(denoiser):
        raise ValueError(f'a series cannot use {denoiser}; use "auto", "fast", tv, tv2 or learned')
    refused = {
        "bounds": options.bounds,
        "callback": options.callback,
        "history": options.history,
        'boundary="periodic"': options.boundary == "periodic",
        'color="coupled"': layout.color == "coupled",
        "more than 3 spatial axes": len(layout.space) > 3,
    }
    if causes := [name for name, given in refused.items() if given]:
        raise ValueError(f"a series cannot have {causes[0]}; for separate frames use batch_axes")
    if series and len(series.frames) not in (0, layout.frames):
        raise ValueError(
            f"the model was settled for {len(series.frames)} frames, not {layout.frames}; "
            "pass model.replace(frames=()) to give all frames one level"
        )


def _widened(core: Box, margins: Sequence[int], shape: Sequence[int]) -> tuple[Box, Box]:
    """Return `core` with its margins as far as `shape` has them, and where it lies in that."""
    each = zip(core, margins, shape, strict=True)
    wide = tuple(slice(max(s.start - n, 0), min(s.stop + n, size)) for s, n, size in each)
    pairs = zip(core, wide, strict=True)
    return wide, tuple(slice(s.start - w.start, s.stop - w.start) for s, w in pairs)


def _working_bytes(size: Size, window: int) -> int:
    """Return the bytes of the blocks that are in progress at once."""
    shape = size.frames, *(size.shape[2 + axis] for axis in size.order)
    margins = grid.margins(window).by_axis(len(size.order))
    # A tile's margins hold no blocks of their own.
    cores = [slice(0, max(n - 2 * margin, 1)) for n, margin in zip(shape, margins, strict=True)]
    cuts = grid.cuts(cores, window)
    largest = (
        min(max(one.stop - one.start for one in cut) + 2 * margin, n)
        for cut, margin, n in zip(cuts, margins, shape, strict=True)
    )
    count = math.prod(map(len, cuts)) * math.prod(size.shape[:2]) // size.frames
    copies = blocks.COPIES[window <= grid.SHORT]
    values = copies * math.prod(largest) * (3 if size.color == "rgb" else 1)
    return min(count, threads.allowed()) * values * size.itemsize


def unsettled_bytes(size: Size) -> int:
    """Return about the most bytes that a series needs while its model is yet to be chosen."""
    windows = grid.SHORT, grid.long_window(size.frames)
    return 4 * size.nbytes + max(_working_bytes(size, window) for window in windows)


@dataclasses.dataclass(frozen=True)
class Join(Step):
    """Denoises a series block by block, and gives the `denoiser` the images that blocks reduce to.

    The weight of a denoiser that `is_stabilized` is a multiple of the noise's level.
    """

    name: ClassVar = "series"
    series: Series
    levels: Levels | None
    is_stabilized: bool
    denoiser: models.Model

    def _in_units(self, group: slice) -> tuple[models.Model, np.ndarray]:
        """Return the denoiser for these channels in units of their noise, and each one's level."""
        unit = frames.unit_of(noise := self.series.noise[group])
        usual = np.array([one.typical or max(one.sigma) or unit for one in noise]) / unit
        model = self.denoiser if len(noise) == 3 else models.for_channel(self.denoiser, group.start)
        if isinstance(model, models.Learned):
            each = zip(noise, usual, strict=True)
            flat = [NoiseProfile((0,), (level,), one.spectrum, one.sparse) for one, level in each]
            return model.replace(noise=flat), usual
        factor = float(usual[0]) if self.is_stabilized else 1 / unit
        return models.scale_weight(model, factor), usual

    def _smoother(self, stack: Stack, group: slice, outcomes: list[Outcome]) -> frames.Smooth:
        """Return the function that denoises single images, and adds to `outcomes` as it does."""
        inner, usual = self._in_units(group)
        rgb, order = stack.color == "rgb", stack.axes
        spacing = tuple(stack.spacing[axis] for axis in order)
        usual = usual.reshape(-1, *[1] * len(order))
        options = dataclasses.replace(stack.options, mask=None, out=None)
        # A block is the same in every runner, so it may stop by its own rule in a tile too.
        counts = IterationCounts() if stack.counts and stack.counts.fixed else stack.counts

        def smooth(images: np.ndarray, levels: np.ndarray) -> np.ndarray:
            images = transforms.mixed(transforms.OPPONENT.T, images) if rgb else images
            weights = np.broadcast_to((levels / usual).astype(images.dtype), images.shape)
            part = Stack(
                np.ascontiguousarray(images), spacing, stack.color, options, {"weight": weights},
                counts=counts,
            )  # fmt: skip
            result, outcome = denoising.Denoise(inner).run(part, None, unchanged)
            outcomes.append(outcome)
            return transforms.mixed(transforms.OPPONENT, result) if rgb else result

        return smooth

    def _factors(self, stack: Stack) -> np.ndarray:
        """Return the factors on the noise's level, as an array that broadcasts to the images."""
        factors = np.ones([1] * stack.images.ndim, np.float32)
        if each := self.series.frames:
            # Only a part of a series needs to be told which frames it has.
            given = stack.per_pixel.get("frames")
            first: Any = slice(None), *[0] * (stack.images.ndim - 1)
            line = np.array(each if given is None else given[first], np.float32)
            factors = np.resize(line, (len(stack.images), *factors.shape[1:]))
        return factors * self.levels.factors(stack) if self.levels else factors

    def apply(self, stack: Stack, watch: Watch | None, rest: Rest) -> Solved:
        series, factors = self.series, self._factors(stack)
        out, outcomes = stack.images.copy(), [Outcome(1, True, 0.0)]
        images, results, factors = (frames.in_order(stack, a) for a in (stack.images, out, factors))
        shape = stack.frames, *images.shape[2:]
        wanted = [stack.core[k] for k in (0, *np.add(stack.axes, 1))] if stack.core else None
        cuts = grid.cuts(wanted or [slice(0, n) for n in shape], series.window)
        margins = grid.margins(series.window).by_axis(len(stack.spacing))

        def solve(first: int, group: slice, core: Box) -> None:
            (times, *space), (own_times, *own_space) = _widened(core, margins, shape)
            box = slice(first + times.start, first + times.stop), group, *space
            own, noise = (own_times, slice(None), *own_space), series.noise[group]
            smooth = self._smoother(stack, group, outcomes)
            given = frames.of(images[box], noise, frames.cropped(factors, box), smooth)
            removed = blocks.noise_in(given, own, series.window, series.motion)
            removed = removed * images.dtype.type(frames.unit_of(noise) * min(series.weight, 1))
            rgb = stack.color == "rgb"
            results[box][own] -= (
                transforms.mixed(transforms.OPPONENT.T, removed) if rgb else removed
            )

        groups = [one for one in frames.groups(stack) if frames.unit_of(series.noise[one])]
        each = itertools.product(range(0, len(out), stack.frames), groups, itertools.product(*cuts))
        jobs, count = [functools.partial(solve, *one) for one in each], threads.allowed()
        # Most of the motion's time is in kernels, which share one block well.
        few = series.window <= grid.SHORT and len(jobs) < 2 * count
        with blas.serial():
            list(threads.each(jobs, 1 if few else min(count, len(jobs))))
        if watch:
            watch(1, 1, out.copy)
        return out, combine(outcomes)._replace(objective=math.nan, missing=0)

    def halo(self, counts: IterationCounts, ndim: int) -> Reach:
        """Return a block's margin, which is all that it sees."""
        return Reach(0, *grid.margins(self.series.window))

    def peak_bytes(self, size: Size, rest: int) -> int:
        """Return the bytes of the blocks under way, the copy, the result, and any factors."""
        return (4 if self.levels else 2) * size.nbytes + _working_bytes(size, self.series.window)
