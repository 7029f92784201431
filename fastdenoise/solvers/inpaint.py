"""Fills holes with the image of least Huber-smoothed ‖Bu‖, from coarse to fine."""

import dataclasses
import math

import numpy as np

from fastdenoise.kernels import operators
from fastdenoise.kernels.absolute import FixedPoint
from fastdenoise.kernels.scheme import Term
from fastdenoise.options import Options
from fastdenoise.solvers import absolute, pyramid, stopping
from fastdenoise.solvers.grid import Grid
from fastdenoise.solvers.problem import Outcome, Problem

# The change is measured against the distance from the first guess.
RULE = stopping.Rule(tol=2e-3, max_iter=5000, first=20, ahead=lambda done, _: max(10, done // 4))
# As fractions of the range: where Huber's function turns linear, and the primal step times ‖B‖.
KNEE, STEP = {"gradient": 0.02, "hessian": 0.05}, 0.1


def _refine(
    problem: Problem, holes: np.ndarray, operator: str, bounds: tuple[float, float]
) -> Outcome:
    scheme = FixedPoint(problem.geometry, (Term(operator),), True, True, True)
    grid = Grid(scheme, problem, bounds[1] - bounds[0])
    grid.assign("free", holes)
    absolute.set_bounds(grid, bounds)
    span, norm = (
        grid.length(bounds[1] - bounds[0]),
        operators.norm_squared(operator, problem.spacing),
    )
    step = STEP * span / math.sqrt(norm)
    keep = 1 / (1 + KNEE[operator] * span / (step * norm))
    grid.set(step=step, dual_step=keep / (step * norm), keep=keep)
    rule = RULE.given(problem)

    def advance(_done: int, count: int) -> float:
        sums = grid.run(("dual", "primal"), count - 1, ("dual", "measured_primal"))
        return stopping.change_excess(grid, sums, rule.tol)

    outcome = stopping.iterate(grid, rule, advance)
    grid.store()
    return outcome


def solve(problem: Problem, operator: str) -> Outcome:
    """The holes are the pixels that are not finite."""
    holes = ~np.isfinite(problem.image)
    low = float(problem.image.min(where=~holes, initial=math.inf))
    high = float(problem.image.max(where=~holes, initial=-math.inf))
    if low == high or not holes.any():
        problem.out[...] = np.where(holes, low, problem.image)
        return Outcome(0, True, 0.0)

    def coarse(guess: np.ndarray, its_holes: np.ndarray) -> np.ndarray:
        if min(guess.shape[1:]) < 4:
            return guess
        guess, options = np.ascontiguousarray(guess), Options(boundary=problem.options.boundary)
        level = Problem(guess, np.empty_like(guess), problem.spacing, options)
        _refine(level, its_holes, operator, (low, high))
        return level.out

    guess = np.ascontiguousarray(pyramid.fill(problem.image, coarse))
    return _refine(dataclasses.replace(problem, image=guess), holes, operator, (low, high))
