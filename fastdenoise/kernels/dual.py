"""Stencils for ½‖u − f‖² + Σ w·‖Bu‖."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from fastdenoise.kernels import prox
from fastdenoise.kernels.engine import lanes
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.operators import HERE, Offset
from fastdenoise.kernels.engine.pixel import Pixel
from fastdenoise.kernels.engine.scheme import ADJOINT, BOTH, FORWARD, Scheme


@dataclass(frozen=True)
class PrimalDual(Scheme):
    """Chambolle and Pock's accelerated iteration, over-relaxed. `leading` is u extrapolated.

    If `weighted`, the field `weight` scales the weight pixel by pixel.
    """

    weighted: bool = False

    stages: ClassVar = {"dual": FORWARD, "primal": ADJOINT, "measure": BOTH}
    scalars: ClassVar[tuple[str, ...]] = ("pull", "momentum", "relax")
    term_scalars: ClassVar = ("weight", "step")
    sums: ClassVar[tuple[str, ...]] = (*Scheme.sums, "gap", "mismatch", "rounding")

    def own_fields(self) -> dict[str, int]:
        return {"leading": self.geometry.channels, **({"weight": 1} if self.weighted else {})}

    def _weight(self, at: Pixel, term: int, offset: Offset = HERE) -> Lanes:
        weight = at.scalar(f"weight{term}")
        return weight * at.load("weight", 0, offset) if self.weighted else weight

    def _feasible(self, at: Pixel, term: int) -> Callable[[int, Offset], Lanes]:
        """Reads the multiplier projected onto its ball, which over-relaxation steps out of."""

        @functools.cache
        def projected(offset: Offset) -> dict[int, Lanes]:
            entries: dict[int, Lanes] = {}
            for group in self.groups(term):
                values = [at.load(f"dual{term}", i, offset) for i in group]
                entries |= zip(
                    group, prox.project(values, self._weight(at, term, offset)), strict=True
                )
            return entries

        return lambda entry, offset: projected(offset)[entry]

    def dual(self, at: Pixel) -> None:
        for term in self.term_indices:
            field, step = f"dual{term}", at.scalar(f"step{term}")
            slopes = self.forward(at, term, "leading")
            for group in self.groups(term):
                olds = [at.load(field, i) for i in group]
                moved = [old + step * slopes[i] for i, old in zip(group, olds, strict=True)]
                news = prox.project(moved, self._weight(at, term))
                for i, old, new in zip(group, olds, news, strict=True):
                    at.store(field, i, old + at.scalar("relax") * (new - old))

    def primal(self, at: Pixel) -> None:
        for channel in self.channels:
            old = at.load("u", channel)
            pushed = lanes.total(self.adjoint(at, term, channel) for term in self.term_indices)
            change = at.scalar("pull") * (at.load("f", channel) - pushed - old)
            u = old + change
            at.store("u", channel, u)
            at.store("leading", channel, u + at.scalar("momentum") * change)

    def measure(self, at: Pixel) -> None:
        """The duality gap is `gap` + `mismatch`/2; `rounding` scales what rounding adds to it."""
        level = lanes.total(abs(at.load("u", channel)) for channel in self.channels)
        duals = [self._feasible(at, term) for term in self.term_indices]
        for term in self.term_indices:
            slopes, weight = self.forward(at, term), self._weight(at, term)
            sizes = (lanes.norm([slopes[i] for i in group]) for group in self.groups(term))
            penalty = weight * lanes.total(sizes)
            pairing = lanes.total(s * duals[term](i, HERE) for i, s in enumerate(slopes))
            at.add("penalty", penalty)
            at.add("gap", penalty - pairing)
            at.add("rounding", penalty + weight * level)
        for channel in self.channels:
            u = at.load("u", channel)
            self.tally(at, channel, u)
            pushed = lanes.total(self.adjoint(at, t, channel, duals[t]) for t in self.term_indices)
            at.add("mismatch", lanes.squares([u - (at.load("f", channel) - pushed)]))
            change = (at.load("leading", channel) - u) / at.scalar("momentum")
            at.add("change", change * change)


@dataclass(frozen=True)
class Reweighted(PrimalDual):
    """Weighted TV, with stages that set the weights from the current image."""

    weighted: bool = True

    stages: ClassVar = {**PrimalDual.stages, "scad": FORWARD, "satv": FORWARD}
    scalars: ClassVar = (*PrimalDual.scalars, "shape")

    def scad(self, at: Pixel) -> None:
        """The weights that majorise SCAD at u. `penalty` gets SCAD's own value there."""
        weight, a = at.scalar("weight0"), at.scalar("shape")
        t, knee = lanes.norm(self.forward(at, 0)), 2 * weight
        excess = lanes.clip(t - knee, 0, (a - 1) * knee)
        slope = 1 - excess / ((a - 1) * knee)
        at.store("weight", 0, lanes.maximum(slope, 0))
        at.add("penalty", weight * (lanes.minimum(t, knee) + excess * (1 + slope) * 0.5))

    def satv(self, at: Pixel) -> None:
        slopes, e, ndim = self.forward(at, 0), at.scalar("shape"), self.geometry.ndim
        parts = (e / (lanes.norm(slopes[axis::ndim]) + e) for axis in range(ndim))
        at.store("weight", 0, lanes.total(parts) * (1 / ndim))


@dataclass(frozen=True)
class Chambolle(Scheme):
    """Chambolle's 2004 projection, as scikit-image runs it."""

    stages: ClassVar = {"primal": ADJOINT, "dual": FORWARD}
    scalars: ClassVar = ("weight", "step")

    def primal(self, at: Pixel) -> None:
        removed = self.adjoint(at, 0, 0)
        at.store("u", 0, at.load("f") - removed)
        at.add("residual", removed * removed)

    def dual(self, at: Pixel) -> None:
        slopes, step, weight = self.forward(at, 0), at.scalar("step"), at.scalar("weight")
        size = lanes.norm(slopes)
        at.add("penalty", weight * size)
        damping = weight / (weight + step * size)
        for i, slope in enumerate(slopes):
            at.store("dual0", i, (at.load("dual0", i) + step * slope) * damping)
