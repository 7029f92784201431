"""Looks over a stack: its impulses first, and then the rest of its noise on a sample."""

import dataclasses

import numpy as np

from fastdenoise import models
from fastdenoise.noise import impulses, kinds, sample
from fastdenoise.noise.kinds import ChannelNoise, Noise
from fastdenoise.solvers import detector
from fastdenoise.solvers.problem import Stack

# Beside impulses, noise under this fraction of the range can't be told from texture.
FAINT = 0.015


def repair_for(stack: Stack, found: list[impulses.Impulses] | None = None) -> models.L1TV | None:
    """The model that repairs the stack's impulses, if it has any."""
    found = found or [impulses.measure(channel) for channel in stack.images.swapaxes(0, 1)]
    if 2 * sum(one.random for one in found) > len(found):
        return impulses.complete(stack, models.L1TV(detect=False), found)
    present = any(one.present for one in found)
    return impulses.complete(stack, models.L1TV(operator="hessian"), found) if present else None


def _without_impulses(patches: Stack, model: models.L1TV) -> Stack:
    """With the impulses as missing pixels."""
    images = patches.images.copy()
    for item, channel in np.ndindex(*images.shape[:2]):
        part, one = (item, slice(channel, channel + 1)), models.for_channel(model, channel)
        images[part][detector.repair(patches.images[part], images[part], one)] = np.nan
    return patches.holding(images)


def survey(stack: Stack) -> tuple[Noise, Stack, models.L1TV | None]:
    """The noise; a sample with any impulses taken out; and the model that repairs those."""
    patches, channels = sample.of(stack), range(stack.images.shape[1])
    found = [impulses.measure(stack.images[:, channel]) for channel in channels]
    if not (repair := repair_for(stack, found)):
        return Noise(tuple(kinds.measure(patches.images[:, c]) for c in channels)), patches, None
    if not repair.detect:
        return (
            Noise(tuple(ChannelNoise(impulses=1.5 * one.outliers) for one in found)),
            patches,
            repair,
        )
    whole, patches, each = patches, _without_impulses(patches, repair), []
    for channel, one in enumerate(found):
        if not one.present:
            each.append(kinds.measure(whole.images[:, channel]))
            continue
        rest = kinds.measure(patches.images[:, channel], uniform=True)
        density = max(one.pepper_rate + one.salt_rate, 1 / stack.images[:, 0].size)
        # Where few neighbours are left, they differ by more texture.
        rest = (
            rest if rest.sigma > FAINT * (1 + 3 * density**2) * one.data_range else ChannelNoise()
        )
        each.append(dataclasses.replace(rest, impulses=density))
    return Noise(tuple(each)), patches, repair
