"""Defines `denoise_large` and `deblur_large`, for images and files that do not fit in memory."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import DTypeLike

from fastdenoise import io, models
from fastdenoise.api.docstrings import with_options
from fastdenoise.core.source import Source
from fastdenoise.io import choice, convert, needs
from fastdenoise.io.image import joined
from fastdenoise.io.ownership import Claim
from fastdenoise.io.samples import samples_of
from fastdenoise.options import LARGE_OPTIONS, LargeOptions, Result
from fastdenoise.run import large, planning, teams
from fastdenoise.run.file_parts import array_part, file_part
from fastdenoise.run.stream import Request


@with_options(LargeOptions)
def denoise_large(
    source: Any,
    out: Any,
    model: str | models.Model = "auto",
    *,
    memory: float | str | None = None,
    resume: bool | None = None,
    comm: Any = None,
    dtype: DTypeLike | None = None,
    dataset: str | Sequence[str] = (),
    **options: Unpack[LargeOptions],
) -> Result:
    """Denoise tile by tile, with the parameters and the iteration count settled once for all tiles.

    Parameters
    ----------
    source : array_like or path
        Anything with a shape, a dtype and slices, such as a memmap, or a Zarr, HDF5 or Dask array.
        A file keeps its dtype, axes and metadata, as it does on the command line.
    out : array_like or path
        A path gets its name only when it is whole, and grows in ``NAME.partial`` until then.
        A second job on the same path gets a BlockingIOError.
    model : str or Model, default "auto"
        As for `denoise`.
    memory : int or str, optional
        The budget of each process, such as "2GB". By default it is half of what it may use.
    resume : bool, optional
        What to do if an unfinished run is found: True finishes it, False starts over, and
        None refuses.
    comm : mpi4py.MPI.Comm, optional
        Its ranks share the tiles. They must all make this call.
    dtype : dtype, optional
        The type of an output that is a path.
    dataset : str or sequence of str, optional
        The arrays of a file to denoise, whatever its convention says.
    **options

    Returns
    -------
    Result
        Its `image` is `out`. Its `objective` is NaN, and it has no `error_bound`.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(size=(600, 600)).astype("float32")
    >>> result = fd.denoise_large(noisy, np.empty_like(noisy), fd.TV(1.0), memory="4MB")
    >>> bool(result.image.std() < 0.2)
    True
    """
    return _run(source, out, None, model, memory, resume, comm, dtype, dataset, dict(options))


@with_options(LargeOptions)
def deblur_large(
    source: Any,
    out: Any,
    psf: Any,
    model: str | models.Model = "auto",
    *,
    memory: float | str | None = None,
    resume: bool | None = None,
    comm: Any = None,
    dtype: DTypeLike | None = None,
    dataset: str | Sequence[str] = (),
    **options: Unpack[LargeOptions],
) -> Result:
    """Deblur by Richardson–Lucy tile by tile, with its parameters settled once for all tiles.

    Parameters
    ----------
    source, out : array_like or path
        As for `denoise_large`.
    psf : array_like, PSF, list of PSF, or Microscope
        As for `deblur`.
    model : str or RichardsonLucy, default "auto"
        "auto" also denoises first where that helps.
    memory, resume, comm, dtype, dataset : optional
        As for `denoise_large`.
    **options

    Returns
    -------
    Result
        Its `image` is `out`, and its `model` has every parameter filled in.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(20, (300, 300)).astype("float32")
    >>> out = np.empty_like(counts)
    >>> fd.deblur_large(counts, out, np.ones((3, 3)), fd.RichardsonLucy(5), memory="4MB").iterations
    5
    """
    if psf is None:
        raise TypeError("deblur_large needs a PSF: an array, a PSF or a Microscope")
    return _run(source, out, psf, model, memory, resume, comm, dtype, dataset, dict(options))


def _run(
    source: Any, out: Any, psf: Any, model: str | models.Model, memory: float | str | None,
    resume: bool | None, comm: Any, dtype: Any, dataset: str | Sequence[str],
    options: dict[str, Any],
) -> Result:  # fmt: skip
    team = teams.Team() if comm is None else teams.Ranks(comm)
    given = planning.with_series_axis(model, {"progress": os.isatty(2), **options})
    to_path = isinstance(out, str | os.PathLike)
    with team.guarded(), contextlib.ExitStack() as claims, contextlib.ExitStack() as closer:
        models.as_model(model)
        budget = team.least(team.budget(memory))
        if to_path:
            team.once(claims.enter_context(Claim(out)).take)
        elif resume or dtype:
            raise ValueError("resume and dtype need out to be a path")
        dtype = dtype if to_path else getattr(out, "dtype", None)
        if isinstance(source, str | os.PathLike):
            datasets = (dataset,) if isinstance(dataset, str) else tuple(dataset)
            choice.require_an_image(images := closer.enter_context(io.opened(source, datasets)).all)
            if to_path:
                needs.check(joined(images), Path(out))
                dtype = convert.allowed_dtype(images[0], Path(out), dtype)
            each = [samples_of(one, None if one.fixed else dtype) for one in images]
            for one in each if options.get("stripe_axis") is not None else ():
                one.check_destriping()
            parts = [file_part(Path(source), datasets, i, one) for i, one in enumerate(each)]
            blur = psf if psf is None else functools.partial(_in_micrometres, psf, options)
            parts = parts if to_path else [p for p in parts if not p.output.fixed] or parts
        elif dataset:
            raise ValueError("dataset needs source to be a path")
        else:
            opened = Source(source, given, LARGE_OPTIONS)
            parts, given, blur = [array_part(opened, dtype)], opened.given, psf
        request = Request(model, given, budget, team, blur)
        if to_path:
            plans = large.stream_to_path(parts, Path(out), request, resume, closer.close)
        elif len(parts) > 1:
            raise ValueError(f"the file holds {len(parts)} images, so out must be a path")
        else:
            plans = [large.stream_to_array(parts[0], out, request)]
    if not plans:
        return Result(out, models.TV(0), 0, True, math.nan, None)
    iterations = max(plan.counts.most for plan in plans)
    converged = all(plan.converged for plan in plans)
    report = iterations, converged, math.nan, None, plans[0].noise, plans[0].devices()
    return Result(out, plans[0].model, *report, plans[0].counts.solver)


def _in_micrometres(psf: Any, typed: Any, samples: Any, given: dict[str, Any]) -> tuple[Any, Any]:
    """Return the PSF and the options for a file's picture, whose own spacing has a unit."""
    return psf, given if "spacing" in typed else given | {"spacing": samples.micrometres()}
