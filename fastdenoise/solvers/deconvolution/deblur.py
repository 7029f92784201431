"""Deblurs by ADMM, with the blur K in the fidelity and Ku split off as a further variable.

The scene goes on beyond the frame, so the unknown image is larger than the photograph by the
PSF's reach, and the fidelity counts the observed pixels alone. Nothing wraps, so nothing rings.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.core.problem import Outcome, Problem
from fastdenoise.kernels.admm import Splitting
from fastdenoise.kernels.engine import operators
from fastdenoise.kernels.engine.scheme import Term
from fastdenoise.solvers.admm import splitting
from fastdenoise.solvers.deconvolution.geometry import wrapped
from fastdenoise.solvers.l1tv import fixed_point
from fastdenoise.solvers.shared import fft_plans, pyramid, stopping
from fastdenoise.solvers.shared.grid import Grid

RULE = stopping.Rule(tol=2e-3, max_iter=2000)
# The soft threshold that converges fastest, as a fraction of the image's standard deviation.
THRESHOLD = 0.25
# ADMM's penalty for TV and TV2, before it is scaled to the contrast.
RHO = 3.0
# The penalty that keeps u within bounds, as a multiple of the gradient's.
BOUNDS_RHO = 1.0
# A pixel's weight is at most that for this share of the usual noise.
LEAST_LEVEL = 0.01


def penalty(weight: float, contrast: float) -> float:
    """Return ADMM's rho for an image whose standard deviation is `contrast`."""
    return max(weight / (THRESHOLD * contrast), 1e-6)


