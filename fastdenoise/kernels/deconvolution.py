"""Runs a Richardson–Lucy iteration as four passes over one spectrum, with FFTW's plans.

`by_planes` takes each plane back from the spectrum, applies a pointwise step to each of its rows,
and transforms it again while it is in the cache. `across_planes` transforms along the remaining
axis, multiplies by the blur's transfer function, and transforms back. Rows and planes that are all
padding are never transformed. A two-dimensional image is a stack of planes that have one row.

Complex numbers are pairs of reals here. A plane's spectrum is cut into blocks of `BLOCK` reals
along x, so that FFTW transforms each block along y from one run of memory.
"""

from typing import Any

from fastdenoise.kernels.engine import jit, native
from fastdenoise.kernels.engine.native import at, greater, lesser
from fastdenoise.kernels.engine.threads import Kernel, share

BLOCK = 16
# The steps of `by_planes`. The first two only transform forward, and the last only backward.
LOAD, LIGHT, MISFIT, START, UPDATE, STORE = range(6)
# The steps of `across_planes`: blur, blur by the mirrored PSF, or keep the transfer function.
BLUR, BLUR_BACK, KEEP = range(3)
# The places in `plans` of FFTW's execute function. The plan itself follows each.
ROW, ROW_BACK, COLUMN, COLUMN_BACK, DEPTH, DEPTH_BACK = range(0, 12, 2)
# The places in `numbers`.
BACKGROUND, PEDESTAL, SATURATION, LOW, HIGH, MOMENTUM, ZERO, ONE = range(8)


@jit.helper
def _transform(plans: Any, which: int, source: Any, target: Any) -> None:
    native.execute_plan(plans[which], plans[which + 1], source, target)


@jit.helper
def _clear(values: Any, first: int, end: int) -> None:
    for x in range(first, end):
        values[x] = 0


@jit.helper
def _copy(source: Any, target: Any, count: int) -> None:
    for x in range(count):
        target[x] = source[x]


@jit.helper
def _fetch(values: Any, count: int) -> None:
    """Ask for memory that is needed after the next transform, which itself leaves the bus idle."""
    for x in range(0, count, BLOCK):
        native.prefetch(values, x)


@jit.helper
def _light(row: Any, data: Any, weights: Any, count: int, numbers: Any) -> None:
    """Write the weighted light above the background."""
    background, zero = numbers[BACKGROUND], numbers[ZERO]
    for x in range(count):
        light = weights[x] * (data[x] - background)
        row[x] = light if weights[x] > zero else zero


@jit.helper
def _misfit(row: Any, data: Any, weights: Any, count: int, numbers: Any) -> None:
    """Replace the blurred scene by the weighted ratio of the data to it, less one."""
    background, pedestal = numbers[BACKGROUND], numbers[PEDESTAL]
    saturation, zero = numbers[SATURATION], numbers[ZERO]
    for x in range(count):
        blurred = greater(row[x], zero)
        excess = greater(data[x] - background, -pedestal) - blurred
        # A saturated pixel says only that there was at least so much light.
        excess = greater(excess, zero) if data[x] >= saturation else excess
        misfit = weights[x] * excess / (blurred + pedestal)
        row[x] = misfit if weights[x] > zero else zero


@jit.helper
def _start(row: Any, scene: Any, ahead: Any, steps: Any, count: int, numbers: Any) -> None:
    """Write the first scene, which is a weighted mean of the light."""
    low, high = numbers[LOW], numbers[HIGH]
    for x in range(count):
        scene[x] = ahead[x] = row[x] = lesser(greater(row[x] * steps[x], low), high)


@jit.helper
def _update(row: Any, scene: Any, ahead: Any, steps: Any, count: int, numbers: Any) -> None:
    """Take one step from `ahead`, and write the point from which the next one starts."""
    low, high, one = numbers[LOW], numbers[HIGH], numbers[ONE]
    more, less = one + numbers[MOMENTUM], one - numbers[MOMENTUM]
    third = one / (one + one + one)
    for x in range(count):
        new = lesser(greater(ahead[x] * (one + row[x] * steps[x]), low), high)
        growth = lesser(greater(new / scene[x], third), one / third)
        # This is Padé's approximation of growth ** momentum.
        further = new * ((less + more * growth) / (more + less * growth))
        scene[x] = new
        ahead[x] = row[x] = lesser(greater(further, low), high)


