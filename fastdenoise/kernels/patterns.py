"""Scores how strongly small blocks repeat every two pixels, as a Bayer mosaic does."""

from typing import Any

from fastdenoise.kernels import transfer
from fastdenoise.kernels.engine import jit
from fastdenoise.kernels.engine.native import at
from fastdenoise.kernels.engine.threads import Kernel

# A block is SIDE pixels a side.
SIDE = 10


@jit.helper
def _bend(values: Any, step: int) -> float:
    return values[2 * step] + values[0] - 2 * values[step]  # type: ignore[no-any-return]


@jit.minor_helper
def _score(block: Any, way: int) -> tuple[float, float]:
    """Return the sum of a block's second differences with alternating signs, and their power.

    They are taken along both axes, down, or across, for a `way` of 0, 1 or 2.
    """
    total = power = 0.0
    for y in range(SIDE - 2):
        for x in range(SIDE - 2):
            here = at(block, y * SIDE + x)
            bend = _bend(here, 1 if way == 2 else SIDE)
            if way == 0:
                bend += _bend(at(here, 2), SIDE) - 2 * _bend(at(here, 1), SIDE)
            is_odd = (y * (way < 2) + x * (way != 1)) & 1
            total, power = total + (-bend if is_odd else bend), power + bend * bend
    return total, power


@Kernel
def scores(_task: int, _tasks: int, blocks: Any, spare: Any, found: Any) -> None:
    """Write the median score of (block, y, x) for each way, or −1 if few blocks vary that way."""
    for way in range(3):
        varied = flat = 0
        for k in range(len(blocks)):
            total, power = _score(at(blocks, k), way)
            if power > 0:
                transfer.insert(at(spare, 0), varied, total * total / power)
                varied += 1
            flat += power == 0
        at(found, way)[0] = at(spare, varied // 2)[0] if varied > 8 and varied > flat else -1
