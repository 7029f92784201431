"""Defines `inpaint` and `adaptive_median`, which replace some pixels and keep the rest."""

from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fastdenoise import models
from fastdenoise.api.docstrings import with_options
from fastdenoise.auto import repairs
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.parameters import check_choice
from fastdenoise.core.source import Source
from fastdenoise.noise import detector
from fastdenoise.options import IMAGE_OPTIONS, InpaintOptions, MedianOptions
from fastdenoise.run import planning
from fastdenoise.run.whole import Output
from fastdenoise.solvers import iterative
from fastdenoise.solvers.l1tv import inpaint as inpainting


@with_options(InpaintOptions)
def inpaint(
    image: Any,
    mask: ArrayLike | None = None,
    *,
    order: Literal[1, 2] = 2,
    **options: Unpack[InpaintOptions],
) -> Any:
    """Fill the holes in an image from their surroundings, channel by channel.

    Parameters
    ----------
    image : array_like
        Its NaN, infinite and masked pixels are holes.
    mask : array of bool, optional
        True at further holes.
    order : {1, 2}, default 2
        2 continues slopes smoothly, and 1 keeps steps flat.
    **options

    Returns
    -------
    ndarray
        The image with its holes filled. All other pixels come back bit for bit.

    Examples
    --------
    >>> fd.inpaint([0.0, 1.0, 2.0, np.nan, 4.0, 5.0, 6.0]).round(1)
    array([0., 1., 2., 3., 4., 5., 6.])
    """
    check_choice("order", order, (1, 2))
    source = Source(image, {**options, "mask": mask}, IMAGE_OPTIONS, cpu_only="inpaint")
    if source.options.bounds or source.options.strength != 1:
        raise ValueError("only denoising takes bounds or a strength")
    stack = planning.whole(source, planning.request(source, models.TV2()))
    output, stack = Output(source, fills=True), stack.holding(stack.images, "separate")
    if not np.isfinite(stack.images).any(axis=tuple(range(2, stack.images.ndim))).all():
        raise ValueError(
            "the mask covers all of an image or channel, so there is nothing to fill from"
        )
    operator = "hessian" if order == 2 else "gradient"
    with output.watching() as watch:
        solved = iterative.each_problem(stack, lambda p, _: inpainting.solve(p, operator), watch)
    return output.finish(*solved)


@with_options(MedianOptions)
def adaptive_median(
    image: Any, *, return_mask: bool = False, **options: Unpack[MedianOptions]
) -> Any:
    """Replace each impulse by the median of the smallest window in which that is no impulse.

    Parameters
    ----------
    image : array_like
        Impulses sit at its extreme values. Saturated areas and all other pixels are kept.
    return_mask : bool, default False
        Whether to return where the impulses were too.
    **options

    Returns
    -------
    image : ndarray
    mask : ndarray of bool
        Only with `return_mask`.

    References
    ----------
    Micchelli, Shen, Xu and Zeng, "Proximity algorithms for the L1/TV image denoising model", where
    it finds the pixels that Algorithms 3 and 4 may change.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> ramp[9, 9] = 255
    >>> float(fd.adaptive_median(ramp)[9, 9])
    18.0
    """
    known = tuple(MedianOptions.__annotations__)
    source = Source(image, dict(options), known, cpu_only="adaptive_median")
    stack = planning.whole(source, planning.request(source, models.L1TV()))
    output = Output(source)
    stacked, found = np.empty_like(stack.images), np.empty(stack.images.shape, bool)
    with output.watching():
        model = repairs.complete(stack, models.L1TV(), lambda: Measurement(stack).impulses)
        for item, channel in np.ndindex(*stacked.shape[:2]):
            part = item, slice(channel, channel + 1)
            one = models.for_channel(model, channel)
            found[part] = detector.repair(stack.images[part], stacked[part], one)
    result = output.finish(stacked)
    return (result, source.layout.unstack(found)) if return_mask else result
