"""Chooses among the models with an objective, and their weights."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import measuring, pilot, search
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.kinds import ChannelNoise, Noise
from fastdenoise.core import sample, transforms
from fastdenoise.core.problem import Stack
from fastdenoise.noise import laws, profiling
from fastdenoise.noise.profiling import Channel
from fastdenoise.options import Options
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.transform import Anscombe, Transform
from fastdenoise.solvers import iterative, table
from fastdenoise.solvers.admm import custom
from fastdenoise.solvers.deconvolution import deblur
from fastdenoise.solvers.l1tv import inpaint
from fastdenoise.solvers.network import networks

# Sums are conserved if a stabilising transform moves the mean by more than this share of its height
# above dark.
DRIFT = 0.002
# These are the best weights for deblurring, in units of σ² / the image's standard deviation.
DEBLUR_WEIGHTS = {"tv2": 0.6, "logtv": 0.6}
DEFAULT_DEBLUR_WEIGHT = 1.2


def _channel(stack: Stack, index: int) -> Stack:
    return stack.holding(np.ascontiguousarray(stack.images[:, index : index + 1]), "separate")


def _inpainted(stack: Stack) -> np.ndarray:
    stack = dataclasses.replace(stack, options=Options(tol=0, max_iter=20))
    return iterative.each_problem(stack, lambda p, _: inpaint.solve(p, "hessian"), None)[0]


def _at_zero_weight(model: models.Squared) -> models.Squared:
    return models.with_shapes(model.replace(weight=0.0))


def _tuned(
    patches: Stack,
    found: list[ChannelNoise],
    model: models.Squared | None,
    guide: np.ndarray | None = None,
    repair: search.Repair | None = None,
) -> models.Squared:
    """Return `model`, or the best one if it is None, with a weight for each channel.

    `found` is in the solver's basis, which for RGB is luma and chroma; the images are not.
    """
    convex = model is not None and table.of(model).convex
    if patches.color == "rgb":
        patches = patches.holding(transforms.Opponent(patches.images).changed)
        guide = None if guide is None else transforms.Opponent(guide).changed
    if patches.color == "coupled":
        if not (sigma := Noise(tuple(found)).sigma):
            return _at_zero_weight(model or models.TV2())
        trials = search.Search(patches, ChannelNoise(sigma), guide, repair, convex)
        return trials.weight_for(model) if model else trials.model()
    each: dict[int, models.Squared] = {}
    noisy = (c for c, one in enumerate(found) if one.sigma)
    for c in sorted(noisy, key=lambda c: 0 if patches.color == "rgb" else -found[c].sigma):
        part = None if guide is None else guide[:, c : c + 1]
        trials = search.Search(_channel(patches, c), found[c], part, repair, convex)
        if model:
            each[c] = trials.weight_for(models.for_channel(model, c))
        else:
            each[c] = trials.like(next(iter(each.values()))) if each else trials.model()
    fallback = model or next(iter(each.values()), models.TV2())
    filled = [
        each.get(c) or _at_zero_weight(models.for_channel(fallback, c)) for c in range(len(found))
    ]
    return models.from_channels(filled)


def _guided(patches: Stack, measured: list[Channel]) -> tuple[Stack, np.ndarray | None]:
    """Return the sample to search on, and a pilot for it if SURE cannot be trusted."""
    if all(one.plain for one in measured) or not networks.suits(patches):
        return patches, None
    return pilot.denoise(patches, measured, search.PIXELS)


def weighted(patches: Stack, measured: list[Channel], model: models.Squared) -> models.Squared:
    """Return `model` with the best weight for the `measured` noise."""
    patches, guide = _guided(patches, measured)
    return _tuned(patches, [one.noise for one in measured], model, guide)


def by_name(found: Measurement, model: models.Squared) -> models.Squared:
    """Return `model` with its weight. Dense impulses count as noise, and their repair guides it."""
    if found.stack.options.knows_noise or not found.has_dense_impulses:
        return weighted(found.evened, found.channels, model)
    patches = found.patches
    raw = patches.sample(np.ascontiguousarray(sample.sheet(patches.images, search.PIXELS)[0]))
    repaired = raw.holding(Recipe(denoiser=found.repair).apply(raw)[0])
    guide = best(repaired, profiling.measure(repaired).channels).apply(repaired)[0]
    removed = (raw.images - guide)[np.isfinite(raw.images) & np.isfinite(guide)]
    level = ChannelNoise(float(np.std(removed, dtype=float)) if removed.size else 0.0)
    return _tuned(raw, [level] * raw.images.shape[1], model, guide)


def stabilized(patches: Stack, transform: Transform, model: models.Squared) -> Recipe:
    """Return the recipe of `model` under `transform`, with its weight chosen."""
    even = patches.holding(Anscombe(patches.images, transform).changed)
    even = dataclasses.replace(even, options=dataclasses.replace(even.options, sigma=None))
    model = weighted(even, profiling.measure(even).channels, model)
    return _conserving(patches, transform, model)


def _transform_for(patches: Stack, measured: list[Channel]) -> Transform | None:
    """Return the transform that evens out the noise, if that grows with the brightness."""
    lines = [one.noise if one.plain else laws.rising_line(one.profile) for one in measured]
    if patches.color == "rgb":
        # One sensor made all three colours, and luma is √3 times as bright as each.
        gain, dark = lines[0].gain * math.sqrt(3), lines[0].dark / math.sqrt(3)
        lines = [dataclasses.replace(lines[0], gain=gain, dark=dark)] * 3
    if not any(one.gain for one in lines):
        return None
    # Anscombe's 3/8 of a count keeps the root from being too steep in the dark.
    floors = [math.hypot(n.floor, n.gain * math.sqrt(3 / 8)) or 1.0 for n in lines]
    each = floors, [float(n.gain) for n in lines], [float(n.dark) for n in lines]
    values: list[Any] = [tuple(one) if len(set(one)) > 1 else one[0] for one in each]
    return Transform(*values)


def _conserving(patches: Stack, transform: Transform, model: models.Squared) -> Recipe:
    """Return the recipe, set to conserve sums if it would bias those of the sample."""
    recipe = Recipe(transform=transform, denoiser=model)
    if transform.conserves is not None:
        return recipe
    result = recipe.apply(patches)[0]
    darks = transform.by_channel(result.shape[1])[:, 2].tolist()
    for c, dark in enumerate(darks):
        known = np.isfinite(patches.images[:, c])
        before, after = patches.images[:, c][known], result[:, c][known]
        dark = min(dark, np.min(before, initial=np.inf))
        if abs(np.sum(after - before, dtype=float)) > DRIFT * np.sum(before - np.float64(dark)):
            return recipe.replace(transform=dataclasses.replace(transform, conserves=True))
    return recipe


def best(
    patches: Stack, measured: list[Channel], convex: bool = False, guided: bool = True
) -> Recipe:
    """Return the best model and transform for a sample without impulses.

    The `convex` choice is TV2, which takes a weight for each pixel.
    """
    kind = models.TV2() if convex else None
    patches, guide = _guided(patches, measured) if guided else (patches, None)
    found = [one.noise for one in measured]
    if not (transform := _transform_for(patches, measured)):
        return Recipe(denoiser=_tuned(patches, found, kind, guide))
    even = patches.holding(Anscombe(patches.images, transform).changed)
    unit = [ChannelNoise(float(one.sigma > 0)) for one in found]
    guide = None if guide is None else Anscombe(guide, transform).changed
    return _conserving(patches, transform, _tuned(even, unit, kind, guide))


def _beside_dense_impulses(
    holed: Stack, found: tuple[ChannelNoise, ...], uneven: bool
) -> models.Squared:
    """Return the best model for a sample whose impulses are NaN. Each trial inpaints them first."""
    if holed.color == "rgb":
        # An impulse in any channel would leave a hole in all three, and too little to measure.
        known = np.isfinite(holed.images).all(axis=1, keepdims=True)
        filled = _inpainted(holed.holding(holed.images, "separate"))
        holed = holed.holding(np.where(known | (known.mean() < 0.2), filled, np.nan))
        found = (ChannelNoise(Noise(found).sigma),) * 3
    return _tuned(holed, list(found), models.TV2() if uneven else None, repair=_inpainted)


def choose(found: Measurement) -> Recipe:
    """Return the repair, the transform and the denoiser for "variational"."""
    repair = found.repair
    if found.has_only_impulses:
        return Recipe(denoiser=repair)
    if found.has_dense_impulses and isinstance(repair, models.L1TV):
        holed, rest = measuring.without_impulses(found.patches, repair), found.beside_impulses
        model = _beside_dense_impulses(holed, tuple(rest or ()), found.is_uneven)
        return Recipe(impulses=repair, denoiser=model)
    return best(found.evened, found.channels, found.is_uneven).replace(impulses=repair)


def for_deblurring(found: Measurement, model: models.Squared) -> models.Squared:
    """Return `model` with the weight of a Laplace prior, σ² / the image's standard deviation.

    That weight is tiny, so the shape parameters follow the image's contrast instead.
    """
    stack, patches, each = found.stack, found.patches, []
    images = transforms.Opponent(patches.images).changed if stack.color == "rgb" else patches.images
    for channel, one in enumerate(found.channels):
        data = images[:, channel]
        data = data[np.isfinite(data)]
        contrast = (float(np.std(data, dtype=float)) if data.size else 0.0) or 1.0
        new = models.for_channel(model, channel)
        weakness = custom.weakness(new, contrast / 3)
        if new.weight is None:
            # Even a noise-free image needs some weight where the blur has erased everything.
            sigma = max(one.noise.sigma, 2e-3 * contrast)
            gain = DEBLUR_WEIGHTS.get(model.name, DEFAULT_DEBLUR_WEIGHT)
            new = new.replace(weight=weakness * gain * sigma * sigma / math.hypot(contrast, sigma))
        if getattr(new, "rho", 0) is None:
            new = new.replace(rho=deblur.penalty(new.weight / weakness, contrast))
        each.append(models.with_shapes(new, contrast / 3))
    return each[0] if stack.color == "coupled" else models.from_channels(each)
