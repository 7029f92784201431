"""Defines `Image`, which holds a file's pixels, axes and metadata."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fastdenoise.common import resources
from fastdenoise.core.axes import unnamed
from fastdenoise.io.original import Origin

_held = ContextVar[list[str] | None]("held", default=None)


class FormatWarning(UserWarning):
    """Warns that the output cannot hold something that the input had."""


def warn(message: str) -> None:
    if (held := _held.get()) is None:
        warnings.warn(message, FormatWarning, stacklevel=2)
    else:
        held.append(message)


@contextlib.contextmanager
def holding_warnings() -> Iterator[list[str]]:
    """Yield a list that collects this thread's format warnings, which are then not issued."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@dataclass(frozen=True, eq=False)
class Image:
    """Holds a file's pixels, axes and metadata. `np.asarray(image)` gives its intensities.

    Attributes
    ----------
    data : ndarray
        The stored values; the intensity is ``data * scale + offset``.
    axes : str
        A letter per axis. Z, Y and X are space, C is separate channels, S is the samples of a
        pixel, and any other letter, such as T or I, is a batch.
    color : {"gray", "inverted", "rgb", "cmyk", "lab"}
        What the first samples mean. "inverted" is grey with zero as white.
    alpha : tuple of int
        The samples that hold opacity. They are `premultiplied` into the others, or not.
    bits : int, optional
        The bit depth, where it is less than the dtype's.
    spacing : dict
        The pixel size by axis letter, in `unit`.
    nodata : float, optional
        The stored value that marks a missing pixel.
    orientation : int
        EXIF's code for how to rotate or flip the picture for display.
    header : dict
        What else the file held, by the name of its format. Only that format writes it.
    fixed : bool
        True for labels or the like, which are copied and not denoised.
    others : tuple of Image
        The file's further pages, series or datasets.
    more_nodata, valid, mask
        What else marks missing pixels: further stored values; the (least, greatest) stored value
        that is data; and an array of the image's shape that is True at them.
    pyramid, level
        Images with one `pyramid` show the same scene. Levels above 0 are rebuilt from level 0.
    copied : tuple of str
        The names of the file's arrays that do not have the form of an image.
    note : str
        What has been done to the image, for a format that must say so.
    nodata_range : (float, float), optional
        All stored values from the first to the second mark missing pixels.
    implied : bool
        True if `nodata` is the format's default, and the file does not state it.
    affine : ndarray, optional
        The 4×4 matrix from the indices along X, Y and Z to millimetres towards the patient's
        right, front and head.
    origin : optional
        The file that it was read from.
    channels : tuple of str
        The names along C.
    time_step : float, optional
        The seconds between frames along T.
    history : str
        A line to add where the format keeps a history, a comment or a software tag.
    angle : int, optional
        In a tomographic scan, the axis along which the sample turns.
    flats : str
        The name of the flat fields, if the file has some by which the image is yet to be divided.
    optics : dict
        What the file says of its microscope, as arguments for `Microscope`.
    """

    data: Any
    axes: str
    color: str = "gray"
    alpha: tuple[int, ...] = ()
    premultiplied: bool = False
    bits: int | None = None
    scale: float = 1.0
    offset: float = 0.0
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    nodata: float | None = None
    orientation: int = 1
    icc: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    header: dict[str, Any] = field(default_factory=dict, repr=False)
    name: str = ""
    fixed: bool = False
    others: tuple["Image", ...] = ()
    more_nodata: tuple[float, ...] = ()
    valid: tuple[float, float] | None = None
    mask: Any = field(default=None, repr=False)
    pyramid: str = ""
    level: int = 0
    copied: tuple[str, ...] = field(default=(), repr=False)
    note: str = ""
    nodata_range: tuple[float, float] | None = None
    implied: bool = False
    affine: np.ndarray | None = field(default=None, repr=False)
    origin: Origin | None = field(default=None, repr=False)
    channels: tuple[str, ...] = ()
    time_step: float | None = None
    history: str = field(default="", repr=False)
    angle: int | None = field(default=None, repr=False)
    flats: str = field(default="", repr=False)
    optics: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if len(self.axes) != len(self.data.shape):
            raise ValueError(f"axes {self.axes!r} do not fit an image of shape {self.data.shape}")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.intensities(np.asarray(self.data)), dtype, copy=copy or None)

    def intensities(self, stored: np.ndarray) -> np.ndarray:
        if not self.is_scaled:
            return stored
        return np.asarray(
            stored.astype(np.result_type(stored.dtype, np.float32)) * self.scale + self.offset
        )

    def missing(self, stored: np.ndarray, also: tuple[float, ...] = ()) -> np.ndarray | None:
        """Return a mask of the values that mark missing pixels, or None if no value can."""
        values = (v for v in (self.nodata, *self.more_nodata, *also) if v is not None and v == v)
        with np.errstate(over="ignore"):
            each = [stored == value for value in values]
            each += [stored < self.valid[0], stored > self.valid[1]] if self.valid else []
            if self.nodata_range:
                each.append((stored >= self.nodata_range[0]) & (stored <= self.nodata_range[1]))
        return functools.reduce(np.logical_or, each) if each else None

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def has_more_codes(self) -> bool:
        """Return whether stored values other than `nodata` mark missing pixels."""
        return bool(self.more_nodata or self.valid or self.nodata_range)

    @property
    def nbytes(self) -> int:
        return math.prod(self.data.shape) * int(self.data.dtype.itemsize)

    @property
    def all(self) -> list["Image"]:
        """Return this image and the file's others, as one list."""
        return [self.replace(others=()), *self.others]

    def replace(self, **changes: Any) -> "Image":
        return replace(self, **changes)


