"""How much memory a solve takes."""

import math

from fastdenoise import models

_LINE_BYTES = 64
# What deblurring adds for each pixel of a grid, as measured: fields, spectra and NumPy's FFT.
_BLUR_VALUES, _BLUR_BYTES = 4, 44


def pitch(vectors: int) -> int:
    """The cache lines that a row of a field takes.

    One more holds the zeros or wrapped values that border the row. Long rows also keep clear of
    multiples of 4 kB, where they compete for cache sets and take twice as long.
    """
    near = (vectors + 1 + 8) % 64
    return vectors + 1 + (17 - near if vectors > 128 and near < 17 else 0)


def _fields(model: models.Model | None, ndim: int) -> int:
    """The most fields per channel that the model's grid holds, with one for missing pixels."""
    gradient, hessian, haar = ndim, ndim * (ndim + 1) // 2, 2**ndim - 1
    if isinstance(model, models.Stabilized | models.Mixed):
        return max(_fields(part, ndim) for part in models.parts(model)[1:])
    if isinstance(model, models.L1TV):
        duals = {"gradient": gradient, "hessian": hessian, "haar": haar}
        extra = 2 if model.solver == "admm" else 0
        return 5 + extra + sum(duals[name] for name in model.operator.split("+"))
    second = model is None or bool(getattr(model, "second", 0))
    weighted = isinstance(model, models.SCAD | models.SATV) or bool(models.per_pixel(model))
    return 4 + gradient + hessian * second + weighted


def peak_bytes(
    shape: tuple[int, ...], itemsize: int, color: str, model: models.Model | None, blurred: bool
) -> int:
    """For a stack of `shape`: its copy, the result, any transformed copies, and one grid."""
    _, channels, *space = shape
    layers = 2 if model is None else len(models.parts(model))
    copies = 2 * layers + 2 * (color == "rgb") + len(models.per_pixel(model))
    row = pitch(-(-space[-1] * itemsize // _LINE_BYTES)) * _LINE_BYTES
    grid = _fields(model, len(space)) * math.prod(space[:-1]) * row
    grid += blurred * (_BLUR_VALUES * itemsize + _BLUR_BYTES) * math.prod(space)
    return copies * math.prod(shape) * itemsize + grid * (channels if color == "coupled" else 1)
