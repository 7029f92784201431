"""Estimates the noise, a model's error, and its best parameters."""

import math
import sys
from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fastdenoise import metrics, models
from fastdenoise.api.docstrings import with_options
from fastdenoise.auto import bayes, describing, repeats, risk, witnessing
from fastdenoise.common.kinds import Noise
from fastdenoise.common.parameters import check_choice, check_count, check_number
from fastdenoise.core import sample
from fastdenoise.core.source import Source
from fastdenoise.kernels.engine import threads
from fastdenoise.noise import draws
from fastdenoise.options import AXIS_OPTIONS, LARGE_OPTIONS, AxisOptions, SolverOptions, SureOptions
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import planning

# The median of |a − b| for independent standard normal a and b.
MEDIAN_DIFFERENCE = 0.954


def _median_of_differences(images: np.ndarray) -> float:
    """Return Chopra and Lian's estimate of sigma, for one channel's (item, *space)."""
    with np.errstate(invalid="ignore"):
        steps = np.concatenate([np.diff(images, axis=a).ravel() for a in range(1, images.ndim)])
    steps = steps[np.isfinite(steps)]
    return float(np.median(np.abs(steps))) / MEDIAN_DIFFERENCE if steps.size else 0.0


@with_options(AxisOptions)
def estimate_noise(
    image: Any, *, repeat: Any = None, blank: bool = False, **options: Unpack[AxisOptions]
) -> Noise:
    """Describe each channel's noise, and name what else was found, such as a fill value.

    Parameters
    ----------
    image : array_like
        As for `denoise`.
    repeat : array_like, optional
        A second exposure of the same scene, or the other half-map. The noise is then measured from
        the difference, after any shift, gain and offset between the two have been taken out.
    blank : bool, default False
        Whether the image holds nothing but noise, as a dark frame or a noise scan does.
    **options

    Returns
    -------
    Noise
        It prints as a sentence, and has `kind`, `sigma`, `impulses`, `channels`, `findings` and
        `nodata`. It is the measurement from which `solve` chooses, and equals its `noise`.
        Pass it as ``noise=`` to denoise other images with it, or store it with `to_json`.

    Examples
    --------
    >>> noise = fd.estimate_noise(np.random.default_rng(0).normal(100, 5, (128, 128)))
    >>> noise.kind, round(noise.sigma)
    ('white', 5)
    """
    source = Source(image, dict(options), AXIS_OPTIONS)
    with threads.limit(source.options.threads):
        if repeat is not None and blank:
            raise ValueError("give either a repeat or blank=True, not both")
        if repeat is not None:
            second = Source(repeat, dict(options), AXIS_OPTIONS)
            return witnessing.of_pair(repeats.aligned(source, second))
        if blank:
            return witnessing.of_blank(source)
        return describing.measure(source.sample() if source.is_on_device else source.whole()[1])


@with_options(AxisOptions)
def estimate_sigma(
    image: Any, method: Literal["blocks", "median"] = "blocks", **options: Unpack[AxisOptions]
) -> float:
    """Estimate the standard deviation of the noise.

    Parameters
    ----------
    image : array_like
        As for `denoise`.
    method : {"blocks", "median"}, default "blocks"
        "blocks" is `estimate_noise`'s, from the spectra of small blocks. "median" is the median
        of the differences between neighbours, divided by 0.954. It reads texture as noise.
    **options

    Returns
    -------
    float
        In the image's units, as the root mean square over the channels.

    References
    ----------
    Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
    Absolute Deviation Penalty for Denoising Blocky Images", section 4, for "median".

    Examples
    --------
    >>> round(fd.estimate_sigma(np.random.default_rng(0).normal(100, 5, (128, 128))))
    5
    """
    check_choice("method", method, ("blocks", "median"))
    if method == "blocks":
        return estimate_noise(image, **options).sigma
    images = Source(image, dict(options), AXIS_OPTIONS, cpu_only="estimate_sigma").whole()[1].images
    each = [_median_of_differences(channel) for channel in images.swapaxes(0, 1)]
    return math.hypot(*each) / math.sqrt(len(each))


def _check_squared(asked: Recipe) -> None:
    """Raise unless the model's result changes smoothly with the image, as SURE needs."""
    if not (asked.is_plain and isinstance(asked.denoiser, models.Squared | models.Learned)):
        model = stored.to_model(asked)
        name = f'"{model}"' if isinstance(model, models.Choice) else type(model).__name__
        raise ValueError(f"SURE needs a squared-fidelity model such as TV, or Learned, not {name}")


@with_options(SureOptions)
def sure(
    image: Any,
    model: str | models.Model,
    sigma: float | None = None,
    *,
    seed: int = 0,
    **options: Unpack[SureOptions],
) -> float:
    """Estimate a model's mean squared error without the clean image, by Monte-Carlo SURE.

    It is ‖f − M(f)‖²/N − σ² + 2σ²·bᵀ(M(f + εb) − M(f))/(εN), where M is the model's solve and b is
    one draw of white noise. It holds if the image's noise is white and Gaussian.

    Parameters
    ----------
    image : array_like
        The noisy image, f.
    model : str or Model
        A squared-fidelity model, or Learned.
    sigma : float, optional
        The standard deviation of the noise. By default it is measured.
    seed : int, default 0
        The seed of the draw.
    **options

    Returns
    -------
    float
        In the image's units, squared.

    References
    ----------
    Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
    Absolute Deviation Penalty for Denoising Blocky Images", section 4.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 5, (128, 128))
    >>> fd.sure(noisy, fd.TV(5), sigma=5) < fd.sure(noisy, fd.TV(1), sigma=5)
    True
    """
    _check_squared(asked := stored.to_recipe(model))
    is_network = isinstance(asked.denoiser, models.Learned)
    given = {"sigma": sigma} if is_network and asked.needs_noise else {}
    source = Source(image, {**options, **given}, LARGE_OPTIONS, cpu_only="sure")
    level = sigma if sigma is None else check_number("sigma", sigma, {"least": 0})
    plan = planning.plan(source, planning.request(source, model), describes=level is None)
    stack = source.whole()[1]
    with threads.limit(source.options.threads):
        level = (plan.noise or describing.measure(stack)).sigma if level is None else level
        probe = level * draws.white(stack.images.shape, seed).astype(stack.images.dtype)
        return float(risk.Risk(stack, probe)(plan.recipe) - level**2)


