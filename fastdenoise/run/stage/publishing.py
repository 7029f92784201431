"""Streams the images of one output into its stage, and gives the output its name when whole.

All checks come before the first change to the disk, so that a refused run changes nothing.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

from fastdenoise.io import atomic, history
from fastdenoise.io.image import Image, warn
from fastdenoise.run import teams, work
from fastdenoise.run.plan import Plan
from fastdenoise.run.stage import resuming, stores
from fastdenoise.run.stage.journal import Done, Journal
from fastdenoise.run.stage.staging import Stage
from fastdenoise.run.stream import Settled, Stream


def _gather(store: stores.FilePerTile, span: range) -> None:
    with work.writing():
        store.gather(span)


class Publication:
    """Takes one output from its checks to its final name. Every process of the team makes one.

    `streams` has None for an image that is only copied. The leader must hold the claim on `path`.
    """

    def __init__(
        self, path: Path, images: list[Image], streams: list[Stream | None], team: teams.Team
    ) -> None:
        self.stage, self.team = Stage(path, images), team
        self.stage.own = team.once(lambda: self.stage.own)
        self.streams = {index: stream for index, stream in enumerate(streams) if stream}

    @contextlib.contextmanager
    def _blaming(self) -> Iterator[None]:
        """Raise a failed write as an OSError that names the output, or says that it was lost."""
        try:
            yield
        except work.CannotWrite as error:
            self.stage.check_held()
            with atomic.blaming(self.stage.name):
                raise OSError(*error.args) from error

    def _on_leader(self, action: Callable[[], object]) -> None:
        """Let the leader run `action`, which writes to the stage."""

        def step() -> None:
            with self._blaming(), work.writing():
                action()

        self.team.once(step)

    def _check(self, index: int, resumes: bool) -> tuple[Settled, list[Done]]:
        """Return an image's plan and tiling, and the tiles that it keeps. This changes nothing."""
        stage, team, stream = self.stage, self.team, self.streams[index]

        def settle() -> tuple[Settled, list[Done], stores.Staged]:
            journal = stage.journal(index)
            record = journal.record() if resumes else None
            settled = stream.settle(stage.steps(index), record, stage.description())
            done = journal.done() if settled.resumed else {}
            logged = [done[number] for number in sorted(done) if number < len(settled.tiling)]
            return settled, logged, stage.store(index, settled.tiling, stage.last_home())

        settled, logged, store = team.once(settle)
        if not logged:
            return settled, []
        inputs = stream.inputs(settled)
        checked = team.map(resuming.Check(inputs, store), logged)
        return settled, team.once(lambda: resuming.kept(checked, settled.record, inputs))

    def _start(
        self, index: int, settled: Settled, kept: list[Done]
    ) -> tuple[Journal, stores.Staged]:
        """Begin an image's journal with the `kept` tiles, and return it and the store."""
        journal, store = (
            self.stage.journal(index),
            self.stage.store(index, settled.tiling, self.stage.own),
        )
        with self._blaming(), work.writing():
            if kept and settled.record["format"] == 1:
                store.sync([tile.number for tile in kept])
            self.stage.check_held()
            journal.start(settled.record, kept)
        if isinstance(store, stores.FilePerTile):
            in_place = frozenset(tile.number for tile in kept if not store.holds(tile.number))
            store = dataclasses.replace(store, in_place=in_place)
        return journal, store

    def _confirm_logged(self, journal: Journal, tiles: int, plan: Plan) -> Plan:
        """Raise unless all tiles are logged, repeat their warnings, and add their fill values."""
        self.stage.check_held()
        if missing := set(range(tiles)) - set(journal.done()):
            raise ValueError(
                f"{len(missing)} of {tiles} tiles are not logged in {journal.folder}, so "
                f"{self.stage.name} was not written; resume to finish them"
            )
        for message in journal.notes("warning"):
            warn(message)
        return plan.having_found(map(float, journal.notes("fill")))

    def _stream_image(self, index: int, settled: Settled, kept: list[Done]) -> Plan:
        """Solve an image's missing tiles, and return its plan."""
        team, stream, tiles = self.team, self.streams[index], len(settled.tiling)
        journal, store = team.once(lambda: self._start(index, settled, kept))
        missing = sorted(set(range(tiles)) - {tile.number for tile in kept})
        with self._blaming():
            stream.run(settled, store, missing, journal)
            plan = team.once(lambda: self._confirm_logged(journal, tiles, settled.plan))
            if isinstance(store, stores.FilePerTile):
                team.map(functools.partial(_gather, store), store.spans(stream.request.memory))
        return plan

    def _stamps(self) -> list[list[int] | None]:
        return [resuming.stamp(stream.source.pixels) for stream in self.streams.values()]

    def _check_unchanged(self, stamps: list[list[int] | None]) -> None:
        if self._stamps() != stamps:
            raise ValueError("the input changed while it was being read; run again, or resume")

    def run(self, resume: bool | None, close_source: Callable[[], None]) -> list[Plan]:
        """Write the output, and return the plan of each image that was denoised."""
        stage, team = self.stage, self.team
        if resume and team.once(lambda: stage.was_published() and self._in_place()):
            # Running again would denoise the result.
            team.once(lambda: atomic.discard(stage.folder))
            return []
        resumes, stamps = team.once(lambda: (stage.resumes(resume), self._stamps()))
        if not resumes:
            team.once(lambda: stage.check_room(team.size > 1))
        checked = {index: self._check(index, resumes) for index in self.streams}
        try:
            team.once(lambda: self._take_over(resumes))
            plans = [self._stream_image(index, *found) for index, found in checked.items()]
            team.once(lambda: self._check_unchanged(stamps))
            for index, plan in zip(checked, plans, strict=True):
                stage.images[index] = stage.images[index].replace(history=history.line(plan.model))
            self._on_leader(
                lambda: stage.complete({i: s.source.pixels for i, s in self.streams.items()})
            )
            close_source()
            self._on_leader(stage.publish)
        except BaseException:
            if team.leads:
                stage.abandon()
            raise
        return plans

    def _take_over(self, resumes: bool) -> None:
        with atomic.blaming(self.stage.name):
            self.stage.take_over(resumes, self.team.size > 1)

    def _in_place(self) -> bool:
        """Return whether the output replaces the input."""
        names = (
            getattr(stream.source.pixels, "filename", None) for stream in self.streams.values()
        )
        return any(name and atomic.real(name) == self.stage.path for name in names)
