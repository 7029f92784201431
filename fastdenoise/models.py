"""What is minimised. Models hold parameters and no numerics.

`weight` always multiplies the regulariser, so larger is smoother, and None means "choose it from
the data". With squared fidelity it is in the image's own units, and about 0.7σ to σ is sensible.
A tuple in place of a number gives one value per channel (luma and two chromas under
``color="rgb"``).
"""

import dataclasses
import json
import os
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, TypeAlias

import numpy as np

from fastdenoise.common.parameters import (
    PER_PIXEL,
    check_choice,
    check_count,
    check_interval,
    check_number,
    frozen_copy,
    number,
)
from fastdenoise.common.patterns import StripePattern
from fastdenoise.common.profiles import NoiseProfile

Number: TypeAlias = Any  # a float, a tuple with one float per channel, or None

L1_SOLVERS = ("envelope", "fixed-point", "admm")
L1_OPERATORS = ("gradient", "hessian", "haar", "gradient+haar")


@dataclass(frozen=True, eq=False)
class Model:
    """The base of all models. They compare by value, per-pixel arrays included."""

    name: ClassVar[str]
    couples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for entry in dataclasses.fields(self):
            value, name = getattr(self, entry.name), f"{type(self).__name__}'s {entry.name}"
            if entry.metadata.get("number") and (value is not None or entry.default is not None):
                object.__setattr__(self, entry.name, check_number(name, value, entry.metadata))
            elif entry.type is bool:
                check_choice(name, value, (True, False))

    def values(self) -> dict[str, Any]:
        """The parameters by name."""
        return {entry.name: getattr(self, entry.name) for entry in dataclasses.fields(self)}

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (value.shape, np.asarray(value, float).tobytes())
            if isinstance(value, PER_PIXEL)
            else value
            for value in self.values().values()
        )

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    def to_json(self) -> str:
        """Its name and all its parameters, as `model_from_json` and ``--settled`` read them."""
        from fastdenoise.common import records

        return json.dumps(records.of_model(self, with_arrays=True))

    def __str__(self) -> str:
        """One short line. `repr` has every parameter."""
        if (weight := getattr(self, "weight", None)) is None:
            return self.name
        if isinstance(weight, np.ndarray):
            return f"{self.name} with a weight for each pixel"
        first, *rest = (f"{one:.3g}" for one in np.atleast_1d(weight))
        return f"{self.name} at weight {'/'.join([first, *rest[:3]])}{'/...' * (len(rest) > 3)}"


@dataclass(frozen=True, eq=False)
class Squared(Model):
    """The base of the models ½‖u − f‖² + weight·R(u)."""

    weight: Number = number(least=0)


@dataclass(frozen=True, eq=False)
class TV(Squared):
    """Total variation: R = Σ‖∇u‖₂. It is the fastest model, and proves its error.

    Parameters
    ----------
    weight : float, tuple or ndarray, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
        An array gives each pixel its own.
    isotropic : bool, default True
        If False, R = Σ‖∇u‖₁, which favours edges along the axes.

    References
    ----------
    Chopra and Lian, "Total Variation, Adaptive Total Variation and Nonconvex Smoothly Clipped
    Absolute Deviation Penalty for Denoising Blocky Images", section 2, with λ = 2·weight.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.TV(0.25), tol=1e-6).round(2)
    array([0.25, 0.75])
    """

    name: ClassVar = "tv"
    weight: Number = number(least=0, per_pixel=True)
    isotropic: bool = True


@dataclass(frozen=True, eq=False)
class TV2(Squared):
    """First- plus second-order TV: R = Σ‖∇u‖₂ + second·Σ‖∇²u‖_F. It avoids staircases.

    Parameters
    ----------
    weight : float, tuple or ndarray, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
        An array gives each pixel its own.
    second : float, default 1/3
        The share of the second order.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.TV2(0.25), tol=1e-6).round(2)
    array([0.25, 0.75])
    """

    name: ClassVar = "tv2"
    weight: Number = number(least=0, per_pixel=True)
    second: Number = number(1 / 3, least=0, search=(0.02, 3))


