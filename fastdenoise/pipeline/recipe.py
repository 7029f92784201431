"""Holds the whole pipeline: a `Recipe` has one slot for each step, and `steps` gives their order.

`stored` converts a recipe to and from the models that users hold, and `auto.choose` fills one in.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common.parameters import PER_PIXEL
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import IterationCounts, Stack
from fastdenoise.core.source import Source
from fastdenoise.options import Options
from fastdenoise.pipeline import denoising
from fastdenoise.pipeline.by_products import Removed, Uncertainty
from fastdenoise.pipeline.deconvolution import Deconvolve
from fastdenoise.pipeline.impulses import Repair, RepairModel
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.screen import Screen
from fastdenoise.pipeline.series import step as joining
from fastdenoise.pipeline.step import Rest, Step, unchanged
from fastdenoise.pipeline.stripes import step as destriping
from fastdenoise.pipeline.tails import Reshape
from fastdenoise.pipeline.tilt import Tilt
from fastdenoise.pipeline.transform import Transform
from fastdenoise.solvers import table
from fastdenoise.solvers.base import Lengths, Reach, Size, Solved, Watch


@dataclass(frozen=True, eq=False)
class Recipe:
    """Says what is done to an image. A step whose slot is empty is left out.

    Attributes
    ----------
    stripes
        The stripes to subtract, one pattern after another.
    deconvolution
        The blur to undo by Richardson–Lucy, once the later steps have removed the noise.
    screen
        The fill values to set aside, a colour filter array to part, or a basis for the channels.
    series
        How the frames of a series are denoised together.
    levels
        The factor on the noise's level, by place and by frame.
    impulses
        The model that repairs outliers.
    tails
        The map that makes skewed or heavy-tailed noise Gaussian.
    tilt
        The slope that is taken out of the image while it is denoised.
    transform
        The transform that makes the noise the same at every brightness.
    denoiser
        The plain model that removes the noise, or one of `models.Choice` if it is yet to be chosen.
    by_product
        What is returned in place of the result. It is no part of a model.
    original
        The model that this was read from, if that nests its wrappers in an unusual order.
    """

    stripes: tuple[models.Stripes, ...] = ()
    deconvolution: Deconvolve | None = None
    screen: Screen | None = None
    series: joining.Series | None = None
    levels: Levels | None = None
    impulses: RepairModel | None = None
    tails: Reshape | None = None
    tilt: Tilt | None = None
    transform: Transform | None = None
    denoiser: models.Model | None = None
    by_product: Removed | Uncertainty | None = None
    original: models.Model | None = dataclasses.field(default=None, repr=False)

    def steps(self, frames: int) -> list[Step]:
        """Return the steps in the order in which they run. `frames` is 0 if there is no series."""
        steps: list[Step | None] = [self.by_product, *map(destriping.Destripe, self.stripes)]
        steps += [self.deconvolution, self.screen]
        repair = Repair(self.impulses) if self.impulses else None
        if self.denoiser and self.series and self.series.joins(frames):
            # A series evens out its own noise, and runs the denoiser block by block.
            join = joining.Join(self.series, self.levels, bool(self.transform), self.denoiser)
            steps += [repair, self.tails, self.tilt, join]
        elif denoiser := self.denoiser:
            denoiser = models.scale_weight(denoiser, self.levels.top) if self.levels else denoiser
            steps += [self.levels, repair, self.tails, self.tilt, self.transform]
            steps.append(denoising.Denoise(denoiser))
        return [step for step in steps if step]

    def apply(self, stack: Stack, watch: Watch | None = None) -> Solved:
        """Run a recipe that has every parameter, and return the result in the stack's layout."""
        run: Rest = unchanged
        for step in reversed(self.steps(stack.frames)):
            run = functools.partial(step.run, rest=run)
        return run(stack, watch)

    def check(self, layout: Layout, options: Options) -> None:
        """Raise if the recipe cannot take such an image, or these options."""
        for stripes in self.stripes:
            destriping.check(stripes, layout)
        if self.deconvolution:
            self.deconvolution.check(layout, options)
            layout, options = dataclasses.replace(layout, color="separate"), Options()
            self._check_channels(layout.channels)
        if not self.denoiser:
            return
        if self.series or layout.series is not None:
            joining.check(self.series, self.denoiser, layout, options)
        if self.levels:
            self.levels.check(self.denoiser, layout)
        is_alone = not (self.impulses or self.tails or self.tilt or self.transform)
        denoising.check(self.denoiser, layout, options, is_alone, bool(self.screen))
        channels = self.screen.channels(layout) if self.screen else layout.channels
        for model in self.solver_models:
            denoising.check_coupling(model, layout)
        self._check_channels(channels)

    def _check_channels(self, channels: int) -> None:
        for name, count in self.values_by_channel:
            if count != channels:
                raise ValueError(
                    f"{name} has {count} values, but the image has {channels} channel(s)"
                )

    def halo(self, layout: Layout, counts: IterationCounts) -> Reach:
        """Return the margin that a tile needs, which is the sum of what the steps need."""
        each = (step.halo(counts, len(layout.space)) for step in self.steps(layout.frames))
        return Reach(*map(sum, zip(*each, strict=True)))

    def alignment(self, layout: Layout) -> Lengths:
        """Return the multiples at which a tile must start, to suit every step."""
        each = (step.alignment() for step in self.steps(layout.frames))
        return Lengths(*(math.lcm(*lengths) for lengths in zip(*each, strict=True)))

    def peak_bytes(self, layout: Layout, blurred: bool = False) -> int:
        """Return about the most memory that `apply` takes, with the input's copy and the result."""
        itemsize, color = layout.real.itemsize, layout.color
        return self.bytes_for(
            Size(layout.stacked, itemsize, color, layout.order, blurred, layout.frames)
        )

    def bytes_for(self, size: Size) -> int:
        """Return what `peak_bytes` does, for a stack of that size."""
        most = 0
        for step in reversed(self.steps(size.frames)):
            most = step.peak_bytes(size, most)
        is_unsettled = size.frames and not self.series
        return max(most, joining.unsettled_bytes(size)) if is_unsettled else most

    def device_bytes(self, layout: Layout) -> int:
        """Return about the most memory that `apply` takes on a device."""
        size = Size(layout.stacked, layout.real.itemsize, layout.color, layout.order)
        each = ((table.of(model), model) for model in self.solver_models)
        solvers = [one.device_bytes(model, size) for one, model in each if one.has_tensor_form]
        # PyTorch's FFT and the steps between hold about as much again.
        solvers += [3 * self.deconvolution.working_bytes(size)] if self.deconvolution else []
        return max(solvers, default=0) + (1 + len(self.steps(0))) * size.nbytes

    def devices(self, frames: int, current: str | None, asked: str) -> dict[str, str]:
        """Return where each step runs in a call with a device, if the images start on `current`."""
        found = {}
        for step in self.steps(frames):
            found[step.name] = (current := step.device(current, asked)) or "cpu"
        if "series" in found:
            found["denoiser"] = asked
        if self.deconvolution:
            found["deconvolution"] = asked
        if any(isinstance(one, models.L1TV) and one.trusting for one in self.solver_models):
            found["detection"] = "cpu"
        return found

    def replace(self, **slots: Any) -> "Recipe":
        """Return a copy with other values in some slots."""
        return dataclasses.replace(self, **slots)

    def with_strength(self, factor: float) -> "Recipe":
        """Return a copy that removes `factor` times as much noise. A factor of 0 stops a repair."""
        if factor == 1:
            return self
        series, impulses, denoiser = self.series, self.impulses, self.denoiser
        return self.replace(
            series=series and dataclasses.replace(series, weight=series.weight * factor),
            impulses=models.scale_weight(impulses, 0) if impulses and not factor else impulses,
            tails=self.tails if factor else None,
            denoiser=denoiser and models.scale_weight(denoiser, factor),
        )

    @property
    def solver_models(self) -> list[models.Model]:
        """Return the models that solvers run: the repair and the denoiser."""
        return [model for model in (self.impulses, self.denoiser) if model]

    @property
    def is_plain(self) -> bool:
        """Return whether the denoiser is the only step."""
        return not any(one for name, one in vars(self).items() if name != "denoiser")

    @property
    def is_mosaic(self) -> bool:
        """Return whether the image is taken as a raw frame behind a colour filter array."""
        return bool(self.screen and self.screen.mosaic)

    @property
    def prefers_network(self) -> bool:
        """Return whether the denoiser is "auto" or "fast"."""
        return isinstance(self.denoiser, models.Auto | models.Fast)

    @property
    def iterates(self) -> bool:
        """Return whether a solver runs until it converges, so that tiles need a common count."""
        return any(table.of(model).iterates for model in self.solver_models)

    @property
    def needs_noise(self) -> bool:
        """Return whether the level of the noise must be measured to fill in the denoiser."""
        if isinstance(denoiser := self.denoiser, models.Learned):
            return denoiser.noise is None
        has_weight = getattr(denoiser, "weight", None) is not None
        return bool(denoiser) and not (has_weight or isinstance(denoiser, models.L1TV))

    @property
    def needs_pixels(self) -> bool:
        """Return whether any parameter is left to be found from the image."""
        unset = (
            value is None and name not in ("bounds", "trusted")
            for model in self.solver_models
            if isinstance(model, models.L1TV)
            for name, value in model.values().items()
        )
        is_open = any(one and not one.is_settled for one in (self.screen, self.deconvolution))
        return self.needs_noise or any(unset) or is_open

    @property
    def values_by_channel(self) -> list[tuple[str, int]]:
        """Return the name and the length of each parameter that has a value for each channel."""
        found: list[tuple[str, Any]] = []
        for model in self.solver_models:
            found += models.per_channel(model).items()
        found += self.deconvolution.model.values().items() if self.deconvolution else []
        found += vars(self.transform).items() if self.transform else []
        found += [("maps", self.tails.maps)] if self.tails else []
        found += [("noise", getattr(one, "noise", None)) for one in (self.series, self.denoiser)]
        return [(name, len(values)) for name, values in found if isinstance(values, tuple)]

    @property
    def per_pixel(self) -> dict[str, Any]:
        """Return the parameters that are arrays, by name: `levels`, `trusted` or `weight`."""
        deblurs = self.deconvolution and self.deconvolution.model
        probes = self.by_product.noise.levels if isinstance(self.by_product, Uncertainty) else None
        parts = (part for part in (deblurs, probes, self.levels, *self.solver_models) if part)
        values = (item for part in parts for item in vars(part).items())
        return {name: value for name, value in values if isinstance(value, PER_PIXEL)}

    def fields(self, layout: Layout) -> dict[str, Any]:
        """Return the noise's factors by place and by frame, as lazy arrays in the image's shape."""
        found = self.levels.arrays(layout) if self.levels else {}
        if isinstance(self.by_product, Uncertainty):
            found = self.by_product.reference.fields(layout) | found
        return found | (self.series.arrays(layout) if self.series else {})

    def arrays(self, source: Source) -> dict[str, Any]:
        """Return all that is cut into tiles beside the image, each in the image's shape.

        A journal holds a hash of these arrays, so their order must not change.
        """
        found = self.fields(source.layout) | source.expand(self.per_pixel)
        places = np.indices(source.layout.shape, np.int32, sparse=True) if self.stripes else ()
        for axis in (axis for one in self.stripes if one.patterns for axis in one.axes):
            found[f"index {axis}"] = np.broadcast_to(places[axis], source.layout.shape)
        return found
