"""Minimises ½‖u − f‖² + w·R(∇u) by ADMM, for every penalty R that has a prox.

This is Algorithm 1 of Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1)
Regularization via ADMM". From u = f and d = b = 0, it repeats, with the paper's equation numbers,

    (I + rho·∇ᵀ∇)·u⁺ = f + rho·∇ᵀ(d − b)      (9), solved as in (11)
    d⁺ = prox(∇u⁺ + b), of (w/rho)·R          (13)
    b⁺ = b + ∇u⁺ − d⁺                         (14)

The paper's a, μ and λ give w = (a + 1)/(aμ) and rho = λ/μ. With ``stop="change"`` it stops by the
paper's rule, ‖u⁺ − u‖ ≤ tol·max(1, ‖u‖). By default the change is compared with ‖u − f‖.

`run` is the loop. `u_step` solves the first line, and one pass of `kernels.admm` does the other
two, with the prox from `kernels.prox`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from fastdenoise import models
from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.kernels.admm import Splitting
from fastdenoise.kernels.custom import Custom
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Term
from fastdenoise.kernels.prox import PENALTIES
from fastdenoise.solvers.admm import custom
from fastdenoise.solvers.admm.u_step import linear_solver
from fastdenoise.solvers.primal_dual import dual
from fastdenoise.solvers.shared import grids, stopping
from fastdenoise.solvers.shared.grid import Grid
from fastdenoise.solvers.shared.scaled import Sums

Penalised: TypeAlias = models.TL1 | models.MCP | models.L1L2 | models.LogTV | models.Penalized
RULE = stopping.Rule(tol=2e-3, max_iter=2000)


class Split(NamedTuple):
    """Describes one term of the regulariser, weight·penalty(Bu), with ADMM's penalty `rho`.

    The penalty of a user's `own` model takes the place of the term's.
    """

    term: Term
    weight: float
    rho: float
    shape: float = 1.0
    own: models.Penalized | None = None


def second_order(model: models.Squared, rho: float) -> list[Split]:
    """Return the split of the model's Hessian term, or none if it has no such term."""
    # ‖∇²‖² is 8 times ‖∇‖² in 2-D, so this penalty weighs about as much in the u-step.
    second = getattr(model, "second", 0)
    return [Split(Term("hessian"), model.weight * second, rho / 8)] if second else []


# The terms of each model's regulariser.
SPLITS: dict[type, Callable[[Any], list[Split]]] = {
    models.TL1: lambda m: [Split(Term("gradient", False, "tl1"), m.weight, m.rho, m.a)],
    models.MCP: lambda m: [Split(Term("gradient", False, "mcp"), m.weight, m.rho, m.gamma)],
    models.L1L2: lambda m: [Split(Term("gradient", True, "l1l2"), m.weight, m.rho, m.alpha)],
    models.LogTV: lambda m: [
        Split(Term("gradient", True, "log"), m.weight, m.rho, m.a),
        *second_order(m, m.rho),
    ],
    models.Penalized: lambda m: [Split(Term("gradient", False), m.weight, m.rho, own=m)],
}


def scheme(problem: Problem, splits: list[Split], blurred: bool = False) -> Splitting:
    kind = Custom if splits[0].own else Splitting
    return kind(problem.geometry, tuple(split.term for split in splits), blurred=blurred)


def configure(grid: Grid, splits: list[Split], data_rho: float = 1.0) -> float:
    """Set each term's scalars, relative to the fidelity's penalty `data_rho`.

    Returns the multiple of ∇ᵀ∇ for the u-step. For the gradient it is exact. For other operators
    it is an upper bound, which adds a proximal term and leaves the solution the same.
    """
    laplacian = 0.0
    for index, (term, weight, rho, shape, own) in enumerate(splits):
        if own:
            custom.attach(grid, own)
        if term.penalty != "l1l2":  # whose shape is a ratio
            shape = max(grid.length(shape), 1 / grid.limit)
        step = grid.length(weight / rho)
        scalars = {
            "rho": rho / data_rho,
            "step": step,
            "shape": shape,
            "threshold": PENALTIES[term.penalty].threshold(step, shape),
            "weight": grid.length(weight),
        }
        grid.set(**{f"{name}{index}": value for name, value in scalars.items()})
        multiple = operators.laplacian_multiple(term.operator, grid.problem.spacing)
        laplacian += rho / data_rho * multiple
    return laplacian


