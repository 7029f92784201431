"""Each solver's distance from the machine's limit.

An iteration can be no faster than its arithmetic on rows that lie in L1, nor than streaming its
fields through memory as often as it does. The larger of the two is its limit. The network can be no
faster than its matrix products on data that lie in L1.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import fastdenoise as fd
from fastdenoise.core.problem import Problem
from fastdenoise.kernels import graph, layers, winograd
from fastdenoise.kernels.dual import PrimalDual
from fastdenoise.kernels.engine import registers, wavefront
from fastdenoise.kernels.engine.scheme import Term
from fastdenoise.kernels.l1tv import FixedPoint
from fastdenoise.options import Options
from fastdenoise.solvers.network import networks
from fastdenoise.solvers.shared.grid import Grid, aligned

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
    halves = np.ones((2, 2**26), np.float32)
    with ThreadPoolExecutor(2) as pool:
        took = seconds(lambda: list(pool.map(lambda half: np.negative(half, half), halves)))[0]
    return took / (2 * halves.size)


def _arithmetic_seconds(name):
    """Per pixel and iteration on one core, for one row that is updated again and again in L1."""
    if name == "tl1":
        # The u-step needs a whole tile, which fits in L2 but not in L1.
        tile = np.resize(noisy(), (64, 512))
        return (
            per_iteration(solver(tile, SOLVERS[name][0], 1, boundary="periodic"), many=400)[0]
            / tile.size
        )
    image = np.resize(noisy(), (1, 3, 384 if name == "tv2" else 768))
    problem = Problem(image, image, (1.0, 1.0), Options())
    terms = (Term(), Term("hessian"))[: 1 + (name == "tv2")]
    scheme = (FixedPoint if name == "l1tv" else PrimalDual)(problem.geometry, terms)
    arena, width = Grid(scheme, problem, SIGMA).arena, image.shape[-1]
    loops = [("dual",), ("primal",)] if scheme.centred else [scheme.fused]
    steps = np.array([[scheme.loops().index(loop), 0, 0, 0, 0, 0, 0] for loop in loops] * 10_000)
    steps[:, wavefront.GROUP] = len(steps)
    arguments = (
        arena,
        np.full((1, len(scheme.parameters())), 0.1, np.float32),
        np.zeros((3, len(scheme.sums))),
        steps,
        np.tile([1, 2], (1, len(steps), 1)),
        np.array([width, width // 16, 0, 1, width // 16]),
    )
    return seconds(lambda: wavefront.kernel(scheme)(1, *arguments))[0] / (10_000 * width)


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


_product = registers.product(registers.PIXELS)


@numba.njit
def _products(memory, size, laps):
    """Multiply six rows by a square matrix of that size, again and again."""
    left, row = np.intp(memory.ctypes.data), size * registers.FLOAT
    right, out = left + 6 * row, left + (6 + size) * row
    for _ in range(laps):
        _product(left, row, registers.FLOAT, right, out, row, size, size, False)


def _multiplications(packed):
    """In the matrix products of a network, for each pixel of the image."""
    total, table = 0, packed.terms(np.zeros(10))[0]
    for layer, terms in zip(graph.graph_of(packed.shape).layers, table, strict=True):
        inner = terms[:, layers.INNER].clip(0)
        if layer.kind == graph.STEP:
            inner = inner[:1] * winograd.POINTS / winograd.SIDE**2
        total += inner.sum() * layer.channels / 4 ** (layer.scale + 1)
    return total


@track("times the arithmetic limit, on one core", [networks.DEFAULT, networks.FAST])
def track_network(name):
    f, memory, laps = noisy(), aligned((60 * 48,), "f4")[0], 500_000
    memory[:], model = 0, fd.solve(f, fd.Learned(network=name)).model
    took, bare = seconds(
        lambda: fd.denoise(f, model, threads=1), lambda: _products(memory, 48, laps)
    )
    rate, count = laps * 6 * 48 * 48 / bare, _multiplications(networks.load(name).packed("grey"))
    print(f"{1e9 * took / f.size:.0f} ns a pixel; {count:.0f} products at {rate / 1e9:.0f} a ns")
    return took / (f.size * count / rate)
