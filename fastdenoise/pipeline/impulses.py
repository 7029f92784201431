"""The step that repairs impulses and specks before the other noise is removed."""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from fastdenoise import models
from fastdenoise.core.problem import Stack, combine
from fastdenoise.pipeline.denoising import Denoise
from fastdenoise.pipeline.step import Rest, unchanged
from fastdenoise.solvers.base import Size, Solved, Watch

RepairModel: TypeAlias = models.L1TV | models.Specks


@dataclass(frozen=True)
class Repair(Denoise):
    """Runs the solver of `model`, and hands its result on. Its stored form is `models.Mixed`."""

    name: ClassVar = "impulses"

    def run(self, stack: Stack, watch: Watch | None, rest: Rest) -> Solved:
        repaired, first = super().run(stack, watch, unchanged)
        out, then = rest(stack.holding(repaired), watch)
        both = combine([first._replace(history=None), then])
        return out, both._replace(objective=then.objective, history=then.history)

    def peak_bytes(self, size: Size, rest: int) -> int:
        return max(super().peak_bytes(size, 0), rest) + size.nbytes