@with_options(SolverOptions)
def tune(
    image: Any,
    model: str | models.Model,
    reference: ArrayLike | None = None,
    metric: Literal["psnr", "ssim"] = "psnr",
    *,
    fixed: str | Sequence[str] = (),
    trials: int = 40,
    seed: int = 0,
    data_range: float | None = None,
    window: Literal["uniform", "gaussian"] = "uniform",
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> bayes.Tuning:
    """Search a model's parameters by Bayesian optimisation. It needs the `tune` extra.

    Parameters
    ----------
    image : array_like
        The noisy image.
    model : str or Model
        One model, such as "tl1". The first trial is that model as `solve` would complete it.
    reference : array_like, optional
        The clean image. Without it, the search minimises `sure`.
    metric : {"psnr", "ssim"}, default "psnr"
        The score against the reference, which the search maximises.
    fixed : sequence of str, optional
        The parameters that keep their first value, as in ``tune(image, TL1(a=1), fixed=("a",))``.
    trials : int, default 40
        How many models to try.
    seed : int, default 0
        The seed of the search.
    data_range : float, optional
        The metric's range of intensities. By default it is the reference's.
    window : {"uniform", "gaussian"}, default "uniform"
        The window of `metrics.ssim`.
    progress : bool, optional
        Whether to show a progress bar. By default it shows on a terminal.
    **options

    Returns
    -------
    model : Model
        The best that was tried.
    trials : list of (Model, float)
        Every model with its score, in order. Those that a named solver cannot run are left out.

    References
    ----------
    Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1) Regularization via ADMM",
    section III, tune their models in this way.

    Examples
    --------
    >>> clean = np.repeat([[50.0, 150.0]], 32, axis=1).repeat(64, axis=0)
    >>> noisy = clean + np.random.default_rng(0).normal(0, 10, clean.shape)
    >>> best, tried = fd.tune(noisy, "tv", clean, trials=5)
    >>> best.name, len(tried)
    ('tv', 5)
    """
    check_choice("metric", metric, ("psnr", "ssim"))
    check_count("trials", trials)
    asked = stored.to_recipe(model)
    tunable = models.Squared | models.PoissonTV | models.L1TV | models.Learned
    if not (asked.is_plain and isinstance(asked.denoiser, tunable)) or "weight" in asked.per_pixel:
        raise ValueError('tune needs one model with a scalar weight, such as "tl1" or "scad"')
    free = bayes.free_parameters(asked.denoiser, [fixed] if isinstance(fixed, str) else fixed)
    layout = (source := Source(image, dict(options), LARGE_OPTIONS, cpu_only="tune")).layout
    if source.levels is not None:
        raise ValueError("tune takes no map of sigma; give one number")
    if reference is None:
        _check_squared(asked)
        if metric != "psnr":
            raise ValueError(f"metric={metric!r} needs a reference")
    else:
        if np.shape(reference) != layout.shape:
            raise ValueError(
                f"reference has shape {np.shape(reference)}, but the image has {layout.shape}"
            )
        clean = Source(np.asanyarray(reference), source.given).whole()[1].images
        span = data_range or float(np.ptp(clean[np.isfinite(clean)])) or 1.0

    def screened(trial: models.Model) -> Recipe:
        """Return the recipe of a trial, with the same fill values and colours as the plan."""
        return Recipe(screen=plan.recipe.screen, denoiser=trial)

    def against_reference(trial: models.Model) -> float:
        result = screened(trial).apply(stack)[0]
        if metric == "psnr":
            return metrics.psnr(clean, result, span)
        each = [metrics.ssim(a, b, span, 0, window) for a, b in zip(clean, result, strict=True)]
        return float(np.mean(each))

    def by_sure(trial: models.Model) -> float:
        return estimate(screened(trial)) - sigma**2

    plan = planning.plan(source, planning.request(source, model), describes=reference is None)
    stack = source.whole()[1]
    with threads.limit(stack.options.threads):
        start: Any = plan.recipe.denoiser
        if plan.recipe.is_mosaic:
            raise ValueError("the image is a Bayer mosaic; tune on one colour, as image[::2, ::2]")
        if not np.max(start.weight):
            raise ValueError("there is no noise to tune for; give the model a weight to start from")
        if reference is None:
            sigma, patches = (plan.noise or describing.measure(stack)).sigma, sample.of(stack)
            probe = sigma * draws.white(patches.images.shape, seed).astype(layout.real)
            estimate = risk.Risk(patches, probe)
        shown = sys.stderr.isatty() if progress is None else progress
        score = by_sure if reference is None else against_reference
        best, tried = bayes.optimise(start, free, score, reference is not None, trials, seed, shown)
    each = [one._replace(model=stored.to_model(screened(one.model))) for one in tried]
    return bayes.Tuning(stored.to_model(screened(best)), each)
