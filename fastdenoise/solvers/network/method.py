"""Runs `Learned`: the network on planes and volumes, and TV2 on lines, which it cannot take."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from fastdenoise import models
from fastdenoise.core import transforms
from fastdenoise.core.problem import IterationCounts, Stack
from fastdenoise.kernels import balance
from fastdenoise.options import Options
from fastdenoise.solvers.base import Lengths, Method, Reach, Size, Solved, Watch, solve_transformed
from fastdenoise.solvers.network import learned, networks, planes

# TV2 runs this many iterations on a line. The count is fixed, so that tiles agree.
LINE_ITERATIONS = 100
# A pixel's bytes on a device, for each channel of the finest scale and for each plane read.
FEATURE_BYTES, PLANE_BYTES = 10, 40
# What deblurring adds for each pixel, as measured: values, and bytes for NumPy's FFT.
BLUR_VALUES, BLUR_BYTES = 12, 44


class Network(Method[models.Learned]):
    deblurs = weighs_pixels = has_tensor_form = True
    iterates, direct_name = False, learned.NAME

    def __init__(
        self, for_lines: Method[models.TV | models.TV2], deblur: Callable[..., Solved]
    ) -> None:
        self.for_lines, self.deblur = for_lines, deblur

    def _line(self, stack: Stack, model: models.Learned) -> Solved:
        options = Options(boundary=stack.options.boundary, tol=0, max_iter=LINE_ITERATIONS)
        levels = np.array([one.typical for one in model.noise]) * np.atleast_1d(model.weight)
        line = dataclasses.replace(stack, options=options, counts=None)
        out, outcome = self.for_lines.apply(line, models.TV2(tuple(levels.tolist())))
        return out, outcome._replace(converged=True)

    def apply(self, stack: Stack, model: models.Learned, watch: Watch | None = None) -> Solved:
        if stack.psf is not None:
            if len(stack.spacing) == 1:
                raise ValueError("Learned cannot deblur a line; use tv2")
            return self.deblur(stack, model, lambda: watch and watch(1, 1, stack.images.copy))
        if len(stack.spacing) == 1:
            return self._line(stack, model)
        if stack.color == "rgb" and len(stack.spacing) == 3:
            apart = stack.holding(stack.images, "separate")
            basis = transforms.Opponent(stack.images)
            return solve_transformed(basis, apart, lambda s, w: self.apply(s, model, w), watch)
        out, outcome = learned.solve(stack, model)
        if watch:
            watch(1, 1, out.copy)
        return out, outcome

    def halo(self, model: models.Learned, counts: IterationCounts, ndim: int) -> Reach:
        if ndim == 1:
            return self.for_lines.halo(models.TV2(), IterationCounts({"": LINE_ITERATIONS}), ndim)
        return Reach(0, networks.of(model).reach, networks.NEIGHBOURS)

    def alignment(self, model: models.Learned) -> Lengths:
        return Lengths(math.lcm(networks.of(model).stride, balance.CELL))

    def peak_bytes(self, model: models.Learned, size: Size) -> int:
        if len(size.order) == 1:
            return self.for_lines.peak_bytes(models.TV2(), size) + 2 * size.nbytes
        (items, channels, *space), rgb = size.shape, size.color == "rgb"
        *depth, height, width = (space[axis] for axis in size.order)
        kind = "volume" if depth else "colour" if rgb else "grey"
        count = items * math.prod(depth) * (1 if kind == "colour" else channels)
        at_once = planes.planes_at_once(count, height * width)
        tasks = planes.tasks_for(height * width) if at_once == 1 else 1
        shape = networks.of(model).shapes[kind]
        working = at_once * planes.working_bytes(shape, height, width, tasks)
        spectra = size.blurred * (BLUR_VALUES * size.itemsize + BLUR_BYTES) * channels
        # These are the stack's copy, the result, and a copy without holes.
        copies = (3 + (bool(depth) and rgb)) * size.nbytes + 2 * height * width * size.itemsize
        return copies + working + spectra * math.prod(space)

    def device_bytes(self, model: models.Learned, size: Size) -> int:
        if len(size.order) == 1:
            return self.for_lines.device_bytes(models.TV2(), size)
        items, _, *space = size.shape
        *depth, height, width = (space[axis] for axis in size.order)
        kind = "volume" if depth else "colour" if size.color == "rgb" else "grey"
        shape = networks.of(model).shapes[kind]
        count = min(items * math.prod(depth), max(1, planes.BATCH_PIXELS // (height * width)))
        pixels = count * (height + shape.stride) * (width + shape.stride)
        per_pixel = FEATURE_BYTES * shape.widths[0] + PLANE_BYTES * shape.read
        return (4 + 2 * (size.color == "rgb")) * size.nbytes + pixels * per_pixel
