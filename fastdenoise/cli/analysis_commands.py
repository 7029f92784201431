"""Provides the commands that report on files: inspect, tune and compare."""

import os
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import fastdenoise as fd
from fastdenoise.cli import flags
from fastdenoise.cli.printing import cause, in_flags, say, say_json
from fastdenoise.common import extras
from fastdenoise.models import records

if TYPE_CHECKING:
    from fastdenoise.cli.paths import Pair
    from fastdenoise.cli.reading import Reading

_source = click.argument("source", metavar="IN", type=flags.PATH)
_reference = click.option(
    "--reference", "-r", type=flags.PATH, help="The clean image, to score against."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Let the output replace a file.")


def _region(_context: Any, _flag: Any, text: str | None) -> list[slice] | None:
    def span(part: str) -> slice:
        if ":" not in part:
            return slice(int(part), int(part) + 1 or None)
        first, end = (int(one) if one.strip() else None for one in part.split(":"))
        return slice(first, end)

    try:
        return list(map(span, text.split(","))) if text else None
    except ValueError:
        raise click.BadParameter(f"{text} is not a region such as 100:400,250:550") from None


def _reading(given: dict[str, Any]) -> "Reading":
    from fastdenoise.cli.reading import Reading

    return Reading.take(given)


def check_picture(path: str, overwrite: bool, *inputs: str | None, keeps: bool = False) -> None:
    """Raise unless a picture can go to `path`. If it `keeps` files, none may be there yet."""
    extras.need("matplotlib", "plot")
    if Path(path).suffix.lower() not in (".png", ".jpg", ".jpeg", ".pdf", ".svg"):
        raise click.UsageError(f"{path} must end in .png, .jpg, .pdf or .svg")
    _check_free(path, overwrite, *inputs, keeps=keeps)


def _check_free(path: str, overwrite: bool, *inputs: str | None, keeps: bool) -> None:
    """Raise if `path` is an input, or if a file there is one that the command `keeps`."""
    if not overwrite and os.path.realpath(path) in [os.path.realpath(i) for i in inputs if i]:
        raise click.UsageError(f"{path} is an input; choose another name")
    if keeps and not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} exists; pass --overwrite")


def _model_named(name: str) -> fd.Model | str:
    """Return the model in the file of that name, or else the name, once it is known to be one."""
    if name.lower() not in fd.models.NAMES and Path(name).is_file():
        return flags.settled(name)
    fd.models.as_model(name)
    return name


def _inspect(
    pair: "Pair", reading: "Reading", picture: str | None, region: Any, store: str | None
) -> None:
    """Print what `run` would find and do for one input, and draw or store its first noise."""
    from fastdenoise.cli import explaining, files, hints, noise_figure
    from fastdenoise.cli.file_job import source_of
    from fastdenoise.io import atomic, choice
    from fastdenoise.run.planning import MOST_SEEN_BYTES, plan, request

    with files.opened(pair, reading.dataset) as file:
        choice.require_an_image(file.all)
        for image in [one for one in file.all if not one.fixed] or file.all:
            shape = " x ".join(map(str, image.data.shape))
            name = f"{pair.source} [{image.name}]" if file.others and image.name else pair.source
            say(f"{name}: {shape} ({image.axes}), {image.data.dtype.name}, {image.color}")
            if image.fixed:
                say(f"  It would be copied, {choice.CLASSES}.")
                continue
            samples = reading.samples(fd.io.loaded(image) if image.nbytes < 2**28 else image)
            pixels = source_of(samples, options := samples.options() | reading.overrides())
            say(f"  Axes: {explaining.axes(samples.image.axes, pixels.layout)}")
            found = plan(pixels, request(pixels, "auto"), memory=MOST_SEEN_BYTES, describes=True)
            say(
                *(
                    "  Found: " + in_flags(str(found.noise)).replace("\n", "\n         ")
                ).splitlines()
            )
            say(f"  Would run: {found.model}. {explaining.steps(found.recipe)}")
            if not pair.slices:
                say(f"  In Python: {explaining.python(pair.source, reading, options)}")
            if not reading.series:
                say(*(f"  {line}" for line in hints.about_series(samples, options).values()))
            if store and (noise := reading.noise or found.noise):
                with atomic.writing(Path(store)) as draft:
                    draft.write_text(noise.to_json() + "\n")
                    atomic.sync([draft])
                say(f"  Noise: {store}")
                store = None
            if picture:
                noise_figure.draw(pixels, found, region, picture)
                say(f"  Picture: {picture}")
                picture = None
        if words := choice.in_words(choice.contents(file.all), most=200):
            say(f"Would be {words}")


