"""Defines the base of the iterative methods, which solve each image or channel on its own."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastdenoise import models
from fastdenoise.core import devices, transforms, workspace
from fastdenoise.core.history import History
from fastdenoise.core.problem import IterationCounts, Outcome, Problem, Stack, combine, scan
from fastdenoise.kernels.dual import RELAXATION
from fastdenoise.kernels.engine import threads
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES
from fastdenoise.solvers.base import Method, Reach, Size, Solved, Watch, solve_transformed
from fastdenoise.solvers.shared import grid

# A model that has a weight.
W = TypeVar("W", bound=models.Squared | models.PoissonTV | models.L1TV)

# Chroma has less detail than luma, so one weight is worth this much more there.
CHROMA_GAIN = 2.0
# Up to this many pixels, a thread for each image beats all threads on one.
SMALL_IMAGE = 2**18
# An image needs this many pixels for each thread of the pool, as every solve briefly holds the GIL.
PIXELS_PER_WORKER = 2**13
# A tensor program holds each field before and after, and about twice as many arrays in between.
TENSORS_PER_FIELD = 4
# What deblurring adds for each pixel of a grid, as measured: values, and bytes for NumPy's FFT.
BLUR_VALUES, BLUR_BYTES = 4, 44


def new_result(stack: Stack) -> np.ndarray:
    """Return an array for the result. A callback may see it early, so it then starts as f."""
    if stack.options.callback:
        return stack.images.copy()
    return workspace.like(stack.workspace, "result", stack.images)


def each_problem(
    stack: Stack, solver: Callable[[Problem, int], Outcome], watch: Watch | None, array: str = "",
    rest: tuple[np.ndarray, list[tuple[int, int]]] | None = None,
) -> tuple[np.ndarray, Outcome]:  # fmt: skip
    """Call `solver(problem, channel)` on every image, and return the result and the outcome.

    Each problem gets the stack's per-pixel array of the name `array`. To finish a partial result,
    pass it in `rest`, with the (item, channel) pairs that are still to do.
    """
    images, halt, memory = stack.images, threading.Event(), stack.workspace
    kept = memory.problems if memory and memory.is_warm else None
    width = images.shape[1] if stack.color == "coupled" else 1
    places = [(i, c) for i in range(len(images)) for c in range(0, images.shape[1], width)]
    out, places = rest or (new_result(stack), places)

    def report(new: int, total: int, store: Callable[[], None]) -> bool:
        def render() -> np.ndarray:
            store()
            return np.where(np.isfinite(images), out, images)

        return halt.is_set() or bool(watch and watch(new, total, render))

    def run(place: tuple[int, int]) -> Outcome:
        part = place[0], slice(place[1], place[1] + width)
        values = stack.per_pixel[array][part] if array in stack.per_pixel else None
        problem = Problem(
            images[part], out[part], stack.spacing, stack.options, False, values, report, stack.psf,
            route=None, kept=kept.setdefault(place, {}) if kept is not None else None,
            history=History() if stack.options.history else None,
        )  # fmt: skip
        outcome = solver(problem, place[1])
        return outcome._replace(history=problem.history.columns()) if problem.history else outcome

    def run_alone(place: tuple[int, int]) -> Outcome:
        with threads.taking_turns(turn):
            return run(place)

    pixels = images[0, :width].size
    workers = min(threads.allowed(), max(1, pixels // PIXELS_PER_WORKER))
    sharing = threads.worthwhile(pixels)
    # Images differ in their iterations, so a few would leave threads idle at the end.
    few = len(places) < 4 * sharing and sharing >= workers
    workers = threads.at_once(len(places), workers, sharing)
    in_turn = workers == 1 or few or pixels > SMALL_IMAGE or stack.is_on_device
    if in_turn or stack.options.is_watched:
        return out, combine([run(place) for place in places])
    pool, turn = threads.executor(workers), threading.Lock()
    try:
        return out, combine(list(pool.map(run_alone, places)))
    finally:
        halt.set()
        pool.shutdown(cancel_futures=True)


def channel_models(stack: Stack, model: W) -> list[W]:
    """Return each channel's model. Per-pixel weights stay in the stack, and leave a weight of 1."""
    shared = not isinstance(model.weight, tuple)
    chroma = CHROMA_GAIN if shared and stack.color == "rgb" else 1.0
    if isinstance(model.weight, np.ndarray):
        model = dataclasses.replace(model, weight=1.0)
    each = [models.for_channel(model, channel) for channel in range(stack.images.shape[1])]
    return each[:1] + [models.scale_weight(one, chroma) for one in each[1:]]