@dataclass(frozen=True, eq=False)
class TGV(Squared):
    """Second-order total generalised variation, under which a slope costs nothing.

    R is the least Σ‖∇u − v‖₂ + second·Σ‖Ev‖_F over all v, where E is the symmetrised gradient.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    second : float, default 2
        The cost of a change in slope.

    Examples
    --------
    >>> fd.denoise([0.0, 1.0, 2.0, 3.0], fd.TGV(0.5), tol=0, max_iter=2000).clip(0).round(2)
    array([0., 1., 2., 3.])
    """

    name: ClassVar = "tgv"
    second: Number = number(2.0, above=0, search=(0.3, 10))


@dataclass(frozen=True, eq=False)
class PoissonTV(Model):
    """TV for photon counts, which must not be negative: Σ(u − f·log u) + weight·Σ‖∇u‖₂.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It has no unit, and about 1/√(mean count) is sensible. By default it is
        chosen from the noise.

    Examples
    --------
    >>> fd.denoise([4.0, 6.0], fd.PoissonTV(1.0), tol=0, max_iter=2000).round(2)
    array([5., 5.])
    """

    name: ClassVar = "poisson"
    weight: Number = number(least=0)


@dataclass(frozen=True, eq=False)
class TL1(Squared):
    """Transformed L1: R = Σ a·abs(t) / (a + abs(t)) over the differences t.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    a : float, default 20·weight
        In the image's units. As it grows, R becomes anisotropic TV.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.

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

    @classmethod
    def from_paper(cls, a: float, mu: float, lam: float) -> "TL1":
        """The model with the paper's shape a, fidelity μ and ADMM penalty λ."""
        a, mu, lam = (
            check_number(name, value, {"above": 0})
            for name, value in (("a", a), ("mu", mu), ("lam", lam))
        )
        return cls((a + 1) / (a * mu), a, lam / mu)


@dataclass(frozen=True, eq=False)
class MCP(Squared):
    """The minimax concave penalty on each difference t: abs(t) − t²/(2γ) up to γ, then γ/2.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    gamma : float, default 12·weight
        In the image's units. Larger steps keep their full height.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.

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


@dataclass(frozen=True, eq=False)
class L1L2(Squared):
    """Anisotropic minus isotropic TV: R = Σ‖∇u‖₁ − alpha·‖∇u‖₂.

    Parameters
    ----------
    weight : float or tuple, optional
        Larger is smoother. It is in the image's units, and by default it is chosen from the noise.
    alpha : float, default 0.25
        The share of the isotropic part, from 0 to 1.
    rho : float, default 3
        ADMM's penalty, which changes how it converges.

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


