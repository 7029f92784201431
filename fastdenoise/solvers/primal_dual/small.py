"""Solves TV and TV2 on one or many small planes, in a single call of `kernels.small`."""

import functools
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.core.problem import Outcome
from fastdenoise.core.workspace import Workspace
from fastdenoise.kernels import small, transfer
from fastdenoise.kernels.engine import threads, wavefront
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES
from fastdenoise.kernels.engine.scheme import Geometry
from fastdenoise.options import Options
from fastdenoise.solvers.primal_dual import descent, dual
from fastdenoise.solvers.shared import grid, scaled

# A plane that needs more iterations than this is left to the general solver.
MOST_ITERATIONS = 512
# Each thread solves this many pixels between two chances to answer Ctrl-C.
PIXELS_PER_CALL = 2**20


def suits(shape: tuple[int, ...], model: models.Squared, options: Options) -> bool:
    """Return whether this solver can run a TV or TV2 `model` on images of the spatial `shape`."""
    plain = options.boundary == "reflect" and options.stop == "auto" and not options.bounds
    fits = len(shape) == 2 and shape[0] * shape[1] <= dual.SMALL
    weighted = isinstance(model.weight, float)
    return bool(plain and fits and weighted and model.weight > 0 and not options.is_watched)


@functools.lru_cache(maxsize=32)
def _table(setup: dual.Setup, dtype: np.dtype) -> np.ndarray:
    varying = descent.tables(setup.scheme, (1.0, 1.0), setup.pace, 0, MOST_ITERATIONS)
    scalars = np.ones(len(setup.scheme.parameters()), dtype)
    return scaled.tabulate(setup.scheme, scalars, MOST_ITERATIONS, varying)


class Solver:
    """Solves planes of one shape. It holds working memory, so each thread needs its own."""

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype, model: models.Squared, options: Options,
        tasks: int = 1,
    ) -> None:  # fmt: skip
        setup = dual.setup_for(model, Geometry(2))
        self.scheme, self.dtype, self.width, self.tasks = setup.scheme, dtype, shape[1], tasks
        tol = setup.rule.tol if options.tol is None else options.tol
        most = options.max_iter or setup.rule.max_iter
        first = min(setup.rule.first, most)
        limits = tol, most, first, np.finfo(dtype).eps, transfer.LIMITS[dtype.itemsize]
        rule = np.array([*limits, *(model.weight * share for share in setup.multiples)], float)
        lanes, fields = VECTOR_BYTES // dtype.itemsize, [*self.scheme.fields().values()][-1].stop
        row = grid.pitch(-(-shape[1] // lanes)) * lanes
        arenas = grid.aligned((tasks, shape[0], 1, fields, row), dtype)[0]
        arenas[..., -1] = 0
        table, self._counter = _table(setup._replace(multiples=()), dtype), np.zeros(1, np.intp)
        # Rows of their own cache lines, so that threads do not contend.
        scalars = np.empty((tasks, 16, table.shape[1]), dtype)
        sums = np.zeros((tasks, shape[0], len(self.scheme.sums)))
        sizes = np.zeros(wavefront.FOLDS, np.intp)
        self._arguments = rule, table, arenas, scalars, sums, sizes, self._counter
        self._kernel = small.kernel(self.scheme)

    def __call__(self, images: np.ndarray, outs: np.ndarray) -> np.ndarray:
        """Solve (item, y, x) into `outs`, but skip items that have holes or converge slowly.

        It returns a row for each item, with the columns of `kernels.small`.
        """
        samples = scaled.sorted_sample(images.reshape(len(images), -1))
        rows = np.empty((len(images), small.SUMS + len(self.scheme.sums)))
        rows[:, small.CENTRE], self._counter[0] = samples[:, samples.shape[1] // 2], 0
        self._kernel(self.tasks, images, outs, rows, *self._arguments)
        return rows

    def outcome(self, rows: np.ndarray) -> Outcome:
        """Return the combined outcome of the `rows` of solved images."""
        if len(rows) == 1:
            # Arithmetic on plain numbers is several times as fast as on arrays.
            iterations, converged, objective, error = self._report(rows[0].tolist())
        else:
            with np.errstate(over="ignore"):
                each = self._report(rows.T)
                iterations, converged = each[0].max(), each[1].all()
                objective, error = float(each[2].sum()), float(each[3].sum())
        return Outcome(int(iterations), bool(converged), objective, error, solver=descent.NAME)

    def _report(self, columns: Any) -> tuple[Any, Any, Any, Any]:
        """Return the iterations, whether they converged, the objective and the squared error."""
        sums = dict(zip(self.scheme.sums, columns[small.SUMS :], strict=True))
        unit = columns[small.UNIT]
        bound = descent.error_bound(sums, self.dtype, self.width) * unit
        objective = descent.objective(sums) * unit * unit
        return columns[small.ITERATIONS], columns[small.CONVERGED], objective, bound * bound


def solve(
    images: np.ndarray, outs: np.ndarray, model: models.Squared, options: Options, memory: Workspace
) -> tuple[list[Outcome], list[int]]:
    """Solve (item, y, x). Return the outcomes, and the items left to the general solver."""
    tasks, outcomes, left = min(len(images), threads.worthwhile(images.size)), [], list[int]()
    arguments = images.shape[1:], images.dtype, model
    solver = memory.kept((*arguments, tasks), lambda: Solver(*arguments, options, tasks))
    for first in range(0, len(images), count := tasks * PIXELS_PER_CALL // images[0].size):
        rows = solver(images[first : first + count], outs[first : first + count])
        if undone := [k for k, ran in enumerate(rows[:, small.ITERATIONS].tolist()) if not ran]:
            rows, left = np.delete(rows, undone, 0), left + [first + k for k in undone]
        outcomes += [solver.outcome(rows)] if len(rows) else []
    return outcomes, left
