"""Makes a model for single images into one for a series, from a few places in all its frames."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.common.notices import warn
from fastdenoise.core import sample
from fastdenoise.methods.series import basis, blocks, frames, motion
from fastdenoise.methods.series.blocks import LONG, SHORT
from fastdenoise.methods.series.frames import Frames
from fastdenoise.methods.shared import transforms
from fastdenoise.noise import profiling, sharing
from fastdenoise.noise.measuring import Measurement

# A tile holds three windows, so a long series of large frames gets shorter ones.
WINDOW_PIXELS = 2**25


class Outlook(NamedTuple):
    """The parameters of a `Series`, and the decibels that it should gain over single frames."""

    frames: tuple[float, ...] = ()
    window: int = 1
    motion: float = 0.0
    gain: float = 0.0
    copies: bool = False


def _places(measured: Measurement, by_frame: bool) -> list[Frames]:
    """Of the noisiest channel. The field's factor for each frame counts only `by_frame`."""
    assert measured.repaired.origin
    count, noise = measured.stack.frames, [one.profile for one in measured.channels]
    columns = measured.repaired.origin.read(sample.through(count))
    groups = frames.groups(columns)
    group = groups[np.argmax([frames.unit_of(noise[one]) for one in groups])]
    factors = columns.per_pixel.get("levels")
    if factors is not None and columns.color == "rgb":
        factors = transforms.levels_in(transforms.OPPONENT, factors)
    if field := measured.field:
        factors = profiling.levels_on(
            columns, field if by_frame else field._replace(frames=np.ones(1))
        )

    def place(first: int) -> Frames:
        part = slice(first, first + count), group
        own = 1 if factors is None else frames.in_order(columns, factors[part])
        images = frames.in_order(columns, columns.images[part])
        return frames.of(images, noise[group], own, lambda values, _: values)

    return [place(first) for first in range(0, len(columns.images), count)]


def _motion(places: list[Frames]) -> float:
    """The decibels by which it lowers the noise in the middle frame."""
    middle = len(places[0].values) // 2
    first = max(middle - motion.NEIGHBOURS, 0)
    near, wanted = (
        slice(first, middle + motion.NEIGHBOURS + 1),
        slice(middle - first, middle - first + 1),
    )
    left = [motion.averaged(one.part((near,)), wanted)[1].mean() for one in places]
    return round(max(0.0, -10 * float(np.mean(np.log10(left)))), 2)


def outlook(measured: Measurement) -> Outlook:
    count = measured.stack.frames
    if count < 2 or not frames.unit_of([one.profile for one in measured.channels]):
        return Outlook()
    places = _places(measured, by_frame=False)
    factors, copies = sharing.measure(places)
    if copies:
        return Outlook(copies=True)
    if factors and measured.stack.options.sigma is None:
        column = np.array(factors, np.float32).reshape(-1, *[1] * (places[0].values.ndim - 1))
        places = [one._replace(levels=one.levels * column) for one in places]
    else:
        factors = ()
        places = _places(measured, by_frame=True) if measured.field else places
    assert measured.patches.origin
    pixels = math.prod(measured.patches.origin.shape[1:])
    long = (
        LONG
        if len(blocks.spans(count, LONG)) == 1
        else min(LONG, max(SHORT, WINDOW_PIXELS // pixels // 8 * 8))
    )
    moved, span = _motion(places), blocks.spans(count, long)[0]
    each = [basis.Block(one.part((span,))) for one in places]
    shares = np.array([one.share(moved) for one in each])
    gains = shares * [one.promise / 2 for one in each] + (1 - shares) * 0.03 * moved**2
    return Outlook(factors, long if shares.mean() > 0.7 else SHORT, moved, float(gains.mean()))


def joined(model: Any, measured: Measurement, axis: int) -> models.Model:
    """`model` in a `Series`, which goes inside any `Screened`."""
    inner: Any = models.unscreened(model)
    # Impulses alone leave nothing to join.
    found = (
        Outlook() if measured.has_only_impulses and inner == measured.repair else outlook(measured)
    )
    if found.copies:
        warn("some frames are copies of others, noise and all, so each frame is denoised alone")
    if found.frames and inner.name == "uneven" and inner.levels is None:
        inner = inner.replace(frames=()) if inner.place else inner.model
    noise = tuple(one.profile for one in measured.channels)
    series = models.Series(inner, axis, noise, found.frames, found.window, found.motion)
    return series if models.unscreened(model) is model else model.replace(model=series)
