"""Shares this process's threads among the files of a batch."""

import collections
import contextlib
import functools
import itertools
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from typing import Any

from fastdenoise.cli.file_job import FileJob
from fastdenoise.cli.paths import Pair
from fastdenoise.cli.report import Report
from fastdenoise.common import resources
from fastdenoise.kernels.engine import threads
from fastdenoise.run import teams

# Workers beyond one for each core, so that a slow disk leaves no core idle.
SPARE_WORKERS = 2
# Reports come in order. This many files for each worker may be done ahead of a slow one.
AHEAD = 8


def one_by_one(job: FileJob, pairs: Iterable[Pair]) -> Iterator[Report]:
    """One file is read and another written while all threads solve a third."""
    # At most three files are under way, and an interrupt must release them.
    recent = collections.deque[Report](maxlen=4)

    def start(pair: Pair) -> tuple[Report, Future[Any]]:
        recent.append(report := Report(pair))
        return report, reader.submit(report.read, job)

    with contextlib.ExitStack() as closer:
        closer.callback(lambda: [report.finish(None) for report in recent])
        reader, writer = (closer.enter_context(threads.executor(1)) for _ in range(2))
        reads = map(start, pairs)
        following = next(reads, None)
        writing: Future[Report] | None = None
        while following:
            report, image = following[0], following[1].result()
            following = next(reads, None)
            solved = report.attempt(functools.partial(job.solve, report.pair, image, teams.Team()))
            if writing:
                yield writing.result()
            writing = writer.submit(report.finish, solved)
            del image, solved
        if writing:
            yield writing.result()


def _whole_file(
    job: FileJob, workers: int, seats: threading.Semaphore, pair: Pair
) -> Report | Pair:
    """The pair comes back untouched if it needs more than a worker's share of the memory."""
    report = Report(pair)
    # Counted as a call from start to end, since decoding and encoding take a core too.
    with threads.limit(None), contextlib.ExitStack() as closer:
        closer.callback(report.finish, None)
        if (image := report.read(job, sharing=workers)) is None:
            return report if report.error else pair
        with seats:
            solved = report.attempt(lambda: job.solve(pair, image, teams.Team()))
        return report.finish(solved)


def _in_order(
    submit: Callable[[Pair], Future[Report | Pair]], pairs: Iterable[Pair], ahead: int
) -> Iterator[Report | Pair]:
    futures = map(submit, pairs)
    started = collections.deque(itertools.islice(futures, ahead))
    result: Report | Pair | None = None
    while started:
        last, result = result, started.popleft().result()
        started.extend(itertools.islice(futures, 1))
        # A large file needs all the memory, and is solved once the next result has been taken.
        if isinstance(result, Pair) or isinstance(last, Pair):
            wait(started)
        yield result


def reports(job: FileJob, pairs: Sequence[Pair]) -> Iterator[Report]:
    """Treat the files, with a thread for each where they fit in memory together.

    That spreads the codecs over the cores too. And threads that share one image wait for each
    other, so all of them stall when a reader or a writer takes the core of one.
    """
    with threads.limit(job.reading.threads):
        cores = threads.allowed()
    workers = min(cores + SPARE_WORKERS, len(pairs), resources.affordable_threads())
    if min(cores, workers) <= 1:
        yield from one_by_one(job, pairs)
        return
    work = functools.partial(
        _whole_file, job.with_threads(None), workers, threading.Semaphore(cores)
    )
    started = weakref.WeakSet[Future[Report | Pair]]()

    def submit(pair: Pair) -> Future[Report | Pair]:
        started.add(future := pool.submit(work, pair))
        return future

    with threads.sharing(cores), threads.executor(workers) as pool:
        results = _in_order(submit, pairs, AHEAD * workers)
        try:
            for large, run in itertools.groupby(results, lambda one: isinstance(one, Pair)):
                group: Any = run
                yield from one_by_one(job, group) if large else group
        finally:
            with threads.halting():
                # Not by joining: Python takes a thread whose join was interrupted for dead.
                wait([future for future in started if not future.cancel()])
