"""Reads Leica's LIF, by liffile."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import optics
from fastdenoise.io.formats import scenes
from fastdenoise.io.image import Image, warn

# These dimensions are the wavelengths of emission and of excitation.
_SPECTRAL = {"λ": "emission", "Λ": "excitation"}


def _channels(image: Any) -> tuple[str, ...]:
    """Return the channels' names, which in a LIF are their colour tables and wavelengths."""
    each = []
    for name in image.sizes:
        if name == "C":
            found = image.xml_element.findall("./Data/Image/ImageDescription/Channels/*")
            each.append([one.get("LUTName", "") for one in found])
        elif name in _SPECTRAL:
            each.append([f"{_SPECTRAL[name]} {1e9 * one:.4g} nm" for one in image.coords[name]])
    return tuple(map(", ".join, itertools.product(*each))) if each else ()


def _images(image: Any, size: int) -> Iterator[Image]:
    block, inner = image.memory_block, list(image.frames.frame_dims)
    if block.offset < 0 or block.offset + block.size > size:
        raise ValueError("it is truncated")
    steps = {
        name: abs(float(at[-1] - at[0])) / (len(at) - 1)
        for name, at in image.coords.items()
        if name in "TZYX" and len(at) > 1
    }
    scan = image.xml_element.findall(".//ATLConfocalSettingDefinition")[:1]
    settings = scan or image.xml_element.findall(".//ATLCameraSettingDefinition")[:1]
    names = {"aperture": "NumericalAperture", "index": "RefractionIndex", "pinhole": "PinholeAiry"}
    stated = {ours: [one.get(theirs) for one in settings] for ours, theirs in names.items()}
    return scenes.images(
        image.sizes,
        inner,
        image.dtype,
        lambda where, box: np.asarray(image.frame(**where)[box]),
        image.path,
        "".join(_SPECTRAL),
        spacing={axis: 1e6 * step for axis, step in steps.items() if axis != "T"},
        time_step=steps.get("T") or None,
        channels=_channels(image),
        optics=optics.stated(bool(scan), **stated),
        header={"lif": {"seen": ["acquisition settings"]}},
    )


def read(path: Path, closer: ExitStack) -> list[Image]:
    file = closer.enter_context(extras.need("liffile", "microscopes").LifFile(path))
    if flim := [image.path for image in file.images if image.is_flim]:
        warn(f"raw lifetime data cannot be read, and is left out: {', '.join(flim)}")
    each = (image for image in file.images if not image.is_flim)
    return [one for image in each for one in _images(image, path.stat().st_size)]
