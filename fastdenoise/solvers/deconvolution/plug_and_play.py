"""Deblurs by half-quadratic splitting, with the network as the prior.

For noise σ, and a level s that falls from step to step, it alternates

    x = argmin ‖Kx − f‖² + STRENGTH·(σ/s)²·‖x − z‖²
    z = the network's result on x, for white noise of level s

The network takes noise without fine detail for texture, so seeded noise makes it white first, and
the last results are averaged. As in `deblur`, the scene goes on beyond the frame.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.core.problem import Outcome, Stack
from fastdenoise.options import Options
from fastdenoise.solvers.deconvolution.deblur import LEAST_LEVEL
from fastdenoise.solvers.deconvolution.geometry import wrapped
from fastdenoise.solvers.network import learned
from fastdenoise.solvers.shared import fft_plans, pyramid

# The steps in which the level falls, those whose results are averaged, and those within each fit.
STEPS, AVERAGED, FIT_STEPS = 14, 32, 8
# The first level, and the ends of the last one's range, in the image's standard deviations.
FIRST, LAST = 0.5, (0.095, 0.22)
# The pull towards the prior, and the share of the level to which the noise is filled up.
STRENGTH, WHITE_SHARE = 0.39, 0.73


class _Fit:
    """Minimises Σ observed·(Kx − f)² + pull·‖x − z‖² by conjugate gradients, for each channel."""

    def __init__(self, psf: np.ndarray, data: np.ndarray, observed: np.ndarray) -> None:
        self.shape, self.axes = data.shape[1:], tuple(range(1, data.ndim))
        self.blur = self._forward(wrapped(psf, self.shape).astype(data.dtype)[None])
        self.observed, self.target = observed, self.blur.conj() * self._forward(data * observed)
        # A real transform holds all but its first and last column for two.
        self.counts = np.where(2 * np.arange(self.blur.shape[-1]) % self.shape[-1], 2, 1)

    def _forward(self, values: np.ndarray) -> np.ndarray:
        return np.fft.rfftn(values, axes=self.axes)

    def _backward(self, spectrum: np.ndarray) -> np.ndarray:
        return np.fft.irfftn(spectrum, self.shape, self.axes)

    def _dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        total = np.sum((a.conj() * b).real * self.counts, self.axes, keepdims=True)
        return np.asarray(total + 1e-30, a.real.dtype)

    def whitening(self, rng: np.random.Generator, noise: Any, pull: Any, level: Any) -> np.ndarray:
        """Return the noise to add, so that what a fit lets through becomes white at `level`."""
        power = abs(self.blur) ** 2
        lacking = np.sqrt(
            (level**2 - noise**2 * power / (power + pull) ** 2).clip(0), dtype=power.dtype
        )
        return self._backward(
            lacking * self._forward(rng.standard_normal(self.observed.shape, np.float32))
        )

    def __call__(self, z: np.ndarray, pull: np.ndarray) -> np.ndarray:
        def times(x: np.ndarray) -> np.ndarray:
            seen = self._forward(self.observed * self._backward(self.blur * x))
            return np.asarray(self.blur.conj() * seen + pull * x)

        x, inverse = self._forward(z), 1 / (abs(self.blur) ** 2 + pull)
        residual = self.target + pull * x - times(x)
        direction = inverse * residual
        size = self._dot(residual, direction)
        for _ in range(1 if self.observed.min() == self.observed.max() == 1 else FIT_STEPS):
            step = size / self._dot(direction, pushed := times(direction))
            x, residual = x + step * direction, residual - step * pushed
            last, size = size, self._dot(residual, inverse * residual)
            direction = inverse * residual + size / last * direction
        return self._backward(x)


def _denoised(stack: Stack, x: np.ndarray, model: models.Learned, step: int) -> np.ndarray:
    """Return the network's result, under a flip, turn and shift by `step` so that errors cancel."""
    plane = [1 + axis for axis in stack.axes[-2:]]
    mirrored = tuple(axis for bit, axis in enumerate(plane) if step >> bit & 1)
    order = plane[:: -1 if step & 4 else 1]
    moves = [0] * x.ndim
    if stack.options.boundary != "periodic":
        moves[plane[0]], moves[plane[1]] = step // 3 % 4, step // 5 % 4
    shown = np.pad(np.flip(x, mirrored), [(move, 0) for move in moves], "reflect")
    shown = np.ascontiguousarray(np.moveaxis(shown, plane, order)[None])
    apart = stack.color == "rgb" and x.ndim > 3
    result = learned.solve(stack.holding(shown, "separate" if apart else None), model)[0][0]
    result = np.moveaxis(result, order, plane)[tuple(slice(move, None) for move in moves)]
    return np.flip(result, mirrored)


