"""Checks a call that has a PSF, and decides which of the two ways to deblur it takes.

Richardson–Lucy is a step of its own, and runs in tiles and on devices. The other models undo the
blur inside their solver, on the whole image and on the CPU.
"""

from fastdenoise import models
from fastdenoise.auto import deconvolution
from fastdenoise.common.notices import warn
from fastdenoise.core.problem import Stack
from fastdenoise.core.source import Source
from fastdenoise.optics.blurs import Blurs
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.deconvolution import Deconvolve
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers import table


def may_be_richardson_lucy(model: str | models.Model) -> bool:
    """Return whether a model is Richardson–Lucy, or leaves that to be chosen."""
    recipe = stored.to_recipe(model)
    return bool(recipe.deconvolution or recipe.prefers_network)


def blurs_of(source: Source) -> Blurs:
    """Return the source's PSFs, which are checked and prepared only once."""
    if not isinstance(source.psf, Blurs):
        source.psf = Blurs(source.psf, source.layout, source.options.spacing)
    return source.psf  # type: ignore[no-any-return]


def with_psfs(source: Source, recipe: Recipe) -> Recipe:
    """Return a recipe with its deconvolution, which gets the source's PSFs and map of sigma."""
    model = recipe.deconvolution.model if recipe.deconvolution else models.RichardsonLucy()
    if source.levels is not None:
        model = model.replace(levels=source.levels)
    return recipe.replace(deconvolution=Deconvolve(model, blurs_of(source).prepared()))


def for_costs(source: Source, recipe: Recipe) -> Recipe:
    """Return a recipe that costs as much as deblurring the source by Richardson–Lucy would."""
    step = Deconvolve(models.RichardsonLucy(), blurs_of(source).cleaned)
    return recipe.replace(deconvolution=step)


def request(source: Source, asked: Recipe) -> Recipe:
    """Return the recipe to deblur with, or raise if the call cannot deblur."""
    blurs_of(source)
    for name in ("series_axis", "stripe_axis"):
        if getattr(source.options, name) is not None:
            raise ValueError(f"deblur takes no {name}; only denoising does")
    if asked.deconvolution:
        if asked.stripes or asked.series or asked.is_mosaic:
            raise ValueError("RichardsonLucy's denoiser cannot take stripes, a series or a mosaic")
        return with_psfs(source, asked)
    # Of the steps around a denoiser, only a map of sigma suits a blur.
    has_map = asked.levels and asked.levels.levels is not None
    plain = asked.replace(levels=None) if has_map else asked
    if not (asked.denoiser and plain.is_plain and table.of(asked.denoiser).deblurs):
        raise ValueError(
            f"{type(stored.to_model(asked)).__name__} cannot deblur; "
            "use rl, learned, tv, tv2, tl1, mcp, l1l2, logtv, l1tv or Penalized"
        )
    if "weight" in asked.per_pixel:
        raise ValueError("deblur takes no per-pixel weight; give a map of sigma")
    return asked


def _suits(source: Source, stack: Stack) -> bool:
    layout, options = source.layout, source.options
    is_odd = layout.is_complex or len(layout.space) > 3 or layout.color == "coupled" or options.tol
    return not is_odd and blurs_of(source).is_positive and deconvolution.suits(stack)


def is_for_tiles(source: Source, model: str | models.Model) -> bool:
    """Return whether Richardson–Lucy was asked for, or would be chosen on a sample."""
    recipe = stored.to_recipe(model)
    return bool(
        recipe.deconvolution or (recipe.prefers_network and _suits(source, source.sample()))
    )


def richardson_lucy(source: Source, stack: Stack, asked: Recipe, in_tiles: bool) -> Recipe | None:
    """Return the recipe with Richardson–Lucy, if that was asked for or is chosen."""
    if asked.deconvolution:
        return asked
    blurs, layout, options = blurs_of(source), source.layout, source.options
    needs = {
        "runs in tiles": in_tiles,
        "runs on a device": options.device,
        "takes a PSF for each channel": len(blurs.each) > 1,
    }
    need = next(filter(needs.get, needs), None)
    if not asked.prefers_network:
        if need:
            raise ValueError(f'to deblur, only rl {need}; use that or "auto"')
        return None
    suits = _suits(source, stack)
    if not (suits or need):
        return None
    (chosen := with_psfs(source, asked)).check(layout, options)
    if not suits:
        warn(f"to deblur, only rl {need}, so that is used, though it suits photon noise best")
    return chosen
