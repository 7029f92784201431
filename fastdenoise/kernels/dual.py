"""Stencils for ½‖u − f‖² + Σ w·‖Bu‖."""

from dataclasses import dataclass
from typing import ClassVar

from fastdenoise.kernels import lanes, prox
from fastdenoise.kernels.lanes import Lanes
from fastdenoise.kernels.pixel import Pixel
from fastdenoise.kernels.scheme import ADJOINT, BOTH, FORWARD, Scheme


@dataclass(frozen=True)
class PrimalDual(Scheme):
    """Chambolle and Pock's accelerated iteration. `leading` is u extrapolated, their ū.

    If `weighted`, the field `weight` scales the weight pixel by pixel.
    """

    weighted: bool = False

    stages: ClassVar = {"dual": FORWARD, "primal": ADJOINT, "measure": BOTH}
    scalars: ClassVar[tuple[str, ...]] = ("pull", "momentum")
    term_scalars: ClassVar = ("weight", "step")
    sums: ClassVar[tuple[str, ...]] = (*Scheme.sums, "gap", "mismatch", "rounding")

    def own_fields(self) -> dict[str, int]:
        return {"leading": self.geometry.channels, **({"weight": 1} if self.weighted else {})}

    def _weight(self, at: Pixel, term: int) -> Lanes:
        weight = at.scalar(f"weight{term}")
        return weight * at.load("weight") if self.weighted else weight

    def _dual_image(self, at: Pixel, channel: int) -> Lanes:
        """f − Bᵀp: the image that the multiplier stands for."""
        pushed = lanes.total(self.adjoint(at, term, channel) for term in self.term_indices)
        return at.load("f", channel) - pushed

    def dual(self, at: Pixel) -> None:
        for term in self.term_indices:
            field, step = f"dual{term}", at.scalar(f"step{term}")
            slopes = self.forward(at, term, "leading")
            for group in self.groups(term):
                moved = [at.load(field, i) + step * slopes[i] for i in group]
                for i, value in zip(
                    group, prox.project(moved, self._weight(at, term)), strict=True
                ):
                    at.store(field, i, value)

    def primal(self, at: Pixel) -> None:
        for channel in self.channels:
            old = at.load("u", channel)
            change = at.scalar("pull") * (self._dual_image(at, channel) - old)
            u = old + change
            at.store("u", channel, u)
            at.store("leading", channel, u + at.scalar("momentum") * change)

    def measure(self, at: Pixel) -> None:
        """The duality gap is `gap` + `mismatch`/2; `rounding` scales what rounding adds to it."""
        level = lanes.total(abs(at.load("u", channel)) for channel in self.channels)
        for term in self.term_indices:
            slopes, weight = self.forward(at, term), self._weight(at, term)
            sizes = (lanes.norm([slopes[i] for i in group]) for group in self.groups(term))
            penalty = weight * lanes.total(sizes)
            pairing = lanes.total(s * at.load(f"dual{term}", i) for i, s in enumerate(slopes))
            at.add("penalty", penalty)
            at.add("gap", penalty - pairing)
            at.add("rounding", penalty + weight * level)
        for channel in self.channels:
            u = at.load("u", channel)
            self.tally(at, channel, u)
            at.add("mismatch", lanes.squares([u - self._dual_image(at, channel)]))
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
