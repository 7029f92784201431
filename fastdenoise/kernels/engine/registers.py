"""Emits the steps of a layer that must stay in registers: a product and a transform.

Channels are the last axis, and come in multiples of `GROUP`. Data is named by its address, and
steps are in bytes, so that one compiled loop serves rings of rows and plain arrays alike.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.lanes import Lanes

# A group has GROUP channels, and a float has FLOAT bytes.
GROUP, FLOAT = 16, 4
# Six pixels of 16 sums fill 12 of AVX2's 16 registers, and 24 of NEON's 32.
PIXELS = 6
_INDEX = cgutils.intp_t


def _register_lanes(context: Any) -> int:
    """Return how many floats a vector register of this processor holds."""
    features = context.codegen().magic_tuple()[2].split(",")
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


def _pointer(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    start = builder.inttoptr(address, cgutils.voidptr_t)
    offset = _INDEX(offset) if isinstance(offset, int) else offset
    return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())


def _load(builder: Any, address: Any, offset: Any, lanes: int) -> Lanes:
    kind = ir.VectorType(ir.FloatType(), lanes)
    return Lanes(builder, builder.load(_pointer(builder, address, offset, kind), align=FLOAT))


def _store(value: Lanes, address: Any, offset: Any) -> None:
    builder = value.builder
    builder.store(value.value, _pointer(builder, address, offset, value.value.type), align=FLOAT)


def _repeated(builder: Any, address: Any, offset: Any, lanes: int = GROUP) -> Lanes:
    kind = ir.VectorType(ir.FloatType(), lanes)
    one = builder.load(_pointer(builder, address, offset, ir.FloatType()))
    first = builder.insert_element(kind(None), one, _INDEX(0))
    zeros = ir.VectorType(ir.IntType(32), lanes)(None)
    return Lanes(builder, builder.shuffle_vector(first, first, zeros))


def _opaque(builder: Any, value: Any) -> Any:
    """Return an offset whose origin the compiler cannot see.

    It would otherwise keep a pointer for each pixel of a square, far more than there are registers.
    """
    return builder.asm(ir.FunctionType(_INDEX, [_INDEX]), "", "=r,0", [value], side_effect=False)


def _align_stack(builder: Any) -> None:
    """Align the function's stack to a cache line, or each spilled register would straddle two."""
    slot = cgutils.alloca_once(builder, _INDEX)
    slot.align = GROUP * FLOAT
    builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)


def _emit_tile(builder: Any, args: Any, start: Any, rows: int, groups: int) -> None:
    """Emit a tile of the product: `rows` by `groups` vectors, from byte `start` of a row on."""
    left, row_step, inner_step, right, out, out_step, inner, columns, adding = args
    zero = ir.VectorType(ir.FloatType(), GROUP)(None)
    sums = {}
    for row, group in itertools.product(range(rows), range(groups)):
        place = builder.add(start, _INDEX(group * GROUP * FLOAT))
        place = builder.add(place, builder.mul(out_step, _INDEX(row)))
        sums[row, group] = cgutils.alloca_once_value(builder, zero), place
    with builder.if_then(adding):
        for slot, place in sums.values():
            builder.store(_load(builder, out, place, GROUP).value, slot)
    with cgutils.for_range(builder, inner) as loop:
        line = builder.add(start, builder.mul(loop.index, builder.mul(columns, _INDEX(FLOAT))))
        taps = [
            _load(builder, right, builder.add(line, _INDEX(group * GROUP * FLOAT)), GROUP)
            for group in range(groups)
        ]
        for row in range(rows):
            source = builder.add(left, builder.mul(row_step, _INDEX(row)))
            value = _repeated(builder, source, builder.mul(loop.index, inner_step))
            for group, tap in enumerate(taps):
                slot = sums[row, group][0]
                builder.store((Lanes(builder, builder.load(slot)) + value * tap).value, slot)
    for slot, place in sums.values():
        _store(Lanes(builder, builder.load(slot)), out, place)


@functools.cache
def product(rows: int) -> Any:
    """Return an intrinsic that writes `rows` rows of left @ right to `out`, or adds them to it.

    It takes `(left, row_step, inner_step, right, out, out_step, inner, columns, adding)`. `right`
    is contiguous, `inner` by `columns`.
    """

    @intrinsic
    def multiply(
        _typing: Any, a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any, h: Any, i: Any
    ) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            start, end = _INDEX(0), builder.mul(args[-2], _INDEX(FLOAT))
            # With AVX-512 one group is a single register, too few sums to hide their latency.
            for groups in (4, 3, 2, 1) if _register_lanes(context) == GROUP else (1,):
                step = _INDEX(groups * GROUP * FLOAT)
                stop = builder.sub(end, builder.srem(builder.sub(end, start), step))
                with cgutils.for_range_slice(builder, start, stop, step) as (place, _):
                    _emit_tile(builder, args, place, rows, groups)
                start = stop
            return context.get_dummy_value()

        return types.void(*[types.intp] * 8, types.boolean), emit

    return multiply


