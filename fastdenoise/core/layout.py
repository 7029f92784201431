"""Checks an array, lays it out for the solvers, and gives the result the array's own form."""

import functools
import math
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastdenoise.core import axes, devices
from fastdenoise.core.problem import Stack
from fastdenoise.options import Options

# Kernels work on 16 pixels of a row at once, and threads share out the first axis.
SHORT_ROW, SHALLOW = 32, 64
# Rounding goes over this many pixels at a time, which stay in the cache.
CACHED_PIXELS = 2**16


def float_type(dtype: Any) -> np.dtype:
    """Return the type of the result for an image of `dtype`."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        return np.dtype(np.complex128 if dtype.itemsize > 8 else np.complex64)
    if dtype.kind not in "fiub":
        raise TypeError(f"the image must hold numbers, but its dtype is {dtype}")
    return np.dtype(np.float64 if dtype.itemsize > (4 if dtype.kind == "f" else 2) else np.float32)


class Covered(np.ma.MaskedArray):
    """Holds intensities, some `hidden` by alpha. Those are denoised, but not measured."""

    hidden: np.ndarray


def as_array(image: Any) -> np.ndarray:
    if isinstance(image, str | bytes) or hasattr(image, "__fspath__"):
        raise TypeError("the image must be an array; read a file with fastdenoise.io.read first")
    if isinstance(image, np.ma.MaskedArray) or devices.holds(image):
        return image
    kind = f"{type(image).__module__}.{type(image).__qualname__}".removeprefix("builtins.")
    try:
        array = np.asarray(image)
    except (TypeError, RuntimeError) as error:
        raise TypeError(f"cannot take a {kind} as an image; pass a NumPy array ({error})") from None
    if array.dtype == object and not isinstance(image, np.ndarray):
        raise TypeError(f"cannot take a {kind} as an image; pass a NumPy array")
    return array


def like(original: Any, result: Any) -> Any:
    """Return `result`, with the mask of `original` if that is a masked array."""
    masked = isinstance(original, np.ma.MaskedArray)
    return np.ma.MaskedArray(result, np.ma.getmaskarray(original).copy()) if masked else result


def round_into(out: np.ndarray, values: np.ndarray, low: int, high: int) -> tuple[float, float]:
    """Round and clip into integers in one pass over memory. Return the range before clipping."""
    real, ends = float_type(np.result_type(out.dtype, values.dtype)), []
    # The largest 64-bit integers round up as floats, and would wrap.
    top = float(high) if out.itemsize < 8 else np.nextafter(float(high), 0)
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    modes: Any = [["readonly"], ["writeonly"]]
    pieces = np.nditer([values, out], flags, modes, buffersize=CACHED_PIXELS)
    with pieces, np.errstate(invalid="ignore"):
        for given, whole in pieces:
            rounded = np.rint(given, dtype=real)
            ends.append((rounded.min(), rounded.max()))
            whole[...] = rounded.clip(low, top, out=rounded)
    return float(np.min(ends, initial=high)), float(np.max(ends, initial=low))


def cast_into(out: np.ndarray, values: np.ndarray, original: np.ndarray) -> None:
    """Copy `values`, rounded and clipped if `out` holds integers. `original` is the input."""
    if not devices.holds(out):
        values, original = devices.to_host(values), devices.to_host(original)
    if out.dtype.kind in "fc":
        out[...] = values
        return
    limits = np.iinfo(out.dtype)
    if devices.holds(out):
        # The greatest integer may round up as a float, and would then wrap.
        top = np.array(limits.max, values.dtype)
        top = top if int(top) == limits.max else np.nextafter(top, top.dtype.type(0))
        np.clip(np.rint(values), float(limits.min), float(top), out=out)
        return
    # `out` may be the input, whose 64-bit integers floats cannot carry there and back.
    exact = limits.bits == 64 and original.dtype == out.dtype
    whole = np.empty_like(out) if exact else out
    round_into(whole, values, limits.min, limits.max)
    if exact:
        out[...] = np.where(values == original, original, whole)


def _axis(name: str, axis: Any, ndim: int) -> int:
    if isinstance(axis, bool) or not isinstance(axis, numbers.Integral):
        raise TypeError(f"{name} takes whole numbers, not {axis!r}")
    if not -ndim <= int(axis) < ndim:
        raise ValueError(f"{name} is {axis}, but the image has only {ndim} axes")
    return int(axis) % ndim


def _axes(name: str, given: Any, ndim: int) -> list[int]:
    named = given if np.iterable(given) else () if given is None else (given,)
    return [_axis(name, axis, ndim) for axis in named]


def _spacing(given: Any, spatial: list[int]) -> dict[int, float]:
    sizes = np.ones(len(spatial)) if given is None else np.atleast_1d(np.asarray(given, float))
    if sizes.shape != (len(spatial),):
        raise ValueError(f"spacing needs {len(spatial)} sizes, one per spatial axis, not {given!r}")
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"spacing must be positive and finite, not {given!r}")
    return dict(zip(spatial, sizes.tolist(), strict=True))


def _solver_order(shape: tuple[int, ...], spatial: list[int]) -> list[int]:
    """Return the spatial axes longer than 1, in the order in which the kernels run fastest."""
    order = [axis for axis in spatial if shape[axis] > 1] or spatial[-1:]
    if shape[order[-1]] < SHORT_ROW:
        longest = max(reversed(order), key=lambda axis: shape[axis])
        if shape[longest] >= 2 * SHORT_ROW:
            order = [*(axis for axis in order if axis != longest), longest]
    if len(order) == 3 and shape[order[0]] < min(SHALLOW, shape[order[1]] / 2):
        order[:2] = order[1::-1]
    return order


def _slices_first(shape: tuple[int, ...], space: list[int], sizes: dict[int, float]) -> list[int]:
    """Return the axes with the slices' first: the coarse one, or a short one, or the first."""
    if len(space) != 3:
        return space
    coarse, short = max(space, key=sizes.__getitem__), min(space, key=shape.__getitem__)
    stands_out = sizes[coarse] > 1.2 * sorted(sizes[axis] for axis in space)[1]
    is_short = 2 * shape[short] <= sorted(shape[axis] for axis in space)[1]
    across = coarse if stands_out else short if is_short else space[0]
    return [across, *(axis for axis in space if axis != across)]


