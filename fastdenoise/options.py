"""Defines the options that travel with a solve, and the result that comes back from it."""

import functools
import math
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from fastdenoise.common.kinds import Noise, as_noise
from fastdenoise.common.parameters import check_choice, check_count, check_interval, check_number
from fastdenoise.models import Model

# Where the keywords belong that are often mistaken for options.
_ELSEWHERE = {
    "weight": "it belongs to the model, as in TV(weight=0.1)",
    "solver": 'it belongs to the model, as in TL1(solver="admm")',
    "history": "only solve takes it, for a whole image",
}


class ConvergenceWarning(UserWarning):
    """A solver ran out of iterations before it reached `tol`."""


class DoubtWarning(UserWarning):
    """Noise could not be told from structure, or does not fit the image.

    The text says which reading was taken, and what settles the doubt.
    """


def check_device(device: Any) -> str | None:
    """Return the name of a device, or None for the CPU's own kernels. Raise if it is no name."""
    if not re.fullmatch(r"cpu|torch:cpu|(cuda|mps|xpu)(:\d+)?", name := str(device)):
        raise ValueError(
            f'unknown device {device!r}; choose from "cpu", "cuda", "cuda:1" and so on, "mps", '
            '"xpu" and "torch:cpu"'
        )
    return None if name == "cpu" else name


class Iterate:
    """Gives a callback the `iteration`, counted from 1, and the `image` so far."""

    def __init__(self, iteration: int, render: Callable[[], Any]) -> None:
        self.iteration, self._render = iteration, render

    @functools.cached_property
    def image(self) -> Any:
        """Return a copy of the current image. Read it during the callback."""
        return self._render()


@dataclass(frozen=True)
class Options:
    """Holds the keyword arguments of `solve`, once they are checked."""

    channel_axis: int | str | None = "auto"
    batch_axes: int | Sequence[int] = ()
    spacing: Sequence[float] | None = None
    color: str | None = None
    mask: Any = None
    boundary: str = "reflect"
    tol: float | None = None
    max_iter: int | None = None
    stop: str = "auto"
    threads: int | None = None
    out: Any = None
    progress: bool = False
    callback: Callable[[Iterate], Any] | None = None
    sigma: Any = None
    bounds: Any = None
    strength: float = 1.0
    series_axis: Any = None
    stripe_axis: Any = None
    device: str | None = None
    noise: Any = None
    doubt: str = "keep"
    history: bool = False

    @property
    def is_watched(self) -> bool:
        """Return whether each iteration is looked at, so that a solver must stop after each."""
        return self.history or self.callback is not None

    @property
    def knows_noise(self) -> bool:
        """Return whether the caller has given the noise, so that its level is not measured."""
        return self.sigma is not None or self.noise is not None

    def for_network(self) -> "Options":
        """Return the options without those that steer a solver, or change its strength."""
        reset: dict[str, Any] = dict.fromkeys(("tol", "max_iter", "bounds", "callback", "out"))
        return replace(self, stop="auto", strength=1.0, history=False, **reset)

    def __post_init__(self) -> None:
        if self.noise is not None:
            if self.sigma is not None:
                raise ValueError("give either sigma or noise, not both")
            object.__setattr__(self, "noise", as_noise(self.noise))
        check_choice("doubt", self.doubt, ("keep", "remove"))
        check_choice("history", self.history, (False, True))
        if self.device is not None:
            object.__setattr__(self, "device", check_device(self.device))
        if self.bounds is not None:
            object.__setattr__(self, "bounds", check_interval("bounds", self.bounds))
        if self.sigma is not None:
            given = tuple(self.sigma) if isinstance(self.sigma, list) else self.sigma
            object.__setattr__(self, "sigma", check_number("sigma", given, {"least": 0}))
        if not isinstance(self.strength, numbers.Real):
            raise TypeError(f"strength must be one number, not {self.strength!r}")
        if self.strength != 1:
            check_number("strength", self.strength, {"least": 0})
        check_choice("boundary", self.boundary, ("reflect", "periodic"))
        check_choice("stop", self.stop, ("auto", "change"))
        check_choice("color", self.color, (None, "rgb", "coupled", "separate"))
        for name in ("max_iter", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        tol = self.tol
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= float(tol) < math.inf):
            raise ValueError(f"tol must be a finite number of at least 0, not {tol!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {self.callback!r}")

    @classmethod
    def parse(cls, given: Mapping[str, Any], only: Sequence[str] | None = None) -> "Options":
        """Return the options for these keyword arguments, which must be among `only`."""
        known = only or [entry.name for entry in fields(cls)]
        if unknown := sorted(set(given) - set(known)):
            hint = f" ({_ELSEWHERE[unknown[0]]})" if unknown[0] in _ELSEWHERE else ""
            raise TypeError(
                f"unknown option {unknown[0]!r}{hint}; the options are {', '.join(known)}"
            )
        return cls(**given)


