"""Fills in all that a model leaves unset, and chooses the model itself for "auto"."""

from typing import Any

from fastdenoise import models
from fastdenoise.auto import default, variational
from fastdenoise.noise import impulses, sample, screening
from fastdenoise.solvers import dispatch, screens
from fastdenoise.solvers.problem import Stack


def _filled(stack: Stack, model: Any) -> models.Model:
    if model is None:
        return default.choose(stack)
    if isinstance(model, models.Variational):
        return variational.choose(stack)
    if isinstance(model, models.Learned):
        return default.settled(model, stack if model.noise else sample.of(stack))
    if isinstance(model, models.L1TV):
        return impulses.complete(stack, model)
    if isinstance(model, models.Mixed):
        repair = impulses.complete(stack, model.impulses)
        if model.weight is None or getattr(model.model, "noise", ()) is None:
            stack = stack.holding(dispatch.solve(stack, repair)[0])
        return models.Mixed(repair, _filled(stack, model.model))  # type: ignore[arg-type]
    if isinstance(model, models.Stabilized):
        if model.weight is None:
            return variational.stabilized(sample.of(stack), model, choosing=False)
        return model.replace(model=models.with_shapes(model.model))
    if stack.psf is not None and None in model.values().values():
        return variational.for_deblurring(stack, model)
    return (
        variational.weighted(sample.of(stack), None, model)
        if model.weight is None
        else models.with_shapes(model)
    )


def _measures(model: Any) -> bool:
    """Whether the noise has yet to be measured for `model`, and nothing in it is tied to channels."""
    if isinstance(model, models.Learned):
        return model.noise is None and not models.per_channel(model)
    unset = isinstance(model, models.Squared) and model.weight is None
    return model in (None, models.Variational()) or (unset and not models.per_channel(model))


def _screen_for(stack: Stack) -> models.Screened | None:
    found = models.Screened(models.Variational(), screening.fills(stack.images))
    patches = screens.Screen(sample.of(stack), found).stack
    mosaic, separate = screening.is_mosaic(patches), screening.are_unlike(patches)
    return (
        found.replace(mosaic=mosaic, separate=separate)
        if found.nodata or mosaic or separate
        else None
    )


def complete(stack: Stack, model: Any) -> models.Model:
    """`model`, or the automatic choice if it is None, with every parameter filled in."""
    if isinstance(model, models.Screened):
        screen, model = model, model.model
    elif stack.psf is not None or not _measures(model) or not (screen := _screen_for(stack)):  # type: ignore[assignment]
        return _filled(stack, model)
    # Only a sample knows which colour each of its patches starts on.
    seen = sample.of(stack) if screen.mosaic and _measures(model) else stack
    return screen.replace(model=_filled(screens.Screen(seen, screen).stack, model))
