"""Holds the primal-dual iterations for ½‖u − f‖² + Σ w·‖Bu‖, and their stopping rule."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from fastdenoise.kernels import prox
from fastdenoise.kernels.engine import lanes
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.operators import HERE, Offset
from fastdenoise.kernels.engine.pixel import Pixel
from fastdenoise.kernels.engine.scheme import ADJOINT, BOTH, FORWARD, Scheme

Reader = Callable[[int, Offset], Lanes]
# The over-relaxation of the primal-dual iterations, which nearly halves their number.
RELAXATION = 1.8
# The first τ and the assumed strong convexity, for a start from u = f.
COLD = 0.4, 0.5


def next_step(step: float, convexity: float) -> float:
    """Return the primal step τ of the next iteration."""
    return step / math.sqrt(1 + 2 * convexity * step)


def steps(done: Any, step: Any, following: Any, norm: float) -> tuple[Any, Any, Any, Any]:
    """Return relax, pull, momentum and the dual step, for one iteration or an array of them.

    `step` and `following` are its τ and the next one's, and `norm` is ‖B‖².
    """
    # The first step brings a warm start's multiplier inside its new ball.
    relax = 1 + (RELAXATION - 1) * (done > 0)
    momentum = (1 + following / step) / RELAXATION - 1
    return relax, RELAXATION * step / (1 + step), momentum, 1 / (norm * step)


def excess(
    residual: float, gap: float, mismatch: float, rounding: float, tol: float, eps: float
) -> float:
    """Return the bound on the error as a multiple of what `tol` allows; at most 1 is converged.

    The first four arguments are sums of `PrimalDual.measure`. The bound may always be as large as
    rounding makes it, as no number of iterations takes it lower.
    """
    error = math.sqrt(max(gap, 0.0) + mismatch / 4) + math.sqrt(mismatch / 4)
    allowed = max(tol * math.sqrt(residual), math.sqrt(2 * eps * rounding))
    return error / allowed if allowed > 0 else math.inf if error > 0 else 0.0


def ahead(done: int, excess: float) -> int:
    """Return how many more iterations to run before the error is measured again.

    The bound falls about as k^-1.8. A multiple of four keeps the count steady under rounding.
    """
    needed = done * (min(max(excess, 1.0), 5.0) ** (1 / 1.8) - 1)
    return 4 * math.ceil(max(needed, done / 16) / 4)


@dataclass(frozen=True)
class PrimalDual(Scheme):
    """Describes Chambolle and Pock's accelerated iteration for ½‖u − f‖², over-relaxed.

    With the multiplier p, and P the projection onto the ball of radius w, one iteration is

        p⁺ = p + relax·(P(p + step·Bū) − p)
        u⁺ = u + pull·(f − Bᵀp⁺ − u)
        ū⁺ = u⁺ + momentum·(u⁺ − u)

    where ū is the field `leading`, and pull = relax·τ/(1 + τ) for the primal step τ. The solver
    sets these scalars for each iteration. See "A first-order primal-dual algorithm for convex
    problems with applications to imaging" (2011).

    If `weighted`, the field `weight` scales w pixel by pixel. If `bounded`, u stays between `low`
    and `high`.
    """

    weighted: bool = False
    bounded: bool = False

    stages: ClassVar = {"dual": FORWARD, "primal": ADJOINT, "measure": BOTH}
    scalars: ClassVar[tuple[str, ...]] = ("pull", "momentum", "relax", "low", "high")
    term_scalars: ClassVar[tuple[str, ...]] = ("weight", "step")
    sums: ClassVar[tuple[str, ...]] = (*Scheme.sums, "gap", "mismatch", "rounding")

    def own_fields(self) -> dict[str, int]:
        return {"leading": self.geometry.channels, **({"weight": 1} if self.weighted else {})}

    def _weight(self, at: Pixel, term: int, offset: Offset = HERE) -> Lanes:
        weight = at.scalar(f"weight{term}")
        return weight * at.load("weight", 0, offset) if self.weighted else weight

    def _radius(self, at: Pixel, term: int, _slopes: list[Lanes]) -> Lanes:
        """Return the radius of the ball that the multiplier is projected onto."""
        return self._weight(at, term)

    def _dual_step(self, at: Pixel, term: int) -> Lanes:
        return at.scalar(f"step{term}")

    def _feasible(self, at: Pixel, term: int) -> Reader:
        """Return a reader of the multiplier projected onto its ball, which relaxation may leave."""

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

    def _adjoints(self, at: Pixel, channel: int, duals: list[Reader] | None = None) -> Lanes:
        """Return Σ Bᵀp over the terms. If `duals` are given, p is read through them."""
        parts = (
            self.adjoint(at, t, channel, duals[t] if duals else None) for t in self.term_indices
        )
        return lanes.total(parts)

    def _allowed(self, at: Pixel, u: Lanes) -> Lanes:
        return lanes.clip(u, at.scalar("low"), at.scalar("high")) if self.bounded else u

    def _move(
        self, at: Pixel, field: str, lead: str, index: int, new: Lanes, change: Lanes
    ) -> None:
        """Store `new` in `field`, and its extrapolation along `change` in `lead`."""
        at.store(field, index, new)
        at.store(lead, index, new + at.scalar("momentum") * change)

    def dual(self, at: Pixel) -> None:
        """Update each multiplier: p⁺ = p + relax·(P(p + step·Bū) − p)."""
        for term in self.term_indices:
            field, step = f"dual{term}", self._dual_step(at, term)
            slopes = self.forward(at, term, "leading")
            for group in self.groups(term):
                olds = [at.load(field, i) for i in group]
                moved = [old + step * slopes[i] for i, old in zip(group, olds, strict=True)]
                news = prox.project(moved, self._radius(at, term, [slopes[i] for i in group]))
                for i, old, new in zip(group, olds, news, strict=True):
                    at.store(field, i, old + at.scalar("relax") * (new - old))

    def primal(self, at: Pixel) -> None:
        """Update u and its extrapolation: u⁺ = u + pull·(f − Bᵀp − u)."""
        for channel in self.channels:
            old = at.load("u", channel)
            change = at.scalar("pull") * (at.load("f", channel) - self._adjoints(at, channel) - old)
            u = self._allowed(at, old + change)
            self._move(at, "u", "leading", channel, u, u - old if self.bounded else change)

    def _measure_term(self, at: Pixel, term: int, dual: Reader) -> Lanes:
        """Add w·‖Bu‖ − ⟨Bu, p⟩ to the sum `gap`, and return the term's penalty w·‖Bu‖."""
        slopes = self.forward(at, term)
        sizes = (lanes.norm([slopes[i] for i in group]) for group in self.groups(term))
        penalty = self._weight(at, term) * lanes.total(sizes)
        at.add("gap", penalty - lanes.total(s * dual(i, HERE) for i, s in enumerate(slopes)))
        return penalty

    def _measure_fit(self, at: Pixel, channel: int, duals: list[Reader]) -> None:
        """Add to `mismatch` the squared distance from u to the best u for this multiplier."""
        u, free = at.load("u", channel), at.load("f", channel) - self._adjoints(at, channel, duals)
        best = self._allowed(at, free)
        self.tally(at, channel, u)
        at.add("mismatch", lanes.squares([u - best]))
        if self.bounded:
            at.add("gap", (u - best) * (best - free))

    def measure(self, at: Pixel) -> None:
        """Add the pixel's share to the sums that the stopping rule reads.

        The duality gap is `gap` + `mismatch`/2. Rounding adds about eps·`rounding` to it.
        """
        level = lanes.total(abs(at.load("u", channel)) for channel in self.channels)
        duals = [self._feasible(at, term) for term in self.term_indices]
        for term in self.term_indices:
            at.add("penalty", penalty := self._measure_term(at, term, duals[term]))
            at.add("rounding", penalty + self._weight(at, term) * level)
        for channel in self.channels:
            self._measure_fit(at, channel, duals)
            change = (at.load("leading", channel) - at.load("u", channel)) / at.scalar("momentum")
            at.add("change", change * change)


