"""Reads, solves and writes one file. These are separate steps, so that a batch can overlap them."""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from fastdenoise import io, models
from fastdenoise.api import denoising
from fastdenoise.auto import describing
from fastdenoise.cli import by_products, files, hints
from fastdenoise.cli.blurring import Blurring
from fastdenoise.cli.paths import Pair
from fastdenoise.cli.reading import Reading
from fastdenoise.common.kinds import Noise
from fastdenoise.core.layout import Layout
from fastdenoise.core.source import Source
from fastdenoise.io import atomic, choice, containers, convert, formats, history, pyramids
from fastdenoise.io.image import Image, warn
from fastdenoise.io.ownership import Claim
from fastdenoise.io.raw import RawArray
from fastdenoise.io.samples import Samples, flattens
from fastdenoise.kernels.engine import threads
from fastdenoise.models import records
from fastdenoise.options import Options
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.by_products import UNCERTAINTY_COPIES
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import file_parts, planning, teams
from fastdenoise.run.stage import staging

# Streaming, deblurring and inpainting are imported where they are used, for a quicker start.
if TYPE_CHECKING:
    from fastdenoise.run.stream import Request

# A file of so many values gets a progress bar, if it is the only one.
LARGE = 2**23
Details = list[dict[str, Any]]


class Solved(NamedTuple):
    """Holds a solved file, with `details` for each picture that was solved.

    `write` writes the output, or the draft whose path it is given.
    """

    write: Callable[[Path | None], None]
    details: Details
    contents: dict[str, list[str]]


def source_of(samples: Samples, options: dict[str, Any]) -> Source:
    return Source(samples.image.data, options, decode=samples.decode)


def _noise_record(found: Noise | None, samples: Samples, options: dict[str, Any]) -> dict[str, Any]:
    """Return the noise's JSON record. If none was `found`, measure the image or its sample."""
    if found is None:
        source = source_of(samples, options | {"stripe_axis": None})
        with threads.limit(source.options.threads):
            found = describing.measure(source.whole()[1] if source.in_memory else source.sample())
    return {
        "kind": found.kind,
        "sigma": found.sigma,
        "impulses": found.impulses,
        "channels": [{"kind": one.kind} | dataclasses.asdict(one) for one in found.channels],
        "findings": list(found.findings),
        "nodata": list(found.nodata),
        "doubts": list(found.doubts),
    }


def _are_equal(result: np.ndarray, values: np.ndarray) -> bool:
    first, second = np.ma.getdata(result), np.ma.getdata(values)
    # A few pixels nearly always show a change.
    some = (slice(None, None, 7),) * first.ndim
    return all(np.array_equal(first[part], second[part], equal_nan=True) for part in (some, ...))


def _details(
    model: models.Model, iterations: int, converged: bool, devices: dict[str, str] | None
) -> dict[str, Any]:
    found = records.of_model(model) | {"iterations": iterations, "converged": converged}
    return found | ({"devices": devices} if devices else {})


