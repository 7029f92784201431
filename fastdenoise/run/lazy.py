"""Runs a plan's tiles as a Dask graph."""

from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.core import wrappers
from fastdenoise.core.source import Source
from fastdenoise.models import Model
from fastdenoise.run import planning
from fastdenoise.run.plan import Plan
from fastdenoise.run.tiling import Tiling

# Chunks are merged until they are this many halos wide.
LEAST_HALOS = 4


def _solve_block(
    block: np.ndarray,
    *arrays: np.ndarray,
    plan: Plan,
    names: list[str],
    threads: int | None,
    tiling: Tiling,
    block_id: tuple[int, ...],
) -> np.ndarray:
    core, fills = tiling[int(np.ravel_multi_index(block_id, tiling.grid))].inner, list[float]()
    result = plan.solve(block, dict(zip(names, arrays, strict=True)), core, threads, fills)
    plan.having_found(fills)
    masked = np.ma.isMaskedArray(block)
    return np.ma.MaskedArray(result, np.ma.getmaskarray(block)) if masked else result


def _side(size: int, chunk: int, halo: int, step: int) -> int:
    """Return a tile's side: enough whole chunks to be a few halos wide, rounded up to `step`."""
    merged = chunk * max(1, -(-LEAST_HALOS * halo // chunk))
    return min(size, -(-merged // step) * step)


def _lazy(da: Any, array: Any, chunks: Any) -> Any:
    if wrappers.is_lazy(array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks, name=False, meta=np.empty((0,) * len(chunks), array.dtype))


def denoise(source: Source, model: str | Model) -> Any:
    """Return the lazy result, deblurred if the source has a PSF.

    Only a sample is computed now, to settle the plan.
    """
    da, (layout, options) = extras.need("dask.array", "dask"), (source.layout, source.options)
    asked, pixels = planning.request(source, model), source.pixels
    # The client of a cluster need not have a device itself.
    if extras.need("dask", "dask").config.get("scheduler", None) != "dask.distributed":
        planning.check_device(source)
    plan = planning.plan(source, asked, memory=0, patches=source.sample(asked.arrays(source)))
    halo, (steps, least) = plan.halo(), plan.blocks
    each = zip(layout.shape, pixels.chunksize, halo, steps, strict=True)
    sides = (one[0] if axis == layout.channel else _side(*one) for axis, one in enumerate(each))
    # Dask would move the border of a last chunk that is thinner than the halo.
    least = tuple(map(max, least, halo))
    tiling = Tiling(layout.shape, tuple(sides), halo, options.boundary == "periodic", least)
    chunks, arrays = tiling.chunks, plan.recipe.arrays(source)
    result = da.map_overlap(
        _solve_block,
        *(_lazy(da, array, chunks) for array in (pixels, *arrays.values())),
        depth=dict(enumerate(tiling.margins)),
        boundary="periodic" if tiling.periodic else "none",
        meta=pixels._meta.astype(layout.dtype),
        plan=plan,
        names=list(arrays),
        tiling=tiling,
        # Dask already runs a task on each core.
        threads=options.threads or (1 if len(tiling) > 1 else None),
    )
    return source.wrap(result.rechunk(pixels.chunks))
