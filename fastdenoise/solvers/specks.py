"""Runs `Specks`, which finds outliers of a few pixels in a plane or a line, and replaces them."""

import itertools

import numpy as np

from fastdenoise import models
from fastdenoise.core.problem import IterationCounts, Outcome, Stack, as_planes
from fastdenoise.noise.peaks import REACH, at, offsets_in, standing_out
from fastdenoise.solvers.base import Method, Reach, Size, Solved, Watch

# So many pixels are searched at once.
_STRIP = 2**18


def _repair(plane: np.ndarray, out: np.ndarray, model: models.Specks) -> None:
    """Lower or raise each speck in `out` towards its surroundings, a strip of rows at a time."""
    rows = max(_STRIP // plane.shape[1], 8 * REACH)
    for height, top in itertools.product((model.bright, -model.dark), range(0, len(plane), rows)):
        if height:
            first = max(top - REACH, 0)
            _, y, x = standing_out(plane[None, first : top + rows + REACH], height, 3)
            own = (y + first >= top) & (y + first < top + rows)
            found = at(plane[None], (0 * y[own], y[own] + first, x[own]))
            hit = found.specks & (found.height / height > 1)
            kept = (1 - min(model.weight, 1)) * found.height[hit]
            out[found.places[1][hit], found.places[2][hit]] = found.ground[hit] + kept


class Despeckling(Method[models.Specks]):
    iterates, direct_name = False, "median"

    def apply(self, stack: Stack, model: models.Specks, watch: Watch | None = None) -> Solved:
        out = stack.images.copy()
        for channel in range(out.shape[1]):
            planes, results = (as_planes(a, stack.axes)[:, channel] for a in (stack.images, out))
            if (one := models.for_channel(model, channel)).weight:
                for index in np.ndindex(planes.shape[:-2]):
                    _repair(planes[index], results[index], one)
        if watch:
            watch(1, 1, out.copy)
        changed = (out != stack.images) & np.isfinite(out)
        removed = abs(out[changed] - stack.images[changed]).sum(dtype=float)
        return out, Outcome(1, True, float(removed), solver=self.direct_name)

    def halo(self, model: models.Specks, counts: IterationCounts, ndim: int) -> Reach:
        return Reach(0, int(abs(offsets_in(ndim == 1)[0]).max()))

    def peak_bytes(self, model: models.Specks, size: Size) -> int:
        return 3 * size.nbytes
