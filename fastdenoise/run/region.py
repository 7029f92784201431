"""Solves one part of an image, from that part and a margin alone."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import misfits
from fastdenoise.core import layout as layouts
from fastdenoise.core.problem import IterationCounts
from fastdenoise.core.source import Index, Source
from fastdenoise.kernels.engine import threads
from fastdenoise.options import Result
from fastdenoise.pipeline.impulses import RepairModel
from fastdenoise.run import planning
from fastdenoise.run.plan import Plan, warn_unless_converged

# The margin is first cut for this many iterations, and once more if the solve takes far more.
ITERATIONS = 40
# The network's margin in pixels. It can reach further, but has no effect to speak of there.
LEARNED_MARGIN = 64


def _spans(region: Any, shape: tuple[int, ...]) -> list[range]:
    """Check a region, and return its range along each axis."""
    parts = region if isinstance(region, tuple) else (region,)
    if len(parts) > len(shape) or not all(isinstance(part, slice) for part in parts):
        raise TypeError(f"region must be up to {len(shape)} slices, such as np.s_[4:5, :100]")
    parts += (slice(None),) * (len(shape) - len(parts))
    spans = [range(size)[part] for size, part in zip(shape, parts, strict=True)]
    if not all(span and span.step == 1 for span in spans):
        raise ValueError("region must hold pixels, and its slices must have a step of 1")
    return spans


def _window(plan: Plan, spans: list[range]) -> tuple[Index, Index]:
    """Return the box to read, and the part of it that must be solved."""
    layout, window, core = plan.layout, [], []
    each = spans, layout.shape, plan.halo(LEARNED_MARGIN), plan.alignment, *plan.blocks
    for axis, (span, size, halo, step, side, least) in enumerate(zip(*each, strict=True)):
        if side > step:
            last = max(size - least, 0) // side * side
            stop = size if span.stop > last else -(-span.stop // side) * side
            span = range(min(span.start // side * side, last), stop)
        first = max(span.start - halo, 0) // step * step
        end = min(-(-(span.stop + halo) // step) * step, size)
        wraps = plan.options.boundary == "periodic" and halo and (first == 0 or end == size)
        window.append(slice(0, size) if wraps or axis == layout.channel else slice(first, end))
        core.append(slice(span.start - window[-1].start, span.stop - window[-1].start))
    return tuple(window), tuple(core)


def solve(source: Source, model: str | models.Model, region: Any, describes: bool) -> Result:
    """Solve a region. What the model leaves unset is chosen as it would be for the whole image."""
    spans, asked = _spans(region, source.layout.shape), planning.request(source, model)
    planning.check_device(source)
    memory = planning.MOST_SEEN_BYTES * source.in_memory
    plan, reach = planning.plan(source, asked, memory=memory, describes=describes), ITERATIONS
    # Repairs stay near their impulses, however long they take.
    local = plan.recipe.is_plain and isinstance(plan.recipe.denoiser, RepairModel)
    arrays, fills = plan.recipe.arrays(source), list[float]()
    with threads.limit(source.options.threads):
        for _ in range(2):
            counted = dataclasses.replace(plan, counts=IterationCounts({"all": reach}))
            window, core = _window(counted, spans)
            block, stack = source.block(window, arrays)
            stacked, outcome = plan.apply(stack, core, fills)
            last, reach = reach, outcome.iterations * (1 + outcome.route)
            if reach <= 2 * last or block.shape == source.layout.shape or local:
                break
    if not (planning.needs_pixels(source, asked) or source.is_on_device):
        # The plan has seen no pixel.
        misfits.about_pixels(stack, asked, source.pixels.dtype)
    warn_unless_converged(outcome, source.options)
    plan = plan.having_found(fills)
    inner = (slice(s.start - w.start, s.stop - w.start) for s, w in zip(spans, window, strict=True))
    image = layouts.like(block, plan.restored(stacked, block, stack.options.mask))
    report = outcome.iterations, outcome.converged, math.nan, None, plan.noise
    image = np.asanyarray(image[tuple(inner)])
    image = source.wrap(image) if source.is_on_device else image
    return Result(image, plan.model, *report, plan.devices(), outcome.solver)
