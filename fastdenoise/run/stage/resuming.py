"""Checks that an unfinished run is the one that is asked for, and which of its tiles to keep."""

import hashlib
import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common import maps
from fastdenoise.common.notices import warn
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import Stack
from fastdenoise.models import records
from fastdenoise.options import Options
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import targets, work
from fastdenoise.run.stage import stores
from fastdenoise.run.stage.journal import START_OVER, Done


def _sha(*arrays: Any) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for box in maps.boxes(array.shape):
            digest.update(np.ascontiguousarray(array[box]).data)
    return digest.hexdigest()


def stamp(source: Any) -> list[int] | None:
    """Return the size and modification time of the source's file, or None unless it is one."""
    place = targets.location(source)
    if not place or not (path := Path(place[0])).is_file():
        return None
    return [path.stat().st_size, path.stat().st_mtime_ns]


def identity(
    layout: Layout, patches: Stack, recipe: Recipe, options: Options, dtypes: tuple[Any, Any]
) -> dict[str, Any]:
    """Return what a resume must match, in JSON's types. `dtypes` are the input's and output's."""
    model = stored.to_model(recipe)
    asked: dict[str, Any] = {
        "input": [layout.shape, dtypes[0].name, _sha(patches.images)],
        "parameters": [
            # Format 1 stores "variational" as None too.
            None if model in (models.Auto(), models.Variational()) else records.of_model(model),
            _sha(*recipe.per_pixel.values()),
            [layout.batch, layout.channel, layout.spacing, layout.color],
            [options.boundary, options.tol, options.max_iter, options.stop],
            dtypes[1].name,
        ],
    }
    # Defaults are left out, since stages of earlier releases lack these options.
    asked["parameters"] += [options.strength] * (options.strength != 1)
    asked["parameters"] += [["series", layout.series]] * (layout.series is not None)
    asked["parameters"] += [["stripes", layout.stripes]] * bool(layout.stripes)
    asked["choice"] = [options.sigma, options.color is None, model == models.Auto()]
    asked["choice"] += [options.doubt] * (options.doubt != "keep")
    asked["choice"] += [options.noise.to_json()] if options.noise else []
    asked["bounds"] = options.bounds and list(map(repr, options.bounds))
    return dict(json.loads(json.dumps(asked, default=float)))


def refusal(difference: str) -> ValueError:
    """Return the error for a run that differs in `difference`, such as a key of `identity`."""
    difference = "values of the PSF" if difference == "PSF" else difference
    words = (
        "settings of sigma, noise, doubt, color or the model"
        if difference == "choice"
        else difference
    )
    return ValueError(f"cannot resume: the unfinished run had other {words}; {START_OVER}")


def _weak_checksum(block: np.ndarray) -> str:
    """Return the checksum of format 1, which is the CRC of the rows' sums."""
    bits = np.ma.getdata(block).view(f"u{min(block.itemsize, 8)}")
    return str(zlib.crc32(np.ascontiguousarray(bits.sum(axis=-1, dtype=bits.dtype)).tobytes()))


def _has_a_hole(values: np.ndarray, block: np.ndarray) -> bool:
    """Return whether a row of `values` is all zero, though that of the input `block` is not.

    Format 1 logged tiles before they were on the disk, and what was lost reads as zeros.
    """
    lines, given = (a.reshape(-1, a.shape[-1]) for a in (values, np.ma.getdata(block)))
    return bool((~lines.any(axis=1) & given.any(axis=1)).any())


@dataclass(frozen=True)
class Check:
    """Reads one finished tile's input and result, once each."""

    inputs: work.Inputs
    store: stores.Staged

    def __call__(self, tile: Done) -> Done | bool:
        """Return the tile if it can be kept, and else whether its input is still the same."""
        block, arrays = self.inputs.read(tile.number)
        read = work.digest(block, *arrays.values())
        core = block[self.inputs.tiling[tile.number].inner]
        if tile.read != (read if tile.written else _weak_checksum(core)):
            return False
        try:
            values = self.store.read(tile.number)
        except (OSError, ValueError, RuntimeError, EOFError):
            return True
        written = work.digest(values)
        whole = written == tile.written if tile.written else not _has_a_hole(values, core)
        return Done(tile.number, read, written) if whole else True


def kept(checked: list[Done | bool], record: dict[str, Any], inputs: work.Inputs) -> list[Done]:
    """Return the tiles that need not be solved again. Raise if any tile's input has changed."""
    if False in checked:
        raise refusal("input" + (", or another mask" if "mask" in inputs.arrays else ""))
    tiles = [tile for tile in checked if isinstance(tile, Done)]
    if record["format"] == 1 and tiles:
        then, now = record.get("stamp"), stamp(inputs.source)
        if then and now and then != now:
            warn(
                "the input's size or date has changed, and the version that began this run kept "
                "no hash of it, so all its tiles are solved again"
            )
            return []
        if not (then and now) or "mask" in inputs.arrays:
            warn(
                "the version that began this run kept only weak checksums of the input, and none "
                f"of a mask; if either has changed, {START_OVER}"
            )
    return tiles