class _Axes(TypedDict, total=False):
    channel_axis: int | str | None
    batch_axes: int | str | Sequence[int | str] | None
    spacing: Sequence[float] | np.ndarray | None
    color: Literal["rgb", "coupled", "separate"] | None
    threads: int | None


class AxisOptions(_Axes, total=False):
    """Lists the options that say how to read an array."""

    mask: ArrayLike | None


class _Stopping(TypedDict, total=False):
    boundary: Literal["reflect", "periodic"]
    tol: float | None
    max_iter: int | None
    stop: Literal["auto", "change"]


class SureOptions(AxisOptions, _Stopping, total=False):
    """Lists the options of `sure`, which has `sigma` as a parameter of its own."""

    bounds: tuple[float, float] | None


class SolverOptions(SureOptions, total=False):
    """Lists the options that say how to read an array, and how to solve it."""

    sigma: float | Sequence[float] | np.ndarray | None


class ProxOptions(SolverOptions, total=False):
    """Lists the options of `Prox`."""

    device: Any


class _Steps(SolverOptions, total=False):
    noise: Noise | str | os.PathLike[str] | None
    doubt: Literal["keep", "remove"]
    strength: float
    series_axis: int | str | None
    stripe_axis: int | str | Sequence[int | str] | None
    progress: bool


class LargeOptions(_Steps, ProxOptions, total=False):
    """Lists the options for an image that is never whole in memory."""


class InpaintOptions(_Axes, _Stopping, total=False):
    """Lists the options of `inpaint`, which has `mask` as a parameter of its own."""

    progress: bool
    out: np.ndarray | None
    callback: Callable[[Iterate], bool | None] | None


class WholeOptions(_Steps, InpaintOptions, total=False):
    """Lists the options for an image in memory."""


class UncertaintyOptions(LargeOptions, total=False):
    """Lists the options of `uncertainty`."""

    out: np.ndarray | None
    region: slice | tuple[slice, ...] | None


class DeblurOptions(WholeOptions, LargeOptions, total=False):
    """Lists the options of `deblur`."""


class DenoiseOptions(WholeOptions, LargeOptions, total=False):
    """Lists the options of `denoise`."""

    region: slice | tuple[slice, ...] | None


class SolveOptions(DenoiseOptions, total=False):
    """Lists the options of `solve`."""

    history: bool


class DestripeOptions(AxisOptions, total=False):
    """Lists the options of `destripe`."""

    strength: float
    out: np.ndarray | None
    region: slice | tuple[slice, ...] | None


class MedianOptions(AxisOptions, total=False):
    """Lists the options of `adaptive_median`."""

    out: np.ndarray | None


AXIS_OPTIONS = tuple(AxisOptions.__annotations__)
LARGE_OPTIONS = tuple(LargeOptions.__annotations__)
# A function that returns only an image has nowhere to put a history.
IMAGE_OPTIONS = tuple(entry.name for entry in fields(Options) if entry.name != "history")


@dataclass(frozen=True)
class Result:
    """Holds what `solve` returns: the image, the model, and how the solver ended.

    Attributes
    ----------
    image : ndarray
    model : Model
        With every parameter filled in; passing it back gives the same image.
    iterations : int
        The most that any channel or batch item took.
    converged : bool
        Whether all of them reached `tol`.
    objective : float
        The model's objective at `image`, summed over channels and batch items. `Learned` has
        none, and gives ½‖u − f‖².
    error_bound : float or None
        For TV and TV2, a proven bound on the RMS distance from the exact minimiser.
    noise : Noise or None
        What was measured to choose the model, as `estimate_noise` returns it. It is None if the
        model left nothing to measure.
    devices : dict or None
        Where each step ran, by its name, if the call had a device.
    solver : str or None
        The algorithm that ran, such as "admm", "primal-dual", "fixed-point" or "network". Several
        are separated by commas. It is None if there was nothing to solve, or if a run was resumed.
    history : dict of ndarray, or None
        With ``history=True``, a value for each iteration: the "objective", the "step"
        ‖u⁺ − u‖, and the "time" in seconds so far. A primal-dual solver adds its "gap", ADMM its
        "primal_residual" and "dual_residual", and a fixed-point solver its "residual". The arrays
        are empty if no solver iterated.
    """

    image: Any = field(repr=False)
    model: Model
    iterations: int
    converged: bool
    objective: float
    error_bound: float | None
    noise: Noise | None = field(default=None, repr=False)
    devices: dict[str, str] | None = field(default=None, repr=False)
    solver: str | None = field(default=None, repr=False)
    history: dict[str, np.ndarray] | None = field(default=None, repr=False)
