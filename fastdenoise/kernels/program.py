"""Runs the network down an image in bands of rows, so that features stay in cache.

Each layer trails the one before it, and keeps only the rows that are still needed. No pixel is
computed twice. A few threads share each layer's band in turn. For many that is too little work, so
the layers form a pipeline: in each round, all of them work on what earlier rounds have made.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from fastdenoise.kernels import ends, graph, guides, layers
from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.native import at, greater, lesser
from fastdenoise.kernels.engine.threads import Kernel
from fastdenoise.kernels.graph import COARSER_LEVEL, LEVEL, LOAD, MIX, POOL, RISE, STEP, STORE
from fastdenoise.kernels.layers import COLUMNS, TENSOR, TERM, WIDTH
from fastdenoise.kernels.winograd import SIDE

# A band has about this many pixels, and more in a pipeline.
BAND_PIXELS = 2**16
# Beyond this many threads the layers form a pipeline, whose bands grow up to that many threads.
FEW_THREADS, MANY_THREADS = 4, 32
# A turn is one layer's work on one band. Its row in the schedule holds its layer, its rows, the
# number of its first job, and how many jobs must be finished before it. _TURN is the row's length.
LAYER, FIRST, END, JOB, AFTER, _TURN = range(6)
# A cache line holds this many floats.
_LINE = 16


def _shifted(rows: int, finer: int) -> int:
    """Return a count of rows as it is `finer` scales finer, or coarser if that is negative."""
    return rows << finer if finer >= 0 else rows >> -finer


class Program(NamedTuple):
    """Holds the schedule for one size of image. The `tensors` take `arena` floats in all."""

    tensors: np.ndarray
    turns: np.ndarray
    arena: int

    @property
    def barriers(self) -> int:
        """Return how often all threads wait for each other."""
        return len(np.unique(self.turns[1:, AFTER]))


def _turns(
    network: graph.Graph, heights: list[int], band: int, pipelined: bool
) -> tuple[list[tuple[int, int, int, int]], list[int]]:
    """Return the turns in order, and the rows that each tensor's ring must hold.

    A turn is (layer, first row, end row, number of turns that must be finished before it).
    """
    count = len(network.layers)
    inputs = [
        [(given.tensor, given.looks, network.finer(index, given)) for given in layer.inputs]
        for index, layer in enumerate(network.layers)
    ]
    readers: list[list[tuple[int, int, int]]] = [[] for _ in range(count)]
    for index in range(count):
        for tensor, looks, finer in inputs[index]:
            readers[network.home(tensor)].append((index, looks, finer))
    done, rings, turns = [0] * count, [1] * count, list[Any]()
    while done[-1] < heights[-1]:
        seen, earlier = done.copy() if pipelined else done, len(turns)
        for index, height in enumerate(heights):
            ready = (
                height if seen[t] == heights[t] else _shifted(seen[t] - looks, -finer)
                for t, looks, finer in inputs[index]
            )
            first, end = done[index], min(ready, default=min(done[index] + band, height))
            if network.layers[index].kind == STEP and end < height:
                # The first squares start above the image, so that a step trails by one row.
                first = first or -(-end % SIDE)
                end -= (end - first) % SIDE
            if end > done[index]:
                turns.append((index, first, end, earlier if pipelined else len(turns)))
                needed = (_shifted(seen[r], finer) - looks for r, looks, finer in readers[index])
                rings[index] = max(rings[index], end - max(min(needed, default=end), 0))
                done[index] = end
    return turns, rings


@functools.lru_cache(maxsize=32)
def program_for(shape: graph.Shape, height: int, width: int, threads: int = 1) -> Program:
    """Return the layout of the tensors and the schedule, for an image of this size."""
    network, stride = graph.graph_of(shape), shape.stride
    heights, widths = (
        [-(-n // stride) * stride >> layer.scale + 1 for layer in network.layers]
        for n in (height, width)
    )
    pipelined = threads > FEW_THREADS
    pixels = BAND_PIXELS * (-(-min(threads, MANY_THREADS) // (2 * FEW_THREADS)) if pipelined else 1)
    band = stride // 2 * max(1, pixels // (2 * widths[0] * stride))
    turns, rings = _turns(network, heights, band, pipelined)
    tensors, arena = np.zeros((len(heights), layers.REPEATS + 1), np.intp), 0
    for index, (kind, _, channels, _) in enumerate(network.layers):
        if (home := network.home(index)) != index:
            tensors[index] = tensors[home]
            continue
        lead = -(-channels // _LINE) * _LINE
        # An odd number of cache lines, so that rows do not compete for cache sets.
        pitch = (-(-(lead + (widths[index] + layers.SPARE) * channels) // _LINE) | 1) * _LINE
        size = heights[index], widths[index], channels
        tensors[index] = arena + lead, rings[index], pitch, *size, kind in (LOAD, POOL)
        arena += rings[index] * pitch
    table = np.array([*turns, (0, 0, 0, len(turns))], np.intp)
    jobs = -(-(table[:, END] - table[:, FIRST]) // SIDE) * -(
        -tensors[table[:, LAYER], WIDTH] // COLUMNS
    )
    firsts = np.cumsum(jobs) - jobs
    return Program(tensors, np.c_[table[:, :JOB], firsts, firsts[table[:, JOB]]].copy(), arena)


@functools.cache
def kernel(written: int) -> Kernel:
    """Return the kernel that runs a network with `written` output planes."""
    (load, store), step = ends.for_planes(written), layers.step_for(written)

    def run(
        task: int, _tasks: int, turns: Any, counters: Any, kinds: Any, table: Any, tensors: Any,
        arena: Any, scratch: Any, zeros: int, curves: Any, factors: Any, image: Any, planes: Any,
        scaling: Any, out: Any, kept_levels: Any, sums: Any,
    ) -> None:  # fmt: skip
        """Run the jobs of the `turns`, whose last row only marks the end.

        `counters` holds the next job to take, and the number finished. Threads take jobs as they
        come, and wait only for the jobs before `AFTER`. So any number of them gets through, and one
        that has no core holds up no more than its own job.
        """
        mode, turn = native.swap_float_mode(native.FLUSH_DENORMALS), at(turns, 0)
        floats, spare, scaled = at(arena, 0), at(scratch, task), at(scaling, 0)
        job, jobs = native.add_atomically(counters, 0, 1), at(turns, len(turns) - 1)[JOB]
        while job < jobs:
            while turn[_TURN + JOB] <= job:
                turn = at(turn, _TURN)
            native.wait_for(counters, _LINE, turn[AFTER])
            kind, terms = at(kinds, turn[LAYER])[0], at(table, turn[LAYER])
            own, source = at(tensors, turn[LAYER]), at(tensors, terms[TENSOR])
            number, across = job - turn[JOB], (own[WIDTH] + COLUMNS - 1) // COLUMNS
            top, first = turn[FIRST] + number // across * SIDE, number % across * COLUMNS
            end = lesser(first + COLUMNS, own[WIDTH])
            if kind == STEP:
                step(floats, own, tensors, terms, zeros, spare, top, first, end)
            for row in range(greater(top, 0), lesser(top + SIDE, turn[END])):
                if kind == MIX or kind == RISE:  # noqa: SIM109
                    layers.mix(floats, own, tensors, terms, kind == RISE, row, first, end)
                elif kind == LOAD:
                    load(floats, own, row, first, end, image, planes, scaled)
                elif kind == POOL:
                    guides.pool(floats, own, source, row, first, end)
                elif kind == LEVEL:
                    guides.level(floats, own, source, row, first, end, curves, factors, spare)
                elif kind == COARSER_LEVEL:
                    guides.coarser_level(floats, own, source, row, first, end)
                elif kind == STORE:
                    store(
                        floats, source, at(tensors, terms[TERM + TENSOR]), row, first, end, image,
                        at(planes, 0)[0], scaled, out, at(kept_levels, row), at(sums, row),
                    )  # fmt: skip
                layers.pad(floats, own, row, first, end)
            native.add_atomically(counters, _LINE, 1)
            job = native.add_atomically(counters, 0, 1)
        native.swap_float_mode(mode)

    return Kernel(run, str(written))


def counters_at(job: int) -> np.ndarray:
    """Return the kernel's two counters, set to `job` and in separate cache lines."""
    return np.full(_LINE + 1, job, np.intp)
