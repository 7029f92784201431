"""Leads from an image and a requested model to a `Plan`, for every way into the package."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import choose, deconvolution, misfits, stripes
from fastdenoise.common import resources
from fastdenoise.common.kinds import Noise
from fastdenoise.common.notices import warn
from fastdenoise.core import devices
from fastdenoise.core import layout as layouts
from fastdenoise.core.problem import IterationCounts, Stack
from fastdenoise.core.source import Source
from fastdenoise.kernels.engine import threads
from fastdenoise.options import Options
from fastdenoise.pipeline import stored
from fastdenoise.pipeline.by_products import Removed
from fastdenoise.pipeline.levels import Levels
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.run import blurred, reference
from fastdenoise.run.plan import Plan, warn_unless_converged
from fastdenoise.solvers import table
from fastdenoise.solvers.network import networks
from fastdenoise.solvers.primal_dual import dual

# The iterations that tiles run if the sample was blank, and so needed none.
BLANK_ITERATIONS = 100
# A runner of tiles or regions plans on the whole image, and not on a sample, if three copies of
# the image fit in this many bytes.
MOST_SEEN_BYTES = 2**28


def with_series_axis(model: str | models.Model, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options with the axis that a settled series knows, unless they name one."""
    series = stored.to_recipe(model).series if isinstance(model, models.Wrapper) else None
    if series is None or given.get("series_axis") is not None:
        return given
    return given | {"series_axis": series.axis}


def _without_network(source: Source, asked: Recipe) -> Recipe:
    """Return "variational" for "auto" or "fast", if an option needs a solver with an objective."""
    given, options = source.given, source.options
    causes = [n for n in ("tol", "max_iter", "stop", "callback") if given.get(n) is not None]
    causes += ['boundary="periodic"'] * (options.boundary == "periodic")
    recipe = asked.replace(denoiser=models.Variational()) if causes else asked
    # With these two, `auto.choose` itself leaves the network out.
    causes += ["bounds"] * bool(options.bounds) + ['color="coupled"'] * (options.color == "coupled")
    if causes and not source.layout.is_complex:
        warn(
            f'with {" and ".join(causes)}, "{asked.denoiser}" leaves out the network and chooses '
            'a variational model; name the model "variational" to ask for that'
        )
    return recipe


def _joins(source: Source, asked: Recipe) -> bool:
    """Return whether the source is a series, and the way to join it is yet to be settled."""
    return bool(source.layout.series is not None and asked.denoiser and not asked.series)


def request(source: Source, model: str | models.Model) -> Recipe:
    """Return the recipe that a call asks for, or raise if it does not suit the source."""
    asked = stored.to_recipe(model)
    # A network that was tuned on noise which one image does not show carries that noise.
    is_open = asked.needs_noise and not source.options.knows_noise
    if (
        is_open
        and isinstance(asked.denoiser, models.Learned)
        and (noise := networks.of(asked.denoiser).noise)
    ):
        source.given = source.given | {"noise": noise}
        source.options = dataclasses.replace(source.options, noise=noise)
    if source.levels is not None and (asked.needs_noise or _joins(source, asked)):
        asked = asked.replace(levels=Levels(source.levels).merged(asked.levels))
    if source.psf is not None:
        asked = blurred.request(source, asked)
    elif asked.deconvolution:
        raise ValueError("rl undoes a blur, so it needs a PSF; use deblur")
    asked.check(source.layout, source.options)
    if source.by_product == "uncertainty":
        reference.check(source, asked)
    if source.options.out is not None:
        layouts.check_out(source.options.out, source.layout)
    # Under a blur, "auto" may yet choose Richardson–Lucy, which takes those options.
    return (
        _without_network(source, asked) if asked.prefers_network and source.psf is None else asked
    )


def needs_pixels(source: Source, asked: Recipe) -> bool:
    """Return whether planning has to look at the image, other than for its stripes."""
    return asked.needs_pixels or _joins(source, asked)


def whole(source: Source, recipe: Recipe) -> Stack:
    """Return the whole image, or raise if the recipe cannot solve it in this machine's memory."""
    source.check_memory(recipe.peak_bytes(source.layout))
    return source.whole(recipe.fields(source.layout) | recipe.per_pixel)[1]


