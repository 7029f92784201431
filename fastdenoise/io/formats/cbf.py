"""Crystallographic detector frames, by fabio."""

import copy
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastdenoise.io.formats import detectors
from fastdenoise.io.image import Image

_END = b"--CIF-BINARY-FORMAT-SECTION----"


def read(path: Path, closer: ExitStack) -> list[Image]:
    if _END not in path.read_bytes():
        raise ValueError("it is truncated")
    with detectors.strictly("cbfimage") as library:
        file = library.CbfImage().read(closer.enter_context(path.open("rb")))
    data = np.array(file.data)
    own = {"fields": dict(file.header), "cif": file.cif, "seen": ["header"]}
    return [Image(data, "YX", header={"cbf": own}, **detectors.negatives(data))]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    if image.data.dtype.kind not in "iu":
        raise ValueError("CBF holds only integers; write an EDF file or a TIFF")
    with detectors.strictly("cbfimage") as library:
        own = image.header.get("cbf", {})
        file = library.CbfImage(detectors.plane(image.data, "CBF"), dict(own.get("fields", {})))
        file.cif = copy.copy(own.get("cif", file.cif))
        # fabio would write the detector's own lines anew, from those that it understands.
        file.pilatus_headers = None
        file.write(str(path))
