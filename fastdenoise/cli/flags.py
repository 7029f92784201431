"""Declares the flags that several commands share, and builds the model that they describe."""

import dataclasses
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from fastdenoise import models
from fastdenoise.cli.printing import cause, say
from fastdenoise.common import resources
from fastdenoise.common.kinds import Noise, as_noise
from fastdenoise.core import axes
from fastdenoise.models import records
from fastdenoise.options import check_device

DTYPES = "uint8 uint16 uint32 int8 int16 int32 float16 float32 float64"
PATH = click.Path(readable=False)


# The help has these headings, in order, with these flags. Any other flag is a model's.
SECTIONS = {
    "Common options": "output model weight strength series stripes psf mask order overwrite help",
    "What is known of the noise": "sigma noise repeat blank doubt save_noise",
    "The microscope": "aperture wavelength index pinhole excitation",
    "The tuning": "pairs seconds seed",
    "Output": "removed uncertainty suffix dtype skip_existing as_json quiet",
    "How the input is read": "dataset axes per_slice color spacing nodata mosaic",
    "Large files and clusters": "device threads memory resume mpi scheduler",
    "The solver": "boundary tol max_iter",
}


class Grouped(click.Command):
    """Lists its flags under headings.

    The `hidden_flags` come with a shared group, and mean nothing to this command. They are still
    parsed, since scripts may pass them.
    """

    def __init__(self, *args: Any, hidden_flags: str = "", **options: Any) -> None:
        super().__init__(*args, **options)
        for flag in self.params:
            if isinstance(flag, click.Option) and flag.name in hidden_flags.split():
                flag.hidden = True

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (one for one in self.get_params(ctx) if isinstance(one, click.Option))
        rows = {one.name: row for one in options if (row := one.get_help_record(ctx))}
        each = {
            title: [rows.pop(name) for name in names.split() if name in rows]
            for title, names in SECTIONS.items()
        }
        for title, section in (each | {"The model's parameters": [*rows.values()]}).items():
            if section:
                with formatter.section(title):
                    formatter.write_dl(section)


