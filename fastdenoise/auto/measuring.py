"""Measures an image once, for both the automatic choice and the `Noise` that users see."""

import dataclasses
import functools

import numpy as np

from fastdenoise import models
from fastdenoise.auto import doubts, repairs
from fastdenoise.common.kinds import ChannelNoise
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import detector, draws, impulses, photons, profiling, tails
from fastdenoise.noise.field import Field
from fastdenoise.noise.impulses import RARE, Impulses
from fastdenoise.pipeline.tails import Reshape
from fastdenoise.solvers import table

# Beside dense impulses, noise under this share of the range cannot be told from texture.
FAINT = 0.015


def without_impulses(patches: Stack, model: models.L1TV) -> Stack:
    """Return the sample with NaN in place of the impulses that `model` detects."""
    images = patches.images.copy()
    for item, channel in np.ndindex(*images.shape[:2]):
        part, one = (item, slice(channel, channel + 1)), models.for_channel(model, channel)
        images[part][detector.repair(patches.images[part], images[part], one)] = np.nan
    return patches.holding(images)


def alone(patches: Stack, channel: int) -> ChannelNoise:
    """Return the noise of one channel, taken as an image by itself."""
    sigma = patches.options.sigma
    options = dataclasses.replace(
        patches.options, sigma=sigma[channel % len(sigma)] if isinstance(sigma, tuple) else sigma
    )
    if noise := options.noise:
        return dataclasses.replace(noise.channels[channel % len(noise.channels)], impulses=0.0)
    images = patches.images[:, channel : channel + 1]
    one = dataclasses.replace(patches, images=images, color="separate", options=options)
    return profiling.measure(one).channels[0].noise


def _beside_impulses(holed: Stack, channel: int, found: Impulses) -> ChannelNoise:
    """Return the noise between a channel's impulses, or none if it could as well be texture."""
    density, is_given = found.density, holed.options.knows_noise
    rest = alone(holed, channel)
    # Where few neighbours are left, they differ by more texture.
    faint = FAINT * min(0.4 + 10 * density, 1 + 3 * density**2) * found.data_range
    return rest if rest.sigma > faint or is_given else ChannelNoise()


def _evened(patches: Stack, levels: np.ndarray) -> Stack:
    """Return the sample with its detail divided by `levels`, so that its noise is even."""
    with np.errstate(all="ignore"):
        ground = draws.local_mean(draws.local_mean(patches.images))
        images = (ground + (patches.images - ground) / levels).astype(patches.images.dtype)
    return dataclasses.replace(patches, images=images, per_pixel={}, origin=None)


