"""Denoises a stack with the network, on the host or on a device."""

import functools
import math

import numpy as np

from fastdenoise import models
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core import devices, workspace
from fastdenoise.core.problem import Outcome, Stack, as_planes, scan
from fastdenoise.kernels import transfer
from fastdenoise.kernels.engine import threads
from fastdenoise.solvers.network.planes import Conditioning, Job, Planes
from fastdenoise.solvers.shared import pyramid

NAME = "network"
# A hole is filled from this many scales of its surroundings.
HOLE_SCALES = 4


def _without_holes(stack: Stack, noise: tuple[NoiseProfile, ...], colour: bool) -> np.ndarray:
    """Return a copy with holes filled from nearby. In RGB, a hole in one channel is one in all."""
    filled = stack.images.copy()
    planes = as_planes(filled, stack.axes)
    for item, z in np.ndindex(planes.shape[0], planes.shape[2]):
        holes = ~np.isfinite(planes[item, :, z])
        holes = np.broadcast_to(holes.any(0), holes.shape) if colour else holes
        for channel, hole in enumerate(holes):
            knots = noise[0 if colour else channel].brightness
            far = knots[len(knots) // 2] / (math.sqrt(3) if colour else 1)
            if hole.any():
                pyramid.fill_nearby(planes[item, channel, z], hole, HOLE_SCALES, far)
    return filled


@functools.lru_cache(maxsize=16)
def _conditioning(
    noise: tuple[NoiseProfile, ...], weights: tuple[float, ...]
) -> Conditioning | None:
    return Conditioning.of(list(noise), list(weights))


def _is_constant(images: np.ndarray) -> bool:
    if not devices.holds(images):
        return transfer.is_constant(images)
    low, high, _ = scan(images)
    return not low < high


def _kind_for(stack: Stack) -> type[Planes]:
    if not stack.is_on_device:
        return Planes
    from fastdenoise.solvers.network.on_device import DevicePlanes

    return DevicePlanes


def solve(stack: Stack, model: models.Learned) -> tuple[np.ndarray, Outcome]:
    """Denoise a stack of planes or volumes. The outcome's objective is ½‖u − f‖²."""
    images, colour, noise = stack.images, stack.color == "rgb", model.noise or ()
    weights = [models.for_channel(model, c).weight for c in range(images.shape[1])]
    missing = stack.extent.missing
    out = workspace.like(stack.workspace, "result", images)
    whole = _without_holes(stack, noise, colour) if missing else images
    planes = _kind_for(stack)(stack, whole, out, model)
    jobs: list[Job] = []
    for channel in [slice(3)] if colour else [slice(c, c + 1) for c in range(len(noise))]:
        conditioning = _conditioning(noise[channel], tuple(weights[channel]))
        each = (images[:, c] for c in range(images.shape[1])[channel])
        if not conditioning or all(map(_is_constant, each)):
            out[:, channel] = images[:, channel]
        elif colour:
            jobs += planes.in_colour(conditioning)
        else:
            jobs += planes.in_grey(conditioning, channel.start)
    # The planes that are left over from whole rounds may be too few to keep each thread busy.
    workers = planes.at_once(len(jobs))
    left = len(jobs) % workers if planes.at_once(len(jobs) % workers) == 1 else 0
    rounds, rest = jobs[: len(jobs) - left], jobs[len(jobs) - left :]
    change = sum([*threads.each(rounds, workers), *threads.each(rest, 1)])
    if missing:
        holes = ~np.isfinite(images)
        np.copyto(out, images, where=holes.any(axis=1, keepdims=True) if colour else holes)
    return out, Outcome(
        int(bool(jobs)), True, change / 2, missing=missing, solver=NAME if jobs else None
    )
