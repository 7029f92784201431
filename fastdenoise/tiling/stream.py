"""Streams one image through its tiles, from the start or from where a journal left off."""

import contextlib
import hashlib
import itertools
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import models, records, resources
from fastdenoise.layout import check_units
from fastdenoise.options import Options
from fastdenoise.solvers.problem import Counts, Stack
from fastdenoise.tiling import plan as plans
from fastdenoise.tiling import recipe as recipes
from fastdenoise.tiling import targets, teams, work
from fastdenoise.tiling.journal import Journal


@dataclass(frozen=True)
class Request:
    """What the caller asked for. `memory` is each process's budget."""

    model: models.Model | None
    options: Options
    memory: int
    team: teams.Alone


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _stamp(source: Any) -> list[int] | None:
    """The size and age of the source's file, if it is one file."""
    place = targets.location(source)
    if not place or not (path := Path(place[0])).is_file():
        return None
    return [path.stat().st_size, path.stat().st_mtime_ns]


@contextlib.contextmanager
def _progress(done: int, total: int, shown: bool) -> Iterator[Callable[[], Any]]:
    """A bar on a terminal, and in a job log a plain line for each tenth."""
    if shown and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=total, initial=done, unit="tile", leave=False) as bar:
            yield bar.update
        return
    counter = itertools.count(done + 1)

    def advance() -> None:
        count = next(counter)
        if shown and 10 * count // total > 10 * (count - 1) // total:
            print(f"{count} of {total} tiles", file=sys.stderr, flush=True)

    yield advance


class Stream:
    """`target` takes the tiles; `journal`, if there is one, remembers which."""

    def __init__(
        self,
        source: Any,
        target: Any,
        coding: work.Coding,
        request: Request,
        journal: Journal | None,
    ) -> None:
        self.source, self.target, self.coding = source, target, coding
        self.request, self.journal, options = request, journal, request.options
        self.layout, self.read = recipes.decoded(source, coding.decode, options)
        self.channels = 1 if self.layout.channel is None else source.shape[self.layout.channel]
        self.layout.check_model(request.model)
        check_units(source.dtype, request.model)
        self.arrays = recipes.side_arrays(self.layout, request.model, options.mask)

    def _cost(self, recipe: recipes.Recipe) -> Callable[[tuple[int, ...]], int]:
        return lambda window: work.cost(recipe, self.channels, window)

    def _identity(self, patches: Stack) -> dict[str, Any]:
        """All that the result depends on, as it comes back from JSON."""
        model, options, layout = self.request.model, self.request.options, self.layout
        identity = {
            "input": [layout.shape, self.source.dtype.name, _digest(patches.images)],
            "parameters": [
                model and records.of_model(model),
                _digest(*models.per_pixel(model).values()),
                [layout.batch, layout.channel, layout.spacing, layout.color],
                [options.boundary, options.tol, options.max_iter, options.stop],
                self.target.dtype.name,
            ],
        }
        return dict(json.loads(json.dumps(identity, default=float)))

    def _fresh(self, patches: Stack) -> tuple[recipes.Recipe, plans.Plan]:
        request, shape = self.request, tuple(self.source.shape)
        recipe = recipes.settle(patches, self.layout, request.model, request.options)
        steps = [
            n if axis == self.layout.channel else step
            for axis, (n, step) in enumerate(zip(shape, targets.steps(self.target), strict=True))
        ]
        whole = plans.Plan(shape, shape, recipe.halo, recipe.boundary == "periodic")
        return recipe, plans.fit(
            whole, steps, self._cost(recipe), request.memory, request.team.size
        )

    def _resumed(
        self, record: dict[str, Any], patches: Stack, done: dict[int, int]
    ) -> tuple[recipes.Recipe, plans.Plan]:
        for name, value in self._identity(patches).items():
            if record[name] != value:
                raise ValueError(f"cannot resume: the unfinished run had other {name}; start over")
        model = records.to_model(record["settled"], models.per_pixel(self.request.model))
        counts, boundary = Counts(record["iterations"], fixed=True), self.request.options.boundary
        recipe = recipes.Recipe(self.layout, model, counts, boundary, record["converged"])
        plan = plans.Plan(
            tuple(self.source.shape),
            tuple(record["tile"]),
            tuple(record["halo"]),
            boundary == "periodic",
        )
        if (needed := self._cost(recipe)(plan.window)) > self.request.memory:
            raise ValueError(
                f"cannot resume: the run's tiles need memory={resources.format_bytes(needed)}"
            )
        if record["stamp"] is None or record["stamp"] != _stamp(self.source):
            for number, checksum in done.items():
                if work.checksum(plans.read(self.source, plan[number].core)) != checksum:
                    raise ValueError(
                        "cannot resume: the unfinished run had other input; start over"
                    )
        return recipe, plan

    def _prepare(self) -> tuple[recipes.Recipe, plans.Plan, list[int]]:
        patches, journal, done = (
            recipes.take_sample(self.read, self.layout, self.arrays),
            self.journal,
            {},
        )
        if journal and (record := journal.record()):
            recipe, plan = self._resumed(record, patches, done := journal.done())
        else:
            recipe, plan = self._fresh(patches)
            if journal:
                settled = {
                    "settled": records.of_model(recipe.model),
                    "iterations": recipe.counts.each,
                    "converged": recipe.converged,
                }
                tiles = {"tile": plan.tile, "halo": plan.halo, "stamp": _stamp(self.source)}
                journal.start(self._identity(patches) | settled | tiles)
        return recipe, plan, [number for number in range(len(plan)) if number not in done]

    def run(self) -> recipes.Recipe:
        team, options = self.request.team, self.request.options
        recipe, plan, missing = team.once(self._prepare)
        tiles = work.Work(self.source, self.target, self.coding, recipe, plan, self.arrays)
        total, left = len(team.mine(range(len(plan)))), len(team.mine(missing))
        with _progress(total - left, total, options.progress and team.leads) as advance:

            def finished(number: int, checksum: int) -> None:
                if self.journal:
                    self.journal.note(number, checksum)
                advance()

            team.run(tiles, missing, options.threads, finished)
        if isinstance(self.target, np.memmap):
            self.target.flush()
        team.once(lambda: None)
        return recipe
