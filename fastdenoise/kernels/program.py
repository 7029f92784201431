"""Runs the network's layers in the order that `bands` has planned."""

import functools
from typing import Any

import numpy as np

from fastdenoise.kernels import ends, guides, layers
from fastdenoise.kernels.bands import BESIDE, END, FIRST, FOLLOWS, JOB, LAYER, ROWS, TURN, WIDE
from fastdenoise.kernels.engine import jit, native
from fastdenoise.kernels.engine.native import at, greater, lesser
from fastdenoise.kernels.engine.threads import Kernel
from fastdenoise.kernels.graph import COARSER_LEVEL, LEVEL, LOAD, MIX, POOL, RISE, STEP, STORE
from fastdenoise.kernels.layers import TENSOR, TERM, WIDTH
from fastdenoise.kernels.winograd import SIDE

# A turn's counter has three fields of so many bits: the jobs that are taken from the left, those
# that are taken from the right, and those that are finished.
_BITS = 21
_FIELD, _FINISHED = 2**_BITS - 1, 2 ** (2 * _BITS)
# After the counters, each job has a flag that it is finished. A cache line parts the turns' flags.
_GAP = 8


@jit.helper
def _down(turn: Any) -> Any:
    """Return how many of a turn's jobs lie in each of its columns."""
    return -((turn[FIRST] - turn[END]) // turn[ROWS])


@jit.helper
def _jobs(turn: Any) -> Any:
    return turn[TURN + JOB] - turn[JOB]


@jit.minor_helper
def _wait_nearby(
    counters: Any, flags: int, before: Any, tensors: Any, first: int, end: int, width: int
) -> None:
    """Wait for the jobs of the turn `before` that touch these columns of a tensor of `width`.

    The next turn's flags start at `flags`.
    """
    theirs, down = at(tensors, before[LAYER])[WIDTH], _down(before)
    low = greater(first * theirs // width - SIDE, 0) // before[WIDE]
    high = lesser(end * theirs // width + SIDE, theirs - 1) // before[WIDE] + 1
    for job in range(low * down, high * down):
        native.wait_for(counters, flags - _GAP - _jobs(before) + job, 1)


@functools.cache
def kernel(written: int) -> Kernel:
    """Return the kernel that runs a network with `written` output planes."""
    (load, store), step = ends.for_planes(written), layers.step_for(written)

    def run(
        task: int, tasks: int, turns: Any, counters: Any, kinds: Any, table: Any, tensors: Any,
        arena: Any, scratch: Any, zeros: int, curves: Any, factors: Any, image: Any, planes: Any,
        scaling: Any, out: Any, kept_levels: Any, sums: Any,
    ) -> None:  # fmt: skip
        """Run the jobs of the `turns`, whose last row only marks the end.

        Threads take a turn's jobs from its two ends until they meet, so that each works mostly on
        what is in its own cache. They wait only for the jobs that they need. So any number of them
        gets through, and one that has no core holds up no more than its job.
        """
        mode, turn = native.swap_float_mode(native.FLUSH_DENORMALS), at(turns, 0)
        floats, spare, scaled = at(arena, 0), at(scratch, task), at(scaling, 0)
        index, complete, flags, side = 0, 0, len(turns) + _GAP, task & 1
        place = last = ran = 0
        while index < len(turns) - 1:
            jobs = _jobs(turn)
            if place == last:
                # Distant cores pass a counter slowly, so a thread takes most of its share at once.
                wanted = 1 if ran else greater(3 * jobs // (4 * tasks), 1)
                change = (wanted << side * _BITS) + ran * _FINISHED
                counts = native.add_atomically(counters, index, change)
                left, right = counts & _FIELD, counts >> _BITS & _FIELD
                place = right if side else left
                ran = greater(lesser(wanted, jobs - left - right), 0)
                last = place + ran
                if not ran:
                    index, flags, turn = index + 1, flags + jobs + _GAP, at(turn, TURN)
                    continue
            number, place = jobs - 1 - place if side else place, place + 1
            kind, terms, down = at(kinds, turn[LAYER])[0], at(table, turn[LAYER]), _down(turn)
            own, source = at(tensors, turn[LAYER]), at(tensors, terms[TENSOR])
            top, first = turn[FIRST] + number % down * turn[ROWS], number // down * turn[WIDE]
            bottom = lesser(top + turn[ROWS], turn[END])
            end = lesser(first + turn[WIDE], own[WIDTH])
            while complete < index - turn[BESIDE]:
                native.wait_for(counters, complete, _jobs(at(turns, complete)) * _FINISHED)
                complete += 1
            if index and turn[FOLLOWS]:
                _wait_nearby(counters, flags, at(turn, -TURN), tensors, first, end, own[WIDTH])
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
            native.add_atomically(counters, flags + number, 1)
        native.swap_float_mode(mode)

    return Kernel(run, str(written))


def counters_for(turns: np.ndarray) -> np.ndarray:
    """Return the kernel's counters before it runs these turns."""
    return np.zeros(len(turns) * (1 + _GAP) + turns[-1, JOB] - turns[0, JOB], np.intp)
