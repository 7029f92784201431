"""The step that deconvolves by Richardson–Lucy. Any later steps remove the noise before that."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastdenoise import models
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import IterationCounts, Outcome, Stack
from fastdenoise.options import Options
from fastdenoise.pipeline.step import Rest, Step
from fastdenoise.solvers.base import Reach, Size, Solved, Watch
from fastdenoise.solvers.deconvolution import richardson_lucy
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.iteration import Exposure

# A tile's margin is this many of the PSF's standard deviations, but at most so many of its radii.
HALO_DEVIATIONS, HALO_RADII = 4.0, 2
# A pixel's weight is at most that for this share of the usual noise.
LEAST_LEVEL = 0.01


def of_channel(value: Any, channel: int, default: Any = None) -> Any:
    """Return one channel's value of a parameter, or the `default` if that is unset."""
    if isinstance(value, tuple):
        return value[channel % len(value)]
    return default if value is None else value


def for_denoising(stack: Stack) -> Stack:
    """Return the stack as the denoiser gets it, without the options of the deconvolution."""
    kept = ("boundary", "device", "sigma", "noise", "doubt", "threads")
    options = Options(color="separate", **{name: getattr(stack.options, name) for name in kept})
    return dataclasses.replace(stack, options=options, color="separate", is_blurred=True)


@dataclass(frozen=True, eq=False)
class Deconvolve(Step):
    """Runs `model`, which holds no denoiser here. The `psfs` have their axes as (slice, y, x)."""

    name: ClassVar = "deconvolution"
    model: models.RichardsonLucy
    psfs: tuple[np.ndarray, ...] = ()

    @property
    def is_settled(self) -> bool:
        return None not in (self.model.iterations, self.model.background, self.model.offset)

    def check(self, layout: Layout, options: Options) -> None:
        """Raise if the iteration cannot take such an image, or these options."""
        if layout.is_complex:
            raise TypeError("the image is complex, but rl takes only intensities; use tv2")
        if len(layout.space) > 3:
            raise ValueError("rl takes up to 3 spatial axes; name the others with batch_axes")
        if layout.color == "coupled":
            raise ValueError('RichardsonLucy cannot couple channels; use color="separate"')
        if options.tol:
            raise ValueError("rl has no tolerance, as it must stop early; give tol=0 and max_iter")

    def psf(self, channel: int, axes: tuple[int, ...]) -> np.ndarray:
        """Return a channel's PSF, laid out like a stack that has these `axes`."""
        return self.psfs[channel % len(self.psfs)].transpose(np.argsort(axes))

    def exposure(self, channel: int, bounds: Any = None) -> Exposure:
        model = self.model
        levels = (of_channel(one, channel) for one in (model.background, model.offset))
        saturation = of_channel(model.saturation, channel, math.inf)
        return Exposure(*levels, saturation, bounds or (-math.inf, math.inf))  # type: ignore[call-arg]

    def prepared(
        self, given: np.ndarray, clean: np.ndarray, levels: np.ndarray | None, channel: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the data of one image and their weights, from its `given` and `clean` pixels."""
        exposure, weights = self.exposure(channel), None
        darkest = of_channel(self.model.darkest, channel, -math.inf)
        if self.model.saturation is not None and clean is not given:
            clean = np.where(given >= exposure.saturation, given, clean)
        if not (math.isfinite(clean.max()) and clean.min() >= darkest and clean.min() > -math.inf):
            weights = (np.isfinite(clean) & (clean >= darkest)).astype(clean.dtype)
        if levels is not None:
            # The likelihood divides by the light, and these weights put the variance in its place.
            light = np.nan_to_num(clean, posinf=0, neginf=0) - exposure.background
            pedestal = (exposure.background - exposure.offset) or 1.0
            relative = (1 + light.clip(0) / pedestal) / np.square(levels.clip(LEAST_LEVEL))
            weights = np.nan_to_num(relative) * (1 if weights is None else weights)
        return clean, weights

    def apply(self, stack: Stack, watch: Watch | None, rest: Rest) -> Solved:
        clean, options = rest(for_denoising(stack), None)[0], stack.options
        images, levels = stack.images, stack.per_pixel.get("levels")
        # The result takes the denoised image's place, unless a callback sees it early.
        out = np.empty_like(images) if np.may_share_memory(clean, images) else clean
        out = images.copy() if options.callback else out
        most, is_stopped = 0, False
        for channel in range(images.shape[1]):
            psf = self.psf(channel, stack.axes)
            geometry = Geometry(images.shape[2:], psf.shape, options.boundary == "periodic")
            blur = richardson_lucy.blur_on(options.device, geometry, psf, images.dtype)
            for item, given in enumerate(images[:, channel]):
                place = item, channel
                data = given if clean is images else clean[place]
                parts = self.prepared(
                    given, data, None if levels is None else levels[place], channel
                )
                iteration = blur.start(*parts, self.exposure(channel, options.bounds))

                def render(place: Any = place, iteration: Any = iteration) -> np.ndarray:
                    iteration.store(out[place])
                    return out.copy()

                count = of_channel(self.model.iterations, channel)
                while not (stop := watch and watch(1, iteration.steps, render)):
                    if iteration.steps >= count:
                        break
                    iteration.advance(self.model.momentum)
                iteration.store(out[place])
                most, is_stopped = max(most, iteration.steps), is_stopped or bool(stop)
                del iteration, render
            del blur
        return out, Outcome(most, not is_stopped, math.nan, interrupted=is_stopped)

    def halo(self, counts: IterationCounts, ndim: int) -> Reach:
        reach = np.zeros(ndim)
        for psf in self.psfs:
            each: Any = zip(np.indices(psf.shape, sparse=True), psf.shape, strict=True)
            deviations = np.sqrt([np.sum(psf * (at - size // 2) ** 2) for at, size in each])
            radii = np.array(psf.shape) // 2
            own = np.clip(HALO_DEVIATIONS * deviations, radii, HALO_RADII * radii)
            reach = np.maximum(reach, np.ceil(own))
        return Reach(plane=int(reach[-2:].max()), slices=int(reach[0]))

    def working_bytes(self, size: Size) -> int:
        """Return what the iteration holds for one image."""
        each = (psf.transpose(np.argsort(size.order)).shape for psf in self.psfs)
        return size.itemsize * max((Geometry(size.shape[2:], m).values() for m in each), default=0)

    def peak_bytes(self, size: Size, rest: int) -> int:
        # These are the stack's copy, the denoised one and the result, and one image's weights.
        copies = 3 * size.nbytes + 3 * size.itemsize * math.prod(size.shape[2:])
        return max(rest, copies + self.working_bytes(size))
