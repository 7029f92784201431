"""Describes a blur: by a measured point spread function, or by the microscope that makes it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastdenoise.common.parameters import check_number, frozen_copy

# A wavelength outside this range was not given in nanometres.
WAVELENGTHS = {"least": 100, "most": 3000}


@dataclass(frozen=True, eq=False)
class PSF:
    """Holds a measured point spread function (PSF), such as the image of a bead, for `deblur`.

    Parameters
    ----------
    values : array_like
        It has the image's spatial axes, and any size. It may have the image's channel axis too.
    spacing : sequence of float, optional
        Its pixel size along each spatial axis, in the unit of the image's `spacing`. If the two
        differ, it is resampled. By default it has the image's.
    centre : sequence of float, optional
        The index of the pixel that stands for no shift. By default it is ``size // 2``, unless
        the PSF is a symmetric spot that lies elsewhere.
    background : float, optional
        The value where there is no light, which is subtracted. By default it is measured.

    Examples
    --------
    >>> bead = 100 + 900 * np.exp(-np.square(np.arange(-8, 25) / 2))
    >>> line = np.convolve(np.eye(64)[30], np.exp(-np.square(np.arange(-8, 9) / 2)), "same")
    >>> int(fd.deblur(line, fd.PSF(bead), fd.RichardsonLucy(20, 0, 0)).argmax())
    30
    """

    values: Any
    spacing: Sequence[float] | None = None
    centre: Sequence[float] | None = None
    background: float | None = None

    def __post_init__(self) -> None:
        if (values := np.asarray(self.values)).dtype.kind not in "fiub":
            raise TypeError(f"the PSF must hold real numbers, but its dtype is {values.dtype}")
        if not values.size:
            raise ValueError(f"the PSF is empty: its shape is {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError("the PSF holds NaN or inf; it must be finite")
        object.__setattr__(self, "values", frozen_copy(values, float))
        for name, rules in (("spacing", {"above": 0}), ("centre", {"least": 0})):
            if (given := getattr(self, name)) is not None:
                given = tuple(np.atleast_1d(given).tolist())
                object.__setattr__(self, name, check_number(f"the PSF's {name}", given, rules))
        if self.background is not None:
            check_number("the PSF's background", self.background, {})


@dataclass(frozen=True)
class Microscope:
    """Describes a fluorescence microscope, whose point spread function `deblur` then computes.

    The image's `spacing` must be given, in micrometres. The optics are taken to be free of
    aberrations. It needs the extra ``psf``.

    Parameters
    ----------
    aperture : float
        The objective's numerical aperture.
    wavelength : float or tuple of float
        The wavelength of the emitted light in nanometres, or one for each channel.
    index : float
        The refractive index of the immersion medium: 1 for air, 1.33 for water, 1.515 for oil.
    pinhole : float or tuple of float, optional
        For a confocal microscope, the pinhole's diameter in Airy units. Without it, the microscope
        is a widefield one.
    excitation : float or tuple of float, optional
        The wavelength of a confocal microscope's laser. By default it is 0.94 of `wavelength`.

    Examples
    --------
    >>> stack = np.random.default_rng(0).poisson(5, (8, 32, 32))
    >>> optics = fd.Microscope(aperture=1.4, wavelength=520, index=1.515, pinhole=1)
    >>> fd.deblur(stack, optics, "rl", spacing=(0.2, 0.06, 0.06)).shape
    (8, 32, 32)
    """

    aperture: float
    wavelength: Any
    index: float
    pinhole: Any = None
    excitation: Any = None

    def __post_init__(self) -> None:
        if self.pinhole is not None and np.isnan(self.pinhole).any():
            raise ValueError("the microscope is confocal, but its pinhole is unknown; give pinhole")
        lengths = "wavelength", "excitation"
        for name, value in vars(self).items():
            if value is not None or name in ("aperture", "wavelength", "index"):
                value = tuple(value) if np.ndim(value) and name != "aperture" else value
                label = f"the {name} in nanometres" if name in lengths else f"the {name}"
                rules = WAVELENGTHS if name in lengths else {"above": 0}
                object.__setattr__(self, name, check_number(label, value, rules))
        if not self.aperture < self.index < math.inf:
            raise ValueError(
                f"the aperture, {self.aperture:g}, must be below the immersion medium's index, "
                f"{self.index:g}"
            )


PSF.__module__ = Microscope.__module__ = "fastdenoise.models"