@dataclass(frozen=True, eq=False)
class LogTV(Squared):
    """A logarithmic penalty with a second-order term, for photographs with strong edges.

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

    Examples
    --------
    >>> fd.denoise([0.0, 1.0], fd.LogTV(0.1), tol=1e-6).round(2)
    array([0.02, 0.98])
    """

    name: ClassVar = "logtv"
    a: Number = number(above=0, per_weight=3, search=(1, 200))
    second: Number = number(1 / 3, least=0, search=(0.02, 3))
    rho: Number = number(above=0, fallback=2.0, search=(1, 20))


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
    """The smoothly clipped absolute deviation of ‖∇u‖₂, for flat shapes.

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


@dataclass(frozen=True, eq=False)
class L1TV(Model):
    """For impulse noise: ‖u − f‖₁ + weight·φ(Bu).

    Parameters
    ----------
    weight : float
        Has no unit.
    solver : {"envelope", "fixed-point", "admm"}
        Algorithm 2, Algorithm 1 (4 and 3 with trusted pixels) or FTVd. Only "admm" reaches the
        exact minimiser: "envelope" smooths φ slightly, and "fixed-point" keeps jittering.
    detect : bool
        Find the impulses with the adaptive median, and keep all other pixels as they are.
    isotropic : bool
        Whether φ sums each pixel's Euclidean norm, or all absolute values.
    operator : {"gradient", "hessian", "haar", "gradient+haar"}
        B. "haar" is the details of one undecimated level.
    bounds : (low, high), optional
        Limits for every pixel that is not trusted.
    trusted : array of bool, optional
        The pixels to keep, in place of detection.
    start, maximum, period
        The paper's α doubles every `period` iterations from `start` to `maximum`. Both are for
        intensities of 0 to 255, and are rescaled by `data_range`.
    data_range : float
        The span of intensities.
    pepper, salt, pepper_rate, salt_rate : float
        Impulses lie at or below `pepper` and at or above `salt`, and hit these fractions of the
        pixels. Like `data_range`, they are measured if left unset.

    References
    ----------
    Micchelli, Shen, Xu and Zeng, "Proximity algorithms for the L1/TV image denoising model",
    equation (2.1), with λ = 1/weight.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
    >>> ramp[9, 9] = 255
    >>> round(fd.denoise(ramp, fd.L1TV())[9, 9])
    18
    """

    name: ClassVar = "l1tv"
    couples: ClassVar = False
    weight: Number = number(least=0)
    solver: Literal["envelope", "fixed-point", "admm"] = "envelope"
    detect: bool = True
    isotropic: bool = True
    operator: Literal["gradient", "hessian", "haar", "gradient+haar"] = "gradient"
    bounds: Any = None
    trusted: Any = None
    start: Number = number(above=0)
    maximum: Number = number(above=0)
    period: int = 10
    data_range: Number = number(above=0)
    pepper: Number = number()
    salt: Number = number()
    pepper_rate: Number = number(least=0, most=1)
    salt_rate: Number = number(least=0, most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("solver", self.solver, L1_SOLVERS)
        check_choice("operator", self.operator, L1_OPERATORS)
        check_count("L1TV's period", self.period)
        if self.bounds is not None:
            object.__setattr__(self, "bounds", check_interval("L1TV's bounds", self.bounds))
        if self.trusted is not None:
            object.__setattr__(self, "trusted", frozen_copy(self.trusted, bool))
        if None not in (self.start, self.maximum) and np.any(np.greater(self.start, self.maximum)):
            raise ValueError(f"L1TV's start, {self.start}, exceeds its maximum, {self.maximum}")

    @property
    def trusting(self) -> bool:
        """Whether some pixels are kept as they are."""
        return self.detect or self.trusted is not None

    @property
    def alphas(self) -> tuple[Number, Number]:
        """`start` and `maximum`, with the paper's values for those left unset."""
        if self.solver == "fixed-point":
            start, maximum = (1.0, 128.0) if self.trusting else (1 / 128, 4.0)
        else:
            start, maximum = (8.0, 128.0) if self.trusting else (1 / 64, 16.0)
        return (
            self.start or min(start, float(np.min(self.maximum or start))),
            self.maximum or max(maximum, float(np.max(self.start or maximum))),
        )


def _profiles(owner: str, noise: Any) -> tuple[NoiseProfile, ...] | None:
    if noise is None:
        return None
    given = noise if isinstance(noise, tuple | list) else [noise]
    each = tuple(NoiseProfile(**one) if isinstance(one, dict) else one for one in given)
    if not each or not all(isinstance(one, NoiseProfile) for one in each):
        raise TypeError(
            f"{owner}'s noise must be a settled model's; for a known level, pass sigma="
        )
    return each


