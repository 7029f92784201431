"""PBM, PGM and PPM, by netpbmfile, as Pillow rescales odd depths and cuts 16-bit colour to 8."""

from contextlib import ExitStack
from pathlib import Path

import netpbmfile
import numpy as np

from fastdenoise.io import convert
from fastdenoise.io.image import Image, warn


def read(path: Path, closer: ExitStack) -> list[Image]:
    file = closer.enter_context(netpbmfile.NetpbmFile(path))
    if file.magicnumber not in ("P1", "P2", "P3", "P4", "P5", "P6"):
        raise ValueError(f"its kind, {file.magicnumber}, is not read; export the image as TIFF")
    data, colour, bits = file.asarray(), file.depth == 3, int(file.maxval).bit_length()
    # In a bitmap, one is black.
    data = ~data.astype(bool) if file.magicnumber in ("P1", "P4") else data
    return [
        Image(
            data.astype(data.dtype.newbyteorder("=")),
            ("YX" + "S" * colour).rjust(data.ndim, "I"),
            "rgb" if colour else "gray",
            bits=None if bits in (8, 16) or data.dtype == bool else bits,
            header={"pnm": {"white": int(file.maxval), "dtype": data.dtype.name}},
        )
    ]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    data, own = np.asarray(image.data), image.header.get("pnm", {})
    kind = "P4" if data.dtype == bool else "P6" if data.ndim == 3 else "P5"
    if {"P4": ".pbm", "P5": ".pgm", "P6": ".ppm"}[kind] != path.suffix != ".pnm":
        warn(f"{path.suffix} cannot hold this image; writing the kind {kind} under that name")
    white = own["white"] if own.get("dtype") == data.dtype.name else int(convert.peak(image))
    values = ~data if kind == "P4" else np.minimum(data, white)
    netpbmfile.imwrite(path, values, magicnumber=kind, maxval=white)  # type: ignore[arg-type]
