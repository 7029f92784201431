"""Fills in all that a recipe leaves unset, from one measurement of the image."""

from fastdenoise import models
from fastdenoise.auto import (
    counts,
    default,
    describing,
    misfits,
    repairs,
    screening,
    series,
    variational,
)
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.kinds import Noise
from fastdenoise.common.notices import warn
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise.screening import Unseen
from fastdenoise.options import DoubtWarning
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers import table
from fastdenoise.solvers.network import networks
from fastdenoise.solvers.primal_dual import dual


def _with_weight(model: models.Squared, measured: Measurement) -> models.Squared:
    """Return a squared-fidelity model with its weight and its shape parameters."""
    stack = measured.stack
    if stack.psf is not None and any(value is None for value in models.numbers(model).values()):
        return variational.for_deblurring(measured, model)
    if model.weight is not None:
        return models.with_shapes(model)
    if stack.is_complex:
        return variational.weighted(measured.evened, measured.channels, model)
    return variational.by_name(measured, model)


def _with_parameters(model: models.Model | None, measured: Measurement) -> models.Model | None:
    """Return a plain model with every parameter filled in."""
    match model:
        case models.Squared():
            return _with_weight(model, measured)
        case models.Learned():
            noise = model.noise or tuple(one.profile for one in measured.channels)
            return networks.named(model.replace(noise=noise))
        case models.L1TV():
            return repairs.complete(measured.stack, model, lambda: measured.impulses)
        case models.PoissonTV():
            dual.check_counts(measured.stack.extent.low)
            return counts.weighted(measured.patches, model) if model.weight is None else model
    return model


def _chosen(asked: Recipe, measured: Measurement) -> Recipe:
    """Return the repair, transform and denoiser for "auto", "fast" or "variational"."""
    network = networks.FAST if isinstance(asked.denoiser, models.Fast) else networks.DEFAULT
    if measured.stack.psf is not None:
        return Recipe(denoiser=default.for_deblurring(measured, network))
    if measured.stack.options.bounds or measured.stack.is_complex:
        return Recipe(denoiser=_with_weight(models.TV2(), measured))
    if asked.prefers_network:
        return default.choose(measured, network)
    return variational.choose(measured)


def fill_in(asked: Recipe, measured: Measurement) -> Recipe:
    """Return `asked` with its repair, transform and denoiser complete. It warns of nothing."""
    if isinstance(asked.denoiser, models.Choice):
        best = _chosen(asked, measured)
        return asked.replace(
            impulses=best.impulses, transform=best.transform, denoiser=best.denoiser
        )
    if repair := _with_parameters(asked.impulses, measured):
        asked, stack = asked.replace(impulses=repair), measured.stack
        if asked.needs_noise:
            measured = Measurement(stack.holding(table.solve(stack, repair)[0]))
    if asked.transform and isinstance(asked.denoiser, models.Squared) and asked.needs_noise:
        best = variational.stabilized(measured.patches, asked.transform, asked.denoiser)
        return asked.replace(transform=best.transform, denoiser=best.denoiser)
    return asked.replace(denoiser=_with_parameters(asked.denoiser, measured))


def _is_screened(stack: Stack, asked: Recipe) -> bool:
    """Return whether fill values and a mosaic are set aside, and not only warned of."""
    return bool(asked.screen) or (asked.needs_noise and not stack.is_complex and stack.psf is None)


def settle(
    stack: Stack, asked: Recipe, describes: bool = False, series_axis: int | None = None
) -> tuple[Recipe, Noise | None]:
    """Return `asked` with every step settled but the stripes, and warn of what is in doubt.

    If it `describes`, the noise that it was settled for comes too. With a `series_axis`, the
    recipe becomes that of a series.
    """
    needs_noise, joins = asked.needs_noise, series_axis is not None and not asked.series
    stack = sample.visible(stack) if needs_noise else stack
    if stack.options.knows_noise and not (needs_noise or joins):
        misfits.about_unused_noise("noise" if stack.options.noise else "sigma")
    if _is_screened(stack, asked):
        screen, measured = screening.measure(stack, asked, needs_noise or joins)
    else:
        misfits.about_unscreened(stack, asked)
        screen, measured = None, Measurement(stack)
    recipe = fill_in(asked, measured)
    if needs_noise and isinstance(asked.denoiser, models.Choice | models.Learned):
        recipe = default.conditioned(recipe, measured)
    if screen and (asked.screen or not screen.is_idle):
        recipe = recipe.replace(screen=screen)
    field = measured.field if needs_noise and stack.psf is None else None
    if field and recipe.denoiser and table.of(recipe.denoiser).weighs_pixels:
        recipe = recipe.replace(levels=Levels(None, **field.parameters).merged(recipe.levels))
    misfits.about_no_impulses(asked, measured)
    if joins:
        recipe = series.joined(recipe, measured, series_axis or 0)
    if asked.prefers_network and stack.space and not recipe.is_mosaic:
        misfits.about_stripes(stack, measured.patches)
    frames = recipe.series.frames if joins and recipe.series else ()
    for doubt in describing.doubts_of(measured, needs_noise, frames):
        warn(doubt, DoubtWarning)
    return recipe, describing.described(measured, screen, frames) if describes else None


def watch_for_fills(seen: Stack, asked: Recipe, settled: Recipe) -> Unseen | None:
    """Return what looks for fill values outside the sample, if `settle` would have minded them."""
    if is_screened := _is_screened(seen, asked):
        minds = not asked.screen or asked.screen.nodata is None
    else:
        minds = misfits.smooths_fills(seen, asked)
    known = (settled.screen.nodata or ()) if settled.screen else ()
    return Unseen.beyond(seen, known, is_screened) if minds else None
