"""Cuts a series into overlapping blocks, and blends a basis with the motion in each.

The blocks lie on a fixed grid, so a tile that starts on it gives the whole series' result.
"""

import functools
import itertools
import math

import numpy as np

from fastdenoise.kernels.engine import threads
from fastdenoise.methods.series import basis, motion
from fastdenoise.methods.series.frames import Frames

# The frames that share a basis, where the scene moves and where it stays.
SHORT, LONG = 32, 192
SLICES = 8
Box = tuple[slice, ...]


def side(window: int) -> int:
    """The grid's step in a plane. A basis of more frames needs more pixels to be found."""
    return 96 if window > SHORT else 64


def spans(size: int, step: int) -> list[slice]:
    """Each reaches a quarter of a step into the next. A short rest joins the one before it."""
    starts = range(0, max(size - (step - step // 4), 0) + 1, step)
    ends = [min(start + step + step // 4, size) for start in starts[:-1]]
    return [slice(start, end) for start, end in zip(starts, [*ends, size], strict=True)]


def _taper(span: slice, size: int, step: int) -> np.ndarray:
    """Those of overlapping blocks add up to 1."""
    taper, overlap = np.ones(span.stop - span.start, np.float32), step // 4
    rising = (np.arange(overlap) + 0.5) / max(overlap, 1)
    if span.start:
        taper[:overlap] = rising
    if span.stop < size and overlap:
        taper[-overlap:] = rising[::-1]
    return taper


def _in_a_basis(frames: Frames, box: Box, motion: float) -> tuple[float, np.ndarray | None]:
    block = basis.Block(frames.part(box))
    return (share := block.share(motion)), block.solve() if share else None


def _along_the_motion(frames: Frames, boxes: list[Box], halo: list[int]) -> tuple[Box, np.ndarray]:
    """For the one box that holds all `boxes`."""
    sides = zip(zip(*boxes, strict=True), halo, frames.values.shape, strict=True)
    wide = tuple(
        slice(max(min(s.start for s in each) - n, 0), min(max(s.stop for s in each) + n, size))
        for each, n, size in sides
    )
    first, end = min(box[0].start for box in boxes), max(box[0].stop for box in boxes)
    wanted = slice(first - wide[0].start, end - wide[0].start)
    return (slice(first, end), *wide[1:]), motion.solve(frames.part(wide), wanted)


def solve(frames: Frames, window: int, gain: float, halo: tuple[int, int]) -> np.ndarray:
    """`gain` is `Series.motion`, and `halo` the whole reach across slices and in a plane."""
    shape = frames.values.shape
    steps = [window, shape[1], *(SLICES, side(window), side(window))[5 - len(shape) :]]
    boxes = list(itertools.product(*map(spans, shape, steps)))
    jobs = [functools.partial(_in_a_basis, frames, box, gain) for box in boxes]
    workers = threads.allowed() if len(jobs) >= 2 * threads.allowed() else 1
    result, lacking = np.zeros_like(frames.values), np.zeros_like(frames.values[:, :1], np.float32)
    unfinished = []
    for box, (share, part) in zip(boxes, threads.each(jobs, workers), strict=True):
        tapers = [_taper(*each) for each in zip(box, shape, steps, strict=True)]
        taper = math.prod(np.ix_(tapers[0], np.ones(1, np.float32), *tapers[2:]))
        if part is not None:
            result[box] += share * taper * part
        if share < 1:
            lacking[box] += (1 - share) * taper
            unfinished.append(box)
    if unfinished:
        margins = [motion.NEIGHBOURS, 0, *(halo[0], halo[1], halo[1])[5 - len(shape) :]]
        box, part = _along_the_motion(frames, unfinished, margins)
        result[box] += lacking[box] * part
    return result
