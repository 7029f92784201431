"""The fused pass of ADMM: differences, prox, multiplier update and the next right-hand side.

The u-step solves for the change in u. With z = Bu + b and b⁺ = z − prox(z), its right-hand side
is f − u + rho·Bᵀ(b − 2b⁺), so the split variable d is never stored.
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
    """`fidelity` is "squared" or "absolute".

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
    }
    fused: ClassVar = ("split", "after")
    scalars: ClassVar = ("reach", "low", "high")
    term_scalars: ClassVar = ("rho", "step", "shape", "threshold", "weight")
    sums: ClassVar = (*Scheme.sums, "fidelity")

    @property
    def splits_data(self) -> bool:
        return self.blurred or self.fidelity == "absolute"

    def own_fields(self) -> dict[str, int]:
        wanted = {"rhs": True, "data_dual": self.splits_data, "free": self.trusting}
        wanted |= dict.fromkeys(("blur", "observed", "data_rhs"), self.blurred)
        return {name: self.geometry.channels for name in wanted if wanted[name]}

    def _pushed(self, at: Pixel, channel: int) -> Lanes:
        parts = (at.scalar(f"rho{t}") * self.adjoint(at, t, channel) for t in self.term_indices)
        return lanes.total(parts)

    def _fitted(self, at: Pixel, channel: int) -> Lanes:
        return at.load("blur" if self.blurred else "u", channel)

    def _if_observed(self, at: Pixel, channel: int, value: Lanes) -> Lanes:
        if self.blurred:
            return value * at.load("observed", channel)
        return self.if_valid(at, channel, value)

    def _data_residual(self, at: Pixel, channel: int) -> Lanes:
        """The fidelity's part of the right-hand side."""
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
        """The part of the right-hand side that needs the old multiplier."""
        for channel in self.channels:
            self.tally(at, channel, at.load("u", channel))
            data, pushed = self._data_residual(at, channel), self._pushed(at, channel)
            if self.blurred:
                at.store("data_rhs", channel, data)
            at.store("rhs", channel, pushed if self.blurred else data + pushed)

    def split(self, at: Pixel) -> None:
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
        """Makes `after` give the right-hand side for d = b = 0. The multiplier is then cleared."""
        for term in self.term_indices:
            for i, slope in enumerate(self.forward(at, term)):
                at.store(f"dual{term}", i, 0.5 * slope)

    def after(self, at: Pixel) -> None:
        for channel in self.channels:
            at.store("rhs", channel, at.load("rhs", channel) - 2 * self._pushed(at, channel))

    def resume(self, at: Pixel) -> None:
        """The u that a new f and the old multipliers imply."""
        for channel in () if self.splits_data else self.channels:
            at.store("u", channel, at.load("f", channel) - self._pushed(at, channel))

    def constrain(self, at: Pixel) -> None:
        """ADMM meets its constraints only in the limit; this imposes them on the result."""
        for channel in self.channels if self.fidelity == "absolute" else ():
            at.store(
                "u", channel, l1tv.constrain(at, channel, at.load("u", channel), self.trusting)
            )

    def objective(self, at: Pixel) -> None:
        for term in self.term_indices:
            slopes, penalty = self.forward(at, term), PENALTIES[self.terms[term].penalty]
            for group in self.groups(term):
                value = penalty.group_value([slopes[i] for i in group], at.scalar(f"shape{term}"))
                at.add("penalty", at.scalar(f"weight{term}") * value)
        for channel in self.channels:
            error = self._fitted(at, channel) - at.load("f", channel)
            cost = 0.5 * error * error if self.fidelity == "squared" else abs(error)
            at.add("fidelity", self._if_observed(at, channel, cost))