def group(*decorators: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Return one decorator that adds all these flags, in order."""

    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _size(_context: Any, _flag: Any, text: str | None) -> int | None:
    try:
        return None if text is None else resources.parse_bytes(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _axis(_context: Any, _flag: Any, text: str | None) -> str | None:
    if text and not re.fullmatch(r"-?\w+", text):
        raise click.BadParameter(f"{text} is not an axis; put the files before --series")
    return text


def _number_or_file(context: click.Context, flag: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        number = float(text)
    except ValueError:
        return click.Path(exists=True).convert(text, flag, context)
    return click.FloatRange(0).convert(number, flag, context)


_flag = click.option
MODEL_NAMES = click.Choice(models.NAMES, case_sensitive=False)


def model_name(*more: str) -> Callable[[Any], Any]:
    return _flag(
        "--model",
        "-m",
        type=click.Choice([*models.NAMES, *more], case_sensitive=False),
        default="auto",
        help="The default, auto, chooses from the noise. fast does so with a smaller network.",
    )


parameters = group(
    _flag(
        "--weight",
        "-w",
        type=float,
        help="How much to smooth, in the file's own units; try the noise's sigma. "
        "It has no unit for l1tv, poisson and learned. Alone, it means --model tv.",
    ),
    _flag(
        "--strength",
        type=click.FloatRange(0),
        help="Multiplies the weight of whatever model runs. Below 1 keeps more detail.",
    ),
    _flag("--a", type=float, help="tl1, logtv, scad: the shape of the penalty."),
    _flag("--gamma", type=float, help="mcp: steps above this keep their height."),
    _flag("--alpha", type=float, help="l1l2: the share of the L2 norm, 0 to 1."),
    _flag("--second", type=float, help="tv2, tgv, logtv: the share of second order."),
    _flag("--rho", type=float, help="tl1, mcp, l1l2, logtv: ADMM's penalty."),
    _flag("--e", type=float, help="satv: the slope at which the weight halves."),
    _flag("--pilot", type=float, help="satv: the weight of its first solve."),
    _flag("--steps", type=int, help="scad: the number of weighted solves."),
    _flag(
        "--isotropic/--anisotropic",
        default=None,
        help="tv, l1tv: penalise the gradient's length, or each axis by itself.",
    ),
    _flag(
        "--solver",
        type=click.Choice([*models.L1_SOLVERS, "primal-dual"]),
        help="l1tv: any but primal-dual. tl1, mcp: admm or primal-dual.",
    ),
    _flag(
        "--operator",
        type=click.Choice(models.L1_OPERATORS),
        help="l1tv: the differences that are penalised.",
    ),
    _flag("--detect/--no-detect", default=None, help="l1tv: keep all pixels but the impulses."),
    _flag(
        "--bounds",
        type=(float, float),
        metavar="LOW HIGH",
        help="tv, tv2, tgv, l1tv, rl: limits for the result.",
    ),
    _flag(
        "--settled",
        metavar="JSON|FILE",
        help="A model with all its parameters, as --json prints it; or a file with that.",
    ),
    _flag("--network", metavar="FILE", help="learned: weights that you have trained."),
)
model = group(model_name(), parameters)
reading = group(
    _flag(
        "--dataset",
        multiple=True,
        metavar="NAME",
        help="The array to take as an image, by name, pattern or number. All else is copied.",
    ),
    _flag("--axes", help="Override the file's axes, such as TZYX. C is channels and S is colour."),
    _flag("--per-slice", is_flag=True, help="Take Z as separate images."),
    _flag(
        "--color",
        type=click.Choice(["rgb", "coupled", "separate"]),
        help="How channels are combined.",
    ),
    _flag("--spacing", metavar="Z,Y,X", help="Override the file's pixel sizes."),
    _flag(
        "--sigma",
        metavar="NUMBER|FILE",
        callback=_number_or_file,
        help="The level of white noise, if you know it; or an image of the level at each pixel.",
    ),
    _flag(
        "--nodata",
        type=float,
        multiple=True,
        metavar="VALUE",
        help="A stored value that marks missing pixels. They are kept as they are.",
    ),
    _flag(
        "--threads",
        type=click.IntRange(1),
        help="How many threads to use; by default, one for each core that this job may use.",
    ),
)
files = group(
    click.argument("inputs", metavar="IN...", nargs=-1, required=True, type=PATH),
    _flag(
        "--output",
        "-o",
        required=True,
        type=PATH,
        help="The output file, or a folder in which the inputs' names are kept.",
    ),
    _flag("--format", "suffix", metavar="EXT", help="The extension for the outputs in a folder."),
    _flag(
        "--dtype",
        type=click.Choice(DTYPES.split()),
        metavar="TYPE",
        help="The output's type, such as float32; by default the input's. Nothing is rescaled.",
    ),
    _flag("--overwrite", is_flag=True, help="Replace outputs that exist, even if they are inputs."),
    _flag("--skip-existing", is_flag=True, help="Skip the inputs whose outputs exist."),
    _flag("--json", "as_json", is_flag=True, help="Print one JSON record per file."),
    _flag("--quiet", "-q", is_flag=True, help="Print only errors and warnings."),
    _flag(
        "--boundary",
        type=click.Choice(["reflect", "periodic"]),
        help="How the image continues beyond its edges.",
    ),
    _flag(
        "--tol",
        type=click.FloatRange(0),
        help="The tolerance at which to stop. 0 runs exactly --max-iter iterations.",
    ),
    _flag("--max-iter", type=click.IntRange(1), help="The most iterations to run."),
    reading,
)


def _noise(_context: Any, _flag: Any, path: str | None) -> Noise | None:
    try:
        return as_noise(Path(path)) if path else None
    except (ValueError, OSError) as error:
        raise click.BadParameter(f"{path}: {cause(error)}") from None


evidence = group(
    _flag(
        "--noise",
        metavar="FILE",
        callback=_noise,
        help="The noise that inspect --save-noise has stored.",
    ),
    _flag(
        "--repeat",
        type=PATH,
        metavar="FILE",
        help="A second exposure of the input, to measure the noise from.",
    ),
    _flag(
        "--doubt",
        type=click.Choice(["keep", "remove"]),
        help="What to do with fine detail that may be noise or texture. By default it is kept.",
    ),
)
series = _flag(
    "--series",
    is_flag=False,
    flag_value="auto",
    metavar="[AXIS]",
    callback=_axis,
    help="Denoise frames or bands together: along this axis, or else the file's time or bands. "
    "A folder of numbered frames is then one series.",
)


def stripes(**more: Any) -> Callable[[Any], Any]:
    return _flag(
        "--stripes",
        type=click.Choice(list(axes.STRIPES)),
        help="Remove stripes that run that way.",
        **more,
    )


def _device(_context: Any, _flag: Any, name: str | None) -> str | None:
    try:
        return name and check_device(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


device = _flag(
    "--device",
    metavar="NAME",
    callback=_device,
    help="Solve on a GPU, such as cuda, cuda:1, mps or xpu. It needs PyTorch.",
)
scale = group(
    _flag(
        "--memory",
        metavar="SIZE",
        callback=_size,
        help="The memory to use, such as 2GB. A file that needs more is streamed in tiles.",
    ),
    _flag("--resume", is_flag=True, help="Finish a run that was cut off."),
    _flag("--mpi", is_flag=True, help="Share the tiles, or the files, among MPI ranks."),
    _flag(
        "--scheduler",
        metavar="ADDRESS",
        help="Share the tiles, or the files, among a Dask cluster's workers.",
    ),
)

_PARAMETERS = {field.name for kind in models.BY_NAME.values() for field in dataclasses.fields(kind)}
# The flag --noise is an option of the solve, and not Learned's parameter of that name.
_PARAMETERS -= {"noise"}


def settled(given: str) -> models.Model:
    """Return the model in this JSON, or in this file. A batch's lines must all hold the same."""
    try:
        if given.lstrip().startswith("{") or not os.path.exists(given):  # noqa: PTH110
            return records.model_from_json(given)
        content = Path(given).read_bytes()
        text = content.decode(json.detect_encoding(content))
        lines = re.split(r"(?<=})\s*\n(?={)", text.strip())
        lines = [line for line in lines if '"skipped": true' not in line] or lines
        if len(found := set(map(records.model_from_json, lines))) > 1:
            raise ValueError(f"{given} holds {len(found)} different models; keep one line of it")
        return found.pop()
    except (ValueError, OSError) as error:
        raise click.UsageError(f"--settled needs JSON, or a file that holds it: {error}") from None


def chosen_model(flags: dict[str, Any], default: str = "tv") -> models.Model | None:
    """Take the model's flags out of `flags`, and return that model, or None for "auto".

    A parameter without --model implies the model `default`.
    """
    name = flags.pop("model")
    # For other models it is an option of the solve.
    flags["box"] = None if name == "l1tv" else flags.pop("bounds")
    given = {
        key: value for key in sorted(_PARAMETERS) if (value := flags.pop(key, None)) is not None
    }
    if (text := flags.pop("settled")) is not None:
        if given or name != "auto":
            raise click.UsageError("--settled holds the whole model; leave out its other flags")
        return settled(text)
    if name not in models.BY_NAME and not given:
        return models.as_model(name)
    default = "learned" if "network" in given else default
    kind = models.BY_NAME.get(name, models.BY_NAME[default])
    source = click.get_current_context().get_parameter_source("model")
    if name not in models.BY_NAME and source is not click.core.ParameterSource.DEFAULT:
        flag = min(given, key=lambda key: key != "weight")
        hint = f"; --strength scales {name}" * (flag == "weight")
        say(
            f"warning: {name} has no --{flag}, so --model {kind.name} is run instead{hint}",
            error=True,
        )
    if "network" in given and Path(given["network"]).exists():
        # A cluster's workers have other working folders.
        given["network"] = Path(given["network"]).absolute()
    if foreign := set(given) - {field.name for field in dataclasses.fields(kind)}:
        key = min(foreign)
        owners = [n for n, other in models.BY_NAME.items() if hasattr(other, key)]
        raise click.UsageError(f"--{key} needs --model {' or '.join(owners)}")
    try:
        return kind(**given)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
