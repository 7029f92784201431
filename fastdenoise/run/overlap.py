"""Runs one process's tiles, with reading, solving and writing overlapped.

Threads that share a tile all stall when the reader or the writer takes the core of one. So where
memory allows, each thread is a lane with tiles of its own. Otherwise they form teams.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from fastdenoise.common import resources
from fastdenoise.kernels.engine import threads
from fastdenoise.run.stage import stores
from fastdenoise.run.stage.journal import Done
from fastdenoise.run.work import Work
from fastdenoise.run.write_runs import WriteRuns

Sink = Callable[[Done, np.ndarray], None]
# With fewer, too many lanes stand idle while the last tiles are solved.
TILES_PER_LANE = 4
LANES_PER_HELPER = 2
# A kill loses the tiles that are held back: at most this many a lane, and this share of the job.
HELD_PER_LANE, HELD_SHARE = 4, 0.1


def _teams(work: Work, tiles: int, limit: int | None) -> list[int]:
    """The threads of each lane."""
    with threads.limit(limit):
        cores = threads.allowed()
    most = min(work.memory // work.needs, tiles // TILES_PER_LANE, resources.affordable_threads())
    count = max(1, min(cores, most))
    return [len(team) for team in np.array_split(range(cores), count)]


@contextlib.contextmanager
def _sink(
    work: Work, numbers: Sequence[int], lanes: int, finished: Callable[[Done], None]
) -> Iterator[Sink]:
    """What was solved before an error is written too."""
    if type(work.store) is not stores.OneFile:
        # The caller's own array need not be thread-safe.
        turn = threading.Lock() if type(work.store) is stores.Given else contextlib.nullcontext()

        def write(tile: Done, values: np.ndarray) -> None:
            with turn:
                work.write(tile, values)
            finished(tile)

        yield write
        return
    plan = work.inputs.plan
    # A tile's values may be a view of its whole window.
    room = (work.memory - lanes * work.needs) // (
        math.prod(plan.window) * work.coding.dtype.itemsize
    )
    most = min(room, HELD_PER_LANE * lanes, int(HELD_SHARE * len(plan)))
    bands = WriteRuns(work.store, numbers, most, finished)
    try:
        yield bands.add
    except BaseException:
        with contextlib.suppress(Exception):
            bands.flush()
        raise
    bands.flush()


class _Lanes:
    """They share readers and writers. A source that may not be thread-safe has one reader."""

    def __init__(self, work: Work, numbers: Sequence[int], sink: Sink, count: int) -> None:
        self.work, self.numbers, self.sink = work, iter(numbers), sink
        helpers = max(1, count // LANES_PER_HELPER)
        self.reader = threads.executor(helpers if work.inputs.are_thread_safe else 1)
        self.writer = threads.executor(helpers)
        self.interrupted = threading.Event()
        self.errors: list[BaseException] = []

    def _read(self) -> tuple[int, Any] | None:
        number = next(self.numbers, None)
        return None if number is None else (number, self.work.inputs.read(number))

    def _write(self, *tile: Any) -> None:
        self.sink(*self.work.encode(*tile))

    def _solve_all(self, cores: int | None) -> None:
        following = self.reader.submit(self._read)
        written: Future[None] | None = None
        while (tile := following.result()) and not self.errors:
            following = self.reader.submit(self._read)
            result = self.work.solve(*tile, cores)
            if written:
                written.result()
            written = self.writer.submit(self._write, *tile, result)
            del tile, result
        if written:
            written.result()

    def _lane(self, cores: int | None) -> None:
        """After an error the other lanes finish their tiles, but Ctrl-C does not wait for them."""
        try:
            with threads.until(self.interrupted):
                self._solve_all(cores)
        except Exception as error:
            self.errors.append(error)

    def run(self, teams: Sequence[int | None]) -> None:
        with self.reader, self.writer, threads.executor(len(teams)) as pool:
            try:
                others = [pool.submit(self._lane, cores) for cores in teams[1:]]
                self._lane(teams[0])
                for lane in others:
                    lane.result()
            except BaseException as error:
                self.errors.append(error)
                self.interrupted.set()
                raise
        if self.errors:
            raise self.errors[0]


def run(
    work: Work, numbers: Sequence[int], limit: int | None, finished: Callable[[Done], None]
) -> None:
    """`finished` is told of each tile once it is written, though not yet synced."""
    teams, telling = _teams(work, len(numbers), limit), threading.Lock()

    def tell(tile: Done) -> None:
        with telling:
            finished(tile)

    with _sink(work, numbers, len(teams), tell) as sink:
        _Lanes(work, numbers, sink, len(teams)).run(teams if len(teams) > 1 else [limit])
