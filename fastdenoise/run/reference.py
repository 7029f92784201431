"""Settles the network for an image's measured noise, as the yardstick for any other model."""

import dataclasses
from collections.abc import Callable

from fastdenoise import models
from fastdenoise.common import notices
from fastdenoise.core.problem import IterationCounts
from fastdenoise.core.source import Source
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.by_products import Uncertainty
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.noise_model import NoiseModel
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.screen import Screen
from fastdenoise.run.plan import Plan
from fastdenoise.solvers.network import networks

# It plans a recipe for a source, and describes the noise.
Planner = Callable[[Source, Recipe], Plan]


def refusal(source: Source, asked: Recipe) -> str | None:
    """Return why there can be no error map for this recipe or this image, if that is so."""
    if not asked.denoiser or isinstance(asked.denoiser, models.L1TV | models.Specks):
        name = type(asked.denoiser).__name__ if asked.denoiser else "Stripes"
        return (
            f"an error map means nothing for {name}: the map is for noise in every pixel, and "
            "cannot know which pixels were outliers or stripes"
        )
    if source.layout.is_complex or len(source.layout.space) not in (2, 3):
        return "an error map can be made only of planes and volumes of real numbers"
    return None


def check(source: Source, asked: Recipe) -> None:
    if cause := refusal(source, asked):
        raise ValueError(cause)


def settled(source: Source, recipe: Recipe, planner: Planner, is_cautious: bool = False) -> Recipe:
    """Return the network's recipe for the source, behind the same stripes and repair as `recipe`.

    If it `is_cautious`, detail that may be noise is taken for noise.
    """
    own, options = recipe.denoiser, source.options.for_network()
    is_fast = isinstance(own, models.Learned) and own.network == networks.FAST
    network = models.Learned(network=networks.FAST if is_fast else networks.DEFAULT)
    levels = None if source.levels is None else Levels(source.levels)
    asked = Recipe(recipe.stripes, levels=levels, impulses=recipe.impulses, denoiser=network)
    if recipe.screen:
        asked = asked.replace(screen=Screen(recipe.screen.nodata, recipe.screen.mosaic))
    with notices.silenced():
        plan = planner(source.with_options(options), asked)
        if is_cautious and plan.noise and plan.noise.doubts and not source.options.knows_noise:
            plan = planner(source.with_options(dataclasses.replace(options, doubt="remove")), asked)
    # Both read one array of levels from the stack.
    return plan.recipe.replace(levels=recipe.levels or plan.recipe.levels)


def noise_of(reference: Recipe) -> NoiseModel:
    """Return the noise for which the network's recipe was settled."""
    assert isinstance(reference.denoiser, models.Learned)
    profiles = reference.series.noise if reference.series else reference.denoiser.noise
    return NoiseModel(profiles, reference.screen or Screen(), reference.levels)


def uncertainty(source: Source, recipe: Recipe, planner: Planner) -> Uncertainty:
    """Return the step that gives the expected error of a settled recipe's result."""
    check(source, recipe)
    reference, layout = settled(source, recipe, planner, is_cautious=True), source.layout
    is_own = stored.to_model(reference) == stored.to_model(recipe) and not source.options.bounds
    needs = reference.halo(layout, IterationCounts({"all": 40})), reference.alignment(layout)
    return Uncertainty(reference, noise_of(reference), is_own, *needs)