class Measurement:
    """Holds all that is measured of one stack. Each part is measured when it is first asked for."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.earlier_doubts: tuple[str, ...] = ()

    @functools.cached_property
    def patches(self) -> Stack:
        """Return the sample on which all else is measured."""
        patches = sample.of(self.stack)
        if not patches.is_complex or self.stack.psf is not None:
            return patches
        # Turned to its own mean phase, the sample no longer depends on a global one.
        values = patches.images[:, 0] + 1j * patches.images[:, 1]
        values *= np.exp(-1j * np.angle(np.nansum(values, dtype=complex)))
        return patches.holding(np.stack([values.real, values.imag], axis=1))

    @functools.cached_property
    def impulses(self) -> list[Impulses]:
        """Return each channel's outliers. Those that carry much of its light count as data."""
        channels = range(self.stack.images.shape[1])
        found = [impulses.measure(self.stack, self.patches, channel) for channel in channels]
        if self.stack.options.doubt == "remove":
            return found
        repair = None if self.stack.is_complex else repairs.model_for(self.stack, found)
        return repairs.vetted(self.patches, found, repair) if repair else found

    @functools.cached_property
    def repair(self) -> models.L1TV | models.Specks | None:
        """Return the model that repairs the stack's outliers, or None if it has none."""
        return None if self.stack.is_complex else repairs.model_for(self.stack, self.impulses)

    @functools.cached_property
    def repaired(self) -> Stack:
        """Return the sample without its outliers."""
        if not (repair := self.repair):
            return self.patches
        return sample.changed(self.patches, lambda one: one.holding(table.solve(one, repair)[0]))

    def _is_light(self, found: tails.Tails, channel: int) -> bool:
        """Return whether a bright tail is that of photons or speckle, which the network knows."""
        if found.skew < tails.LOPSIDED or self.impulses[channel].counts:
            return self.impulses[channel].counts
        one = self.repaired.holding(self.repaired.images[:, channel : channel + 1], "separate")
        # A flat image cannot show its noise growing with the light, so its histogram comes first.
        if photons.explain_tail(one.images, found.lengths[1]):
            return True
        noise = alone(Reshape((tuple(found),)).forward(one), 0)
        return bool(noise.gain or noise.speckle)

    @functools.cached_property
    def tails(self) -> Reshape | None:
        """Return the step that makes the noise Gaussian, or None if it has no heavy tail.

        A series keeps its tails, since a brief signal lies there.
        """
        stack, options = self.stack, self.stack.options
        suits = len(stack.spacing) in (2, 3) and stack.psf is None and not stack.is_complex
        if not suits or stack.frames > 1 or options.sigma is not None or self.has_dense_impulses:
            return None
        if options.noise:
            maps = options.noise.measured.tails
        else:
            each = map(tails.measure, profiling.planes_of(self.repaired, turned=False))
            maps = tuple(
                tuple(one) if one and not self._is_light(one, c) else ()
                for c, one in enumerate(each)
            )
        return Reshape(maps) if any(maps) and len(maps) == stack.images.shape[1] else None

    @functools.cached_property
    def gaussian(self) -> Stack:
        """Return the repaired sample, without any heavy tails in its noise."""
        return sample.changed(self.repaired, self.tails.forward) if self.tails else self.repaired

    @property
    def noise_sample(self) -> Stack:
        """Return the sample whose finest detail shows how the channels share their noise."""
        return self.gaussian

    @functools.cached_property
    def profiled(self) -> profiling.Profiled:
        """Return the noise of the `gaussian` sample, with any map of `sigma` divided out."""
        levels = self.patches.per_pixel.get("levels")
        return profiling.measure(
            self.gaussian if levels is None else _evened(self.gaussian, levels)
        )

    @property
    def field(self) -> Field | None:
        """Return the factor on the level by place and frame, or None if the level is even."""
        found = None if self.has_only_impulses or self.has_dense_impulses else self.profiled.field
        return found if found and any(found.parameters.values()) else None

    @property
    def is_uneven(self) -> bool:
        """Return whether the model must take a weight for each pixel, as it must in a series."""
        return self.stack.frames > 1 or "levels" in self.patches.per_pixel or bool(self.field)

    @functools.cached_property
    def evened(self) -> Stack:
        """Return the `gaussian` sample, with its detail divided by the noise's field or map."""
        patches, found = self.gaussian, self.field
        levels = profiling.levels_on(patches, found) if found else patches.per_pixel.get("levels")
        return patches if levels is None else _evened(patches, levels)

    @functools.cached_property
    def _checked(self) -> tuple[list[profiling.Channel], list[str]]:
        return doubts.checked(self.evened, self.profiled)

    @property
    def channels(self) -> list[profiling.Channel]:
        """Return the noise of the `evened` sample. For RGB it is that of luma and chroma."""
        return self._checked[0]

    @functools.cached_property
    def beside_impulses(self) -> list[ChannelNoise] | None:
        """Return each channel's noise between the impulses, or None unless L1TV repairs those."""
        if not isinstance(self.repair, models.L1TV):
            return None
        if not self.repair.detect:
            each = enumerate(self.impulses)
            return [ChannelNoise() if one.kind else alone(self.patches, c) for c, one in each]
        holed = without_impulses(self.patches, self.repair)
        return [
            _beside_impulses(holed, c, one) if one.kind else alone(self.patches, c)
            for c, one in enumerate(self.impulses)
        ]

    @property
    def has_only_impulses(self) -> bool:
        return bool(self.beside_impulses and not any(one.sigma for one in self.beside_impulses))

    @property
    def has_dense_impulses(self) -> bool:
        dense = any(one.kind and one.density >= RARE for one in self.impulses)
        return dense and isinstance(self.repair, models.L1TV)

    @property
    def has_bright_tail(self) -> bool:
        """Return whether single bright pixels are taken for noise, though they may be signal."""
        is_sure = self.stack.options.noise or self.stack.options.doubt == "remove"
        each = (tails.Tails(*one) for one in (self.tails.maps if self.tails else ()) if one)
        return not is_sure and any(one.skew > tails.LOPSIDED for one in each)

    @property
    def outlier_doubts(self) -> list[str]:
        """Return the warnings about pixels that stand out and are kept."""
        share = max(one.withheld for one in self.impulses)
        found = [doubts.ABOUT_SPECKS] * any(one.doubtful for one in self.impulses)
        return [doubts.about_withheld(share)] if share else found

    @property
    def doubts(self) -> list[str]:
        """Return all the warnings, each with the option that settles it."""
        found = self.outlier_doubts
        if self.has_only_impulses or self.has_dense_impulses:
            return found
        found += [doubts.ABOUT_BRIGHT_TAIL] * self.has_bright_tail
        return [] if all(one.counts for one in self.impulses) else found + self._checked[1]
