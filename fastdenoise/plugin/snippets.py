"""The lines that repeat a result elsewhere. Names are quoted, and stay text."""

import dataclasses
import json
import math
import os
import shlex
from collections.abc import Callable
from typing import Any

import fastdenoise as fd
from fastdenoise.plugin.source import SPACE, Source


def _parameters(model: Any, inner: Callable[[Any], Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, fd.Model):
            return inner(value)
        if dataclasses.is_dataclass(value):
            return {name: plain(entry) for name, entry in vars(value).items()}
        if isinstance(value, tuple):
            return tuple(map(plain, value))
        return float(value) if isinstance(value, float) and math.isfinite(value) else value

    return {name: plain(value) for name, value in model.values().items() if value is not None}


class _Code(str):
    def __repr__(self) -> str:
        return str(self)


def _as_code(model: Any) -> _Code:
    given = ", ".join(f"{name}={value!r}" for name, value in _parameters(model, _as_code).items())
    return _Code(f"fd.{type(model).__name__}({given})")


def _as_record(model: Any) -> dict[str, Any]:
    return {"model": model.name, "parameters": _parameters(model, _as_record)}


def _files(source: Source) -> tuple[str, str]:
    """A layer that has no file is taken to be saved under its name."""
    path = source.path or f"{source.name.replace(os.sep, '_')}.tif"
    folder, name = os.path.split(path.rstrip(os.sep))
    return os.path.join(folder or ".", name), os.path.join(folder or ".", f"denoised-{name}")  # noqa: PTH118


def python(source: Source, model: Any) -> str:
    options = "".join(f", {name}={value!r}" for name, value in source.options().items())
    dtype = "" if source.rgb else ', dtype="float32"'
    files = ", ".join(map(repr, _files(source)))
    return (
        f"import fastdenoise as fd\n\nmodel = {_as_code(model)}\n"
        f"fd.denoise_large({files}, model{options}{dtype})\n"
    )


def command(source: Source, model: Any) -> str:
    space, (path, target) = list("ZYX"[-source.roles.count(SPACE) :]), _files(source)
    if source.roles.count(SPACE) > 3:
        raise ValueError("the command takes at most three axes of space; use Copy as Python")
    letters = (
        space.pop(0) if role == SPACE else "C" if axis == source.channel else "T"
        for axis, role in enumerate(source.roles)
    )
    flags = ["--axes", "".join(letters) + "S" * source.rgb]
    flags += ["--spacing", ",".join(map(repr, source.options()["spacing"]))]
    flags += [] if source.rgb else ["--color", "separate", "--dtype", "float32"]
    flags += ["--settled", json.dumps(_as_record(model))]
    return shlex.join(["fastdenoise", "run", path, "-o", target, *flags])
