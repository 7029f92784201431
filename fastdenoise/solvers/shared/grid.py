"""Stores the fields of one solve at full size, and runs stages on them."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastdenoise.core.problem import Problem
from fastdenoise.kernels import levels, transfer
from fastdenoise.kernels.engine import wavefront
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES
from fastdenoise.kernels.engine.scheme import Scheme
from fastdenoise.solvers.shared import scaled, schedule
from fastdenoise.solvers.shared.scaled import ScaledProblem, Sums


def aligned(shape: tuple[int, ...], dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a cache-aligned array with zeros around it, and a view that starts one item sooner."""
    lanes, size = VECTOR_BYTES // np.dtype(dtype).itemsize, math.prod(shape)
    flat = np.empty(size + 3 * lanes, dtype)
    start = lanes + -flat.ctypes.data % VECTOR_BYTES // flat.itemsize
    flat[:start] = flat[start + size :] = 0
    array, shifted = (flat[first : first + size].reshape(shape) for first in (start, start - 1))
    return array, shifted


def as_volume(image: np.ndarray, writeable: bool = False) -> np.ndarray:
    """Return a view of (channel, *space) as (channel, z, y, x).

    It is read-only unless asked, so that one compiled kernel serves all inputs.
    """
    channels, *space = image.shape
    view = image.reshape(channels, space[0] if len(space) > 1 else 1, -1, space[-1])
    view.flags.writeable = writeable
    return view


@functools.lru_cache(maxsize=256)
def steps(
    scheme: Scheme, cycle: tuple[str, ...], count: int, then: tuple[str, ...]
) -> tuple[schedule.Step, ...]:
    """Return the steps that run the stages `cycle` `count` times, and `then` once."""
    numbers = {loop: number for number, loop in enumerate(scheme.loops())}
    named = [(name, k) for k in range(count) for name in cycle] + [(name, count) for name in then]
    found = []
    for (name, k), (following, its_k) in itertools.pairwise([*named, ("", -1)]):
        fused = numbers.get((name, following), 0) if k == its_k else 0
        found.append(schedule.Step(numbers[name,], k, *scheme.reach(name), fused))
    return tuple(found)


@functools.lru_cache(maxsize=256)
def _passes(
    scheme: Scheme, domain: schedule.Domain, tasks: int,
    cycle: tuple[str, ...], count: int, then: tuple[str, ...],
) -> list[schedule.Pass]:  # fmt: skip
    return schedule.plan(domain, tasks, steps(scheme, cycle, count, then))


