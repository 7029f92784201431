"""Puts a problem on the unit scale, and holds the scalars that its kernels are given."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastdenoise.core import devices
from fastdenoise.core.problem import Problem
from fastdenoise.kernels import transfer
from fastdenoise.kernels.engine import operators, threads
from fastdenoise.kernels.engine.scheme import Scheme

Sums = Mapping[str, float]


def sorted_sample(flat: np.ndarray) -> np.ndarray:
    """Return about 64 evenly spaced values along the last axis, in rising order."""
    return np.sort(devices.to_host(flat[..., :: flat.shape[-1] // transfer.SAMPLE | 1]))


def _finite_sample(image: np.ndarray) -> np.ndarray:
    sample = sorted_sample(flat := image.reshape(-1))
    sample = sample[np.isfinite(sample)]
    return sample if sample.size > transfer.SAMPLE // 4 else sorted_sample(flat[np.isfinite(flat)])


@functools.cache
def name_tables(scheme: Scheme) -> tuple[dict[str, slice], dict[str, int]]:
    """Return the place of each field, and the column of each scalar, by name."""
    return scheme.fields(), {name: i for i, name in enumerate(scheme.parameters())}


def tabulate(scheme: Scheme, scalars: np.ndarray, rows: int, varying: dict[str, Any]) -> np.ndarray:
    """Return a row of `scalars` for each iteration. A `varying` one repeats its last value."""
    table, columns = np.empty((rows, len(scalars)), scalars.dtype), name_tables(scheme)[1]
    table[:] = scalars
    for name, values in varying.items():
        table[:, columns[name]] = values[-1]
        table[: len(values), columns[name]] = values
    return table


class ScaledProblem:
    """Holds a problem on the unit scale, where an intensity is (value − centre) / unit.

    `unit` is a power of two near `typical`, a difference that matters to the model. That keeps
    float32 safe at any scale and offset. The centre is a median, so hot pixels cost no precision.
    A subclass stores the fields, and runs the scheme's stages on them.
    """

    def __init__(
        self, scheme: Scheme, problem: Problem, typical: float, centre: float | None = None
    ) -> None:
        self.scheme = scheme
        self.dtype, self.limit = problem.image.dtype, transfer.LIMITS[problem.image.itemsize]
        self.fields, self._columns = name_tables(scheme)
        self.scalars = np.zeros(len(self._columns), self.dtype)
        for axis, size in zip(operators.axes(scheme.geometry.ndim), problem.spacing, strict=True):
            self.set(**{f"density{axis}": 1 / size})
        self._rescale(problem, typical, centre)

    def _rescale(self, problem: Problem, typical: float, centre: float | None = None) -> None:
        self.problem, self.typical, sample = problem, typical, _finite_sample(problem.image)
        self.centre = float(sample[len(sample) // 2]) if centre is None else centre
        self.unit = transfer.power_near(min(typical, problem.span or typical), self.limit)
        low, high = float(sample[len(sample) // 4]), float(sample[len(sample) * 3 // 4])
        self.half_iqr = self.length(high - low) / 2
        self.scaling = np.array([self.centre, self.unit, self.limit, 1 / self.unit], self.dtype)
        self.set(origin=self.intensity(0))

    @property
    def threads(self) -> int:
        return threads.worthwhile(self.problem.image.size)

    def length(self, difference: float) -> float:
        """Convert a difference of intensities to the unit scale."""
        return min(max(difference / self.unit, -self.limit), self.limit)

    def intensity(self, value: float) -> float:
        """Convert an intensity to the unit scale."""
        return self.length(value - self.centre)

    def set(self, **scalars: float) -> None:
        for name, value in scalars.items():
            self.scalars[self._columns[name]] = value

    def run(
        self, cycle: tuple[str, ...], count: int = 1, then: tuple[str, ...] = (), **varying: Any
    ) -> Sums:
        """Run the stages `cycle` `count` times, and `then` once. Return what they summed.

        A `varying` scalar has a value for each cycle, and one more for `then` if that differs.
        """
        raise NotImplementedError

    def store(self) -> None:
        """Write the iterate to the problem's output."""
        raise NotImplementedError