def check_device(source: Source, recipe: Recipe | None = None) -> None:
    """Raise if the call's device is missing, lacks the dtype, or has no room for a `recipe`."""
    if not (device := source.options.device):
        return
    devices.check(device, source.layout.real)
    source.pin_device()
    device = str(source.options.device)
    if recipe and (needed := recipe.device_bytes(source.layout)) > devices.free_memory(device):
        raise MemoryError(
            f"an image of shape {source.layout.shape} needs about {resources.format_bytes(needed)} "
            f"on {device}, which has {resources.format_bytes(devices.free_memory(device))} free; "
            "use denoise_large"
        )


def _concatenate_patches(patches: np.ndarray) -> np.ndarray:
    """Return the patches as one image, so that the stopping rule pools them as it would a whole."""
    return np.ascontiguousarray(np.concatenate(list(patches), axis=1)[None])


def _count_iterations(
    source: Source, recipe: Recipe, patches: Stack
) -> tuple[IterationCounts, bool]:
    """Return the iterations that the sample needs, which every tile runs, and if they sufficed."""
    options, layout = source.options, source.layout
    if step := recipe.deconvolution:
        counts, converged = IterationCounts(fixed=True), True
        if recipe.iterates:
            plain, first = source.with_options(Options()), recipe.replace(deconvolution=None)
            counts, converged = _count_iterations(plain, first, patches)
        counts.each["rl"] = int(np.max(step.model.iterations))
        counts.solver = ", ".join(filter(None, (counts.solver, "richardson-lucy")))
        return counts, converged
    if not recipe.iterates:
        names = ", ".join(str(table.of(model).direct_name) for model in recipe.solver_models)
        return IterationCounts({recipe.solver_models[-1].name: 1}, True, solver=names), True
    # A small image takes no coarse start. Its patches, once joined, must not either.
    counts = IterationCounts(plain=math.prod(layout.stacked[2:]) <= dual.SMALL)
    stopping = Options(**{n: getattr(options, n) for n in ("tol", "max_iter", "stop", "bounds")})
    arrays = {name: _concatenate_patches(values) for name, values in patches.per_pixel.items()}
    images = _concatenate_patches(patches.images)
    stack = Stack(
        images, layout.spacing, layout.color, stopping, arrays, None, counts, layout.order
    )
    warn_unless_converged(outcome := recipe.apply(stack)[1], options)
    if not outcome.iterations:
        # The sample was blank, but the rest may not be.
        smooths = any(np.any(getattr(model, "weight", 0)) for model in recipe.solver_models)
        counts.each["blank"] = options.max_iter or BLANK_ITERATIONS * smooths
    counts.fixed, counts.solver = True, outcome.solver
    return counts, outcome.converged


def planner(memory: int | None) -> reference.Planner:
    """Return a function that plans and describes the noise, with that `memory` as for `plan`."""
    return functools.partial(plan, memory=memory, describes=True)


def _plan_of(source: Source, recipe: Recipe, memory: int | None = 0, **more: Any) -> Plan:
    if source.by_product == "removed":
        recipe = recipe.replace(by_product=Removed())
    elif source.by_product == "uncertainty":
        recipe = recipe.replace(by_product=reference.uncertainty(source, recipe, planner(memory)))
    kept = ("boundary", "bounds", "tol", "max_iter", "stop", "device")
    options = Options(**{name: getattr(source.options, name) for name in kept})
    return Plan(source.layout, recipe, options, **more)


def _fit_stripes(source: Source, asked: Recipe) -> tuple[Sequence[models.Stripes], Source]:
    """Return the settled stripes, and a view of the source without them.

    A stripe is longer than any tile, so this comes first, and reads the whole source.
    """
    found, axes = [], source.layout.stripes
    for given in asked.stripes or [models.Stripes()] * bool(axes):
        if given.axes:
            found.append(models.scale_weight(given, float(source.options.strength)))
        else:
            found.append(stripes.settled(source, axes, given.weight))
        source = stripes.without(source, found[-1])
    return tuple(found), source


def _with_strength(recipe: Recipe, strength: float) -> Recipe:
    if strength != 1 and "weight" in recipe.per_pixel:
        raise ValueError("strength cannot scale an array of weights; multiply the array")
    return recipe.with_strength(strength)


