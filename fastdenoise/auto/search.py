"""Chooses among squared-fidelity models, and their weights, on a sample: by SURE or by a pilot."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.auto import risk, spots
from fastdenoise.common.kinds import ChannelNoise
from fastdenoise.core import sample
from fastdenoise.core.problem import Stack
from fastdenoise.noise import draws
from fastdenoise.pipeline.recipe import Recipe
from fastdenoise.solvers import iterative
from fastdenoise.solvers.admm import custom, splitting

# Trials run on about this many pixels.
PIXELS = 2**16
# The search starts at these weights, in σ, which are typical of the best on photographs.
STARTS = {"tv2": 0.45, "logtv": 0.55, "satv": 0.9, "scad": 0.8}
DEFAULT_START = 0.65
# Edges up to this many σ high cost ADMM no further iterations.
LOW_STEP = 12

Family = Callable[[float], models.Squared]
Repair = Callable[[Stack], np.ndarray]


def _start(name: str) -> float:
    return STARTS.get(name, DEFAULT_START)


def family(model: models.Squared) -> Family:
    """Return a function that gives `model` at any weight, with its unset shapes to match."""
    return lambda weight: models.with_shapes(model.replace(weight=weight))


def _blocky(weight: float) -> models.Squared:
    return models.with_shapes(models.MCP(weight, 4 * weight or 1.0))


def rescaled(model: models.Squared, factor: float) -> models.Squared:
    """Return `model` for an image whose values are `factor` times as large."""
    lengths = [f.name for f in dataclasses.fields(model) if "per_weight" in f.metadata]
    given = {name: value for name in ("weight", *lengths) if (value := getattr(model, name))}
    return model.replace(**{name: value * factor for name, value in given.items()})


class Search:
    """Runs trials on a sheet of `patches`, scaled so that the noise has a variance of about 1.

    With a `guide` they are scored by their distance from it, and else by SURE. `repair` fills the
    sheet's impulses, which `patches` marks as missing. If only the weight of a `convex` model is
    sought, half the pixels do, as its error changes little near the best weight.
    """

    def __init__(
        self,
        patches: Stack,
        noise: ChannelNoise,
        guide: np.ndarray | None = None,
        repair: Repair | None = None,
        convex: bool = False,
    ) -> None:
        whole = sample.sheet(patches.images, PIXELS)
        raw, clear = sample.sheet(patches.images, PIXELS // 2) if convex else whole
        data, self.sigma = raw[np.isfinite(raw)], noise.sigma
        centre = float(np.median(data[:: data.size // 1024 | 1])) if data.size else 0.0

        def scaled(images: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray((images.astype(float) - centre) / noise.sigma, raw.dtype)

        self.stack = stack = patches.sample(scaled(raw))
        guide = None if guide is None else scaled(guide)
        self.spots = spots.find(scaled(whole[0]) if convex else stack.images, guide)
        self.risk: risk.Risk | risk.Distance
        if guide is not None:
            self.risk = risk.Distance(stack, guide)
            return
        probe = draws.white(raw.shape)
        if noise.gain:
            bright = draws.local_mean(np.where(np.isfinite(raw), raw - np.float64(noise.dark), 0))
            probe = probe * np.sqrt(noise.floor**2 + noise.gain * bright.clip(0)) / noise.sigma
        self.risk = risk.Risk(
            stack, probe, clear, lambda images: repair(stack.holding(images)) if repair else images
        )

    @functools.cached_property
    def step(self) -> float:
        """Return the largest difference between neighbours along x, in σ."""
        with np.errstate(invalid="ignore"):
            edges = np.diff(self.stack.images)
        return float(abs(edges).max(where=np.isfinite(edges), initial=0))

    def _iterations(self, model: models.Squared) -> int:
        """Return about how many iterations the solver needs. Fewer would hide oversmoothing."""
        if model.name in ("scad", "satv"):
            return 2 * self._iterations(models.TV(model.weight))
        weight = model.weight / custom.weakness(model, 1.0)
        count = max({"tv": 28, "tv2": 40, "tgv": 120}.get(model.name, 20) * weight, 12)
        if type(model) in splitting.SPLITS:
            # ADMM first blurs every edge, and takes the longer to restore it the higher it is.
            count += 18 * math.log2(max(self.step / LOW_STEP, 1))
        return 4 * round(min(count, 160) / 4)

    def risk_of(self, model: models.Squared) -> float:
        """Return the risk of a model whose parameters are in σ."""
        return self.risk(Recipe(denoiser=model), self._iterations(model))

    def _best(
        self, models_at: Family, start: float, first: float | None = None
    ) -> tuple[float, models.Squared]:
        """Return the risk and the model, in the image's units, at the best weight for any spots."""
        weight, value = risk.minimise(
            lambda w: self.risk_of(models_at(w)), start, first, self.risk.least_slope
        )
        model = models_at(weight)
        if self.spots is not None:
            value = self.risk_of(
                model := spots.keeping_flux(self.stack, self.spots, models_at, weight)
            )
        return value, rescaled(model, self.sigma)

    def weight_for(self, model: models.Squared) -> models.Squared:
        """Return `model`, whose set parameters are in the image's units, with the best weight."""
        # On noise alone the risk is too level for a walk to get far from a photograph's weight.
        blank = abs(self.stack.images).mean(dtype=float) < 1.05 * math.sqrt(2 / math.pi)
        start = _start(model.name) * (4 if blank else 1) * custom.weakness(model, self.sigma)
        weight = self._best(family(rescaled(model, 1 / self.sigma)), start)[1].weight
        return family(model)(weight)

    def model(self) -> models.Squared:
        """Return TV2, or a slower penalty that is clearly better: LogTV or, on flat shapes, MCP."""
        value, best = self._best(family(models.TV2()), _start("tv2"))
        # The risk includes the noise's own variance, and its estimate is off by a few per cent.
        error, weight = max(value - 1, 0.02), best.weight / self.sigma
        trials: list[tuple[float, Any, float]] = []
        for models_at, start, margin in (
            (family(models.LogTV()), 1.2 * weight, 0.04 * error),
            (_blocky, max(1.2, 2 * weight), 0.1 * error + 0.005),
        ):
            first = self.risk_of(models_at(start))
            if first < value - margin:
                trials.append((first, models_at, start))
        if not trials:
            return best
        first, models_at, start = min(trials, key=lambda trial: trial[0])
        found, rival = self._best(models_at, start, first)
        return rival if self.spots is None or found < value else best

    def like(self, model: models.Squared) -> models.Squared:
        """Return `model`, which was chosen for another channel, rescaled to suit this one."""
        start = _start(model.name) * iterative.CHROMA_GAIN
        return self._best(lambda w: rescaled(model, w / model.weight), start)[1]