@dataclass(frozen=True, eq=False)
class Learned(Model):
    """A small convolutional network that is given the measured noise. It minimises no objective.

    Parameters
    ----------
    weight : float
        Scales the noise that it is given: larger is smoother, and 0 changes nothing.
    noise : tuple of NoiseProfile, optional
        One for each channel. It is measured if left unset.
    network : str or path, optional
        The name of a network that ships with the package, such as "fast-1"; or a file that you
        have trained. By default it is the one that "auto" uses.
    checksum : str, optional
        Of that file. It is filled in, so that a stored model notices other weights.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> bool(fd.denoise(noisy, fd.Learned(), sigma=5).std() < 1)
    True
    """

    name: ClassVar = "learned"
    couples: ClassVar = False
    weight: Number = number(1.0, least=0)
    noise: Any = None
    network: Any = None
    checksum: str | None = None

    def __post_init__(self) -> None:
        if self.weight is None:
            object.__setattr__(self, "weight", 1.0)
        super().__post_init__()
        if self.network is not None:
            if not isinstance(self.network, str | os.PathLike):
                raise TypeError(f"Learned's network must be a name or a path, not {self.network!r}")
            object.__setattr__(self, "network", os.fspath(self.network))
        object.__setattr__(self, "noise", _profiles("Learned", self.noise))


@dataclass(frozen=True, eq=False)
class Variational(Model):
    """What "variational" stands for: the best of the models with an objective, yet to be chosen."""

    name: ClassVar = "variational"


@dataclass(frozen=True, eq=False)
class Fast(Model):
    """What "fast" stands for: all that "auto" does, with the small network, yet to be chosen."""

    name: ClassVar = "fast"


