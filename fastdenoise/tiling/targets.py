"""Arrays that tiles are written to."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.tiling.plan import Index


@dataclass(frozen=True)
class NpyFile:
    """Written by plain writes. Through a map, nodes would overwrite each other's shared pages,
    and a full disk would kill the process without a word.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    @classmethod
    def at(cls, path: Path, shape: tuple[int, ...], dtype: np.dtype, create: bool) -> "NpyFile":
        mapped = np.lib.format.open_memmap(path, "w+" if create else "r", dtype, shape)
        return cls(path.absolute(), shape, dtype, mapped.offset)

    def __setitem__(self, core: Index, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.dtype)
        # Axes that the tile spans whole lie in one piece with the last one that it cuts.
        cut = max((a for a, size in enumerate(self.shape) if values.shape[a] < size), default=0)
        strides = [
            math.prod(self.shape[axis + 1 :]) * self.dtype.itemsize for axis in range(cut + 1)
        ]
        starts = np.array(self.offset + core[cut].start * strides[cut])
        for part, stride in zip(core[:cut], strides, strict=False):
            starts = np.add.outer(starts, np.arange(part.start, part.stop) * stride)
        pieces = values.reshape(starts.size, -1).view(np.uint8)
        with self.path.open("r+b", buffering=0) as file:
            for start, piece in zip(starts.ravel().tolist(), pieces, strict=True):
                file.seek(start)
                while len(piece):
                    piece = piece[file.write(piece.data) :]


def steps(target: Any) -> list[int]:
    """Tiles must be multiples of these, or two writers would each rewrite a chunk."""
    return list(
        getattr(target, "shards", None)
        or getattr(target, "chunks", None)
        or [1] * len(target.shape)
    )


def location(array: Any) -> tuple[str, str] | None:
    """The file or folder that holds `array`, and its name inside."""
    if hasattr(array, "store_path"):
        root = getattr(array.store, "root", None)
        return (os.path.realpath(Path(root, array.path)), "") if root else None
    if hasattr(array, "file"):
        return os.path.realpath(array.file.filename), array.name
    return (os.path.realpath(array.filename), "") if getattr(array, "filename", None) else None


def check(source: Any, out: Any, shared: bool) -> None:
    """`shared` says that several processes will write."""
    if not (hasattr(out, "__setitem__") and hasattr(out, "shape")) or hasattr(
        out, "__dask_graph__"
    ):
        raise TypeError(f"out must be a path or a writable array, not {type(out).__name__}")
    if tuple(out.shape) != tuple(source.shape):
        raise ValueError(f"out has shape {out.shape}, but the image has shape {source.shape}")
    if out.dtype.kind not in "fiu":
        raise TypeError(f"out must hold floats or integers, but its dtype is {out.dtype}")
    in_memory = isinstance(out, np.ndarray)
    if (in_memory and not out.flags.writeable) or getattr(out, "read_only", False):
        raise ValueError("out is read-only; pass a writable array")
    overlaps = in_memory and isinstance(source, np.ndarray) and np.may_share_memory(source, out)
    if out is source or overlaps or (location(out) and location(out) == location(source)):
        raise ValueError("out must not be the source: tiles read their neighbours' pixels")
    if shared and (not location(out) or hasattr(out, "file")):
        raise ValueError(
            "several processes can only write to a path, a memmap or a Zarr array on disk"
        )
