"""Runs TV and L1/TV wholly in compiled code and on one thread, for callers that are compiled too.

The stages and the steps' formulas are those of the solvers.
"""

import functools
from typing import Any

import numpy as np

from fastdenoise.kernels import dual, l1tv, transfer
from fastdenoise.kernels.engine import jit, native, operators, wavefront
from fastdenoise.kernels.engine.lanes import VECTOR_BYTES
from fastdenoise.kernels.engine.scheme import Geometry, Scheme, Term

# L1/TV's first and greatest α, and the period in which it doubles. TV has none.
Schedule = tuple[tuple[float, float], int] | None
# The iterations that share one pass over the image keep at most so many bytes in use.
CACHED_BYTES = 400_000
_tv_steps, _next_step = jit.helper(dual.steps), jit.helper(dual.next_step)
_threshold, _l1_steps = jit.helper(l1tv.threshold), jit.helper(l1tv.envelope_steps)


@jit.helper
def _extent(image: Any, lows: Any, highs: Any) -> tuple[float, float, int]:
    """Return the least and the greatest pixel of (row, x), and how many pixels are missing."""
    missing, low, high = 0, np.inf, -np.inf
    for x in range(len(lows)):
        lows[x], highs[x] = np.inf, -np.inf
    for row in image:
        missing += transfer.widen(row, lows, highs)
    for x in range(len(lows)):
        low, high = min(low, lows[x]), max(high, highs[x])
    return low, high, missing