@Kernel
def by_planes(
    task: int, tasks: int, step: int, plans: Any, spectrum: Any, scratch: Any, sizes: Any,
    box: Any, first: Any, second: Any, table: Any, table_planes: Any, table_rows: Any, numbers: Any,
) -> None:  # fmt: skip
    """Apply `step` to a `box` of the padded stack, which holds a start and a size for each axis.

    `first` and `second` have the box's shape. They are the data and their weights, or else the
    scene and the point ahead of it, whose step sizes are rows of `table`. `sizes` holds the padded
    height and width, the number of blocks in a row, a row's room, and a block's room.
    """
    mode = native.swap_float_mode(native.FLUSH_DENORMALS)
    height, width, blocks, room = sizes[0], sizes[1], sizes[2], sizes[3]
    top, rows, left, count, run = box[1, 0], box[1, 1], box[2, 0], box[2, 1], sizes[4]
    row, waves = at(scratch, task, 0), at(scratch, task, room)
    inside = at(row, left)
    for z in range(*share(task, tasks, box[0, 1])):
        stored = at(spectrum, box[0, 0] + z, 0)
        plane = at(scratch, task, 2 * room) if height > 1 else stored
        for k in range(blocks if step >= MISFIT and height > 1 else 0):
            _fetch(at(stored, (k + 1) * run), run)
            _transform(plans, COLUMN_BACK, at(stored, k * run), at(plane, k * run))
        for y in range(rows):
            line, one, other = at(plane, (top + y) * BLOCK), at(first, z, y, 0), at(second, z, y, 0)
            if step >= MISFIT:
                _fetch(one, count)
                _fetch(other, count)
                for k in range(blocks):
                    native.copy_block(at(line, k * run), at(waves, k * BLOCK), BLOCK)
                _transform(plans, ROW_BACK, waves, row)
            if step == STORE:
                _copy(inside, one, count)
                continue
            if step == LOAD:
                _copy(one, inside, count)
            elif step == LIGHT:
                _light(inside, one, other, count, numbers)
            elif step == MISFIT:
                _misfit(inside, one, other, count, numbers)
            else:
                steps = at(table, table_planes[z], table_rows[y], 0)
                if step == START:
                    _start(inside, one, other, steps, count, numbers)
                else:
                    _update(inside, one, other, steps, count, numbers)
            _clear(row, 0, left)
            _clear(row, left + count, width)
            _transform(plans, ROW, row, waves)
            for k in range(blocks):
                native.copy_block(at(waves, k * BLOCK), at(line, k * run), BLOCK)
        for k in range(blocks if step != STORE and height > 1 else 0):
            block = at(plane, k * run)
            _clear(block, 0, top * BLOCK)
            _clear(block, (top + rows) * BLOCK, height * BLOCK)
            _transform(plans, COLUMN, block, at(stored, k * run))
            _clear(at(stored, k * run), height * BLOCK, run)
    native.swap_float_mode(mode)


@Kernel
def across_planes(
    task: int, tasks: int, step: int, plans: Any, spectrum: Any, scratch: Any, transfer: Any,
    given: Any, wanted: Any, together: int,
) -> None:  # fmt: skip
    """Apply `step` to the `given` planes of the spectrum, and write the `wanted` ones.

    Each is a start and a count. `transfer` has a row for each block of a plane. Every plane lies
    on other pages of memory, so a visit to one takes several blocks `together`.
    """
    mode = native.swap_float_mode(native.FLUSH_DENORMALS)
    run, waves = transfer.shape[1], at(scratch, task, 0)
    room = run | BLOCK
    blocks = at(waves, room)
    start, end = share(task, tasks, len(transfer))
    for first in range(start, end, together):
        count = lesser(together, end - first)
        for z in range(given[0], given[0] + given[1]):
            line, own = at(spectrum, z, first * BLOCK), at(blocks, z * BLOCK)
            for k in range(count):
                native.copy_block(at(line, k * BLOCK), at(own, k * room), BLOCK)
        for k in range(count):
            block, factors = at(blocks, k * room), at(transfer, first + k, 0)
            _clear(block, 0, given[0] * BLOCK)
            _clear(block, (given[0] + given[1]) * BLOCK, run)
            if step == KEEP:
                _transform(plans, DEPTH, block, factors)
                continue
            _fetch(factors, run)
            _transform(plans, DEPTH, block, waves)
            for x in range(0, run, BLOCK):
                native.multiply_block(at(waves, x), at(factors, x), BLOCK, step == BLUR_BACK)
            for z in range(*share(k, count, len(spectrum))):
                _fetch(at(spectrum, z, (first + count) * BLOCK), count * BLOCK)
            _transform(plans, DEPTH_BACK, waves, block)
        for z in range(wanted[0], wanted[0] + wanted[1] * (step != KEEP)):
            line, own = at(spectrum, z, first * BLOCK), at(blocks, z * BLOCK)
            for k in range(count):
                native.copy_block(at(own, k * room), at(line, k * BLOCK), BLOCK)
    native.swap_float_mode(mode)
