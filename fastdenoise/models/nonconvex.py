"""Defines the models whose penalty spares large edges."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from fastdenoise.common.parameters import check_count, check_number, number
from fastdenoise.models.base import Number, Squared


class _WithSolver(Squared):
    """Leaves the solver out of a model's `repr`, unless it was named."""

    def __repr__(self) -> str:
        each = (f"{name}={value!r}" for name, value in self.values().items() if value != "auto")
        return f"{type(self).__name__}({', '.join(each)})"


def _solver(*others: str) -> Any:
    """Return the field that names a model's solver: "auto", "admm" or one of the `others`."""
    rules = {"choices": ("auto", "admm", *others), "optional": True}
    return field(default="auto", metadata=rules)


@dataclass(frozen=True, eq=False, repr=False)
class TL1(_WithSolver):
    """Transformed L1: R = Σ a·abs(t) / (a + abs(t)) over the differences t.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    a : float, default 20·weight
        In the image's units. As it grows, R becomes anisotropic TV.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.
    solver : {"auto", "admm", "primal-dual"}, default "auto"
        "admm" is the paper's algorithm. "primal-dual" is faster, but needs a convex objective: in
        a plane, `a` above 17.8·weight, and in a volume above 26.7·weight. "auto" takes it for such
        an objective, unless `tol`, `max_iter` or `stop` is given. The two stop at slightly
        different images.

    References
    ----------
    Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1) Regularization via ADMM",
    Algorithm 1. `from_paper` takes the paper's parameters.

    Examples
    --------
    >>> fd.TL1.from_paper(a=1, mu=25, lam=250)
    TL1(weight=0.08, a=1.0, rho=10.0)
    """

    name: ClassVar = "tl1"
    a: Number = number(above=0, per_weight=20, search=(1, 200))
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))
    solver: str = _solver("primal-dual")

    @classmethod
    def from_paper(cls, a: float, mu: float, lam: float, solver: str = "auto") -> "TL1":
        """Return the model with the paper's shape a, fidelity μ and ADMM penalty λ."""
        a, mu, lam = (
            check_number(name, value, {"above": 0})
            for name, value in (("a", a), ("mu", mu), ("lam", lam))
        )
        return cls((a + 1) / (a * mu), a, lam / mu, solver)


@dataclass(frozen=True, eq=False, repr=False)
class MCP(_WithSolver):
    """Minimax concave penalty: abs(t) − t²/(2γ) on each difference t up to γ, then γ/2.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    gamma : float, default 12·weight
        In the image's units. Larger steps keep their full height.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.
    solver : {"auto", "admm", "primal-dual"}, default "auto"
        "admm" is the paper's algorithm. "primal-dual" is faster, but needs a convex objective: in
        a plane, `gamma` above 8.9·weight, and in a volume above 13.3·weight. "auto" takes it for
        such an objective, unless `tol`, `max_iter` or `stop` is given. The two stop at slightly
        different images.

    References
    ----------
    Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1) Regularization via ADMM",
    where it is a rival.

    Examples
    --------
    >>> fd.denoise([1.0, 2.0], fd.MCP(0.1, gamma=0.5)).round(2)
    array([1., 2.])
    """

    name: ClassVar = "mcp"
    gamma: Number = number(above=0, per_weight=12, search=(2, 200))
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))
    solver: str = _solver("primal-dual")


@dataclass(frozen=True, eq=False, repr=False)
class L1L2(_WithSolver):
    """Anisotropic minus isotropic TV: R = Σ‖∇u‖₁ − alpha·‖∇u‖₂.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    alpha : float, default 0.25
        The share of the isotropic part, from 0 to 1.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.
    solver : {"auto", "admm"}, default "auto"
        Both mean ADMM, which is the only solver for this model.

    References
    ----------
    Choudhury, Jia and Lou, "Image Denoising Using Transformed L1 (TL1) Regularization via ADMM",
    where it is a rival.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.L1L2(0.2, alpha=0.5), tol=1e-6).round(2)
    array([0.1, 0.9])
    """

    name: ClassVar = "l1l2"
    couples: ClassVar = False
    alpha: Number = number(least=0, most=1, fallback=0.25, search=(0.01, 1))
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))
    solver: str = _solver()


@dataclass(frozen=True, eq=False, repr=False)
class LogTV(_WithSolver):
    """Logarithmic TV with a second-order term: it suits photographs with strong edges.

    R = Σ a·log(1 + ‖∇u‖₂/a) + second·Σ‖∇²u‖_F.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    a : float, default 3·weight
        In the image's units. Steps well above it cost little.
    second : float, default 1/3
        The share of the second order.
    rho : float, default 2
        ADMM's penalty, which changes how it converges.
    solver : {"auto", "admm"}, default "auto"
        Both mean ADMM, which is the only solver for this model.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.LogTV(0.1), tol=1e-6).round(2)
    array([0.02, 0.98])
    """

    name: ClassVar = "logtv"
    a: Number = number(above=0, per_weight=3, search=(1, 200))
    second: Number = number(1 / 3, least=0, search=(0.02, 3))
    rho: Number = number(above=0, fallback=2.0, search=(1, 20))
    solver: str = _solver()


@dataclass(frozen=True, eq=False)
class SATV(Squared):
    """Spatially adaptive TV: plain TV first, and then TV with less weight at the edges found.

    The second solve is weighted by the mean over the axes of e / (abs(∂u) + e).

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    e : float, default 3·weight
        The slope at which the weight halves, in the image's units.
    pilot : float, default 0.8·weight
        The weight of the first solve.

    References
    ----------
    Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
    Absolute Deviation Penalty for Denoising Blocky Images", section 2.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.SATV(0.1), tol=1e-6).round(2)
    array([0.03, 0.97])
    """

    name: ClassVar = "satv"
    e: Number = number(above=0, per_weight=3, search=(0.05, 50))
    pilot: Number = number(least=0, per_weight=0.8, search=(0.1, 2))


@dataclass(frozen=True, eq=False)
class SCAD(Squared):
    """Smoothly clipped absolute deviation: a penalty on ‖∇u‖₂ that suits flat shapes.

    It is TV up to a slope of 2·weight, and leaves steps above 2·a·weight at their full height.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    a : float, default 3.7
        Where the penalty stops growing.
    steps : int, default 2
        The number of weighted TV solves.

    References
    ----------
    Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
    Absolute Deviation Penalty for Denoising Blocky Images", section 3, with λ = 2·weight.

    Examples
    --------
    >>> fd.denoise([1.0, 2.0], fd.SCAD(0.1)).round(2)
    array([1., 2.])
    """

    name: ClassVar = "scad"
    a: Number = number(3.7, above=1, search=(2.1, 30))
    steps: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("SCAD's steps", self.steps)
