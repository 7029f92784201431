"""What "auto" and "fast" run: a network, unless a model with an objective suits the image more."""

from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import risk, search, variational
from fastdenoise.common.profiles import WHITE
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.methods.network import networks
from fastdenoise.methods.shared import transforms
from fastdenoise.noise import bands, draws
from fastdenoise.noise.measuring import Measurement
from fastdenoise.noise.profiling import Channel

# From this chance of flat shapes on, the models that make them are tried.
BLOCKY = 0.1
# The network has seen few images whose range is more than this many times their noise.
CLEAREST = 100
# With fewer photons a pixel, the picture lies at scales beyond the network's reach.
FEWEST_PHOTONS = 0.2
# In σ: the range of local means in a field that holds nothing but noise is about 1.02.
BLANK = 1.07
# Of the noise's variance: how much better than flat shapes the network must seem.
MARGIN = 0.01


def _learned(measured: list[Channel], network: str) -> models.Learned:
    return models.Learned(noise=tuple(one.profile for one in measured), network=network)


def _is_contested(patches: Stack, measured: list[Channel]) -> bool:
    """Whether the scene is flat shapes, or very clear."""
    each = [one.profile for one in measured[: 1 if patches.color == "rgb" else None]]
    clear = any(np.ptp(one.brightness) >= CLEAREST * max(one.sigma) for one in each)
    blocky = min(one.blocky for one in measured) >= BLOCKY
    return clear or blocky


def _is_blank(one: Channel) -> bool:
    return one.blocky > 0.7 and bool(np.ptp(one.profile.brightness) < BLANK * one.noise.sigma)


def _is_starved(one: Channel) -> bool:
    knots = np.array(one.profile.brightness)
    if not one.profile.sparse or len(knots) != len(bands.BINS) - 1:
        return False
    mean = np.diff(bands.BINS) @ (knots - knots[0])
    return bool(mean < FEWEST_PHOTONS**0.5 * one.noise.sigma)


def _better(patches: Stack, learned: models.Learned, rival: models.Model) -> models.Model:
    """By SURE, with one probe for both."""
    raw, clear = sample.sheet(patches.images, search.PIXELS)
    rgb = patches.color == "rgb"
    light = transforms.Opponent(raw).changed if rgb else raw
    light = draws.local_mean(np.nan_to_num(light, posinf=0, neginf=0))
    each = [one.at(light[:, c]) for c, one in enumerate(learned.noise[: 1 if rgb else None])]
    probe = draws.white(raw.shape) * np.stack(each, axis=1)
    estimate = risk.Risk(patches.holding(np.ascontiguousarray(raw)), probe, clear)
    return learned if estimate(learned, 1) < estimate(rival) - MARGIN * np.mean(probe**2) else rival


def _smoother(found: Measurement, network: str) -> Any:
    patches, measured = found.evened, found.channels
    if all(not one.noise.sigma or _is_starved(one) for one in measured):
        return variational.best(patches, measured, found.is_uneven)
    learned = _learned(measured, network)
    if found.is_uneven:
        return learned
    white = all(one.profile.spectrum == WHITE and not one.profile.sparse for one in measured)
    contested = white and _is_contested(patches, measured)
    if contested and all(map(_is_blank, measured)):
        return variational.best(patches, measured, convex=True)
    # Slices hide how few shapes a volume has, so there the flat ones always get their chance.
    if contested or (white and len(patches.spacing) == 3):
        # The network is a poor pilot where it is in doubt itself.
        rival = variational.best(patches, measured, guided=not contested)
        if contested or isinstance(rival, models.MCP):
            return _better(patches, learned, rival)
    return learned


def choose(found: Measurement, network: str) -> models.Model:
    if not networks.suits(found.patches) or found.stack.color == "coupled":
        return variational.choose(found)
    if found.repair and found.has_only_impulses:
        return found.repair
    smoother = _smoother(found, network)
    return models.Mixed(found.repair, smoother) if found.repair else smoother


def for_deblurring(found: Measurement, network: str) -> models.Model:
    if networks.suits(found.patches) and found.stack.color != "coupled":
        first = found.channels[0]
        grainy = first.noise.sigma * CLEAREST * 2 > np.ptp(first.profile.brightness)
        if grainy and first.blocky <= 0.5:
            return _learned(found.channels, network)
    return variational.for_deblurring(found, models.TV2())
