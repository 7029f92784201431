"""Converts between a flat `Recipe` and its stored form, which is models inside models."""

from typing import Any

from fastdenoise import models
from fastdenoise.pipeline.deconvolution import Deconvolve
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.screen import Screen
from fastdenoise.pipeline.series.step import Series
from fastdenoise.pipeline.tails import Reshape
from fastdenoise.pipeline.tilt import Tilt
from fastdenoise.pipeline.transform import Transform

# The usual order of the wrappers, from the outside in.
_ORDER = "destriped", "screened", "series", "uneven", "mixed", "skewed", "tilted", "stabilized"


def _with_step(inner: Recipe, wrapper: models.Wrapper) -> Recipe:
    """Return `inner` with the step of the wrapper around it. Two steps of one kind become one."""
    if inner.deconvolution:
        raise ValueError("RichardsonLucy must be outermost; give it other steps as its denoiser")
    if isinstance(wrapper, models.Destriped):
        return inner.replace(stripes=(wrapper.stripes, *inner.stripes))
    if inner.stripes:
        raise ValueError("stripes are removed before all else, so Destriped must be outermost")
    values = {name: value for name, value in wrapper.values().items() if name != "model"}
    match wrapper:
        case models.Screened():
            return inner.replace(screen=Screen(**values).merged(inner.screen))
        case models.Series():
            is_idle = inner.series and (wrapper.window == 1 or not wrapper.weight)
            return inner if is_idle else inner.replace(series=Series(**values))
        case models.Uneven():
            return inner.replace(levels=Levels(**values).merged(inner.levels))
        case models.Stabilized():
            return inner.replace(transform=Transform(**values))
        case models.Skewed():
            return inner.replace(tails=Reshape(**values))
        case models.Tilted():
            return inner.replace(tilt=Tilt(**values))
        case models.Mixed():
            return inner.replace(impulses=wrapper.impulses)
    raise TypeError(f"no step runs a {type(wrapper).__name__}; use a model such as TV")


def to_recipe(model: str | models.Model) -> Recipe:
    """Return the recipe of a model or a name, however its wrappers are nested."""
    inner, wrappers = models.as_model(model), []
    while isinstance(inner, models.Wrapper):
        wrappers.append(inner)
        inner = inner.values()["model"]
    if isinstance(inner, models.Stripes):
        recipe = Recipe(stripes=(inner,))
    elif isinstance(inner, models.RichardsonLucy):
        recipe = to_recipe(inner.denoiser) if inner.denoiser else Recipe()
        recipe = recipe.replace(deconvolution=Deconvolve(inner.replace(denoiser=None)))
    else:
        recipe = Recipe(denoiser=inner or models.Auto())
    for wrapper in reversed(wrappers):
        recipe = _with_step(recipe, wrapper)
    ranks = [_ORDER.index(wrapper.name) for wrapper in wrappers]
    return recipe if ranks == sorted(set(ranks)) else recipe.replace(original=wrappers[0])


def _nested(recipe: Recipe) -> Any:
    stripes = list(recipe.stripes)
    inner: Any = recipe.denoiser or stripes.pop()
    inner = None if isinstance(inner, models.Auto) else inner
    if recipe.transform:
        inner = models.Stabilized(inner, **vars(recipe.transform))
    if recipe.tilt:
        inner = models.Tilted(inner, **vars(recipe.tilt))
    if recipe.tails:
        inner = models.Skewed(inner, **vars(recipe.tails))
    if recipe.impulses:
        inner = models.Mixed(recipe.impulses, inner)
    if recipe.levels:
        inner = models.Uneven(inner, **vars(recipe.levels))
    if recipe.series:
        inner = models.Series(inner or "auto", **vars(recipe.series))
    if recipe.screen:
        inner = models.Screened(inner, **vars(recipe.screen))
    for one in reversed(stripes):
        inner = models.Destriped(one, inner)
    return inner


def to_model(recipe: Recipe) -> models.Model:
    """Return the stored form of a recipe. A model that was not changed comes back as it came."""
    if step := recipe.deconvolution:
        first = to_model(recipe.replace(deconvolution=None)) if recipe.denoiser else None
        return step.model.replace(
            denoiser=first.name if isinstance(first, models.Choice) else first
        )
    model = _nested(recipe) or models.Auto()
    is_unchanged = recipe.original and _nested(to_recipe(recipe.original)) == model
    return recipe.original if recipe.original and is_unchanged else model
