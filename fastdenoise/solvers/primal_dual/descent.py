"""Runs the primal-dual iteration for ½‖u − f‖² + w·‖Bu‖, and stops it by the duality gap.

This is Chambolle and Pock's accelerated iteration. With P the projection onto the ball of radius
w, the dual step σ = 1/(τ·‖B‖²), and the strong convexity γ, it repeats

    p⁺ = P(p + σ·Bū)
    u⁺ = (u + τ·(f − Bᵀp⁺))/(1 + τ)
    θ = 1/√(1 + 2γτ),  τ⁺ = θ·τ
    ū⁺ = u⁺ + θ·(u⁺ − u)

`kernels.dual.PrimalDual` has the source and the form that runs, in which the steps of p and u are
over-relaxed. `tables` gives it the scalars.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from fastdenoise.kernels import dual
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Scheme
from fastdenoise.solvers.shared import stopping
from fastdenoise.solvers.shared.scaled import ScaledProblem, Sums

NAME = "primal-dual"
RULE = stopping.Rule(tol=0.06, max_iter=10_000, first=24, ahead=dual.ahead)


class Pace(NamedTuple):
    """Holds the first primal step τ, and the strong convexity γ to assume, whose true value is 1.

    `slide` is TGV's step for v, as a share of that for u. No step is less than `least`.
    """

    first: float
    convexity: float
    slide: float = 0.0
    least: float = 0.0


# The paces from u = f and from a warm start. They gave the lowest error and the tightest bound on
# photographs. The bound holds whatever they are.
COLD, WARM = Pace(*dual.COLD), Pace(0.19, 0.33)


@functools.lru_cache(maxsize=64)
def _primal_steps(pace: Pace, count: int) -> np.ndarray:
    steps = [pace.first]
    for _ in range(count):
        steps.append(max(dual.next_step(steps[-1], pace.convexity), pace.least))
    return np.array(steps)


def tables(
    scheme: Scheme, spacing: tuple[float, ...], pace: Pace, done: int, count: int
) -> dict[str, np.ndarray]:
    """Return the kernel's scalars for `count` iterations after the first `done`."""
    steps = _primal_steps(pace, 1 << (done + count).bit_length())[done : done + count + 1]
    step, norms = steps[:-1], [operators.norm_squared(t.operator, spacing) for t in scheme.terms]
    *each, dual_step = dual.steps(np.arange(done, done + count), step, steps[1:], 1)
    found = dict(zip(("relax", "pull", "momentum"), each, strict=True))
    if "slide" in scheme.scalars:
        norms = [norms[0] + pace.slide, norms[0] * pace.slide]
        found["slide"] = dual.RELAXATION * pace.slide * step
    if "stride" in scheme.scalars:
        found["stride"] = step
    # Convergence needs step·Σ dual_step·‖B‖² ≤ 1; the terms share that equally.
    return found | {f"step{t}": dual_step / (len(norms) * norm) for t, norm in enumerate(norms)}


def objective(sums: Sums) -> float:
    return sums["residual"] / 2 + sums["penalty"]


def duality_gap(sums: Sums) -> float:
    """Return the duality gap, on the unit scale."""
    return sums["gap"] + sums["mismatch"] / 2


def measures(sums: Sums, unit: float) -> dict[str, float]:
    """Return the objective and the duality gap, in the image's units."""
    return {"objective": objective(sums) * unit * unit, "gap": duality_gap(sums) * unit * unit}


def error_bound(sums: Sums, dtype: np.dtype, width: int) -> float:
    """Return a bound on ‖u − u*‖ on the unit scale, rounding included. Sums may be arrays.

    With v = f − Bᵀp, twice the gap bounds ‖u − u*‖² + ‖v − u*‖². That puts u* within
    √(gap − ‖u − v‖²/4) of the midpoint of u and v.
    """
    eps, quarter = float(np.finfo(dtype).eps), sums["mismatch"] / 4
    gap = (sums["gap"] + abs(sums["gap"])) / 2 + 2 * eps * sums["rounding"]
    # Along a row, the sums are taken in the image's own precision.
    distance = ((gap + quarter) ** 0.5 + quarter**0.5) * (1 + eps * width)
    return distance + eps * sums["size"] ** 0.5  # type: ignore[no-any-return]


class Descent:
    """Runs the iteration on one grid, from whatever image and multiplier the grid holds.

    It does not stop while its objective, on the unit scale, is above `ceiling`.
    """

    def __init__(
        self, grid: ScaledProblem, rule: stopping.Rule, pace: Pace = COLD, ceiling: float = math.inf
    ) -> None:
        self.grid, self.rule, self.pace, self.ceiling = grid, rule, pace, ceiling
        self.sums: Sums = dict.fromkeys(grid.scheme.sums, math.nan)

    def advance(self, done: int, count: int) -> float:
        """Run `count` more iterations, and return the error as a multiple of what is allowed."""
        grid, eps = self.grid, float(np.finfo(self.grid.dtype).eps)
        varying = tables(grid.scheme, grid.problem.spacing, self.pace, done, count)
        if not grid.problem.measured:
            grid.run(("dual", "primal"), count, (), **varying)
            return math.inf
        self.sums = sums = grid.run(("dual", "primal"), count, ("measure",), **varying)
        if grid.problem.options.stop == "change":
            excess = stopping.change_excess(grid, sums, self.rule.tol)
        else:
            parts = sums["residual"], sums["gap"], sums["mismatch"], sums["rounding"]
            excess = dual.excess(*parts, self.rule.tol, eps)
        rises = objective(sums) > self.ceiling + 2 * eps * sums["rounding"]
        return max(excess, 1.2) if rises else excess
