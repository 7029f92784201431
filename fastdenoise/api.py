"""solve, inpaint and deblur: check, choose, solve, and restore the layout."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fastdenoise import layout as layouts
from fastdenoise import models
from fastdenoise.auto import choose, impulses
from fastdenoise.kernels import threads
from fastdenoise.layout import Layout
from fastdenoise.notices import warn
from fastdenoise.options import AXIS_OPTIONS, ConvergenceWarning, Iterate, Options, Result
from fastdenoise.parameters import check_choice
from fastdenoise.solvers import deblur as deblurring
from fastdenoise.solvers import detector, dispatch
from fastdenoise.solvers import inpaint as inpainting
from fastdenoise.solvers.problem import Outcome, Stack


class _Job:
    """One call's image, on its way down and back."""

    def __init__(
        self,
        image: Any,
        options: Options,
        model: models.Model | None,
        fills: bool = False,
        blurred: bool = False,
    ) -> None:
        self.layout, self.stack = layouts.prepare(image, options, model, blurred=blurred)
        self.original, self.array, self.options = image, layouts.as_array(image), options
        self.fills = fills
        integers = options.out is not None and options.out.dtype.kind != "f"
        if integers and not fills and not np.isfinite(np.ma.getdata(self.array)).all():
            raise ValueError("an integer out cannot hold the image's NaN or inf; use a float out")

    def restored(self, stacked: np.ndarray) -> np.ndarray:
        if self.fills:
            return self.layout.unstack(stacked)
        return layouts.restore(stacked, self.array, self.layout, self.options.mask)

    @contextlib.contextmanager
    def watching(self) -> Iterator[dispatch.Watch]:
        callback, bar = self.options.callback, None
        if self.options.progress:
            from tqdm.auto import tqdm

            bar = tqdm(desc="denoising", unit=" iterations")

        def watch(new: int, total: int, render: Callable[[], np.ndarray]) -> bool:
            if bar is not None:
                bar.update(new)
            return bool(callback and callback(Iterate(total, lambda: self.restored(render()))))

        with contextlib.nullcontext() if bar is None else bar:
            yield watch

    def finish(self, stacked: np.ndarray, outcome: Outcome | None = None) -> Any:
        if outcome and not (outcome.converged or outcome.interrupted or self.options.tol == 0):
            warn(
                f"the solver did not converge in {outcome.iterations} iterations; "
                "raise max_iter or tol",
                ConvergenceWarning,
            )
        result = self.restored(stacked)
        if (out := self.options.out) is not None:
            layouts.cast_into(np.ma.getdata(out), result, np.ma.getdata(self.array))
            if self.fills and np.ma.is_masked(out):
                out.mask = False
            return out
        filled = self.fills and np.ma.isMaskedArray(self.original)
        return result if filled else layouts.like(self.original, result)

    def solve(self, model: models.Model | None) -> Result:
        with threads.limit(self.options.threads), self.watching() as watch:
            model = choose.complete(self.stack, model)
            stacked, outcome = dispatch.solve(self.stack, model, watch)
        bound = outcome.squared_error
        if bound:
            bound = math.sqrt(bound / (stacked.size - outcome.missing))
        image = self.finish(stacked, outcome)
        return Result(image, model, outcome.iterations, outcome.converged, outcome.objective, bound)


def solve(image: Any, model: str | models.Model = "auto", **options: Any) -> Result:
    """Denoise `image`, and report how.

    Parameters
    ----------
    image : array_like
        Real numbers with 1 to 3 spatial axes. NaN, ±inf and masked pixels have no data, and come
        back as they were.
    model : str or Model
        "auto", a name such as "tv", or a model such as ``TV(0.1)``. What is unset is chosen from
        the data.
    channel_axis : int, None or "auto"
        "auto" takes a last axis of length ≤ 4 as channels, if two more axes are left.
    batch_axes : int or sequence of int
        Axes whose slices are separate images. They share the chosen parameters.
    color : {"rgb", "coupled", "separate"}
        By default "rgb" for three channels, else "separate".
    spacing : sequence of float
        The pixel size along each spatial axis. Only the ratios matter.
    mask : array of bool
        True where a pixel has no data.
    boundary : {"reflect", "periodic"}
    tol, max_iter
        ``tol=0`` runs exactly `max_iter` iterations.
    stop : {"auto", "change"}
        "auto" tests the error or the change against ‖f − u‖; "change" tests ‖Δu‖ / max(1, ‖u‖).
    threads : int
        By default, the cores that this process may use.
    out : ndarray
        Receives the result, rounded and clipped if it holds integers.
    progress : bool
    callback : callable
        Given an `Iterate` after each iteration of each channel; True stops that channel.

    Examples
    --------
    >>> solve([0.0, 1.0], models.TV(0.25), tol=1e-6).image.round(4)
    array([0.25, 0.75])
    """
    chosen = models.as_model(model)
    job = _Job(image, Options.parse(options), chosen)
    layouts.check_units(job.array.dtype, chosen)
    return job.solve(chosen)


