"""Defines the base classes of the models, and reads and sets their values by channel."""

import dataclasses
import functools
import json
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np

from fastdenoise.common.functions import fingerprint
from fastdenoise.common.parameters import PER_PIXEL, check_choice, check_number, number
from fastdenoise.common.patterns import StripePattern
from fastdenoise.common.profiles import NoiseProfile

M = TypeVar("M", bound="Model")
Number: TypeAlias = Any  # a float, a tuple with one float per channel, or None
_fields: Any = functools.cache(dataclasses.fields)


def _comparable(value: Any) -> Any:
    is_array = isinstance(value, PER_PIXEL)
    return (value.shape, np.asarray(value, float).tobytes()) if is_array else value


@dataclass(frozen=True, eq=False)
class Model:
    """Holds a model's parameters. Models compare by value, per-pixel arrays included."""

    name: ClassVar[str]
    couples: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for entry in _fields(type(self)):
            value, name = getattr(self, entry.name), f"{type(self).__name__}'s {entry.name}"
            if entry.metadata.get("number") and (value is not None or entry.default is not None):
                object.__setattr__(self, entry.name, check_number(name, value, entry.metadata))
            elif entry.type is bool:
                check_choice(name, value, (True, False))
            elif "choices" in entry.metadata:
                check_choice(f"{self.name} {entry.name}", value, entry.metadata["choices"])

    def values(self) -> dict[str, Any]:
        """Return the parameters by name."""
        return {entry.name: getattr(self, entry.name) for entry in _fields(type(self))}

    def _key(self) -> list[Any]:
        return [_comparable(getattr(self, entry.name)) for entry in _fields(type(self))]

    def __eq__(self, other: object) -> bool:
        return other is self or (type(other) is type(self) and self._key() == other._key())

    def __hash__(self) -> int:
        return hash(tuple(self._key()))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some parameters changed."""
        return dataclasses.replace(self, **changes)

    def to_json(self) -> str:
        """Return the model as JSON, in the form that `model_from_json` and ``--settled`` read."""
        return json.dumps(of_model(self, with_arrays=True))

    def __str__(self) -> str:
        """Return one short line. `repr` has every parameter."""
        if (weight := getattr(self, "weight", None)) is None:
            return self.name
        if isinstance(weight, np.ndarray):
            return f"{self.name} with a weight for each pixel"
        first, *rest = (f"{one:.3g}" for one in np.atleast_1d(weight))
        return f"{self.name} at weight {'/'.join([first, *rest[:3]])}{'/...' * (len(rest) > 3)}"


@dataclass(frozen=True, eq=False)
class Squared(Model):
    """Holds the weight of a model of the form ½‖u − f‖² + weight·R(u)."""

    weight: Number = number(least=0)


def of_model(model: Model, with_arrays: bool = False) -> dict[str, Any]:
    """Return a model as plain data, with None for an infinite bound.

    A per-pixel array is given only by its shape and a function by its fingerprint, unless
    `with_arrays`. A function is then refused.
    """

    def plain(value: Any) -> Any:
        if isinstance(value, PER_PIXEL):
            values = {"values": np.asarray(value).tolist()} if with_arrays else {}
            return {"array": list(value.shape)} | values
        if isinstance(value, NoiseProfile | StripePattern):
            return {name: plain(entry) for name, entry in vars(value).items()}
        if isinstance(value, tuple):
            return [None if entry in (-math.inf, math.inf) else plain(entry) for entry in value]
        if isinstance(value, Model):
            return of_model(value, with_arrays)
        if callable(value):
            if with_arrays:
                raise TypeError(
                    "a Penalized model has no JSON form, as its functions are code; store its "
                    "weight and rho, and keep the functions in your script"
                )
            return {"function": fingerprint(value)}
        return value.item() if isinstance(value, np.generic) else value

    # An unfinished run compares its record, which lacks the parameters that are newer than it.
    unset = [
        f.name
        for f in dataclasses.fields(model)
        if f.metadata.get("optional") and getattr(model, f.name) == f.default
    ]
    return {
        "model": model.name,
        "parameters": {n: plain(v) for n, v in model.values().items() if n not in unset},
    }


def with_shapes(model: Squared, scale: Number = None) -> Squared:
    """Return `model` with its unset shapes set in proportion to `scale`, by default its weight."""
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


def numbers(model: Model) -> dict[str, Number]:
    """Return the numeric parameters by name. Those that are yet to be chosen are None."""
    entries = _fields(type(model))
    return {one.name: getattr(model, one.name) for one in entries if "number" in one.metadata}


def per_channel(model: Model) -> dict[str, tuple[float, ...]]:
    """Return the parameters that have one value per channel."""
    return {name: value for name, value in numbers(model).items() if isinstance(value, tuple)}


def for_channel(model: M, channel: int) -> M:
    """Return `model` with the values that apply to one channel."""
    if not (several := per_channel(model)):
        return model
    return model.replace(**{name: values[channel] for name, values in several.items()})


def from_channels(each: list[M]) -> M:
    """Return the channels' models as one, with tuples where their values differ."""
    columns = {name: tuple(getattr(m, name) for m in each) for name in each[0].values()}
    numeric = {n: values for n, values in columns.items() if isinstance(values[0], float)}
    return each[0].replace(**{n: values for n, values in numeric.items() if len(set(values)) > 1})


def scale_weight(model: M, factor: float) -> M:
    """Return a plain model with its weight multiplied, if it has one."""
    if (weight := getattr(model, "weight", None)) is None:
        return model
    scaled = tuple(one * factor for one in weight) if isinstance(weight, tuple) else weight * factor
    return model.replace(weight=scaled)