class Iterative(Method[W]):
    """Handles colour, batches, missing pixels and tiles for a subclass that gives `solve`."""

    # Whether its solve proves a bound on its error.
    proven = False
    # Whether RGB is solved as luma and chroma.
    mixes_colours = True
    # The name of the model's per-pixel array.
    array = "weight"

    def __init__(self, deblur: Callable[[Problem, W], Outcome] | None = None) -> None:
        """Take the function that replaces `solve` where a problem has a `psf`, if there is one."""
        self.deblur, self.deblurs = deblur or self.solve, deblur is not None

    def solve(self, problem: Problem, model: W) -> Outcome:
        """Write `problem.out`, for a model that has one number for each parameter."""
        raise NotImplementedError

    def regulariser(self, problem: Problem, model: W) -> tuple[grid.Grid, float]:
        """Return a grid that holds the image, and the value of weight·R on its unit scale."""
        raise NotImplementedError

    def spread(self, model: W, iterations: int) -> float:
        """Return how many pixels a disturbance travels: about 1/√8 a step, times the relaxation."""
        return 6 + RELAXATION / 2.5 * iterations

    def fields(self, model: W, ndim: int) -> int:
        """Return the most fields per channel that the grid holds, with one for missing pixels."""
        hessian = ndim * (ndim + 1) // 2 * bool(getattr(model, "second", 0))
        return 4 + ndim + hessian + bool(models.per_pixel(model))

    def unsmoothed(self, problem: Problem) -> Outcome:
        """Write the image itself, clipped to any bounds, where there is nothing to smooth."""
        image, out, value = problem.image, problem.out, 0.0
        out[...] = image
        if bounds := problem.options.bounds:
            np.clip(image, *bounds, out=out, where=(known := np.isfinite(image)))
            change = devices.to_host(out[known] - image[known])
            value = float(np.sum(np.square(change, dtype=float))) / 2
        return Outcome(0, True, value, 0.0 if self.proven else None)

    def _solve_one(self, problem: Problem, model: W, stack: Stack) -> Outcome:
        image, out = problem.image, problem.out
        whole = image.size == stack.images.size
        low, high, missing = stack.extent if whole else scan(image)
        problem = dataclasses.replace(problem, masked=missing > 0, span=max(high - low, 0))
        bounds = getattr(model, "bounds", None)
        weightless = model.weight == 0 and problem.psf is None
        inside = not (bounds and low <= high) or (bounds[0] <= low and high <= bounds[1])
        if inside and (weightless or not low < high):
            return self.unsmoothed(problem)._replace(missing=missing)
        outcome = (self.solve if problem.psf is None else self.deblur)(problem, model)
        if missing:
            np.copyto(out, image, where=~np.isfinite(image))
        return outcome._replace(missing=missing)

    def solver(self, stack: Stack, each: list[W]) -> Callable[[Problem, int], Outcome]:
        """Return the `solver` that `each_problem` takes, given `each` channel's model."""

        def solve(problem: Problem, channel: int) -> Outcome:
            run = functools.partial(self._solve_one, model=each[channel], stack=stack)
            key = f"{each[channel].name} {channel}"
            return stack.counts.apply(key, problem, run) if stack.counts else run(problem)

        return solve

    def each_image(self, stack: Stack, each: list[W], watch: Watch | None) -> Solved:
        return each_problem(stack, self.solver(stack, each), watch, self.array)

    def apply(self, stack: Stack, model: W, watch: Watch | None = None) -> Solved:
        def run(stack: Stack, watch: Watch | None) -> Solved:
            return self.each_image(stack, channel_models(stack, model), watch)

        if stack.color != "rgb":
            return run(stack, watch)
        if not self.mixes_colours:
            return run(stack.holding(stack.images, "separate"), watch)
        basis = transforms.Opponent(stack.images, stack.workspace)
        return solve_transformed(basis, stack, run, watch)

    def value(self, stack: Stack, model: W) -> float:
        """Return weight·R of the stack's images."""
        if stack.color == "rgb":
            stack = stack.holding(transforms.Opponent(stack.images).changed)
        each = channel_models(stack, model)

        def one(problem: Problem, channel: int) -> Outcome:
            low, high, missing = scan(problem.image)
            if not (low < high and each[channel].weight):
                return Outcome(0, True, 0.0)
            problem = dataclasses.replace(problem, masked=missing > 0, span=high - low)
            fields, total = self.regulariser(problem, each[channel])
            return Outcome(0, True, total * fields.unit * fields.unit)

        return each_problem(stack, one, None, "weight")[1].objective

    def halo(self, model: W, counts: IterationCounts, ndim: int) -> Reach:
        return Reach(self.spread(model, counts.of(model.name) * (1 + counts.levels)))

    def peak_bytes(self, model: W, size: Size) -> int:
        (_, channels, *space), itemsize = size.shape, size.itemsize
        copies = 2 + 2 * (size.color == "rgb") + len(models.per_pixel(model))
        row = grid.pitch(-(-space[-1] * itemsize // VECTOR_BYTES)) * VECTOR_BYTES
        fields = self.fields(model, len(space)) * math.prod(space[:-1]) * row
        fields += size.blurred * (BLUR_VALUES * itemsize + BLUR_BYTES) * math.prod(space)
        return copies * size.nbytes + fields * (channels if size.color == "coupled" else 1)

    def device_bytes(self, model: W, size: Size) -> int:
        (_, channels, *space), copies = size.shape, 4 + 2 * (size.color == "rgb")
        fields = TENSORS_PER_FIELD * self.fields(model, len(space)) * math.prod(space)
        together = channels if size.color == "coupled" else 1
        return copies * size.nbytes + fields * together * size.itemsize
