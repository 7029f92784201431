"""Does arithmetic on one cache line of neighbouring pixels at a time.

A formula written with `Lanes` is ordinary Python that runs once, while Numba compiles a kernel,
and leaves vector instructions behind. Loops over axes, channels and taps unroll as it runs, so
one formula serves every dimension and nothing is left to the auto-vectoriser. `kernels.tensors`
runs the same formulas on a subclass that stands for whole tensors.
"""

from collections.abc import Iterable
from typing import Any, Union

from llvmlite import ir
from numba.core import cgutils

from fastdenoise.kernels.engine.jit import FASTMATH

VECTOR_BYTES = 64
# This keeps a norm positive without changing any value that matters on the solvers' unit scale.
TINY = 1e-30

Operand = Union["Lanes", float]


class Lanes:
    """Stands for a vector of floats, or of truth values, in the function being compiled."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    @property
    def single(self) -> bool:
        """Return whether the lanes are float32."""
        return isinstance(self.value.type.element, ir.FloatType)

    def like(self, other: Operand) -> "Lanes":
        """Return `other` as lanes of this type, repeated over them if it is a number."""
        if isinstance(other, Lanes):
            return other
        kind = self.value.type
        return Lanes(self.builder, ir.Constant(kind, [float(other)] * kind.count))

    def _apply(self, instruction: str, other: Operand) -> "Lanes":
        emit = getattr(self.builder, instruction)
        return Lanes(self.builder, emit(self.value, self.like(other).value, flags=FASTMATH))

    def _compare(self, relation: str, other: Operand) -> "Lanes":
        truth = self.builder.fcmp_ordered(relation, self.value, self.like(other).value)
        return Lanes(self.builder, truth)

    def call(self, name: str, *others: "Lanes", flags: tuple[str, ...] = FASTMATH) -> "Lanes":
        """Return the LLVM intrinsic `name`, applied lane by lane."""
        kind, args = self.value.type, [self.value, *(other.value for other in others)]
        function = cgutils.get_or_insert_function(
            self.builder.module,
            ir.FunctionType(kind, [kind] * len(args)),
            f"llvm.{name}.v{kind.count}f{32 if self.single else 64}",
        )
        return Lanes(self.builder, self.builder.call(function, args, fastmath=flags))

    def chosen_if(self, condition: "Lanes", otherwise: Operand) -> "Lanes":
        """Return these lanes where `condition` holds, and `otherwise` elsewhere."""
        chosen = self.builder.select(condition.value, self.value, self.like(otherwise).value)
        return Lanes(self.builder, chosen)

    def inverse(self, root: bool = False) -> "Lanes":
        """Return one over the lanes, or over their `root`. LLVM may refine an estimate of it."""
        below = self.call("sqrt", flags=("fast",)) if root else self
        quotient = self.builder.fdiv(self.like(1.0).value, below.value, flags=("fast",))
        return Lanes(self.builder, quotient)

    def _picked(self, places: list[int]) -> "Lanes":
        order = ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, self.value, order))

    def lane(self, index: int) -> "Lanes":
        """Return one lane, repeated over all."""
        return self._picked([index] * self.value.type.count)

    def after(self, steps: int) -> "Lanes":
        """Return the lanes rotated, so that each gets the value `steps` further on."""
        return self._picked([k + steps for k in range(self.value.type.count)])

    def odd_rectified(self) -> "Lanes":
        """Return the lanes with every second one replaced by its absolute value."""
        kind = ir.VectorType(ir.IntType(32), self.value.type.count)
        bits = self.builder.bitcast(self.value, kind)
        kept = self.builder.and_(bits, kind([-1, 2**31 - 1] * (kind.count // 2)))
        return Lanes(self.builder, self.builder.bitcast(kept, self.value.type))

    def __add__(self, other: Operand) -> "Lanes":
        return self._apply("fadd", other)

    def __sub__(self, other: Operand) -> "Lanes":
        return self._apply("fsub", other)

    def __mul__(self, other: Operand) -> "Lanes":
        return self._apply("fmul", other)

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._apply("fdiv", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Lanes":
        return self.like(other) / self

    def __neg__(self) -> "Lanes":
        return 0.0 - self

    def __abs__(self) -> "Lanes":
        return self.call("fabs")

    def __lt__(self, other: Operand) -> "Lanes":
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> "Lanes":
        return self._compare(">", other)

    def __and__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.and_(self.value, other.value))

    def __bool__(self) -> bool:
        raise TypeError("lanes have no value while compiling: use where(), not if")


def where(condition: Lanes, then: Lanes, otherwise: Operand) -> Lanes:
    return then.chosen_if(condition, otherwise)


def minimum(a: Lanes, b: Operand) -> Lanes:
    return where(a < b, a, b)


def maximum(a: Lanes, b: Operand) -> Lanes:
    return where(a > b, a, b)


def clip(a: Lanes, low: Operand, high: Operand) -> Lanes:
    return minimum(maximum(a, low), high)


def copysign(size: Lanes, sign: Lanes) -> Lanes:
    return size.call("copysign", sign)


def log(a: Lanes) -> Lanes:
    return a.call("log")


def sqrt(a: Lanes) -> Lanes:
    return a.call("sqrt", flags=())


def inverse_sqrt(a: Lanes) -> Lanes:
    """Return 1/√a for a positive, finite `a`."""
    return a.inverse(root=True)


def reciprocal(a: Lanes) -> Lanes:
    """Return 1/a for a finite `a`."""
    return a.inverse()


def total(values: Iterable[Lanes]) -> Lanes:
    first, *rest = values
    return sum(rest, first)


def squares(values: Iterable[Lanes]) -> Lanes:
    """Return the sum of the squares."""
    return total(value * value for value in values)


def norm(values: list[Lanes]) -> Lanes:
    return abs(values[0]) if len(values) == 1 else sqrt(squares(values))
