"""Runs the Richardson–Lucy iteration on the CPU. `iteration` has its equations."""

from typing import Any

import numpy as np

from fastdenoise.kernels import deconvolution as kernels
from fastdenoise.kernels.engine import threads
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.iteration import LEAST_SEEN, Exposure, Iteration
from fastdenoise.solvers.shared import fft_plans
from fastdenoise.solvers.shared.grid import aligned

# The transform across the planes gathers so many bytes at a time, in at most so many blocks.
GATHERED_BYTES, MOST_GATHERED = 160_000, 8


def _as_volume(array: np.ndarray) -> np.ndarray:
    """Return a line or a plane as a stack of planes that have one row."""
    return array if array.ndim == 3 else np.atleast_2d(array)[:, None]


def _by_three(values: Any, lacking: Any) -> list[Any]:
    """Return a value for each axis as for the axes of `_as_volume`."""
    *others, last = values
    return [*others, *[lacking] * (2 - len(others)), last]


def _rows(array: np.ndarray) -> np.ndarray:
    """Return a view that says only where each of an array's contiguous rows starts.

    It has one type to Numba, whatever the array's flags, so one compiled kernel serves all.
    """
    volume = _as_volume(array)
    shape, strides = (*volume.shape[:2], 2), (*volume.strides[:2], 0)
    return np.lib.stride_tricks.as_strided(volume, shape, strides, writeable=False)


