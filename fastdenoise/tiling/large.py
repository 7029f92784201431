"""`denoise_large`: images and files that do not fit in memory."""

import contextlib
import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import io, layout, models, resources
from fastdenoise.io.image import Image, check_size, plain
from fastdenoise.io.samples import Samples, samples_of
from fastdenoise.options import LARGE_OPTIONS, Options, Result
from fastdenoise.tiling import targets, teams
from fastdenoise.tiling.recipe import Recipe
from fastdenoise.tiling.staging import Stage
from fastdenoise.tiling.stream import Request, Stream
from fastdenoise.tiling.work import Coding, Plain

# Of the memory that the machine, its cgroup and `ulimit` allow.
DEFAULT_SHARE = 0.5


def budget(memory: float | str | None, team: teams.Alone) -> int:
    if memory is None:
        return int(DEFAULT_SHARE * resources.memory() / team.local)
    return resources.parse_bytes(memory)


@functools.lru_cache(maxsize=1)
def _reopened(filename: str, _changed: int) -> tuple[Image, contextlib.ExitStack]:
    closer = contextlib.ExitStack()
    return closer.enter_context(io.opened(filename)), closer


class FilePixels:
    """One image of an open file. Sent to another process, it opens the file there."""

    def __init__(self, path: Path, index: int, data: Any) -> None:
        self.filename, self.index, self._data = str(path.absolute()), index, data
        self.shape, self.dtype = tuple(data.shape), data.dtype

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_data": None}

    def __getitem__(self, index: Any) -> Any:
        if self._data is None:
            image, _ = _reopened(self.filename, Path(self.filename).stat().st_mtime_ns)
            self._data = image.all[self.index].data
        return self._data[index]


@dataclasses.dataclass(frozen=True)
class Part:
    """One image to stream. `output` describes its result, and `options` are its file's own."""

    source: Any
    coding: Coding
    output: Image
    options: dict[str, Any]


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), shape)


def file_part(path: Path, index: int, samples: Samples) -> Part:
    image = samples.image
    if not getattr(image.data, "streams", True):
        check_size(image.nbytes)
    blank = _blank(image.data.shape, image.data.dtype)
    # The coding travels to other processes, and an open file cannot.
    coding = dataclasses.replace(
        samples, image=image.replace(data=blank[(slice(1),) * blank.ndim], header={}, others=())
    )
    output = image if image.fixed else samples.holding(_blank(blank.shape, samples.dtype))
    return Part(FilePixels(path, index, image.data), coding, output, samples.options())


def _stream(
    part: Part, target: Any, request: Request, given: dict[str, Any], journal: Any = None
) -> Recipe:
    options = Options.parse(part.options | given, LARGE_OPTIONS)
    request = dataclasses.replace(request, options=options)
    return Stream(part.source, target, part.coding, request, journal).run()


def stream_to_path(
    parts: list[Part], path: Path, request: Request, given: dict[str, Any], resume: bool | None
) -> list[Recipe]:
    """The recipe of each part that is not `fixed`."""
    stage, team = Stage(path, [part.output for part in parts]), request.team
    opened = team.once(lambda: stage.open(resume))
    try:
        recipes = [
            _stream(part, target, request, given, stage.journal(index))
            for index, (part, target) in enumerate(zip(parts, opened, strict=True))
            if not part.output.fixed
        ]
    except Exception:
        if team.leads:
            stage.abandon()
        raise
    team.once(stage.finish)
    return recipes


def _array_part(source: Any, dtype: Any, given: dict[str, Any]) -> Part:
    source = source.data if layout.is_labelled(source) else source
    source = source if hasattr(source, "shape") and hasattr(source, "dtype") else np.asarray(source)
    roles = layout.Layout.of(source, Options.parse(given, LARGE_OPTIONS))
    output = plain(_blank(roles.shape, np.dtype(dtype or roles.dtype)))
    if roles.batch or given.get("channel_axis", "auto") != "auto":
        letters = dict(zip(reversed(roles.spatial), "XYZ", strict=False)) | {roles.channel: "C"}
        output = Image(
            output.data, "".join(letters.get(axis, "I") for axis in range(len(roles.shape)))
        )
    return Part(source, Plain(output.data.dtype), output, {})


def denoise_large(
    source: Any,
    out: Any,
    model: str | models.Model = "auto",
    *,
    memory: float | str | None = None,
    resume: bool | None = None,
    comm: Any = None,
    dtype: Any = None,
    **options: Any,
) -> Result:
    """Denoise tile by tile, with parameters and iteration counts settled once on a sample.

    Parameters
    ----------
    source : array_like or path
        Anything with a shape, a dtype and slices: a memmap, Zarr, HDF5 or Dask. A file keeps its
        dtype, axes and metadata, as it does on the command line.
    out : array_like or path
        A path gets its name only when it is whole, and grows in `<name>.partial` until then.
    memory : int or str
        The budget of each process, such as "2GB". By default, half of what it may use.
    resume : bool, optional
        What to do if an unfinished run is found: True finishes it, False starts over, and
        None refuses.
    comm : mpi4py.MPI.Comm, optional
        Shares the tiles among its ranks, which must all make this call.
    dtype : dtype, optional
        For an output that is a path.
    **options
        Those of `solve`, except `out` and `callback`. `progress` is on by default on a terminal.

    Returns
    -------
    Result
        Its `image` is `out`. It has no `objective` (NaN) and no `error_bound`.
    """
    team = teams.Alone() if comm is None else teams.Ranks(comm)
    given = {"progress": os.isatty(2)} | options
    with team.guarded(), contextlib.ExitStack() as closer:
        request = Request(models.as_model(model), Options(), budget(memory, team), team)
        to_path = isinstance(out, str | os.PathLike)
        if not to_path and (resume or dtype):
            raise ValueError("resume and dtype need out to be a path")
        dtype = dtype if to_path else getattr(out, "dtype", None)
        if isinstance(source, str | os.PathLike):
            images = closer.enter_context(io.opened(source)).all
            parts = [
                file_part(Path(source), i, samples_of(one, dtype)) for i, one in enumerate(images)
            ]
        else:
            parts = [_array_part(source, dtype, given)]
        if to_path:
            recipes = stream_to_path(parts, Path(out), request, given, resume)
        elif len(parts) > 1:
            raise ValueError(f"the file holds {len(parts)} images, so out must be a path")
        else:
            targets.check(parts[0].source, out, team.size > 1)
            recipes = [_stream(parts[0], out, request, given)]
    if not recipes:
        return Result(out, models.TV(0), 0, True, math.nan, None)
    iterations = max(recipe.iterations for recipe in recipes)
    return Result(
        out, recipes[0].model, iterations, all(r.converged for r in recipes), math.nan, None
    )
