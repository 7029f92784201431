"""Sets up the iteration of `descent` for each convex model, and chooses how to start and run it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.core import devices
from fastdenoise.core.problem import Outcome, Problem, scan
from fastdenoise.kernels import dual
from fastdenoise.kernels.counts import Poisson
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Geometry, Term
from fastdenoise.kernels.generalised import Generalised
from fastdenoise.options import Options
from fastdenoise.solvers.primal_dual import coarse, descent, rings
from fastdenoise.solvers.primal_dual.descent import COLD, RULE, WARM, Descent, Pace
from fastdenoise.solvers.shared import grid, grids, stopping
from fastdenoise.solvers.shared.scaled import ScaledProblem, Sums

# Up to this many pixels a plane is solved in the cache, and from that many on in rings.
SMALL, LARGE = 2**14, 2**20
# A large plane's iterations are counted on this many patches per axis, of this side in pixels.
SAMPLE_PATCHES, SAMPLE_SIDE = 6, 40
LARGE_SIDE = 8 * SAMPLE_SIDE
# The pace after a start from one or two coarser levels.
NEAR = Pace(0.16, 0.15)
TGV_PACE = Pace(0.1, 0.1, 0.3, 0.004)
POISSON_PACE = Pace(0.2, 0.1)
# With this tolerance, a concave penalty ends below the objective at which ADMM's own rule stops.
CONCAVE_TOL = 0.045


class Setup(NamedTuple):
    """Describes how to run one model.

    `multiples` are the terms' shares of the weight, `shape` is a concave penalty's parameter, and
    `depth` counts the coarser levels of the start.
    """

    scheme: dual.PrimalDual
    multiples: tuple[float, ...] = (1.0,)
    pace: Pace = COLD
    rule: stopping.Rule = RULE
    shape: float | None = None
    depth: int = 0


# Each concave penalty's shape parameter, and its greatest curvature |R″| times that parameter.
CONCAVE = {"tl1": ("a", 2), "mcp": ("gamma", 1)}


def least_shape(problem: Problem, model: models.Squared) -> tuple[str, float]:
    """Return a concave penalty's shape parameter, and the least multiple of the weight for it.

    Above that multiple the objective is convex, with a margin.
    """
    shape, curvature = CONCAVE[model.name]
    return shape, curvature * operators.norm_squared("gradient", problem.spacing) / 0.9


def is_convex(problem: Problem, model: models.Squared) -> bool:
    """Return whether a concave penalty still leaves one minimiser, which any solver finds."""
    if model.name not in CONCAVE:
        return False
    shape, least = least_shape(problem, model)
    return bool(getattr(model, shape) > least * model.weight)


def setup_for(
    model: models.Squared, geometry: Geometry, weighted: bool = False, bounded: bool = False
) -> Setup:
    """Return the scheme, the step sizes and the stopping rule for a model."""
    both = Term("gradient"), Term("hessian")
    if model.name in CONCAVE:
        concave = dual.Concave(geometry, (Term("gradient", False, model.name),))
        shape = getattr(model, CONCAVE[model.name][0])
        return Setup(concave, rule=RULE._replace(tol=CONCAVE_TOL), shape=shape)
    if isinstance(model, models.TGV):
        scheme = Generalised(geometry, both, weighted, bounded)
        return Setup(scheme, (1.0, model.second), TGV_PACE, RULE._replace(first=48, tol=0.1))
    if second := getattr(model, "second", 0):
        return Setup(dual.PrimalDual(geometry, both, weighted, bounded), (1.0, second))
    terms = (Term("gradient", getattr(model, "isotropic", True)),)
    return Setup(dual.PrimalDual(geometry, terms, weighted, bounded))


def configure(scaled: ScaledProblem, setup: Setup, weight: float) -> None:
    """Set the scalars that stay fixed during a solve: the weights, the shape and the bounds."""
    for term, multiple in enumerate(setup.multiples):
        scaled.set(**{f"weight{term}": scaled.length(weight * multiple)})
    if setup.shape:
        scaled.set(shape0=max(scaled.length(setup.shape), 1 / scaled.limit))
    if bounds := scaled.problem.options.bounds:
        scaled.set(low=scaled.intensity(bounds[0]), high=scaled.intensity(bounds[1]))


def _sampled_count(problem: Problem, setup: Setup, weight: float, rule: stopping.Rule) -> int:
    """Return the iterations that patches of a large plane need, as rings cannot cheaply go on."""
    sides = problem.image.shape[1:]
    starts = (np.linspace(0, side - SAMPLE_SIDE, SAMPLE_PATCHES, dtype=int) for side in sides)
    rows, columns = (np.add.outer(start, np.arange(SAMPLE_SIDE)).ravel() for start in starts)
    image = np.ascontiguousarray(problem.image[:, rows[:, None], columns])
    options = Options(bounds=problem.options.bounds)
    patches = dataclasses.replace(problem, image=image, out=np.empty_like(image), options=options)
    count = rule.first
    while count <= min(rings.DEEPEST, rule.max_iter):
        configure(scaled := rings.Rings(setup.scheme, patches, weight), setup, weight)
        if (excess := Descent(scaled, rule, setup.pace).advance(0, count)) <= 1:
            break
        count += rule.ahead(count, excess)
    return count


def _warm_start(fields: grid.Grid, setup: Setup) -> Setup:
    """Set u from the multiplier of the last call, and return the setup for that start."""
    fields.set(pull=1, momentum=0, **{"slide": 0} if setup.pace.slide else {})
    fields.run(("primal",))
    pace = setup.pace if setup.pace.slide else WARM
    return setup._replace(pace=pace, rule=setup.rule._replace(first=4))


def _begin(problem: Problem, setup: Setup, weight: float) -> tuple[ScaledProblem, Setup]:
    """Return the fields at their start, and the setup that suits that start."""
    scheme, (_, *space) = setup.scheme, problem.image.shape
    plain = scheme == dual.PrimalDual(scheme.geometry, scheme.terms[:1])
    # A caller who counts the iterations gets the plain ones.
    counted = problem.options.tol == 0 or problem.options.stop != "auto"
    free = problem.route is None and not counted and problem.image.size > SMALL
    depth = (coarse.count(problem, weight) if free else problem.route or 0) if plain else 0
    if depth and not coarse.suits(problem):
        # A tile with holes, where the sample had none.
        budget = (1 + depth) * (problem.options.max_iter or 1)
        options = dataclasses.replace(problem.options, max_iter=budget)
        problem, depth = dataclasses.replace(problem, options=options), 0
    large = problem.image.size >= LARGE and min(space) >= LARGE_SIDE and not depth
    large = large and not devices.holds(problem.image)
    if large and rings.suits(problem) and problem.kept is None and not setup.pace.slide:
        rule = setup.rule.given(problem)
        if rule.tol and free:
            first = _sampled_count(problem, setup, weight, rule)
            setup = setup._replace(rule=setup.rule._replace(first=first))
        if not problem.options.is_watched and (free or not rule.tol):
            configure(scaled := rings.Rings(scheme, problem, weight), setup, weight)
            return scaled, setup
    fields = grids.reuse_or_create(scheme, problem, weight)
    configure(fields, setup, weight)
    if fields.warm:
        return fields, _warm_start(fields, setup)
    if depth:
        coarse.start(fields, weight, depth)
        # After many levels the bound is tighter, so the same bound would mean more error.
        changes = {"first": 20 + 4 * depth} if depth < 3 else {"first": 52, "tol": 0.05}
        pace = NEAR if depth < 3 else WARM
        setup = setup._replace(pace=pace, rule=RULE._replace(**changes), depth=depth)
    return fields, setup


def _descend(
    scaled: ScaledProblem, setup: Setup, measures: Callable[[Sums, float], dict[str, float]]
) -> tuple[Outcome, Sums]:
    """Run the iteration, and return its outcome and its last sums."""
    steps = Descent(scaled, setup.rule.given(scaled.problem), setup.pace)

    def measure() -> dict[str, float]:
        return measures(steps.sums, scaled.unit)

    outcome = stopping.iterate(scaled, steps.rule, steps.advance, measure=measure)
    scaled.store()
    return outcome._replace(objective=measure()["objective"], solver=descent.NAME), steps.sums


def solve(problem: Problem, model: models.Squared, proven: bool = False) -> Outcome:
    """Minimise `model`. `problem.per_pixel`, if given, multiplies its weight."""
    weights, bounds = problem.per_pixel, problem.options.bounds
    peak = 1.0 if weights is None else float(weights.max()) or 1.0
    setup = setup_for(model, problem.geometry, weights is not None, bool(bounds))
    scaled, setup = _begin(problem, setup, model.weight * peak)
    if weights is not None and isinstance(scaled, grid.Grid):
        scaled.assign("weight", weights[:1] / peak)
    outcome, sums = _descend(scaled, setup, descent.measures)
    if bounds:
        # The way back from the unit scale rounds.
        np.clip(problem.out, *bounds, out=problem.out)
    bound = descent.error_bound(sums, scaled.dtype, problem.image.shape[-1]) * scaled.unit
    return outcome._replace(
        route=setup.depth, squared_error=float(bound * bound) if proven else None
    )


def check_counts(least: float) -> None:
    """Raise if the image's `least` value is negative, and so cannot be a count."""
    if least < 0:
        raise ValueError(
            f"PoissonTV takes counts, but the image goes down to {least:g}; "
            'do not subtract the background, or use "variational"'
        )


def solve_counts(problem: Problem, model: models.PoissonTV) -> Outcome:
    """Minimise Σ(u − f·log u) + weight·Σ‖∇u‖₂."""
    check_counts(scan(problem.image).low)
    known = problem.image[np.isfinite(problem.image)] if problem.masked else problem.image
    total = float(np.sum(known, dtype=float))
    setup, mean = Setup(Poisson(problem.geometry, (Term(),)), pace=POISSON_PACE), total / known.size
    fields = grids.create(setup.scheme, dataclasses.replace(problem, span=0.0), mean, centre=0.0)
    fields.set(weight0=min(model.weight, fields.limit), floor=fields.length(mean))

    def measures(sums: Sums, unit: float) -> dict[str, float]:
        value = (sums["fidelity"] + sums["penalty"]) * unit - total * math.log(unit)
        return {"objective": value, "gap": descent.duality_gap(sums) * unit}

    return _descend(fields, setup, measures)[0]
