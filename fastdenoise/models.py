"""What is minimised. Models hold parameters and no numerics.

`weight` always multiplies the regulariser, so larger is smoother, and None means "choose it from
the data". With squared fidelity it is in the image's own units, and about 0.7σ to σ is sensible.
A tuple in place of a number gives one value per channel (luma and two chromas under
``color="rgb"``).
"""

import dataclasses
import os
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from fastdenoise.common.parameters import (
    check_choice,
    check_count,
    check_interval,
    check_number,
    frozen_copy,
    number,
)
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
            (value.shape, value.astype(float).tobytes()) if isinstance(value, np.ndarray) else value
            for value in self.values().values()
        )

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model) and type(self) is type(other) and self._key() == other._key()
        )

    def __hash__(self) -> int:
        return hash(self._key())

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return dataclasses.replace(self, **changes)


@dataclass(frozen=True, eq=False)
class Squared(Model):
    """The base of the models ½‖u − f‖² + weight·R(u)."""

    weight: Number = number(least=0)


@dataclass(frozen=True, eq=False)
class TV(Squared):
    """Total variation: R = Σ‖∇u‖₂, or Σ‖∇u‖₁ if not `isotropic`.

    `weight` may be an array with a value per pixel.
    """

    name: ClassVar = "tv"
    weight: Number = number(least=0, per_pixel=True)
    isotropic: bool = True


@dataclass(frozen=True, eq=False)
class TV2(Squared):
    """First- plus second-order TV: R = Σ‖∇u‖₂ + second·Σ‖∇²u‖_F. It avoids staircases."""

    name: ClassVar = "tv2"
    weight: Number = number(least=0, per_pixel=True)
    second: Number = number(1 / 3, least=0, search=(0.02, 3))


@dataclass(frozen=True, eq=False)
class TGV(Squared):
    """Second-order total generalised variation: R = min over v of Σ‖∇u − v‖₂ + second·Σ‖Ev‖_F.

    E is the symmetrised gradient. Steps cost what they do under TV, and slopes nothing.
    """

    name: ClassVar = "tgv"
    second: Number = number(2.0, above=0, search=(0.3, 10))


@dataclass(frozen=True, eq=False)
class PoissonTV(Model):
    """Σ(u − f·log u) + weight·Σ‖∇u‖₂, for photon counts, which must not be negative.

    `weight` has no unit, and about 1/√(mean count) is sensible.
    """

    name: ClassVar = "poisson"
    weight: Number = number(least=0)


@dataclass(frozen=True, eq=False)
class TL1(Squared):
    """Transformed L1 (Choudhury, Jia and Lou): R = Σ a|t| / (a + |t|) over the differences t.

    `a` is in the image's units; as it grows, R becomes anisotropic TV. `rho` is ADMM's penalty.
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
    """The minimax concave penalty on each difference t: |t| − t²/(2γ) up to γ, then γ/2.

    `gamma` is in the image's units: larger steps keep their full height.
    """

    name: ClassVar = "mcp"
    gamma: Number = number(above=0, per_weight=12, search=(2, 200))
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))


@dataclass(frozen=True, eq=False)
class L1L2(Squared):
    """Anisotropic minus isotropic TV: R = Σ‖∇u‖₁ − alpha·‖∇u‖₂."""

    name: ClassVar = "l1l2"
    couples: ClassVar = False
    alpha: Number = number(least=0, most=1, fallback=0.25, search=(0.01, 1))
    rho: Number = number(above=0, fallback=3.0, search=(1, 20))


@dataclass(frozen=True, eq=False)
class LogTV(Squared):
    """R = Σ a·log(1 + ‖∇u‖₂/a) + second·Σ‖∇²u‖_F, with `a` in the image's units."""

    name: ClassVar = "logtv"
    a: Number = number(above=0, per_weight=3, search=(1, 200))
    second: Number = number(1 / 3, least=0, search=(0.02, 3))
    rho: Number = number(above=0, fallback=2.0, search=(1, 20))


@dataclass(frozen=True, eq=False)
class SATV(Squared):
    """Spatially adaptive TV: plain TV at the weight `pilot` first, then TV weighted by the mean
    over the axes of e / (|∂u| + e). `e` is in the image's units; `pilot` defaults to `weight`.
    """

    name: ClassVar = "satv"
    e: Number = number(above=0, per_weight=3, search=(0.05, 50))
    pilot: Number = number(least=0, per_weight=0.8, search=(0.1, 2))


@dataclass(frozen=True, eq=False)
class SCAD(Squared):
    """The SCAD penalty on ‖∇u‖₂ (Chopra and Lian, with λ = 2·weight), by `steps` weighted TVs.

    It is TV up to a slope of 2·weight, and leaves steps above 2·a·weight at full height.
    """

    name: ClassVar = "scad"
    a: Number = number(3.7, above=1, search=(2.1, 30))
    steps: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("SCAD's steps", self.steps)


