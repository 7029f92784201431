"""Checks the functions of `Penalized`, finds a prox that is not given, and hands both to ADMM."""

import functools
import math
import warnings
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common.functions import fingerprint
from fastdenoise.kernels import custom
from fastdenoise.kernels.engine import operators, pixel
from fastdenoise.solvers.shared.grid import Grid

# A prox is first sought at these shares of z, and then refined by so many golden sections.
SHARES = np.unique(np.r_[np.linspace(0, 1, 65), np.geomspace(1e-6, 0.02, 24)])
SECTIONS = 40
# Knots and probes start so many octaves below the solver's unit, and end above the image's range.
OCTAVES_BELOW, OCTAVES_ABOVE = 16, 4
# A prox may miss the least objective by this share of that objective.
SLACK = 1e-6


class Penalty:
    """Holds a model's compiled functions, and the numbers with which the kernel calls them."""

    def __init__(self, value: Any, prox: Any) -> None:
        self._prox = prox and custom.compiled(prox)
        self._value = self._on_arrays("value(t)", custom.compiled(value), 1)
        self._given = prox and self._on_arrays("prox(z, step)", self._prox, 2)
        self._removing = functools.cache(functools.partial(custom.removing, self._prox))
        self.numbers = functools.lru_cache(maxsize=16)(self._numbers)

    @staticmethod
    def _on_arrays(name: str, function: Any, arguments: int) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):
                return custom.on_arrays(function, arguments)
        except Exception as error:
            raise TypeError(
                f"Numba cannot compile Penalized's {name}. It must take just those arguments, "
                "return a float, and call only math, NumPy's scalar functions, or functions under "
                "@numba.njit; the error above says where it failed"
            ) from error

    def value(self, t: np.ndarray) -> np.ndarray:
        """Return the penalty of each difference, without its value at 0."""
        with np.errstate(all="ignore"):
            return np.asarray(self._value(t) - self._value(0.0))

    def _cost(self, x: np.ndarray, z: np.ndarray, step: float) -> np.ndarray:
        return np.asarray((x - z) ** 2 / 2 + step * self.value(x))

    def minimisers(self, z: np.ndarray, step: float) -> np.ndarray:
        """Return the prox of each z, found numerically between 0 and z."""
        best = self._cost(z[:, None] * SHARES, z[:, None], step).argmin(axis=1)
        low, high = (z * SHARES[(best + k).clip(0, len(SHARES) - 1)] for k in (-1, 1))
        for _ in range(SECTIONS):
            a, b = low + 0.382 * (high - low), low + 0.618 * (high - low)
            is_left = self._cost(a, z, step) <= self._cost(b, z, step)
            low, high = np.where(is_left, low, a), np.where(is_left, b, high)
        coarse = z * SHARES[best]
        return np.where(self._cost(low, z, step) < self._cost(coarse, z, step), low, coarse)

    def _check_value(self, t: np.ndarray) -> None:
        """Raise unless the penalty is finite and least at 0, and rises if it must be tabulated."""
        values = self.value(t)
        for is_wrong, words in (
            (~np.isfinite(values), "be finite"),
            (values < -1e-12 * abs(self._value(0.0)), "be least at 0; t is signed, so use abs(t)"),
        ):
            if is_wrong.any():
                first = float(t[is_wrong][0])
                raise ValueError(
                    f"Penalized's value({first:g}) is {self._value(first):g} and value(0) is "
                    f"{self._value(0.0):g}, but it must {words}"
                )
        if (
            not self._given
            and (np.diff(values) < -1e-6 * (values[:, 1:] + abs(self._value(0.0)))).any()
        ):
            raise ValueError("Penalized's value falls somewhere as |t| grows, so it needs a prox")

    def _check_prox(self, z: np.ndarray, step: float) -> None:
        with np.errstate(all="ignore"):
            given, best = self._given(z, step), self.minimisers(z, step)
            theirs, least = self._cost(given, z, step), self._cost(best, z, step)
        rounding = 1e-12 * (z * z + step * abs(self._value(0.0)))
        excess = np.nan_to_num(theirs - least * (1 + SLACK) - rounding, nan=np.inf)
        if (excess > 0).any():
            # An example near the step is clearer than one that could pass for rounding.
            share = np.minimum(excess / np.maximum(least, 1e-300), 1e-3)
            k = np.lexsort((-abs(abs(z) - 2 * step), share))[-1]
            raise ValueError(
                f"Penalized's prox({z[k]:g}, {step:g}) is {given[k]:g}, but ½(x − z)² + "
                f"step·value(x) is less at x = {best[k]:g}; correct the prox, or leave it out"
            )

    def _table(self, knots: np.ndarray, step: float, unit: float) -> np.ndarray:
        """Return the rows of `custom.looking_up`, for (sign, knot) in the image's units."""
        removed = (knots - self.minimisers(knots.ravel(), step).reshape(knots.shape)) / unit
        knots = knots / unit
        # The first piece goes on to zero, and the last is level.
        knots[:, 0] = removed[:, 0] = 0
        slopes = np.c_[np.diff(removed) / np.diff(knots), [0, 0]]
        return np.stack([removed - slopes * knots, slopes], axis=-1).swapaxes(0, 1).ravel()

    def _numbers(self, step: float, unit: float, octaves: int, dtype: np.dtype) -> np.ndarray:
        """Return the numbers of the row function, for differences up to 2**octaves units."""
        ends = np.array([2.0**-OCTAVES_BELOW, 2.0**octaves], "f4").view(np.int32) >> custom.SHIFT
        keys = np.arange(ends[0], ends[1] + 1, dtype=np.int32)
        knots = np.outer([unit, -unit], (keys << custom.SHIFT).view(np.float32))
        self._check_value(probes := knots[:, ::29])
        if self._given:
            self._check_prox(np.append(probes, 0), step)
        function = self._removing(dtype) if self._given else custom.looking_up(dtype)
        table = () if self._given else np.r_[ends, self._table(knots, step, unit)]
        return np.r_[float(function.address), step, unit, table]


