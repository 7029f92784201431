"""Provides the entry point, and the commands that write denoised files."""

import atexit
import dataclasses
import gc
import io
import os
import signal
import sys
import warnings
from typing import Any

import click

import fastdenoise as fd
from fastdenoise import models
from fastdenoise.cli import (
    analysis_commands,
    assess,
    bench,
    blurring,
    fit,
    flags,
    installation_commands,
)
from fastdenoise.cli.printing import cause, in_flags, say, say_json
from fastdenoise.common import resources
from fastdenoise.common.notices import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(
    fd.__version__, "--version", prog_name="fastdenoise", message="%(prog)s %(version)s"
)
def commands() -> None:
    """Fast edge-preserving denoising of images and volumes.

    \b
    Examples:
      fastdenoise run noisy.tif -o clean.tif
      fastdenoise run scans/ -o cleaned/ --model tv --weight 20
      fastdenoise inspect noisy.tif
      fastdenoise compare noisy.png -o sheet.png
    """


commands.command_class = flags.Grouped


def _run_files(given: dict[str, Any], **task: Any) -> None:
    """Run one task over the files that the flags name, and exit."""
    with resources.without_collecting():
        import numpy as np

        from fastdenoise.cli import batch, by_products, file_job, files, paths, reading, report
        from fastdenoise.io import choice
        from fastdenoise.pipeline import stored

        # What the imports have made stays for good, so no later collection need search it.
        if not gc.get_freeze_count():
            gc.freeze()

    if given.get("mpi") and given.get("scheduler"):
        raise click.UsageError("choose one of --mpi and --scheduler")
    with batch.team_for(given.get("mpi", False), given.get("scheduler")) as team:
        if device := given.get("device"):
            task["device_memory"] = team.device_budget(device, np.dtype(np.float32))
        how = reading.Reading.take(given)
        how = team.once(lambda: how.with_evidence(given["inputs"], given.get("repeat")))
        joins = bool(how.series or stored.to_recipe(task.get("model") or "auto").series)

        def pending() -> paths.Listing:
            """List the files, and leave out and report those that are done already."""
            found = paths.listing(
                given["inputs"], given["output"], given["suffix"], how.per_slice, joins
            )
            # A resumed batch has finished the outputs that exist.
            if not (given["skip_existing"] or (given.get("resume") and not given["overwrite"])):
                return found
            left = list(filter(None, map(paths.unfinished, found.pairs)))
            wanted = {one for pair in left for one in pair.outputs}
            done = [one for pair in found.pairs for one in pair.outputs if one not in wanted]
            if done and not given["quiet"]:
                say(f"skipping {len(done)} file(s) whose output exists", error=True)
            for pair in done if given["as_json"] else ():
                say_json(report.Report(pair).record(pair) | {"skipped": True})
            return found._replace(pairs=left)

        if "memory" in given:
            task |= {"streams": True, "memory": given["memory"], "resume": given["resume"]}
        options = {name: given[name] for name in ("boundary", "tol", "max_iter")}
        options |= {"bounds": given.get("box"), "strength": given.get("strength")}
        options["device"] = given.get("device")
        job = file_job.FileJob(
            how,
            {name: value for name, value in options.items() if value is not None},
            dtype=given["dtype"],
            overwrite=given["overwrite"],
            with_noise=given["as_json"],
            progress=not given["quiet"],
            hints="mosaic" in click.get_current_context().params
            and not (given["quiet"] or given["as_json"]),
            **task,
        )
        pairs, others = team.once(pending)
        typed = click.get_current_context().params
        named = (
            typed.get(name) for name in ("sigma", "mask", "psf", "settled", "network", "repeat")
        )
        inputs = [one for one in named if isinstance(one, str) and os.path.exists(one)]  # noqa: PTH110
        job = dataclasses.replace(job, spared=team.once(lambda: files.needed_by(pairs, inputs)))
        given["other_inputs"] = inputs
        extra = team.once(lambda: by_products.targets(given, pairs, how.per_slice, joins))
        job = dataclasses.replace(job, extra_targets=extra)
        failures = batch.run(job, pairs, team, given["quiet"], given["as_json"])
        if others and team.leads:
            say(f"left out, as hidden or not images: {choice.listed(others, 100)}", error=True)
    sys.exit(1 if failures else 0)


