"""Reads the noise out of a settled network's recipe, so that more noise like it can be drawn."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core import transforms
from fastdenoise.core.problem import Stack, as_planes
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.screen import Screen

# It returns noise of variance 1 with a spectrum, for a shape of (item, slice, y, x).
Draw = Callable[[tuple[int, ...], tuple[float, ...]], np.ndarray]


@dataclass(frozen=True)
class NoiseModel:
    """Holds a profile for each channel that the `screen` leaves, and any `levels` by place."""

    profiles: tuple[NoiseProfile, ...]
    screen: Screen
    levels: Levels | None

    def _basis(self, stack: Stack) -> np.ndarray | None:
        """Return the matrix that gives the channels whose noise is independent, if any."""
        if self.screen.basis:
            return np.array(self.screen.basis)
        return transforms.OPPONENT if stack.color == "rgb" and not self.screen.separate else None

    def unmixed_levels(self, stack: Stack, light: np.ndarray) -> np.ndarray:
        """Return the standard deviation of each independent channel, for images of this `light`."""
        basis, light = self._basis(stack), np.nan_to_num(light, posinf=0, neginf=0)
        light = light if basis is None else transforms.mixed(basis, light)
        levels = np.empty_like(light)
        lit, out = (as_planes(one, stack.axes) for one in (light, levels))
        for index, profile in enumerate(self.profiles):
            site = np.s_[:, 0, :, index // 2 :: 2, index % 2 :: 2]
            part = site if self.screen.mosaic else np.s_[:, index]
            # Luma's brightness sets the noise of chroma too.
            guide = lit[:, 0] if basis is transforms.OPPONENT else lit[part]
            out[part] = profile.at(guide) if len(set(profile.sigma)) > 1 else profile.sigma[0]
        return levels * self.levels.factors(stack) if self.levels else levels

    def sigma(self, stack: Stack, unmixed: np.ndarray) -> np.ndarray:
        """Return the standard deviation in the image's own channels, from the `unmixed` levels."""
        basis = self._basis(stack)
        return unmixed if basis is None else transforms.levels_in(basis.T, unmixed)

    def drawn(self, stack: Stack, unmixed: np.ndarray, draw: Draw) -> np.ndarray:
        """Return noise in the image's own channels, with the `unmixed` levels."""
        noise, basis = np.array(unmixed, stack.images.dtype), self._basis(stack)
        planes = as_planes(noise, stack.axes)
        for channel in range(planes.shape[1]):
            own = planes[:, channel]
            if self.screen.mosaic:
                for index, profile in enumerate(self.profiles):
                    site = own[..., index // 2 :: 2, index % 2 :: 2]
                    site *= draw(site.shape, profile.spectrum)
            else:
                own *= draw(own.shape, self.profiles[channel].spectrum)
        return noise if basis is None else transforms.mixed(basis.T, noise)