@dataclass(frozen=True, eq=False)
class L1TV(Model):
    """‖u − f‖₁ + weight·φ(Bu), for impulse noise (Micchelli et al., with λ = 1/weight).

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
    """

    name: ClassVar = "l1tv"
    couples: ClassVar = False
    weight: Number = number(least=0)
    solver: str = "envelope"
    detect: bool = True
    isotropic: bool = True
    operator: str = "gradient"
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


@dataclass(frozen=True, eq=False)
class Learned(Model):
    """A small convolutional network that is told the noise. It minimises no objective.

    Parameters
    ----------
    weight : float
        Scales the noise that it is told: larger is smoother, and 0 changes nothing.
    noise : tuple of NoiseProfile, optional
        One for each channel. It is measured if left unset.
    network : str or path, optional
        The name of a network that ships with the package, by default the newest; or a file that
        you have trained.
    checksum : str, optional
        Of that file. It is filled in, so that a stored model notices other weights.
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
        if self.noise is not None:
            given = self.noise if isinstance(self.noise, tuple | list) else [self.noise]
            each = tuple(NoiseProfile(**one) if isinstance(one, dict) else one for one in given)
            if not each or not all(isinstance(one, NoiseProfile) for one in each):
                raise TypeError(
                    "Learned's noise must be a settled model's; for a known level, pass sigma="
                )
            object.__setattr__(self, "noise", each)


@dataclass(frozen=True, eq=False)
class Variational(Model):
    """What "variational" stands for: the best of the models with an objective, yet to be chosen."""

    name: ClassVar = "variational"


@dataclass(frozen=True, eq=False)
class Stabilized(Model):
    """`model` for noise whose variance is sigma² + gain·max(intensity − dark, 0).

    It runs after the generalised Anscombe transform, which gives the noise a variance of 1. Its
    weight is therefore a multiple of the local noise level.
    """

    name: ClassVar = "stabilized"
    model: Squared
    sigma: Number = number(1.0, above=0)
    gain: Number = number(0.0, least=0)
    dark: Number = number(0.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.model, Squared):
            raise TypeError(f"Stabilized needs a squared-fidelity model, not {self.model!r}")

    @property
    def weight(self) -> Number:
        return self.model.weight


@dataclass(frozen=True, eq=False)
class Mixed(Model):
    """For impulses on top of other noise: `impulses` runs first, and `model` on its result."""

    name: ClassVar = "mixed"
    couples: ClassVar = False
    impulses: L1TV
    model: Squared | Stabilized | Learned

    def __post_init__(self) -> None:
        if not (
            isinstance(self.impulses, L1TV)
            and isinstance(self.model, Squared | Stabilized | Learned)
        ):
            raise TypeError("Mixed needs an L1TV and then a squared-fidelity model or Learned")

    @property
    def weight(self) -> Number:
        return self.model.weight


@dataclass(frozen=True, eq=False)
class Screened(Model):
    """`model`, after setting aside what is neither picture nor noise. None means "look for it".

    Parameters
    ----------
    model : str or Model
    nodata : float or tuple of float
        Values that mark missing pixels.
    mosaic : bool
        The four pixels of each square of a raw frame are the channels that `model` sees.
    separate : bool
        Three channels are not colours, and are not mixed.
    """

    name: ClassVar = "screened"
    model: Any = "auto"
    nodata: tuple[float, ...] | None = None
    mosaic: bool | None = None
    separate: bool | None = None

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
        if self.mosaic and per_pixel(self.model):
            raise ValueError("a mosaic's model cannot have an array with a value for each pixel")

    @property
    def weight(self) -> Number:
        return getattr(self.model, "weight", None)


BY_NAME: dict[str, type[Model]] = {
    model.name: model
    for model in (TV, TV2, TGV, PoissonTV, TL1, MCP, L1L2, LogTV, SATV, SCAD, L1TV, Learned)
}
# The models that have an error bound; and those that take bounds, and complex images.
PROVEN, CONVEX = (TV, TV2), (TV, TV2, TGV)
NAMES = ("auto", "variational", *BY_NAME)


def as_model(model: Any) -> Model | None:
    """The model that a name or an instance stands for; None for "auto"."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"pass an instance of the model, such as {model.__name__}()")
    if not isinstance(model, str):
        raise TypeError(f"model must be a name or a model such as TV(0.1), not {model!r}")
    check_choice("model", model.lower(), NAMES)
    return (
        None
        if model.lower() == "auto"
        else (BY_NAME | {"variational": Variational})[model.lower()]()
    )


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


def parts(model: Model) -> list[Model]:
    """`model` and the models inside it."""
    inner = (value for value in model.values().values() if isinstance(value, Model))
    return [model, *(part for value in inner for part in parts(value))]


def per_pixel(model: Model | None) -> dict[str, np.ndarray]:
    """The arrays in `model`, by the name of their parameter: `weight`, `trusted`, or both."""
    values = (item for part in (parts(model) if model else ()) for item in part.values().items())
    return {name: value for name, value in values if isinstance(value, np.ndarray)}


def fixes_channels(model: Model | None) -> bool:
    """Whether `model` has a value for each channel or pixel, so that those must stay as given."""
    each = parts(model) if model else []
    return any(per_channel(p) or per_pixel(p) or getattr(p, "noise", None) for p in each)