def objective_sums(grid: Grid) -> Sums:
    """Return the `fidelity` and the weighted `penalty`, on the unit scale."""
    sums = grid.run(("objective",))
    return {**sums, "penalty": custom.total(grid) / grid.unit**2} if grid.attached else sums


def objective(grid: Grid) -> float:
    """Return the objective with a squared fidelity, in the image's units."""
    sums = objective_sums(grid)
    return (sums["fidelity"] + sums["penalty"]) * grid.unit * grid.unit


def _measurer(grid: Grid, value: Callable[[Grid], float]) -> stopping.Measure:
    """Return what gives the objective and ADMM's residuals. The primal one, Bu − d, is b⁺ − b."""
    moves = stopping.Moves(grid, *grid.multipliers())

    def measure() -> dict[str, float]:
        with grid.keeping("u"):
            found = {"objective": value(grid), "primal_residual": moves() * grid.unit}
        return found | {"dual_residual": grid.run(("stationarity",))["change"] ** 0.5 * grid.unit}

    return measure


def run(
    grid: Grid, u_step: Callable[[], float], rule: stopping.Rule, warm: bool = False,
    value: Callable[[Grid], float] = objective,
) -> Outcome:  # fmt: skip
    """Iterate from d = b = 0, or, if `warm`, from the d that fits the grid's u.

    `value` returns the objective, and may impose constraints on u.
    """
    sums = grid.run(("before", "split" if warm else "first_split", "after"))
    for term in () if warm else grid.scheme.term_indices:
        grid.fill(f"dual{term}", 0)

    convex = all(term.penalty == "l1" for term in grid.scheme.terms) and not grid.attached
    plateau = stopping.Plateau(grid.problem, 10, 10)

    def advance(done: int, count: int) -> float:
        nonlocal sums
        for _ in range(count):
            before, change = sums, u_step()
            sums = grid.run(("before", "split", "after"))
        # The paper measures the change against the norm of the iterate before it.
        last = {"size": before["size"], "change": float(change)}
        if not convex and plateau.reached(done + count, last):
            return 0.0
        return stopping.change_excess(grid, {**sums, **last}, rule.tol)

    measure = _measurer(grid, value) if grid.problem.history else dict
    outcome = stopping.iterate(grid, rule, advance, measure=measure)
    return outcome._replace(objective=value(grid), solver="admm")


class NotConvex(ValueError):
    """Says that the primal-dual solver was named for an objective that is not convex."""


def _takes_primal_dual(problem: Problem, model: Penalised) -> bool:
    """Return whether to run the primal-dual iteration, which is faster where both agree."""
    if isinstance(model, models.Penalized):
        return False
    if model.solver == "auto":
        options = problem.options
        default_rule = options.tol is None and options.max_iter is None and options.stop == "auto"
        is_free = problem.route is None and default_rule
        return bool(problem.route or (is_free and dual.is_convex(problem, model)))
    if model.solver == "primal-dual" and not dual.is_convex(problem, model):
        shape, least = dual.least_shape(problem, model)
        raise NotConvex(
            f'solver="primal-dual" needs a convex objective, so here {shape} must be above '
            f'{least:.3g} times the weight; give both, or use solver="admm"'
        )
    return model.solver == "primal-dual"


def solve(problem: Problem, model: Penalised) -> Outcome:
    """Minimise by the model's solver."""
    if _takes_primal_dual(problem, model):
        return dual.solve(problem, model)._replace(route=1)
    splits, memory = SPLITS[type(model)](model), {} if problem.kept is None else problem.kept
    grid = grids.reuse_or_create(scheme(problem, splits), problem, model.weight)
    laplacian = configure(grid, splits)
    if "u_step" not in memory:
        memory["u_step"] = linear_solver(grid, laplacian)
    if grid.warm:
        grid.run(("resume",))
    outcome = run(grid, memory["u_step"], RULE.given(problem), grid.warm)
    grid.store()
    return outcome
