"""Chooses what "auto" and "fast" run: a network, unless a variational model does better."""

import dataclasses
import math

import numpy as np

from fastdenoise import models
from fastdenoise.auto import risk, search, variational
from fastdenoise.auto.measuring import Measurement
from fastdenoise.common.notices import warn
from fastdenoise.common.profiles import WHITE
from fastdenoise.core import sample, transforms
from fastdenoise.core.problem import Stack
from fastdenoise.noise import bands, draws, laws, profiling, tilt
from fastdenoise.noise.profiling import Channel
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.pipeline.tilt import Tilt
from fastdenoise.solvers.network import networks, planes

# From this chance that the scene is flat shapes on, the models that make such shapes are tried.
BLOCKY = 0.1
# The network has seen few images whose range is more than this many times their noise.
CLEAREST = 100
# With fewer photons a pixel, the picture lies at scales beyond the network's reach.
FEWEST_PHOTONS = 0.2
# The network loses by a slope of more than this many σ for each pixel.
STEEP = 0.5
# Local means span about 1.02σ in pure noise, and a field is blank below `BLANK` σ. Flat shapes gain
# on the network only if they span `FAINTEST_SHAPES` σ.
BLANK, FAINTEST_SHAPES = 1.07, 2.0


def _learned(measured: list[Channel], network: str) -> models.Learned:
    return models.Learned(noise=tuple(one.profile for one in measured), network=network)


def _contrast(one: Channel) -> float:
    """Return the range of the local means, in σ."""
    knots, sigma = one.profile.brightness, one.noise.sigma
    return (knots[-1] - knots[0]) / sigma if sigma else math.inf


def _is_blank(found: Measurement) -> bool:
    """Return whether the image holds nothing but noise.

    One star is too little to show in the local means, but it widens the image's range.
    """
    sigma = max(one.noise.sigma for one in found.channels)
    widest = sigma * (2 * math.sqrt(2 * math.log(found.stack.images.size)) + 1)
    flat = all(_contrast(one) < BLANK for one in found.channels)
    return flat and all(one.salt - one.pepper < widest for one in found.impulses)


def _has_few_photons(one: Channel) -> bool:
    """Return whether the channel is counts with a mean under `FEWEST_PHOTONS`."""
    knots = np.array(one.profile.brightness)
    if not one.profile.sparse or len(knots) != len(bands.BINS) - 1:
        return False
    mean = bands.SHARES @ (knots - knots[0])
    return bool(mean < FEWEST_PHOTONS**0.5 * one.noise.sigma)


def _better(patches: Stack, network: models.Learned, rival: Recipe) -> Recipe:
    """Return the network or its rival, whichever has the lower SURE with the same probe."""
    raw, clear = sample.sheet(patches.images, search.PIXELS)
    rgb = patches.color == "rgb"
    light = transforms.Opponent(raw).changed if rgb else raw
    light = draws.local_mean(np.nan_to_num(light, posinf=0, neginf=0))
    each = [one.at(light[:, c]) for c, one in enumerate(network.noise[: 1 if rgb else None])]
    probe = draws.white(raw.shape) * np.stack(each, axis=1)
    estimate = risk.Risk(patches.holding(np.ascontiguousarray(raw)), probe, clear)
    learned = Recipe(denoiser=network)
    return learned if estimate(learned, 1) < estimate(rival) else rival


