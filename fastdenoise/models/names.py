"""Defines the names by which a caller asks for a model, or leaves it to be chosen."""

from dataclasses import dataclass
from typing import ClassVar

from fastdenoise.common.parameters import check_choice
from fastdenoise.models.base import Model
from fastdenoise.models.convex import TGV, TV, TV2, PoissonTV
from fastdenoise.models.deconvolution import RichardsonLucy
from fastdenoise.models.impulses import L1TV
from fastdenoise.models.learned import Learned
from fastdenoise.models.nonconvex import L1L2, MCP, SATV, SCAD, TL1, LogTV
from fastdenoise.models.stripes import Stripes


@dataclass(frozen=True, eq=False)
class Choice(Model):
    """Stands for a request that leaves the model to be chosen from the image."""


@dataclass(frozen=True, eq=False)
class Auto(Choice):
    """Stands for "auto" in a recipe. `as_model` and the wrappers have None for it."""

    name: ClassVar = "auto"


@dataclass(frozen=True, eq=False)
class Variational(Choice):
    """Stands for "variational", which asks for the best of the models that have an objective."""

    name: ClassVar = "variational"


@dataclass(frozen=True, eq=False)
class Fast(Choice):
    """Stands for "fast", which asks for all that "auto" does, with the small network."""

    name: ClassVar = "fast"


BY_NAME: dict[str, type[Model]] = {
    model.name: model
    for model in (TV, TV2, TGV, PoissonTV, TL1, MCP, L1L2, LogTV, SATV, SCAD, L1TV, Learned)
}
# The names that leave the model to be chosen, besides "auto".
CHOICES: dict[str, type[Model]] = {"fast": Fast, "variational": Variational}
NAMES = ("auto", *CHOICES, *BY_NAME)


def as_model(model: object) -> Model | None:
    """Return the model that a name or an instance stands for, or None for "auto"."""
    if isinstance(model, Model):
        return model
    if isinstance(model, type) and issubclass(model, Model):
        raise TypeError(f"pass an instance of the model, such as {model.__name__}()")
    if not isinstance(model, str):
        raise TypeError(f"model must be a name or a model such as TV(0.1), not {model!r}")
    if model.lower() == "stripes":
        return Stripes()
    if model.lower() == "rl":
        return RichardsonLucy()
    check_choice("model", model.lower(), NAMES)
    return None if model.lower() == "auto" else (BY_NAME | CHOICES)[model.lower()]()
