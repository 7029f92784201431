"""TV and TV2 by the accelerated primal-dual stencil, stopped by the duality gap."""

import math

import numpy as np

from fastdenoise import models
from fastdenoise.kernels.dual import PrimalDual
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Term
from fastdenoise.solvers import stopping
from fastdenoise.solvers.grid import Grid, Sums
from fastdenoise.solvers.problem import Outcome, Problem

# The first primal step, the strong convexity (of a true 1) that the acceleration counts on, and
# the over-relaxation, which nearly halves the iterations. These gave the lowest error and the
# tightest bound on photographs at weights of σ to 3σ. The bound holds whatever they are.
FIRST_STEP = 0.4
CONVEXITY = 0.5
RELAXATION = 1.8


def _ahead(done: int, excess: float) -> int:
    """The bound falls about as k^-1.8. Whole fours keep the count steady under rounding."""
    needed = done * (min(max(excess, 1), 5) ** (1 / 1.8) - 1)
    return 4 * math.ceil(max(needed, done / 16) / 4)


RULE = stopping.Rule(tol=0.06, max_iter=10_000, first=24, ahead=_ahead)


class Descent:
    """The iteration on one grid, from whatever image and multiplier the grid holds."""

    def __init__(self, grid: Grid, rule: stopping.Rule, ceiling: float = math.inf) -> None:
        """It does not stop while its objective, on the unit scale, is above `ceiling`."""
        self.grid, self.rule, self.ceiling = grid, rule, ceiling
        self.step = FIRST_STEP
        self.sums: Sums = {}
        terms, spacing = grid.scheme.terms, grid.problem.spacing
        # Convergence needs step·Σ dual_step·‖B‖² ≤ 1; the terms share that equally.
        self.dual_gains = [
            1 / (len(terms) * operators.norm_squared(term.operator, spacing)) for term in terms
        ]

    def advance(self, done: int, count: int) -> float:
        steps = [self.step]
        for _ in range(count):
            steps.append(steps[-1] / math.sqrt(1 + 2 * CONVEXITY * steps[-1]))
        self.step, step = steps[-1], np.array(steps[:-1])
        self.sums = sums = self.grid.run(
            ("dual", "primal"),
            count,
            ("measure",),
            # The first step brings a warm start's multiplier inside its new ball.
            relax=np.where(np.arange(done, done + count), RELAXATION, 1),
            pull=RELAXATION * step / (1 + step),
            momentum=(1 + steps[1:] / step) / RELAXATION - 1,
            **{f"step{term}": gain / step for term, gain in enumerate(self.dual_gains)},
        )
        if self.grid.problem.options.stop == "change":
            excess = stopping.change_excess(self.grid, sums, self.rule.tol)
        else:
            # No number of iterations takes the bound below what rounding adds to the gap.
            allowed = max(self.rule.tol * math.sqrt(sums["residual"]), math.sqrt(self._rounding))
            excess = stopping.excess(self._distance(), allowed)
        return max(excess, 1.2) if objective(sums) > self.ceiling + self._rounding else excess

    @property
    def _rounding(self) -> float:
        return 2 * float(np.finfo(self.grid.dtype).eps) * self.sums["rounding"]

    def _distance(self, allowance: float = 0.0) -> float:
        """A bound on ‖u − u*‖.

        With v = f − Bᵀp, twice the gap bounds ‖u − u*‖² + ‖v − u*‖². That puts u* within
        √(gap − ‖u − v‖²/4) of the midpoint of u and v.
        """
        quarter = self.sums["mismatch"] / 4
        return math.sqrt(max(self.sums["gap"], 0) + allowance + quarter) + math.sqrt(quarter)

    def squared_error(self) -> float:
        """A bound on ‖u − u*‖² in the image's units, with the rounding of the output."""
        output = float(np.finfo(self.grid.dtype).eps) * math.sqrt(self.sums["size"])
        bound = (self._distance(self._rounding) + output) * self.grid.unit
        return bound * bound


def objective(sums: Sums) -> float:
    return sums["residual"] / 2 + sums["penalty"]


def solve(problem: Problem, model: models.TV | models.TV2) -> Outcome:
    """Minimise `model`. `problem.per_pixel`, if given, multiplies its weight."""
    if isinstance(model, models.TV):
        multiples = {Term("gradient", model.isotropic): 1.0}
    else:
        multiples = {Term("gradient"): 1.0} | (
            {Term("hessian"): model.second} if model.second else {}
        )
    weights = problem.per_pixel
    peak = 1.0 if weights is None else float(weights.max()) or 1.0
    scheme = PrimalDual(problem.geometry, tuple(multiples), weighted=weights is not None)
    grid = Grid(scheme, problem, model.weight * peak)
    if weights is not None:
        grid.assign("weight", weights[:1] / peak)
    for term, multiple in enumerate(multiples.values()):
        grid.set(**{f"weight{term}": grid.length(model.weight * peak * multiple)})
    descent = Descent(grid, RULE.given(problem))
    outcome = stopping.iterate(grid, descent.rule, descent.advance)
    grid.store()
    return outcome._replace(
        objective=objective(descent.sums) * grid.unit * grid.unit,
        squared_error=descent.squared_error(),
    )