def _smoother(found: Measurement, network: str) -> Recipe:
    """Return the denoiser for the noise that any repair leaves."""
    patches, measured = found.evened, found.channels
    # A series pools the photons of its frames.
    alone = found.stack.frames < 2
    if all(not one.noise.sigma or (alone and _has_few_photons(one)) for one in measured):
        return variational.best(patches, measured, found.is_uneven)
    learned = Recipe(denoiser=(model := _learned(measured, network)))
    is_white = all(one.profile.spectrum == WHITE and not one.profile.sparse for one in measured)
    if found.is_uneven or not is_white:
        return learned
    each = measured[: 1 if patches.color == "rgb" else None]
    clear = any(np.ptp(one.profile.brightness) >= CLEAREST * max(one.profile.sigma) for one in each)
    blocky = min(one.blocky for one in measured) >= BLOCKY
    if blocky and _is_blank(found):
        return variational.best(patches, measured, convex=True)
    shapes = blocky and max(map(_contrast, measured)) >= FAINTEST_SHAPES
    # Slices can hide a volume's flat shapes, so the rival is tried on any that is not blurred.
    may_hide_shapes = len(patches.spacing) == 3 and not found.stack.is_blurred
    if not (clear or shapes or may_hide_shapes):
        return learned
    # The network is a poor pilot where it is in doubt itself.
    rival = variational.best(patches, measured, guided=not (clear or blocky))
    # Only MCP may challenge it elsewhere: on a smooth scene SURE flatters the other models.
    if clear or (isinstance(rival.denoiser, models.MCP) and (blocky or not rival.transform)):
        return _better(patches, model, rival)
    return learned


def choose(found: Measurement, network: str) -> Recipe:
    """Return the repair, the transform and the denoiser for "auto" or "fast"."""
    if not networks.suits(found.patches) or found.stack.color == "coupled":
        return variational.choose(found)
    if found.repair and found.has_only_impulses:
        return Recipe(denoiser=found.repair)
    return _smoother(found, network).replace(impulses=found.repair)


def conditioned(recipe: Recipe, found: Measurement) -> Recipe:
    """Return the recipe with the steps that take out heavy tails and a steep tilt."""
    model, stack = recipe.denoiser, found.stack
    if stack.options.bounds or not isinstance(model, models.Learned | models.Squared):
        return recipe
    recipe = recipe.replace(tails=recipe.tails or found.tails)
    if isinstance(model, models.Learned) and (tuned := networks.of(model).tuned) is not None:
        if tuned and (kind := planes.kind_of(found.patches)) not in tuned:
            warn(
                f"only the {' and '.join(tuned)} network was tuned, so this image gets an untuned "
                f"{kind} one; fit on images of this kind, with the same axes"
            )
        # A fitted network was tuned and judged behind the default's repair.
        recipe = recipe.replace(
            impulses=recipe.impulses or (stack.psf is None and found.repair) or None
        )
    is_plain = stack.psf is None and stack.frames < 2 and stack.options.boundary == "reflect"
    if not (isinstance(model, models.Learned) and is_plain and networks.suits(found.patches)):
        return recipe
    # Without its tilt, an image no longer shows how bright each pixel was.
    noise = model.noise[0]
    if (
        recipe.tilt
        or len(model.noise) > 1
        or max(noise.sigma) ** 2 > laws.LEAST_GROWTH * min(noise.sigma) ** 2
    ):
        return recipe
    # A given sigma comes with one knot, and says nothing of the range.
    if np.ptp(noise.brightness) < 32 * STEEP * noise.typical and len(noise.brightness) > 1:
        return recipe
    slopes = tilt.slopes(profiling.planes_of(found.patches)[0])
    if not 0 < STEEP * noise.typical < math.hypot(*slopes):
        return recipe
    even = dataclasses.replace(
        noise,
        brightness=(noise.brightness[len(noise.sigma) // 2],),
        sigma=(found.channels[0].noise.sigma,),
    )
    return recipe.replace(tilt=Tilt(*slopes), denoiser=model.replace(noise=(even,)))


def for_deblurring(found: Measurement, network: str) -> models.Model:
    """Return the network as the prior for deblurring, or TV2 for flat shapes or faint noise."""
    stack = found.stack
    if networks.suits(found.patches) and stack.color != "coupled" and not stack.options.bounds:
        first = found.channels[0]
        grainy = first.noise.sigma * CLEAREST * 2 > np.ptp(first.profile.brightness)
        if grainy and first.blocky <= 0.5:
            return _learned(found.channels, network)
    return variational.for_deblurring(found, models.TV2())
