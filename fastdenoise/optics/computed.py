"""Computes a microscope's PSF by the model of Richards and Wolf, with the `psf` library."""

import functools
import math

import numpy as np

from fastdenoise.common import extras
from fastdenoise.optics import measured

# The laser's wavelength as a share of the emitted one, if it is not given.
STOKES = 0.94
# The PSF reaches this many Airy radii to each side, and so many axial ones up and down.
CONFOCAL_REACH, WIDEFIELD_REACH = (4, 3), (12, 6)
# The profile has this many samples in an Airy radius, and a pixel is the mean of so many a side.
SAMPLES, SUBPIXELS = 16, 5


@functools.lru_cache(maxsize=16)
def psf(
    aperture: float, wavelength: float, index: float, pinhole: float | None,
    excitation: float | None, spacing: tuple[float, ...],
) -> np.ndarray:  # fmt: skip
    """Return the PSF as (z, y, x), or its focal plane if `spacing` has two sizes.

    Wavelengths are in nanometres, the pinhole is in Airy units, and `spacing` is in micrometres.
    """
    library = extras.need("psf", "psf")
    airy = 0.61e-3 * wavelength / aperture
    axial = 1e-3 * wavelength / (index - math.sqrt(index**2 - aperture**2))
    if not airy / 50 < min(spacing[-2:]) <= max(spacing[-2:]) < 20 * airy:
        raise ValueError(
            f"the pixels are {spacing[-1]:g} µm wide, but the microscope resolves {airy:.2g} µm; "
            "spacing must be in micrometres"
        )
    wide, deep = WIDEFIELD_REACH if pinhole is None else CONFOCAL_REACH
    wide += math.ceil(pinhole or 0)
    step = spacing[0] if len(spacing) == 3 else 1.0
    # The library needs two planes.
    planes = 1 + (math.ceil(deep * axial / step) if len(spacing) == 3 else 1)
    radii = np.arange(wide * SAMPLES + 1) * airy / SAMPLES
    settings = {"em_wavelen": wavelength, "num_aperture": aperture, "refr_index": index}
    if pinhole is not None:
        settings["ex_wavelen"] = min(excitation or STOKES * wavelength, wavelength)
        settings["pinhole_radius"] = pinhole * airy
    kind = library.ISOTROPIC | (library.EMISSION if pinhole is None else library.CONFOCAL)
    sizes = (planes, len(radii)), ((planes - 1) * step, radii[-1])
    profile = library.PSF(kind, *sizes, **settings).data[: planes if len(spacing) == 3 else 1]
    sides = [2 * math.ceil(radii[-1] / size) + 1 for size in spacing[-2:]]
    y, x = (
        (np.arange(n * SUBPIXELS) - n * SUBPIXELS // 2) * size / SUBPIXELS
        for n, size in zip(sides, spacing[-2:], strict=True)
    )
    distance, boxes = np.hypot(y[:, None], x), (sides[0], SUBPIXELS, sides[1], SUBPIXELS)
    half = [np.interp(distance, radii, row, right=0).reshape(boxes).sum((1, 3)) for row in profile]
    values = np.stack([*half[:0:-1], *half]) if len(spacing) == 3 else half[0]
    return measured.trimmed(values, 1e-4)
