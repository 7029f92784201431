"""Each solver's distance from the machine's limit.

An iteration can be no faster than its arithmetic on rows that lie in L1, nor than streaming its
fields through memory as often as it does. The larger of the two is its limit.
"""

import numpy as np

import fastdenoise as fd

from .core import solver
from .measure import SIGMA, noisy, per_iteration, seconds, track

# The model, the fields that a trip through memory moves, and the iterations that share one trip.
SOLVERS = {
    "tv": (fd.TV(SIGMA), 9, 44),
    "tv2": (fd.TV2(SIGMA), 15, 22),
    "l1tv": (fd.L1TV(0.7, detect=False), 7, 44),
    # The stencil reads 5 fields and writes 3; the u-step reads 2 and writes 1.
    "tl1": (fd.TL1(SIGMA), 11, 1),
}


def _bandwidth_seconds():
    """For one float32 to be read or written, with both cores at it."""
    from concurrent.futures import ThreadPoolExecutor

    halves = np.ones((2, 2**26), np.float32)
    with ThreadPoolExecutor(2) as pool:
        took = seconds(lambda: list(pool.map(lambda half: np.negative(half, half), halves)))[0]
    return took / (2 * halves.size)


def _arithmetic_seconds(name):
    """Per pixel and iteration, on one core, for a strip whose fields fit in cache."""
    model = SOLVERS[name][0]
    # ADMM's u-step needs a whole tile, which fits L2 but not L1.
    strip = noisy(4096)[:128, :512].copy() if name == "tl1" else noisy(4096)[:2, :448].copy()
    extra = {"boundary": "periodic"} if name == "tl1" else {}
    many = 200 if name == "tl1" else 20_000
    return per_iteration(solver(strip, model, 1, **extra), many=many)[0] / strip.size


@track(
    "ns per pixel and iteration, on two cores", list(SOLVERS), ["measured", "arithmetic", "memory"]
)
def track_limit(name, bound):
    model, fields, shared = SOLVERS[name]
    if bound == "memory":
        return 1e9 * _bandwidth_seconds() * fields / shared
    if bound == "arithmetic":
        return 1e9 * _arithmetic_seconds(name) / 2
    f = noisy()
    return 1e9 * per_iteration(solver(f, model), many=92)[0] / f.size
