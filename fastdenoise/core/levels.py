"""The noise's level by place: a map that the caller gives, or the smooth field of an `Uneven`."""

import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common import maps
from fastdenoise.core.layout import Layout


def split(sigma: Any, in_parts: bool) -> tuple[Any, Any]:
    """Return a map as its usual level and the multiples of that, or else `sigma` and None.

    For a runner that works `in_parts`, a large map is read as it is needed.
    """
    if not getattr(sigma, "ndim", 0):
        return sigma, None
    sliceable = isinstance(getattr(sigma, "dtype", None), np.dtype)
    levels = maps.LevelMap(sigma if sliceable else np.asarray(sigma))
    is_large = in_parts and math.prod(levels.shape) > maps.PART
    return levels.usual, levels if is_large else np.asarray(levels)


def stretched(knots: np.ndarray, axis: int, indices: np.ndarray, size: int) -> np.ndarray:
    """The first knot lies on the first of `size` pixels, and the last on the last."""
    places = indices * ((knots.shape[axis] - 1) / max(size - 1, 1))
    below = np.floor(places).astype(int)
    share = (places - below).astype(np.float32).reshape(-1, *[1] * (knots.ndim - 1 - axis))
    low, high = (knots.take(below + step, axis, mode="clip") for step in (0, 1))
    return np.asarray(low + share * (high - low))


def field(place: Any, frames: Any, shape: tuple[int, ...], indices: list[np.ndarray]) -> np.ndarray:
    """At these `indices` along each axis of an image whose `shape` is (item, slice, y, x)."""
    place = np.array(place if len(place) else 1, np.float32, ndmin=len(shape) - 1)
    frames = np.array(frames if len(frames) else [1], np.float32)
    for axis, size in enumerate(shape[1:]):
        place = stretched(place, axis, indices[1 + axis], size)
    # One frame by itself could be any of them.
    frames = frames if shape[0] > 1 else frames.min(keepdims=True)
    return np.multiply.outer(stretched(frames, 0, indices[0], shape[0]), place)


class Field:
    """A model's field as an array like the image, which is computed where it is sliced."""

    dtype, thread_safe = np.dtype(np.float32), True

    def __init__(self, model: Any, layout: Layout) -> None:
        self.model, self.layout = model, layout
        self.shape, self.ndim = layout.shape, len(layout.shape)

    def __getitem__(self, window: slice | tuple[slice, ...]) -> np.ndarray:
        window = window if isinstance(window, tuple) else (window,) * self.ndim
        layout, spans = (
            self.layout,
            [np.arange(*s.indices(n)) for s, n in zip(window, self.shape, strict=True)],
        )
        space, batch = [layout.space[axis] for axis in layout.order], list(layout.batch)
        sizes = [self.shape[axis] for axis in batch]
        items = (
            np.ravel_multi_index(np.ix_(*(spans[a] for a in batch)), sizes)
            if batch
            else np.array(0)
        )
        shape = (layout.stacked[0], *(self.shape[axis] for axis in space))
        values = field(
            self.model.place,
            self.model.frames,
            shape,
            [items.ravel(), *(spans[axis] for axis in space)],
        )
        rest = [axis for axis in range(self.ndim) if axis not in batch + space]
        values = values.reshape(*np.shape(items), *values.shape[1:], *[1] * len(rest))
        values = values.transpose(np.argsort(batch + space + rest))
        return np.broadcast_to(values, [len(span) for span in spans])


def of(model: models.Model | None, layout: Layout) -> dict[str, Any]:
    """The per-pixel arrays that `model` describes without holding them."""
    found: dict[str, Any] = {}
    if (uneven := models.part_named(model, "uneven")) and uneven.levels is None:
        found["levels"] = Field(uneven, layout)
    if (series := models.part_named(model, "series")) and series.frames:
        shape = [-1 if axis == layout.series else 1 for axis in range(len(layout.shape))]
        found["frames"] = np.broadcast_to(np.float32(series.frames).reshape(shape), layout.shape)
    return found
