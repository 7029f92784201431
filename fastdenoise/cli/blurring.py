"""Declares the flags of `deblur`, and finds the blur that they describe for each picture."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
import numpy as np

import fastdenoise as fd
from fastdenoise import models
from fastdenoise.cli import flags
from fastdenoise.cli.printing import cause

if TYPE_CHECKING:
    from fastdenoise.io.image import Image
    from fastdenoise.io.samples import Samples

OPTICS = "aperture", "wavelength", "index", "pinhole", "excitation"
PARAMETERS = "iterations", "background", "offset"


def _numbers(_context: Any, _flag: Any, text: str | None) -> Any:
    try:
        each = tuple(map(float, text.split(","))) if text else (None,)
    except ValueError:
        raise click.BadParameter(f"{text} is not a number, or numbers such as 460,520") from None
    return each if len(each) > 1 else each[0]


def _by_channel(name: str, words: str) -> Any:
    return click.option(name, metavar="N[,N...]", callback=_numbers, help=words)


options = flags.group(
    click.option(
        "--psf",
        type=flags.PATH,
        help="An image of the point spread function, which may have channels. Without it, the "
        "PSF is computed from the flags below, and from what the file says of its microscope.",
    ),
    click.option("--aperture", type=float, help="The objective's numerical aperture."),
    _by_channel("--wavelength", "The emitted light's wavelength in nanometres, by channel."),
    click.option("--index", type=float, help="The immersion medium's refractive index."),
    _by_channel("--pinhole", "A confocal microscope's pinhole, in Airy units."),
    _by_channel("--excitation", "A confocal microscope's laser, in nanometres."),
    click.option("--iterations", type=click.IntRange(1), help="rl: more are sharper and noisier."),
    _by_channel("--background", "rl: the intensity where nothing shines."),
    _by_channel("--offset", "rl: the intensity at which the noise would vanish."),
)


def read_grey(path: str) -> "Image":
    """Read a mask or a PSF. One that was saved in colour becomes grey."""
    try:
        image = fd.io.read(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {cause(error)}") from None
    values, axes = np.asarray(image), image.axes
    if image.color == "inverted":
        values = ~values if values.dtype.kind in "bu" else -values
    if "S" in axes and image.header:
        values = np.delete(values, image.alpha, axes.index("S")).max(axis=axes.index("S"))
        axes = axes.replace("S", "")
    return fd.io.Image(values, axes, spacing=image.spacing, unit=image.unit)


def chosen_model(given: dict[str, Any]) -> models.Model | None:
    """Take the model's flags out of `given`, and return that model, or None for "auto"."""
    own = {name: value for name in PARAMETERS if (value := given.pop(name)) is not None}
    if not (own or given["model"] == "rl"):
        return flags.chosen_model(given)
    name, given["model"] = given["model"], "auto"
    if name not in ("auto", "fast", "rl") or flags.chosen_model(given):
        raise click.UsageError("rl takes --iterations, --background and --offset, and no others")
    return fd.RichardsonLucy(**own, denoiser=None if name == "rl" else name)


@dataclass(frozen=True)
class Blurring:
    """Holds a `measured` PSF, or else what the flags say of the `optics`.

    If the spacing is `typed`, it is taken to be in micrometres.
    """

    measured: "Image | None"
    optics: dict[str, Any]
    typed: bool

    @classmethod
    def take(cls, given: dict[str, Any]) -> "Blurring":
        """Remove the flags of the blur from `given`, and return them."""
        optics = {name: value for name in OPTICS if (value := given.pop(name)) is not None}
        if (path := given.pop("psf")) and optics:
            raise click.UsageError(f"give either --psf or --{min(optics)}, not both")
        return cls(read_grey(path) if path else None, optics, bool(given["spacing"]))

    def _from_file(self, image: "Image", spacing: Any) -> Any:
        from fastdenoise.io.samples import samples_of

        own = samples_of(image).micrometres() if spacing else None
        is_alike = not own or len(own) != len(spacing) or np.allclose(own, spacing, 0.01, 0)
        own = None if is_alike else own
        if "C" in image.axes:
            return [fd.PSF(one, own) for one in np.moveaxis(image.data, image.axes.index("C"), 0)]
        return fd.PSF(image.data, own) if own else image.data

    def __call__(self, samples: "Samples", given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the PSF for a picture, and the `given` options with the spacing that it needs."""
        spacing = given["spacing"] if self.typed else samples.micrometres()
        given = given | {"spacing": spacing} if spacing else given
        if self.measured:
            return self._from_file(self.measured, spacing), given
        optics = samples.image.optics | self.optics
        lacking = [f"--{name}" for name in OPTICS[:3] if name not in optics]
        if lacking := lacking + ["--spacing in micrometres"] * (not spacing):
            raise ValueError(
                "the file says too little of its microscope to compute the PSF; "
                f"give --psf, or {' and '.join(lacking)}"
            )
        return fd.Microscope(**optics), given
