"""The fields of one solve, and the running of stages on them."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from fastdenoise.kernels import transfer
from fastdenoise.kernels.engine import operators, threads, wavefront
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES
from fastdenoise.kernels.engine.scheme import Scheme
from fastdenoise.solvers import cost, schedule
from fastdenoise.solvers.problem import Problem

Sums = dict[str, float]

# On the unit scale, values are held within this, so that sums of squares stay finite.
LIMITS = {4: 1e15, 8: 1e100}
_SAMPLE = 1024
_VOLUME_INDEX = {
    ndim: (slice(None), *(slice(None) if axis in axes else None for axis in range(3)))
    for ndim, axes in operators.AXES.items()
}


def aligned(shape: tuple[int, ...], dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """An array on a cache-line boundary with zeros around it, and its view one element back."""
    lanes, size = VECTOR_BYTES // np.dtype(dtype).itemsize, math.prod(shape)
    flat = np.empty(size + 3 * lanes, dtype)
    start = lanes + -flat.ctypes.data % VECTOR_BYTES // flat.itemsize
    flat[:start] = flat[start + size :] = 0
    array, shifted = (flat[first : first + size].reshape(shape) for first in (start, start - 1))
    return array, shifted


def as_volume(image: np.ndarray, writeable: bool = False) -> np.ndarray:
    """A view of (channel, *space) as (channel, z, y, x).

    Read-only unless asked, so that one compiled kernel serves all inputs.
    """
    view = image[_VOLUME_INDEX[image.ndim - 1]]
    view.flags.writeable = writeable
    return view


def _centre_and_spread(image: np.ndarray) -> tuple[float, float]:
    """A median and a median deviation, from a sample: hot pixels must not cost precision."""
    flat = image.reshape(-1)
    sample = flat[:: flat.size // _SAMPLE | 1]
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        sample = flat[np.isfinite(flat)][:_SAMPLE]
    middle = len(sample) // 2
    sample.partition(middle)
    centre = float(sample[middle])
    deviations = np.abs(sample.astype(float) - centre)
    deviations.partition(middle)
    return centre, float(deviations[middle])


@functools.cache
def _names(scheme: Scheme) -> tuple[dict[str, slice], dict[str, int]]:
    """The place of each field, and the column of each scalar."""
    return scheme.fields(), {name: i for i, name in enumerate(scheme.parameters())}


def _steps(
    scheme: Scheme, cycle: tuple[str, ...], count: int, then: tuple[str, ...]
) -> tuple[schedule.Step, ...]:
    numbers = {loop: number for number, loop in enumerate(scheme.loops())}
    named = [(name, k) for k in range(count) for name in cycle] + [(name, count) for name in then]
    steps = []
    for (name, k), (following, its_k) in itertools.pairwise([*named, ("", -1)]):
        fused = numbers.get((name, following), 0) if k == its_k else 0
        steps.append(schedule.Step(numbers[name,], k, *scheme.reach(name), fused))
    return tuple(steps)


@functools.lru_cache(maxsize=256)
def _passes(
    scheme: Scheme,
    domain: schedule.Domain,
    tasks: int,
    cycle: tuple[str, ...],
    count: int,
    then: tuple[str, ...],
) -> list[schedule.Pass]:
    return schedule.plan(domain, tasks, _steps(scheme, cycle, count, then))


class Grid:
    """A problem's fields on a unit scale, as (z, y, field, padded x).

    Intensities become (value − centre) / unit, where `unit` is a power of two near `typical`,
    a difference that matters to the model. That keeps float32 safe at any scale and offset.
    """

    def __init__(self, scheme: Scheme, problem: Problem, typical: float) -> None:
        self.scheme, self.problem = scheme, problem
        self._image = as_volume(problem.image)
        self.dtype, self.limit = problem.image.dtype, LIMITS[problem.image.itemsize]
        self.centre, spread = _centre_and_spread(problem.image)
        exponent = math.frexp(min(typical, spread or typical))[1]
        self.unit = math.ldexp(1.0, min(max(exponent, -1000), 1000))
        self.spread = self.length(spread)
        self._scaling = np.array([self.centre, self.unit, self.limit])

        self.fields, self._columns = _names(scheme)
        _, depth, height, self.width = self._image.shape
        lanes, count = VECTOR_BYTES // self.dtype.itemsize, [*self.fields.values()][-1].stop
        vectors = -(-self.width // lanes)
        self.arena, self._shifted = aligned(
            (depth, height, count, cost.pitch(vectors) * lanes), self.dtype
        )
        self._domain = schedule.Domain(depth, height, self.width, vectors, count, problem.periodic)
        self._kernel = wavefront.kernel(scheme)
        self._scalars = np.zeros(len(self._columns), self.dtype)
        self._sums = np.empty((depth, len(scheme.sums)))
        self.set(origin=self.intensity(0))
        for axis, size in zip(operators.AXES[scheme.geometry.ndim], problem.spacing, strict=True):
            self.set(**{f"density{axis}": 1 / size})
        self.load(problem.image, "f", "u", "leading", clear=True)

    @property
    def threads(self) -> int:
        return threads.worthwhile(self._image.size)

    def length(self, difference: float) -> float:
        """A difference of intensities on the unit scale."""
        return min(max(difference / self.unit, -self.limit), self.limit)

    def intensity(self, value: float) -> float:
        """An intensity on the unit scale."""
        return self.length(value - self.centre)

    def __getitem__(self, name: str) -> np.ndarray:
        """A field as (component, z, y, x). Call `wrap` after writing to it."""
        return self.arena[:, :, self.fields[name], : self.width].transpose(2, 0, 1, 3)

    def assign(self, name: str, values: np.ndarray) -> None:
        """Fill a field from (component, *space), without rescaling."""
        self[name][...] = as_volume(values)
        self.wrap(name)

    def clear(self, name: str) -> None:
        self.arena[:, :, self.fields[name], : self.width] = 0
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
            self.threads, self.arena, as_volume(image), self._scaling, targets, valid, clear
        )
        self.wrap(*(self.fields if clear else present))

    def store(self) -> None:
        """Write the iterate to the problem's output."""
        out = as_volume(self.problem.out, writeable=True)
        transfer.store(self.threads, self.arena, self._image, self._scaling, out)

    def set(self, **scalars: float) -> None:
        for name, value in scalars.items():
            self._scalars[self._columns[name]] = value

    def run(
        self, cycle: tuple[str, ...], count: int = 1, then: tuple[str, ...] = (), **varying: Any
    ) -> Sums:
        """Run the stages `cycle` `count` times, and `then` once. Return what they summed.

        A `varying` scalar has a value for each cycle, and one more for `then` if that differs.
        """
        table = np.empty((count + 1, len(self._scalars)), self.dtype)
        table[:] = self._scalars
        for name, values in varying.items():
            table[:, self._columns[name]] = values[-1]
            table[: len(values), self._columns[name]] = values
        self._sums.fill(0)
        passes = _passes(self.scheme, self._domain, self.threads, cycle, count, then)
        for order, phases, sizes in passes:
            for spans in phases:
                arguments = (self.arena, table, self._sums, order, spans, sizes)
                self._kernel(len(spans), *arguments, updates=self._image.size * len(order))
        return dict(zip(self.scheme.sums, self._sums.sum(axis=0).tolist(), strict=True))
