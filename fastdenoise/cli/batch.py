"""Runs a treatment over many files, and reports on each."""

import contextlib
import dataclasses
import functools
import json
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from fastdenoise import __version__, extras
from fastdenoise.cli.paths import Pair
from fastdenoise.cli.treatment import Details, Solved, Treatment
from fastdenoise.cli.words import cause, say, summary
from fastdenoise.tiling import teams

RECORD_FORMAT = 1
_current = threading.local()


@dataclass
class Report:
    """What became of one file."""

    pair: Pair
    details: Details = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    seconds: float = 0.0

    def attempt(self, step: Callable[[], Any], team: teams.Alone | None = None) -> Any:
        """Run `step` unless an earlier one failed, and note its time, warnings and error."""
        if self.error is not None:
            return None
        _current.report, start = self, time.perf_counter()
        try:
            with (team or teams.Alone()).guarded():
                return step()
        except Exception as error:
            self.error = cause(error)
            return None
        finally:
            _current.report = None
            self.seconds += time.perf_counter() - start

    def record(self) -> dict[str, Any]:
        names = {"input": self.pair.source, "output": None if self.error else self.pair.target}
        first, *others = self.details or [{}]
        rest = {
            "time": self.seconds,
            "others": others,
            "warnings": self.warnings,
            "error": self.error,
        }
        return {"format": RECORD_FORMAT, "version": __version__} | names | first | rest


@contextlib.contextmanager
def _noting_warnings() -> Iterator[None]:
    """Each warning goes to the file that its thread is working on."""

    def note(message: Any, category: type[Warning], *_where: Any) -> None:
        report = getattr(_current, "report", None)
        if report and issubclass(category, UserWarning) and str(message) not in report.warnings:
            report.warnings.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield


def _finish(report: Report, solved: Solved | None) -> Report:
    if solved:
        report.attempt(solved.write)
        report.details = solved.details
    return report


def _overlapped(treatment: Treatment, pairs: Sequence[Pair]) -> Iterator[Report]:
    """One file is read and another written while a third is solved."""
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as writer:
        reports = map(Report, pairs)
        reads = (
            (r, reader.submit(r.attempt, functools.partial(treatment.read, r.pair)))
            for r in reports
        )
        following = next(reads, None)
        writing: Future[Report] | None = None
        while following:
            report, image = following[0], following[1].result()
            following = next(reads, None)
            solved = report.attempt(
                functools.partial(treatment.solve, report.pair, image, teams.Alone())
            )
            if writing:
                yield writing.result()
            writing = writer.submit(_finish, report, solved)
            del image, solved
        if writing:
            yield writing.result()


def _in_tiles(treatment: Treatment, pair: Pair, team: teams.Alone) -> Iterator[Report]:
    report = Report(pair)
    report.attempt(lambda: team.once(lambda: treatment.read(pair, whole=False)), team)
    solved = report.attempt(lambda: treatment.solve(pair, None, team), team)
    if team.leads:
        yield _finish(report, solved)


def _with_threads(treatment: Treatment, threads: int | None) -> Treatment:
    reading = dataclasses.replace(treatment.reading, threads=treatment.reading.threads or threads)
    return dataclasses.replace(treatment, reading=reading)


def _on_worker(treatment: Treatment, folder: str, pair: Pair) -> Report:
    absolute = Pair(*(os.path.join(folder, name) for name in pair))  # noqa: PTH118
    with _noting_warnings():
        (report,) = _overlapped(_with_threads(treatment, teams.worker_threads()), [absolute])
    return dataclasses.replace(report, pair=pair)


def _reports(treatment: Treatment, pairs: list[Pair], team: teams.Alone) -> Iterator[Report]:
    if team.size > 1 and len(pairs) == 1:
        return _in_tiles(treatment, pairs[0], team)
    if isinstance(team, teams.Cluster):
        return team.each(functools.partial(_on_worker, treatment, os.getcwd()), pairs)  # noqa: PTH109
    return _overlapped(_with_threads(treatment, team.threads), team.mine(pairs))


@contextlib.contextmanager
def team_for(mpi: bool, scheduler: str | None) -> Iterator[teams.Alone]:
    if scheduler:
        with extras.need("distributed", "dask").Client(scheduler, set_as_default=False) as client:
            yield teams.Cluster(client)
    else:
        yield teams.Ranks(extras.need("mpi4py.MPI", "mpi").COMM_WORLD) if mpi else teams.Alone()


def run(
    treatment: Treatment, pairs: list[Pair], team: teams.Alone, quiet: bool, as_json: bool
) -> int:
    """The number of files that failed."""
    failures, bar = 0, None
    if len(pairs) > 1 and team.leads and not quiet and sys.stderr.isatty():
        from tqdm import tqdm

        bar = tqdm(total=len(team.mine(pairs)), unit="file")
    with _noting_warnings(), contextlib.nullcontext() if bar is None else bar, team.guarded():
        for report in _reports(treatment, pairs, team):
            source, target = report.pair
            if bar is not None:
                bar.clear()
            for warning in report.warnings:
                say(f"warning: {source}: {warning}", error=True)
            if report.error:
                say(f"error: {source}: {report.error}", error=True)
            if as_json:
                say(json.dumps(report.record(), ensure_ascii=False))
            elif not (quiet or report.error):
                what = summary(report.details[0]) if report.details else "copied"
                say(f"{source} -> {target}: {what}, {report.seconds:.2f} s")
            failures += report.error is not None
            if bar is not None:
                bar.update()
        return team.total(failures)
