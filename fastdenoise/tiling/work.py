"""The tiles of one image: reading, solving and writing them, with the three overlapped."""

import contextlib
import dataclasses
import errno
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xxhash

from fastdenoise.arrays import layout as layouts
from fastdenoise.tiling import plan as plans
from fastdenoise.tiling.journal import Done
from fastdenoise.tiling.recipe import Recipe


class Coding(Protocol):
    """Between a block as the source stores it and the intensities to denoise."""

    @property
    def dtype(self) -> np.dtype:
        """The output's."""

    @property
    def description(self) -> str:
        """All else that the coding depends on."""

    def decode(self, block: np.ndarray) -> np.ndarray: ...

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Plain:
    """The coding of an array that holds intensities, for an output of `dtype`."""

    dtype: np.dtype
    description = ""

    def decode(self, block: np.ndarray) -> np.ndarray:
        return block

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray:
        if result.dtype == self.dtype:
            return result
        if result.dtype.kind == "c" != self.dtype.kind:
            raise TypeError(f"a complex image cannot be written as {self.dtype.name}")
        if self.dtype.kind not in "fc" and not np.isfinite(result).all():
            raise ValueError("an integer out cannot hold the image's NaN or inf; use a float out")
        out = np.empty(result.shape, self.dtype)
        layouts.cast_into(out, result, np.ma.getdata(block))
        return out


class CannotWrite(Exception):
    """With an OSError's number and words. It tells the output's faults from the input's."""


@contextlib.contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CannotWrite(error.errno or errno.EIO, error.strerror or str(error)) from error


def digest(*arrays: np.ndarray) -> str:
    """XXH3's 128 bits, of the values in native byte order and of any mask."""
    total = xxhash.xxh3_128()
    for array in arrays:
        values = np.ascontiguousarray(np.ma.getdata(array), array.dtype.newbyteorder("="))
        total.update(values.reshape(-1).view(np.uint8).data)
        if np.ma.is_masked(array):
            total.update(np.packbits(np.ma.getmaskarray(array)).data)
    return str(total.hexdigest())


def cost(recipe: Recipe, channels: int, window: tuple[int, ...]) -> int:
    """The solve, and the blocks that are being read and written meanwhile."""
    layout = recipe.layout
    solved = tuple(
        layout.channels if axis == layout.channel else n for axis, n in enumerate(window)
    )
    blocks = 5 * math.prod(solved) // layout.channels * channels * layout.dtype.itemsize
    return dataclasses.replace(layout, shape=solved).needs(recipe.model) + blocks


@dataclass(frozen=True)
class Inputs:
    """`arrays` are the mask and the per-pixel parameters."""

    source: Any
    arrays: dict[str, Any]
    plan: plans.Plan

    def read(self, number: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        window = self.plan[number].window
        arrays = {name: plans.read(array, window) for name, array in self.arrays.items()}
        return plans.read(self.source, window), arrays


@dataclass(frozen=True)
class Work:
    """`store` is one of `stores`. Tiles are hashed only if it is `staged`."""

    inputs: Inputs
    store: Any
    coding: Coding
    recipe: Recipe
    staged: bool

    def _write(self, number: int, read: tuple[Any, dict[str, Any]], result: np.ndarray) -> Done:
        inner, (block, arrays) = self.inputs.plan[number].inner, read
        values = self.coding.encode(block[inner], result[inner])
        if not self.staged:
            self.store.write(number, values)
            return Done(number, "")
        values = np.ascontiguousarray(np.ma.getdata(values))
        with writing():
            self.store.write(number, values)
        return Done(number, digest(block, *arrays.values()), digest(values))

    def one(self, number: int, threads: int | None) -> Done:
        block, arrays = read = self.inputs.read(number)
        return self._write(
            number, read, self.recipe.solve(self.coding.decode(block), arrays, threads)
        )

    def sync(self, numbers: Sequence[int]) -> None:
        with writing():
            self.store.sync(numbers)

    def run(
        self, numbers: Iterable[int], threads: int | None, finished: Callable[[Done], None]
    ) -> None:
        """`finished` is told of each tile once it is written, though not yet synced."""

        def write(*tile: Any) -> None:
            finished(self._write(*tile))

        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
            reads = ((number, reader.submit(self.inputs.read, number)) for number in numbers)
            following = next(reads, None)
            written: Future[None] | None = None
            while following:
                number, (block, arrays) = following[0], following[1].result()
                following = next(reads, None)
                result = self.recipe.solve(self.coding.decode(block), arrays, threads)
                if written:
                    written.result()
                written = writer.submit(write, number, (block, arrays), result)
                del block, result
            if written:
                written.result()
