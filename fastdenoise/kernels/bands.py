"""Plans how the network runs down an image in bands of rows, so that features stay in cache.

In each round, every layer advances by one band, and trails its inputs by a fixed lag. It keeps only
the rows that are still needed, in a ring, and no pixel is computed twice. A few threads share each
layer's band in turn. For many that is too little work, so the layers form a pipeline: each of them
then reads only what earlier rounds have made.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.kernels import graph, layers
from fastdenoise.kernels.layers import COLUMNS, REPEATS, WIDTH
from fastdenoise.kernels.winograd import SIDE

# A band has about this many pixels. An image of up to WHOLE_PIXELS is one band.
BAND_PIXELS, WHOLE_PIXELS = 2**14, 2**14
# Beyond this many threads the layers form a pipeline, whose bands grow up to that many threads.
FEW_THREADS, MANY_THREADS = 4, 32
# A turn is one layer's work on one band. Its row holds the layer, its rows, the rows and columns of
# each job, and the number of its first job. Its jobs wait for all the turns before it but the last
# BESIDE. If it FOLLOWS the last turn, each also waits for that turn's jobs near its own columns.
LAYER, FIRST, END, ROWS, WIDE, JOB, BESIDE, FOLLOWS, TURN = range(9)
# A cache line holds this many floats.
_LINE = 16


class Plan(NamedTuple):
    """Holds the schedule for one size of image. The `tensors` take `arena` floats in all.

    The last of the `turns` only marks the end.
    """

    tensors: np.ndarray
    turns: np.ndarray
    arena: int

    @property
    def barriers(self) -> int:
        """Return how often a pipeline's threads all wait for each other."""
        return int(np.sum(self.turns[1:, BESIDE] == 0))


class _Pace(NamedTuple):
    """Says of each layer how many `rows` it advances every `periods` rounds, and how it trails."""

    rows: np.ndarray
    periods: np.ndarray
    lags: np.ndarray
    rings: np.ndarray

    def done(self, layer: Any, rounds: Any) -> Any:
        """Return the rows that a layer has finished after so many rounds."""
        return rounds // self.periods[layer] * self.rows[layer] - self.lags[layer]


def _shifted(rows: Any, finer: int) -> Any:
    """Return a count of rows as it is `finer` scales finer, or coarser if that is negative."""
    return rows << finer if finer >= 0 else rows >> -finer


@functools.lru_cache(maxsize=32)
def _pace(shape: graph.Shape, band: int, pipelined: bool) -> _Pace:
    """Return the least lags and rings, for rounds of `band` rows at the finest scale."""
    network = graph.graph_of(shape)
    scales = np.array([layer.scale for layer in network.layers])
    rows = np.maximum(band >> scales, SIDE)
    pace = _Pace(rows, (rows << scales) // band, np.zeros_like(rows), np.ones_like(rows))
    rounds = np.arange(pace.periods.max())
    for index, layer in enumerate(network.layers):
        for given in layer.inputs:
            ready = pace.done(given.tensor, rounds - pipelined) - given.looks
            early = pace.done(index, rounds) - _shifted(ready, -network.finer(index, given))
            pace.lags[index] += max(early.max(), 0)
        if layer.kind == graph.STEP and (band, pipelined) != (SIDE, False):
            # Every pace puts a step's squares on the same grid, so that all round alike.
            pace.lags[index] += (_pace(shape, SIDE, False).lags[index] - pace.lags[index]) % SIDE
        for given in layer.inputs:
            oldest = _shifted(pace.done(index, rounds - 1), network.finer(index, given))
            home = network.home(given.tensor)
            kept = pace.done(home, rounds) - oldest + given.looks
            pace.rings[home] = max(pace.rings[home], kept.max())
    return pace


def _tensors(network: graph.Graph, sides: np.ndarray, rings: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the table of tensors with these heights and widths, and the floats that they take."""
    tensors, arena = np.zeros((len(rings), REPEATS + 1), np.intp), 0
    each = zip(network.layers, sides.tolist(), rings.tolist(), strict=True)
    for index, ((kind, _, channels, _), (height, width), ring) in enumerate(each):
        if (home := network.home(index)) != index:
            tensors[index] = tensors[home]
            continue
        lead, repeats = -(-channels // _LINE) * _LINE, kind in (graph.LOAD, graph.POOL)
        # An odd number of cache lines, so that rows do not compete for cache sets.
        pitch = (-(-(lead + (width + layers.SPARE) * channels) // _LINE) | 1) * _LINE
        tensors[index] = arena + lead, ring, pitch, height, width, channels, repeats
        arena += ring * pitch
    return tensors, arena


def _bands(pace: _Pace, heights: np.ndarray) -> np.ndarray:
    """Return the round, the layer, and the first and end row of each turn, in their order."""
    last = (-(-(heights + pace.lags) // pace.rows) * pace.periods).max()
    rounds, layer = np.indices((last + 1, len(heights))).reshape(2, -1)
    first, end = (np.minimum(pace.done(layer, rounds - k), heights[layer]) for k in (1, 0))
    # The first squares start above the image, so that all of a layer's squares lie on one grid.
    return np.c_[rounds, layer, np.maximum(first, -(-first % SIDE)), end][end > first.clip(0)]


@functools.lru_cache(maxsize=32)
def plan_for(shape: graph.Shape, height: int, width: int, threads: int = 1) -> Plan:
    """Return the layout of the tensors and the schedule, for an image of this size."""
    network, stride = graph.graph_of(shape), shape.stride
    scales = np.array([layer.scale for layer in network.layers])
    sides = -(-np.array([height, width]) // stride) * stride >> scales[:, None] + 1
    heights, pipelined = sides[:, 0], threads > FEW_THREADS
    if height * width <= WHOLE_PIXELS:
        order = np.arange(len(scales))
        rings, (rounds, layer, first, end) = heights, (order, order, 0 * order, heights)
    else:
        pixels = BAND_PIXELS * (min(threads, MANY_THREADS) // 2 if pipelined else 1)
        band = max(SIDE, 1 << (pixels // (4 * int(sides[0, 1])) // 2).bit_length())
        pace = _pace(shape, band, pipelined)
        rings, (rounds, layer, first, end) = pace.rings.clip(max=heights), _bands(pace, heights).T
    tensors, arena = _tensors(network, sides, rings)
    # Three lines of squares fill a narrow layer's register tiles, but are hard to share.
    widths = tensors[layer, WIDTH]
    rows = np.where(widths < COLUMNS * (threads == 1), 3 * SIDE, SIDE)
    # Threads share a layer evenly only if each gets a few of its columns.
    wide = np.where(widths < 4 * COLUMNS * (threads > 1), COLUMNS // 2, COLUMNS)
    starts = np.r_[0, np.cumsum(-(-(end - first) // rows) * -(-widths // wide))]
    turns = np.zeros((len(starts), TURN), np.intp)
    turns[:-1, :JOB], turns[:, JOB] = np.c_[layer, first, end, rows, wide], starts
    if pipelined:
        turns[:-1, BESIDE] = np.arange(len(rounds)) - np.searchsorted(rounds, rounds)
    else:
        turns[:, BESIDE] = turns[:, FOLLOWS] = 1
    return Plan(tensors, turns, arena)
