"""Turns a stage, written for one pixel, into the vector loop over part of a row."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES, Lanes, where
from fastdenoise.kernels.engine.operators import HERE, Offset

_INT, _INDEX, _DOUBLE = ir.IntType(32), cgutils.intp_t, ir.DoubleType()


class Names(NamedTuple):
    """What a stage may refer to."""

    fields: dict[str, slice]
    scalars: list[str]
    sums: tuple[str, ...]


class Row(NamedTuple):
    """The run-time values that locate a piece of a row, as LLVM values."""

    arena: Any  # pointer to (z, y, field, x)
    shape: list[Any]
    scalars: Any
    sums: Any
    width: Any
    periodic: Any
    z: Any
    y: Any
    first: Any  # in vectors
    last: Any


class Pixel:
    """A stage's view of the fields around the current pixel.

    What is constant along the row goes before the loop, through `_setup`; the rest goes inside.
    """

    def __init__(self, builder: Any, names: Names, row: Row) -> None:
        self._names, self._row = names, row
        self._float = row.arena.type.pointee
        self._bytes = 4 if isinstance(self._float, ir.FloatType) else 8
        self._count = VECTOR_BYTES // self._bytes
        self._setup = ir.IRBuilder(builder.append_basic_block("row.setup"))
        self._loop = ir.IRBuilder(builder.append_basic_block("row.loop"))
        self._builder = builder
        self._vector = self._loop.phi(_INDEX)
        self._x = self._loop.mul(self._vector, _INDEX(self._count))
        self._totals: dict[str, Any] = {}
        self._written: dict[tuple[str, int], tuple[Any, Lanes]] = {}
        first = self._splat(
            self._setup.trunc(self._setup.mul(row.first, _INDEX(self._count)), _INT)
        )
        self._columns = self._carry(self._setup.add(first, first.type(list(range(self._count)))))
        self._columns.add_incoming(
            self._loop.add(self._columns, first.type([self._count] * self._count)), self._loop.block
        )

    def _carry(self, initial: Any) -> Any:
        """A value handed from one turn of the loop to the next."""
        self._loop.position_at_start(self._loop.block)
        carried = self._loop.phi(initial.type)
        self._loop.position_at_end(self._loop.block)
        carried.add_incoming(initial, self._setup.block)
        return carried

    def _splat(self, value: Any) -> Any:
        blank = ir.Constant(ir.VectorType(value.type, self._count), ir.Undefined)
        first = self._setup.insert_element(blank, value, _INT(0))
        zeros = ir.Constant(ir.VectorType(_INT, self._count), None)
        return self._setup.shuffle_vector(first, blank, zeros)

    def _neighbour(self, index: Any, step: int, size: Any) -> Any:
        """`index + step`, wrapped. Without wrapping borders, what is read there is dropped."""
        if step == 0:
            return index
        b = self._setup
        moved = b.add(index, _INDEX(step))
        wrapped = _INDEX(0) if step > 0 else b.sub(size, _INDEX(1))
        return b.select(b.icmp_unsigned("<", moved, size), moved, wrapped)

    def _start(self, field: str, component: int, offset: Offset) -> Any:
        b, (depth, height, fields, pitch) = self._setup, self._row.shape
        z = self._neighbour(self._row.z, offset[0], depth)
        y = self._neighbour(self._row.y, offset[1], height)
        group = b.mul(b.add(b.mul(z, height), y), fields)
        line = b.add(group, _INDEX(self._names.fields[field].start + component))
        return b.gep(self._row.arena, [b.mul(line, pitch)])

    def _address(self, start: Any, step: int = 0) -> Any:
        element = self._loop.gep(start, [self._loop.add(self._x, _INDEX(step))])
        return self._loop.bitcast(element, ir.VectorType(self._float, self._count).as_pointer())

    def load(self, field: str, component: int = 0, offset: Offset = HERE) -> Lanes:
        if (field, component) in self._written and offset[:2] == (0, 0):
            return self._just_stored(*self._written[field, component], offset[2])
        address = self._address(self._start(field, component, offset), offset[2])
        return Lanes(self._loop, self._loop.load(address, align=self._bytes))

    def _just_stored(self, start: Any, value: Lanes, step: int) -> Lanes:
        """From registers: a load that straddles two fresh stores would stall."""
        if step == 0:
            return value
        assert step == -1, "pixels further along the row are not computed yet"
        b, count = self._setup, self._count
        before = b.gep(start, [b.mul(b.sub(self._row.first, _INDEX(1)), _INDEX(count))])
        previous = self._carry(b.load(b.bitcast(before, value.value.type.as_pointer()), align=1))
        previous.add_incoming(value.value, self._loop.block)
        shift = ir.Constant(ir.VectorType(_INT, count), list(range(count - 1, 2 * count - 1)))
        return Lanes(self._loop, self._loop.shuffle_vector(previous, value.value, shift))

    def store(self, field: str, component: int, value: Lanes) -> None:
        start = self._start(field, component, HERE)
        self._written[field, component] = start, value
        self._loop.store(value.value, self._address(start), align=self._bytes)

    def prefetch(self, layers: int) -> None:
        """Start fetching every field from `layers` further along z."""
        b, (_, height, fields, pitch) = self._setup, self._row.shape
        ahead = b.mul(b.mul(_INDEX(layers), height), b.mul(fields, pitch))
        for field, place in self._names.fields.items():
            for component in range(place.stop - place.start):
                start = b.gep(self._start(field, component, HERE), [ahead])
                native.emit_prefetch(self._loop, self._address(start))

    def scalar(self, name: str) -> Lanes:
        slot = self._setup.gep(self._row.scalars, [_INDEX(self._names.scalars.index(name))])
        return Lanes(self._loop, self._splat(self._setup.load(slot)))

    def inside(self, offsets: list[Offset]) -> Lanes:
        """Whether the image has a pixel here and at all of `offsets`."""
        b, row = self._setup, self._row
        sizes, spans = (*row.shape[:2], row.width), []
        for size, steps in zip(sizes, zip(HERE, *offsets, strict=True), strict=True):
            behind, ahead = (
                b.select(row.periodic, _INDEX(0), _INDEX(abs(end(steps)))) for end in (min, max)
            )
            spans.append((behind, b.sub(b.sub(size, ahead), behind)))
        # Unsigned comparisons test both ends at once; a row outside gets a span of no pixels.
        first, length = spans[2]
        for index, (start, count) in zip((row.z, row.y), spans, strict=False):
            length = b.select(b.icmp_unsigned("<", b.sub(index, start), count), length, _INDEX(0))
        x = self._columns
        if min(offset[2] for offset in (HERE, *offsets)) < 0:
            x = self._loop.sub(x, self._splat(b.trunc(first, _INT)))
        return Lanes(
            self._loop, self._loop.icmp_unsigned("<", x, self._splat(b.trunc(length, _INT)))
        )

    def add(self, name: str, value: Lanes) -> None:
        """Add `value` to a sum over the image, kept in float64."""
        kind = ir.VectorType(_DOUBLE, self._count)
        if name not in self._totals:
            self._totals[name] = cgutils.alloca_once(self._builder, kind)
            self._setup.store(ir.Constant(kind, None), self._totals[name])
        addend = where(self.inside([]), value, 0).value
        addend = self._loop.fpext(addend, kind) if value.single else addend
        slot = self._totals[name]
        self._loop.store(self._loop.fadd(self._loop.load(slot), addend), slot)

    def emit(self, stages: Iterable[Callable[["Pixel"], None]]) -> None:
        """Emit the whole loop at the builder's position. The row must not be empty."""
        for stage in stages:
            stage(self)
        b, loop, row = self._builder, self._loop, self._row
        done = b.append_basic_block("row.done")
        b.branch(self._setup.block)
        self._setup.branch(loop.block)
        following = loop.add(self._vector, _INDEX(1))
        self._vector.add_incoming(row.first, self._setup.block)
        self._vector.add_incoming(following, loop.block)
        loop.cbranch(loop.icmp_signed("<", following, row.last), loop.block, done)
        b.position_at_end(done)
        for name, slot in self._totals.items():
            self._flush(name, b.load(slot))
        with b.if_then(row.periodic):
            for start, _ in self._written.values():
                last = b.gep(start, [b.sub(row.width, _INDEX(1))])
                b.store(b.load(last), b.gep(start, [_INDEX(-1)]))
                b.store(b.load(start), b.gep(start, [row.width]))

    def _flush(self, name: str, partial: Any) -> None:
        b = self._builder
        reduce = cgutils.get_or_insert_function(
            b.module,
            ir.FunctionType(_DOUBLE, [_DOUBLE, partial.type]),
            f"llvm.vector.reduce.fadd.v{self._count}f64",
        )
        slot = b.gep(self._row.sums, [_INDEX(self._names.sums.index(name))])
        b.store(b.call(reduce, [b.load(slot), partial], fastmath=("reassoc",)), slot)