@jit.minor_helper
def _centre(values: Any, few: Any, otherwise: float) -> float:
    """Return the median of a few values, as `ScaledProblem` does. They are sorted into `few`."""
    count = 0
    for k in range(0, len(values), len(values) // transfer.SAMPLE | 1):
        if abs(values[k]) < np.inf:
            transfer.insert(few, count, values[k])
            count += 1
    return few[count // 2] if count else otherwise  # type: ignore[no-any-return]


def _iterator(scheme: Scheme) -> Any:
    """Return a helper that solves (z, y, x) in place, with a row of `table` for each iteration."""
    run_row, stage = wavefront.row_runner(scheme), scheme.loops().index(scheme.fused)
    places, masked = scheme.fields(), scheme.geometry.masked
    fields, started = [*places.values()][-1].stop, 2 + ("leading" in places)

    def iterate(image: Any, table: Any, scaling: Any, memory: Any, sums: Any, sizes: Any) -> None:
        depth, height, width = image.shape
        zero = depth - depth
        for z in range(depth):
            for y in range(height):
                rows = memory[z, y]
                for field in range(started):
                    transfer.load_row(image[z, y], scaling, rows[field])
                for x in range(width * masked):
                    rows[fields - 1, x] = abs(image[z, y, x]) < np.inf
        vectors = -(-width * memory.itemsize // VECTOR_BYTES)
        together = max(1, CACHED_BYTES // (memory[0].size * memory.itemsize))
        mode = native.swap_float_mode(native.FLUSH_DENORMALS)
        # Each iteration trails the one before it by a row, or by a slice, which is still in cache.
        for start in range(0, len(table), together):
            count = min(together, len(table) - start)
            for front in range(depth + count - 1):
                for k in range(max(0, front - depth + 1), min(count, front + 1)):
                    for y in range(height):
                        z = front - k
                        run_row(
                            memory,
                            table,
                            sums,
                            sizes,
                            (stage, start + k, depth, width, z, z, y, zero, vectors),
                        )
        native.swap_float_mode(mode)
        for z in range(depth):
            for y in range(height):
                row = image[z, y]
                transfer.store_row(memory[z, y, 0], memory[z, y, 1], row, scaling, row)

    return jit.helper(jit.renamed(iterate, repr(scheme)))


def _tv_table(scheme: Scheme) -> Any:
    norm = operators.norm_squared("gradient", (1.0,) * scheme.geometry.ndim)
    relax, pull, momentum, ball, dual_step = map(
        scheme.parameters().index, ("relax", "pull", "momentum", "weight0", "step0")
    )
    first, convexity = dual.COLD

    def fill(table: Any, weight: float, _range: float, scaling: Any) -> None:
        step = first
        for k in range(len(table)):
            row, following = table[k], _next_step(step, convexity)
            row[relax], row[pull], row[momentum], row[dual_step] = _tv_steps(
                k, step, following, norm
            )
            row[ball], step = min(weight * scaling[3], scaling[2]), following

    return jit.helper(jit.renamed(fill, repr(scheme)))


def _l1_table(scheme: Scheme, alphas: tuple[float, float], period: int) -> Any:
    norm = operators.norm_squared("gradient", (1.0,) * scheme.geometry.ndim)
    reach, dual_step, step = map(scheme.parameters().index, ("reach", "dual_step", "step"))
    start, maximum = alphas

    def fill(table: Any, weight: float, data_range: float, scaling: Any) -> None:
        level = min(data_range / l1tv.PAPER_RANGE * scaling[3], scaling[2])
        for k in range(len(table)):
            row, now = table[k], _threshold(k + 1, period, start, maximum) * level
            row[reach], (row[dual_step], row[step]) = now, _l1_steps(now, weight, norm)

    return jit.helper(jit.renamed(fill, f"{scheme} {alphas} {period}"))


def _in_place(ndim: int, schedule: Schedule) -> Any:
    """Return a compiled function that replaces a contiguous (z, y, x) by its result."""
    plain, holed = (
        l1tv.FixedPoint(geometry, (Term(),), bounded=False)
        if schedule
        else dual.PrimalDual(geometry, (Term(),))
        for geometry in (Geometry(ndim), Geometry(ndim, masked=True))
    )
    fill = _l1_table(plain, *schedule) if schedule else _tv_table(plain)
    iterate, iterate_with_holes, is_l1 = _iterator(plain), _iterator(holed), bool(schedule)
    fields, scalars = [*plain.fields().values()][-1].stop, len(plain.parameters())
    limits, sums = (transfer.LIMITS[4], transfer.LIMITS[8]), len(plain.sums)

    def solve(image: Any, weight: float, iterations: int, data_range: float) -> None:
        (depth, height, width), lanes = image.shape, VECTOR_BYTES // image.itemsize
        spare = np.empty((2, max(width, 2 * transfer.SAMPLE)), image.dtype)
        low, high, missing = _extent(image.reshape(-1, width), spare[0, :width], spare[1, :width])
        if not low < high:
            return
        span, limit = data_range or high - low, limits[image.itemsize // 8]
        unit = transfer.unit_near(min(span if is_l1 else weight, high - low), limit)
        centre, scaling = _centre(image.reshape(-1), spare[0], low), spare[1]
        scaling[0], scaling[1], scaling[2], scaling[3] = centre, unit, limit, 1 / unit
        table = np.zeros((iterations, scalars), image.dtype)
        fill(table, weight, span, scaling)
        # A row ends in a vector of zeros, and so does the space before the first.
        shape = depth, height, fields + (missing > 0), (-(-width // lanes) + 1 | 1) * lanes
        size = shape[0] * shape[1] * shape[2] * shape[3]
        flat = np.zeros(size + 3 * lanes, image.dtype)
        first = lanes + -np.intp(flat.ctypes.data) % VECTOR_BYTES // image.itemsize
        memory = flat[first : first + size].reshape(shape)
        unused = np.zeros((depth, sums)), np.zeros(wavefront.FOLDS, np.intp)
        if missing:
            iterate_with_holes(image, table, scaling, memory, *unused)
        else:
            iterate(image, table, scaling, memory, *unused)

    return jit.cached(solve, f"{ndim} {schedule}")


@jit.helper
def _copy(source: Any, target: Any) -> None:
    for index in np.ndindex(source.shape):
        target[index] = source[index]


@functools.cache
def solver(ndim: int, dtype: np.dtype, schedule: Schedule) -> Any:
    """Return a compiled `solve(image, weight, iterations, data_range, out)` that works in `dtype`.

    It runs L1/TV if there is a `schedule`, and else TV. A `data_range` of 0 is the image's own.
    """
    in_place, real = _in_place(ndim, schedule), dtype.type

    def solve(image: Any, weight: float, iterations: int, data_range: float, out: Any) -> Any:
        if not 0 <= weight < np.inf:
            raise ValueError("weight must be finite, and not negative")
        if not 0 <= data_range < np.inf:
            raise ValueError("data_range must be finite, and not negative")
        # `denoise` would take such a last axis for channels.
        if ndim == 3 and 1 < image.shape[-1] <= 4:
            raise ValueError("a last axis of 2 to 4 values means colour; pass each channel alone")
        if iterations < 1 or not image.size:
            raise ValueError("there must be at least one iteration and one pixel")
        result = np.empty(image.shape, real)
        if out is not None and out.shape != image.shape:
            raise ValueError("out must have the image's shape")
        _copy(image, result)
        if weight:
            in_place(
                result.reshape(len(image), -1, image.shape[-1]), weight, iterations, data_range
            )
        if out is None:
            return result
        _copy(result, out)
        return out

    return jit.cached(solve, f"{ndim} {dtype} {schedule}")
