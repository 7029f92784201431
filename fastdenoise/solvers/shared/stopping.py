"""Runs an iteration until its stopping rule is met."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.core.history import History
from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.solvers.shared.scaled import ScaledProblem, Sums

Measure = Callable[[], dict[str, float]]

# The papers' tolerance, and so the default under stop="change".
CHANGE_TOL = 1e-4
# The most iterations in one call of a kernel. It keeps the tables of per-iteration scalars small.
LONGEST_RUN = 256
# An iteration only jitters once a period leaves more than this share of the change in u.
PLATEAU = 0.95


class Rule(NamedTuple):
    """Holds a solver's tolerance, its budget of iterations, and when it tests for convergence.

    The first test comes after `first` iterations. `ahead(done, excess)` says how many more to run
    before the next, given that the error is `excess` times what is allowed. No test counts
    before iteration `least`.
    """

    tol: float
    max_iter: int
    first: int = 1
    ahead: Callable[[int, float], int] = lambda done, excess: 1
    least: int = 1

    def given(self, problem: Problem) -> "Rule":
        """Return this rule with the caller's options in place of its defaults."""
        options, rule = problem.options, self
        if options.stop == "change":
            rule = Rule(CHANGE_TOL, self.max_iter, self.least, least=self.least)
        tol = rule.tol if options.tol is None else float(options.tol)
        return rule._replace(tol=tol, max_iter=int(options.max_iter or rule.max_iter))


def excess(error: float, allowed: float) -> float:
    """Return the error as a multiple of what is allowed. At most 1 means converged."""
    return error / allowed if allowed > 0 else math.inf if error > 0 else 0.0


def change_excess(grid: ScaledProblem, sums: Sums, tol: float) -> float:
    """Return the last change in u as a multiple of what `tol`, or else rounding, allows."""
    if grid.problem.options.stop == "change":
        reference = max(1 / grid.unit, math.sqrt(sums["size"]))
    else:
        reference = math.sqrt(sums["residual"])
    rounding = float(np.finfo(grid.dtype).eps) * grid.half_iqr * math.sqrt(grid.problem.image.size)
    return excess(math.sqrt(sums["change"]), max(tol * reference, rounding))


class Plateau:
    """Detects when an iteration that need not converge has settled into jitter.

    It counts only under the default rule: a `tol` that the caller sets must really be met.
    """

    def __init__(self, problem: Problem, first: int, period: int) -> None:
        self.active = problem.options.tol is None and problem.options.stop == "auto"
        self.first, self.period, self.last = first, period, math.inf

    def reached(self, done: int, sums: Sums) -> bool:
        if not self.active or done < self.first or (done - self.first) % self.period:
            return False
        before, self.last = self.last, math.sqrt(sums["change"])
        return self.last > PLATEAU * before


class Moves:
    """Measures how far some fields of a grid have moved since it was last called."""

    def __init__(self, grid: Any, *names: str) -> None:
        self.grid, self.names = grid, names
        self._last = self._read()

    def _read(self) -> list[np.ndarray]:
        return [self.grid.read(name).astype(float) for name in self.names]

    def __call__(self) -> float:
        """Return the norm of the change, on the unit scale."""
        before, self._last = self._last, self._read()
        pairs = zip(before, self._last, strict=True)
        return math.sqrt(sum(np.sum(np.square(new - old)) for old, new in pairs))


def _recorder(grid: ScaledProblem, history: History, measure: Measure) -> Callable[[], None]:
    moves = Moves(grid, "u")
    return lambda: history.add(lambda: measure() | {"step": moves() * grid.unit})


def iterate(
    grid: ScaledProblem, rule: Rule, advance: Callable[[int, int], float], before: int = 0,
    measure: Measure = dict,
) -> Outcome:  # fmt: skip
    """Call `advance(done, count)`, which returns the excess, until that is at most 1.

    Tests fall on the same iterations whether or not they are watched, so that never changes the
    result. `before` counts the iterations of earlier solves of the same problem. `measure` gives
    what a history records, besides the step and the time.
    """
    problem, done = grid.problem, 0
    record = problem.history and _recorder(grid, problem.history, measure)
    due = min(rule.first, rule.max_iter) if rule.tol else rule.max_iter
    while done < rule.max_iter:
        count = 1 if problem.options.is_watched else min(due - done, LONGEST_RUN)
        ratio = advance(done, count)
        done += count
        if record:
            record()
        interrupted = bool(problem.report and problem.report(count, before + done, grid.store))
        converged = done == due and rule.tol > 0 and done >= rule.least and ratio <= 1
        if converged or interrupted:
            return Outcome(done, converged, math.nan, interrupted=interrupted)
        if done == due:
            due = min(done + rule.ahead(done, ratio), rule.max_iter)
    return Outcome(done, False, math.nan)
