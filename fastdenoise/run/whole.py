"""Runs a recipe on a whole image in memory."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.core import devices
from fastdenoise.core import layout as layouts
from fastdenoise.core.problem import Outcome
from fastdenoise.core.source import Source
from fastdenoise.kernels.engine import threads
from fastdenoise.options import Iterate, Options, Result
from fastdenoise.run.plan import Plan, warn_unless_converged
from fastdenoise.solvers.base import Watch


class Output:
    """Gives a solver's result the form of its source. With `fills`, missing pixels are replaced."""

    def __init__(self, source: Source, fills: bool = False) -> None:
        self.source, self.array, self.fills = source, source.whole()[0], fills
        self.progress: Callable[[int], Any] | None = None
        integers = source.options.out is not None and source.options.out.dtype.kind in "iu"
        if integers and not fills and not np.isfinite(np.ma.getdata(self.array)).all():
            raise ValueError("an integer out cannot hold the image's NaN or inf; use a float out")

    def _restored(self, stacked: np.ndarray) -> np.ndarray:
        if self.fills or self.source.by_product:
            return self.source.layout.unstack(stacked)
        return layouts.restore(stacked, self.array, self.source.layout, self.source.options.mask)

    def _shown(self, stacked: np.ndarray) -> Any:
        image = self._restored(stacked)
        return self.source.wrap(image) if self.source.is_on_device else image

    @contextlib.contextmanager
    def watching(self, total: int = 0) -> Iterator[Watch]:
        """Limit the threads, and yield a function that updates the progress bar and the callback.

        With a `total`, the bar counts the values that `progress` is given, and not iterations.
        """
        options, bar = self.source.options, None
        if options.progress:
            from tqdm.auto import tqdm

            form: Any = {"total": total, "unit": "px", "unit_scale": True}
            task = "denoising" if self.source.psf is None else "deblurring"
            bar = tqdm(desc=task, **form if total else {"unit": " iterations"})
            self.progress = bar.update if total else None

        def watch(new: int, so_far: int, render: Callable[[], np.ndarray]) -> bool:
            if bar is not None and not total:
                bar.update(new)
            callback = options.callback
            return bool(callback and callback(Iterate(so_far, lambda: self._shown(render()))))

        with threads.limit(options.threads), contextlib.nullcontext() if bar is None else bar:
            yield watch

    def finish(self, stacked: np.ndarray, outcome: Outcome | None = None) -> Any:
        """Return the result in the caller's form or in `out`, and warn if it did not converge."""
        if outcome:
            warn_unless_converged(outcome, self.source.options)
        result = self._restored(stacked)
        if (out := self.source.options.out) is not None:
            layouts.cast_into(np.ma.getdata(out), result, np.ma.getdata(self.array))
            if self.fills and np.ma.is_masked(out):
                out.mask = False
            return devices.release(out)
        return self.source.wrap(result if self.fills else layouts.like(self.array, result))


def run(source: Source, plan: Plan) -> Result:
    """Solve the whole image, and return it with the solver's report."""
    recipe, psf = plan.recipe, plan.psf
    # A field lies over the whole frame of a mosaic, as it does for tiles, and not over each colour.
    fields = recipe.fields(source.layout) if recipe.is_mosaic else {}
    stack, output = source.whole(fields | recipe.per_pixel)[1], Output(source)
    if plan.unseen:
        recipe = (plan := plan.having_found(plan.unseen.fills(stack))).recipe
    is_network = isinstance(recipe.denoiser, models.Learned)
    is_one_pass = is_network and source.psf is None and not (recipe.series or recipe.by_product)
    with output.watching(is_one_pass * stack.images.size) as watch:
        if psf is not None or output.progress:
            stack = dataclasses.replace(stack, psf=psf, progress=output.progress)
        stacked, outcome = recipe.apply(stack, watch)
    image, where = output.finish(stacked, outcome), plan.devices(source.is_on_device)
    outcome = outcome if source.psf is None else outcome._replace(squared_error=None)
    return result_of(image, plan.model, plan, outcome, source.options, where)


def result_of(
    image: Any, model: models.Model, plan: Plan, outcome: Outcome, options: Options,
    where: dict[str, str] | None = None,
) -> Result:  # fmt: skip
    """Return the image with the solver's report."""
    if bound := outcome.squared_error:
        known = math.prod(plan.layout.stacked) - outcome.missing
        bound = math.sqrt(bound / known * (1 + plan.layout.is_complex))
    history = outcome.history
    if options.history and not history:
        history = {name: np.empty(0) for name in ("objective", "step", "time")}
    report = outcome.iterations, outcome.converged, outcome.objective, bound, plan.noise
    return Result(image, model, *report, where, outcome.solver, history)
