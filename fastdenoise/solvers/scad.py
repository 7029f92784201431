"""Solves SCAD and SATV by a few weighted TV solves, each starting from the last.

Every round takes a factor c for each pixel from the last result u, and solves, with the weight w,

    u⁺ = argmin ½‖v − f‖² + w·Σ c·‖∇v‖₂  over v

SCAD starts from u = f and runs `steps` rounds. Its c is the penalty's slope at t = ‖∇u‖₂, so each
round minimises a majoriser of the objective:

    c = 1 for t ≤ 2w, and max(2aw − t, 0)/(2w·(a − 1)) beyond

SATV runs two rounds. The first is plain TV at the weight `pilot`, and the second has

    c = the mean over the axes of e/(|∂u| + e)

See Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
Absolute Deviation Penalty for Denoising Blocky Images", sections 3 (SCAD) and 2 (SATV), whose λ is
2w. `kernels.dual.Reweighted` computes c.
"""

import contextlib
import math
from collections.abc import Callable

from fastdenoise import models
from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.kernels.dual import Reweighted
from fastdenoise.kernels.engine.scheme import Term
from fastdenoise.solvers.iterative import Iterative, W
from fastdenoise.solvers.primal_dual import descent
from fastdenoise.solvers.shared import grid, grids, stopping
from fastdenoise.solvers.shared.scaled import Sums


class _Rounds:
    """Shares one iteration budget among `count` solves."""

    def __init__(self, problem: Problem, weight: float, count: int) -> None:
        self.grid = grids.reuse_or_create(Reweighted(problem.geometry, (Term(),)), problem, weight)
        self.grid.set(weight0=self.grid.length(weight), momentum=1)
        self.rule, self.left = descent.RULE.given(problem), count
        self.outcome = Outcome(0, True, math.nan)

    def measure(self) -> Sums:
        return self.grid.run(("measure",))

    def solve(
        self, ceiling: float = math.inf, objective: Callable[[], float] | None = None
    ) -> None:
        """Run one round, with its share of the iterations that are left.

        A history records the model's own `objective`, or by default that of the round.
        """
        so_far, self.left = self.outcome, self.left - 1
        if so_far.interrupted:
            return
        budget = (self.rule.max_iter - so_far.iterations) // (self.left + 1)
        steps = descent.Descent(self.grid, self.rule._replace(max_iter=budget), ceiling=ceiling)

        def measure() -> dict[str, float]:
            found = descent.measures(steps.sums, self.grid.unit)
            return found | {"objective": objective()} if objective else found

        new = stopping.iterate(self.grid, steps.rule, steps.advance, so_far.iterations, measure)
        self.outcome = new._replace(
            iterations=so_far.iterations + new.iterations,
            converged=so_far.converged and new.converged,
        )

    def finish(self, objective: float) -> Outcome:
        self.grid.store()
        return self.outcome._replace(objective=objective, solver=descent.NAME)


class _Reweighting(Iterative[W]):
    has_tensor_form = True

    def fields(self, model: W, ndim: int) -> int:
        return super().fields(model, ndim) + 1

    def _grid(self, problem: Problem, model: W) -> grid.Grid:
        fields = grids.create(Reweighted(problem.geometry, (Term(),)), problem, model.weight)
        fields.set(weight0=fields.length(model.weight), momentum=1)
        return fields


class Scad(_Reweighting[models.SCAD]):
    """Runs SCAD: each round's weights are the penalty's slope at the last result."""

    def solve(self, problem: Problem, model: models.SCAD) -> Outcome:
        rounds = _Rounds(problem, model.weight, model.steps)
        rounds.grid.set(shape=min(model.a, rounds.grid.limit))

        def objective() -> float:
            # The stage that measures the penalty also sets the weights, which a round still needs.
            fields = rounds.grid
            with fields.keeping("weight") if problem.history else contextlib.nullcontext():
                penalty = fields.run(("scad",))["penalty"]
            return (rounds.measure()["residual"] / 2 + penalty) * fields.unit * fields.unit

        for _ in range(model.steps):
            rounds.grid.run(("scad",))
            # An inexact solve still lowers SCAD's objective if it lowers the majoriser.
            rounds.solve(descent.objective(rounds.measure()), objective)
        return rounds.finish(objective())

    def regulariser(self, problem: Problem, model: models.SCAD) -> tuple[grid.Grid, float]:
        fields = self._grid(problem, model)
        fields.set(shape=min(model.a, fields.limit))
        return fields, fields.run(("scad",))["penalty"]


class Adaptive(_Reweighting[models.SATV]):
    """Runs SATV: plain TV first, and then TV with less weight at the edges that it found."""

    def solve(self, problem: Problem, model: models.SATV) -> Outcome:
        rounds = _Rounds(problem, model.weight, 2)
        fields = rounds.grid
        fields.fill("weight", min(model.pilot / model.weight, fields.limit))
        rounds.solve()
        fields.set(shape=max(fields.length(model.e), 1 / fields.limit))
        fields.run(("satv",))
        rounds.solve()
        return rounds.finish(descent.measures(rounds.measure(), fields.unit)["objective"])

    def regulariser(self, problem: Problem, model: models.SATV) -> tuple[grid.Grid, float]:
        # There is no first solve here, so the weights come from the image itself.
        fields = self._grid(problem, model)
        fields.set(shape=max(fields.length(model.e), 1 / fields.limit))
        return fields, fields.run(("satv", "measure"))["penalty"]
