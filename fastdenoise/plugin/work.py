"""Settles a model, previews it and runs it for the panel. Nothing here needs Qt."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import fastdenoise as fd
from fastdenoise.models import Destriped, Uneven
from fastdenoise.plugin.source import SPACE, Layer, Region

# To measure a lazy volume's noise, this many slices are read on each side of the shown one.
AROUND = 3
# A run has this budget, since small tiles answer Cancel soon.
TILE_MEMORY = "400MB"


def _middle(region: Region) -> Region:
    """Return the one pixel in the middle of `region`."""
    return tuple(slice(at := (part.start + part.stop) // 2, at + 1) for part in region)


def _without_map(model: fd.Model) -> tuple[fd.Model, float]:
    """Return `model` without its map of the noise's level, and the lowest level in that map."""
    if isinstance(model, Uneven):
        return model.model, float(np.min(model.place or 1) * np.min(model.frames or 1))
    if isinstance(model, fd.Screened) and isinstance(model.model, fd.Model):
        inner, lowest = _without_map(model.model)
        return model.replace(model=inner), lowest
    return model, 1.0


def _stronger(
    pixels: Any, model: fd.Model, strength: float, region: Region, options: dict[str, Any]
) -> fd.Model:
    """Return a settled model with its weights times `strength`. Stripes are removed as before."""
    if strength == 1:
        return model
    scaled = fd.solve(pixels, model, region=_middle(region), strength=strength, **options).model
    return scaled.replace(stripes=model.stripes) if isinstance(model, Destriped) else scaled


class Cancelled(Exception):
    """Ends a job that is not wanted any more."""


class Preview(NamedTuple):
    """Holds one region before and after denoising. `noise` is as in `fd.Result`."""

    level: int
    region: Region
    before: np.ndarray
    after: np.ndarray
    model: fd.Model
    noise: Any


class _Counting:
    """Stands in for an output, and passes `tell` the size of each tile. That may end the run."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, tell: Callable[[int], None]) -> None:
        self.array, self._tell = np.empty(shape, dtype), tell
        self.shape, self.dtype = shape, self.array.dtype

    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self.array[index] = values
        self._tell(values.size)


class Work:
    """Denoises one layer with one requested model, which it settles once for each level."""

    def __init__(self, source: Layer, model: fd.Model | str) -> None:
        self.source, self._asked, self._lock = source, model, threading.Lock()
        self._settled: dict[int, tuple[fd.Model, Any]] = {}

    def _around(self, level: int, region: Region) -> np.ndarray:
        """Return the region's pixels, with all its channels and a few more slices."""
        source, wider = self.source, list(region)
        for axis, part in enumerate(region):
            if axis == source.channel:
                wider[axis] = slice(None)
            elif source.roles[axis] == SPACE and part.stop - part.start == 1:
                wider[axis] = slice(max(part.start - AROUND, 0), part.stop + AROUND)
        return np.asarray(source.pixels(level)[tuple(wider)])

    def settled(self, level: int, region: Region) -> tuple[fd.Model, Any]:
        """Return the model and the noise. A lazy layer is measured in `region`, if that will do."""
        with self._lock:
            if level not in self._settled:
                pixels, options = self.source.pixels(level), self.source.options(level)
                local = self.source.is_lazy and not options.keys() & {"series_axis", "stripe_axis"}
                if local:
                    pixels = self._around(level, region)
                    region = tuple(slice(0, size) for size in pixels.shape)
                # However small the region, the model is chosen for all of `pixels`.
                result = fd.solve(pixels, self._asked, region=_middle(region), **options)
                # A map that was measured on one view does not fit the layer.
                model, lowest = _without_map(result.model) if local else (result.model, 1.0)
                model = _stronger(pixels, model, lowest, region, options)
                self._settled[level] = model, result.noise
            return self._settled[level]

    def preview(self, level: int, region: Region, strength: float) -> Preview:
        model, noise = self.settled(level, region)
        if isinstance(model, Destriped):
            # The option would scale the removal of stripes too.
            model, strength = self.model(level, level, region, strength), 1.0
        pixels, options = _Remembering(self.source.pixels(level)), self.source.options(level)
        result = fd.solve(pixels, model, region=region, strength=strength, **options)
        return Preview(level, region, pixels.part(region), result.image, result.model, noise)

    def error_map(self, preview: Preview) -> np.ndarray:
        """Return the expected error of a preview's result. For RGB it is the colours' RMS."""
        pixels, options = self.source.pixels(preview.level), self.source.options(preview.level)
        error = fd.uncertainty(pixels, preview.model, region=preview.region, **options)
        return np.asarray(np.sqrt(np.mean(error * error, -1)) if self.source.rgb else error)

    def _matching(self, level: int, shown: int, region: Region) -> Region:
        """Return a region of `level` with the size and centre of `region` on the level `shown`."""
        ratios, spans = self.source.shrinkage(shown) / self.source.shrinkage(level), []
        for part, ratio, size in zip(region, ratios, self.source.levels[level].shape, strict=False):
            length = min(part.stop - part.start, size)
            start = round((part.start + part.stop) * ratio / 2 - length / 2)
            spans.append(slice(start := min(max(start, 0), size - length), start + length))
        return tuple(spans)

    def model(self, level: int, shown: int, region: Region, strength: float) -> fd.Model:
        """Return the model for `level`, while the viewer has `region` of the level `shown`."""
        source, region = self.source, self._matching(level, shown, region)
        model = self.settled(level, region)[0]
        return _stronger(source.pixels(level), model, strength, region, source.options(level))

    def run(
        self, shown: int, region: Region, strength: float, tell: Callable[[float], None]
    ) -> tuple[list[Any], fd.Model]:
        """Return every level's result, and the finest level's model.

        `tell` gets the share that is done, and may raise `Cancelled`.
        """
        source, results, models = self.source, [], []
        levels = [source.pixels(level) for level in range(len(source.levels))]
        done, total = 0, sum(pixels.size for pixels in levels)

        def advance(count: int) -> None:
            nonlocal done
            tell((done := done + count) / total)

        for level, pixels in enumerate(levels):
            options = source.options(level)
            models.append(model := self.model(level, shown, region, strength))
            advance(0)
            if source.is_lazy:
                result = fd.denoise(pixels, model, **options)
            else:
                dtype = fd.denoise(np.zeros(1, pixels.dtype), fd.TV(0)).dtype
                out = _Counting(pixels.shape, dtype, advance)
                small = not options.keys() & {"series_axis", "stripe_axis"}
                fd.denoise_large(
                    pixels,
                    out,
                    model,
                    memory=TILE_MEMORY if small else None,
                    progress=False,
                    **options,
                )
                result = out.array
            results.append(source.shown(result, level))
        return results, models[0]


@dataclasses.dataclass
class _Remembering:
    """Keeps the window that was last read, so that a lazy layer is not read twice."""

    pixels: Any

    def __post_init__(self) -> None:
        self.shape, self.dtype = self.pixels.shape, self.pixels.dtype

    def __getitem__(self, window: Region) -> np.ndarray:
        self._window, self._block = window, np.asarray(self.pixels[window])
        return self._block

    def part(self, region: Region) -> np.ndarray:
        """Return the pixels of `region`, which must lie in the last window."""
        pairs = zip(region, self._window, strict=False)
        return self._block[tuple(slice(r.start - w.start, r.stop - w.start) for r, w in pairs)]
