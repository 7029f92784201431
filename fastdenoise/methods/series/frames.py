"""`Frames`: one series in units of its noise, as both ways of joining it take it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core.problem import Stack
from fastdenoise.methods.shared import pyramid, transforms

# Denoises (image, channel, *space), given the noise's level as an array that broadcasts to that.
Smooth = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Frames(NamedTuple):
    """`values` is (frame, channel, *space), with its holes filled and RGB as luma and chroma.

    `levels` is the noise's standard deviation, and broadcasts to that. `spectrum` is the first
    channel's, as in `NoiseProfile`.
    """

    values: np.ndarray
    levels: np.ndarray
    holes: np.ndarray | None
    spectrum: tuple[float, ...]
    smooth: Smooth

    def part(self, box: tuple[slice, ...]) -> "Frames":
        spans = (
            slice(None) if n == 1 else one for n, one in zip(self.levels.shape, box, strict=False)
        )
        holes = self.holes if self.holes is None or not self.holes[box].any() else self.holes[box]
        return self._replace(
            values=self.values[box],
            levels=self.levels[tuple(spans)],
            holes=None if holes is self.holes else holes,
        )

    def amplitude(self, scale: int) -> float:
        """Of the noise in detail of 2**scale pixels, as a multiple of white noise's."""
        return float(np.sqrt(np.mean(np.square(self.spectrum[min(3 * scale, 9) :][:3]))))


def blurred(values: np.ndarray, axes: int = 2) -> np.ndarray:
    """By the taps 1, 2, 1 along the last `axes`, with the ends repeated."""
    for axis in range(-min(axes, values.ndim - 2), 0):
        lines, result = np.moveaxis(values, axis, 0), values + values
        out = np.moveaxis(result, axis, 0)
        out[1:] += lines[:-1]
        out[:-1] += lines[1:]
        out[0] += lines[0]
        out[-1] += lines[-1]
        result *= 0.25
        values = result
    return values


def groups(stack: Stack) -> list[slice]:
    """The channels that are joined as one image."""
    count = stack.images.shape[1]
    return [slice(0, 3)] if stack.color == "rgb" else [slice(c, c + 1) for c in range(count)]


def unit_of(noise: Sequence[NoiseProfile]) -> float:
    return max(one.typical or max(one.sigma) for one in noise)


def in_order(stack: Stack, images: np.ndarray) -> np.ndarray:
    """A view with its spatial axes as (slice, y, x)."""
    return images.transpose(0, 1, *(2 + axis for axis in stack.axes))


def of(images: np.ndarray, noise: Sequence[NoiseProfile], factors: Any, smooth: Smooth) -> Frames:
    """For (frame, channel, *space) with one channel or RGB. `factors` multiply the level."""
    holes = None if (known := np.isfinite(images)).all() else ~known.all(1, keepdims=True)
    with np.errstate(invalid="ignore"):
        values = transforms.mixed(transforms.OPPONENT, images) if len(noise) == 3 else images
        unit, knots = unit_of(noise), noise[0].brightness
        centre = np.array([knots[len(knots) // 2], 0, 0][: len(noise)], images.dtype)
        values = np.subtract(values, centre.reshape(-1, *[1] * (images.ndim - 2)), order="C")
    values /= unit
    if holes is not None:
        planes = (
            one.reshape(-1, *(1, *one.shape[2:])[-2:])
            for one in (values, np.repeat(holes, len(noise), 1))
        )
        for plane, hole in zip(*planes, strict=True):
            if hole.any():
                pyramid.fill_nearby(plane, hole, 3, 0.0)
    if all(len(set(one.sigma)) == 1 for one in noise):
        levels = np.reshape([one.typical for one in noise], (1, -1, *[1] * (images.ndim - 2)))
    else:
        light = blurred(blurred(values[:, 0, None]))[:, 0] * unit + centre[0]
        levels = np.stack([one.at(light) for one in noise], axis=1)
    levels = np.asarray(levels / unit * factors, np.float32)
    return Frames(values, levels, holes, noise[0].spectrum, smooth)
