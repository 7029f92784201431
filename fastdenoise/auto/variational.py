"""Chooses among the models with an objective, and their weights."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import search
from fastdenoise.noise import blocks, kinds, sample
from fastdenoise.noise.kinds import ChannelNoise, Noise
from fastdenoise.noise.survey import survey
from fastdenoise.options import Options
from fastdenoise.solvers import deblur, dispatch, inpaint, transforms
from fastdenoise.solvers.problem import Stack

# A camera's chroma noise is too coarse to measure, and takes this multiple of luma's weight.
COARSE_CHROMA = 1.5
# The best weight for deblurring, in units of σ² / the image's standard deviation.
DEBLUR_WEIGHTS = {"tv2": 0.6, "logtv": 0.6}
DEFAULT_DEBLUR_WEIGHT = 1.2


def _channel(stack: Stack, index: int) -> Stack:
    return stack.holding(np.ascontiguousarray(stack.images[:, index : index + 1]), "separate")


def _inpainted(stack: Stack) -> np.ndarray:
    stack = dataclasses.replace(stack, options=Options(tol=0, max_iter=20))
    return dispatch.each_problem(stack, lambda p, _: inpaint.solve(p, "hessian"), None)[0]


def _idle(model: Any) -> models.Squared:
    return models.with_shapes(model.replace(weight=0.0))


def _tuned(patches: Stack, found: list[ChannelNoise], model: Any, mixed: bool) -> models.Squared:
    """`model`, or the best one if it is None, with a weight for each channel."""
    repair = _inpainted if mixed else None
    if patches.color == "coupled":
        pooled = dataclasses.replace(found[0], sigma=Noise(tuple(found)).sigma, gain=0.0)
        if not pooled.sigma:
            return _idle(model or models.TV2())
        trials = search.Search(patches, pooled, repair)
        return trials.weight_for(model) if model else trials.model()
    each: dict[int, models.Squared] = {}
    order = sorted(
        range(len(found)), key=lambda c: 0 if patches.color == "rgb" else -found[c].sigma
    )
    for channel in order:
        given, leader = (
            model and models.for_channel(model, channel),
            next(iter(each.values()), None),
        )
        if leader and patches.color == "rgb" and found[0].correlation:
            weight = COARSE_CHROMA * leader.weight
            each[channel] = (
                search.family(given)(weight) if given else search.rescaled(leader, COARSE_CHROMA)
            )
        elif found[channel].sigma:
            trials = search.Search(_channel(patches, channel), found[channel], repair)
            each[channel] = (
                trials.weight_for(given)
                if given
                else trials.like(leader)
                if leader
                else trials.model()
            )
    fallback = model or next(iter(each.values()), models.TV2())
    filled = [each.get(c) or _idle(models.for_channel(fallback, c)) for c in range(len(found))]
    return models.from_channels(filled)  # type: ignore[no-any-return]


def _in_solved_basis(
    patches: Stack, found: Noise | None, mixed: bool = False
) -> tuple[Stack, list[ChannelNoise]]:
    """The sample and its noise as the solver sees them, which for RGB is as luma and chroma."""
    if patches.color == "rgb" and mixed and found:
        # An impulse in any channel would leave a hole in all three, and too little to measure.
        known = np.isfinite(patches.images).all(axis=1, keepdims=True)
        filled = _inpainted(patches.holding(patches.images, "separate"))
        images = np.where(known | (known.mean() < 0.2), transforms.Opponent(filled).changed, np.nan)
        return patches.holding(images), [ChannelNoise(found.sigma, floor=found.sigma)] * 3
    channels, clipping = range(patches.images.shape[1]), None
    if patches.color == "rgb":
        # Clipped areas look flat and quiet, and the change of basis hides why.
        clipping = np.mean([blocks.clipped(patches.images[:, c]) for c in channels], 0, "f4")
        patches, found = patches.holding(transforms.Opponent(patches.images).changed), None
    if found:
        return patches, list(found.channels)
    return patches, [kinds.measure(patches.images[:, c], clipping=clipping) for c in channels]


def weighted(
    patches: Stack, found: Noise | None, model: Any = None, mixed: bool = False
) -> models.Squared:
    return _tuned(*_in_solved_basis(patches, found, mixed), model, mixed)


def stabilized(patches: Stack, model: models.Stabilized, choosing: bool) -> models.Stabilized:
    even = patches.holding(transforms.Anscombe(patches.images, model).changed)
    even, found = _in_solved_basis(even, None)
    found = [dataclasses.replace(one, gain=0.0) for one in found]
    return model.replace(model=_tuned(even, found, None if choosing else model.model, False))


def choose(stack: Stack) -> models.Model:
    found, patches, repair = survey(stack)
    if repair and not found.sigma:
        return repair
    if repair:
        return models.Mixed(repair, weighted(patches, found, mixed=True))
    growing = [one for one in found.channels if one.gain]
    if not growing or (stack.color == "rgb" and len(growing) < 2):
        return weighted(patches, found)
    # One sensor made all three colours, so a channel too dull to show the gain has it too.
    curves = [n if n.gain or stack.color != "rgb" else growing[0] for n in found.channels]
    each = [models.Stabilized(models.TV2(), n.floor or 1.0, n.gain, n.dark) for n in curves]
    return stabilized(patches, models.from_channels(each), choosing=True)


def for_deblurring(stack: Stack, model: models.Squared) -> models.Squared:
    """The weight of a Laplace prior. Shapes follow the contrast, as the weight is tiny."""
    patches, found = _in_solved_basis(sample.of(stack), None)
    each = []
    for channel, one in enumerate(found):
        data = patches.images[:, channel]
        data = data[np.isfinite(data)]
        contrast = (float(np.std(data, dtype=float)) if data.size else 0.0) or 1.0
        new = models.for_channel(model, channel)
        if new.weight is None:
            # Even a noise-free image needs some weight where the blur has erased everything.
            sigma = max(one.sigma, 2e-3 * contrast)
            gain = DEBLUR_WEIGHTS.get(model.name, DEFAULT_DEBLUR_WEIGHT)
            new = new.replace(weight=gain * sigma * sigma / math.hypot(contrast, sigma))
        if getattr(new, "rho", 0) is None:
            new = new.replace(rho=deblur.penalty(new.weight, contrast))
        each.append(models.with_shapes(new, contrast / 3))
    return each[0] if stack.color == "coupled" else models.from_channels(each)  # type: ignore[no-any-return]
