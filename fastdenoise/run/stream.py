"""Streams one image through its tiles: settle the plan, then run what is missing."""

import contextlib
import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from fastdenoise import models
from fastdenoise.common import resources
from fastdenoise.common.notices import warn
from fastdenoise.core import devices, sample
from fastdenoise.core.problem import IterationCounts, Stack
from fastdenoise.core.source import Source
from fastdenoise.models import records
from fastdenoise.options import LARGE_OPTIONS
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import blurred, planning, teams, work
from fastdenoise.run import tiling as tilings
from fastdenoise.run.plan import Plan
from fastdenoise.run.stage import resuming
from fastdenoise.run.stage.journal import Done, Journal, Ledger

# The frames in a block of a series, to try in turn if memory is short.
SHORTER_WINDOWS = (128, 64, 40, 16)
# The version of the series algorithm, for the record. Tiles of two versions do not fit together.
SERIES_VERSION = 2


@dataclass(frozen=True)
class Request:
    """Holds what the caller asked for. `memory` is the least budget among the team's processes.

    `psf` is a blur to undo, or a function that returns it for a file's picture. `by_product` is
    as for a `Source`.
    """

    model: str | models.Model
    given: dict[str, Any]
    memory: int
    team: teams.Team
    psf: Any = None
    by_product: str = ""


@dataclass(frozen=True)
class Settled:
    """Holds a plan, its tiles, and the `record` of both that a journal keeps.

    If it is `resumed`, the tiles that the journal lists are done.
    """

    plan: Plan
    tiling: tilings.Tiling
    record: dict[str, Any]
    resumed: bool = False


