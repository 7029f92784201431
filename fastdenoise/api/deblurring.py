"""Defines `deblur`."""

from typing import Any, Unpack

from fastdenoise.api.docstrings import with_options
from fastdenoise.core import wrappers
from fastdenoise.core.source import Source
from fastdenoise.models import Model
from fastdenoise.options import IMAGE_OPTIONS, LARGE_OPTIONS, DeblurOptions, Result
from fastdenoise.run import blurred, lazy, planning, whole


def solve_blurred(
    image: Any, psf: Any, model: str | Model, options: Any, describes: bool
) -> Result:
    """Do what `deblur` does, and return the report that `solve` gives."""
    if psf is None:
        raise TypeError("deblur needs a PSF: an array, a PSF or a Microscope")
    cpu_only = "" if blurred.may_be_richardson_lucy(model) else "deblur, other than by rl,"
    source = Source(image, options, IMAGE_OPTIONS, cpu_only=cpu_only, psf=psf)
    asked = planning.request(source, model)
    planning.check_device(source)
    plan = planning.plan(source, asked, describes=describes)
    planning.check_device(source, plan.recipe)
    source.check_memory(plan.recipe.peak_bytes(source.layout) * (not source.is_on_device))
    return whole.run(source, plan)


@with_options(DeblurOptions)
def deblur(
    image: Any, psf: Any, model: str | Model = "auto", **options: Unpack[DeblurOptions]
) -> Any:
    """Undo a known blur, and remove the noise.

    Parameters
    ----------
    image : array_like
        The blurred image. The scene beyond its frame is taken as unknown, so borders do not ring.
    psf : array_like, PSF, list of PSF, or Microscope
        The point spread function, with the image's spatial axes and any size. It is scaled to a
        sum of 1, and its centre is at ``size // 2``. A list has one for each channel. For a
        `Microscope` it is computed.
    model : str or Model, default "auto"
        "auto" is `RichardsonLucy` for volumes, sparse planes, and mostly dark ones whose noise
        grows with the light. Else it is Learned, or TV2 on flat shapes and nearly noiseless images.
        You may also name "rl", Learned, TV, TV2, TL1, MCP, L1L2, LogTV, L1TV or Penalized.
    **options

    Returns
    -------
    ndarray
        It has the type and kind that `denoise` would return. A Dask array gives a lazy result if
        the model is Richardson–Lucy.

    Examples
    --------
    >>> blurred = np.convolve(np.repeat([0.0, 1.0], 20), np.ones(5) / 5, "valid")
    >>> sharp = fd.deblur(blurred, np.ones(5), fd.TV(1e-3))
    >>> bool(np.diff(sharp).max() > 0.9)
    True
    """
    if wrappers.is_lazy(image) and set(options) <= set(LARGE_OPTIONS) and psf is not None:
        source = Source(image, dict(options), LARGE_OPTIONS, psf=psf)
        if blurred.is_for_tiles(source, model):
            return lazy.denoise(source, model)
    return solve_blurred(image, psf, model, options, describes=False).image