def inpaint(image: Any, mask: Any = None, *, order: int = 2, **options: Any) -> Any:
    """Fill the pixels where `mask` is True, and those that are NaN, infinite or masked.

    The rest come back bit for bit. `order` 2 continues slopes smoothly; 1 keeps steps flat.
    The options are those of `solve`. Channels are filled one by one.
    """
    check_choice("order", order, (1, 2))
    job = _Job(image, Options.parse({**options, "mask": mask}), models.TV2(), fills=True)
    stack = job.stack.holding(job.stack.images, "separate")
    if not np.isfinite(stack.images).any(axis=tuple(range(2, stack.images.ndim))).all():
        raise ValueError(
            "the mask covers all of an image or channel, so there is nothing to fill from"
        )
    operator = "hessian" if order == 2 else "gradient"
    with threads.limit(job.options.threads), job.watching() as watch:
        solved = dispatch.each_problem(stack, lambda p, _: inpainting.solve(p, operator), watch)
    return job.finish(*solved)


def _checked_psf(psf: Any, layout: Layout) -> np.ndarray:
    """With a sum of 1, and its axes in the solvers' order."""
    psf, spatial = np.asarray(psf), layout.spatial
    if psf.dtype.kind not in "fiub":
        raise TypeError(f"the PSF must hold real numbers, but its dtype is {psf.dtype}")
    sizes = tuple(layout.shape[axis] for axis in spatial)
    if psf.ndim != len(sizes):
        raise ValueError(
            f"the PSF has {psf.ndim} axes, but the image has {len(sizes)} spatial axes"
        )
    if any(np.greater(psf.shape, sizes)):
        raise ValueError(f"the PSF, of shape {psf.shape}, is larger than the image, {sizes}")
    if not np.isfinite(psf).all():
        raise ValueError("the PSF holds NaN or inf; it must be finite")
    psf = psf.astype(float)
    if abs(psf.sum()) <= 1e-6 * abs(psf).sum():
        raise ValueError("the PSF sums to zero, so it holds no trace of the image's brightness")
    order = [spatial.index(axis) for axis in layout.space]
    psf = np.moveaxis(psf, order, range(len(order)))
    return np.asarray(psf.reshape(psf.shape[: len(order)]) / psf.sum())


def solve_blurred(
    image: Any, psf: Any, model: str | models.Model = "auto", **options: Any
) -> Result:
    """`deblur`, with the report that `solve` gives."""
    chosen = models.as_model(model) or models.TV2()
    if not deblurring.supports(chosen):
        raise ValueError(
            f"{type(chosen).__name__} cannot deblur; use tv, tv2, tl1, mcp, l1l2, logtv or l1tv"
        )
    if "weight" in models.per_pixel(chosen) or getattr(chosen, "bounds", None):
        raise ValueError("deblur takes neither a per-pixel weight nor bounds")
    job = _Job(image, Options.parse(options), chosen, blurred=True)
    job.stack = dataclasses.replace(job.stack, psf=_checked_psf(psf, job.layout))
    return dataclasses.replace(job.solve(chosen), error_bound=None)


def deblur(image: Any, psf: Any, model: str | models.Model = "auto", **options: Any) -> Any:
    """Undo a convolution with `psf`, which is centred at size // 2 and scaled to a sum of 1.

    `model` is TV, TV2 (for "auto"), an ADMM penalty, or L1TV, which runs as FTVd. The options are
    those of `solve`.
    """
    return solve_blurred(image, psf, model, **options).image


def adaptive_median(image: Any, *, return_mask: bool = False, **options: Any) -> Any:
    """Replace each impulse by the median of the smallest window in which that is no impulse.

    Impulses sit at the data's extreme values; saturated areas and all other pixels are kept.
    With `return_mask` the result is (image, where the impulses were).
    """
    job = _Job(image, Options.parse(options, (*AXIS_OPTIONS, "out")), models.L1TV())
    stack: Stack = job.stack
    stacked, found = np.empty_like(stack.images), np.empty(stack.images.shape, bool)
    with threads.limit(job.options.threads):
        model = impulses.complete(stack, models.L1TV())
        for item, channel in np.ndindex(*stacked.shape[:2]):
            part = item, slice(channel, channel + 1)
            one = models.for_channel(model, channel)
            found[part] = detector.repair(stack.images[part], stacked[part], one)
    result = job.finish(stacked)
    return (result, job.layout.unstack(found)) if return_mask else result
