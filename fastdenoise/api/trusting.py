"""Defines `uncertainty` and `assess`, which say how far a result can be trusted."""

import dataclasses
from typing import Any, Unpack

from fastdenoise.api import denoising
from fastdenoise.api.docstrings import with_options
from fastdenoise.common.parameters import check_count
from fastdenoise.core.source import Source
from fastdenoise.kernels.engine import threads
from fastdenoise.models import Model
from fastdenoise.options import LARGE_OPTIONS, LargeOptions, UncertaintyOptions
from fastdenoise.run import planning, reference
from fastdenoise.trust import planting
from fastdenoise.trust.assessment import Assessment


@with_options(UncertaintyOptions)
def uncertainty(
    image: Any, model: str | Model = "auto", **options: Unpack[UncertaintyOptions]
) -> Any:
    """Estimate how far each pixel of the denoised image lies from the truth.

    Parameters
    ----------
    image : array_like
        The noisy image, as for `denoise`. It must be a plane or a volume, or a batch of those.
    model : str or Model, default "auto"
        As for `denoise`. Models that only repair outliers, such as L1TV, are refused.
    **options

    Returns
    -------
    ndarray
        The expected root mean square error, in the image's units, and NaN where there is no data.
        It has the type and kind that `denoise` would return.

    Notes
    -----
    The map is only as right as the measured noise. It cannot know of a faint object that was
    erased whole, and it looks calm there. `assess` says which objects that happens to. The errors
    of neighbouring pixels are alike, so they do not average out in a sum.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(50 + 40 * np.tri(128), 10)
    >>> error = fd.uncertainty(noisy)
    >>> bool(error.diagonal().mean() > 2 * np.median(error))
    True
    """
    return denoising.of_any_kind(image, model, options, "uncertainty")


def assessment_of(source: Source, model: str | Model, seed: int) -> Assessment:
    """Do what `assess` does, for an image that may be in a file."""
    check_count("seed", seed, 0)
    asked = planning.request(source, model)
    planning.check_device(source)
    memory = planning.MOST_SEEN_BYTES * source.in_memory
    planting.check(source.layout)
    plan = planning.plan(source, asked, memory=memory)
    yardstick = reference.settled(source, plan.recipe, planning.planner(memory))
    with threads.limit(source.options.threads):
        patches = planting.sample_of(source, yardstick.arrays(source) | plan.recipe.arrays(source))
        patches = dataclasses.replace(patches, options=plan.options, origin=None)
        noise = reference.noise_of(yardstick)
        return Assessment(plan.model, planting.Planting(patches, plan.recipe, noise, seed))


@with_options(LargeOptions)
def assess(
    image: Any, model: str | Model = "auto", *, seed: int = 0, **options: Unpack[LargeOptions]
) -> Assessment:
    """Plant known signals in a sample of an image, and report how much of them a model keeps.

    Parameters
    ----------
    image : array_like
        The noisy image, as for `denoise`. Only a sample is read, so it may be larger than memory.
    model : str or Model, default "auto"
        Any model. It is settled on the image as it is, and then run with and without the signals.
    seed : int, default 0
        The seed of the signals' places.
    **options

    Returns
    -------
    Assessment
        It prints as a summary and a table, and has `flux_kept`, `plot` and `to_json`.

    Examples
    --------
    >>> report = fd.assess(np.random.default_rng(0).normal(100, 5, (256, 256)), fd.TV(5))
    >>> report.flux_kept(width=1.5, height=1) < report.flux_kept(width=1.5, height=10)
    True
    """
    given = planning.with_series_axis(model, dict(options))
    return assessment_of(Source(image, given, LARGE_OPTIONS, by_product="assessment"), model, seed)