@dataclass(frozen=True)
class Layout:
    """Gives the role of each axis.

    `space` is the spatial axes that count, in the solvers' order, and `order` is their places there
    as (slice, y, x). A complex image's channels count as a batch. The axis of a `series` is the
    last of `batch`. `stripes` are to be removed along those axes.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    batch: tuple[int, ...]
    channel: int | None
    space: tuple[int, ...]
    spacing: tuple[float, ...]
    color: str
    order: tuple[int, ...]
    series: int | None = None
    stripes: tuple[int, ...] = ()

    @classmethod
    def of(cls, image: Any, options: Options) -> "Layout":
        """Check the options against an image, of which only the shape and dtype are read."""
        shape, dtype, ndim = tuple(image.shape), float_type(image.dtype), len(image.shape)
        if not ndim:
            raise ValueError("the image is a single number; it needs at least one axis")
        if 0 in shape:
            raise ValueError(f"the image is empty: its shape is {shape}")
        batch = sorted(_axes("batch_axes", options.batch_axes, ndim))
        series = options.series_axis
        if series is not None:
            series = _axis("series_axis", series, ndim)
            batch = [*(axis for axis in batch if axis != series), series]
            if dtype.kind == "c":
                raise TypeError("a complex image cannot be a series; use batch_axes")
        if options.channel_axis == "auto":
            channel = axes.unnamed_channel(shape, batch)
        elif options.channel_axis is None:
            channel = None
        else:
            channel = _axis("channel_axis", options.channel_axis, ndim)
        if len({*batch, channel}) <= len(batch):
            twice = "series_axis" if series is not None and series == channel else "batch_axes"
            raise ValueError(f"{twice} and channel_axis name an axis twice")
        spatial = [axis for axis in range(ndim) if axis not in (*batch, channel)]
        if not spatial:
            raise ValueError("batch_axes and channel_axis leave no spatial axis to denoise along")
        channels = 1 if channel is None else shape[channel]
        if options.color == "rgb" and channels != 3:
            raise ValueError(f'color="rgb" needs 3 channels, not {channels}; see channel_axis')
        if options.color == "rgb" and options.bounds:
            raise ValueError('bounds apply to each channel, so color="rgb" cannot keep them')
        color = options.color or ("rgb" if channels == 3 and not options.bounds else "separate")
        if isinstance(options.sigma, tuple) and len(options.sigma) != channels:
            raise ValueError(
                f"sigma has {len(options.sigma)} values, but the image has {channels} channel(s)"
            )
        sizes, space = _spacing(options.spacing, spatial), _solver_order(shape, spatial)
        finest = min(sizes[axis] for axis in space)
        spacing = tuple(sizes[axis] / finest for axis in space)
        color = color if channels > 1 else "separate"
        if dtype.kind == "c":
            if options.bounds or (channels > 1 and options.color in ("rgb", "coupled")):
                raise ValueError("a complex image takes no bounds, and its channels are separate")
            batch, channel, color = sorted({*batch, channel} - {None}), None, "coupled"  # type: ignore[type-var, arg-type]
        order = tuple(map(space.index, _slices_first(shape, sorted(space), sizes)))
        stripes = tuple(_axes("stripe_axis", options.stripe_axis, ndim))
        if len(set(stripes)) != len(stripes) or len(stripes) > 2:
            raise ValueError(f"stripes run along one axis or two, not {options.stripe_axis!r}")
        roles = tuple(batch), channel, tuple(space)
        return cls(shape, dtype, *roles, spacing, color, order, series, stripes)

    def sized(self, shape: tuple[int, ...]) -> "Layout":
        """Return the layout of a block of the image that has this `shape`."""
        return self if shape == self.shape else replace(self, shape=shape)

    @property
    def channels(self) -> int:
        return 1 + self.is_complex if self.channel is None else self.shape[self.channel]

    @property
    def frames(self) -> int:
        """Return the number of frames in a series, or else 0."""
        return 0 if self.series is None else self.shape[self.series]

    @functools.cached_property
    def is_complex(self) -> bool:
        return self.dtype.kind == "c"

    @functools.cached_property
    def real(self) -> np.dtype:
        """Return the type that the solvers work in."""
        return np.finfo(self.dtype).dtype

    @functools.cached_property
    def spatial(self) -> list[int]:
        """Return all spatial axes, in the image's order."""
        return [axis for axis in range(len(self.shape)) if axis not in (*self.batch, self.channel)]

    @functools.cached_property
    def stacked(self) -> tuple[int, ...]:
        """Return the shape as (item, channel, *space)."""
        items = math.prod(self.shape[axis] for axis in self.batch)
        return (items, self.channels, *(self.shape[axis] for axis in self.space))

    @property
    def _used_axes(self) -> list[int]:
        """Return the image's axes that a stack has, in its order."""
        return [*self.batch, *([] if self.channel is None else [self.channel]), *self.space]

    @functools.cached_property
    def _is_in_order(self) -> bool:
        """Return whether a stack holds its values in the image's own order."""
        return self._used_axes == sorted(self._used_axes) and not self.is_complex

    def _by_channel(self, array: np.ndarray) -> np.ndarray:
        """Return a view as (channel, *batch, *space)."""
        leading = [] if self.channel is None else [self.channel]
        unused = [axis for axis in self.spatial if axis not in self.space]
        view = array.transpose(*leading, *self.batch, *self.space, *unused)
        view = view.squeeze(tuple(range(view.ndim - len(unused), view.ndim)))
        return view if leading else view[None]

    def _parts(self, array: np.ndarray) -> Any:
        """Return each channel as (*batch, *space). A real array serves as both complex parts."""
        views = self._by_channel(array)
        if not self.is_complex:
            return views
        return (views[0].real, views[0].imag) if array.dtype.kind == "c" else (views[0],) * 2

    def _stacked_axes(self) -> list[int]:
        """Return the image's axes in the order of a stack, with those of length 1 last."""
        return self._used_axes + [axis for axis in self.spatial if axis not in self.space]

    def _stack_on_device(self, array: Any) -> Any:
        items, _, *space = self.stacked
        view = array.transpose(*self._stacked_axes()).reshape(items, -1, *space)
        if not self.is_complex:
            return view
        if array.dtype.kind == "c":
            return np.moveaxis(view[:, 0].as_pairs(), -1, 1)
        return np.broadcast_to(view, self.stacked)

    def _unstack_on_device(self, stacked: Any) -> Any:
        values: Any = np.moveaxis(stacked, 1, -1)
        values, axes = values.as_complex() if self.is_complex else stacked, self._stacked_axes()
        view = values.reshape(*(self.shape[axis] for axis in axes))
        return view.transpose(*np.argsort(axes).tolist()).astype(view.dtype, copy=False)

    def stack(
        self, array: np.ndarray, dtype: Any, copy: bool = False, into: Any = None
    ) -> np.ndarray:
        """Return `array` as contiguous (item, channel, *space): a view, or else a copy `into`."""
        if devices.holds(array):
            return self._stack_on_device(array).astype(dtype, copy=copy)
        view = array if self._is_in_order else array.transpose(self._stacked_axes())
        plain = view.dtype == dtype and view.flags.c_contiguous and view.flags.aligned
        if plain and not (copy or self.is_complex):
            return view.reshape(self.stacked)
        stacked = np.empty(self.stacked, dtype) if into is None else into
        # Channel by channel, or NumPy's inner loop would run over three values.
        for index, part in enumerate(self._parts(array)):
            stacked[:, index].reshape(part.shape, copy=False)[...] = part
        return stacked

    def unstack(self, stacked: np.ndarray, into: np.ndarray | None = None) -> np.ndarray:
        """Return (item, channel, *space) in the image's own shape, in C order."""
        if devices.holds(stacked):
            return self._unstack_on_device(stacked)
        if self._is_in_order:
            return stacked.reshape(self.shape)
        dtype = self.dtype if self.is_complex else stacked.dtype
        array = np.empty(self.shape, dtype) if into is None else into
        for index, target in enumerate(self._parts(array)):
            target[...] = stacked[:, index].reshape(target.shape)
        return array

    def axes_of(self, name: str, shape: tuple[int, ...]) -> list[int]:
        """Return the axes along which per-pixel values lie. They may lack channels or batches.

        A map of levels may also have axes of length 1, and lack further axes, as in broadcasting.
        """
        every, is_map = list(range(len(self.shape))), name == "levels"
        absent = (), (self.channel,), self.batch, (*self.batch, self.channel)
        ways = [[axis for axis in every if axis not in some] for some in absent]
        if is_map:
            count = len(shape)
            ways += [self.spatial[-count:], every[-count:], self.spatial[:count]]
        for way in (one for one in ways if len(one) == len(shape)):
            sizes = zip(way, shape, strict=True)
            if all(size == self.shape[axis] or (is_map and size == 1) for axis, size in sizes):
                return way
        name = "sigma" if is_map else name
        raise ValueError(f"{name} has shape {shape}, but the image has shape {self.shape}")

    def expand(self, name: str, array: Any) -> Any:
        """Return per-pixel values as a view in the image's shape."""
        own = self.axes_of(name, tuple(array.shape))
        index = tuple(slice(None) if a in own else None for a in range(len(self.shape)))
        return np.broadcast_to(array[index], self.shape)