@dataclass(frozen=True)
class Concave(PrimalDual):
    """Describes the iteration for a concave penalty R that leaves the whole objective convex.

    The multiplier's ball has the radius w·R′(‖Bū‖) in place of w. The gap then estimates the error,
    and proves nothing.
    """

    term_scalars: ClassVar = (*PrimalDual.term_scalars, "shape")

    def _radius(self, at: Pixel, term: int, slopes: list[Lanes]) -> Lanes:
        penalty = prox.PENALTIES[self.terms[term].penalty]
        return self._weight(at, term) * penalty.slope(lanes.norm(slopes), at.scalar(f"shape{term}"))

    def _feasible(self, at: Pixel, term: int) -> Reader:
        return functools.partial(at.load, f"dual{term}")

    def _measure_term(self, at: Pixel, term: int, dual: Reader) -> Lanes:
        penalty, slopes, values = (
            prox.PENALTIES[self.terms[term].penalty],
            self.forward(at, term),
            [],
        )
        for group in self.groups(term):
            own = [slopes[i] for i in group]
            pairing = lanes.total(slopes[i] * dual(i, HERE) for i in group)
            at.add("gap", abs(self._radius(at, term, own) * lanes.norm(own) - pairing))
            values.append(penalty.group_value(own, at.scalar(f"shape{term}")))
        return self._weight(at, term) * lanes.total(values)


@dataclass(frozen=True)
class Reweighted(PrimalDual):
    """Describes weighted TV, with stages that set the weights from the current image.

    Both follow Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly
    Clipped Absolute Deviation Penalty for Denoising Blocky Images".
    """

    weighted: bool = True

    stages: ClassVar = {**PrimalDual.stages, "scad": FORWARD, "satv": FORWARD}
    scalars: ClassVar = (*PrimalDual.scalars, "shape")

    def scad(self, at: Pixel) -> None:
        """Set the weights that majorise SCAD at u, and add SCAD's own value to `penalty`.

        The factor on w is 1 up to t = ‖∇u‖ = 2w, and max(2aw − t, 0)/(2w·(a − 1)) beyond.
        """
        weight, a = at.scalar("weight0"), at.scalar("shape")
        t, knee = lanes.norm(self.forward(at, 0)), 2 * weight
        excess = lanes.clip(t - knee, 0, (a - 1) * knee)
        slope = 1 - excess / ((a - 1) * knee)
        at.store("weight", 0, lanes.maximum(slope, 0))
        at.add("penalty", weight * (lanes.minimum(t, knee) + excess * (1 + slope) * 0.5))

    def satv(self, at: Pixel) -> None:
        """Set the weights of adaptive TV: the mean over the axes of e/(|∂u| + e)."""
        slopes, e, ndim = self.forward(at, 0), at.scalar("shape"), self.geometry.ndim
        parts = (e / (lanes.norm(slopes[axis::ndim]) + e) for axis in range(ndim))
        at.store("weight", 0, lanes.total(parts) * (1 / ndim))


@dataclass(frozen=True)
class Chambolle(Scheme):
    """Describes Chambolle's projection algorithm, as scikit-image runs it.

        u = f − ∇ᵀp
        p⁺ = (p + step·∇u)/(1 + step·‖∇u‖/weight)

    See "An algorithm for total variation minimization and applications" (2004).
    """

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