def joined(images: list[Image]) -> Image:
    """Return the first image with the rest as its `others`, which undoes `Image.all`."""
    return images[0].replace(others=tuple(images[1:]))


def plain(data: Any, **metadata: Any) -> Image:
    """Return an array as an image, with axes and colour guessed from its shape."""
    axes = unnamed(data.shape)
    return Image(data, axes, "rgb" if "S" in axes and data.shape[-1] == 3 else "gray", **metadata)


def picture(data: np.ndarray, **metadata: Any) -> Image:
    """Return a (y, x) or (y, x, sample) array as a grey or RGB image, with any alpha."""
    samples = data.shape[2] if data.ndim == 3 else 1
    alpha, color = (samples - 1,) * (samples in (2, 4)), "rgb" if samples in (3, 4) else "gray"
    return Image(data, "YXS"[: data.ndim], color, alpha, **metadata)


def check_size(nbytes: int) -> None:
    """Raise MemoryError above half the memory, since decoding may take twice the pixels' size."""
    if nbytes > (limit := resources.memory() // 2):
        raise MemoryError(
            f"the header claims {resources.format_bytes(nbytes)} of pixels, and the limit is "
            f"{resources.format_bytes(limit)}, half the memory"
        )


class Deferred:
    """Stands for pixels on disk. `load` reads them all; `sliceable` opens them for slicing."""

    def __init__(
        self,
        shape: Any,
        dtype: Any,
        load: Callable[[], Any],
        sliceable: Callable[[], Any] | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(map(int, shape)), np.dtype(dtype)
        self._load, self._open = load, sliceable or self.__array__
        self.streams = sliceable is not None
        self._parts: Any = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        check_size(math.prod(self.shape) * self.dtype.itemsize)
        return np.asarray(self._load(), dtype).reshape(self.shape)

    @property
    def thread_safe(self) -> bool:
        return bool(getattr(self._parts, "thread_safe", False))

    def __getitem__(self, index: Any) -> np.ndarray:
        if self._parts is None:
            self._parts = self._open()
        return np.asarray(self._parts[index])
