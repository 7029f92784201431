"""Runs the network's kernels plane by plane, each with its colours or its neighbours."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fastdenoise import models
from fastdenoise.common import profiles
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core.problem import Stack, as_planes
from fastdenoise.core.workspace import Workspace
from fastdenoise.kernels import balance, bands, ends, graph, layers, program
from fastdenoise.kernels.engine import threads
from fastdenoise.kernels.engine.registers import GROUP
from fastdenoise.solvers.network import networks, packing
from fastdenoise.solvers.network.networks import NEIGHBOURS
from fastdenoise.solvers.shared.grid import aligned

# The network has seen few contrasts above this many times the noise, and errs in proportion to
# them. So it is not shown what lies that far beyond the measured range of brightness.
SHOWN = 50.0
# Slices further apart than this many pixels say nothing of each other.
FURTHEST_SLICES = 8.0
# On a device, small planes run in batches of about this many pixels.
BATCH_PIXELS = 2**22
# A thread for each plane beats all threads on one. Beyond so many pixels it takes too much memory.
SMALL_PLANE = 2**22
# So many turns of the schedule, about a megapixel, run between two chances to answer Ctrl-C.
TURNS = 1024
# A pixel costs the network this many times what it costs a stencil's pass.
_WORK = 16
# The largest value, in units of the noise. Larger ones would overflow, and mean nothing more.
_LARGEST = 1e7
# The network reads the slices at these distances from its own, in this order.
OFFSETS = np.array([0, *(sign * k for k in range(1, NEIGHBOURS + 1) for sign in (-1, 1))])


class Conditioning(NamedTuple):
    """Describes the noise as the kernels take it. `scaling` is laid out as `ends` says."""

    scaling: np.ndarray
    curves: np.ndarray
    spectra: np.ndarray

    @classmethod
    def of(cls, noise: list[NoiseProfile], weights: list[float]) -> "Conditioning | None":
        """Return the conditioning for each channel's noise and weight, or None if all are 0."""
        levels = [weight * np.array(one.sigma) for one, weight in zip(noise, weights, strict=True)]
        if not (unit := max(float(level[len(level) // 2] or level.max()) for level in levels)):
            return None
        centre = noise[0].brightness[len(noise[0].brightness) // 2]
        curves = np.zeros((len(noise), max(map(len, levels)) + 1, 3), np.float32)
        for curve, one, level in zip(curves, noise, levels, strict=True):
            knots, variance = (np.array(one.brightness) - centre) / unit, (level / unit) ** 2
            lengths, last = knots[1:] - knots[:-1], len(knots)
            curve[0, :2] = variance[0], one.sparse
            curve[1:last].T[:] = knots[:-1], lengths, (variance[1:] - variance[:-1]) / lengths
            curve[last] = knots[-1], 1e30, profiles.top_slope(knots, variance)
        if not curves[:, 1:, 2].any():
            curves = curves[:, :1].copy()
        knots, level = (np.array(noise[0].brightness) - centre) / unit, levels[0] / unit
        # A known sigma says nothing of the range.
        room = SHOWN * max(level.max(), 1) if len(knots) > 3 else _LARGEST
        shown = knots[0] - room, knots[-1] + room + SHOWN**2 * profiles.top_slope(knots, level**2)
        scaling = np.array([centre, unit, max(shown[0], -_LARGEST), min(shown[1], _LARGEST)])
        return cls(scaling, curves, np.array([one.spectrum for one in noise]))


def tasks_for(pixels: int) -> int:
    """Return how many threads are worth using on so many pixels."""
    # Two threads pay on a far smaller plane than many do.
    return max(threads.worthwhile(_WORK * pixels // 4), min(threads.worthwhile(_WORK * pixels), 2))


def working_bytes(shape: graph.Shape, height: int, width: int, tasks: int) -> int:
    """Return the bytes that one plane in progress takes, besides its input and its result."""
    # Rings stop growing with the height, and a plan for a vast image would take long.
    most = 1024 if tasks <= bands.FEW_THREADS else 4096
    arena = bands.plan_for(shape, min(height, most), min(width, 4096), tasks).arena
    floats = arena * max(1, width / 4096) + max(2, tasks) * layers.SCRATCH
    # Balancing keeps levels and sums, which take under half a float for each pixel.
    return int(4 * floats + 2 * height * width * shape.written)


def _halve_weights(weights: np.ndarray | None, planes: int) -> np.ndarray:
    """Return the root mean square of each 2×2 block of (plane, y, x), as (y, x, plane)."""
    if weights is None:
        return np.ones((1, 1, planes), np.float32)
    squares = np.pad(
        np.square(weights, dtype="f4"), [(0, 0), *((0, n % 2) for n in weights.shape[1:])], "edge"
    )
    pairs = squares[:, ::2] + squares[:, 1::2]
    return np.ascontiguousarray(np.moveaxis(np.sqrt(pairs[..., ::2] + pairs[..., 1::2]) / 2, 0, 2))


class Runner:
    """Runs one network on planes of one size. It holds working memory, for one plane at a time."""

    def __init__(self, packed: packing.Packed, height: int, width: int, tasks: int) -> None:
        self.packed, self.tasks, count = packed, tasks, packed.shape.written
        self.plan = plan = bands.plan_for(packed.shape, height, width, tasks)
        arena = aligned((plan.arena + tasks * layers.SCRATCH,), np.float32)[0]
        scratch = arena[plan.arena :].reshape(tasks, -1)
        self.memory = plan.tensors, arena, scratch, packed.weights.ctypes.data
        self.levels = np.empty((*plan.tensors[0, [layers.HEIGHT, layers.WIDTH]], count), "f4")
        down, across = (-(-side // ends.CELL) for side in (height, width))
        self.sums = np.empty((down * ends.CELL // 2, across, count, 2))

    def __call__(
        self, conditioning: Conditioning, terms: np.ndarray, image: np.ndarray, planes: np.ndarray,
        weights: np.ndarray | None, out: np.ndarray, progress: Callable[[int], Any] | None = None,
    ) -> float:  # fmt: skip
        """Write `out` from the `planes` of `image`, both (plane, y, x). Return ‖out − input‖²."""
        tasks, count, every = self.tasks, len(out), self.plan.turns
        source, target = ends.strided(image, False), ends.strided(out, True)
        noise = conditioning.curves, _halve_weights(weights, count)
        self.sums.fill(0)
        for first in range(0, len(every) - 1, TURNS):
            turns = every[first : first + TURNS + 1]
            program.kernel(count)(
                tasks, turns, program.counters_for(turns), self.packed.kinds, terms, *self.memory,
                *noise, source, planes, conditioning.scaling, target, self.levels, self.sums,
                updates=_WORK * out.size,
            )  # fmt: skip
            if progress:
                first, end = turns[[0, -1], bands.JOB] * out.size // every[-1, bands.JOB]
                progress(int(end - first))
        rates, changes = balance.excess(self.sums), np.empty(out.shape[1])
        spare, unit = np.empty((tasks, GROUP)), float(conditioning.scaling[ends.UNIT])
        balance.kernel(count)(
            tasks, source, int(planes[0]), self.levels, rates, unit, spare, target, changes
        )
        return float(changes.sum())


def slice_ratio(stack: Stack) -> float | None:
    """Return the distance between slices in pixels, or None if each plane is solved alone."""
    if len(stack.spacing) < 3:
        return None
    across, *within = (stack.spacing[axis] for axis in stack.axes)
    ratio = across / math.sqrt(within[0] * within[1])
    return None if ratio > FURTHEST_SLICES else max(ratio, 1.0)


def kind_of(stack: Stack) -> str:
    """Return which of a file's networks denoises the stack."""
    is_colour = stack.color == "rgb" and len(stack.spacing) == 2
    return "volume" if slice_ratio(stack) else "colour" if is_colour else "grey"


Job = Callable[[], float]


class Planes:
    """Makes a job for each plane of a stack that has no holes."""

    def __init__(
        self, stack: Stack, images: np.ndarray, out: np.ndarray, model: models.Learned
    ) -> None:
        self.network = networks.load(str(model.network), model.checksum)
        self.images, self.out = as_planes(images, stack.axes), as_planes(out, stack.axes)
        self.memory, weights = stack.workspace or Workspace(), stack.per_pixel.get("weight")
        self.weights = None if weights is None else as_planes(weights, stack.axes)
        self.progress = stack.progress
        self.ratio, self.periodic = slice_ratio(stack), stack.options.boundary == "periodic"

    def _job(
        self, kind: str, conditioning: Conditioning, image: np.ndarray, planes: np.ndarray,
        part: Any,
    ) -> Job:  # fmt: skip
        """Return a job that runs the `kind` of network, and writes the planes at index `part`."""
        out, weights = self.out[part], None if self.weights is None else self.weights[part]
        reach = self.network.reach

        def wrapped(values: Any) -> Any:
            margins = [(0, 0), (reach, reach), (reach, reach)]
            return None if values is None else np.pad(values, margins, "wrap")

        def run() -> float:
            packed, present = self.network.packed(kind), planes[1:] != layers.NONE
            ratio, spectra = self.ratio if kind == "volume" else None, conditioning.spectra
            # The table points into the biases, which must therefore stay alive.
            terms, _biases = self.memory.kept(
                (packed, spectra.tobytes(), ratio, present.tobytes()),
                lambda: packed.terms(profiles.conditioning(spectra, ratio, present)),
            )
            height, width = (side + 2 * reach * self.periodic for side in image.shape[1:])
            size = packed, height, width, tasks_for(height * width)
            runner = self.memory.kept(size, lambda: Runner(*size))
            if not self.periodic:
                return runner(conditioning, terms, image, planes, weights, out, self.progress)
            wide = wrapped(image[planes])
            order = np.where(planes < 0, planes, np.arange(len(planes)))
            result = np.empty_like(wide[: len(out)])
            runner(conditioning, terms, wide, order, wrapped(weights), result)
            out[...] = result[:, reach:-reach, reach:-reach]
            return float(np.sum(np.square(out - image[planes[: len(out)]], dtype=float)))

        return run

    def neighbours(self, z: int) -> np.ndarray:
        """Return a slice's own index and those of its neighbours, with `NONE` beyond the ends."""
        if not self.ratio:
            return np.array([z])
        planes, depth = z + OFFSETS, self.images.shape[2]
        # A slice must not come round as its own neighbour, with the same noise.
        planes = planes % depth if self.periodic and depth >= len(planes) else planes
        return np.where((planes >= 0) & (planes < depth), planes, layers.NONE)

    def at_once(self, jobs: int) -> int:
        """Return how many of its jobs to run side by side."""
        return planes_at_once(jobs, math.prod(self.images.shape[3:]))

    def _places(self) -> Iterator[tuple[int, int]]:
        """Return each plane's item and slice."""
        return itertools.product(range(self.images.shape[0]), range(self.images.shape[2]))

    def in_colour(self, conditioning: Conditioning) -> Iterator[Job]:
        for item, z in self._places():
            part = np.s_[item, :, z]
            yield self._job("colour", conditioning, self.images[part], np.arange(3), part)

    def in_grey(self, conditioning: Conditioning, channel: int) -> Iterator[Job]:
        for item, z in self._places():
            planes = self.neighbours(z)
            image, part = self.images[item, channel], np.s_[item, channel, z : z + 1]
            yield self._job("volume" if self.ratio else "grey", conditioning, image, planes, part)


def planes_at_once(count: int, pixels: int) -> int:
    """Return how many of `count` planes of so many pixels to run side by side."""
    if count <= 1:
        return 1
    small = pixels <= SMALL_PLANE
    return threads.at_once(count, tasks_for(pixels * count) if small else 1, tasks_for(pixels))
