"""NRRD, by pynrrd."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import convert
from fastdenoise.io.image import Deferred, Image

_SPACE = ("domain", "space", "???", "none")
_KINDS = {"time": "T", "RGB-color": "S", "RGBA-color": "S", "3-color": "S", "vector": "C"}
# These describe how the old file laid its pixels out.
_LAYOUT = ("data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip", "min", "max")


def _axes(header: dict[str, Any]) -> tuple[str, dict[str, float]]:
    count = header["dimension"]
    directions = header.get("space directions", header.get("spacings", np.ones(count)))
    sizes = [float(np.linalg.norm(np.nan if one is None else one)) for one in directions]
    space, letters, spacing = list("XYZ"), "", dict[str, float]()
    for kind, size in zip(header.get("kinds", ["domain"] * count), sizes, strict=True):
        placed = size > 0 or "space directions" not in header
        letter = space.pop(0) if kind in _SPACE and placed and space else _KINDS.get(kind, "I")
        letters += "I" if letter in "CS" and set("CS") & set(letters) else letter
        spacing |= {letter: size} if letter in "XYZ" and size > 0 else {}
    return letters, spacing if {"space directions", "spacings"} & set(header) else {}


def read(path: Path, _closer: ExitStack) -> list[Image]:
    nrrd = extras.need("nrrd", "nrrd")
    header = nrrd.read_header(str(path))
    (axes, spacing), kinds = _axes(header), header.get("kinds", [])
    dtype = nrrd.reader._determine_datatype(header)
    return [
        Image(
            Deferred(header["sizes"], dtype, lambda: nrrd.read(str(path))[0]),
            axes,
            "rgb" if "S" in axes else "gray",
            alpha=(3,) if "RGBA-color" in kinds else (),
            spacing=spacing,
            unit=header.get("space units", ["mm"])[0],
            header={"nrrd": {"fields": header, "summary": "header"}},
            # 3D Slicer marks its segmentations so.
            fixed=any(key.startswith("Segment0_") for key in header),
        )
    ]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    if own := image.header.get("nrrd"):
        fields = {key: value for key, value in own["fields"].items() if key not in _LAYOUT}
    else:
        # NRRD lists the fastest axis first.
        image = image.replace(data=np.asarray(image.data).T, axes=image.axes[::-1])
        names = {
            "T": "time",
            "S": "RGB-color" if image.color == "rgb" and not image.alpha else "vector",
        }
        fields = {"kinds": ["domain" if a in "XYZ" else names.get(a, "list") for a in image.axes]}
        if image.spacing:
            axes = "".join(image.spacing)
            sizes = convert.spacing_in(image, "mm", axes) or list(image.spacing.values())
            fields["spacings"] = [sizes[axes.index(a)] if a in axes else np.nan for a in image.axes]
    extras.need("nrrd", "nrrd").write(
        str(path), np.asarray(image.data), fields, compression_level=3
    )