def _deblur_image(stack: Stack, item: int, model: models.Learned) -> np.ndarray:
    image, levels = stack.images[item], stack.per_pixel.get("weight")
    psf, known, axes = np.asarray(stack.psf), np.isfinite(image), tuple(range(1, image.ndim))
    blank = ~known.any(axes, keepdims=True)
    filled = np.where(blank, 0, image) if known.all() else pyramid.fill(np.where(blank, 0, image))
    centre = filled.mean(axes, float, keepdims=True)
    contrasts = filled.std(axes, float, keepdims=True)
    each = (models.for_channel(model, c).weight * one.typical for c, one in enumerate(model.noise))
    noise = np.reshape(list(each), contrasts.shape)
    if stack.color == "rgb":
        # The noise is that of luma and chroma.
        contrasts, noise = (np.sqrt(np.mean(one**2)) + 0 * one for one in (contrasts, noise))
    if not contrasts.any():
        return image
    unit = np.where(contrasts > 0, contrasts, 1)
    # Even a noise-free image needs some prior where the blur has erased everything.
    noise = np.maximum(noise / unit, 2e-3)
    reach = [0 if stack.options.boundary == "periodic" else size for size in psf.shape]
    margins = [(0, 0)] + [
        (n // 2, (fft_plans.smooth_length(size + n) - size - n // 2) if n else 0)
        for n, size in zip(reach, image.shape[1:], strict=True)
    ]
    z = np.pad(((filled - centre) / unit).astype(image.dtype), margins, "edge")
    weights = known if levels is None else known / np.square(levels[item].clip(LEAST_LEVEL))
    fit = _Fit(psf, z, np.pad(weights, margins))
    options = Options(boundary=stack.options.boundary)
    plain = dataclasses.replace(stack, options=options, psf=None, per_pixel={})
    last = np.maximum(noise, np.minimum(LAST[0] + 2.5 * noise, LAST[1]))
    falling = [*np.geomspace(np.maximum(FIRST, last), last, STEPS), *[last] * AVERAGED]
    rng, total = np.random.default_rng(0), np.zeros_like(z)
    for step, level in enumerate(falling):
        x = fit(z, pull := (STRENGTH * (noise / level) ** 2).astype(image.dtype))
        x += fit.whitening(rng, noise, pull, WHITE_SHARE * level)
        profiles = tuple(NoiseProfile((0.0,), (one,)) for one in level.ravel())
        z = _denoised(plain, x, model.replace(weight=1.0, noise=profiles), step)
        total += z * (step >= STEPS)
    z = total / AVERAGED
    frame = tuple(
        slice(first, first + size) for (first, _), size in zip(margins, image.shape, strict=True)
    )
    return np.where(known & (contrasts > 0), z[frame] * unit + centre, image)


def solve(
    stack: Stack, model: models.Learned, report: Callable[[], object]
) -> tuple[np.ndarray, Outcome]:
    """Deblur each image, and call `report` after it. The objective is NaN, as there is none."""
    out = np.empty_like(stack.images)
    for item in range(len(out)):
        out[item] = _deblur_image(stack, item, model)
        report()
    return out, Outcome(STEPS + AVERAGED, True, np.nan)
