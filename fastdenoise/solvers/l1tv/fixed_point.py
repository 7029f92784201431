"""Minimises λ‖u − f‖₁ + φ(Bu), with λ = 1/weight, by fixed-point iterations or by ADMM.

See Micchelli, Shen, Xu and Zeng, "Proximity algorithms for the L1/TV image denoising model". Let
soft(x, t) be soft thresholding, and clip(x, r) the projection onto φ's dual ball of radius r.
From u = f and b = 0, ``solver="fixed-point"`` is their Algorithm 1, with β = α:

    u⁺ = f + soft(u − f − β/(λα)·Bᵀb, 1/α)
    b⁺ = clip(Bu⁺ + b, 1/β)

``solver="envelope"`` is Algorithm 2, which smooths φ to its Moreau envelope, with γ = 2αλ/‖B‖²:

    u⁺ = f + soft(u − f − γ/(λα)·Bᵀclip(Bu, 1/γ), 1/α)

Algorithms 3 and 4 are the same two with the trusted pixels held at f. The free pixels then start
from a first guess. In all four, α doubles every `period` iterations up to its maximum. Convergence
is tested only from then on, as the first steps change almost nothing. `kernels.l1tv` has the steps.

``solver="admm"`` is FTVd, the paper's rival. It splits off both Bu and u − f, and runs the loop of
`admm.splitting`.
"""

import math

import numpy as np

from fastdenoise import models
from fastdenoise.core import devices
from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.kernels import l1tv
from fastdenoise.kernels.admm import Splitting
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Scheme, Term
from fastdenoise.kernels.l1tv import FixedPoint
from fastdenoise.noise import detector
from fastdenoise.solvers.admm import splitting
from fastdenoise.solvers.admm.u_step import linear_solver
from fastdenoise.solvers.shared import grids, pyramid, stopping
from fastdenoise.solvers.shared.grid import Grid

TOL, MAX_ITER = 1e-4, 5000
FTVD_RULE = stopping.Rule(tol=1e-4, max_iter=MAX_ITER)


def terms(model: models.L1TV) -> tuple[Term, ...]:
    """Return the terms of φ(Bu), one for each operator that the model names."""
    return tuple(Term(operator, model.isotropic) for operator in model.operator.split("+"))


def free_pixels(problem: Problem, model: models.L1TV) -> np.ndarray | None:
    """Return which pixels may change, or None for all, and write a first guess to `problem.out`."""
    if problem.per_pixel is None and not model.detect:
        return None
    # The detector has no tensor form, so it runs on the host.
    image = devices.to_host(problem.image)
    guess = problem.out if image is problem.image else np.empty_like(image)
    if problem.per_pixel is None:
        free = detector.repair(image, guess, model)
    else:
        free, known = ~problem.per_pixel, problem.per_pixel & np.isfinite(image)
        has_holes = known.any() and not known.all()
        guess[...] = pyramid.fill(np.where(known, image, np.nan)) if has_holes else image
    if guess is not problem.out:
        problem.out[...] = guess
    return free


def set_bounds(grid: Grid, bounds: tuple[float, float] | None) -> None:
    low, high = bounds or (-math.inf, math.inf)
    grid.set(low=grid.intensity(low), high=grid.intensity(high))


def _grid(scheme: Scheme, problem: Problem, model: models.L1TV, free: np.ndarray | None) -> Grid:
    grid = grids.create(scheme, problem, model.data_range)
    set_bounds(grid, model.bounds)
    if free is not None:
        grid.assign("free", free)
        grid.load(problem.out, "u")
    return grid