def padded(problem: Problem) -> tuple[np.ndarray, tuple[slice, ...]]:
    """Return a first guess at the wider scene, and the photograph's place in it.

    A strip of missing pixels keeps the scene's ends apart where the FFT wraps around.
    """
    psf: Any = problem.psf
    image = pyramid.fill(problem.image) if problem.masked else problem.image
    if problem.periodic:
        return np.ascontiguousarray(image), (slice(None),)
    margins = [(0, 0), *((size // 2, size // 2) for size in psf.shape)]
    frame = tuple(slice(m, m + size) for (m, _), size in zip(margins, image.shape, strict=True))
    image = np.pad(image, margins, "edge")
    spare = [(0, 0), *((0, fft_plans.smooth_length(size + 1) - size) for size in image.shape[1:])]
    return np.ascontiguousarray(np.pad(image, spare, constant_values=np.nan)), frame


class _UStep:
    """Adds the solution x of (KᵀK + rho·∇ᵀ∇)x = Kᵀ·data_rhs + rhs to u, and Kx to `blur`.

    With `bounds`, u is split off once more, and `excess` is the multiplier of that split.
    """

    def __init__(self, grid: Grid, psf: np.ndarray, rho: float, bounds: Any) -> None:
        self.grid, self.shape = grid, grid.problem.image.shape[1:]
        self.axes = [1 + axis for axis in operators.axes(psf.ndim)]
        blur = self._forward(wrapped(psf, self.shape).reshape(grid["u"][:1].shape))
        self.bounds = bounds and [grid.intensity(end) for end in bounds]
        self.pull = BOUNDS_RHO * rho if bounds else 0.0
        self.excess: Any = 0.0
        diagonal = abs(blur) ** 2 + self.pull
        for axis, size, spacing in zip(self.axes, self.shape, grid.problem.spacing, strict=True):
            waves = np.arange(blur.shape[axis]).reshape(-1, *[1] * (3 - axis))
            diagonal = diagonal + 4 * rho * (np.sin(np.pi * waves / size) / spacing) ** 2
        self.blur = blur.astype(np.result_type(grid.dtype, np.complex64))
        self.inverse = (1 / diagonal).astype(grid.dtype)
        grid["blur"][...] = self._backward(self.blur * self._forward(grid["u"]))

    def _forward(self, values: np.ndarray) -> np.ndarray:
        return np.fft.rfftn(values, axes=self.axes)

    def _backward(self, spectrum: np.ndarray) -> np.ndarray:
        return np.fft.irfftn(spectrum, self.shape, self.axes)

    def __call__(self) -> float:
        grid, rhs = self.grid, self.grid["rhs"]
        if self.bounds:
            old, pushed = self.excess, grid["u"] + self.excess
            self.excess = pushed - pushed.clip(*self.bounds)
            rhs = rhs + self.pull * (old - 2 * self.excess)
        spectrum = self.blur.conj() * self._forward(grid["data_rhs"]) + self._forward(rhs)
        spectrum *= self.inverse
        change = self._backward(spectrum)
        grid["u"][...] += change
        grid["blur"][...] += self._backward(spectrum * self.blur)
        grid.wrap("u")
        return float(np.sum(np.square(change * grid["observed"]), dtype=float))


class Scene:
    """Holds the wider `problem` of the whole scene, and which of its pixels were `observed`."""

    def __init__(self, photograph: Problem, bounds: Any = None) -> None:
        guess, frame = padded(photograph)
        self.bounds = bounds = bounds or photograph.options.bounds
        out, self.observed = np.empty_like(guess), np.zeros(guess.shape, bool)
        self.observed[frame] = np.isfinite(photograph.image)

        # These must not hold the grid, which holds them: it would outlive the solve.
        def crop(store: Callable[[], None]) -> None:
            store()
            photograph.out[...] = out[frame].clip(*bounds) if bounds else out[frame]

        def report(new: int, total: int, store: Callable[[], None]) -> bool:
            return bool(photograph.report and photograph.report(new, total, lambda: crop(store)))

        options = dataclasses.replace(photograph.options, boundary="periodic", bounds=None)
        self.photograph, self.frame, self._crop = photograph, frame, crop
        masked = not photograph.periodic
        self.problem = Problem(guess, out, photograph.spacing, options, masked, None, report)

    def solve(
        self, grid: Grid, laplacian: float, rule: stopping.Rule, objective: Callable[[Grid], float]
    ) -> Outcome:
        grid.assign("observed", self.observed)
        u_step = _UStep(grid, np.asarray(self.photograph.psf), max(laplacian, 1e-9), self.bounds)
        outcome = splitting.run(grid, u_step, rule.given(self.photograph), True, objective)
        self._crop(grid.store)
        return outcome


def squared(problem: Problem, splits: list[splitting.Split], scales: bool = False) -> Outcome:
    """Deblur with a squared fidelity. If `scales`, each split's rho follows the contrast."""
    scene = Scene(problem)
    contrast = float(np.std(scene.problem.image[scene.observed], dtype=float))
    if scales:
        scale = penalty(splits[0].weight, contrast) / splits[0].rho
        splits = [split._replace(rho=split.rho * scale) for split in splits]
    grid = Grid(splitting.scheme(scene.problem, splits, blurred=True), scene.problem, contrast)
    data_rho = min(1.0, 8 * splits[0].rho)
    laplacian = splitting.configure(grid, splits, data_rho)
    grid.set(reach=1 / (1 + data_rho))
    if problem.per_pixel is not None:
        # A pixel with the weight w reaches w/(w + rho) of the way to its data.
        levels = problem.per_pixel.clip(LEAST_LEVEL)
        scene.observed = scene.observed.astype(grid.dtype)
        scene.observed[scene.frame] *= (1 + data_rho) / (1 + data_rho * levels * levels)
    return scene.solve(grid, laplacian, RULE, splitting.objective)


def total_variation(problem: Problem, model: models.TV | models.TV2) -> Outcome:
    """Deblur with the regulariser of TV or TV2."""
    first = splitting.Split(Term("gradient", getattr(model, "isotropic", True)), model.weight, RHO)
    return squared(problem, [first, *splitting.second_order(model, RHO)], scales=True)


def penalised(problem: Problem, model: splitting.Penalised) -> Outcome:
    """Deblur with one of the non-convex penalties of `splitting`."""
    if getattr(model, "solver", None) == "primal-dual":
        raise ValueError('only ADMM can deblur; use solver="admm"')
    return squared(problem, splitting.SPLITS[type(model)](model))


def absolute(problem: Problem, model: models.L1TV) -> Outcome:
    """Deblur by FTVd. Impulses say nothing of the scene, so they count as not observed."""
    scene = Scene(problem, model.bounds)
    scheme = Splitting(scene.problem.geometry, fixed_point.terms(model), "absolute", blurred=True)
    fixed_point.set_bounds(grid := Grid(scheme, scene.problem, model.data_range), None)
    laplacian = fixed_point.configure_ftvd(grid, model)
    if (impulses := fixed_point.free_pixels(problem, model)) is not None:
        scene.observed[scene.frame] &= ~impulses
        grid.load(padded(dataclasses.replace(problem, image=problem.out))[0], "u")
    return scene.solve(grid, laplacian, fixed_point.FTVD_RULE, fixed_point.ftvd_objective)
