"""Reads and writes the arrays of a container in parts, so that none is ever held whole."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from fastdenoise.io.image import Image

COPY_BYTES = 2**24


class View:
    """An array's first `shape` values as `dtype`, which may differ in sign. Opened lazily."""

    def __init__(self, opener: Callable[[], Any], shape: Sequence[int], dtype: np.dtype) -> None:
        self._open, self.shape, self.dtype, self._array = opener, tuple(shape), dtype, None

    def __getitem__(self, index: Any) -> np.ndarray:
        if self._array is None:
            self._array = self._open()
        array: Any = self._array
        parts = index if isinstance(index, tuple) else (index,)
        if tuple(array.shape) != self.shape:
            if len(parts) != len(self.shape) or not all(isinstance(p, slice) for p in parts):
                return np.asarray(self[tuple(map(slice, self.shape))][index])
            index = tuple(slice(*p.indices(n)) for p, n in zip(parts, self.shape, strict=True))
        return np.asarray(array[index]).astype(self.dtype, copy=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[tuple(map(slice, self.shape))], dtype)


def is_untouched(image: Image, name: str) -> bool:
    """Whether it is to be copied, and still lies in its container of the format `name`."""
    return image.fixed and image.data is image.header.get(name, {}).get("stored")


def keeps_form(image: Image, name: str) -> bool:
    """Whether it fits the array that it was read from."""
    stored, data = image.header[name]["stored"], image.data
    return bool(stored.shape == tuple(data.shape) and stored.dtype.name == data.dtype.name)


def slabs(shape: Sequence[int], itemsize: int, chunks: Any = None) -> Iterator[tuple[slice, ...]]:
    """Parts of about `COPY_BYTES`, made of whole chunks."""
    block = list(shape)
    for axis, chunk in enumerate(chunks or [1] * len(shape)):
        others = math.prod(block) // max(block[axis], 1) * itemsize
        block[axis] = max(
            1, min(block[axis], max(1, COPY_BYTES // max(others, 1) // chunk) * chunk)
        )
    for cell in np.ndindex(*(-(-size // step) for size, step in zip(shape, block, strict=True))):
        places = zip(cell, block, shape, strict=True)
        yield tuple(slice(i * step, min((i + 1) * step, size)) for i, step, size in places)


def same(first: Any, second: Any) -> bool:
    """It stops at the first slab that differs."""
    if (tuple(first.shape), first.dtype.name) != (tuple(second.shape), second.dtype.name):
        return False
    pairs = ((first[index], second[index]) for index in slabs(first.shape, first.dtype.itemsize))
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind == "f") for a, b in pairs)


def copy(source: Any, target: Any, only_changes: bool = False) -> None:
    """Into the start of `target`, which may be padded, and may differ in sign."""
    chunks = getattr(target, "shards", None) or getattr(target, "chunks", None)
    for index in slabs(source.shape, target.dtype.itemsize, chunks):
        values = np.asarray(source[index]).astype(target.dtype, copy=False)
        if not (only_changes and same(values, np.asarray(target[index]))):
            target[index] = values