def _settle_blurred(
    source: Source, stack: Stack, asked: Recipe, describes: bool, in_tiles: bool
) -> tuple[Recipe, Noise | None, np.ndarray | None]:
    """Return the settled recipe, the noise, and the PSF if the recipe's denoiser is to undo it."""
    if chosen := blurred.richardson_lucy(source, stack, asked, in_tiles):
        recipe, noise = deconvolution.settle(stack, chosen, may_skip=not asked.deconvolution)
        return recipe, noise, None
    asked = _without_network(source, asked) if asked.prefers_network else asked
    asked = (
        asked.replace(denoiser=models.TV2()) if asked.denoiser == models.Variational() else asked
    )
    source.check_memory(asked.peak_bytes(source.layout, blurred=True))
    psf = blurred.blurs_of(source).as_given()
    return *choose.settle(dataclasses.replace(stack, psf=psf), asked, describes), psf


def plan(
    source: Source,
    asked: Recipe,
    *,
    memory: int | None = None,
    patches: Stack | None = None,
    describes: bool = False,
) -> Plan:
    """Measure the noise once, and fill in all that a `request` leaves unset.

    `memory` is for a runner that solves parts: the image is looked at whole only if it fits in
    that many bytes, and else by its sample, as it always is with 0. A runner of tiles passes that
    sample as `patches`, and gets iteration counts. `describes` asks for the plan's `noise`.
    """
    layout, dtype, is_blurred = source.layout, source.pixels.dtype, source.psf is not None
    with threads.limit(source.options.threads):
        found, view = _fit_stripes(source, asked)
        if not (asked.denoiser or asked.deconvolution):
            counts = IterationCounts({"stripes": 1}, fixed=True)
            return _plan_of(source, asked.replace(stripes=found), counts=counts)
        if found:
            asked = asked.replace(stripes=())
            patches = patches and view.sample(asked.arrays(view))
        misfits.about_batches(layout, source.given)
        if not is_blurred:
            misfits.about_integers(dtype, asked)
        looks, size = needs_pixels(source, asked), math.prod(layout.stacked) * layout.real.itemsize
        describes = describes and looks
        if source.is_on_device:
            # Only a sample is copied to the host, and it shows what there is to warn of too.
            memory, looks = 0, True
        sees_all = memory is None or (looks and 3 * size <= min(memory, MOST_SEEN_BYTES))
        if memory is None:
            stack = whole(view, asked)
        elif sees_all:
            stack = view.block(tuple(slice(0, n) for n in layout.shape), asked.arrays(view))[1]
        elif patches or looks:
            stack = patches or view.sample(asked.arrays(view))
        else:
            stack = layouts.blank(layout, source.options)
        if source.by_product and not (asked.needs_noise or _joins(source, asked)):
            # What is known of the noise is for the yardstick, and so is not unused.
            unknown = dataclasses.replace(stack.options, sigma=None, noise=None)
            stack = dataclasses.replace(stack, options=unknown)
        if is_blurred:
            recipe, noise, psf = _settle_blurred(source, stack, asked, describes, bool(patches))
        else:
            (recipe, noise), psf = choose.settle(stack, asked, describes, layout.series), None
        recipe = _with_strength(recipe, float(source.options.strength))
        if not is_blurred:
            misfits.about_scale(stack, asked, dtype)
        more: dict[str, Any] = {"noise": noise, "psf": psf}
        if not (sees_all or is_blurred) and (looks or patches):
            more["unseen"] = choose.watch_for_fills(stack, asked, recipe)
        if patches:
            more["counts"], more["converged"] = _count_iterations(source, recipe, patches)
    return _plan_of(source, recipe.replace(stripes=found) if found else recipe, memory, **more)


def resumed(source: Source, asked: Recipe, patches: Stack, settled: Recipe, **noted: Any) -> Plan:
    """Return the plan of an unfinished run, from its recipe and what its journal has `noted`."""
    if settled.deconvolution:
        return _plan_of(source, blurred.with_psfs(source, settled), **noted)
    unseen = choose.watch_for_fills(patches, asked, settled) if settled.denoiser else None
    return _plan_of(source, settled, unseen=unseen, **noted)
