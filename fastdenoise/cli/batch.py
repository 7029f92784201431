"""Runs a job over many files, and reports on each."""

import contextlib
import dataclasses
import functools
import logging
import sys
from collections.abc import Generator, Iterator

from fastdenoise.cli import pipeline, remote
from fastdenoise.cli.file_job import FileJob
from fastdenoise.cli.paths import Pair
from fastdenoise.cli.printing import in_flags, say, say_json, summary
from fastdenoise.cli.report import Report, noting_warnings
from fastdenoise.common import extras
from fastdenoise.io import choice
from fastdenoise.run import cluster, teams


def _in_tiles(job: FileJob, team: teams.Team, pair: Pair) -> Iterator[Report]:
    report, solved = Report(pair), None
    try:
        report.attempt(lambda: team.once(report.claim.take), team)
        report.attempt(lambda: team.once(lambda: job.read(pair, whole=False)), team)
        solved = report.attempt(lambda: job.solve(pair, None, team), team)
    finally:
        report.finish(solved)
    if team.leads:
        yield report


def _reports(job: FileJob, pairs: list[Pair], team: teams.Team) -> Generator[Report]:
    in_tiles = functools.partial(_in_tiles, job, team)
    if team.size > 1 and len(pairs) == 1 and not pairs[0].slices:
        yield from in_tiles(pairs[0])
    elif isinstance(team, cluster.Cluster):
        yield from remote.reports(job, [p for p in pairs if not p.slices], team, in_tiles)
        # A worker returns one draft, and a series has many.
        yield from pipeline.one_by_one(job, [pair for pair in pairs if pair.slices])
    else:
        if job.streams:
            job = dataclasses.replace(job, memory=team.budget(job.memory))
        job = job.with_threads(job.reading.threads or team.threads)
        yield from pipeline.reports(job, team.mine(pairs))


@contextlib.contextmanager
def team_for(mpi: bool, scheduler: str | None) -> Iterator[teams.Team]:
    if scheduler:
        distributed = extras.need("distributed", "dask")
        # Dask logs a traceback for each lost connection, which we report in a line.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        with distributed.Client(scheduler, set_as_default=False) as client:
            yield cluster.Cluster(client)
    else:
        yield teams.Ranks(extras.need("mpi4py.MPI", "mpi").COMM_WORLD) if mpi else teams.Team()


def _tell(report: Report, quiet: bool, as_json: bool) -> None:
    source, target, slices = report.pair
    if slices:
        source += f" and {len(slices) - 1} more slices"
        target += f" and {more} more" if (more := len(report.pair.outputs) - 1) else ""
    for warning in report.warnings:
        say(f"warning: {source}: {in_flags(warning)}", error=True)
    if report.error:
        say(f"error: {source}: {report.error}", error=True)
    if as_json:
        for pair in report.pair.outputs:
            say_json(report.record(pair))
    elif not (quiet or report.error):
        what = summary(report.details[0]) if report.details else f"copied, {choice.CLASSES}"
        if report.details and all(one.get("unchanged") for one in report.details):
            what = f"no pixel was changed ({what})"
        words = choice.in_words(report.contents)
        say(f"{source} -> {target}: {what}, {report.seconds:.2f} s", *[f"  {words}"] * bool(words))
        say(*(f"  {one['hint']}" for one in report.details[:1] if "hint" in one))


def run(job: FileJob, pairs: list[Pair], team: teams.Team, quiet: bool, as_json: bool) -> int:
    """The number of files that failed."""
    failures, bar = 0, None
    if len(pairs) > 1 and team.leads and not quiet and sys.stderr.isatty():
        from tqdm import tqdm

        bar = tqdm(total=len(team.mine(pairs)), unit="file")
    job = dataclasses.replace(job, bar=len(pairs) == 1 and not quiet and sys.stderr.isatty())
    with (
        noting_warnings(),
        contextlib.nullcontext() if bar is None else bar,
        team.guarded(),
        # An interrupt while printing must stop the workers too.
        contextlib.closing(_reports(job, pairs, team)) as reports,
    ):
        for report in reports:
            if bar is not None:
                bar.clear()
            _tell(report, quiet, as_json)
            failures += report.error is not None
            if bar is not None:
                bar.update()
        return team.total(failures)
