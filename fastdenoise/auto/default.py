"""What "auto" runs: the learned stencil, unless a model with an objective suits the image better."""

import numpy as np

from fastdenoise import models
from fastdenoise.auto import risk, search, variational
from fastdenoise.noise import draws, profiling, sample, survey
from fastdenoise.profiles import WHITE, NoiseProfile
from fastdenoise.solvers import dispatch, networks, transforms
from fastdenoise.solvers.problem import Stack

# Where the gauge gives flat shapes this chance, SURE is asked too.
BLOCKY = 0.1
# The network has seen few images whose range is more than this many times their noise.
CLEAREST = 100
# Of the noise's variance: how much better than flat shapes the network must seem.
MARGIN = 0.01


def settled(
    model: models.Learned, patches: Stack, noise: tuple[NoiseProfile, ...] | None = None
) -> models.Learned:
    """`model` with the noise measured on `patches`, and its network named."""
    name = model.network or networks.SHIPPED[-1]
    checksum = networks.load(name, model.checksum).checksum
    return model.replace(
        noise=model.noise or noise or profiling.measure(patches).profiles,
        network=name,
        checksum=None if name in networks.SHIPPED else checksum,
    )


def _suits(stack: Stack) -> bool:
    sides = [stack.images.shape[2 + axis] for axis in stack.axes[-2:]]
    return len(sides) == 2 and min(sides) >= networks.STRIDE and stack.color != "coupled"


def _is_faint(patches: Stack, noise: tuple[NoiseProfile, ...]) -> bool:
    each = noise[: 1 if patches.color == "rgb" else None]
    return any(np.ptp(one.brightness) >= CLEAREST * max(one.sigma) for one in each)


def _better(patches: Stack, learned: models.Learned, rival: models.Model) -> models.Model:
    """By SURE, with one probe for both."""
    raw, clear = sample.mosaic(patches.images, search.PIXELS)
    rgb = patches.color == "rgb"
    light = draws.local_mean(
        np.nan_to_num(transforms.Opponent(raw).changed if rgb else raw, posinf=0, neginf=0)
    )
    each = [
        profile.at(light[:, c]) for c, profile in enumerate(learned.noise[: 1 if rgb else None])
    ]
    probe = draws.white(raw.shape) * np.stack(each, axis=1)
    estimate = risk.Risk(patches.holding(np.ascontiguousarray(raw)), probe, clear)
    return learned if estimate(learned, 1) < estimate(rival) - MARGIN * np.mean(probe**2) else rival


def choose(stack: Stack) -> models.Model:
    if not _suits(patches := sample.of(stack)):
        return variational.choose(stack)
    if repair := survey.repair_for(stack):
        if not repair.detect or not survey.survey(stack)[0].sigma:
            return repair
        repaired = patches.holding(dispatch.solve(patches, repair)[0])
        return models.Mixed(repair, settled(models.Learned(), repaired))
    measured = profiling.measure(patches)
    learned = settled(models.Learned(), patches, measured.profiles)
    if measured.blocky is None or not any(max(one.sigma) for one in measured.profiles):
        return variational.choose(stack)
    white = all(one.spectrum == WHITE for one in measured.profiles)
    if measured.blocky < BLOCKY and not _is_faint(patches, measured.profiles):
        return learned
    rival = variational.choose(stack)
    if not np.any(rival.weight):  # type: ignore[attr-defined]
        return rival
    return _better(patches, learned, rival) if white else learned