def _fixed_point(grid: Grid, model: models.L1TV) -> Outcome:
    """Run Algorithms 1 to 4. A cycle is the last iteration's b-step and this one's u-step."""
    start, maximum = model.alphas
    norm = sum(operators.norm_squared(t.operator, grid.problem.spacing) for t in terms(model))
    level, envelope = grid.length(model.data_range / l1tv.PAPER_RANGE), model.solver == "envelope"
    doublings = math.ceil(math.log2(maximum / start))
    # The objective is smoothed as at the last α throughout, so that its values can be compared.
    grid.set(knee=norm * model.weight * level / maximum / 2 if envelope else 0)

    def advance(done: int, count: int) -> float:
        k = np.arange(done + 1, done + count + 1)
        reach, before, earlier = (
            level * l1tv.threshold(k - back, model.period, start, maximum) for back in range(3)
        )
        dual_step, step = l1tv.envelope_steps(reach, model.weight, norm)
        if envelope:
            tables = {"dual_step": dual_step, "step": step}
        else:
            # The multiplier is kept times β, so it is rescaled whenever β doubles.
            dual_step = np.where(k > 1, l1tv.PAPER_NORM / norm / before, 0)
            primal_step = step * before / reach
            tables = {"dual_step": dual_step, "keep": earlier / before, "step": primal_step}
        sums = grid.run(
            ("dual", "primal"), count - 1, ("dual", "measured_primal"), reach=reach, **tables
        )
        if not envelope and plateau.reached(done + count, sums):
            return 0.0
        return stopping.change_excess(grid, sums, rule.tol)

    first = (doublings + 1) * model.period
    rule = stopping.Rule(TOL, MAX_ITER, first, lambda _done, _excess: model.period, first)
    rule, plateau = rule.given(grid.problem), stopping.Plateau(grid.problem, first, model.period)

    def objective() -> float:
        sums = grid.run(("objective",))
        return float(sums["fidelity"] + model.weight * sums["penalty"]) * grid.unit

    def measure() -> dict[str, float]:
        return {"objective": objective(), "residual": moves[0]()}

    moves = [stopping.Moves(grid, *grid.multipliers())] if grid.problem.history else []
    outcome = stopping.iterate(grid, rule, advance, measure=measure)
    return outcome._replace(objective=objective(), solver=model.solver)


def configure_ftvd(grid: Grid, model: models.L1TV) -> float:
    """Set FTVd's thresholds, 1/5 and 1/20 of the range. Return the u-step's multiple of ∇ᵀ∇."""
    reach = model.data_range / 20 / max(model.weight, 1)
    rho = model.weight / (model.data_range / 5)
    splits = [splitting.Split(term, model.weight, rho) for term in terms(model)]
    laplacian = splitting.configure(grid, splits, 1 / reach)
    weights = {f"weight{term}": model.weight for term in grid.scheme.term_indices}
    grid.set(reach=grid.length(reach), **weights)
    return laplacian


def ftvd_objective(grid: Grid) -> float:
    """Impose the constraints on u, and return its objective in the image's units."""
    sums = grid.run(("constrain", "objective"))
    return (sums["fidelity"] + sums["penalty"]) * grid.unit


def solve(problem: Problem, model: models.L1TV) -> Outcome:
    free = free_pixels(problem, model)
    trusting, geometry = free is not None, problem.geometry
    if model.weight == 0:
        problem.out[...] = problem.image
        outcome = Outcome(0, True, 0.0)
    elif model.solver == "admm":
        grid = _grid(Splitting(geometry, terms(model), "absolute", trusting), problem, model, free)
        u_step = linear_solver(grid, configure_ftvd(grid, model))
        outcome = splitting.run(grid, u_step, FTVD_RULE.given(problem), True, ftvd_objective)
        grid.store()
    else:
        memory, bounded = model.solver == "fixed-point", bool(model.bounds)
        scheme = FixedPoint(geometry, terms(model), trusting, memory, bounded=bounded)
        grid = _grid(scheme, problem, model, free)
        outcome = _fixed_point(grid, model)
        grid.store()
    if model.bounds:
        # The way back from the unit scale rounds.
        np.clip(problem.out, *model.bounds, out=problem.out, where=True if free is None else free)
    return outcome
