"""Minimises λ‖u − f‖₁ + φ(Bu), with u inside bounds and fixed on trusted pixels.

With the multiplier b, and P the projection onto the unit ball, one iteration is

    b⁺ = P(keep·b + dual_step·Bu)
    x = u − step·Bᵀb⁺
    u⁺ = constrain(f + soft(x − f, reach))

where soft is soft thresholding. With the scalars that `solvers.l1tv` sets, these are Algorithms 1
to 4 of Micchelli et al., "Proximity algorithms for the L1/TV image denoising model".
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastdenoise.kernels import prox
from fastdenoise.kernels.engine import lanes
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.pixel import Pixel
from fastdenoise.kernels.engine.scheme import ADJOINT, FORWARD, Scheme

# The paper's α is for this span of intensities, and its β for this ‖B‖².
PAPER_RANGE, PAPER_NORM = 255, 8


def threshold(iteration: Any, period: int, start: float, maximum: float) -> Any:
    """Return the paper's soft threshold 1/α, for one iteration or an array of them."""
    doublings = np.minimum(np.maximum(iteration // period, 0), 1000)
    return 1 / np.minimum(start * 2.0**doublings, maximum)


def envelope_steps(reach: Any, weight: float, norm: float) -> tuple[Any, Any]:
    """Return dual_step and step of Algorithm 2, for the soft threshold `reach` and ‖B‖²."""
    return 2 / (norm * reach * weight), reach * weight


def constrain(at: Pixel, channel: int, u: Lanes, trusting: bool, bounded: bool = True) -> Lanes:
    """Return the allowed value nearest to `u`: inside the bounds, and `f` where `free` is zero."""
    u = lanes.clip(u, at.scalar("low"), at.scalar("high")) if bounded else u
    return lanes.where(at.load("free", channel) > 0, u, at.load("f", channel)) if trusting else u


def toward_data(at: Pixel, channel: int, u: Lanes, trusting: bool, bounded: bool = True) -> Lanes:
    """Return the prox of the absolute fidelity: `u`, moved toward `f` by at most `reach`."""
    reach = at.scalar("reach")
    return constrain(
        at, channel, lanes.clip(at.load("f", channel), u - reach, u + reach), trusting, bounded
    )


@dataclass(frozen=True)
class FixedPoint(Scheme):
    """Describes the stages of the fixed-point iteration.

    Without `memory`, keep is 0, and the multiplier is the gradient of φ's Moreau envelope
    (Algorithms 2 and 4). With `extrapolate`, B acts on 2u⁺ − u, which gives Chambolle and Pock's
    iteration for inpainting. With `trusting`, the field `free` marks the pixels that may change.
    """

    trusting: bool = False
    memory: bool = False
    extrapolate: bool = False
    bounded: bool = True

    stages: ClassVar = {
        "dual": FORWARD,
        "primal": ADJOINT,
        "measured_primal": ADJOINT,
        "objective": FORWARD,
    }
    scalars: ClassVar = ("dual_step", "keep", "step", "reach", "low", "high", "knee")
    sums: ClassVar = (*Scheme.sums, "fidelity")

    def own_fields(self) -> dict[str, int]:
        wanted = {"free": self.trusting, "leading": self.extrapolate}
        return {name: self.geometry.channels for name in wanted if wanted[name]}

    def dual(self, at: Pixel) -> None:
        """Update the multiplier: b⁺ = P(keep·b + dual_step·Bu)."""
        for term in self.term_indices:
            field = f"dual{term}"
            slopes = self.forward(at, term, "leading" if self.extrapolate else "u")
            for group in self.groups(term):
                values, step = [slopes[i] for i in group], at.scalar("dual_step")
                if self.memory:
                    kept = (at.scalar("keep") * at.load(field, i) for i in group)
                    moved = [step * new + old for new, old in zip(values, kept, strict=True)]
                    values = prox.project(moved, step.like(1))
                else:
                    values = prox.direction(values, 1 / step)
                for i, value in zip(group, values, strict=True):
                    at.store(field, i, value)

    def primal(self, at: Pixel, measured: bool = False) -> None:
        """Update u by the fidelity's prox. If `measured`, add to the stopping rule's sums too."""
        for channel in self.channels:
            old = at.load("u", channel)
            adjoints = lanes.total(self.adjoint(at, term, channel) for term in self.term_indices)
            u = toward_data(
                at, channel, old - at.scalar("step") * adjoints, self.trusting, self.bounded
            )
            at.store("u", channel, u)
            if self.extrapolate:
                at.store("leading", channel, u + (u - old))
            if measured:
                self.tally(at, channel, u)
                at.add("change", lanes.squares([u - old]))

    def measured_primal(self, at: Pixel) -> None:
        self.primal(at, measured=True)

    def objective(self, at: Pixel) -> None:
        """Add the pixel's share of the objective to the sums `penalty` and `fidelity`.

        If `knee` is not zero, φ is replaced by its envelope, which is Huber's function.
        """
        knee = at.scalar("knee")
        for term in self.term_indices:
            slopes = self.forward(at, term)
            for group in self.groups(term):
                t = lanes.norm([slopes[i] for i in group])
                at.add("penalty", lanes.where(t < knee, t * t / (2 * knee), t - 0.5 * knee))
        for channel in self.channels:
            removed = abs(at.load("u", channel) - at.load("f", channel))
            at.add("fidelity", self.if_valid(at, channel, removed))
