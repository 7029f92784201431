"""Parts of an uncompressed array in a file, without mapping all of it."""

import io
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Mapped pages count towards a job's resident size and `ulimit -v`.
MAP_BYTES = 2**24


def _write_at(file: Any, data: memoryview, place: int) -> int:
    """In one system call where there is one, as a tile takes a write for each row."""
    if hasattr(os, "pwrite"):
        return os.pwrite(file.fileno(), data, place)
    file.seek(place)
    return int(file.write(data))


def _npy_header(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(text := io.BytesIO(), header)
    return text.getvalue()


@dataclass(frozen=True)
class RawArray:
    """In C order from `offset` on. An index is a tuple with a slice of step 1 for each axis."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    @classmethod
    def of_npy(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype) -> "RawArray":
        """The pixels of an NPY file, which need not exist yet."""
        return cls(path.absolute(), shape, dtype, len(_npy_header(shape, dtype)))

    def create(self) -> "RawArray":
        """Make that NPY file, or keep the pixels that it has."""
        self.path.touch()
        with self.path.open("r+b") as file:
            file.write(_npy_header(self.shape, self.dtype))
            file.truncate(self.offset + math.prod(self.shape) * self.dtype.itemsize)
        return self

    def whole(self) -> np.ndarray:
        return np.fromfile(self.path, self.dtype, math.prod(self.shape), offset=self.offset)

    def mapped(self) -> np.ndarray:
        return np.memmap(self.path, self.dtype, "r", self.offset, self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.mapped(), dtype)

    def _stride(self, axis: int) -> int:
        return math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize

    def _read(self, file: Any, axis: int, offset: int, spans: list[range], out: np.ndarray) -> None:
        stride, span = self._stride(axis), spans[axis]
        count = max(1, MAP_BYTES // stride)
        for done in range(0, len(span), count):
            start, size = offset + span[done] * stride, min(count, len(span) - done)
            if stride > MAP_BYTES:
                self._read(file, axis + 1, start, spans, out[done])
            else:
                slab = np.memmap(file, self.dtype, "r", start, (size, *self.shape[axis + 1 :]))
                inner = (slice(rest.start, rest.stop) for rest in spans[axis + 1 :])
                out[done : done + size] = slab[:, *inner]

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = index if isinstance(index, tuple) else (index,)
        if len(parts) != len(self.shape) or not all(
            isinstance(p, slice) and p.step in (None, 1) for p in parts
        ):
            return np.array(self.mapped()[index])
        spans = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        out = np.empty([len(span) for span in spans], self.dtype)
        with self.path.open("rb") as file:
            if os.fstat(file.fileno()).st_size < self.offset + self.shape[0] * self._stride(0):
                raise ValueError(f"{self.path.name} has been truncated since it was opened")
            self._read(file, 0, self.offset, spans, out)
        return out

    def __setitem__(self, core: tuple[slice, ...], values: np.ndarray) -> None:
        """By plain writes. Through a map, nodes would overwrite each other's shared pages, and a
        full disk would kill the process without a word.
        """
        values = np.ascontiguousarray(values, self.dtype)
        # Axes that the tile spans whole lie in one piece with the last one that it cuts.
        cut = max((a for a, size in enumerate(self.shape) if values.shape[a] < size), default=0)
        starts = np.array(self.offset + core[cut].start * self._stride(cut))
        for axis, part in enumerate(core[:cut]):
            starts = np.add.outer(starts, np.arange(part.start, part.stop) * self._stride(axis))
        pieces = values.reshape(starts.size, -1).view(np.uint8)
        with self.path.open("r+b", buffering=0) as file:
            for start, piece in zip(starts.ravel().tolist(), pieces, strict=True):
                done = 0
                while done < len(piece):
                    done += _write_at(file, piece[done:].data, start + done)


@dataclass(frozen=True)
class Transposed:
    """An array in Fortran order, given its bytes as one in C order."""

    stored: RawArray

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self.stored[index[::-1]].T
