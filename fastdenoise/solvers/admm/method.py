"""Runs TL1, MCP, L1L2, LogTV and Penalized by the ADMM of `splitting`."""

import math

import numpy as np

from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.solvers import iterative
from fastdenoise.solvers.admm import splitting
from fastdenoise.solvers.shared import grids
from fastdenoise.solvers.shared.grid import Grid


class Splitting(iterative.Iterative[splitting.Penalised]):
    has_tensor_form = True

    def solve(self, problem: Problem, model: splitting.Penalised) -> Outcome:
        return splitting.solve(problem, model)

    def regulariser(self, problem: Problem, model: splitting.Penalised) -> tuple[Grid, float]:
        splits = splitting.SPLITS[type(model)](model)
        grid = grids.create(splitting.scheme(problem, splits), problem, model.weight)
        splitting.configure(grid, splits)
        return grid, splitting.objective_sums(grid)["penalty"]

    def spread(self, model: splitting.Penalised, iterations: int) -> float:
        # The linear solve diffuses, so the distance grows as a square root.
        return 8 + 3 * math.sqrt(float(np.max(model.rho)) * iterations)


class Custom(Splitting):
    """Runs a user's own penalty, which only the CPU's kernels can call."""

    has_tensor_form = False

    def fields(self, model: splitting.Penalised, ndim: int) -> int:
        # NumPy takes the objective, on differences in float64.
        return super().fields(model, ndim) + 7