class Blur:
    """Blurs scenes of one `geometry` by one PSF, and holds the spectrum that lies in between.

    After a step, the spectrum holds the start of the next one. `holder` says whose that is.
    """

    def __init__(self, geometry: Geometry, psf: np.ndarray, dtype: np.dtype) -> None:
        self.geometry, self.psf, self.dtype, block = geometry, psf, dtype, kernels.BLOCK
        depth, height, width = _by_three(geometry.padded, 1)
        blocks = -(-(width + 2) // block)
        self._plans = [fft_plans.get((width,), dtype, "real")]
        self._plans += [fft_plans.get((n, block // 2), dtype, "columns") for n in (height, depth)]
        self.plans = np.concatenate([one.addresses[[0, 1, 3, 2]] for one in self._plans])
        # Rows that lie an even number of cache lines apart would compete for the cache.
        room, lines = blocks * block, blocks * (height | 1)
        self.sizes = np.array([height, width, blocks, room, (height | 1) * block])
        self.tasks = threads.worthwhile(depth * height * width)
        self.spectrum = aligned((depth, (lines | 1) * block), dtype)[0]
        self.transfer = aligned((lines, depth * block), dtype)[0]
        self.together = min(max(GATHERED_BYTES // self.transfer[0].nbytes, 1), MOST_GATHERED)
        lines = max(lines, (1 + self.together) * (depth + 1))
        self.scratch = aligned((self.tasks, 2 * room + lines * block), dtype)[0]
        self.scratch[...] = 0
        self.numbers = np.array([0, 0, 0, 0, 0, 0, 0, 1], dtype)
        self.holder: Any = None
        self.frame, self.scene = self._box(geometry.blurred), self._box(map(slice, geometry.scene))
        kernel = np.divide(geometry.kernel(psf), depth * height * width, dtype=dtype, order="C")
        self.move(kernels.LOAD, corner := self._box(map(slice, kernel.shape)), kernel)
        self.across_planes(kernels.KEEP, corner, corner)

    @staticmethod
    def _box(parts: Any) -> np.ndarray:
        each = [(part.start or 0, part.stop - (part.start or 0)) for part in parts]
        return np.array(_by_three(each, (0, 1)))

    def by_planes(self, step: int, *arguments: Any) -> None:
        shared = self.plans, self.spectrum, self.scratch, self.sizes
        kernels.by_planes(self.tasks, step, *shared, *arguments)

    def move(self, step: int, box: np.ndarray, values: np.ndarray) -> None:
        """Transform `values` into the spectrum, or with `STORE` back from it."""
        no_table = np.zeros((1, 1, 1), self.dtype), *np.zeros((2, 1), np.intp)
        self.by_planes(step, box, _rows(values), _rows(values), *no_table, self.numbers)
        self.holder = None

    def across_planes(self, step: int, given: np.ndarray, wanted: np.ndarray) -> None:
        shared = self.plans, self.spectrum, self.scratch, self.transfer
        kernels.across_planes(self.tasks, step, *shared, given[0], wanted[0], self.together)

    def __call__(self, values: np.ndarray, back: bool = False) -> np.ndarray:
        """Return the frame that a scene gives, or with `back` the adjoint's scene for a frame."""
        given, wanted = (self.frame, self.scene) if back else (self.scene, self.frame)
        out = np.empty(self.geometry.scene if back else self.geometry.frame, self.dtype)
        self.move(kernels.LOAD, given, values)
        self.across_planes(kernels.BLUR_BACK if back else kernels.BLUR, given, wanted)
        self.move(kernels.STORE, wanted, out)
        return out

    def start(self, data: np.ndarray, weights: np.ndarray | None, exposure: Exposure) -> "_OnHost":
        """Take the first step on an image. The steps after it allocate nothing."""
        return _OnHost(self, data, weights, exposure)


class _OnHost(Iteration):
    def __init__(
        self, blur: Blur, data: np.ndarray, weights: np.ndarray | None, exposure: Exposure
    ) -> None:
        super().__init__(data, weights, exposure)
        geometry, dtype, self.blur = blur.geometry, blur.dtype, blur
        if weights is None:
            seen, (*indices, columns) = geometry.seen(blur.psf)
            seen = seen.astype(dtype).take(columns, -1)
            weights = np.broadcast_to(np.ones(data.shape[-1], dtype), data.shape)
        else:
            seen, indices = blur(weights, back=True), [*map(np.arange, geometry.scene[:-1])]
        np.reciprocal(np.maximum(seen, LEAST_SEEN, out=seen), out=seen)
        table = _as_volume(seen), *_by_three([*indices, None], np.zeros(1, np.intp))[:2]
        first = exposure.background, self.pedestal, exposure.saturation, *self.limits
        self.numbers = np.array([*first, 0, 0, 1], dtype)
        self.scene, self.ahead = (np.empty(geometry.scene, dtype) for _ in range(2))
        self.recorded = blur.frame, _rows(data), _rows(weights), *table, self.numbers
        self.sought = blur.scene, _rows(self.scene), _rows(self.ahead), *table, self.numbers
        blur.by_planes(kernels.LIGHT, *self.recorded)
        blur.across_planes(kernels.BLUR_BACK, blur.frame, blur.scene)
        blur.by_planes(kernels.START, *self.sought)
        blur.holder = self.numbers

    def step(self, momentum: float) -> None:
        blur, self.numbers[kernels.MOMENTUM] = self.blur, momentum
        if blur.holder is not self.numbers:
            blur.move(kernels.LOAD, blur.scene, self.ahead)
        blur.across_planes(kernels.BLUR, blur.scene, blur.frame)
        blur.by_planes(kernels.MISFIT, *self.recorded)
        blur.across_planes(kernels.BLUR_BACK, blur.frame, blur.scene)
        blur.by_planes(kernels.UPDATE, *self.sought)
        blur.holder = self.numbers

    def light(self) -> np.ndarray:
        return self.scene[self.blur.geometry.inner]


def blur_on(device: str | None, geometry: Geometry, psf: np.ndarray, dtype: np.dtype) -> Any:
    """Return the blur on a device, or on the CPU for None. Its `start` begins an iteration."""
    if device is None:
        return Blur(geometry, psf, dtype)
    from fastdenoise.solvers.deconvolution.on_device import DeviceBlur

    return DeviceBlur(device, geometry, psf, dtype)
