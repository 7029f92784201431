"""Defines the model whose penalty the user writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from fastdenoise.common.parameters import number
from fastdenoise.models.base import Number, Squared


@dataclass(frozen=True, eq=False)
class Penalized(Squared):
    """Your own penalty: R = Σ value(t) over the differences t between neighbours, solved by ADMM.

    Numba compiles the functions, so they may use arithmetic, `math`, NumPy's scalar functions and
    other compiled functions. The model has no JSON form, as reading one would have to run code.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. By default it is chosen from the noise.
    value : callable
        ``value(t)`` is the penalty of one signed difference, in the image's units. Its minimum
        must lie at t = 0, and ``value(0)`` is left out of the objective.
    prox : callable, optional
        ``prox(z, step)`` returns the x that minimises ½(x − z)² + step·value(x), which is checked.
        Without it, the prox is found numerically and tabulated.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.
    scale : float, default 1
        Stretches the penalty to scale·value(t/scale), so that one function suits any units.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.Penalized(0.25, value=abs), tol=1e-6).round(2)
    array([0.25, 0.75])
    """

    name: ClassVar = "penalized"
    couples: ClassVar = False
    value: Callable[[float], float] = None  # type: ignore[assignment]
    prox: Callable[[float, float], float] | None = None
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))
    scale: Number = number(1.0, above=0, per_weight=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        given: dict[str, Any] = {
            "value": self.value,
            "prox": abs if self.prox is None else self.prox,
        }
        for name, function in given.items():
            if not callable(function):
                raise TypeError(f"Penalized's {name} must be a function, not {function!r}")