@commands.command()
@flags.files
@flags.model
@flags.evidence
@flags.series
@flags.stripes()
@click.option(
    "--mosaic/--no-mosaic",
    default=None,
    help="Say whether the image is a raw frame with a Bayer pattern. By default that is detected.",
)
@click.option(
    "--removed",
    type=flags.PATH,
    metavar="FILE",
    help="Also write the input less the result, as floats. For several inputs it is a folder.",
)
@click.option(
    "--uncertainty",
    type=flags.PATH,
    metavar="FILE",
    help="Also write each pixel's expected error, as floats. For several inputs it is a folder.",
)
@flags.scale
@flags.device
def run(mosaic: bool | None, **given: Any) -> None:
    """Denoise files, folders and globs, keeping their type and metadata.

    \b
    Examples:
      fastdenoise run photo.jpg -o clean.png
      fastdenoise run 'raw/*.tif' -o clean/ --model tl1 --json
      fastdenoise run stack.tif -o clean.tif --axes ZYX --spacing 3,1,1
      fastdenoise run movie.tif -o clean.tif --series
      fastdenoise run slide.zarr -o clean.zarr --memory 2GB --resume
      mpiexec -n 8 fastdenoise run volume.npy -o clean.npy --mpi
    """
    model = flags.chosen_model(given)
    _run_files(given, model=model if mosaic is None else fd.Screened(model, mosaic=mosaic))


@commands.command(hidden_flags="sigma color spacing boundary tol max_iter")
@flags.files
@flags.stripes(default="vertical", show_default=True)
@click.option(
    "--strength",
    type=click.FloatRange(0),
    help="Below 1, remove only that share of the stripes. Above 1, remove wider ones too.",
)
@flags.scale
def destripe(**given: Any) -> None:
    """Remove stripes, and leave the other noise. Stripes at a slant are not handled.

    If a file names the angle of a tomographic scan, the stripes that make rings are removed.

    \b
    Example:
      fastdenoise destripe sinograms.tif -o ringless.tif
    """
    _run_files(given, model=models.Stripes())


@commands.command(hidden_flags="sigma")
@flags.files
@click.option("--mask", type=flags.PATH, help="An image that is not zero where pixels are missing.")
@click.option(
    "--order", type=click.IntRange(1, 2), default=2, help="2 continues slopes; 1 keeps steps flat."
)
def inpaint(mask: str | None, order: int, **given: Any) -> None:
    """Fill masked, NaN and nodata pixels.

    \b
    Example:
      fastdenoise inpaint scan.png --mask scratches.png -o mended.png
    """
    _run_files(given, order=order, mask=blurring.read_grey(mask).data != 0 if mask else None)


@commands.command(hidden_flags="e pilot steps")
@flags.files
@blurring.options
@flags.model_name("rl")
@flags.parameters
@flags.scale
@flags.device
def deblur(**given: Any) -> None:
    """Undo a known blur, or that of a microscope.

    Only rl, which is Richardson-Lucy, and auto are streamed in tiles or run on a GPU.

    \b
    Examples:
      fastdenoise deblur soft.tif --psf bead.tif -o sharp.tif --dtype float32
      fastdenoise deblur cells.ome.tif --aperture 1.4 --index 1.515 -o sharp.ome.tif --dtype float32
    """
    model, psf = blurring.chosen_model(given), blurring.Blurring.take(given)
    may_stream = model is None or isinstance(model, models.Fast | models.RichardsonLucy)
    if not (may_stream or given["memory"] or given["resume"]):
        del given["memory"]
    _run_files(given, model=model, psf=psf)


@commands.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script for tab completion.

    \b
    Example:
      eval "$(fastdenoise completion bash)"
    """
    from click.shell_completion import shell_complete

    shell_complete(commands, {}, "fastdenoise", "_FASTDENOISE_COMPLETE", f"{shell}_source")


for _command in (
    analysis_commands.inspect,
    assess.assess,
    fit.fit,
    analysis_commands.tune,
    analysis_commands.compare,
    installation_commands.warmup,
    bench.bench,
    installation_commands.info,
):
    commands.add_command(_command)


def _show_warning(message: Any, category: type[Warning], *_where: Any) -> None:
    """Print a warning as one line. Those that are meant for programmers are left out."""
    if issubclass(category, UserWarning):
        say(f"warning: {in_flags(str(message))}", error=True)


def main() -> None:
    """Run the command, and turn an error or an interrupt into one line and an exit code."""
    # A job's time limit should clean up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Collecting Numba's objects at exit would add a tenth to a short run.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = _show_warning  # type: ignore[assignment]
    try:
        commands.main(prog_name="fastdenoise", standalone_mode=False)
    except click.ClickException as error:
        if not isinstance(error, click.exceptions.NoArgsIsHelpError):
            error.message = printable(error.message)  # type: ignore[misc]
        error.show()
        sys.exit(error.exit_code)
    except (click.Abort, KeyboardInterrupt):
        say("interrupted", error=True)
        sys.exit(130)
    except (OSError, ValueError, TypeError, MemoryError, ImportError, RuntimeError) as error:
        name = getattr(error, "filename", None)
        say(f"error: {f'{name}: ' if name else ''}{cause(error)}", error=True)
        sys.exit(1)
