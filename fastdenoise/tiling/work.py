"""The tiles of one image: reading, solving and writing them, with the three overlapped."""

import dataclasses
import math
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fastdenoise import layout as layouts
from fastdenoise.tiling import plan as plans
from fastdenoise.tiling.recipe import Recipe


class Coding(Protocol):
    """Between a block as the source stores it and the intensities to denoise."""

    def decode(self, block: np.ndarray) -> np.ndarray: ...

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Plain:
    """The coding of an array that holds intensities, for an output of `dtype`."""

    dtype: np.dtype

    def decode(self, block: np.ndarray) -> np.ndarray:
        return block

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray:
        if result.dtype == self.dtype:
            return result
        if self.dtype.kind != "f" and not np.isfinite(result).all():
            raise ValueError("an integer out cannot hold the image's NaN or inf; use a float out")
        out = np.empty(result.shape, self.dtype)
        layouts.cast_into(out, result, np.ma.getdata(block))
        return out


def checksum(block: np.ndarray) -> int:
    """Of the rows' sums, which is ten times faster than of the pixels."""
    bits = np.ma.getdata(block).view(f"u{min(block.itemsize, 8)}")
    return zlib.crc32(np.ascontiguousarray(bits.sum(axis=-1, dtype=bits.dtype)).tobytes())


def cost(recipe: Recipe, channels: int, window: tuple[int, ...]) -> int:
    """The solve, and the blocks that are being read and written meanwhile."""
    layout = recipe.layout
    solved = tuple(
        layout.channels if axis == layout.channel else n for axis, n in enumerate(window)
    )
    blocks = 5 * math.prod(solved) // layout.channels * channels * layout.dtype.itemsize
    return dataclasses.replace(layout, shape=solved).needs(recipe.model) + blocks


@dataclass(frozen=True)
class Work:
    """`arrays` are the mask and the per-pixel parameters. `target` takes slice assignments."""

    source: Any
    target: Any
    coding: Coding
    recipe: Recipe
    plan: plans.Plan
    arrays: dict[str, Any]

    def _read(self, number: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        window = self.plan[number].window
        arrays = {name: plans.read(array, window) for name, array in self.arrays.items()}
        return plans.read(self.source, window), arrays

    def _write(self, number: int, block: np.ndarray, result: np.ndarray) -> tuple[int, int]:
        _, inner, core = self.plan[number]
        self.target[core] = self.coding.encode(block[inner], result[inner])
        return number, checksum(block[inner])

    def run(
        self, numbers: Iterable[int], threads: int | None, finished: Callable[[int, int], None]
    ) -> None:
        """`finished` is told each written tile's number and the checksum of its input."""

        def write(*tile: Any) -> None:
            finished(*self._write(*tile))

        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            reads = ((number, reader.submit(self._read, number)) for number in numbers)
            following = next(reads, None)
            writing: Future[None] | None = None
            while following:
                number, (block, arrays) = following[0], following[1].result()
                following = next(reads, None)
                result = self.recipe.solve(self.coding.decode(block), arrays, threads)
                if writing:
                    writing.result()
                writing = writer.submit(write, number, block, result)
                del block, result
            if writing:
                writing.result()
