"""JPEG XL, by libjxl. It is written without loss."""

from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np

from fastdenoise.io.image import Image, picture


def read(path: Path, _closer: ExitStack) -> list[Image]:
    data = imagecodecs.jpegxl_decode(content := path.read_bytes())
    if data.ndim > 3 or (data.ndim == 3 and data.shape[2] > 4):
        raise ValueError("it is animated or has extra channels; export it as TIFF")
    boxes = not content.startswith(b"\xff\n") and any(
        box in content for box in (b"Exif", b"xml ", b"brob")
    )
    header = {"dtype": data.dtype.name, "dropped": boxes and "EXIF data and captions"}
    return [picture(data, header={"jpegxl": header})]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    data = np.ascontiguousarray(image.data, image.data.dtype.newbyteorder("="))
    settings = {"bitspersample": image.bits, "planar": False, "effort": 3}
    path.write_bytes(imagecodecs.jpegxl_encode(data, lossless=True, **settings))
