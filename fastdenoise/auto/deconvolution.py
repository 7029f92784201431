"""Decides whether to deblur by Richardson–Lucy, and fills in what that model leaves unset."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import choose, iterations
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.kinds import ChannelNoise, Noise
from fastdenoise.common.notices import warn
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import draws
from fastdenoise.pipeline.deconvolution import Deconvolve, for_denoising, of_channel
from fastdenoise.pipeline.recipe import Recipe

# A scene is sparse if under `SPARSE` of it is brighter than a tenth of its brightest parts.
SPARSE = 0.05
# A photograph's median lies above this share of its range, which spans more than `CLEAR` σ.
WELL_LIT, CLEAR = 0.3, 10
# The offset lies at most this many σ below the background, since the steps get shorter with that.
MOST_PEDESTAL = 15
# A pixel is too dark for the background if it lies this many σ below it, raw or denoised.
DARKEST = {False: 6.0, True: 3.0}
# The highest value is the detector's limit if so many times more pixels have it than the next.
PILE = 4


def _suits_plane(patches: Stack, channel: int, noise: ChannelNoise, is_rgb: bool) -> bool:
    values, sigma = draws.local_mean(patches.images[:, channel : channel + 1]), noise.sigma
    if not (values := values[np.isfinite(values)]).size:
        return False
    dark, *others = np.quantile(values, [0.01, 0.5, 1 - SPARSE, 0.9995])
    median, most, bright = np.subtract(others, dark)
    if most < bright / 10 + 2 * sigma and bright > 6 * sigma:
        return True
    # A photograph has shot noise too, but is bright nearly everywhere.
    is_photograph = is_rgb or (median > WELL_LIT * bright and bright > CLEAR * sigma)
    return bool(noise.gain or noise.speckle) and not is_photograph


def suits(stack: Stack) -> bool:
    """Return whether the image is a volume, its noise grows with the light, or it is sparse."""
    measured = Measurement(for_denoising(stack))
    if measured.has_dense_impulses:
        return False
    each = enumerate(measured.channels if len(stack.spacing) < 3 else ())
    planes = (_suits_plane(measured.patches, c, one.noise, stack.color == "rgb") for c, one in each)
    return len(stack.spacing) == 3 or any(planes)


def _background(clean: np.ndarray) -> float:
    """Return the level of the darkest parts of denoised patches.

    Where those are not flat, they still hold blurred light, and the background lies lower.
    """
    known = np.isfinite(clean)
    values = draws.local_mean(np.where(known, clean, np.nan)[:, None])
    if not (values := values[np.isfinite(values)]).size:
        return float(np.min(clean[known])) if known.any() else 0.0
    dark, dim = np.quantile(values, [0.01, 0.1]).tolist()
    # Counts that are never negative have no negative background.
    return float(max(2 * dark - dim, 0.0 if dark >= 0 else -math.inf))


def _deviation(noise: ChannelNoise, level: float) -> float:
    light = max(level - noise.dark, 0)
    return math.sqrt(noise.floor**2 + noise.gain * light + noise.speckle * light**2)


def _saturation(images: np.ndarray, noise: Noise) -> float | None:
    """Return the highest value if pixels pile up there, and warn of them."""
    top = float(np.max(images, where=np.isfinite(images), initial=-math.inf))
    if not noise.sigma or (count := np.count_nonzero(images == top)) < 2 * PILE:
        return None
    below = float(np.max(images, where=images < top, initial=-math.inf))
    if below == -math.inf or count < PILE * np.count_nonzero(images == below):
        return None
    warn(f"pixels are saturated at {top:g}; the light that they lack is inferred from around them")
    return top


def _joined(each: list[Any]) -> Any:
    return each[0] if len(set(each)) == 1 else tuple(each)


def _with_levels(model: Any, stack: Stack, patches: Stack, noise: Noise, guide: Recipe) -> Any:
    """Return the model with its background, its offset and any saturation."""
    if model.background is None and model.saturation is None:
        model = model.replace(saturation=_saturation(stack.images, noise))
    clean, backgrounds, offsets = iterations.denoised(guide, patches), [], []
    clean[np.isin(patches.images, noise.nodata)] = np.nan
    for channel, one in enumerate(noise.channels):
        background, offset = (of_channel(v, channel) for v in (model.background, model.offset))
        if background is None:
            background = _background(clean[:, channel])
            background = background if offset is None else max(background, offset)
        if offset is None:
            given, light = patches.images[:, channel], clean[:, channel] - background
            variance, gain = iterations.law(given, light, stack.axes, model, channel)
            pedestal = variance / gain if gain else math.inf
            offset = background - min(pedestal, MOST_PEDESTAL * _deviation(one, background))
        backgrounds.append(background)
        offsets.append(offset)
    return model.replace(background=_joined(backgrounds), offset=_joined(offsets))


def _darkest(model: Any, noise: Noise, is_denoised: bool) -> Any:
    each = [(of_channel(model.background, c), one) for c, one in enumerate(noise.channels)]
    # Without noise, a margin for rounding keeps the background itself from being too dark.
    margins = [max(DARKEST[is_denoised] * _deviation(one, b), 1e-4 * abs(b)) for b, one in each]
    return _joined([b - margin for (b, _), margin in zip(each, margins, strict=True)])


def settle(stack: Stack, asked: Recipe, may_skip: bool = False) -> tuple[Recipe, Noise | None]:
    """Return a recipe that has a deconvolution with every parameter, and the noise if measured.

    With `may_skip`, the denoiser is left out where it does not help.
    """
    assert asked.deconvolution
    step, options, noise = asked.deconvolution, stack.options, None
    model, plain = step.model, for_denoising(stack)
    if options.tol == 0 and options.max_iter:
        model = model.replace(iterations=options.max_iter)
    recipe = asked.replace(deconvolution=None)
    is_open = not Deconvolve(model).is_settled
    if recipe.denoiser:
        recipe, noise = choose.settle(plain, recipe, is_open or recipe.needs_noise)
    if is_open:
        guide = recipe
        if not recipe.denoiser:
            # The background is read from denoised patches, even if the data are left as they are.
            guide, noise = choose.settle(plain, recipe.replace(denoiser=models.Fast()), True)
        assert noise
        patches = sample.of(plain)
        measures_background = model.background is None and model.darkest is None
        model = _with_levels(model, stack, patches, noise, guide)
        if model.iterations is None:
            ways = [guide] * bool(recipe.denoiser) + [None] * (may_skip or not recipe.denoiser)
            dark = _darkest(model, noise, False) if measures_background else model.darkest
            trial = Deconvolve(model.replace(darkest=dark), step.psfs)
            way, counts = iterations.best(trial, patches, noise, guide, ways)
            recipe, model = way or Recipe(), model.replace(iterations=_joined(counts))
        if measures_background:
            model = model.replace(darkest=_darkest(model, noise, bool(recipe.denoiser)))
    if options.max_iter:
        counts = np.minimum(np.atleast_1d(model.iterations), options.max_iter).tolist()
        model = model.replace(iterations=_joined(counts))
    return recipe.replace(deconvolution=dataclasses.replace(step, model=model)), noise
