"""Defines the models, which say what is minimised. They hold parameters and no numerics.

`weight` always multiplies the regulariser, so larger is smoother, and None means "choose it from
the data". With squared fidelity it is in the image's own units, and about 0.7σ to σ is sensible.
A tuple in place of a number gives one value per channel (luma and two chromas under
``color="rgb"``).
"""

from fastdenoise.models.base import (
    Model,
    Number,
    Squared,
    for_channel,
    from_channels,
    numbers,
    per_channel,
    scale_weight,
    with_shapes,
)
from fastdenoise.models.conditioning import Skewed, Tilted
from fastdenoise.models.convex import TGV, TV, TV2, PoissonTV
from fastdenoise.models.deconvolution import RichardsonLucy
from fastdenoise.models.impulses import L1_OPERATORS, L1_SOLVERS, L1TV, Specks
from fastdenoise.models.learned import Learned
from fastdenoise.models.names import (
    BY_NAME,
    CHOICES,
    NAMES,
    Auto,
    Choice,
    Fast,
    Variational,
    as_model,
)
from fastdenoise.models.nonconvex import L1L2, MCP, SATV, SCAD, TL1, LogTV
from fastdenoise.models.optics import PSF, Microscope
from fastdenoise.models.penalized import Penalized
from fastdenoise.models.stripes import Stripes
from fastdenoise.models.wrappers import (
    Destriped,
    Mixed,
    Screened,
    Series,
    Stabilized,
    Uneven,
    Wrapper,
    parts,
    per_pixel,
)

__all__ = [
    "BY_NAME",
    "CHOICES",
    "L1L2",
    "L1TV",
    "L1_OPERATORS",
    "L1_SOLVERS",
    "MCP",
    "NAMES",
    "PSF",
    "SATV",
    "SCAD",
    "TGV",
    "TL1",
    "TV",
    "TV2",
    "Auto",
    "Choice",
    "Destriped",
    "Fast",
    "Learned",
    "LogTV",
    "Microscope",
    "Mixed",
    "Model",
    "Number",
    "Penalized",
    "PoissonTV",
    "RichardsonLucy",
    "Screened",
    "Series",
    "Skewed",
    "Specks",
    "Squared",
    "Stabilized",
    "Stripes",
    "Tilted",
    "Uneven",
    "Variational",
    "Wrapper",
    "as_model",
    "for_channel",
    "from_channels",
    "numbers",
    "parts",
    "per_channel",
    "per_pixel",
    "scale_weight",
    "with_shapes",
]  # fmt: skip

# Pickles then name this package, and not the file that happens to hold a class.
for _kind in list(globals().values()):
    if isinstance(_kind, type) and issubclass(_kind, Model):
        _kind.__module__ = __name__
