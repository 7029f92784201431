"""Applies the command's flags to the images of a file."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastdenoise import io
from fastdenoise.auto import repeats, witnessing
from fastdenoise.cli import files, paths
from fastdenoise.cli.paths import Pair
from fastdenoise.common.kinds import Noise
from fastdenoise.core.source import Source
from fastdenoise.io import choice
from fastdenoise.io.image import Image
from fastdenoise.io.samples import Samples, samples_of
from fastdenoise.kernels.engine import threads
from fastdenoise.run import file_parts

# A map with more values than this stays in its file.
LARGE_MAP = 2**20


class _MapFile:
    """Reads parts of a map of the noise's level from its file."""

    def __init__(self, path: Path, image: Image) -> None:
        part = file_parts.file_part(path, (), 0, samples_of(image))
        # The copy opens the file for itself, as it would in another process.
        self.pixels, self.decode = copy.copy(part.source), part.coding.decode
        self.shape, self.ndim = self.pixels.shape, len(self.pixels.shape)
        self.dtype = image.intensities(np.zeros(1, image.data.dtype)).dtype

    def __getitem__(self, box: tuple[slice, ...]) -> np.ndarray:
        return self.decode(self.pixels[box])


def _levels_in(path: str) -> Any:
    state = Path(path).absolute(), Path(path).stat().st_mtime_ns
    return _read_levels(*state)


@functools.lru_cache(maxsize=1)
def _read_levels(path: Path, _modified: int) -> Any:
    """Return a map of the noise's level. It is cached, so that a batch reads it once."""
    with io.opened(path) as image:
        streams = getattr(image.data, "streams", True) and not image.alpha
        if streams and math.prod(image.data.shape) > LARGE_MAP:
            return _MapFile(path, image)
        return np.atleast_1d(samples_of(image).decode(io.loaded(image).data))


@dataclass(frozen=True)
class Reading:
    """Holds the flags that say how a file's array is to be understood."""

    axes: str | None = None
    per_slice: bool = False
    color: str | None = None
    spacing: str | None = None
    threads: int | None = None
    sigma: float | str | None = None
    nodata: tuple[float, ...] = ()
    dataset: tuple[str, ...] = ()
    series: str | None = None
    stripes: str | None = None
    doubt: str | None = None
    noise: Noise | None = None

    @classmethod
    def take(cls, flags: dict[str, Any]) -> "Reading":
        """Remove this class's flags from `flags`, and return them as a `Reading`."""
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(**{name: flags.pop(name) for name in names if name in flags})

    def _with_axes(self, image: Image) -> Image:
        """Return the image with the axes that --axes gives it."""
        if not self.axes or image.fixed:
            return image
        axes, shape = self.axes.upper(), image.data.shape
        if len(axes) != len(shape) or not axes.isalpha() or any(axes.count(a) > 1 for a in "ZYXCS"):
            raise ValueError(
                f"--axes {self.axes} does not fit the image: it has {image.axes}, of shape {shape}"
            )
        if image.alpha and axes.find("S") != image.axes.find("S"):
            raise ValueError(f"--axes must keep S where it is in {image.axes}, as that holds alpha")
        three = "S" in axes and shape[axes.index("S")] - len(image.alpha) == 3
        color = (
            "gray" if "S" not in axes else "rgb" if three and image.color == "gray" else image.color
        )
        return image.replace(axes=axes, color=color, angle=None)

    def samples(self, image: Image, dtype: Any = None, fills: bool = False) -> Samples:
        dtype, nodata = (None, ()) if image.fixed else (dtype, self.nodata)
        samples = samples_of(self._with_axes(image), dtype, self.per_slice, fills, nodata)
        if image.fixed:
            return samples
        return dataclasses.replace(samples, series=self.series, stripes=self.stripes)

    def overrides(self) -> dict[str, Any]:
        """Return the options of `solve` that replace the file's own."""
        try:
            spacing = self.spacing and [float(size) for size in self.spacing.split(",")]
        except ValueError:
            raise ValueError(f"--spacing takes numbers such as 3,1,1, not {self.spacing}") from None
        given = {
            "color": self.color,
            "spacing": spacing,
            "threads": self.threads,
            "doubt": self.doubt,
            "noise": self.noise,
            "sigma": _levels_in(self.sigma) if isinstance(self.sigma, str) else self.sigma,
        }
        return {name: value for name, value in given.items() if value is not None}

    def first(self, path: str) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the intensities of a file's first picture, and the options to solve it with."""
        choice.require_an_image(images := io.read(path, self.dataset).all)
        samples = self.samples(next((image for image in images if not image.fixed), images[0]))
        return samples.decode(samples.image.data), samples.options() | self.overrides()

    @contextlib.contextmanager
    def source(self, pair: Pair, alone: bool = False, more: Any = None) -> Iterator[Source]:
        """Open a file's first picture, with any `more` options.

        If it must be `alone`, a file with more pictures is refused.
        """
        with files.opened(pair, self.dataset) as file:
            choice.require_an_image(file.all)
            pictures = [one for one in file.all if not one.fixed] or file.all
            if alone and len(pictures) > 1:
                raise ValueError(f"{pair.source} holds several images; choose one with --dataset")
            samples = self.samples(pictures[0])
            yield Source(
                samples.image.data,
                samples.options() | self.overrides() | (more or {}),
                None,
                samples.decode,
            )

    def with_evidence(
        self, inputs: Sequence[str], repeat: str | None, blank: bool = False
    ) -> "Reading":
        """Return this reading with the noise that a `repeat` or a `blank` input shows, if any."""
        if sum(map(bool, (self.noise, self.sigma is not None, repeat, blank))) > 1:
            raise click.UsageError("give only one of --sigma, --noise, --repeat and --blank")
        if not (repeat or blank):
            return self
        each = [
            paths.inputs_in(one, self.per_slice, False)
            for one in (inputs, [repeat] if repeat else [])
        ]
        if max(map(len, each)) > 1:
            raise click.UsageError(
                "the noise is measured on one file; for a batch, store it with "
                "inspect --save-noise, and pass --noise"
            )
        plain = dataclasses.replace(self, series=None, stripes=None)
        with contextlib.ExitStack() as opened, threads.limit(self.threads):
            first, *second = (
                opened.enter_context(plain.source(one[0], True)) for one in each if one
            )
            noise = (
                witnessing.of_blank(first)
                if blank
                else witnessing.of_pair(repeats.aligned(first, *second))
            )
        return dataclasses.replace(self, noise=noise)
