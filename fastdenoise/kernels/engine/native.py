"""Provides the machine-level operations that Numba lacks."""

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_HAS_MXCSR = platform.machine().lower() in ("x86_64", "amd64")
_INT = ir.IntType(32)
_TASK = ir.FunctionType(ir.VoidType(), [cgutils.intp_t] * 3)

# This value of MXCSR masks all exceptions, and reads and writes denormals as zero. The tails of an
# edge on a zero background decay into denormals, which some x86 cores handle 100 times slower.
FLUSH_DENORMALS = 0x9FC0


@intrinsic
def swap_float_mode(_typing: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode and return the old one. Only x86 needs it."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        if not _HAS_MXCSR:
            return args[0]
        slot = cgutils.alloca_once(builder, _INT)
        pointer = builder.bitcast(slot, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        read, write = (
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
            for name in ("stmxcsr", "ldmxcsr")
        )
        builder.call(read, [pointer])
        old = builder.load(slot)
        builder.store(builder.trunc(args[0], _INT), slot)
        builder.call(write, [pointer])
        return builder.zext(old, args[0].type)

    return types.int64(types.int64), emit


def emit_prefetch(builder: Any, pointer: Any, near: bool = False) -> None:
    """Ask for a cache line to be read into L2, or if `near` into L1. A bad address does no harm."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(
        function, [builder.bitcast(pointer, cgutils.voidptr_t), _INT(0), _INT(2 + near), _INT(1)]
    )


@intrinsic
def prefetch(_typing: Any, row: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature.args[0], args[0])
        emit_prefetch(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.void(row, types.intp), emit


@intrinsic
def at(_typing: Any, data: Any, *indices: Any) -> Any:
    """Return a pointer into an array, by its first indices; or a pointer moved on by an index.

    An array's views and negative indices cost far more to compile than a pointer's one offset.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = zip(cgutils.unpack_tuple(builder, args[1]), signature.args[1], strict=True)
        places = [context.cast(builder, *value, types.intp) for value in values]
        if isinstance(data, types.CPointer):
            return builder.gep(args[0], places)
        field = context.data_model_manager[data].get
        pointer, strides = field(builder, args[0], "data"), field(builder, args[0], "strides")
        for axis, place in enumerate(places):
            step = builder.mul(place, builder.extract_value(strides, axis))
            moved = builder.gep(builder.bitcast(pointer, cgutils.voidptr_t), [step])
            pointer = builder.bitcast(moved, pointer.type)
        return pointer

    return types.CPointer(data.dtype)(data, types.StarArgTuple.from_types(indices)), emit


@intrinsic
def address(_typing: Any, pointer: Any, index: Any) -> Any:
    """Return the address of `pointer[index]` as an integer."""

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.ptrtoint(builder.gep(args[0], args[1:]), cgutils.intp_t)

    return types.intp(pointer, types.intp), emit


def _choosing(relation: str) -> Any:
    """Return an intrinsic for the `min` ("<") or the `max` (">") of two numbers.

    Numba would compile its own anew for each pair of types.
    """

    @intrinsic
    def choose(typing: Any, a: Any, b: Any) -> Any:
        kind = typing.unify_types(types.unliteral(a), types.unliteral(b))

        def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
            compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
            return builder.select(compare(relation, args[1], args[0]), args[1], args[0])

        return kind(kind, kind), emit

    return choose


lesser, greater = _choosing("<"), _choosing(">")


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    is_pointer = isinstance(kind, types.CPointer)
    return value if is_pointer else context.make_array(kind)(context, builder, value).data


@intrinsic(prefer_literal=True)
def copy_block(_typing: Any, source: Any, target: Any, count: Any) -> Any:
    """Copy a constant `count` of values from one pointer to another, as one vector."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        kind = ir.VectorType(args[0].type.pointee, count.literal_value).as_pointer()
        first, second = (builder.bitcast(pointer, kind) for pointer in args[:2])
        builder.store(builder.load(first, align=4), second, align=4)

    return types.void(source, target, count), emit


@intrinsic(prefer_literal=True)
def multiply_block(_typing: Any, values: Any, factors: Any, count: Any, conjugates: Any) -> Any:
    """Multiply a constant `count` of reals, taken as complex pairs, by factors or their conjugates.

    The compiler's own loop would take the pairs apart, and be three times as slow.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None

    def emit(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        lanes = range(count.literal_value)
        kind = ir.VectorType(args[0].type.pointee, len(lanes))
        pointers = [builder.bitcast(pointer, kind.as_pointer()) for pointer in args[:2]]
        a, b = (builder.load(pointer, align=4) for pointer in pointers)
        orders = [k ^ 1 for k in lanes], [k & ~1 for k in lanes], [k | 1 for k in lanes]
        swapped, real, imaginary = (
            builder.shuffle_vector(one, one, ir.VectorType(_INT, len(lanes))(order))
            for one, order in zip((a, b, b), orders, strict=True)
        )
        signs = builder.select(args[3], *(kind([(-1.0) ** (k + s) for k in lanes]) for s in (0, 1)))
        crossed = builder.fmul(builder.fmul(swapped, imaginary), signs)
        builder.store(builder.fadd(builder.fmul(a, real), crossed), pointers[0], align=4)

    return types.void(values, factors, count, types.boolean), emit


@intrinsic
def execute_plan(_typing: Any, function: Any, plan: Any, source: Any, target: Any) -> Any:
    """Call FFTW's `function(plan, source, target)`, given its address and the plan's.

    The source and the target are arrays or pointers.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        void = cgutils.voidptr_t
        arrays = [
            builder.bitcast(_data(context, builder, kind, value), void)
            for kind, value in zip(signature.args[2:], args[2:], strict=True)
        ]
        kind = ir.FunctionType(ir.VoidType(), [void] * 3)
        callee = builder.inttoptr(args[0], kind.as_pointer())
        builder.call(callee, [builder.inttoptr(args[1], void), *arrays])
        return context.get_dummy_value()

    return types.void(types.intp, types.intp, source, target), emit


def task_maker(worker: Any) -> Any:
    """Return an intrinsic that packs a call of the helper `worker` for `run_task`.

    It takes the tuple `args`, and returns the addresses of a C function `(task, tasks, data)` and
    of its data. The data lasts until the calling function returns.
    """

    @intrinsic
    def as_task(typing: Any, args: Any) -> Any:
        kinds = (types.intp, types.intp, *args)
        called = typing.resolve_function_type(types.Dispatcher(worker), kinds, {})

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            code, data = (
                worker.overloads[called.args],
                cgutils.alloca_once_value(builder, values[0]),
            )
            task = ir.Function(builder.module, _TASK, builder.module.get_unique_name("task"))
            task.linkage = "internal"
            task.attributes.add("noinline")
            inner = ir.IRBuilder(task.append_basic_block())
            packed = inner.load(inner.inttoptr(task.args[2], data.type))
            given = [*task.args[:2], *cgutils.unpack_tuple(inner, packed)]
            context.call_internal_no_propagate(inner, code.fndesc, called, given)
            context.add_linking_libs([code.library])
            inner.ret_void()
            addresses = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in (task, data)]
            return context.make_tuple(builder, signature.return_type, addresses)

        return types.UniTuple(types.intp, 2)(args), emit

    return as_task


@intrinsic
def run_task(_typing: Any, function: Any, task: Any, tasks: Any, data: Any) -> Any:
    """Call the C function at the address `function` with `(task, tasks, data)`."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        builder.call(builder.inttoptr(args[0], _TASK.as_pointer()), args[1:])
        return context.get_dummy_value()

    return types.void(types.intp, types.intp, types.intp, types.intp), emit


def _counter(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(
        context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]]
    )


@intrinsic
def add_atomically(_typing: Any, counters: Any, index: Any, amount: Any) -> Any:
    """Add `amount` to a counter, and return its old value.

    A thread that sees the new value also sees all that this thread wrote before.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw(
            "add", _counter(context, builder, signature, args), args[2], "acq_rel"
        )

    return types.intp(counters, types.intp, types.intp), emit


@intrinsic
def wait_for(_typing: Any, counters: Any, index: Any, least: Any) -> Any:
    """Wait until a counter reaches `least`, and offer the core to other threads meanwhile."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = _counter(context, builder, signature, args)
        look, rest, go = (builder.append_basic_block(name) for name in ("look", "rest", "go"))
        builder.branch(look)
        builder.position_at_end(look)
        value = builder.load_atomic(counter, "acquire", cgutils.intp_t.width // 8)
        builder.cbranch(builder.icmp_signed(">=", value, args[2]), go, rest)
        builder.position_at_end(rest)
        name = "SwitchToThread" if platform.system() == "Windows" else "sched_yield"
        builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(_INT, []), name), []
        )
        builder.branch(look)
        builder.position_at_end(go)
        return context.get_dummy_value()

    return types.void(counters, types.intp, types.intp), emit
