"""Defines `Method`, which is all that the rest of the package needs to know of a solver."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol

import numpy as np

from fastdenoise.core.problem import IterationCounts, Outcome, Stack
from fastdenoise.models.base import M

# A progress callback. It takes (new iterations, the problem's iterations so far, a function that
# copies the stack's current result), and returns True to stop the solve.
Watch = Callable[[int, int, Callable[[], np.ndarray]], bool]
Solved = tuple[np.ndarray, Outcome]


class Size(NamedTuple):
    """Holds a stack's `shape`, as (item, channel, *space), and all else that sets its cost."""

    shape: tuple[int, ...]
    itemsize: int
    color: str
    order: tuple[int, ...]
    blurred: bool = False
    frames: int = 0

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.itemsize


class Reach(NamedTuple):
    """Says how far away a pixel can change the result.

    `spread` is in pixels of the finest axis, and holds along every axis. `plane` and `slices` are
    further pixels within a plane, and across the slices of a volume. `frames` is along a series.
    """

    spread: float = 0.0
    plane: int = 0
    slices: int = 0
    frames: int = 0


class Lengths(NamedTuple):
    """Holds a length in pixels within a plane, one across slices, and one along a series."""

    plane: int = 1
    slices: int = 1
    frames: int = 1

    def by_axis(self, ndim: int) -> tuple[int, ...]:
        """Return the lengths as (frame, slice, y, x), for `ndim` spatial axes."""
        return self.frames, *(self.slices, self.plane, self.plane)[3 - ndim :]


class Method(Generic[M]):
    """Says how the solver of one family of models runs, and what that costs.

    A subclass overrides what differs, and gets a row in `table`.
    """

    # Whether it takes `bounds=` and complex images, as the convex squared-fidelity solvers do.
    convex = False
    # Whether it undoes the blur of a stack that has a `psf`.
    deblurs = False
    # Whether it multiplies its weight by the stack's per-pixel array "weight".
    weighs_pixels = False
    # Whether it runs until it converges, so that tiles need a common count of iterations.
    iterates = True
    # What `Result.solver` calls a method that does not iterate, and so runs no trial on a sample.
    direct_name: str | None = None
    # Whether `apply` takes a stack whose images are on a device.
    has_tensor_form = False
    # The most spatial axes that it takes.
    most_axes: float = 3

    def apply(self, stack: Stack, model: M, watch: Watch | None = None) -> Solved:
        """Return the result of a model that has every parameter, in the stack's layout."""
        raise NotImplementedError

    def halo(self, model: M, counts: IterationCounts, ndim: int) -> Reach:
        """Return the margin that a tile needs for so many iterations."""
        raise NotImplementedError

    def alignment(self, model: M) -> Lengths:
        """Return the multiples at which a tile must start."""
        return Lengths()

    def peak_bytes(self, model: M, size: Size) -> int:
        """Return about the most that `apply` allocates, with the stack's copy and the result."""
        raise NotImplementedError

    def device_bytes(self, model: M, size: Size) -> int:
        """Return about the most that `apply` allocates on a device, if it `has_tensor_form`."""
        raise NotImplementedError


class Change(Protocol):
    """Describes a change of variables: the `changed` images, and how to `undo` it on a result."""

    changed: np.ndarray

    def undo(self, result: np.ndarray) -> np.ndarray: ...


def solve_transformed(
    change: Change, stack: Stack, run: Callable[..., Solved], watch: Watch | None
) -> Solved:
    """Call `run(stack, watch)` on the changed images, and undo the change on what it gives."""

    def relay(new: int, total: int, render: Callable[[], np.ndarray]) -> bool:
        return bool(watch and watch(new, total, lambda: change.undo(render())))

    out, outcome = run(stack.holding(change.changed), relay)
    return change.undo(out), outcome
