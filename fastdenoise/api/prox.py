"""Defines `Prox`, which solves one model on one shape again and again inside another solver."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from fastdenoise import models
from fastdenoise.api.docstrings import with_options
from fastdenoise.auto import choose
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.parameters import check_number
from fastdenoise.core import devices, workspace, wrappers
from fastdenoise.core import layout as layouts
from fastdenoise.core.problem import Stack
from fastdenoise.core.source import Source
from fastdenoise.kernels.engine import threads
from fastdenoise.options import Options, ProxOptions
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import planning
from fastdenoise.run.plan import warn_unless_converged
from fastdenoise.solvers import table


def _check(asked: Recipe, options: Options) -> None:
    """Raise unless the model is a plain one that needs nothing measured."""
    if asked.is_plain and isinstance(asked.denoiser, models.Learned):
        if asked.needs_noise and options.sigma is None:
            raise ValueError("Prox measures no noise, so Learned needs sigma=")
    elif not (asked.is_plain and isinstance(asked.denoiser, models.Squared)):
        raise ValueError("Prox takes a squared-fidelity model such as TV(0.1), or Learned")
    elif asked.needs_noise:
        name = type(asked.denoiser).__name__
        raise ValueError(f"Prox chooses no weight; give one, as in {name}(0.1)")
    elif options.sigma is not None:
        raise ValueError("only Learned takes sigma; give any other model a weight instead")


def _sigmas(source: Source) -> np.ndarray:
    """Return the `sigma` of each pixel, laid out as a stack."""
    layout, sigma = source.layout, source.options.sigma
    if sigma is None:
        raise ValueError("renoise adds noise of the level sigma, so it needs Learned and sigma=")
    levels = 1 if source.levels is None else source.expand({"sigma": source.levels})["sigma"][...]
    levels = layout.stack(np.broadcast_to(levels, layout.shape), layout.real)
    return levels * np.reshape(sigma, (-1, *[1] * len(layout.space))).astype(layout.real)


@with_options(ProxOptions)
class Prox:
    """Computes the proximal map of a model's regulariser: argmin ½‖u − x‖² + tau·weight·R(u).

    It keeps its working memory, and starts each call from the last one's multiplier. So a result
    depends on earlier calls, within the tolerance. `tau` scales only the weight, and no other
    parameter such as TL1's `a`. Nothing is measured, so `Learned` needs the option `sigma`.

    Parameters
    ----------
    model : Model
        A squared-fidelity model with a weight; or `Learned` with `sigma`, which `tau` then scales.
    shape : sequence of int
        The shape of the arrays that it will be given.
    dtype : dtype, default float32
        Their type.
    renoise : bool, default False
        Whether to add fresh noise of tau·sigma to `x` before each call of `Learned`. Use it for
        plug-and-play, where the network otherwise invents patterns as its input grows clean. The
        noise is seeded, so a run repeats. If your operator wraps around the image, also pass
        ``boundary="periodic"``.
    **options

    Examples
    --------
    >>> prox = fd.Prox(fd.TV(0.125), (2,), "float64", tol=1e-6)
    >>> prox([0.0, 1.0], tau=2).round(4), prox.value([0.0, 1.0])
    (array([0.25, 0.75]), 0.125)
    """

    def __init__(
        self,
        model: str | models.Model,
        shape: int | Sequence[int],
        dtype: DTypeLike = "float32",
        *,
        renoise: bool = False,
        **options: Unpack[ProxOptions],
    ) -> None:
        self._arguments: Any = model, shape, dtype, {"renoise": renoise, **options}
        self._lock, self._random = threading.Lock(), np.random.default_rng(0)
        blank = np.broadcast_to(np.zeros((), dtype), np.atleast_1d(shape).tolist())
        source = Source(blank, dict(options), tuple(ProxOptions.__annotations__))
        _check(stored.to_recipe(model), source.options)
        self._sigma = _sigmas(source) if renoise else None
        planning.check_device(source, asked := planning.request(source, model))
        stack = planning.whole(source, asked)
        self._recipe = choose.fill_in(asked, Measurement(stack))
        self.model = stored.to_model(self._recipe)
        if "weight" in stack.per_pixel:
            # An array of weights stays in the stack, and a number in the model multiplies it.
            self._recipe = Recipe(denoiser=self.model.replace(weight=1.0))
        self._layout = source.layout
        self.shape, self.dtype = source.layout.shape, source.layout.dtype
        self._stack = dataclasses.replace(stack, workspace=workspace.Workspace())

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the arguments, so that a copy starts cold."""
        *arguments, options = self._arguments
        return functools.partial(type(self), **options), tuple(arguments)

    def __repr__(self) -> str:
        return f"Prox({self._arguments[0]!r}, {self.shape}, {self.dtype.name!r})"

    def _load(self, x: Any) -> tuple[np.ndarray, Stack]:
        """Check `x`, and return it as an array and as a stack."""
        x, layout, stack = layouts.as_array(x), self._layout, self._stack
        if x.shape != self.shape:
            raise ValueError(f"x has shape {x.shape}, but this Prox is for {self.shape}")
        if layouts.float_type(x.dtype).kind != self.dtype.kind != "c":
            raise TypeError('x is complex, but this Prox is real; give it dtype="complex64"')
        if devices.holds(x):
            options = dataclasses.replace(stack.options, device=devices.name_of(x))
            stack = dataclasses.replace(stack, options=options)
        return x, stack.holding(layouts.pixels(x, layout, stack.options.mask, into=stack.images))

    def _opened(self, x: Any, out: Any = None) -> wrappers.Opened:
        """Borrow `x` and `out` if they are on a GPU, and else leave them as they are."""
        if devices.is_foreign(x):
            return wrappers.opened(x, {"out": out, "device": self._stack.options.device})
        return wrappers.Opened(x, {"out": out}, lambda result: result)

    def __call__(
        self, x: ArrayLike, tau: float = 1.0, out: np.ndarray | None = None
    ) -> NDArray[Any]:
        """Solve the model for `x`, at `tau` times its weight.

        Without `out`, which may be `x`, the result is a new array.
        """
        tau, options = check_number("tau", tau, {"least": 0}), self._stack.options
        if not isinstance(tau, float):
            raise TypeError(f"tau must be one number, not {tau!r}")
        x, given, wrap = self._opened(x, out)
        if out is not None:
            layouts.check_out(given["out"], self._layout)
        with self._lock, threads.limit(options.threads):
            x, stack = self._load(x)
            if self._sigma is not None:
                noise = (
                    tau * self._sigma * self._random.standard_normal(self._sigma.shape, np.float32)
                )
                device = stack.options.device if stack.is_on_device else None
                stack = stack.holding(stack.images + devices.send(noise, device))
            stacked, outcome = self._recipe.with_strength(tau).apply(stack)
            warn_unless_converged(outcome, options)
            spare = workspace.empty(stack.workspace, "unstacked", self.shape, self.dtype)
            result = layouts.restore(stacked, x, self._layout, options.mask, spare)
            if out is None:
                return wrap(result) if devices.holds(x) else result.copy()
            layouts.cast_into(given["out"], result, x)
        return devices.release(given["out"])

    def value(self, x: Any) -> float:
        """Return weight·R(x), whatever the bounds."""
        if not isinstance(self.model, models.Squared):
            raise ValueError("Learned has no regulariser to evaluate; use a model such as TV")
        method: Any = table.of(self.model)
        with self._lock, threads.limit(self._stack.options.threads):
            stack = self._load(self._opened(x).pixels)[1]
            images = devices.send(stack.images, stack.options.device)
            stack = dataclasses.replace(stack, images=images, workspace=None)
            return float(method.value(stack, self.model))

    def reset(self) -> None:
        """Forget the last call, so that the next starts cold."""
        with self._lock:
            self._random = np.random.default_rng(0)
            self._stack = dataclasses.replace(self._stack, workspace=workspace.Workspace())