@functools.lru_cache(maxsize=8)
def _penalty(value: Any, prox: Any, _fingerprints: tuple[str, ...]) -> Penalty:
    return Penalty(value, prox)


def penalty_of(model: models.Penalized) -> Penalty:
    """Return the compiled functions. They are compiled anew if a global that they read changes."""
    functions = model.value, model.prox
    return _penalty(*functions, tuple(fingerprint(one) for one in functions if one))


def weakness(model: models.Squared, size: float) -> float:
    """Return how many times less than TV the model charges for a step of that size.

    A first guess at a weight is multiplied by this. It is 1 for all but a user's own penalty.
    """
    if not isinstance(model, models.Penalized):
        return 1.0
    size /= float(np.max(model.scale))
    charged = float(penalty_of(model).value(np.array([size, -size])).mean())
    return size / charged if 0 < charged < math.inf else 1.0


def attach(grid: Grid, model: models.Penalized) -> None:
    """Give the grid's kernel the prox of the model's penalty, with the step weight/rho."""
    span = grid.problem.span or float(np.nanmax(grid.problem.image) - np.nanmin(grid.problem.image))
    octaves = min(max(math.frexp(span / grid.unit)[1], 0) + OCTAVES_ABOVE, 60)
    penalty, step = penalty_of(model), model.weight / model.rho / model.scale
    numbers = penalty.numbers(step, grid.unit / model.scale, octaves, grid.dtype)
    grid.attached = penalty, model, numbers
    grid.set(**pixel.address_scalars(numbers.ctypes.data))


def total(grid: Grid) -> float:
    """Return the weighted penalty of the grid's u, in the image's units."""
    problem, (penalty, model, _), found = grid.problem, grid.attached, 0.0
    u = np.where(grid["valid"][0] > 0, grid["u"][0], np.nan) if problem.masked else grid["u"][0]
    for axis, size in zip(operators.axes(len(problem.spacing)), problem.spacing, strict=True):
        steps = np.roll(u, -1, axis) - u if problem.periodic else np.diff(u, axis=axis)
        steps = steps[np.isfinite(steps)] if problem.masked else steps
        found += float(penalty.value(steps * np.float64(grid.unit / size / model.scale)).sum())
    return float(model.weight * model.scale * found)