@contextlib.contextmanager
def _progress(done: int, total: int, shown: bool) -> Iterator[Callable[[], Any]]:
    """Yield a function that counts a tile, on a terminal's bar or in a log line for each tenth."""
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
    """Plans and runs one image's tiles. `pixels` are as stored, and `options` their file's own."""

    def __init__(
        self, pixels: Any, coding: work.Coding, options: dict[str, Any], request: Request
    ) -> None:
        given, psf = options | request.given, request.psf
        if callable(psf):
            psf, given = psf(coding, given)
        self.source = Source(
            pixels, given, LARGE_OPTIONS, coding.decode, psf=psf, by_product=request.by_product
        )
        self.coding, self.request, channel = coding, request, self.source.layout.channel
        self.channels = 1 if channel is None else pixels.shape[channel]
        self.asked = planning.request(self.source, request.model)
        device, real = self.source.options.device, self.source.layout.real
        self.device_memory = request.team.device_budget(device, real) if device else 0
        if request.team.size == 1:
            self.source.pin_device()

    def inputs(self, settled: Settled) -> work.Inputs:
        arrays = settled.plan.recipe.arrays(self.source)
        return work.Inputs(self.source.pixels, arrays, settled.tiling)

    def _cost(self, plan: Plan) -> Callable[[tuple[int, ...]], int]:
        """Return a tile's bytes. Those on a device count by their share of its own budget."""

        def cost(window: tuple[int, ...]) -> int:
            host = work.cost(plan, self.channels, window)
            own = plan.device_bytes(window) if self.device_memory else 0
            if plan.options.device in (None, devices.TORCH_CPU):
                return host + own
            return max(host, own * self.request.memory // self.device_memory)

        return cost

    def _plan(self, patches: Stack, asked: Recipe) -> Plan:
        memory = self.request.memory
        return planning.plan(self.source, asked, memory=memory, patches=patches, describes=True)

    def _tiling(self, plan: Plan, steps: Sequence[int]) -> tilings.Tiling:
        source, memory, shape = self.source, self.request.memory, tuple(self.source.pixels.shape)
        by_rows = max(steps) == 1
        steps = [
            shape[axis] if axis == source.layout.channel else math.lcm(*pair)
            for axis, pair in enumerate(zip(steps, plan.blocks[0], strict=True))
        ]
        periodic = source.options.boundary == "periodic"
        whole = tilings.Tiling(shape, shape, plan.halo(), periodic, plan.blocks[1])
        workers = self.request.team.size
        try:
            return tilings.fit(whole, steps, self._cost(plan), memory, workers, by_rows)
        except tilings.TooLittleMemory:
            if plan.options.device in (None, devices.TORCH_CPU):
                raise
        # This raises if the host is at fault.
        tilings.fit(whole, steps, functools.partial(work.cost, plan, self.channels), memory)
        raise MemoryError(
            f"not even one tile fits in the {resources.format_bytes(self.device_memory)} that "
            f"this process may use on {plan.options.device}; free it, or leave the device out"
        )

    def _smaller(self, plan: Plan, patches: Stack) -> Iterator[tuple[Plan, str]]:
        """Yield plans that need less memory where the choice is ours, each with its warning."""
        if (series := plan.recipe.series) and not self.asked.series:
            most = min(series.window, plan.layout.frames)
            for window in (n for n in SHORTER_WINDOWS if n < most):
                recipe = plan.recipe.replace(series=dataclasses.replace(series, window=window))
                words = (
                    f"there is too little memory to join {most} frames at a time, so {window} are "
                    "joined: more noise stays, and faint changes are lost more easily"
                )
                yield dataclasses.replace(plan, recipe=recipe), words
        elif self.asked.prefers_network and not plan.recipe.deconvolution:
            words = "the network's tiles need more memory, so a variational model is used"
            yield self._plan(patches, self.asked.replace(denoiser=models.Variational())), words

    def _planned(self, patches: Stack, steps: Sequence[int]) -> tuple[Plan, tilings.Tiling]:
        """Return the best plan whose tiles fit in memory, and warn if a better one did not."""
        best, refusals = self._plan(patches, self.asked), []
        for plan, words in itertools.chain([(best, "")], self._smaller(best, patches)):
            try:
                tiling = self._tiling(plan, steps)
            except tilings.TooLittleMemory as error:
                refusals.append(error)
                continue
            if words:
                enough = resources.format_bytes(1.05 * refusals[0].needed)
                warn(f"{words}; to avoid that, allow {enough} with memory= or --memory")
            return plan, tiling
        raise min(refusals, key=lambda error: error.needed)

    def _fresh(self, patches: Stack, steps: Sequence[int], asked: dict[str, Any]) -> Settled:
        plan, tiling = self._planned(patches, steps)
        record = {
            "settled": records.of_model(plan.model),
            "iterations": plan.counts.each,
            "converged": plan.converged,
            "tile": tiling.tile,
            "halo": tiling.halo,
        }
        record |= {"joining": SERIES_VERSION} if plan.layout.frames else {}
        return Settled(plan, tiling, asked | record)

    def _resumed(self, patches: Stack, record: dict[str, Any], asked: dict[str, Any]) -> Settled:
        given = self.asked.denoiser.values() if self.asked.denoiser else {}
        model = records.to_model(record["settled"], given | self.asked.per_pixel)
        counts = IterationCounts(record["iterations"], fixed=True)
        recipe, converged = stored.to_recipe(model), record["converged"]
        plan = planning.resumed(
            self.source,
            self.asked,
            patches,
            recipe,
            memory=self.request.memory,
            counts=counts,
            converged=converged,
        )
        shape, tile, halo = map(tuple, (self.source.pixels.shape, record["tile"], record["halo"]))
        periodic = self.source.options.boundary == "periodic"
        tiling = tilings.Tiling(shape, tile, halo, periodic, plan.blocks[1])
        if (needed := self._cost(plan)(tiling.window)) > self.request.memory:
            raise ValueError(
                f"cannot resume: the run's tiles need memory={resources.format_bytes(needed)}"
            )
        return Settled(plan, tiling, asked | record, resumed=True)

    def settle(
        self, steps: Sequence[int], record: dict[str, Any] | None = None, metadata: str = ""
    ) -> Settled:
        """Return a new plan with tiles in multiples of `steps`, or the one that `record` holds."""
        source, patches = self.source, self.source.sample(self.asked.arrays(self.source))
        dtypes = source.pixels.dtype, self.coding.dtype
        known = source.sample(design=sample.scattered) if source.layout.batch else patches
        asked = resuming.identity(source.layout, known, self.asked, source.options, dtypes)
        if source.psf is not None:
            asked["PSF"] = work.digest(*(one.ravel() for one in blurred.blurs_of(source).cleaned))
        asked["metadata"] = f"{source.by_product}{self.coding.description} {metadata}"
        if record:
            if ("PSF" in record) != ("PSF" in asked):
                raise resuming.refusal("PSF")
            for name, value in asked.items():
                if record.get(name, value) != value:
                    raise resuming.refusal(name)
            if not source.layout.frames or record.get("joining") == SERIES_VERSION:
                return self._resumed(patches, record, asked)
            warn(
                "the unfinished run was begun by a version that joined frames in another way, "
                "so it starts again from the first tile"
            )
        return self._fresh(patches, steps, asked)

    def run(
        self, settled: Settled, store: Any, missing: Sequence[int], journal: Journal | None = None
    ) -> set[float]:
        """Write the `missing` tiles to `store`, and return the fill values found in this rank's."""
        team, options, tiling = self.request.team, self.source.options, settled.tiling
        fills = set[float]()
        budget = self.request.memory, self._cost(settled.plan)(tiling.window)
        job = work.Work(
            self.inputs(settled), store, self.coding, settled.plan, bool(journal), *budget
        )
        total, left = len(team.mine(range(len(tiling)))), len(team.mine(missing))

        def commit(group: list[Done]) -> None:
            if journal:
                if not team.syncs:
                    job.sync([tile.number for tile in group])
                with work.writing():
                    journal.note(group)

        with (
            _progress(total - left, total, options.progress and team.leads) as advance,
            Ledger(commit, total) as ledger,
        ):

            def finished(tile: Done) -> None:
                ledger.add(tile)
                fills.update(tile.fills)
                advance()

            team.run(job, missing, options.threads, finished)
        return fills
