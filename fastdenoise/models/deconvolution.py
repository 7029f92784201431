"""Defines the model that deconvolves photon counts."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fastdenoise.common.parameters import check_count, number
from fastdenoise.models.base import Model, Number


@dataclass(frozen=True, eq=False)
class RichardsonLucy(Model):
    """Deblurs photon counts by the Richardson–Lucy iteration, which allows no negative light.

    It maximises a Poisson likelihood, and stops early so that the noise does not grow. Only
    `deblur` and `deblur_large` take it. A number may be a tuple, with a value for each channel.
    ``RichardsonLucy(n, background=0, offset=0, momentum=False)`` is the textbook iteration.

    Parameters
    ----------
    iterations : int, optional
        More give a sharper and noisier result. By default the count is chosen on a sample.
    background : float, optional
        The intensity where nothing shines. The result does not fall below it, which keeps dark
        rings from forming around bright spots. By default it is measured.
    offset : float, optional
        The intensity at which the noise's variance would be zero. That is a camera's offset, less
        its read noise squared over its gain. By default it is measured.
    momentum : bool, default True
        Whether each step goes on in the direction of the last. That takes several times fewer
        iterations.
    denoiser : str or Model, optional
        What removes the noise before the iteration, such as "auto". By default nothing does.
    darkest : float, optional
        Darker pixels, such as padding, cannot be explained by the background. They influence
        nothing, and are not deblurred. It is set when the background is measured.
    saturation : float, optional
        A pixel that is this bright says only that there was at least so much light. It is set
        when the background is measured, if many pixels have the highest value.
    levels : ndarray, optional
        The noise's relative level at each pixel. It is set if `sigma` is a map.

    Examples
    --------
    >>> psf = np.exp(-np.square(np.arange(-8, 9) / 2))
    >>> star = 1000 * np.convolve(np.eye(64)[30], psf / psf.sum(), "same")
    >>> sharp = fd.deblur(star, psf, fd.RichardsonLucy(50, background=0, offset=0))
    >>> bool(sharp.max() > 3 * star.max()), round(float(sharp.sum()))
    (True, 1000)
    """

    name: ClassVar = "rl"
    couples: ClassVar = False
    iterations: Any = None
    background: Number = number()
    offset: Number = number()
    momentum: bool = True
    denoiser: Any = None
    darkest: Number = number()
    saturation: Number = number()
    levels: Any = dataclasses.field(
        default=None, repr=False, metadata=number(least=0, per_pixel=True).metadata
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        counts = self.iterations if isinstance(self.iterations, tuple) else (self.iterations,)
        for count in () if self.iterations is None else counts:
            check_count("RichardsonLucy's iterations", count)
        is_model = isinstance(self.denoiser, str | Model | None)
        if not is_model or isinstance(self.denoiser, RichardsonLucy) or self.denoiser == "rl":
            raise TypeError(f"RichardsonLucy's denoiser must denoise, but is {self.denoiser!r}")
        has_both = self.background is not None and self.offset is not None
        if has_both and np.any(np.greater(self.offset, self.background)):
            raise ValueError(
                f"RichardsonLucy's offset, {self.offset}, must not be above its background, "
                f"{self.background}"
            )

    def __str__(self) -> str:
        counts = "/".join(map(str, np.atleast_1d(self.iterations or [])))
        first = f", after {self.denoiser}" if self.denoiser else ""
        return f"rl with {counts} iterations{first}" if counts else f"rl{first}"
