"""Holds all that is settled once for a whole image, and solves a block of it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import misfits
from fastdenoise.common.kinds import Noise
from fastdenoise.common.notices import warn
from fastdenoise.core import layout as layouts
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import IterationCounts, Outcome, Stack
from fastdenoise.core.source import Index
from fastdenoise.kernels.engine import threads
from fastdenoise.noise.screening import Unseen
from fastdenoise.options import ConvergenceWarning, Options
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.screen import Screen
from fastdenoise.pipeline.series import grid
from fastdenoise.pipeline.stripes.step import whole_axes
from fastdenoise.solvers.base import Lengths, Solved


def warn_unless_converged(outcome: Outcome, options: Options) -> None:
    """Warn if a solver ran out of iterations, unless the caller fixed their number."""
    if not (outcome.converged or outcome.interrupted or options.tol == 0):
        warn(
            f"the solver did not converge in {outcome.iterations} iterations; "
            "raise max_iter or tol",
            ConvergenceWarning,
        )


@dataclass(frozen=True)
class Plan:
    """Holds a complete recipe, for images laid out like `layout`. It pickles, and has no pixels.

    `counts` are the iterations that every tile runs. `unseen` is set if only a sample was looked
    at, so that a block may still show a fill value. `psf` is set if the denoiser undoes a blur.
    """

    layout: Layout
    recipe: Recipe
    options: Options
    noise: Noise | None = None
    unseen: Unseen | None = None
    counts: IterationCounts = dataclasses.field(default_factory=IterationCounts)
    converged: bool = True
    psf: np.ndarray | None = None

    @property
    def model(self) -> models.Model:
        """Return the recipe as the model that users and records get."""
        return stored.to_model(self.recipe)

    @property
    def _pitch(self) -> int:
        """Return the distance between pixels of one colour, which is 2 in a colour filter array."""
        return 2 if self.recipe.is_mosaic else 1

    def _by_axis(self, lengths: Lengths) -> tuple[int, ...]:
        layout = self.layout
        space = [layout.space[axis] for axis in layout.order]
        each: dict[Any, int] = dict.fromkeys(space, lengths.slices)
        each |= dict.fromkeys(space[-2:], self._pitch * lengths.plane)
        each[layout.series] = lengths.frames
        return tuple(each.get(axis, 1) for axis in range(len(layout.shape)))

    @property
    def blocks(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return by axis what a tile's side must be a multiple of, and the last tile's least side.

        A tile of a series holds whole blocks.
        """
        alignment, series = self.alignment, self.recipe.series
        if not (series and series.window > 1):
            return alignment, (1,) * len(alignment)
        sides, least = map(self._by_axis, grid.blocks(series.window, len(self.layout.space)))
        return tuple(map(math.lcm, alignment, sides)), least

    @property
    def alignment(self) -> tuple[int, ...]:
        """Return the multiples at which a window starts, so that all tiles share coarse grids."""
        own, coarsest = self.recipe.alignment(self.layout), 2**self.counts.levels
        return self._by_axis(Lengths(own.plane * coarsest, math.lcm(coarsest, own.slices)))

    def halo(self, most_in_plane: float = math.inf) -> tuple[int, ...]:
        """Return the pixels that a tile needs around it, along each axis of the image."""
        layout, halo = self.layout, [0] * len(self.layout.shape)
        spread, plane, slices, frames = self.recipe.halo(layout, self.counts)
        for place, index in enumerate(reversed(layout.order)):
            # A coarse axis is crossed in fewer pixels.
            near = math.ceil(4 + (spread - 4) / layout.spacing[index]) if spread else 0
            further = min(plane, most_in_plane) if place < 2 else slices
            halo[layout.space[index]] = near + int(further)
        halo = [frames if a == layout.series else n * self._pitch for a, n in enumerate(halo)]
        for axis in (axis for one in self.recipe.stripes for axis in whole_axes(one)):
            halo[axis] = layout.shape[axis]
        return tuple(-(-n // k) * k for n, k in zip(halo, self.alignment, strict=True))

    def peak_bytes(self, shape: tuple[int, ...]) -> int:
        """Return about the most memory that solving a window of that shape takes."""
        return self.recipe.peak_bytes(dataclasses.replace(self.layout, shape=shape))

    def device_bytes(self, shape: tuple[int, ...]) -> int:
        """Return about the most memory on the device that solving such a window takes."""
        return self.recipe.device_bytes(dataclasses.replace(self.layout, shape=shape))

    def devices(self, on_device: bool = False) -> dict[str, str] | None:
        """Return where each step runs, if there is a device. The images may start `on_device`."""
        if not (asked := self.options.device):
            return None
        steps = self.recipe.devices(self.layout.frames, asked if on_device else None, asked)
        return {"planning": "cpu"} | steps

    def _recipe_with(self, fills: Sequence[float]) -> Recipe:
        """Return the recipe with further fill values, if it is to set such values aside."""
        if not (fills and self.unseen and self.unseen.sets_aside):
            return self.recipe
        further = Screen(tuple(sorted(fills)), False, False)
        return self.recipe.replace(screen=further.merged(self.recipe.screen))

    def having_found(self, fills: Iterable[float]) -> "Plan":
        """Return the plan with the fill values that blocks have shown, or else warn of them."""
        recipe = self._recipe_with(fills := sorted(set(fills)))
        if recipe is self.recipe or not recipe.screen:
            misfits.about_fills(fills)
            return self
        noise = self.noise and dataclasses.replace(self.noise, nodata=recipe.screen.nodata or ())
        return dataclasses.replace(self, recipe=recipe, noise=noise)

    def apply(self, stack: Stack, core: Index, fills: list[float]) -> Solved:
        """Solve the `core` of a window. Fill values that the sample lacked join `fills`."""
        if self.layout.series is not None:
            axes = self.layout.series, *self.layout.space
            stack = dataclasses.replace(stack, core=tuple(core[axis] for axis in axes))
        fills += (found := self.unseen.fills(stack) if self.unseen else ())
        return self._recipe_with(found).apply(stack)

    def solve(
        self,
        block: np.ndarray,
        arrays: dict[str, np.ndarray],
        core: Index,
        count: int | None,
        fills: list[float],
    ) -> np.ndarray:
        """Denoise the `core` of a window on `count` threads. `arrays` are its per-pixel ones."""
        kept = {name: getattr(self.options, name) for name in ("boundary", "bounds", "device")}
        options = Options(**kept)
        options = self.options if self.layout.frames else options
        stack = layouts.lay_out(block, self.layout, options, arrays)
        with threads.limit(count):
            stacked, _ = self.apply(dataclasses.replace(stack, counts=self.counts), core, fills)
            return self.restored(stacked, block, arrays.get("mask"))

    def restored(self, stacked: np.ndarray, block: np.ndarray, mask: Any) -> np.ndarray:
        """Return a result in its block's form. Missing pixels come back, except in a by-product."""
        if self.recipe.by_product:
            return self.layout.sized(block.shape).unstack(stacked)
        return layouts.restore(stacked, block, self.layout, mask)