@click.command()
@click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=flags.PATH)
@click.option(
    "--output", "--plot", "-o", type=flags.PATH, help="Draw the noise of one file, as in noise.png."
)
@click.option(
    "--region",
    metavar="Y0:Y1,X0:X1",
    callback=_region,
    help="The part to draw, at full size. Earlier axes go first, as in 12,0:300,200:500.",
)
@_overwrite
@flags.series
@flags.stripes()
@flags.reading
@flags.evidence
@click.option(
    "--blank", is_flag=True, help="The input holds nothing but noise, as a dark frame does."
)
@click.option(
    "--save-noise",
    type=flags.PATH,
    metavar="FILE",
    help="Store the noise of one file as JSON, for --noise.",
)
def inspect(
    inputs: tuple[str, ...],
    output: str | None,
    region: Any,
    overwrite: bool,
    save_noise: str | None,
    **given: Any,
) -> None:
    """Say what noise files have, and what `run` would do about it.

    The picture shows the noise against brightness, its spectrum and its map, what is removed, and
    the result's expected error.
    """
    from fastdenoise.cli import paths

    reading, failed = _reading(given), False
    pairs = paths.inputs_in(inputs, reading.per_slice, bool(reading.series))
    if region and not output:
        raise click.UsageError("--region says what to draw, so it needs --output")
    if save_noise:
        if len(pairs) > 1:
            raise click.UsageError(f"--save-noise takes one file, but there are {len(pairs)}")
        _check_free(save_noise, overwrite, *inputs, given["repeat"], keeps=True)
    reading = reading.with_evidence(inputs, given["repeat"], given["blank"])
    if output:
        if len(pairs) > 1:
            raise click.UsageError(f"--output draws one file, but there are {len(pairs)}")
        check_picture(output, overwrite, *inputs, keeps=True)
    for pair in pairs:
        try:
            _inspect(pair, reading, output, region, save_noise)
        except (OSError, ValueError, TypeError, MemoryError, ImportError) as error:
            if len(pairs) == 1:
                raise
            say(f"error: {pair.source}: {cause(error)}", error=True)
            failed = True
    sys.exit(int(failed))


@click.command()
@_source
@click.option(
    "--model",
    "-m",
    type=click.Choice(list(fd.models.BY_NAME)),
    default="tv2",
    show_default=True,
    help="The model to tune.",
)
@_reference
@click.option(
    "--metric",
    type=click.Choice(["psnr", "ssim"]),
    default="psnr",
    show_default=True,
    help="The score against --reference.",
)
@click.option(
    "--trials",
    type=click.IntRange(1),
    default=40,
    show_default=True,
    help="How many sets of parameters to try.",
)
@click.option("--seed", type=int, default=0, help="The seed of the search.")
@click.option(
    "--output", "--plot", "-o", type=flags.PATH, help="The plot; by default NAME-tune.png here."
)
@click.option("--json", "as_json", is_flag=True, help="Print the best model as JSON.")
@_overwrite
@flags.reading
def tune(
    source: str,
    model: str,
    reference: str | None,
    output: str | None,
    as_json: bool,
    overwrite: bool,
    **given: Any,
) -> None:
    """Search all of a model's parameters, and plot the score against the weight.

    Without --reference the score is SURE, an estimate of the mean squared error.
    """
    from fastdenoise.cli import figures

    output, reading = output or f"{Path(source).stem}-tune.png", _reading(given)
    check_picture(output, overwrite, source, reference)
    values, options = reading.first(source)
    clean = reading.first(reference)[0] if reference else None
    best, trials = fd.tune(values, model, clean, **given, **options)
    index = [trial.model for trial in trials].index(best)
    label = given["metric"].upper() if reference else "SURE (mean squared error)"
    weights = [float(np.ravel(trial.model.weight)[0]) for trial in trials]  # type: ignore[attr-defined]
    figures.risk_plot(weights, [trial.score for trial in trials], index, label, output)
    record = {"format": 1} | records.of_model(best) | {"score": trials[index].score, "plot": output}
    if as_json:
        say_json(record)
    else:
        say(repr(best), f"{label}: {trials[index].score:.5g}", f"plot: {output}")