@dataclass(frozen=True)
class FileJob:
    """Says what to do to each file: inpaint given an `order`, deblur given a `psf`, or denoise.

    `spared` are the files that inputs need, and that no output may touch. `extra_targets` are the
    files for the by-products. A job that writes one `by_product` does so in place of the result.
    """

    reading: Reading
    options: dict[str, Any]
    model: models.Model | None = None
    dtype: str | None = None
    overwrite: bool = False
    with_noise: bool = False
    streams: bool = False
    memory: int | None = None
    device_memory: int = 0
    resume: bool = False
    progress: bool = False
    hints: bool = False
    bar: bool = False
    order: Literal[1, 2] | None = None
    mask: np.ndarray | None = field(default=None, repr=False)
    psf: Blurring | None = field(default=None, repr=False)
    extra_targets: by_products.Targets = field(default_factory=dict, repr=False)
    by_product: str = ""
    spared: frozenset[Path] = field(default=frozenset(), repr=False)

    @property
    def _recipe(self) -> Recipe:
        return stored.to_recipe(self.model or "auto")

    def _options(self, samples: Samples) -> dict[str, Any]:
        given = samples.options() | self.reading.overrides() | self.options
        return planning.with_series_axis(self.model or "auto", given)

    def _samples(self, image: Image, dtype: Any) -> Samples:
        samples = self.reading.samples(image, dtype, fills=self.order is not None)
        return (
            by_products.Differences.of(samples) if self.by_product and not image.fixed else samples
        )

    def _extras(self, pair: Pair) -> Iterator[tuple["FileJob", Pair]]:
        """Yield the job and the pair for each of a file's by-products that is yet to be written."""
        # They are written first, so a run that was cut off may have finished some.
        goes_on = self.resume and staging.folder_for(Path(pair.target)).exists()
        for name, targets in self.extra_targets.items():
            own = targets[os.path.realpath((pair.slices or [pair])[0].source)]
            if not (goes_on and os.path.lexists(own.target)):
                plain: dict[str, Any] = {"dtype": None, "with_noise": False, "hints": False}
                yield dataclasses.replace(self, by_product=name, extra_targets={}, **plain), own

    def with_threads(self, count: int | None) -> "FileJob":
        return dataclasses.replace(self, reading=dataclasses.replace(self.reading, threads=count))

    def _costs(self, samples: Samples) -> tuple[int, int]:
        """Return the bytes that solving a picture whole takes, on the host and on any device."""
        options, recipe = samples.options() | {"color": None}, self._recipe
        layout, has_blur = Layout.of(samples.image.data, Options.parse(options)), bool(self.psf)
        if self.psf:
            from fastdenoise.run import blurred

            if blurred.may_be_richardson_lucy(self.model or "auto"):
                psf, given = self.psf(samples, self._options(samples))
                source = Source(samples.image.data, given, None, samples.decode, psf=psf)
                recipe, has_blur = blurred.for_costs(source, recipe), False
        on_device = recipe.device_bytes(layout) if self.device_memory else 0
        more = UNCERTAINTY_COPIES if "uncertainty" in self.extra_targets else 0
        copies = (more + len(self.extra_targets)) * math.prod(layout.stacked) * layout.real.itemsize
        return recipe.peak_bytes(layout, has_blur) + copies, on_device

    def _fits(self, image: Image, sharing: int) -> bool:
        """Return whether `sharing` files like this one can be solved whole at the same time."""
        if not (self.streams or self.device_memory) and sharing == 1:
            return True
        # Beside the solve: this file, its result, and those being read and written.
        needed = 4 * sum(one.nbytes for one in image.all)
        each = [self._costs(self.reading.samples(one)) for one in image.all if not one.fixed]
        if self.device_memory and any(sharing * own > self.device_memory for _, own in each):
            return False
        needed += max((host for host, _ in each), default=0)
        return sharing * needed <= teams.Team().budget(self.memory)

    def _with_allowed_dtype(self, image: Image, pair: Pair) -> "FileJob":
        """Return this job, without a dtype that the output cannot take."""
        return dataclasses.replace(
            self, dtype=convert.allowed_dtype(image, Path(pair.target), self.dtype)
        )

    def _check_dtype(self, image: Image) -> None:
        """Refuse a type that would make one value of the whole image, as judged by a sample."""
        samples = self.reading.samples(image, self.dtype)
        if samples.dtype.kind not in "iu" or samples.dtype.name == image.data.dtype.name:
            return
        values = source_of(samples, samples.options()).sample().images
        limits, values = np.iinfo(samples.dtype), values[np.isfinite(values)]
        if values.size and flattens(values, np.rint(values).clip(limits.min, limits.max)):
            raise ValueError(
                f"its values, from {values.min():.4g} to {values.max():.4g}, would be one flat "
                f"value as {self.dtype}, since they are never rescaled; leave out --dtype"
            )

    def read(self, pair: Pair, whole: bool = True, sharing: int = 1) -> Image | None:
        """Check the pair and load its input, or return None if it cannot be solved whole.

        That is so if it must be streamed, or if `sharing` files of its size do not fit at once.
        """
        extras = [own for _, own in self._extras(pair)]
        for own in () if self.overwrite else (pair, *extras):
            files.refuse_to_replace(own)
        with files.opened(pair, self.reading.dataset) as image:
            formats.for_output(Path(pair.target), image.origin)
            choice.require_an_image(image.all)
            files.check_outputs(pair, image := files.sparing(image, self.spared), self.spared)
            for own in extras:
                files.check_outputs(own, image, self.spared)
            for one in image.all if self._with_allowed_dtype(image, pair).dtype else ():
                self._check_dtype(one)
            unfinished = self.streams and staging.folder_for(Path(pair.target)).exists()
            fits = whole and not unfinished and self._fits(image, sharing)
            if pair.slices and sharing == 1 and not fits and files.is_dicom(pair):
                warn("a DICOM series is solved whole, which takes more than --memory")
                fits = True
            if fits and pair.slices:
                # Each file's own reader names its faults.
                image = image.replace(data=np.asarray(image.data))
            return io.loaded(image) if fits else None

    @property
    def _note(self) -> str:
        """Return the output's note of what was asked for, which all slices of a series share."""
        task = "deblurred" if self.psf is not None else "denoised"
        task = f"{by_products.NOTES[self.by_product]} when {task}" if self.by_product else task
        if self.order is not None:
            return f"inpainted, order {self.order}"
        given = self.options | self.reading.overrides() | {"per_slice": self.reading.per_slice}
        given |= {"series": self.reading.series, "stripes": self.reading.stripes}
        given |= {"sigma": Path(sigma).name} if isinstance(sigma := self.reading.sigma, str) else {}
        given |= {"noise": f"{noise.sigma:.4g}"} if (noise := self.reading.noise) else {}
        flags = "".join(f", {k}={v}" for k, v in given.items() if v and k != "threads")
        return f"{task} by {self.model!r}{flags}" if self.model else f"{task} by auto{flags}"

    def _hint(self, samples: Samples) -> dict[str, str]:
        wanted = self.hints and not self.reading.series and self._recipe.prefers_network
        return hints.about_series(samples, self._options(samples)) if wanted else {}

    def _solve(self, image: Image) -> tuple[Callable[["FileJob"], Image], dict[str, Any]]:
        """Solve one picture. Return a function that encodes a job's output, and the details."""
        samples = self._samples(image, self.dtype)
        values, options = samples.decode(image.data), self._options(samples)
        noise, made = None, history.line(self._note)
        if self.order is not None:
            from fastdenoise.api import repairing

            if (own := options.pop("mask", None)) is not None:
                values = np.ma.MaskedArray(values, own)
            filled = repairing.inpaint(values, self.mask, order=self.order, **options)
            details: dict[str, Any] = {"model": "inpaint", "parameters": {"order": self.order}}
        else:
            model = self.model or "auto"
            options["progress"] = self.bar and values.size >= LARGE
            if self.psf is None:
                result = denoising.run(values, model, options, self.with_noise)
            else:
                from fastdenoise.api import deblurring

                psf, options = self.psf(samples, options)
                result = deblurring.solve_blurred(values, psf, model, options, self.with_noise)
            filled, noise, made = result.image, result.noise, history.line(result.model)
            details = _details(result.model, result.iterations, result.converged, result.devices)
            details |= self._hint(samples)
        if self.with_noise:
            details["noise"] = _noise_record(noise, samples, options)
        if self.progress and not (self.with_noise or self.dtype) and _are_equal(filled, values):
            details["unchanged"] = True

        error = None
        if "uncertainty" in self.extra_targets:
            error = denoising.run(values, model, options, False, "uncertainty").image

        def output(job: FileJob) -> Image:
            own, pixels = job._samples(image, job.dtype), filled
            if job.by_product:
                pixels = (
                    error
                    if job.by_product == "uncertainty"
                    else by_products.removed(values, filled, options)
                )
            return job._output(image, own, own.encode(image.data, pixels)).replace(history=made)

        return output, details

    def _output(self, image: Image, samples: Samples, data: Any) -> Image:
        # --axes steers the solve; the file keeps its own structure.
        return samples.holding(data).replace(axes=image.axes, color=image.color, note=self._note)

    def _request(self, team: teams.Team) -> "Request":
        from fastdenoise.run.stream import Request

        given = self.reading.overrides() | self.options | {"progress": self.progress}
        if not self.reading.series:
            given = planning.with_series_axis(self.model or "auto", given)
        memory = team.least(team.budget(self.memory))
        return Request(self.model or "auto", given, memory, team, self.psf, self.by_product)

    def _stream_frames(self, pair: Pair, team: teams.Team) -> Solved:
        """Stream a series of files. A tile needs a part of each, so they are joined first."""
        from fastdenoise.run import large

        datasets = self.reading.dataset
        # The system's own temporary folder may lie in the memory.
        scratch = atomic.hidden_folder(Path(pair.outputs[0].target))
        with files.opened(pair, datasets) as image, scratch as folder:
            shape, frames = tuple(image.data.shape), image.data
            source = RawArray.of_npy(folder / "input.npy", shape, frames.dtype).create()
            containers.copy(frames, source)
            samples = self._samples(image := image.replace(data=source), self.dtype)
            out = RawArray.of_npy(folder / "output.npy", shape, samples.dtype).create()
            part = file_parts.file_part(source.path, (), 0, samples)
            plan = large.stream_to_array(part, out, self._request(team))
            details = _details(plan.model, plan.counts.most, plan.converged, plan.devices())
            if self.with_noise:
                details["noise"] = _noise_record(plan.noise, samples, self._options(samples))
            output = self._output(image, samples, out).replace(history=history.line(plan.model))
            files.write(pair, [output], None)
        return Solved(lambda _: None, [details], choice.contents(image.all))

    def _stream(self, pair: Pair, team: teams.Team) -> Solved:
        """Solve and write a file in tiles."""
        from fastdenoise.run import large

        request = self._request(team)
        with contextlib.ExitStack() as closer:
            source, datasets = Path(pair.source), self.reading.dataset
            images = files.sparing(
                closer.enter_context(io.opened(source, datasets)), self.spared
            ).all
            dtype = self._with_allowed_dtype(images[0], pair).dtype
            each = [self._samples(image, dtype) for image in images]
            parts = [file_parts.file_part(source, datasets, i, one) for i, one in enumerate(each)]
            parts = [
                dataclasses.replace(part, output=self._output(image, one, part.output.data))
                for part, image, one in zip(parts, images, each, strict=True)
            ]
            # In place, the input is gone once the run has ended.
            measures = self._recipe.needs_pixels and not self.resume
            pictures = [one for one in each if not one.image.fixed]
            noises = [
                _noise_record(None, one, self._options(one)) if not measures else None
                for one in pictures
                if self.with_noise and team.leads
            ]
            hint = self._hint(pictures[0]) if pictures and team.leads and not self.resume else {}
            resume = True if self.resume else False if self.overwrite else None
            plans = large.stream_to_path(parts, Path(pair.target), request, resume, closer.close)
        details = [
            _details(one.model, one.counts.most, one.converged, one.devices()) for one in plans
        ]
        details[:1] = [record | hint for record in details[:1]]
        for record, plan, noise, one in zip(details, plans, noises, pictures, strict=False):
            record["noise"] = noise or _noise_record(plan.noise, one, self._options(one))
        return Solved(lambda _: None, details, choice.contents(images))

    def solve(self, pair: Pair, image: Image | None, team: teams.Team) -> Solved:
        """Solve every picture of `image`, or stream the file if `image` is None."""
        if image is None:
            for extra, own in self._extras(pair):
                with Claim(own.target) as claim:
                    team.once(claim.take)
                    extra.solve(own, None, team)
            return (self._stream_frames if pair.slices else self._stream)(pair, team)
        job = self._with_allowed_dtype(image, pair)
        solved = [None if one.fixed else job._solve(one) for one in image.all]

        def write_one(job: FileJob, pair: Pair, draft: Path | None) -> None:
            each = zip(image.all, solved, strict=True)
            images = [part[0](job) if part else one for one, part in each]
            files.write(pair, pyramids.rebuilt(images, [one.data for one in image.all]), draft)

        def write(draft: Path | None) -> None:
            for extra, own in job._extras(pair):
                with Claim(own.target) as claim:
                    claim.take()
                    write_one(extra, own, None)
            write_one(job, pair, draft)

        details = [part[1] for part in solved if part]
        return Solved(write, details, choice.contents(image.all))
