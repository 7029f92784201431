"""Fast edge-preserving denoising of images and volumes.

>>> import fastdenoise as fd
>>> fd.denoise([0.0, 1.0], fd.TV(weight=0.25), tol=1e-6).round(4)
array([0.25, 0.75])
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from fastdenoise.models import (
    L1L2,
    L1TV,
    MCP,
    PSF,
    SATV,
    SCAD,
    TGV,
    TL1,
    TV,
    TV2,
    Learned,
    LogTV,
    Microscope,
    Mixed,
    Model,
    Penalized,
    PoissonTV,
    RichardsonLucy,
    Screened,
    Stabilized,
)
from fastdenoise.models.records import model_from_json
from fastdenoise.options import ConvergenceWarning, DoubtWarning, Iterate, Result

if TYPE_CHECKING:
    from fastdenoise import compat, io, metrics, models, options  # noqa: F401
    from fastdenoise.api.custom import solve_l1
    from fastdenoise.api.deblurring import deblur
    from fastdenoise.api.denoising import denoise, solve
    from fastdenoise.api.destriping import destripe
    from fastdenoise.api.estimates import estimate_noise, estimate_sigma, sure, tune
    from fastdenoise.api.fitting import fit
    from fastdenoise.api.large import deblur_large, denoise_large
    from fastdenoise.api.prox import Prox
    from fastdenoise.api.repairing import adaptive_median, inpaint
    from fastdenoise.api.trusting import assess, uncertainty

__version__ = "0.1.0"
_PROCESS = os.getpid()
__all__ = [
    "L1L2",
    "L1TV",
    "MCP",
    "PSF",
    "SATV",
    "SCAD",
    "TGV",
    "TL1",
    "TV",
    "TV2",
    "ConvergenceWarning",
    "DoubtWarning",
    "Iterate",
    "Learned",
    "LogTV",
    "Microscope",
    "Mixed",
    "Model",
    "Penalized",
    "PoissonTV",
    "Prox",
    "Result",
    "RichardsonLucy",
    "Screened",
    "Stabilized",
    "adaptive_median",
    "assess",
    "compat",
    "deblur",
    "deblur_large",
    "denoise",
    "denoise_large",
    "destripe",
    "estimate_noise",
    "estimate_sigma",
    "fit",
    "inpaint",
    "io",
    "jit",
    "metrics",
    "model_from_json",
    "solve",
    "solve_l1",
    "sure",
    "tune",
    "uncertainty",
]  # fmt: skip

# Loaded at first use: importing Numba takes longer than the command's --help should.
_HOMES = {
    **dict.fromkeys(("denoise", "solve"), "api.denoising"),
    **dict.fromkeys(("adaptive_median", "inpaint"), "api.repairing"),
    **dict.fromkeys(("estimate_noise", "estimate_sigma", "sure", "tune"), "api.estimates"),
    **dict.fromkeys(("deblur_large", "denoise_large"), "api.large"),
    **dict.fromkeys(("assess", "uncertainty"), "api.trusting"),
    "Prox": "api.prox",
    "deblur": "api.deblurring",
    "destripe": "api.destriping",
    "fit": "api.fitting",
    "solve_l1": "api.custom",
}


# A type checker that saw this would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name in _HOMES:
            # Deep in a chain of imports, Numba can take a third longer to load.
            importlib.import_module(f"{__name__}.kernels.engine")
        module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
