"""The cache-blocked loop that runs many stages of any scheme in one pass over memory.

Each stage trails the one before it by just enough to find its neighbours finished, along all
three axes. Fields are updated in place, no pixel is computed twice, and the result is that of
running the stages one after another.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastdenoise.kernels.engine import native
from fastdenoise.kernels.engine.pixel import Names, Pixel, Row
from fastdenoise.kernels.engine.scheme import Scheme
from fastdenoise.kernels.engine.threads import Kernel

# The columns of a pass's table of steps.
STAGE, ITERATION, LAG_Z, LAG_Y, LAG_X, FUSED = range(6)


def _row_runner(scheme: Scheme) -> Any:
    """An intrinsic that runs the numbered stage on part of one row."""
    names = Names(scheme.fields(), scheme.parameters(), scheme.sums)

    @intrinsic
    def run_row(_typing: Any, arena: Any, table: Any, sums: Any, place: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            fields, numbers, totals = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:3], args, strict=False)
            )
            stage, iteration, width, wraps, z, y, first, last = cgutils.unpack_tuple(
                builder, args[3]
            )
            row = Row(
                fields.data,
                cgutils.unpack_tuple(builder, fields.shape),
                builder.gep(numbers.data, [builder.mul(iteration, z.type(len(names.scalars)))]),
                builder.gep(totals.data, [builder.mul(z, z.type(len(names.sums)))]),
                width,
                cgutils.is_true(builder, wraps),
                *(z, y, first, last),
            )
            for number, loop in enumerate(scheme.loops()):
                with builder.if_then(builder.icmp_signed("==", stage, stage.type(number))):
                    Pixel(builder, names, row).emit(getattr(scheme, name) for name in loop)
            return context.get_dummy_value()

        return types.void(arena, table, sums, place), emit

    return run_row


@functools.cache
def kernel(scheme: Scheme) -> Kernel:
    """The kernel that runs one phase of a pass, as laid out by `solvers.schedule`."""
    run_row = _row_runner(scheme)

    def sweep(
        task: int,
        _tasks: int,
        arena: Any,
        table: Any,
        sums: Any,
        steps: Any,
        spans: Any,
        sizes: Any,
    ) -> None:
        mode = native.swap_float_mode(native.FLUSH_DENORMALS)
        width, vectors, periodic, tile_y, tile_x = sizes[0], sizes[1], sizes[2], sizes[3], sizes[4]
        depth, height, last = arena.shape[0], arena.shape[1], len(steps) - 1
        final_front = spans[task, last, 1] + steps[last, LAG_Z]
        for top in range(0, height + steps[last, LAG_Y], tile_y):
            for left in range(0, vectors + steps[last, LAG_X], tile_x):
                for front in range(spans[task, 0, 0], final_front):
                    taken = -1
                    for step in range(last + 1):
                        z, x = front - steps[step, LAG_Z], left - steps[step, LAG_X]
                        first, end = max(x, 0), min(x + tile_x, vectors)
                        due = spans[task, step, 0] <= z < spans[task, step, 1] and first < end
                        if not due or step == taken:
                            continue
                        stage, iteration = steps[step, STAGE], steps[step, ITERATION]
                        if (
                            steps[step, FUSED]
                            and spans[task, step + 1, 0] <= z < spans[task, step + 1, 1]
                        ):
                            stage, taken = steps[step, FUSED], step + 1
                        if z < 0:
                            z += depth
                        y = top - steps[step, LAG_Y]
                        for row in range(max(y, 0), min(y + tile_y, height)):
                            place = (stage, iteration, width, periodic, z, row, first, end)
                            run_row(arena, table, sums, place)
        native.swap_float_mode(mode)

    return Kernel(sweep, repr(scheme))
