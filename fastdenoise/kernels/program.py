"""Runs the network's layers in the order that `bands` has planned."""

import functools
from typing import Any

import numpy as np

from fastdenoise.kernels import ends, guides, layers
from fastdenoise.kernels.bands import AFTER, END, FIRST, JOB, LAYER, ROWS, STRIDE, TURN
from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.native import at, greater, lesser
from fastdenoise.kernels.engine.threads import Kernel
from fastdenoise.kernels.graph import COARSER_LEVEL, LEVEL, LOAD, MIX, POOL, RISE, STEP, STORE
from fastdenoise.kernels.layers import COLUMNS, TENSOR, TERM, WIDTH

# The counters hold the next job to take, and from this index on whether each job is finished.
FLAGS = 16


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

        Threads take jobs as they come, column by column, and wait only for those that they need.
        So any number of them gets through, and one that has no core holds up no more than its job.
        """
        mode, turn = native.swap_float_mode(native.FLUSH_DENORMALS), at(turns, 0)
        floats, spare, scaled = at(arena, 0), at(scratch, task), at(scaling, 0)
        base, jobs = turn[JOB], at(turns, len(turns) - 1)[JOB]
        job, finished = base + native.add_atomically(counters, 0, 1), base
        while job < jobs:
            while turn[TURN + JOB] <= job:
                turn = at(turn, TURN)
            number, down = job - turn[JOB], -((turn[FIRST] - turn[END]) // turn[ROWS])
            while finished < lesser(turn[AFTER] + number // down * turn[STRIDE], turn[JOB]):
                native.wait_for(counters, FLAGS + finished - base, 1)
                finished += 1
            kind, terms = at(kinds, turn[LAYER])[0], at(table, turn[LAYER])
            own, source = at(tensors, turn[LAYER]), at(tensors, terms[TENSOR])
            top, first = turn[FIRST] + number % down * turn[ROWS], number // down * COLUMNS
            bottom, end = lesser(top + turn[ROWS], turn[END]), lesser(first + COLUMNS, own[WIDTH])
            if kind == STEP:
                step(floats, own, tensors, terms, zeros, spare, top, bottom, first, end)
            for row in range(greater(top, 0), bottom):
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
            native.add_atomically(counters, FLAGS + job - base, 1)
            job = base + native.add_atomically(counters, 0, 1)
        native.swap_float_mode(mode)

    return Kernel(run, str(written))


def counters_for(turns: np.ndarray) -> np.ndarray:
    """Return the kernel's counters before it runs these turns."""
    return np.zeros(FLAGS + turns[-1, JOB] - turns[0, JOB], np.intp)