def missing_pixels(image: np.ndarray, layout: Layout, mask: Any) -> np.ndarray | None:
    """Return the pixels that `mask` or a masked array marks, in the image's shape, or None."""
    marked = np.ma.getmaskarray(image) if np.ma.is_masked(image) else None
    if layout.is_complex and not (known := np.isfinite(np.ma.getdata(image))).all():
        marked = ~known if marked is None else marked | ~known
    if mask is None:
        return marked
    mask = mask if devices.holds(mask) else np.asarray(mask)
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"mask must hold truth values, but its dtype is {mask.dtype}")
    given = layout.expand("mask", mask.astype(bool, copy=False))
    return given if marked is None else given | marked


def check_out(out: Any, layout: Layout) -> None:
    shape = layout.shape
    if not (isinstance(out, np.ndarray) or devices.holds(out)):
        raise TypeError(f"out must be a NumPy array, not {type(out).__name__}; see denoise_large")
    if out.shape != shape:
        raise ValueError(f"out has shape {out.shape}, but the image has shape {shape}")
    if out.dtype.kind not in ("c" if layout.is_complex else "fiu"):
        kinds = "complex numbers" if layout.is_complex else "floats or integers"
        raise TypeError(f"out must hold {kinds}, but its dtype is {out.dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only; pass a writable array")


