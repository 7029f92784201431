"""Says in words how a file is read and what is done to it, and how to do the same in Python."""

from pathlib import Path
from typing import Any

from fastdenoise import models
from fastdenoise.cli.reading import Reading
from fastdenoise.core.layout import Layout
from fastdenoise.io import formats
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers.network import networks

_NOUNS = {
    "T": "time points",
    "Z": "slices",
    "Y": "rows",
    "X": "columns",
    "C": "channels",
    "S": "colours",
}


def axes(letters: str, layout: Layout) -> str:
    """Return a sentence that says what each axis is taken for."""

    def named(each: Any) -> str:
        words = (
            f"{layout.shape[a]} {_NOUNS.get(letters[a], 'images')} ({letters[a]})" for a in each
        )
        return " by ".join(words)

    parts = [f"{named(layout.spatial)} are one {'volume' if len(layout.space) > 2 else 'picture'}"]
    for axis in (*layout.batch, layout.channel):
        if axis is not None:
            is_joint = axis == layout.series or (
                axis == layout.channel and layout.color != "separate"
            )
            parts.append(f"{named([axis])} are denoised {'together' if is_joint else 'one by one'}")
    return f"{'; '.join(parts)}."


def _denoiser(model: models.Model) -> str:
    if isinstance(model, models.Learned):
        return f"remove the noise with the {'small ' * (model.network == networks.FAST)}network"
    if isinstance(model, models.L1TV | models.Specks):
        return "replace the outliers, and keep all other pixels"
    if not isinstance(weight := getattr(model, "weight", 1), tuple) and not weight:
        return "leave the pixels as they are"
    return f"smooth it between its edges with the model {model.name}"


def steps(recipe: Recipe) -> str:
    """Return a sentence that lists a recipe's steps."""
    screen = recipe.screen
    each = {
        "subtract the stripes": recipe.stripes,
        "set the fill values aside": screen and screen.nodata,
        "take the four colours of the mosaic apart": recipe.is_mosaic,
        "replace the outliers": recipe.impulses,
        "allow for noise that is stronger in some places or frames": recipe.levels,
        "make the noise's heavy tails Gaussian": recipe.tails,
        "set the image's slope aside": recipe.tilt,
        "even out noise that grows with the brightness": recipe.transform,
        "pool the frames": recipe.series and recipe.series.window > 1,
    }
    words = [*filter(each.get, each), *([_denoiser(recipe.denoiser)] if recipe.denoiser else [])]
    return f"It would {', then '.join(words)}."


def python(source: str, reading: Reading, options: dict[str, Any]) -> str:
    """Return a line of Python that does what `run` would. `options` are those of the solve."""
    given = reading.overrides()
    if reading.axes or reading.per_slice or reading.series or reading.stripes:
        given = {name: value for name, value in options.items() if name != "mask"}
    given |= {"noise": reading.noise.to_json()} if reading.noise else {}
    given |= {"dataset": reading.dataset} if reading.dataset else {}
    words = {name: repr(value) for name, value in given.items()}
    if isinstance(reading.sigma, str):
        words["sigma"] = f"fd.io.read({reading.sigma!r}).__array__()"
    if reading.nodata:
        words["model"] = f"fd.Screened(nodata={reading.nodata!r})"
    arguments = [repr(source), repr(_new_name(Path(source)))]
    arguments += [f"{name}={text}" for name, text in words.items()]
    return f"import fastdenoise as fd; result = fd.denoise_large({', '.join(arguments)})"


def _new_name(path: Path) -> str:
    entry = formats.by_suffix(path)
    is_writable = entry and path.name.lower().endswith(tuple(entry.suffixes.split()))
    return f"denoised-{path.name if is_writable else f'{path.stem}.ome.tif'}"
