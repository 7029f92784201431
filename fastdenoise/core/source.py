"""Defines `Source`: an image that can be read by the box, whatever array or file holds it."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastdenoise.common import maps, resources
from fastdenoise.core import devices, levels, sample, wrappers
from fastdenoise.core import layout as layouts
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import Stack
from fastdenoise.options import LARGE_OPTIONS, Options

Index = tuple[slice, ...]
Decode = Callable[[np.ndarray], np.ndarray]


def read(array: Any, window: Index) -> np.ndarray:
    """Return `array[window]` in memory, wrapped around where the window passes an end."""
    for axis, (part, size) in enumerate(zip(window, array.shape, strict=True)):
        if part.start < 0 or part.stop > size:
            turns = range(part.start // size, -(-part.stop // size))
            spans = (
                slice(max(part.start - t * size, 0), min(part.stop - t * size, size)) for t in turns
            )
            pieces = [read(array, (*window[:axis], span, *window[axis + 1 :])) for span in spans]
            return (np.ma if np.ma.isMaskedArray(pieces[0]) else np).concatenate(pieces, axis)
    block = devices.to_host(array[window])
    block = block.compute() if hasattr(block, "compute") else block
    if np.ma.isMaskedArray(block):
        return block
    # A view of a mapped file would be read later, by the solver's threads.
    return np.array(block, copy=None if np.asarray(block).flags.owndata else True)


class Source:
    """Holds `pixels` with the `layout` of their intensities, and the call's `options`.

    `given` holds the options as the caller gave them. `wrap` gives a result the caller's kind of
    array. A file's stored values become intensities by `decode`, which may drop channels. A map
    that was given as `sigma` is `levels` times the `sigma` in `options`. `psf` is the blur to
    undo, if there is one, in any form that `deblur` takes. `by_product` names what is wanted in
    place of the result: "removed", "uncertainty" or "assessment".
    """

    def __init__(
        self,
        image: Any,
        given: dict[str, Any],
        only: Sequence[str] | None = None,
        decode: Decode | None = None,
        cpu_only: str = "",
        psf: Any = None,
        by_product: str = "",
    ) -> None:
        """Check the options against `only`. `cpu_only` names a caller that takes no device."""
        if cpu_only and given.get("device") not in (None, "cpu"):
            raise ValueError(f"{cpu_only} runs only on the CPU; leave the device out")
        image = layouts.as_array(image) if cpu_only and devices.is_foreign(image) else image
        pixels, self.given, self.wrap = wrappers.opened(image, given)
        sigma, self.levels = levels.split(self.given.get("sigma"), only is LARGE_OPTIONS)
        given = self.given if self.levels is None else self.given | {"sigma": sigma}
        # An array on a GPU brings its device, also to a function that takes no such option.
        only = (*only, "device") if only and devices.holds(pixels) else only
        self.options, self.decode, self.psf = Options.parse(given, only), decode, psf
        self.by_product = by_product
        has_dtype = isinstance(getattr(pixels, "dtype", None), np.dtype)
        sliceable = has_dtype and hasattr(pixels, "shape")
        self.pixels: Any = pixels if sliceable else layouts.as_array(pixels)
        if wrappers.is_lazy(pixels) and np.isnan(pixels.shape).any():
            raise ValueError("the Dask array's size is unknown; call compute_chunk_sizes() first")
        self.layout = self._decoded(decode) if decode else Layout.of(self.pixels, self.options)
        self._whole: tuple[np.ndarray, Stack] | None = None

    def _decoded(self, decode: Decode) -> Layout:
        """Return the layout after decoding, whose dtype and channels one decoded pixel shows."""
        stored = Layout.of(self.pixels, dataclasses.replace(self.options, color=None))
        if stored.is_complex:
            return stored
        sizes = [n if axis == stored.channel else 1 for axis, n in enumerate(stored.shape)]
        pixel = decode(np.zeros(sizes, self.pixels.dtype))
        shape = [pixel.shape[a] if a == stored.channel else n for a, n in enumerate(stored.shape)]
        blank = np.broadcast_to(pixel.dtype.type(0), shape)
        return Layout.of(blank, dataclasses.replace(self.options, channel_axis=stored.channel))

    @property
    def in_memory(self) -> bool:
        return isinstance(self.pixels, np.ndarray) and not isinstance(self.pixels, np.memmap)

    @property
    def is_on_device(self) -> bool:
        return devices.holds(self.pixels)

    def with_options(self, options: Options) -> "Source":
        """Return the same pixels with other options for the solve. Coupled channels are parted."""
        other = copy.copy(self)
        other.options, other.by_product, other._whole = options, "", None
        if self.layout.color == "coupled":
            other.layout = dataclasses.replace(self.layout, color="separate")
        return other

    def pin_device(self) -> None:
        """Give the call's device its index, so that other threads take the same one."""
        if self.options.device:
            device = devices.pinned(self.options.device)
            self.options = dataclasses.replace(self.options, device=device)

    def read(self, window: Index) -> np.ndarray:
        """Return the intensities in a box, with all their channels."""
        each = enumerate(zip(window, self.pixels.shape, strict=True))
        whole = tuple(slice(0, n) if a == self.layout.channel else part for a, (part, n) in each)
        return self.decode(read(self.pixels, whole)) if self.decode else read(self.pixels, whole)

    def expand(self, arrays: dict[str, Any]) -> dict[str, Any]:
        """Return per-pixel `arrays` and then the mask, each sliceable like the image."""
        mask, layout = self.options.mask, self.layout

        def expanded(name: str, array: Any) -> Any:
            if getattr(array, "shape", None) == layout.shape:
                return array
            if isinstance(array, maps.LevelMap):
                return maps.Spread(array, layout.axes_of(name, array.shape), layout.shape)
            return layout.expand(name, array if devices.holds(array) else np.asarray(array))

        each = arrays if mask is None else arrays | {"mask": mask}
        return {name: expanded(name, array) for name, array in each.items()}

    def block(
        self, window: Index, arrays: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, Stack]:
        """Return the intensities in a box, as they are and laid out for the solvers.

        `arrays` have the image's shape, and are cut likewise. By default they are the mask alone.
        """
        parts = {name: read(array, window) for name, array in (arrays or self.expand({})).items()}
        block = self.read(window)
        return block, layouts.lay_out(block, self.layout, self.options, parts)

    def whole(self, arrays: dict[str, Any] | None = None) -> tuple[np.ndarray, Stack]:
        """Return what `block` would for the whole image. It is kept, unless `arrays` are new."""
        if self._whole is None or (arrays or {}).keys() - self._whole[1].per_pixel.keys():
            if not self.is_on_device:
                self.check_memory(math.prod(self.layout.shape) * self.layout.dtype.itemsize)
            image = layouts.as_array(self.pixels)
            image = self.decode(image) if self.decode else image
            loaded = {name: np.asarray(array) for name, array in (arrays or {}).items()}
            self._whole = image, layouts.lay_out(image, self.layout, self.options, loaded)
        return self._whole

    def check_memory(self, needed: int) -> None:
        advice = "use denoise_large" if self.psf is None else "deblur it in parts, by deblur_large"
        if needed > (available := resources.memory()):
            raise MemoryError(
                f"an image of shape {self.layout.shape} needs about "
                f"{resources.format_bytes(needed)} of memory, and there are "
                f"{resources.format_bytes(available)}; {advice}"
            )

    def patch(self, place: sample.Place, arrays: dict[str, Any] | None = None) -> Stack:
        """Return the pixels at a place, laid out for the solvers."""
        layout = self.layout
        sizes = [layout.shape[a] for a in layout.batch] or [1]
        first, last = (np.unravel_index(i, sizes) for i in (place[0].start, place[0].stop - 1))
        ends = zip(layout.batch, first, last, strict=False)
        parts = {a: slice(int(i), int(k) + 1) for a, i, k in ends}
        parts |= dict(zip(layout.space, place[1], strict=True))
        window = tuple(parts.get(a, slice(0, n)) for a, n in enumerate(layout.shape))
        return self.block(window, arrays)[1]

    def sample(
        self, arrays: dict[str, Any] | None = None, design: Any = sample.paired, frames: int = 0
    ) -> Stack:
        """Return the same patches that `sample.of` would take from the whole image.

        A `design` that takes only some `frames` of a series says how many.
        """
        layout = self.layout
        patches = sample.gather(
            layout.stacked, layout.order, lambda place: self.patch(place, arrays), design
        )
        options = dataclasses.replace(patches.options, bounds=self.options.bounds)
        return dataclasses.replace(patches, options=options, frames=frames or layout.frames)