def restore(
    stacked: np.ndarray, image: np.ndarray, layout: Layout, mask: Any, into: Any = None
) -> np.ndarray:
    """Return a result in the image's form, with the masked pixels as they were."""
    result = (layout := layout.sized(image.shape)).unstack(stacked, into)
    if (missing := missing_pixels(image, layout, mask)) is not None:
        np.copyto(result, np.ma.getdata(image), where=missing, casting="unsafe")
    return result


def pixels(image: np.ndarray, layout: Layout, mask: Any, into: Any = None) -> np.ndarray:
    """Return the image as (item, channel, *space), with NaN where there is no data."""
    missing = missing_pixels(image, layout, mask)
    values = np.ma.getdata(image)
    if layout.is_complex and values.dtype.kind != "c":
        values = values.astype(layout.dtype)
    images = layout.stack(values, layout.real, missing is not None, into)
    if missing is not None:
        np.copyto(images, np.nan, where=layout.stack(missing, bool))
    return images


def lay_out(image: np.ndarray, layout: Layout, options: Options, arrays: dict[str, Any]) -> Stack:
    """Return the image, or a block of it, as a stack with its per-pixel `arrays` and any mask."""
    layout, arrays = layout.sized(image.shape), dict(arrays)
    if "mask" in arrays:
        options = replace(options, mask=arrays.pop("mask"))
    if isinstance(image, Covered) and hasattr(image, "hidden"):
        arrays["hidden"] = image.hidden
    kinds = dict.fromkeys(("trusted", "hidden"), bool)
    by_frame = arrays.pop("frames", None)
    per_pixel = {
        name: layout.stack(layout.expand(name, values), kinds.get(name, layout.real))
        for name, values in arrays.items()
    }
    if by_frame is not None:
        # One value for each frame is worth no copy for each pixel.
        line = by_frame[tuple(slice(None) if a in layout.batch else 0 for a in range(image.ndim))]
        line = line.transpose(np.argsort(np.argsort(layout.batch)))
        line = line.reshape(-1, *[1] * (len(layout.stacked) - 1))
        per_pixel["frames"] = np.broadcast_to(line, layout.stacked)
    return _stack(pixels(image, layout, options.mask), layout, options, per_pixel)


def _stack(
    images: np.ndarray, layout: Layout, options: Options, per_pixel: dict[str, Any]
) -> Stack:
    known: dict[str, Any] = {"order": layout.order, "is_complex": layout.is_complex}
    known |= {"frames": layout.frames, "space": layout.space}
    return Stack(images, layout.spacing, layout.color, options, per_pixel, **known)


def blank(layout: Layout, options: Options) -> Stack:
    """Return a stack of one pixel, for completing a model that needs no pixels."""
    pixel = np.zeros((1, layout.channels, *[1] * len(layout.space)), layout.real)
    return _stack(pixel, layout, options, {})