@dataclass(frozen=True, eq=False)
class Stabilized(Model):
    """Runs a model on noise that grows with brightness, after evening that noise out.

    The variance is taken as sigma² + gain·max(intensity − dark, 0). The generalised Anscombe
    transform brings it to 1, so the weight is a multiple of the local noise level.

    Parameters
    ----------
    model : Model
        A squared-fidelity model.
    sigma : float, default 1
        The noise in the dark.
    gain : float, default 0
        The intensity of one photon.
    dark : float, default 0
        The intensity without light.
    conserves : bool, optional
        Whether each neighbourhood of about 32 pixels gets its sum back. Without that, counts of a
        few photons come out too high. It is set where needed when the weight is chosen.

    Examples
    --------
    >>> counts = np.random.default_rng(0).poisson(100, (64, 64))
    >>> bool(fd.denoise(counts, fd.Stabilized(fd.TV(1.0), gain=1)).std() < 2)
    True
    """

    name: ClassVar = "stabilized"
    model: Squared
    sigma: Number = number(1.0, above=0)
    gain: Number = number(0.0, least=0)
    dark: Number = number(0.0)
    conserves: bool | None = dataclasses.field(default=None, metadata={"optional": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("Stabilized's conserves", self.conserves, (None, True, False))
        if not isinstance(self.model, Squared):
            raise TypeError(f"Stabilized needs a squared-fidelity model, not {self.model!r}")

    def __str__(self) -> str:
        return f"{self.model} times the local sigma"

    @property
    def weight(self) -> Number:
        return self.model.weight


@dataclass(frozen=True, eq=False)
class Specks(Model):
    """Replaces outliers of up to four pixels, such as hot pixels, by the median around them.

    A speck is sharp, stands alone, and is far higher than its surroundings vary.

    Parameters
    ----------
    weight : float, default 1
        The share of each speck that is removed.
    bright, dark : float, default 0
        The least height of a bright and of a dark speck, in the image's units. 0 leaves that kind.

    Examples
    --------
    >>> ramp = np.add.outer(np.arange(9.0), np.arange(9.0))
    >>> ramp[4:6, 4] = 255
    >>> fd.denoise(ramp, fd.models.Specks(bright=50))[4:6, 4]
    array([8., 9.])
    """

    name: ClassVar = "specks"
    couples: ClassVar = False
    weight: Number = number(1.0, least=0)
    bright: Number = number(0.0, least=0)
    dark: Number = number(0.0, least=0)

    def __str__(self) -> str:
        return "specks repaired"


@dataclass(frozen=True, eq=False)
class Mixed(Model):
    """For impulses on top of other noise: one model repairs them, and another runs on its result.

    Parameters
    ----------
    impulses : L1TV or Specks
        The repair.
    model : Model
        A squared-fidelity model, Stabilized or Learned.

    Examples
    --------
    >>> noisy = np.random.default_rng(0).normal(100, 5, (64, 64))
    >>> noisy[9, 9] = 999
    >>> bool(fd.denoise(noisy, fd.Mixed(fd.L1TV(), fd.TV(5))).max() < 110)
    True
    """

    name: ClassVar = "mixed"
    couples: ClassVar = False
    impulses: L1TV | Specks
    model: Squared | Stabilized | Learned

    def __post_init__(self) -> None:
        if not (
            isinstance(self.impulses, L1TV | Specks)
            and isinstance(self.model, Squared | Stabilized | Learned)
        ):
            raise TypeError("Mixed needs an L1TV and then a squared-fidelity model or Learned")

    def __str__(self) -> str:
        return f"{self.impulses}, then {self.model}"

    @property
    def weight(self) -> Number:
        return self.model.weight


def _nested(values: np.ndarray) -> Any:
    return tuple(map(_nested, values)) if values.ndim else float(values)


@dataclass(frozen=True, eq=False)
class Uneven(Model):
    """Runs a model on noise whose level varies, by multiplying its weight at each pixel.

    Parameters
    ----------
    model : Model
        It must end in TV, TV2 or Learned.
    levels : ndarray, optional
        The factor for each pixel. It is given in place of the next two.
    place : nested tuples of float, optional
        The factor on a coarse grid of (y, x) or (slice, y, x), which is stretched over the image.
    frames : tuple of float, optional
        The factor from the first image of a batch to the last, which is stretched likewise.

    Examples
    --------
    >>> model = fd.models.Uneven(fd.TV(0.25), frames=(0, 1))
    >>> fd.denoise([[0.0, 1.0], [0.0, 1.0]], model, batch_axes=0, tol=1e-6).round(2)
    array([[0.  , 1.  ],
           [0.25, 0.75]])
    """

    name: ClassVar = "uneven"
    model: Any
    levels: Number = number(least=0, per_pixel=True)
    place: Any = ()
    frames: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "model", self.model and as_model(self.model))
        for name in ("place", "frames"):
            if np.size(values := np.array(getattr(self, name), float, ndmin=1)):
                check_number(f"Uneven's {name}", values, {"least": 0, "per_pixel": True})
            object.__setattr__(self, name, _nested(values))
        if self.levels is not None and (self.place or self.frames or not np.ndim(self.levels)):
            raise ValueError("Uneven takes either an array of levels, or place and frames")

    def __str__(self) -> str:
        ways = {"pixel": self.levels is not None, "place": self.place, "frame": self.frames}
        return (
            f"{self.model or 'auto'}, varied by {' and '.join(filter(ways.get, ways)) or 'nothing'}"
        )

    @property
    def weight(self) -> Number:
        return getattr(self.model, "weight", None)


@dataclass(frozen=True, eq=False)
class Series(Model):
    """Denoises the frames, bands or echoes of one scene together. ``series_axis=`` settles one.

    Parameters
    ----------
    model : Model
        What denoises a single image. It must end in Learned, TV or TV2.
    axis : int
        The axis of the frames.
    noise : tuple of NoiseProfile
        One for each channel.
    frames : tuple of float, optional
        A factor on that noise for each frame.
    window : int, default 32
        The frames in a block, which are denoised together. With 1, each frame is denoised alone.
    motion : float, default 0
        The decibels by which averaging along the motion lowers the noise. A basis is used where it
        promises more than that does.
    weight : float, default 1
        Below 1, some of the noise is put back. 0 changes nothing.

    Examples
    --------
    >>> movie = np.random.default_rng(0).normal(100, 5, (12, 64, 64))
    >>> fd.solve(movie, series_axis=0).model.name
    'series'
    """

    name: ClassVar = "series"
    couples: ClassVar = False
    model: Any
    axis: int
    noise: Any
    frames: Any = ()
    window: int = 32
    motion: Number = number(0.0, least=0)
    weight: Number = number(1.0, least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("Series's window", self.window)
        object.__setattr__(self, "model", as_model(self.model))
        object.__setattr__(self, "noise", _profiles("Series", self.noise or ()))
        if np.size(factors := np.array(self.frames, float, ndmin=1)):
            check_number("Series's frames", factors, {"least": 0, "per_pixel": True})
        object.__setattr__(self, "frames", _nested(factors))

    def __str__(self) -> str:
        return f"{self.model}, {'as a series' if self.window > 1 else 'frame by frame'}"


@dataclass(frozen=True, eq=False)
class Stripes(Model):
    """Removes stripes and nothing else. ``stripe_axis=`` settles one.

    Parameters
    ----------
    weight : float, default 1
        Up to 1, the share of the stripes that is removed. Above 1, wider ones are removed too.
    axes : (int, int), optional
        The axis along the stripes, and the one across them.
    both : bool, default False
        Whether stripes run along the second axis too.
    fixed : tuple of float, optional
        Values that mark saturated or missing pixels, which are kept.
    patterns : tuple of StripePattern, optional
        For each direction and then each channel. Without them, each plane is fitted by itself.
    shape : (int, int), optional
        Of the plane that the patterns are for.

    Examples
    --------
    >>> striped = np.random.default_rng(0).normal(size=(64, 64)) + np.resize([9, 0, -9], 64)
    >>> len(fd.solve(striped, "stripes", stripe_axis=0).model.patterns[0].offsets)
    64
    """

    name: ClassVar = "stripes"
    weight: Number = number(1.0, least=0)
    axes: Any = ()
    both: bool = False
    fixed: Any = ()
    patterns: Any = dataclasses.field(default=(), repr=False)
    shape: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        each = (StripePattern(**one) if isinstance(one, dict) else one for one in self.patterns)
        object.__setattr__(self, "patterns", tuple(each))
        for name, kind in (("axes", int), ("fixed", float), ("shape", int)):
            object.__setattr__(self, name, tuple(map(kind, getattr(self, name))))

    @property
    def directions(self) -> list[tuple[int, int]]:
        """Each as the axes along and across its stripes."""
        return [self.axes, self.axes[::-1]][: 1 + self.both]

    def __str__(self) -> str:
        if not self.patterns:
            return "each plane searched for stripes"
        return "stripes removed" if any(self.patterns) else "no stripes found"


@dataclass(frozen=True, eq=False)
class Destriped(Model):
    """Runs a model on an image once its stripes are gone. ``stripe_axis=`` settles one.

    Parameters
    ----------
    stripes : Stripes
        What removes them.
    model : Model
        What then removes the noise.

    Examples
    --------
    >>> striped = np.random.default_rng(0).normal(size=(64, 64)) + np.resize([9, 0, -9], 64)
    >>> print(fd.solve(striped, fd.TV(1), stripe_axis=0).model)
    stripes removed, then tv at weight 1
    """

    name: ClassVar = "destriped"
    stripes: Stripes
    model: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", self.model and as_model(self.model))
        if not (isinstance(self.stripes, Stripes) and self.stripes.axes):
            raise TypeError("Destriped needs settled Stripes; pass stripe_axis= instead")

    def __str__(self) -> str:
        return f"{self.stripes}, then {self.model or 'auto'}"

    @property
    def weight(self) -> Number:
        return getattr(self.model, "weight", None)


@dataclass(frozen=True, eq=False)
class Screened(Model):
    """Runs a model after setting aside fill values, or parting the colours of a raw frame.

    A parameter that is None is looked for in the image.

    Parameters
    ----------
    model : str or Model, default "auto"
        What runs on the rest.
    nodata : float or tuple of float, optional
        The values that mark missing pixels.
    mosaic : bool, optional
        Whether the image is a raw frame behind a Bayer colour filter array. The four pixels of each
        square are then the model's channels.
    separate : bool, optional
        Whether three channels are not colours, and so must not be mixed.
    basis : nested tuples of float, optional
        Orthonormal rows that turn the channels into ones whose noise is unrelated. The model runs
        on those. It is looked for with `separate`.

    Examples
    --------
    >>> fd.denoise([2.0, 4.0, -1.0], fd.Screened(fd.TV(9), nodata=-1), tol=1e-6).round(2)
    array([ 3.,  3., -1.])
    """

    name: ClassVar = "screened"
    model: Any = "auto"
    nodata: tuple[float, ...] | None = None
    mosaic: bool | None = None
    separate: bool | None = None
    basis: Any = dataclasses.field(default=None, metadata={"optional": True})

    def __post_init__(self) -> None:
        if isinstance(self.model, Screened):
            raise TypeError("Screened cannot hold another Screened")
        object.__setattr__(self, "model", self.model and as_model(self.model))
        for name in ("mosaic", "separate"):
            check_choice(f"Screened's {name}", getattr(self, name), (None, True, False))
        if self.nodata is not None:
            if (values := np.ravel(self.nodata)).dtype.kind not in "fiu":
                raise TypeError(f"Screened's nodata must be numbers, not {self.nodata!r}")
            object.__setattr__(self, "nodata", tuple(map(float, values[np.isfinite(values)])))
        if self.basis is not None:
            rows = np.array(self.basis, float, ndmin=2)
            if rows.shape != (len(rows),) * 2 or not np.allclose(
                rows @ rows.T, np.eye(len(rows)), atol=1e-5
            ):
                raise ValueError("Screened's basis must be a square matrix with orthonormal rows")
            object.__setattr__(self, "basis", _nested(rows))
        if self.mosaic and per_pixel(self.model).keys() - {"levels"}:
            raise ValueError("a mosaic's model cannot have an array with a value for each pixel")

    def __str__(self) -> str:
        fills = " and ".join(f"{value:.10g}" for value in self.nodata or ())
        found = {
            f"{fills} as no data": fills,
            "as a mosaic": self.mosaic,
            "channels apart": self.separate and not self.basis,
            "in the noise's own colours": self.basis,
        }
        return ", ".join(
            [str(self.model or "auto"), *(text for text, true in found.items() if true)]
        )

    @property
    def weight(self) -> Number:
        return getattr(self.model, "weight", None)


BY_NAME: dict[str, type[Model]] = {
    model.name: model
    for model in (TV, TV2, TGV, PoissonTV, TL1, MCP, L1L2, LogTV, SATV, SCAD, L1TV, Learned)
}
# The names that leave the model to be chosen, besides "auto".
CHOICES: dict[str, type[Model]] = {"fast": Fast, "variational": Variational}
NAMES = ("auto", *CHOICES, *BY_NAME)


def as_model(model: Any) -> Model | None:
    """The model that a name or an instance stands for; None for "auto"."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"pass an instance of the model, such as {model.__name__}()")
    if not isinstance(model, str):
        raise TypeError(f"model must be a name or a model such as TV(0.1), not {model!r}")
    if model.lower() == "stripes":
        return Stripes()
    check_choice("model", model.lower(), NAMES)
    return None if model.lower() == "auto" else (BY_NAME | CHOICES)[model.lower()]()


def with_shapes(model: Squared, scale: Number = None) -> Squared:
    """`model` with its unset shapes following `scale`: by default the weight, and so the noise."""
    scale = model.weight if scale is None else scale
    changes: dict[str, Any] = {}
    for entry in dataclasses.fields(model):
        if getattr(model, entry.name) is not None:
            continue
        if "fallback" in entry.metadata:
            changes[entry.name] = entry.metadata["fallback"]
        elif multiple := entry.metadata.get("per_weight"):
            # At weight 0 the shape has no effect, but must still be valid.
            values = tuple(multiple * w or 1.0 for w in np.atleast_1d(scale).tolist())
            changes[entry.name] = values if isinstance(scale, tuple) else values[0]
    return model.replace(**changes) if changes else model


def per_channel(model: Model) -> dict[str, tuple[float, ...]]:
    """The parameters that have one value per channel."""
    entries = (entry.name for entry in dataclasses.fields(model) if entry.metadata.get("number"))
    return {name: value for name in entries if isinstance(value := getattr(model, name), tuple)}


def for_channel(model: Any, channel: int) -> Any:
    """`model` with the values that apply to one channel."""
    changes = {name: values[channel] for name, values in per_channel(model).items()}
    return model.replace(**changes) if changes else model


def from_channels(each: list[Any]) -> Any:
    """The inverse of `for_channel`: one model, with tuples where those of the channels differ."""
    columns = {name: tuple(getattr(m, name) for m in each) for name in each[0].values()}
    numeric = {n: values for n, values in columns.items() if isinstance(values[0], float)}
    return each[0].replace(**{n: values for n, values in numeric.items() if len(set(values)) > 1})


def stages(model: Model) -> list[Any]:
    """The models that a wrapper holds, in the order in which they run. None stands for "auto"."""
    return [vars(model)[name] for name in ("stripes", "impulses", "model") if name in vars(model)]


def parts(model: Model) -> list[Model]:
    """`model` and all the models inside it."""
    return [model, *(part for stage in stages(model) if stage for part in parts(stage))]


def part_named(model: Model | None, name: str) -> Any:
    """The model of that name within `model`, or None."""
    return next((part for part in (parts(model) if model else ()) if part.name == name), None)


def with_part(model: Any, part: Model) -> Any:
    """`model` with `part` in the place of the model of that name."""
    return part if model.name == part.name else model.replace(model=with_part(model.model, part))


def has_mosaic(model: Model | None) -> bool:
    return bool(getattr(part_named(model, "screened"), "mosaic", False))


def with_series_axis(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    """A settled `Series` knows its axis."""
    series = part_named(model, "series") if isinstance(model, Model) else None
    if series is None or options.get("series_axis") is not None:
        return options
    return options | {"series_axis": series.axis}


def after_stripes(model: Any) -> Any:
    return model.model if isinstance(model, Destriped) else model


def unscreened(model: Model | None) -> Model | None:
    return model.model if isinstance(model, Screened) else model


def prefers_network(model: Any) -> bool:
    """Whether its last stage is "auto" or "fast"."""
    return last_stage(model) in (None, Fast())


def ending_in(model: Any, last: Model | None) -> Any:
    """`model` with another last stage."""
    return model.replace(model=ending_in(model.model, last)) if hasattr(model, "model") else last


def last_stage(model: Any) -> Any:
    """The innermost model, which removes the noise. None stands for "auto"."""
    return last_stage(model.model) if hasattr(model, "model") else model


def uneven(model: Any, **levels: Any) -> Model:
    """`model` in an `Uneven`, which goes inside any `Screened`."""
    inner = Uneven(unscreened(model), **levels)
    return inner if unscreened(model) is model else model.replace(model=inner)


def stronger(model: Any, factor: float) -> Any:
    """`model` with its weights multiplied, except a repair's. A factor of 0 stops that too."""
    if not factor and (repair := getattr(model, "impulses", None)):
        model = model.replace(impulses=stronger(repair, 0))
    if inner := getattr(model, "model", None):
        model = model.replace(model=stronger(inner, factor))
    if (weight := vars(model).get("weight")) is None:
        return model
    scaled = tuple(one * factor for one in weight) if isinstance(weight, tuple) else weight * factor
    return model.replace(weight=scaled)


def per_pixel(model: Model | None) -> dict[str, Any]:
    """The arrays in `model`, by the name of their parameter: `weight`, `trusted` or `levels`."""
    values = (item for part in (parts(model) if model else ()) for item in part.values().items())
    return {name: value for name, value in values if isinstance(value, PER_PIXEL)}


def fixes_channels(model: Model | None) -> bool:
    """Whether `model` has a value for each channel or pixel, so that those must stay as given."""
    each = parts(model) if model else []
    arrays = per_pixel(model).keys() - {"levels"}
    return bool(arrays) or any(per_channel(p) or getattr(p, "noise", None) for p in each)
