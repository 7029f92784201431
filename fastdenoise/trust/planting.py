"""Plants known signals in a sample of an image, and measures what a recipe keeps of them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.core import sample
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import Stack, as_planes
from fastdenoise.core.source import Source
from fastdenoise.noise import draws
from fastdenoise.pipeline.noise_model import NoiseModel
from fastdenoise.pipeline.recipe import Recipe

# Each signal has a square cell of this side to itself, and a line is this long.
CELL, LINE = 32, 18
# Flux is summed out to this many of a signal's widths, and the widest signal fills its cell.
APERTURE = 10 / 3
WIDEST = (CELL / 2 - 1) / APERTURE
# The apertures cover at most this share of the sample.
CROWDED = 0.1
# A patch's side, and the number of patches: in a plane, in a volume, and in a series.
PLANE, VOLUME, SERIES = (256, 4), (128, 3), (96, 1)
# A patch has at most so many slices and frames.
SLICES, FRAMES = 16, 100
# Planting is repeated until there are so many signals, or so many pixels have been denoised.
SIGNALS, PIXELS = 200, 2**20


class Signal(NamedTuple):
    """Describes a "spot", a "line" or a "transient", which is a spot that lasts some `frames`.

    `width` is its Gaussian σ in pixels, and `height` its peak in σ of the noise where it lies.
    """

    kind: str
    width: float
    height: float
    frames: int = 0


class Kept(NamedTuple):
    """Holds the result's flux, peak and width as shares of the planted ones.

    `error` is the standard error of `flux`. The width is the one that the flux and the peak imply.
    """

    flux: float
    peak: float
    width: float
    error: float


def _plane(layout: Layout) -> list[int]:
    return [layout.shape[layout.space[axis]] for axis in layout.order[-2:]]


def check(layout: Layout) -> None:
    """Raise if no signal can be planted in such an image."""
    if len(layout.space) not in (2, 3) or layout.is_complex:
        raise ValueError("there is room to plant a spot only in planes and volumes of real numbers")
    if min(plane := _plane(layout)) < CELL:
        raise ValueError(
            f"there is no room to plant a spot: that takes {CELL} by {CELL} pixels, "
            f"and the image has {plane[0]} by {plane[1]}"
        )


def sample_of(source: Source, arrays: dict[str, np.ndarray]) -> Stack:
    """Return a few large patches of an image. In a series they run through its first frames."""
    layout, frames, plane = source.layout, min(source.layout.frames, FRAMES), _plane(source.layout)
    side, count = SERIES if frames else VOLUME if len(layout.space) == 3 else PLANE
    run = max(layout.frames, 1)

    def design(items: int, space: tuple[int, ...], axes: tuple[int, ...]) -> sample.Design:
        sides = dict.fromkeys(axes[:-2], 4 if frames else SLICES) | dict.fromkeys(axes[-2:], side)
        patch = [min(size, sides[axis]) for axis, size in enumerate(space)]
        # A mosaic's patches must start on its first colour.
        places = (
            (
                slice(item.start * run, item.start * run + max(frames, 1)),
                tuple(slice(s.start // 2 * 2, s.stop - s.start % 2) for s in box),
            )
            for item, box in sample.grid_places(items // run, space, patch)
        )
        return places, max(count, count * side**2 // math.prod(plane))

    return source.sample(arrays, design, frames)


def _normal(
    rng: np.random.Generator, shape: tuple[int, ...], spectrum: tuple[float, ...]
) -> np.ndarray:
    return draws.coloured(rng.standard_normal(shape, np.float32), spectrum)


class Planting:
    """Holds the `patches` of an image, their result under a `recipe`, and their `noise`."""

    def __init__(self, patches: Stack, recipe: Recipe, noise: NoiseModel, seed: int) -> None:
        self.patches, self.recipe, self.noise, self.seed = patches, recipe, noise, seed
        self.result = recipe.apply(patches)[0]
        self.levels = noise.unmixed_levels(patches, self.result)
        self.sigma = noise.sigma(patches, self.levels)
        missing = ~np.isfinite(patches.images) | np.isin(patches.images, noise.screen.nodata or ())
        self.is_known = ~missing
        # The cells that have data everywhere, and noise, as (scene, channel, row, column).
        self.is_free: Any = ~self._cells(missing | (self.sigma <= 0)).any((1, 3, 5, 7))
        if not self.is_free.any():
            cause = (
                f"no square of {CELL} by {CELL} pixels in the sample is free of missing pixels"
                if self.sigma.any()
                else "no noise was found, so its height has no unit; give sigma"
            )
            raise ValueError(f"there is no room to plant a spot: {cause}")
        self._unit = noise.drawn(patches, np.ones_like(self.levels), self._draw(0))

    def _draw(self, stream: int) -> functools.partial[np.ndarray]:
        return functools.partial(_normal, np.random.default_rng([self.seed, stream]))

    def _cells(self, images: np.ndarray) -> np.ndarray:
        """Return a view of the cells as (scene, frame, channel, slice, row, y, column, x)."""
        planes = as_planes(images, self.patches.axes)
        rows, columns = (size // CELL for size in planes.shape[3:])
        shape = -1, max(self.patches.frames, 1), *planes.shape[1:3], rows, CELL, columns, CELL
        return planes[..., : rows * CELL, : columns * CELL].reshape(shape, copy=False)

    def _distances(self, signal: Signal, rng: np.random.Generator) -> np.ndarray:
        """Return each pixel's squared distance from its cell's signal, in the signal's widths.

        It is infinite in the frames that a transient does not last.
        """
        scenes, frames, _, depth, rows, _, columns, _ = self._cells(self.sigma).shape
        each = scenes, 1, 1, 1, rows, 1, columns, 1
        # Signals on a strict grid would look like a texture.
        room = CELL / 2 - 1 - APERTURE * signal.width - LINE / 2 * (signal.kind == "line")
        y, x = (
            np.arange(CELL).reshape(-1, *[1] * later) - (CELL - 1) / 2
            + rng.uniform(-1, 1, each) * np.clip(room, 0.5, 4)
            for later in (2, 0)
        )  # fmt: skip
        if signal.kind == "line":
            angle = rng.uniform(0, np.pi, each)
            along = y * np.sin(angle) + x * np.cos(angle)
            y, x = (abs(along) - LINE / 2).clip(0), y * np.cos(angle) - x * np.sin(angle)
        across, *plane = ([1.0] + [self.patches.spacing[a] for a in self.patches.axes])[-3:]
        z = (np.arange(depth) - depth // 2).reshape(-1, 1, 1, 1, 1) * across / min(plane)
        squares = np.float32((z * z + y * y + x * x) / signal.width**2)
        if signal.kind != "transient":
            return np.asarray(squares)
        since = np.arange(frames).reshape(-1, *[1] * 6)
        since = since - rng.integers(0, frames - signal.frames + 1, each)
        return np.where((since >= 0) & (since < signal.frames), squares, np.inf)

    def _chosen(self, signal: Signal, number: int) -> np.ndarray:
        """Return the cells to plant in, in a round. Large signals leave some cells empty.

        A model that spreads flux evenly would else seem to keep the apertures' share of the area.
        """
        radius = APERTURE * signal.width
        area = math.pi * radius**2 + 2 * radius * LINE * (signal.kind == "line")
        step = math.ceil(math.sqrt(area / CROWDED) / CELL)
        rows, columns = np.indices(self.is_free.shape[-2:])
        chosen = (
            self.is_free & ((rows + number) % step == 0) & ((columns + number // 2) % step == 0)
        )
        return np.asarray(chosen if chosen.any() else self.is_free)

    def _round(self, signal: Signal, number: int) -> np.ndarray:
        """Return the kept and the planted flux, and the same at the peak, for each cell."""
        patches, squares = (
            self.patches,
            self._distances(signal, np.random.default_rng([self.seed, 1, number])),
        )
        shape = (
            np.exp(-squares / 2) * self._chosen(signal, number)[:, None, :, None, :, None, :, None]
        )
        near = (1, 3, 5, 7)
        sigma = np.sum(shape * self._cells(self.sigma), near, keepdims=True)
        sigma /= (
            np.broadcast_to(shape, self._cells(self.sigma).shape).sum(near, keepdims=True) + 1e-30
        )
        planted = np.zeros_like(patches.images)
        self._cells(planted)[...] = signal.height * sigma * shape
        # More light brings more shot noise.
        louder = self.noise.sigma(
            patches, self.noise.unmixed_levels(patches, self.result + planted)
        )
        shot = np.sqrt(((louder - self.sigma) * (louder + self.sigma).astype(float)).clip(0))
        shot = np.roll(self._unit, number, -1) * shot.astype(planted.dtype)
        given = np.where(self.is_known, patches.images + planted + shot, patches.images)
        with np.errstate(invalid="ignore"):
            change = np.where(
                self.is_known, self.recipe.apply(patches.holding(given))[0] - self.result, 0
            )
        weights = squares <= APERTURE**2, np.exp(-4 * squares)
        each = (weight * self._cells(one) for weight in weights for one in (change, planted))
        return np.stack([one.sum(near, float) / (sigma.squeeze(near) + 1e-30) for one in each])

    def kept(self, signal: Signal) -> list[Kept]:
        """Return what is kept of a signal in each channel."""
        wanted = math.ceil(SIGNALS / max(self.is_free[:, 0].sum(), 1))
        count = max(1, min(wanted, PIXELS // self.result[:, 0].size))
        rounds = np.concatenate([self._round(signal, number) for number in range(count)], 1)
        axes, found = len(self.patches.spacing) - (signal.kind == "line"), []
        for sums in np.moveaxis(rounds, 2, 0):
            flux, whole, peak, full = sums.reshape(4, -1)[:, sums[1].ravel() > 0]
            with np.errstate(all="ignore"):
                share, top = flux.sum() / whole.sum(), peak.sum() / full.sum()
                error = np.linalg.norm(flux - share * whole) / whole.sum()
            width = (share / top) ** (1 / axes) if min(share, top) > 0.05 else math.nan
            found.append(Kept(*map(float, (share, top, width, error))))
        return found

    def in_noise(self) -> tuple[float, float]:
        """Return the RMS and the highest value of the result for noise alone, in σ."""
        light = np.ma.MaskedArray(self.result, ~self.is_known).swapaxes(0, 1)
        usual = np.ma.median(light.reshape(len(light), -1), axis=1).filled(0)
        flat = np.zeros_like(self.result) + usual.reshape(-1, *[1] * len(self.patches.spacing))
        levels = self.noise.unmixed_levels(self.patches, flat)
        given = flat + self.noise.drawn(self.patches, levels, self._draw(2))
        result = self.recipe.replace(stripes=(), tilt=None).apply(self.patches.holding(given))[0]
        sigma = self.noise.sigma(self.patches, levels)
        left = (result - flat)[sigma > 0] / sigma[sigma > 0]
        return float(np.sqrt(np.mean(left * left))), float(left.max())
