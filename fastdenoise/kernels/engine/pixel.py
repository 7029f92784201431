"""Turns a stage, written for one pixel, into the vector loop over part of a row."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES, Lanes, where
from fastdenoise.kernels.engine.operators import HERE, Offset

_INT, _INDEX, _DOUBLE = ir.IntType(32), cgutils.intp_t, ir.DoubleType()

# These scalars hold an address, in pieces of so many bits that float32 keeps them exactly.
ADDRESS, _BITS = ("address0", "address1", "address2"), 22


def address_scalars(address: int) -> dict[str, float]:
    """Return the scalars that tell `Pixel.pass_rows_on` where its numbers are."""
    return {name: (address >> _BITS * k) % 2**_BITS for k, name in enumerate(ADDRESS)}


class Names(NamedTuple):
    """Lists the fields, scalars and sums that a stage may refer to."""

    fields: dict[str, slice]
    scalars: list[str]
    sums: tuple[str, ...]


class Row(NamedTuple):
    """Holds the run-time values that locate a piece of a row, as LLVM values."""

    arena: Any  # pointer to (z, y, field, x)
    shape: list[Any]
    scalars: Any
    sums: Any
    periodic: Any
    folds: list[Any]  # the lengths of the axes that share y, but for the outermost
    depth: Any
    width: Any
    z: Any
    slot: Any  # where row z lies in the arena
    y: Any
    first: Any  # in vectors
    last: Any


def _in_y(offset: Offset) -> Offset:
    """Return the steps along the axes that are folded into y."""
    return (offset[1], *offset[3:])


class Pixel:
    """Gives a stage access to the fields around the current pixel.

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
        self._passes_on = False
        self._totals: dict[str, Any] = {}
        self._written: dict[tuple[str, int], tuple[Any, Lanes]] = {}
        # The (index, length, stride) of each axis within y.
        self._within, index, length, stride = [], row.y, row.shape[1], _INDEX(1)
        for size in row.folds:
            self._within.append((self._setup.urem(index, size), size, stride))
            index, length = self._setup.udiv(index, size), self._setup.udiv(length, size)
            stride = self._setup.mul(stride, size)
        self._within.append((index, length, stride))
        first = self._splat(
            self._setup.trunc(self._setup.mul(row.first, _INDEX(self._count)), _INT)
        )
        self._columns = self._carry(self._setup.add(first, first.type(list(range(self._count)))))
        self._columns.add_incoming(
            self._loop.add(self._columns, first.type([self._count] * self._count)), self._loop.block
        )

    def _carry(self, initial: Any) -> Any:
        """Return a value that starts as `initial`, and that each turn hands to the next."""
        self._loop.position_at_start(self._loop.block)
        carried = self._loop.phi(initial.type)
        self._loop.position_at_end(self._loop.block)
        carried.add_incoming(initial, self._setup.block)
        return carried

    def _splat(self, value: Any) -> Any:
        """Return `value`, repeated over the lanes."""
        blank = ir.Constant(ir.VectorType(value.type, self._count), ir.Undefined)
        first = self._setup.insert_element(blank, value, _INT(0))
        zeros = ir.Constant(ir.VectorType(_INT, self._count), None)
        return self._setup.shuffle_vector(first, blank, zeros)

    def _neighbour(self, index: Any, step: int, size: Any) -> Any:
        """Return `index + step`, wrapped around.

        Unless the borders are periodic, what is read at a wrapped index is dropped later.
        """
        if step == 0:
            return index
        b = self._setup
        moved = b.add(index, _INDEX(step))
        wrapped = _INDEX(0) if step > 0 else b.sub(size, _INDEX(1))
        return b.select(b.icmp_unsigned("<", moved, size), moved, wrapped)

    def _start(self, field: str, component: int, offset: Offset) -> Any:
        """Return a pointer to the start of a field's row, moved by `offset` in z and y."""
        b, (depth, height, fields, pitch) = self._setup, self._row.shape
        z, y = self._neighbour(self._row.slot, offset[0], depth), self._row.y
        for (index, size, stride), step in zip(self._within, _in_y(offset), strict=False):
            y = b.add(y, b.mul(b.sub(self._neighbour(index, step, size), index), stride))
        group = b.mul(b.add(b.mul(z, height), y), fields)
        line = b.add(group, _INDEX(self._names.fields[field].start + component))
        return b.gep(self._row.arena, [b.mul(line, pitch)])

    def _address(self, start: Any, step: int = 0) -> Any:
        element = self._loop.gep(start, [self._loop.add(self._x, _INDEX(step))])
        return self._loop.bitcast(element, ir.VectorType(self._float, self._count).as_pointer())

    def load(self, field: str, component: int = 0, offset: Offset = HERE) -> Lanes:
        """Return a component of a field, at `offset` from the current pixel."""
        if (field, component) in self._written and not any((offset[0], *_in_y(offset))):
            return self._just_stored(*self._written[field, component], offset[2])
        address = self._address(self._start(field, component, offset), offset[2])
        return Lanes(self._loop, self._loop.load(address, align=self._bytes))

    def _just_stored(self, start: Any, value: Lanes, step: int) -> Lanes:
        """Return a value that this loop has stored, from registers.

        A load that straddles two fresh stores would stall.
        """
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
        """Return the run-time number `name`, repeated over the lanes."""
        slot = self._setup.gep(self._row.scalars, [_INDEX(self._names.scalars.index(name))])
        return Lanes(self._loop, self._splat(self._setup.load(slot)))

    def _span(self, size: Any, steps: list[int]) -> tuple[Any, Any]:
        """Return the first index from which `steps` stay inside an axis, and how many do so."""
        b = self._setup
        behind, ahead = (
            b.select(self._row.periodic, _INDEX(0), _INDEX(abs(end(0, 0, *steps))))
            for end in (min, max)
        )
        return behind, b.sub(b.sub(size, ahead), behind)

    def inside(self, offsets: list[Offset]) -> Lanes:
        """Return whether the image has a pixel here and at all of `offsets`.

        Without a step along the row it does not test the row's end, as the padding harms nothing.
        """
        b, row, along = self._setup, self._row, [offset[2] for offset in offsets]
        first, length = self._span(row.width, along)
        others = [(row.z, row.depth), *(axis[:2] for axis in self._within)]
        for axis, (index, size) in enumerate(others):
            steps = [(o[0], *_in_y(o), *[0] * len(others))[axis] for o in offsets]
            if any(steps):
                # An unsigned comparison tests both ends; a row outside gets a span of no pixels.
                start, count = self._span(size, steps)
                fits = b.icmp_unsigned("<", b.sub(index, start), count)
                length = b.select(fits, length, _INDEX(0))
        limit, x = self._splat(b.trunc(length, _INT)), self._columns
        if min(along, default=0) < 0:
            x = self._loop.sub(x, self._splat(b.trunc(first, _INT)))
            return Lanes(self._loop, self._loop.icmp_unsigned("<", x, limit))
        x = x.type(None) if offsets and not any(along) else x
        return Lanes(self._loop, self._loop.icmp_signed("<", x, limit))

    def add(self, name: str, value: Lanes) -> None:
        """Add `value` to a sum over the image. Beyond one lane of one row, that is in float64."""
        if name not in self._totals:
            self._totals[name] = cgutils.alloca_once(self._builder, value.value.type)
            self._setup.store(value.value.type(None), self._totals[name])
        slot = self._totals[name]
        total = Lanes(self._loop, self._loop.load(slot)) + where(self.inside([]), value, 0)
        self._loop.store(total.value, slot)

    def pass_rows_on(self) -> None:
        """Let a C function change the rows that were stored, once the loop has ended.

        It takes a row, its length, and the float64 numbers at `ADDRESS`. The first of those is the
        function's own address.
        """
        self._passes_on = True

    def _call_on_rows(self) -> None:
        b, row, address = self._builder, self._row, _INDEX(0)
        for k, name in enumerate(ADDRESS):
            piece = b.load(b.gep(row.scalars, [_INDEX(self._names.scalars.index(name))]))
            address = b.or_(address, b.shl(b.fptosi(piece, _INDEX), _INDEX(_BITS * k)))
        numbers = b.inttoptr(address, _DOUBLE.as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [row.arena.type, _INDEX, numbers.type])
        function = b.inttoptr(b.fptosi(b.load(numbers), _INDEX), kind.as_pointer())
        first, last = (b.mul(end, _INDEX(self._count)) for end in (row.first, row.last))
        for start, _ in self._written.values():
            b.call(function, [b.gep(start, [first]), b.sub(last, first), numbers])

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
        if self._passes_on:
            self._call_on_rows()
        with b.if_then(row.periodic):
            for start, _ in self._written.values():
                last = b.gep(start, [b.sub(row.width, _INDEX(1))])
                b.store(b.load(last), b.gep(start, [_INDEX(-1)]))
                b.store(b.load(start), b.gep(start, [row.width]))

    def _flush(self, name: str, partial: Any) -> None:
        """Add the lanes of a row's `partial` sum to the sum `name`, in float64."""
        b = self._builder
        if self._bytes == 4:
            partial = b.fpext(partial, ir.VectorType(_DOUBLE, self._count))
        reduce = cgutils.get_or_insert_function(
            b.module,
            ir.FunctionType(_DOUBLE, [_DOUBLE, partial.type]),
            f"llvm.vector.reduce.fadd.v{self._count}f64",
        )
        slot = b.gep(self._row.sums, [_INDEX(self._names.sums.index(name))])
        b.store(b.call(reduce, [b.load(slot), partial], fastmath=("reassoc",)), slot)
