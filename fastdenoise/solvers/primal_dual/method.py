"""Runs TV, TV2, TGV and PoissonTV by the primal-dual iteration."""

import math
from typing import TypeVar

import numpy as np

from fastdenoise import models
from fastdenoise.core import devices
from fastdenoise.core.problem import Outcome, Problem, Stack, combine
from fastdenoise.core.workspace import Workspace
from fastdenoise.solvers import iterative
from fastdenoise.solvers.base import Solved, Watch
from fastdenoise.solvers.primal_dual import descent, dual, small
from fastdenoise.solvers.shared import grids
from fastdenoise.solvers.shared.grid import Grid

S = TypeVar("S", bound=models.Squared)

# TGV's value is itself a minimum, over v. It is sought until a round lowers it by less than this.
ROUND, LEAST_FALL, MOST_ROUNDS = 100, 2e-5, 100


class PrimalDual(iterative.Iterative[S]):
    convex = has_tensor_form = True

    def solve(self, problem: Problem, model: S) -> Outcome:
        return dual.solve(problem, model, self.proven)

    def regulariser(self, problem: Problem, model: S) -> tuple[Grid, float]:
        setup = dual.setup_for(model, problem.geometry, problem.per_pixel is not None)
        grid = grids.create(setup.scheme, problem, model.weight)
        dual.configure(grid, setup, model.weight)
        if problem.per_pixel is not None:
            grid.assign("weight", problem.per_pixel[:1])
        value = grid.run(("measure",), momentum=[1])["penalty"]
        for done in range(0, ROUND * MOST_ROUNDS if setup.pace.slide else 0, ROUND):
            varying = descent.tables(grid.scheme, problem.spacing, setup.pace, done, ROUND)
            varying["pull"] *= 0
            last = value
            value = grid.run(("dual", "primal"), ROUND, ("measure",), **varying)["penalty"]
            if abs(last - value) <= LEAST_FALL * value:
                break
        return grid, value


class SecondOrder(PrimalDual[models.TV | models.TV2]):
    """Runs TV2. Small planes are solved in one kernel, with no Python between their iterations."""

    proven = weighs_pixels = True

    def each_image(
        self, stack: Stack, each: list[models.TV | models.TV2], watch: Watch | None
    ) -> Solved:
        square = stack.spacing == (1, 1) and stack.psf is None and stack.color != "coupled"
        is_warm = stack.workspace and stack.workspace.is_warm
        alone = not (stack.counts or is_warm or stack.per_pixel or stack.is_on_device)
        sides = stack.images.shape[2:]
        if not (square and alone and all(small.suits(sides, one, stack.options) for one in each)):
            return super().each_image(stack, each, watch)
        out, outcomes, places = iterative.new_result(stack), list[Outcome](), []
        for channel, model in enumerate(each):
            images = stack.images[:, channel]
            images = images if images.flags.carray else images.copy()
            part = out[:, channel] if len(each) == 1 else np.empty_like(images)
            done, left = small.solve(
                images, part, model, stack.options, stack.workspace or Workspace()
            )
            out[:, channel] = part
            outcomes += done
            places += [(item, channel) for item in left]
        if watch and outcomes:
            watch(count := combine(outcomes).iterations, count, out.copy)
        if places:
            solver = self.solver(stack, each)
            outcomes.append(iterative.each_problem(stack, solver, watch, rest=(out, places))[1])
        return out, combine(outcomes)


class FirstOrder(SecondOrder):
    """Runs TV, which is TV2 without its second term, in any number of dimensions."""

    most_axes = math.inf


class Generalised(PrimalDual[models.TGV]):
    """Runs TGV, which has the slopes as a second unknown."""

    def fields(self, model: models.TGV, ndim: int) -> int:
        return super().fields(model, ndim) + 2 * ndim


class Poisson(iterative.Iterative[models.PoissonTV]):
    # A change of colour basis would make counts negative.
    mixes_colours, has_tensor_form = False, True

    def solve(self, problem: Problem, model: models.PoissonTV) -> Outcome:
        return dual.solve_counts(problem, model)

    def unsmoothed(self, problem: Problem) -> Outcome:
        image = devices.to_host(problem.image)
        counts = image[np.isfinite(image) & (image > 0)].astype(float)
        value = float(np.sum(counts - counts * np.log(counts)))
        return super().unsmoothed(problem)._replace(objective=value)
