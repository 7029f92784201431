"""Runs all of an ADMM iteration but its linear solve, in one pass over the image.

The objective is ½‖u − f‖² + w·R(Bu). With the scaled multiplier b, and the prox of (w/rho)·R, one
iteration is

    z = Bu + b
    b⁺ = z − prox(z)
    (I + rho·BᵀB)·δ = f − u + rho·Bᵀ(b − 2b⁺)
    u⁺ = u + δ

This is Algorithm 1 of Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1)
Regularization via ADMM". It solves for the change δ, so their split variable d = prox(z) is never
stored. `prox` has the penalties, and `screened` and `slabs` solve for δ. Where B is not the
gradient, they use a multiple of ∇ᵀ∇ that bounds BᵀB.
"""

from dataclasses import dataclass
from typing import ClassVar

from fastdenoise.kernels import l1tv
from fastdenoise.kernels.engine import lanes
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.pixel import Pixel
from fastdenoise.kernels.engine.scheme import ADJOINT, FORWARD, POINTWISE, Scheme
from fastdenoise.kernels.prox import PENALTIES


@dataclass(frozen=True)
class Splitting(Scheme):
    """Describes the stages of ADMM, for a `fidelity` that is "squared" or "absolute".

    An absolute or blurred fidelity is split off too, with the multiplier `data_dual`. If
    `blurred`, the field `blur` holds Ku, and `observed` marks the pixels that have data.
    """

    fidelity: str = "squared"
    trusting: bool = False
    blurred: bool = False

    stages: ClassVar = {
        "before": ADJOINT,
        "split": FORWARD,
        "first_split": FORWARD,
        "after": ADJOINT,
        "resume": ADJOINT,
        "constrain": POINTWISE,
        "objective": FORWARD,
        "stationarity": ADJOINT,
    }
    fused: ClassVar[tuple[str, ...]] = ("split", "after")
    scalars: ClassVar[tuple[str, ...]] = ("reach", "low", "high")
    term_scalars: ClassVar = ("rho", "step", "shape", "threshold", "weight")
    sums: ClassVar = (*Scheme.sums, "fidelity")

    @property
    def splits_data(self) -> bool:
        """Return whether the fidelity has a split and a multiplier of its own."""
        return self.blurred or self.fidelity == "absolute"

    def own_fields(self) -> dict[str, int]:
        wanted = {"rhs": True, "data_dual": self.splits_data, "free": self.trusting}
        wanted |= dict.fromkeys(("blur", "observed", "data_rhs"), self.blurred)
        return {name: self.geometry.channels for name in wanted if wanted[name]}

    def _adjoints(self, at: Pixel, channel: int) -> Lanes:
        """Return Σ rho·Bᵀb over the terms."""
        parts = (at.scalar(f"rho{t}") * self.adjoint(at, t, channel) for t in self.term_indices)
        return lanes.total(parts)

    def _fitted(self, at: Pixel, channel: int) -> Lanes:
        """Return what is compared with f: u, or Ku under a blur."""
        return at.load("blur" if self.blurred else "u", channel)

    def _if_observed(self, at: Pixel, channel: int, value: Lanes) -> Lanes:
        """Return `value`, or zero at a pixel without data."""
        if self.blurred:
            return value * at.load("observed", channel)
        return self.if_valid(at, channel, value)

    def _data_residual(self, at: Pixel, channel: int) -> Lanes:
        """Return the fidelity's part of the right-hand side, and update its multiplier."""
        f, fitted = at.load("f", channel), self._fitted(at, channel)
        if not self.splits_data:
            return f - fitted
        old = at.load("data_dual", channel)
        z = fitted + old
        if self.fidelity == "squared":
            new = (z - f) * at.scalar("reach")
        else:
            new = z - l1tv.toward_data(at, channel, z, self.trusting and not self.blurred)
        if self.blurred:
            new = self._if_observed(at, channel, new)
        at.store("data_dual", channel, new)
        return old - 2 * new

    def before(self, at: Pixel) -> None:
        """Start the right-hand side as f − u + rho·Bᵀb, while b is still the old multiplier."""
        for channel in self.channels:
            self.tally(at, channel, at.load("u", channel))
            data, adjoints = self._data_residual(at, channel), self._adjoints(at, channel)
            if self.blurred:
                at.store("data_rhs", channel, data)
            at.store("rhs", channel, adjoints if self.blurred else data + adjoints)

    def split(self, at: Pixel) -> None:
        """Update the multiplier: b⁺ = z − prox(z), where z = Bu + b."""
        # The prox keeps the core busy and the memory idle, so fetch the next row meanwhile.
        at.prefetch(2)
        for term in self.term_indices:
            field, slopes = f"dual{term}", self.forward(at, term)
            numbers = [at.scalar(f"{name}{term}") for name in ("step", "shape", "threshold")]
            for group in self.groups(term):
                z = [slopes[i] + at.load(field, i) for i in group]
                removed = PENALTIES[self.terms[term].penalty].removed(z, *numbers)
                for i, value in zip(group, removed, strict=True):
                    at.store(field, i, value)

    def first_split(self, at: Pixel) -> None:
        """Set b⁺ = Bu/2, so that `after` gives the right-hand side for the start d = b = 0.

        The caller then clears the multiplier.
        """
        for term in self.term_indices:
            for i, slope in enumerate(self.forward(at, term)):
                at.store(f"dual{term}", i, 0.5 * slope)

    def after(self, at: Pixel) -> None:
        """Finish the right-hand side by subtracting 2·rho·Bᵀb⁺."""
        for channel in self.channels:
            at.store("rhs", channel, at.load("rhs", channel) - 2 * self._adjoints(at, channel))

    def resume(self, at: Pixel) -> None:
        """Set u = f − rho·Bᵀb, to start on a new f from the old multipliers."""
        for channel in () if self.splits_data else self.channels:
            at.store("u", channel, at.load("f", channel) - self._adjoints(at, channel))

    def stationarity(self, at: Pixel) -> None:
        """Add the square of the dual residual, u − f + rho·Bᵀb, to the sum `change`."""
        for channel in self.channels:
            split = self.splits_data
            data = (
                at.load("data_dual", channel)
                if split
                else at.load("u", channel) - at.load("f", channel)
            )
            at.add("change", lanes.squares([data + self._adjoints(at, channel)]))

    def constrain(self, at: Pixel) -> None:
        """Impose the constraints on the result, as ADMM meets them only in the limit."""
        for channel in self.channels if self.fidelity == "absolute" else ():
            at.store(
                "u", channel, l1tv.constrain(at, channel, at.load("u", channel), self.trusting)
            )

    def objective(self, at: Pixel) -> None:
        """Add the pixel's share of the objective to the sums `penalty` and `fidelity`."""
        for term in self.term_indices:
            slopes, penalty = self.forward(at, term), PENALTIES[self.terms[term].penalty]
            for group in self.groups(term):
                value = penalty.group_value([slopes[i] for i in group], at.scalar(f"shape{term}"))
                at.add("penalty", at.scalar(f"weight{term}") * value)
        for channel in self.channels:
            error = self._fitted(at, channel) - at.load("f", channel)
            cost = 0.5 * error * error if self.fidelity == "squared" else abs(error)
            at.add("fidelity", self._if_observed(at, channel, cost))
