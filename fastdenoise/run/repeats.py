"""Keeps the plan and the buffers of a small call, for the next with the same shape and settings.

On a few thousand pixels, checking and planning a call would take longer than solving it. Only a
model that leaves nothing to measure is kept, and its pixels are still checked each time.
"""

import dataclasses
import threading
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.auto import misfits
from fastdenoise.core import layout as layouts
from fastdenoise.core.problem import Stack
from fastdenoise.core.source import Source
from fastdenoise.core.workspace import Workspace
from fastdenoise.kernels.engine import threads
from fastdenoise.options import Result
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import planning, whole
from fastdenoise.run.plan import Plan, warn_unless_converged

# Each thread keeps so many calls, on images of up to so many values.
MOST_KEPT, MOST_VALUES = 8, 2**16
# An option of any other type may change between calls, or holds a value for each pixel.
_PLAIN = frozenset((bool, int, float, str, type(None)))


class _Local(threading.local):
    def __init__(self) -> None:
        self.calls: dict[Hashable, Repeat] = {}


_local = _Local()


def key_of(image: Any, model: Any, options: dict[str, Any]) -> Hashable | None:
    """Return what tells such calls apart, or None if they are not kept. `out` may differ."""
    if (
        type(image) is not np.ndarray
        or image.size > MOST_VALUES
        or not isinstance(model, models.Model)
    ):
        return None
    given = []
    for name, value in options.items():
        kinds = tuple(map(type, value)) if type(value) is tuple else (type(value),)
        if _PLAIN.issuperset(kinds):
            given.append((name, value, kinds))
        elif name != "out" or type(value) is not np.ndarray or value.dtype.kind != "f":
            return None
    return image.shape, image.dtype, model, *given


class Repeat(NamedTuple):
    """Holds what a call has `asked`, its `plan` and `model`, and a `stack` to put pixels in."""

    asked: Recipe
    plan: Plan
    model: models.Model
    stack: Stack
    given: dict[str, Any]

    def __call__(self, image: np.ndarray, out: np.ndarray | None) -> Result:
        layout, recipe, options = self.plan.layout, self.plan.recipe, self.stack.options
        if out is not None:
            layouts.check_out(out, layout)
        with threads.limit(options.threads):
            stack = self.stack.holding(layouts.pixels(image, layout, None))
            misfits.about_batches(layout, self.given)
            misfits.about_integers(image.dtype, self.asked)
            misfits.about_pixels(stack, self.asked, image.dtype)
            stacked, outcome = recipe.apply(stack)
        warn_unless_converged(outcome, options)
        result = layouts.restore(stacked, image, layout, None)
        if out is not None:
            layouts.cast_into(out, result, image)
        return whole.result_of(
            result if out is None else out, self.model, self.plan, outcome, options
        )


def find(key: Hashable) -> Repeat | None:
    """Return this thread's kept call with that key."""
    return _local.calls.get(key)


def keep(key: Hashable, source: Source, asked: Recipe, plan: Plan) -> None:
    """Keep a call that has been planned, if its plan holds for any pixels."""
    options, layout, recipe = source.options, source.layout, plan.recipe
    has_arrays = recipe.per_pixel or recipe.fields(layout) or recipe.stripes or layout.frames
    has_extras = options.knows_noise or options.progress or options.device or options.history
    # A network's file may change, unless the model names the file's checksum.
    is_pinned = getattr(asked.denoiser, "checksum", 0) == getattr(recipe.denoiser, "checksum", 0)
    if planning.needs_pixels(source, asked) or has_arrays or has_extras or not is_pinned:
        return
    stack = layouts.blank(layout, dataclasses.replace(options, out=None))
    stack = dataclasses.replace(stack, workspace=Workspace(is_warm=False))
    calls = _local.calls
    calls[key] = Repeat(asked, plan, plan.model, stack, dict.fromkeys(source.given))
    if len(calls) > MOST_KEPT:
        del calls[next(iter(calls))]
