"""Runs a treatment over many files, and reports on each."""

import contextlib
import dataclasses
import functools
import json
import os
import sys
from collections.abc import Generator, Iterator

from fastdenoise import extras
from fastdenoise.cli import pipeline
from fastdenoise.cli.paths import Pair
from fastdenoise.cli.report import Report, noting_warnings
from fastdenoise.cli.treatment import Treatment
from fastdenoise.cli.words import say, summary
from fastdenoise.tiling import teams


def _in_tiles(treatment: Treatment, pair: Pair, team: teams.Alone) -> Iterator[Report]:
    report = Report(pair)
    report.attempt(lambda: team.once(lambda: treatment.read(pair, whole=False)), team)
    solved = report.attempt(lambda: treatment.solve(pair, None, team), team)
    if team.leads:
        yield report.finish(solved)


def _on_worker(treatment: Treatment, folder: str, pair: Pair) -> Report:
    absolute = Pair(*(os.path.join(folder, name) for name in pair))  # noqa: PTH118
    treatment = treatment.with_threads(treatment.reading.threads or teams.worker_threads())
    with noting_warnings():
        (report,) = pipeline.one_by_one(treatment, [absolute])
    return dataclasses.replace(report, pair=pair)


def _reports(treatment: Treatment, pairs: list[Pair], team: teams.Alone) -> Generator[Report]:
    if team.size > 1 and len(pairs) == 1:
        yield from _in_tiles(treatment, pairs[0], team)
    elif isinstance(team, teams.Cluster):
        yield from team.each(functools.partial(_on_worker, treatment, os.getcwd()), pairs)  # noqa: PTH109
    else:
        treatment = treatment.with_threads(treatment.reading.threads or team.threads)
        yield from pipeline.reports(treatment, team.mine(pairs))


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
    with (
        noting_warnings(),
        contextlib.nullcontext() if bar is None else bar,
        team.guarded(),
        # An interrupt while printing must stop the workers too.
        contextlib.closing(_reports(treatment, pairs, team)) as reports,
    ):
        for report in reports:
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