@click.command()
@_source
@_reference
@click.option(
    "--models",
    "names",
    multiple=True,
    metavar="NAME...",
    help="Names, or files that each hold a settled model. By default auto tv tl1 scad.",
)
@click.argument("more_names", nargs=-1, metavar="")
@click.option(
    "--output", "-o", type=flags.PATH, required=True, help="The sheet, such as sheet.png."
)
@click.option(
    "--history", type=flags.PATH, help="Also plot how the solvers converge, in this file."
)
@_overwrite
@flags.series
@flags.stripes()
@flags.reading
def compare(
    source: str,
    reference: str | None,
    names: tuple[str, ...],
    more_names: tuple[str, ...],
    output: str,
    history: str | None,
    overwrite: bool,
    **given: Any,
) -> None:
    """Draw several models' results side by side, with a zoom, the removed noise and scores."""
    from fastdenoise.cli import figures

    typed = ",".join(names + more_names or ["auto", "tv", "tl1", "scad"]).split(",")
    chosen = [(name, _model_named(name)) for name in typed]
    check_picture(output, overwrite, source, reference, keeps=True)
    if history:
        if Path(history).resolve() == Path(output).resolve():
            raise ValueError("--history and --output name the same file; give each its own")
        check_picture(history, overwrite, source, reference, keeps=True)
    reading, histories = _reading(given), {}
    values, options = reading.first(source)
    clean = reading.first(reference)[0] if reference else None

    def scores(image: np.ndarray) -> str:
        if clean is None:
            return ""
        peak = 255 if clean.dtype == np.uint8 else float(np.nanmax(clean)) - float(np.nanmin(clean))
        ssim = fd.metrics.ssim(figures.plane(clean, options), figures.plane(image, options), peak)
        return f"\n{fd.metrics.psnr(clean, image, peak):.2f} dB, SSIM {ssim:.3f}"

    noisy = figures.plane(values, options)
    panels = [figures.Panel(f"input{scores(values)}", noisy, None)]
    for name, asked in chosen:
        # The first call chooses and compiles; the second is the one to time.
        model, start = fd.solve(values, asked, **options).model, time.perf_counter()
        result = fd.denoise(values, model, **options)
        seconds = time.perf_counter() - start
        label = name if name in fd.models.BY_NAME else f"{name} ({model.name})"
        title = f"{label}, {1000 * seconds:.0f} ms{scores(result)}"
        shown = figures.plane(result, options)
        panels.append(figures.Panel(title, shown, noisy - shown))
        say(title.replace("\n", ", "))
        # Of two runs, the first may have to compile what it measures.
        for _ in range(2 * bool(history)):
            solved = fd.solve(values, model, history=True, **options)
            if solved.history and len(solved.history["time"]):
                histories[f"{name} by {solved.solver}"] = solved.history
    if history and not histories:
        raise ValueError("none of these models iterates, so none has a history; add one such as tv")
    if clean is not None:
        panels.append(figures.Panel("reference", figures.plane(clean, options), None))
    figures.sheet(panels, output)
    say(f"sheet: {output}")
    if history:
        figures.history_plot(histories, history)
        say(f"history: {history}")
