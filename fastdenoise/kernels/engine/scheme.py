"""Describes an iteration to the stencil engine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from fastdenoise.kernels.engine import lanes, operators
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.pixel import Pixel

# Each pair says whether a stage reads neighbours through B, and whether through Bᵀ. That fixes how
# far it trails the stage before it.
POINTWISE, FORWARD, ADJOINT, BOTH = (False, False), (True, False), (False, True), (True, True)


class Geometry(NamedTuple):
    """Holds what a kernel must know about the image when it is compiled."""

    ndim: int
    channels: int = 1
    masked: bool = False
    spaced: bool = False


class Term(NamedTuple):
    """Describes one penalty on Bu.

    The norm is always taken over the channels, and in an isotropic term over the components too.
    """

    operator: str = "gradient"
    isotropic: bool = True
    penalty: str = "l1"


@dataclass(frozen=True)
class Scheme:
    """Describes an iteration as stages that each update a few fields in place, pixel by pixel.

    A stage is a method that takes a `Pixel`. It may read a neighbour only in a field that it
    does not write. Every scheme has the image `f`, the iterate `u` and a multiplier per term.
    Equal schemes share one compiled kernel.
    """

    geometry: Geometry
    terms: tuple[Term, ...]

    stages: ClassVar[dict[str, tuple[bool, bool]]]
    # This forward stage and the adjoint one after it run as one loop where the borders allow.
    fused: ClassVar[tuple[str, ...]] = ("dual", "primal")
    scalars: ClassVar[tuple[str, ...]] = ()
    term_scalars: ClassVar[tuple[str, ...]] = ()
    sums: ClassVar[tuple[str, ...]] = ("residual", "size", "change", "penalty")

    def own_fields(self) -> dict[str, int]:
        """Return the further fields that the scheme needs, and how many components each has."""
        return {}

    def fields(self) -> dict[str, slice]:
        """Return where each field lies among the rows that are stored together."""
        channels = self.geometry.channels
        counts = {"f": channels, "u": channels, **self.own_fields()}
        for term in self.term_indices:
            counts[f"dual{term}"] = channels * len(self.differences(term))
        if self.geometry.masked:
            counts["valid"] = channels
        places, start = {}, 0
        for name, count in counts.items():
            places[name], start = slice(start, start + count), start + count
        return places

    def parameters(self) -> list[str]:
        """Return the names of the run-time numbers. `origin` is where intensity zero lies."""
        per_term = [f"{name}{term}" for term in self.term_indices for name in self.term_scalars]
        densities = (f"density{axis}" for axis in operators.axes(self.geometry.ndim))
        return ["origin", *densities, *self.scalars, *per_term]

    def reach(self, stage: str) -> tuple[int, int]:
        """Return how many pixels behind and ahead `stage` reads, along any axis."""
        forward, adjoint = self.stages[stage]
        centred = self.centred
        return int(adjoint or (forward and centred)), int(forward or (adjoint and centred))

    @property
    def centred(self) -> bool:
        """Return whether B reads behind as well as ahead."""
        return any(term.operator == "hessian" for term in self.terms)

    @property
    def fuses(self) -> bool:
        return bool(self.fused) and not self.centred

    def loops(self) -> list[tuple[str, ...]]:
        """Return the stages in each loop of the kernel. The fused pair, if any, comes last."""
        return [*((name,) for name in self.stages), *[self.fused] * self.fuses]

    @property
    def channels(self) -> range:
        return range(self.geometry.channels)

    @property
    def term_indices(self) -> range:
        return range(len(self.terms))

    def differences(self, term: int) -> list[operators.Difference]:
        return operators.differences(self.terms[term].operator, self.geometry.ndim)

    def groups(self, term: int) -> list[range]:
        """Return the entries of Bu, in groups that each share one norm."""
        count = len(self.differences(term))
        entries = range(count * self.geometry.channels)
        return (
            [entries] if self.terms[term].isotropic else [entries[i::count] for i in range(count)]
        )

    def _per_length(self, at: Pixel, value: Lanes, difference: operators.Difference) -> Lanes:
        """Return a difference divided by the pixel's size along each of its axes."""
        for axis in difference.axes if self.geometry.spaced else ():
            value = value * at.scalar(f"density{axis}")
        return value

    def counts(self, at: Pixel, channel: int, difference: operators.Difference) -> Lanes:
        """Return whether all the pixels of a difference have data."""
        offsets = [offset for offset, _ in difference.taps]
        counts = at.inside(offsets)
        for offset in offsets if self.geometry.masked else ():
            counts &= at.load("valid", channel, offset) > 0
        return counts

    def forward(self, at: Pixel, term: int, field: str = "u") -> list[Lanes]:
        """Return B·field, with zero where a difference touches a missing pixel or the outside."""
        entries = []
        for channel in self.channels:
            for difference in self.differences(term):
                value = lanes.total(k * at.load(field, channel, o) for o, k in difference.taps)
                counts = self.counts(at, channel, difference)
                entries.append(lanes.where(counts, self._per_length(at, value, difference), 0))
        return entries

    def adjoint(
        self,
        at: Pixel,
        term: int,
        channel: int,
        read: Callable[[int, operators.Offset], Lanes] | None = None,
    ) -> Lanes:
        """Return Bᵀ times the term's multiplier, or times what `read` gives.

        It needs no border case, as the entries that `forward` drops stay zero.
        """
        read = read or functools.partial(at.load, f"dual{term}")
        differences, parts = self.differences(term), []
        for entry, difference in enumerate(differences, channel * len(differences)):
            taps = difference.taps
            value = lanes.total(k * read(entry, tuple(-n for n in o)) for o, k in taps)
            parts.append(self._per_length(at, value, difference))
        return lanes.total(parts)

    def if_valid(self, at: Pixel, channel: int, value: Lanes) -> Lanes:
        """Return `value`, or zero at a missing pixel."""
        return value * at.load("valid", channel) if self.geometry.masked else value

    def tally(self, at: Pixel, channel: int, u: Lanes) -> None:
        """Add to ‖f − u‖² and ‖u‖², which the stopping rules compare against."""
        removed, intensity = at.load("f", channel) - u, u - at.scalar("origin")
        at.add("residual", self.if_valid(at, channel, removed * removed))
        at.add("size", self.if_valid(at, channel, intensity * intensity))