class Square:
    """Stands for a square of pixels. `square[y, x]` is one register's worth of its channels."""

    def __init__(self, builder: Any, block: Any, number: Any, channel: Any, lanes: int) -> None:
        rows, step, advance = cgutils.unpack_tuple(builder, block)
        self.builder, self.rows, self.lanes = builder, cgutils.unpack_tuple(builder, rows), lanes
        first = builder.mul(number, advance)
        start = _opaque(builder, builder.add(first, channel))
        self._corner = builder.sub(start, channel)
        self._column = functools.cache(
            lambda x: _opaque(builder, builder.add(start, builder.mul(step, _INDEX(x))))
        )

    def _place(self, place: tuple[int, int] | int) -> tuple[Any, Any]:
        """Return the address and the offset of (y, x), or of a constant number of bytes."""
        if isinstance(place, int):
            return self.rows[0], self.builder.add(self._column(0), _INDEX(place))
        return self.rows[place[0]], self._column(place[1])

    def __getitem__(self, place: tuple[int, int] | int) -> Lanes:
        return _load(self.builder, *self._place(place), self.lanes)

    def __setitem__(self, place: tuple[int, int] | int, value: Lanes) -> None:
        _store(value, *self._place(place))

    def prefetch(self, place: tuple[int, int] | int, ahead: int) -> None:
        """Start to fetch what lies so many bytes beyond a place."""
        address, offset = self._place(place)
        offset = self.builder.add(offset, _INDEX(ahead))
        native.emit_prefetch(self.builder, _pointer(self.builder, address, offset, _INDEX), True)

    def repeated(self, y: int, index: int) -> Lanes:
        """Return the float at `index` in a row of the square, repeated over a register."""
        offset = self.builder.add(self._corner, _INDEX(index * FLOAT))
        return _repeated(self.builder, self.rows[y], offset, self.lanes)


def on_squares(formula: Callable[..., None]) -> Any:
    """Return an intrinsic that calls `formula` on a row of squares, for all their channels.

    It takes `(blocks, squares, channels)`, and makes a `Square` of each block. A block holds the
    addresses of its rows, the step to the next column, and the step to the next square.
    """

    @intrinsic
    def apply(_typing: Any, blocks: Any, _squares: Any, _channels: Any) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            _align_stack(builder)
            lanes, each = _register_lanes(context), cgutils.unpack_tuple(builder, args[0])
            span = _INDEX(0), builder.mul(args[2], _INDEX(FLOAT)), _INDEX(lanes * FLOAT)
            with (
                cgutils.for_range(builder, args[1]) as loop,
                cgutils.for_range_slice(builder, *span) as (channel, _),
            ):
                formula(*(Square(builder, one, loop.index, channel, lanes) for one in each))
            return context.get_dummy_value()

        return types.void(blocks, types.intp, types.intp), emit

    return apply


class Rows:
    """Stands for a block in memory. `rows[y, x]` is the vector that starts at that pixel."""

    def __init__(self, builder: Any, block: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self.address, self.pitch = cgutils.unpack_tuple(builder, block)

    def _offset(self, place: int | tuple[int, int]) -> Any:
        y, x = place if isinstance(place, tuple) else (place, 0)
        return self.builder.add(self.builder.mul(self.pitch, _INDEX(y * FLOAT)), _INDEX(x * FLOAT))

    def __getitem__(self, place: int | tuple[int, int]) -> Lanes:
        return _load(self.builder, self.address, self._offset(place), self.lanes)

    def __setitem__(self, place: int, value: Lanes) -> None:
        _store(value, self.address, self._offset(place))


def on_blocks(formula: Callable[..., Lanes | None], lanes: int = GROUP) -> Any:
    """Return an intrinsic that calls `formula` on `(blocks, numbers)`, and sums its lanes.

    A block is its address and its pitch in floats, and the numbers are float32. A formula that
    returns nothing gives 0. The compiler would not vectorise a loop over so short a row.
    """

    @intrinsic
    def apply(_typing: Any, blocks: Any, numbers: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            rows = [Rows(builder, one, lanes) for one in cgutils.unpack_tuple(builder, args[0])]
            values = cgutils.unpack_tuple(builder, args[1], len(numbers))
            slots = [
                builder.ptrtoint(cgutils.alloca_once_value(builder, v), _INDEX) for v in values
            ]
            result = formula(*rows, *(_repeated(builder, slot, 0, lanes) for slot in slots))
            if result is None:
                return ir.FloatType()(0)
            kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), result.value.type])
            name = f"llvm.vector.reduce.fadd.v{lanes}f32"
            total = cgutils.get_or_insert_function(builder.module, kind, name)
            return builder.call(total, [ir.FloatType()(0), result.value], fastmath=("reassoc",))

        return types.float32(blocks, numbers), emit

    return apply
