"""Warns where what the caller gave does not suit the image, and says what would."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto.doubts import AS_MOSAIC
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.notices import warn
from fastdenoise.core import sample
from fastdenoise.core.layout import Layout
from fastdenoise.core.problem import Stack
from fastdenoise.noise import profiling, screening, striping
from fastdenoise.options import Options
from fastdenoise.pipeline.impulses import RepairModel
from fastdenoise.pipeline.recipe import Recipe

# A given weight or sigma is wrong if it is this many times off, by a glance at that many pixels.
FAR_OFF, GLANCE = 30, 256


def _largest(weight: Any) -> float:
    return weight if isinstance(weight, float) else float(np.max(weight))


def _smooths(asked: Recipe) -> bool:
    """Return whether the recipe has a denoiser, whose weight is unset or not 0."""
    weight = getattr(asked.denoiser, "weight", None)
    return bool(asked.denoiser and (weight is None or _largest(weight)))


def smooths_fills(stack: Stack, asked: Recipe) -> bool:
    """Return whether a fill value would be smoothed as data. To a repair it is an impulse."""
    repairs = any(isinstance(model, RepairModel) for model in asked.solver_models)
    return _smooths(asked) and not (repairs or stack.is_complex)


def about_fills(found: Sequence[float]) -> None:
    """Warn of fill values that were found, and are not set aside."""
    if found:
        warn(
            f"{found[0]:.10g} looks like a fill value, but is smoothed as data; "
            f"mark it with mask= or --nodata={found[0]!r}"
        )


def about_unscreened(stack: Stack, asked: Recipe) -> None:
    """Warn of a fill value or a mosaic, for a model that runs on the image as it is."""
    about_fills(found := screening.fills(stack) if smooths_fills(stack, asked) else ())
    if _smooths(asked) and not found and screening.mosaic_score(stack) > screening.LEAST_PATTERN:
        warn(f"the image looks like a Bayer mosaic, whose colours are being mixed; {AS_MOSAIC}")


def _given_weight(asked: Recipe) -> float:
    """Return the largest weight that the caller gave in the image's units, or else 0."""
    model, is_wrapped = asked.denoiser, asked.series or asked.levels or asked.impulses
    if not isinstance(model, models.Squared) or is_wrapped or asked.transform:
        return 0
    return 0 if model.weight is None else _largest(model.weight)


def _is_too_small_for(dtype: np.dtype, weight: float) -> bool:
    return dtype.kind in "iu" and 0 < weight < 0.5


def about_integers(dtype: np.dtype, asked: Recipe) -> None:
    """Warn of a weight that is too small to change an image of integers."""
    if _is_too_small_for(dtype, weight := _given_weight(asked)):
        warn(
            f"a weight of {weight:g} barely changes an image of {dtype.name}: weights are in the "
            "image's own units, and about the noise's standard deviation is sensible"
        )


def _is_far_off(level: float, noise: float, span: float, factor: float) -> bool:
    return noise > 0 and (level < noise / factor or level > max(span, factor * noise))


def _seems_far_off(level: float, images: np.ndarray, span: float) -> bool:
    """Return whether a weight or a sigma may not suit the images, by a glance that costs little."""
    if not (0 < level < span / (5 * FAR_OFF) or level > 2 * span > 0):
        return False
    flat = images.reshape(-1)
    places = np.arange(1, len(flat) - 1, len(flat) // GLANCE | 1)
    with np.errstate(invalid="ignore"):
        bends = abs(
            flat[places - 1] + flat[places + 1].astype(float) - 2 * flat[places].astype(float)
        )
    if len(bends := bends[np.isfinite(bends)]) < GLANCE // 2:
        return False
    return _is_far_off(level, float(np.median(bends)) / (0.6745 * 6**0.5), span, FAR_OFF)


def about_scale(stack: Stack, asked: Recipe, dtype: np.dtype) -> None:
    """Warn of a weight or a sigma that seems meant for another range, such as 0 to 1."""
    name, level = "weight", _given_weight(asked)
    if stack.options.sigma is not None and asked.needs_noise:
        name, level = "sigma", float(np.max(stack.options.sigma))
    elif not level or _is_too_small_for(dtype, level):
        return
    if not _seems_far_off(level, stack.images, span := stack.extent.high - stack.extent.low):
        return
    # The glance takes texture for noise, and the estimator does not.
    patches = dataclasses.replace(sample.of(stack), options=Options())
    noise = max(one.noise.sigma for one in profiling.measure(patches).channels)
    if _is_far_off(level, noise, span, FAR_OFF / 2):
        warn(
            f"a {name} of {level:g} is far {'below' if level < noise else 'above'} this image's "
            f"noise, which is about {noise:.2g}; give it in the image's own units"
        )


def about_pixels(stack: Stack, asked: Recipe, dtype: np.dtype) -> None:
    """Give the warnings that depend on the pixels, for a plan that was made without them."""
    if not asked.screen:
        about_unscreened(stack, asked)
    about_scale(stack, asked, dtype)


def about_stripes(stack: Stack, patches: Stack) -> None:
    """Warn of stripes that the sample shows, and name the option that removes them."""
    if places := striping.axes_in(patches):
        axes = sorted(stack.space[place] for place in places)
        first = axes[0] == min(stack.space[place] for place in stack.axes[-2:])
        way = "both" if len(axes) > 1 else "vertical" if first else "horizontal"
        option = f"pass stripe_axis={tuple(axes) if len(axes) > 1 else axes[0]} or --stripes {way}"
        remedy = option if stack.psf is None else "use destripe before deblur"
        warn(f"the image has stripes, which are kept; to remove them, {remedy}")


def about_batches(layout: Layout, given: dict[str, Any]) -> None:
    """Warn of an array that has the form in which learning libraries hold unrelated pictures."""
    shape, named = layout.shape, given.keys() & {"batch_axes", "channel_axis", "spacing"}
    if len(layout.spatial) == len(shape) == 4 and shape[0] > 1 and shape[1] in (1, 3) and not named:
        warn(
            f"an array of shape {shape} is taken as one volume, so separate pictures would be "
            "smoothed into each other; pass batch_axes=0 and channel_axis=1 for pictures, or "
            "batch_axes=() for a volume"
        )


def about_no_impulses(asked: Recipe, measured: Measurement) -> None:
    """Warn if L1TV is to find the impulses of an image in which next to no pixel is one."""
    model = asked.denoiser
    if not (isinstance(model, models.L1TV) and model.detect and asked.needs_pixels):
        return
    found = (one.kind or one.pepper_rate + one.salt_rate > 1e-3 for one in measured.impulses)
    if measured.stack.psf is None and not any(found):
        warn('few or no impulses were found, and l1tv removes no other noise; for that use "auto"')


def about_unused_noise(option: str) -> None:
    """Warn of a sigma or a noise that was given to a model that has its weight already."""
    warn(f"{option} has no effect, as this model takes nothing from the noise's level")
