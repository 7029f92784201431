"""Reads models back from plain data, in the form of the JSON record."""

import json
import math
from typing import Any

import numpy as np

from fastdenoise import models
from fastdenoise.models.base import Model, of_model

__all__ = ["model_from_json", "of_model", "to_model"]

_OTHERS: tuple[type[Model], ...] = (
    models.Stabilized, models.Mixed, models.Screened, models.Uneven, models.Specks,
    models.Series, models.Stripes, models.Destriped, models.Skewed, models.Tilted,
    models.RichardsonLucy, models.Penalized,
    *models.CHOICES.values(),
)  # fmt: skip
_CLASSES = models.BY_NAME | {model.name: model for model in _OTHERS}


def to_model(record: dict[str, Any], arrays: dict[str, Any]) -> Model:
    """Return the model that `of_model` recorded, given the `arrays` and functions that it lacks."""

    def value_of(name: str, value: Any) -> Any:
        if isinstance(value, dict) and "array" in value:
            if "values" not in value and name not in arrays:
                raise ValueError(f"its {name} is an array, whose values it does not hold")
            return np.array(value["values"]) if "values" in value else arrays[name]
        if isinstance(value, dict) and "function" in value:
            if name not in arrays:
                raise ValueError("a Penalized model has no JSON form, as its functions are code")
            return arrays[name]
        if isinstance(value, dict):
            return to_model(value, arrays)
        if name == "bounds" and value:
            ends = zip(value, (-math.inf, math.inf), strict=True)
            return [end if entry is None else entry for entry, end in ends]
        return tuple(value) if isinstance(value, list) else value

    if not (isinstance(record, dict) and isinstance(record.get("parameters"), dict)):
        raise ValueError('it needs the keys "model" and "parameters"')
    if (kind := _CLASSES.get(str(record.get("model")).lower())) is None:
        raise ValueError(
            f"unknown model {record.get('model')!r}; choose from {', '.join(_CLASSES)}"
        )
    return kind(**{name: value_of(name, value) for name, value in record["parameters"].items()})


def model_from_json(text: str | bytes) -> Model:
    """Read a model that `Model.to_json` or the command's ``--json`` has written.

    Parameters
    ----------
    text : str or bytes
        A JSON object with the keys "model" and "parameters". Other keys are ignored.

    Returns
    -------
    Model
        It equals the model that was written, and so gives the same image.

    Examples
    --------
    >>> fd.model_from_json('{"model": "tv", "parameters": {"weight": 12}}')
    TV(weight=12.0, isotropic=True)
    """
    text = text.removeprefix("\ufeff") if isinstance(text, str) else text
    try:
        return to_model(json.loads(text), {})
    except (ValueError, TypeError, RecursionError) as error:
        raise ValueError(f"the JSON does not hold one model: {error}") from None
