"""Checks the files that `--removed` and `--uncertainty` name, and encodes their pixels."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastdenoise.cli import paths
from fastdenoise.cli.paths import Pair
from fastdenoise.io import formats
from fastdenoise.io.image import Image
from fastdenoise.io.samples import Samples

NOTES = {"removed": "what was removed", "uncertainty": "the expected error"}
# For each by-product, the pair that writes it, by the real path of its input.
Targets = dict[str, dict[str, Pair]]


def _absolute(pair: Pair) -> Pair:
    """Return the pair as a cluster's workers need it, which have other working folders."""
    source, target = (name and str(Path(name).absolute()) for name in pair[:2])
    return Pair(source, target, tuple(map(_absolute, pair.slices)))


def targets(given: dict[str, Any], pairs: list[Pair], per_slice: bool, joins: bool) -> Targets:
    """Return where the by-products go, or raise if one would be lossy or replace another file."""
    found: Targets = {}
    taken = {os.path.realpath(name) for p in pairs for one in (p, *p.slices) for name in one[:2]}
    taken |= {os.path.realpath(name) for name in given["other_inputs"]}
    for name in filter(given.get, NOTES):
        listed = paths.listing(given["inputs"], given[name], "tif", per_slice, joins).pairs
        for target in (one.target for pair in listed for one in pair.outputs):
            if os.path.realpath(target) in taken:
                raise click.UsageError(f"--{name} would replace {target}; choose another name")
            entry = formats.for_output(Path(target))
            if entry.name == "cbf" or "float32" not in (entry.dtypes or "float32"):
                raise click.UsageError(
                    f"--{name} needs floats, which {entry.label} cannot hold; write a TIFF"
                )
            taken.add(os.path.realpath(target))
        found[name] = {
            os.path.realpath((pair.slices or [pair])[0].source): _absolute(pair) for pair in listed
        }
    return found


def removed(values: np.ndarray, result: np.ndarray, options: dict[str, Any]) -> np.ndarray:
    """Return the input less the result, with NaN where there is no data."""
    with np.errstate(invalid="ignore"):
        difference = np.ma.filled(values - result, np.nan)
    return np.where(options["mask"], np.nan, difference) if "mask" in options else difference


@dataclasses.dataclass(frozen=True)
class Differences(Samples):
    """Encodes differences of intensities as floats, with NaN where there is no data."""

    @classmethod
    def of(cls, samples: Samples) -> "Differences":
        dtype = samples.image.data.dtype
        real = np.dtype("f8" if dtype.itemsize > 4 else "f4")
        fields: dict[str, Any] = vars(samples) | {"dtype": dtype if dtype.kind == "c" else real}
        return cls(**fields)

    def encode(self, block: np.ndarray, result: np.ndarray) -> np.ndarray:
        # Alpha stays as it is.
        whole = block.astype(self.dtype)
        whole[self._without_alpha(block)] = np.ma.getdata(result)
        return whole

    def holding(self, data: Any) -> Image:
        plain: dict[str, Any] = dict.fromkeys(("bits", "valid", "nodata", "nodata_range", "icc"))
        color = "rgb" if self.image.color == "rgb" else "gray"
        return self.image.replace(
            data=data, scale=1.0, offset=0.0, more_nodata=(), color=color, **plain
        )
