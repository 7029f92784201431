"""Defines what the solvers are given, and what they return."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.core import devices, history
from fastdenoise.core.history import Columns, History
from fastdenoise.core.workspace import Workspace
from fastdenoise.kernels import transfer
from fastdenoise.kernels.engine.scheme import Geometry
from fastdenoise.options import Options


def scan(image: Any) -> transfer.Extent:
    """Return the range and the number of missing pixels of an image, wherever it is."""
    return image.scan() if devices.holds(image) else transfer.scan(image)


@dataclass(frozen=True)
class Problem:
    """Holds one image to solve. `image` and `out` are separate contiguous (channel, *space).

    Missing pixels are not finite, and `masked` says whether there are any. `per_pixel` is the
    model's array of weights or trusted pixels, laid out like the image. `report` is called with
    (new iterations, their total, a function that updates `out`), and returns True to stop.
    `span` is the range of the pixels, if it is known. `route` is 0 for the model's plain iteration,
    None to let the solver take a shortcut, or the shortcut that it took on a sample. `kept` is
    where it may leave things for the next solve. Unless `measured`, no one reads the objective or
    the error bound, and the iteration count is fixed. Each iteration is added to a `history`.
    """

    image: np.ndarray
    out: np.ndarray
    spacing: tuple[float, ...]
    options: Options
    masked: bool = False
    per_pixel: np.ndarray | None = None
    report: Callable[[int, int, Callable[[], None]], bool] | None = None
    psf: np.ndarray | None = None
    span: float = 0.0
    route: int | None = 0
    kept: dict[str, Any] | None = None
    measured: bool = True
    history: History | None = None

    @property
    def periodic(self) -> bool:
        return self.options.boundary == "periodic"

    @property
    def geometry(self) -> Geometry:
        spaced = any(size != 1 for size in self.spacing)
        return Geometry(self.image.ndim - 1, len(self.image), self.masked, spaced)


@dataclass
class IterationCounts:
    """Records each model's and channel's iterations on a sample, to be `fixed` for every tile.

    With `plain`, no solver takes a shortcut. `solver` names the algorithms that were counted.
    """

    each: dict[str, int] = field(default_factory=dict)
    fixed: bool = False
    plain: bool = False
    solver: str | None = None

    @property
    def most(self) -> int:
        return max(self.each.values(), default=0)

    @property
    def levels(self) -> int:
        """Return the most coarser levels from which TV started on any channel."""
        return max((self.route(k) for k in self.each if k.startswith(("tv ", "tv2 "))), default=0)

    def of(self, name: str) -> int:
        """Return the most iterations that the model `name` takes on any channel."""
        return max(
            (n for k, n in self.each.items() if k.partition(" ")[0] == name), default=self.most
        )

    def route(self, key: str) -> int:
        return self.each.get(f"route {key}", 0)

    def apply(self, key: str, problem: Problem, solve: Callable[[Problem], "Outcome"]) -> "Outcome":
        """Call `solve` with the count under `key` if counts are `fixed`, or else record it."""
        if self.fixed:
            # A channel that was blank in the sample may hold something here.
            count = self.each.get(key) or max([*self.each.values(), 1])
            options = replace(problem.options, tol=0, max_iter=count)
            return solve(replace(problem, options=options, route=self.route(key), measured=False))
        outcome = solve(replace(problem, route=0) if self.plain else problem)
        self.each[key] = outcome.iterations
        if outcome.route:
            self.each[f"route {key}"] = outcome.route
        return outcome


class Origin(NamedTuple):
    """Says where a sample comes from: a stack of `shape`, as (item, *space).

    `starts` has a row like that for each patch. `read` takes another sample, by its design.
    """

    shape: tuple[int, ...]
    starts: np.ndarray
    read: Callable[[Any], "Stack"]


@dataclass(frozen=True)
class Stack:
    """Holds checked images, as one contiguous float array of (item, channel, *space).

    Missing pixels are not finite. `per_pixel` holds the model's arrays by name, in the same layout.
    `order` lists the spatial axes as (slice, y, x), where that is not the order that they have.
    `space` is their numbers in the caller's array. A sample has an `origin`. A complex image has
    its real and imaginary parts as two coupled channels. In a series, each run of so many `frames`
    shows one scene; in a tile of one, only the `core` of (frame, *space) is wanted, and the rest is
    its halo. A method that does not iterate calls `progress` with each count of finished values.
    A stack `is_blurred` while it is denoised ahead of a deconvolution.
    """

    images: np.ndarray
    spacing: tuple[float, ...]
    color: str
    options: Options
    per_pixel: dict[str, np.ndarray] = field(default_factory=dict)
    psf: np.ndarray | None = None
    counts: IterationCounts | None = None
    order: tuple[int, ...] = ()
    origin: Origin | None = None
    workspace: Workspace | None = None
    is_complex: bool = False
    frames: int = 0
    space: tuple[int, ...] = ()
    progress: Callable[[int], Any] | None = None
    core: tuple[slice, ...] = ()
    is_blurred: bool = False

    @functools.cached_property
    def extent(self) -> transfer.Extent:
        return scan(self.images)

    @property
    def is_on_device(self) -> bool:
        return devices.holds(self.images)

    @property
    def axes(self) -> tuple[int, ...]:
        return self.order or tuple(range(len(self.spacing)))

    def sample(self, images: np.ndarray, origin: Origin | None = None) -> "Stack":
        """Return a stack of `images` that are parts of these, with the default solver options."""
        options = Options(
            **{n: getattr(self.options, n) for n in ("sigma", "noise", "doubt", "color")}
        )
        known = {"order": self.order, "origin": origin, "is_complex": self.is_complex}
        return Stack(images, self.spacing, self.color, options, frames=self.frames, **known)  # type: ignore[arg-type]

    def holding(self, images: np.ndarray, color: str | None = None) -> "Stack":
        """Return a stack like this one, of other `images`."""
        return replace(self, images=images, color=color or self.color)


def as_planes(images: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return (item, channel, *space) as (item, channel, slice, y, x). A line is one row."""
    view = images.transpose(0, 1, *(2 + axis for axis in axes))
    if len(axes) > 3:
        return view.reshape(*view.shape[:2], -1, *view.shape[-2:])
    return view[:, :, *[None] * (3 - len(axes))]


class Outcome(NamedTuple):
    """Says how a solve ended. `squared_error` bounds ‖u − u*‖², if the solver proves a bound."""

    iterations: int
    converged: bool
    objective: float
    squared_error: float | None = None
    interrupted: bool = False
    missing: int = 0
    route: int = 0
    solver: str | None = None
    history: Columns | None = None


def combine(outcomes: Sequence[Outcome]) -> Outcome:
    """Return the outcomes of several problems as one."""
    if len(outcomes) == 1:
        return outcomes[0]._replace(route=0) if outcomes[0].route else outcomes[0]
    errors = [outcome.squared_error for outcome in outcomes]
    solvers = (name for one in outcomes if one.solver for name in one.solver.split(", "))
    histories = [outcome.history for outcome in outcomes if outcome.history]
    resting = sum(outcome.objective for outcome in outcomes if not outcome.history)
    return Outcome(
        max(outcome.iterations for outcome in outcomes),
        all(outcome.converged for outcome in outcomes),
        sum(outcome.objective for outcome in outcomes),
        None if None in errors else sum(error or 0.0 for error in errors),
        any(outcome.interrupted for outcome in outcomes),
        sum(outcome.missing for outcome in outcomes),
        solver=", ".join(dict.fromkeys(solvers)) or None,
        history=history.joined(histories, resting) if histories else None,
    )
