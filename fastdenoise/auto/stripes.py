"""Fits the stripes of a whole source ahead of the tiles, since a stripe is longer than any tile."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common import maps
from fastdenoise.common.notices import warn
from fastdenoise.common.patterns import StripePattern
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import Stack
from fastdenoise.core.source import Index, Source
from fastdenoise.noise import screening
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.stripes import bands, fit
from fastdenoise.pipeline.stripes.step import planes_of, subtract, whole_axes

# A stack's shared pattern is fitted on so many planes, and checked on so many.
PLANES, CHECKED = 64, 4
STRIP_PIXELS = 2**20
# An extreme value that this share of the pixels has is saturation.
SATURATED = 2e-3


def _plane(layout: Layout, axes: tuple[int, ...]) -> tuple[int, int]:
    """Return the axis along the stripes, and the one across: the other given, or else the last."""
    others = [axis for axis in sorted(layout.space) if axis not in axes]
    if not set(axes) <= set(layout.space) or len(axes) + len(others) < 2 or len(layout.space) > 3:
        raise ValueError(
            f"stripes must run along a spatial axis of a plane or a volume, but {list(axes)} is "
            f"given and the spatial axes are {sorted(layout.space)}"
        )
    return axes[0], (axes[1] if len(axes) > 1 else others[-1])


def _has_patch(images: np.ndarray, value: float) -> bool:
    """Return whether the value fills a square of 2×2 pixels, as noise does not."""
    same = images == value
    same = same[..., 1:] & same[..., :-1]
    return bool((same[..., 1:, :] & same[..., :-1, :]).any())


def _in_parts(source: Source) -> Iterator[Stack]:
    """Yield all of an image, in parts that have all its channels."""
    shape, channel = source.layout.shape, source.layout.channel
    sizes = tuple(1 if axis == channel else size for axis, size in enumerate(shape))
    for box in maps.boxes(sizes, STRIP_PIXELS):
        window = (slice(0, shape[axis]) if axis == channel else s for axis, s in enumerate(box))
        yield source.block(tuple(window))[1]


def _fixed(source: Source) -> tuple[float, ...]:
    """Return the fill values, and the extremes at which the image is clipped.

    All of it is read, since a sample would miss a small patch of them.
    """
    patches = source.sample()
    found, (low, high, _) = set(screening.fills(patches)), patches.extent
    unseen = screening.Unseen.beyond(patches, tuple(found), sets_aside=True)
    found |= {end for end in (low, high) if np.mean(patches.images == end) > SATURATED}
    clipped = set[float]()
    for block in _in_parts(source):
        found.update(unseen.fills(block))
        low, high = min(low, block.extent.low), max(high, block.extent.high)
        ends = {low, high} & set(block.extent[:2]) - found - clipped
        clipped |= {end for end in ends if _has_patch(block.images, end)}
    if (stored := source.pixels.dtype).kind in "iu":
        clipped.add(np.iinfo(stored).max)
    return tuple(sorted(map(float, found | clipped & {low, high})))


def _windows(layout: Layout, plane: tuple[int, int], count: int) -> list[Index]:
    """Return the windows of up to `count` planes, which are spread evenly."""
    sizes = [1 if a in (*plane, layout.channel) else n for a, n in enumerate(layout.shape)]
    total = int(np.prod(sizes))
    numbers = np.linspace(0, total - 1, min(count, total)).round().astype(int)
    return [
        tuple(
            slice(0, n) if one == 1 else slice(i, i + 1)
            for i, one, n in zip(index, sizes, layout.shape, strict=True)
        )
        for index in np.transpose(np.unravel_index(numbers, sizes)).tolist()
    ]


def _runs(source: Source, window: Index, plane: tuple[int, int], rows: np.ndarray) -> np.ndarray:
    """Return the bands that start at `rows`, as (channel, band, row, column), read in order."""
    (along, across), shape = plane, source.layout.shape

    def read(axis: int, first: int, count: int) -> np.ndarray:
        span = slice(int(first), int(min(first + count, shape[axis])))
        stack = source.block((*window[:axis], span, *window[axis + 1 :]))[1]
        return planes_of(stack, stack.images, *plane)[0, :, 0]

    wanted, step = rows[:, None] + np.arange(bands.ROWS), max(1, STRIP_PIXELS // shape[along])
    if along < across:
        # Bands that lie close together are read at once.
        together = max(1, len(rows) * STRIP_PIXELS // (shape[along] * shape[across]))
        groups = np.split(wanted, range(0, len(rows), together if together > 16 else 1))[1:]
        return np.concatenate(
            [read(along, k.min(), np.ptp(k) + 1)[:, k - k.min()] for k in groups], 1
        )
    return np.concatenate(
        [read(across, x, step)[:, wanted] for x in range(0, shape[across], step)], 3
    )


def _bands(source: Source, windows: list[Index], plane: tuple[int, int]) -> tuple[np.ndarray, Any]:
    """Return bands from all these planes in the order of their first rows, and those rows."""
    height, width = (source.layout.shape[axis] for axis in plane)
    rows = bands.first_rows(height * len(windows), width, bands.MOST * min(len(windows), 4))
    rows = np.linspace(0, height - bands.ROWS, len(rows)).round().astype(int)
    windows = windows[: len(rows)]
    each = [_runs(source, one, plane, rows[k :: len(windows)]) for k, one in enumerate(windows)]
    order = np.argsort(
        np.concatenate([np.arange(k, len(rows), len(each)) for k in range(len(each))])
    )
    return np.concatenate(each, 1)[:, order], rows


def _leaves_stripes(
    runs: np.ndarray, rows: np.ndarray, height: int, model: models.Stripes, pattern: StripePattern
) -> bool:
    flat, every = runs.reshape(-1, runs.shape[-1]).copy(), rows[:, None] + np.arange(bands.ROWS)
    flat[np.isin(flat, model.fixed)] = np.nan
    subtract(flat, pattern, every.ravel(), np.arange(flat.shape[1]), height)
    bands.interpolate(flat, np.array(pattern.dead, int))
    return fit.are_seen(bands.of_rows(flat.reshape(runs.shape), rows, height, ()))


def settled(source: Source, axes: tuple[int, ...], weight: float) -> models.Stripes:
    """Return the stripes of a plane, or those that a stack's planes share.

    If the planes differ, the model has no patterns, and each plane is then fitted by itself.
    """
    layout, strength = source.layout, weight * float(source.options.strength)
    if layout.is_complex:
        raise TypeError("stripes cannot be removed from a complex image; take its parts one by one")
    plane = _plane(layout, axes)
    model = models.Stripes(strength, plane, len(axes) > 1)
    if min(shape := [layout.shape[axis] for axis in plane]) < bands.LEAST_ROWS:
        warn(f"a plane of {shape[0]} by {shape[1]} pixels is too small to show stripes")
        return model
    model, windows = model.replace(fixed=_fixed(source)), _windows(layout, plane, PLANES)
    patterns, left = [], []
    for direction, height in zip(model.directions, shape, strict=False):
        checked = _windows(layout, plane, CHECKED) if len(windows) > 1 else []
        each = [_bands(source, [window], direction) for window in checked]
        pair = (
            bands.of_rows(runs[0], rows, height, model.fixed)
            for runs, rows in each[len(each) // 3 :][:2]
        )
        if each and fit.differ(*pair):
            return model
        runs, rows = _bands(source, windows, direction)
        found = [
            fit.pattern(bands.of_rows(one, rows, height, model.fixed), strength) for one in runs
        ]
        patterns += found
        for runs, rows in each:
            pairs = zip(runs, found, strict=True)
            left.append(any(_leaves_stripes(one, rows, height, model, p) for one, p in pairs))
    if not (any(patterns) or any(left)):
        warn(
            f"no stripes were found along axis {axes[0] if len(axes) == 1 else axes}; "
            "those at a slant are not handled"
        )
    shared = len(windows) == 1 or (any(patterns) and not any(left))
    return model.replace(patterns=patterns, shape=shape) if shared else model


def _destriped(source: Source, recipe: Recipe, *spans: tuple[int, int]) -> np.ndarray:
    block, stack = source.block(tuple(slice(*span) for span in spans), recipe.arrays(source))
    return source.layout.sized(block.shape).unstack(recipe.apply(stack)[0])


class _View:
    """Acts as a source without its stripes, computed where it is sliced. Missing pixels are NaN."""

    def __init__(self, source: Source, model: models.Stripes) -> None:
        self.model, self.shape, self.dtype = model, source.layout.shape, source.layout.dtype
        # A method of its own would tie the view and its blocks into a cycle, which is freed late.
        self._solve = functools.partial(_destriped, source, Recipe(stripes=(model,)))
        self._solved = functools.lru_cache(maxsize=2)(self._solve)

    def _margins(self) -> Iterator[int]:
        for axis, size in enumerate(self.shape):
            whole = axis in whole_axes(self.model)
            yield size if whole else 2 * bands.WIDEST_DEAD * (axis in self.model.axes)

    def __getitem__(self, window: Index) -> np.ndarray:
        sides = zip(window, self._margins(), self.shape, strict=True)
        spans = [(max(part.start - n, 0), min(part.stop + n, size)) for part, n, size in sides]
        inner = (slice(p.start - s[0], p.stop - s[0]) for p, s in zip(window, spans, strict=True))
        return self._solved(*spans)[tuple(inner)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self._solve(*((0, size) for size in self.shape))


def without(source: Source, model: models.Stripes) -> Source:
    """Return a view of the source without its stripes, on which the noise is measured."""
    given = {n: value for n, value in source.given.items() if n not in ("out", "stripe_axis")}
    given |= {"channel_axis": source.layout.channel, "sigma": source.options.sigma}
    view = Source(_View(source, model), given)
    view.levels = source.levels
    view.layout = dataclasses.replace(source.layout, stripes=())
    return view
