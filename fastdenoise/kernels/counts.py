"""The stencil of Σ(u − f·log u) + w·TV(u), for photon counts.

The fidelity's curvature is about 1/f, so each pixel's step is in proportion to f + `floor`.
"""

import functools
from dataclasses import dataclass
from typing import ClassVar

from fastdenoise.kernels.dual import PrimalDual, Reader
from fastdenoise.kernels.engine import lanes
from fastdenoise.kernels.engine.lanes import TINY, Lanes
from fastdenoise.kernels.engine.pixel import Pixel


@dataclass(frozen=True)
class Poisson(PrimalDual):
    """Zero must stay zero on the unit scale. `stride` is the primal step."""

    scalars: ClassVar = (*PrimalDual.scalars, "stride", "floor")
    sums: ClassVar = (*PrimalDual.sums, "fidelity")

    def _dual_step(self, at: Pixel, term: int) -> Lanes:
        offsets = {offset for one in self.differences(term) for offset, _ in one.taps}
        near = (at.load("f", c, offset) for c in self.channels for offset in sorted(offsets))
        most = functools.reduce(lanes.maximum, near)
        return at.scalar(f"step{term}") * lanes.reciprocal(most + at.scalar("floor"))

    def primal(self, at: Pixel) -> None:
        for channel in self.channels:
            old, f = at.load("u", channel), at.load("f", channel)
            step = at.scalar("stride") * (f + at.scalar("floor"))
            half = 0.5 * (old - step * (1 + self._pushed(at, channel)))
            square = half * half + (step * f + TINY)
            # The root of u² − 2·half·u − step·f, in the form that does not cancel.
            far = square * lanes.inverse_sqrt(square) + abs(half)
            new = lanes.where(half > 0, far, step * f * lanes.reciprocal(far))
            u = lanes.maximum(old + at.scalar("relax") * (new - old), 0.5 * new)
            self._move(at, "u", "leading", channel, u, u - old)

    def _measure_fit(self, at: Pixel, channel: int, duals: list[Reader]) -> None:
        """Squares are divided by the variance, which puts them on the objective's scale."""
        u, f = at.load("u", channel), at.load("f", channel)
        precision = self.if_valid(at, channel, 1 / (0.5 * (u + f + at.scalar("floor"))))
        at.add(
            "mismatch", precision * lanes.squares([u * (1 + self._pushed(at, channel, duals)) - f])
        )
        at.add("residual", precision * lanes.squares([u - f]))
        at.add("size", self.if_valid(at, channel, u * u))
        at.add("fidelity", self.if_valid(at, channel, u - f * lanes.log(lanes.maximum(u, TINY))))
