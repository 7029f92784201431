"""Cuts a list of stages into passes that stay in cache, and each pass into parallel tasks.

Threads take bands of z. A band shrinks at each stage by what the stage would need from its
neighbours; a second phase then fills in the wedges left between the bands.
"""

import itertools
from typing import NamedTuple

import numpy as np

from fastdenoise.kernels.engine.lanes import VECTOR_BYTES

# Long rows let the processor prefetch; strips short enough for L1 measured 40% slower.
STRIP_BYTES = 170_000
WAVEFRONT_BYTES = 4_000_000
# In a volume the wavefront is a stack of slabs.
SLAB_ROWS = 16
VOLUME_LAG = 16
# Bytes of fields per thread that a pass may go over, stage by stage, before Ctrl-C is seen.
BYTES_PER_PASS = 4e10


class Domain(NamedTuple):
    """The size of the fields, with rows measured in vectors."""

    depth: int
    height: int
    width: int
    vectors: int
    fields: int
    periodic: bool


class Step(NamedTuple):
    stage: int
    iteration: int
    behind: int
    ahead: int
    fused: int  # the loop that runs this step and the next together, or 0


class Pass(NamedTuple):
    """The arguments of `wavefront.kernel`. `phases` holds (task, step, first and end z)."""

    steps: np.ndarray
    phases: list[np.ndarray]
    sizes: np.ndarray


def _tiles(domain: Domain) -> tuple[int, int]:
    """A tile's rows and vectors. An axis that wraps has no end to start a skewed tile from."""
    if domain.periodic:
        return domain.height, domain.vectors
    widest = max(8, STRIP_BYTES // (domain.fields * VECTOR_BYTES))
    strips = -(-domain.vectors // widest)
    return min(domain.height, SLAB_ROWS), -(-domain.vectors // strips)


def _phases(domain: Domain, bands: int, lag: np.ndarray, lead: np.ndarray) -> list[np.ndarray]:
    edges = np.arange(bands + 1)[:, None] * domain.depth // bands
    first, end = edges[:-1] + lead, edges[1:] - lag
    if not domain.periodic:
        first[0], end[-1] = 0, domain.depth
    seams = edges[:-1] if domain.periodic else edges[1:-1]
    wedges = np.stack([seams - lag, seams + lead], axis=-1)
    phases = [np.stack([first, end], axis=-1)]
    return [*phases, wedges] if len(seams) and lag[-1] + lead[-1] else phases


def plan(domain: Domain, threads: int, steps: tuple[Step, ...]) -> list[Pass]:
    """The passes that run `steps` in order."""
    tile_y, tile_x = _tiles(domain)
    bands = max(1, min(threads, domain.depth // 4))
    row_bytes = domain.fields * VECTOR_BYTES
    deepest = VOLUME_LAG if domain.height > 1 else max(8, WAVEFRONT_BYTES // (tile_x * row_bytes))
    # Two wedges must not meet, nor read each other's edge.
    room = domain.depth // bands - 2 if bands > 1 or domain.periodic else np.inf
    band_bytes = domain.depth * domain.height * domain.vectors * row_bytes / bands
    longest = max(3, BYTES_PER_PASS // band_bytes)

    # A stage waits for the values that it reads, and for the last stage to read what it overwrites.
    pairs = list(itertools.pairwise(steps))
    lags = np.cumsum([0, *(max(new.ahead, old.behind) for old, new in pairs)])
    leads = np.cumsum([0, *(max(new.behind, old.ahead) for old, new in pairs)])
    sizes = np.array([domain.width, domain.vectors, domain.periodic, tile_y, tile_x])
    skewed = [1, tile_y < domain.height, tile_x < domain.vectors]
    # Equal passes, so that none is too short to pay for its trip through memory.
    count = max(1, -(-lags[-1] // deepest))
    longest = min(longest, 2 * -(-len(steps) // (2 * count)))
    passes, start = [], 0
    while start < len(steps):
        lag, lead = lags[start:] - lags[start], leads[start:] - leads[start]
        length = min(int(longest), max(1, int(np.count_nonzero(lag + lead <= room))))
        lag, lead = lag[:length], lead[:length]
        stage, iteration, _, _, fused = np.array(steps[start : start + length]).T
        # A periodic row needs its own far end first, and a pass's last step has no partner.
        fused[0 if domain.periodic else -1 :] = 0
        table = np.column_stack([stage, iteration, np.outer(lag, skewed), fused])
        passes.append(Pass(np.ascontiguousarray(table), _phases(domain, bands, lag, lead), sizes))
        start += length
    return passes