class Grid(ScaledProblem):
    """Holds a problem's fields on the unit scale in `arena`, as (z, y, field, padded x).

    It is `warm` if it still has the multipliers of an earlier solve. What its kernel reads by
    address is `attached`.
    """

    attached: Any = None

    def __init__(
        self, scheme: Scheme, problem: Problem, typical: float, centre: float | None = None
    ) -> None:
        super().__init__(scheme, problem, typical, centre)
        self.warm = False
        self._allocate()

    def _allocate(self) -> None:
        scheme, problem = self.scheme, self.problem
        _, depth, height, self.width = as_volume(problem.image).shape
        lanes, count = VECTOR_BYTES // self.dtype.itemsize, [*self.fields.values()][-1].stop
        vectors, folds = -(-self.width // lanes), problem.image.shape[-2:2:-1]
        shape = depth, height, count, pitch(vectors) * lanes
        self.arena, self._shifted = aligned(shape, self.dtype)
        sizes = depth, height, self.width, vectors, count
        self._domain = schedule.Domain(*sizes, problem.periodic, folds)
        self._kernel = wavefront.kernel(scheme)
        self._sums = np.empty((depth, len(scheme.sums)))
        self.load(problem.image, "f", "u", "leading", clear=True)

    def _multiply(self, name: str, factor: float) -> None:
        self.arena[:, :, self.fields[name]] *= factor

    def has_same_holes(self, problem: Problem) -> bool:
        return not problem.masked or np.array_equal(
            self["valid"], np.isfinite(as_volume(problem.image))
        )

    def renew(self, problem: Problem, typical: float) -> None:
        """Load another image of the same shape, and rescale the multipliers to suit `typical`."""
        unit, last = self.unit, self.typical
        self._rescale(problem, typical)
        for name in self.fields:
            factor = unit / self.unit * (typical / last if name.startswith("dual") else 1)
            if (name.startswith("dual") or name in ("v", "leading_v")) and factor != 1:
                self._multiply(name, factor)
        self.load(problem.image, "f", "u", "leading")
        self.warm = True

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a view of a field as (component, z, y, x). Call `wrap` after writing to it."""
        return self.arena[:, :, self.fields[name], : self.width].transpose(2, 0, 1, 3)

    def assign(self, name: str, values: np.ndarray) -> None:
        """Fill a field from (component, *space), without rescaling."""
        self[name][...] = as_volume(values)
        self.wrap(name)

    @contextlib.contextmanager
    def keeping(self, name: str) -> Iterator[None]:
        """Put a field back as it was, once the block ends."""
        values = self.read(name)
        yield
        self.assign(name, values)

    def read(self, name: str) -> np.ndarray:
        """Return a copy of a field on the host, as (component, *space)."""
        return self[name].copy().reshape(-1, *self.problem.image.shape[1:])

    def multipliers(self) -> list[str]:
        """Return the names of the fields that hold multipliers."""
        return [name for name in self.fields if "dual" in name]

    def fill(self, name: str, value: float) -> None:
        self.arena[:, :, self.fields[name], : self.width] = value
        self.wrap(name)

    def wrap(self, *names: str) -> None:
        """Copy each row's ends to its borders, if the image is periodic."""
        for name in names if self.problem.periodic else ():
            rows = self.arena[:, :, self.fields[name]]
            self._shifted[:, :, self.fields[name], 0] = rows[..., self.width - 1]
            rows[..., self.width] = rows[..., 0]

    def load(self, image: np.ndarray, *names: str, clear: bool = False) -> None:
        """Fill those of the named fields that the scheme has with `image`, on the unit scale."""
        present = [name for name in names if name in self.fields]
        targets = np.array([self.fields[name].start for name in present])
        valid = self.fields["valid"].start if clear and "valid" in self.fields else -1
        transfer.load(
            self.threads, self.arena, as_volume(image), self.scaling, targets, valid, clear
        )
        self.wrap(*(self.fields if clear else present))

    def store(self) -> None:
        image, out = as_volume(self.problem.image), as_volume(self.problem.out, writeable=True)
        transfer.store(self.threads, self.arena, image, self.scaling, out)

    def run(
        self, cycle: tuple[str, ...], count: int = 1, then: tuple[str, ...] = (), **varying: Any
    ) -> Sums:
        table = scaled.tabulate(self.scheme, self.scalars, count + 1, varying)
        self._sums.fill(0)
        passes = _passes(self.scheme, self._domain, self.threads, cycle, count, then)
        for order, phases, sizes in passes:
            for spans in phases:
                arguments = (self.arena, table, self._sums, order, spans, sizes)
                self._kernel(len(spans), *arguments, updates=self.problem.image.size * len(order))
        return dict(zip(self.scheme.sums, self._sums.sum(axis=0).tolist(), strict=True))

    def halved_image(self) -> np.ndarray:
        """Return the image's one channel at half the resolution."""
        image = self.problem.image
        half = np.empty((1, *(-(-size // 2) for size in image.shape[1:])), self.dtype)
        levels.halve(self.threads, as_volume(image)[0], as_volume(half, writeable=True)[0])
        return half

    def start_from(self, coarse: "Grid", gain: float, shift: float, reach: float) -> None:
        """Start TV's u and multiplier from the grid of the halved image. See `levels.refine`."""
        numbers = np.array([gain, shift, reach], self.dtype)
        levels.refine(self.threads, coarse.arena, self.arena, self.width, numbers)


def pitch(vectors: int) -> int:
    """Return how many cache lines to allot to a row of a field that fills `vectors` of them.

    One more holds the zeros or wrapped values that border the row. Long rows also keep clear of
    multiples of 4 kB, where they compete for cache sets and take twice as long.
    """
    near = (vectors + 1 + 8) % 64
    return vectors + 1 + (17 - near if vectors > 128 and near < 17 else 0)
