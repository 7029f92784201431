"""How an iteration is described to the stencil engine."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from fastdenoise.kernels.engine import lanes, operators
from fastdenoise.kernels.engine.lanes import Lanes
from fastdenoise.kernels.engine.pixel import Pixel

# Whether a stage reads its neighbours through (B, Bᵀ). That fixes how far it trails the last.
POINTWISE, FORWARD, ADJOINT, BOTH = (False, False), (True, False), (False, True), (True, True)


class Geometry(NamedTuple):
    """What a kernel must know about the image when it is compiled."""

    ndim: int
    channels: int = 1
    masked: bool = False
    spaced: bool = False


class Term(NamedTuple):
    """One penalty on Bu. Isotropic terms take the norm over components; all do over channels."""

    operator: str = "gradient"
    isotropic: bool = True
    penalty: str = "l1"


@dataclass(frozen=True)
class Scheme:
    """An iteration, as stages that each update a few fields in place, pixel by pixel.

    A stage is a method that takes a `Pixel`. It may read a neighbour only in a field that it
    does not write. Every scheme has the image `f`, the iterate `u` and a multiplier per term.
    Equal schemes share one compiled kernel.
    """

    geometry: Geometry
    terms: tuple[Term, ...]

    stages: ClassVar[dict[str, tuple[bool, bool]]]
    # A forward stage and the adjoint one after it, to run as one loop where the borders allow.
    fused: ClassVar[tuple[str, ...]] = ("dual", "primal")
    scalars: ClassVar[tuple[str, ...]] = ()
    term_scalars: ClassVar[tuple[str, ...]] = ()
    sums: ClassVar[tuple[str, ...]] = ("residual", "size", "change", "penalty")

    def own_fields(self) -> dict[str, int]:
        """The further fields that the scheme needs, and the components of each."""
        return {}

    def fields(self) -> dict[str, slice]:
        """Where each field lies among the rows that are stored together."""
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
        """The numbers given at run time. `origin` is the value that intensity zero has."""
        per_term = [f"{name}{term}" for term in self.term_indices for name in self.term_scalars]
        densities = (f"density{axis}" for axis in operators.axes(self.geometry.ndim))
        return ["origin", *densities, *self.scalars, *per_term]

    def reach(self, stage: str) -> tuple[int, int]:
        """How many pixels behind and ahead `stage` reads, along any axis."""
        forward, adjoint = self.stages[stage]
        centred = self.centred
        return int(adjoint or (forward and centred)), int(forward or (adjoint and centred))

    @property
    def centred(self) -> bool:
        """Whether B reads behind as well as ahead."""
        return any(term.operator == "hessian" for term in self.terms)

    def loops(self) -> list[tuple[str, ...]]:
        """The stages in each loop of the kernel. The fused pair, if there is one, comes last."""
        return [*((name,) for name in self.stages), *([] if self.centred else [self.fused])]

    @property
    def channels(self) -> range:
        return range(self.geometry.channels)

    @property
    def term_indices(self) -> range:
        return range(len(self.terms))

    def differences(self, term: int) -> list[operators.Difference]:
        return operators.differences(self.terms[term].operator, self.geometry.ndim)

    def groups(self, term: int) -> list[range]:
        """The entries of Bu that share one norm."""
        count = len(self.differences(term))
        entries = range(count * self.geometry.channels)
        return (
            [entries] if self.terms[term].isotropic else [entries[i::count] for i in range(count)]
        )

    def _per_length(self, at: Pixel, value: Lanes, difference: operators.Difference) -> Lanes:
        for axis in difference.axes if self.geometry.spaced else ():
            value = value * at.scalar(f"density{axis}")
        return value

    def counts(self, at: Pixel, channel: int, difference: operators.Difference) -> Lanes:
        """Whether all the pixels of a difference have data."""
        offsets = [offset for offset, _ in difference.taps]
        counts = at.inside(offsets)
        for offset in offsets if self.geometry.masked else ():
            counts &= at.load("valid", channel, offset) > 0
        return counts

    def forward(self, at: Pixel, term: int, field: str = "u") -> list[Lanes]:
        """B·field, with zero for a difference that touches a missing pixel or the outside."""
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
        """Bᵀ·multiplier. It needs no border case: the entries that `forward` drops stay zero."""
        read = read or functools.partial(at.load, f"dual{term}")
        differences, parts = self.differences(term), []
        for entry, difference in enumerate(differences, channel * len(differences)):
            taps = difference.taps
            value = lanes.total(k * read(entry, tuple(-n for n in o)) for o, k in taps)
            parts.append(self._per_length(at, value, difference))
        return lanes.total(parts)

    def if_valid(self, at: Pixel, channel: int, value: Lanes) -> Lanes:
        """`value`, or zero at a missing pixel."""
        return value * at.load("valid", channel) if self.geometry.masked else value

    def tally(self, at: Pixel, channel: int, u: Lanes) -> None:
        """Add to ‖f − u‖² and ‖u‖², which the stopping rules compare against."""
        removed, intensity = at.load("f", channel) - u, u - at.scalar("origin")
        at.add("residual", self.if_valid(at, channel, removed * removed))
        at.add("size", self.if_valid(at, channel, intensity * intensity))
