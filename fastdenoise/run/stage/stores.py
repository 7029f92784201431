"""Writes an image's tiles to the disk, or to the caller's array, and reads them back.

A store holds only paths, and opens a file for each use. So it can go to any process, which then
sees what others wrote; and once its folder has been renamed, it can write there no more.
"""

import itertools
import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import atomic
from fastdenoise.io.raw import RawArray
from fastdenoise.run.tiling import Index, Tiling

# This many bytes are a multiple of any system's page, and of the usual Lustre stripe.
PAGE = 2**20
# One task gathers at most this many pages.
MOST_PAGES = 32


@dataclass(frozen=True)
class OneFile:
    """Keeps one process's tiles in an NPY file. If that is `final`, it is not read again."""

    array: RawArray
    tiling: Tiling
    final: bool = field(default=False, kw_only=True)

    def write(self, number: int, values: np.ndarray) -> None:
        self.write_run(number, [values])

    def write_run(self, first: int, tiles: Sequence[np.ndarray]) -> None:
        """Write tiles that lie side by side, and are numbered from `first` on."""
        corner = [part.start for part in self.tiling[first].core]
        self.array.write(corner, tiles)

    def read(self, number: int) -> np.ndarray:
        return self.array[self.tiling[number].core]

    def sync(self, numbers: Sequence[int]) -> None:
        atomic.sync([self.array.path])
        if self.final and numbers:
            # A page that later tiles share would have to be read back, so only earlier rows go.
            self.array.evict(self.tiling[min(numbers)].core[0].start)


def _boxes(shape: tuple[int, ...], start: int, stop: int) -> Iterator[Index]:
    """Yield boxes that cover the elements `start` to `stop` in C order, each one run of them."""
    if start >= stop or not shape:
        yield from [()] * (start < stop)
        return
    size = math.prod(shape[1:])
    first, end = -(-start // size), stop // size
    if first < end:
        yield (slice(first, end), *(slice(0, n) for n in shape[1:]))
    for row in {start // size, (stop - 1) // size}:
        if not first <= row < end:
            low, high = max(start - row * size, 0), min(stop - row * size, size)
            yield from ((slice(row, row + 1), *box) for box in _boxes(shape[1:], low, high))


def _within(index: Index, outer: Index) -> Index:
    """Return `index` relative to the corner of `outer`."""
    return tuple(
        slice(a.start - b.start, a.stop - b.start) for a, b in zip(index, outer, strict=True)
    )


def _cells(box: Index, sides: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Return the cells that `box` touches in a grid with these `sides`."""
    spans = (range(p.start // n, -(-p.stop // n)) for p, n in zip(box, sides, strict=True))
    return itertools.product(*spans)


@dataclass(frozen=True)
class FilePerTile(OneFile):
    """Keeps each tile in its own file, and at the end gathers them into the NPY file.

    It serves several processes: NFS writes whole pages, so neighbouring tiles cannot share a file.
    The tiles numbered `in_place` are in the NPY file already, from a run by one process.
    """

    folder: Path
    in_place: frozenset[int] = frozenset()

    def _file(self, number: int) -> Path:
        return self.folder / f"{number}.npy"

    def holds(self, number: int) -> bool:
        return self._file(number).exists()

    def write(self, number: int, values: np.ndarray) -> None:
        draft = self.folder / f"{uuid.uuid4().hex}.npy"
        tile = RawArray.of_npy(draft, values.shape, self.array.dtype).create()
        tile[tuple(slice(0, size) for size in values.shape)] = values
        # A late copy must not put unsynced bytes in the place of a tile that counts as done.
        atomic.sync([draft])
        draft.replace(self._file(number))

    def read(self, number: int) -> np.ndarray:
        return np.load(self._file(number)) if self.holds(number) else super().read(number)

    def sync(self, _numbers: Sequence[int]) -> None:
        atomic.sync([self.folder])

    def spans(self, memory: int) -> list[range]:
        """Return ranges of elements that share no page, and that each fit twice in `memory`."""
        array, step = self.array, PAGE * max(1, min(MOST_PAGES, memory // (3 * PAGE)))
        count, size = math.prod(array.shape), array.dtype.itemsize
        pages = range(step, array.offset + count * size, step)
        ends = [0, *((page - array.offset) // size for page in pages), count]
        return list(itertools.starmap(range, itertools.pairwise(ends)))

    def gather(self, span: range) -> None:
        """Copy the elements `span` from the tiles' files into the NPY file."""
        for box in _boxes(self.array.shape, span.start, span.stop):
            sides = [part.stop - part.start for part in box]
            values = self.array[box] if self.in_place else np.empty(sides, self.array.dtype)
            # The last tile may be wider than the others.
            cells = _cells(box, self.tiling.tile)
            for number in {int(np.ravel_multi_index(c, self.tiling.grid, "clip")) for c in cells}:
                if number not in self.in_place:
                    core = self.tiling[number].core
                    both = tuple(
                        slice(max(a.start, b.start), min(a.stop, b.stop))
                        for a, b in zip(box, core, strict=True)
                    )
                    shape = tuple(part.stop - part.start for part in core)
                    tile = RawArray.of_npy(self._file(number), shape, self.array.dtype)
                    values[_within(both, box)] = tile[_within(both, core)]
            self.array[box] = values
        atomic.sync([self.array.path])


@dataclass(frozen=True)
class Chunks:
    """Keeps tiles in the array `name` of a Zarr store. Each is made of whole chunks or shards."""

    root: Path
    name: str
    tiling: Tiling

    def _open(self, mode: str) -> Any:
        # Zarr would make the folders of a store that has gone.
        self.root.stat()
        return extras.need("zarr", "zarr").open_array(self.root, path=self.name, mode=mode)

    def write(self, number: int, values: np.ndarray) -> None:
        self._open("r+")[self.tiling[number].core] = values

    def read(self, number: int) -> np.ndarray:
        return np.asarray(self._open("r")[self.tiling[number].core])

    def sync(self, numbers: Sequence[int]) -> None:
        array, top = self._open("r"), self.root / self.name
        cells = (
            c for n in numbers for c in _cells(self.tiling[n].core, array.shards or array.chunks)
        )
        # A chunk that holds only the fill value has no file.
        files = [f for c in cells if (f := top / array.metadata.encode_chunk_key(c)).exists()]
        folders = {
            folder for file in files for folder in file.parents if folder.is_relative_to(top)
        }
        atomic.sync([*files, *folders])


@dataclass(frozen=True)
class Given:
    """Writes tiles into the caller's own array."""

    array: Any
    tiling: Tiling

    def write(self, number: int, values: np.ndarray) -> None:
        self.array[self.tiling[number].core] = values

    def sync(self, _numbers: Sequence[int]) -> None:
        """Do nothing, as no run resumes from such an array."""


Staged = OneFile | Chunks
