"""JPEG 2000. OpenJPEG codes the pixels at their own depth, and they are written without loss."""

from contextlib import ExitStack
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import Jpeg2KImagePlugin

from fastdenoise.io.image import Image, check_size, picture

# The first component's depth lies this far beyond the start of the code stream.
_STREAM, _DEPTH = b"\xffO\xffQ", 42


def read(path: Path, closer: ExitStack) -> list[Image]:
    sizes, content = (
        closer.enter_context(Jpeg2KImagePlugin.Jpeg2KImageFile(path)),
        path.read_bytes(),
    )
    check_size(2 * sizes.width * sizes.height * len(sizes.getbands()))
    data, start = imagecodecs.jpeg2k_decode(content), content.index(_STREAM)
    bits = (content[start + _DEPTH] & 127) + 1
    boxes = any(box in content[:start] for box in (b"uuid", b"xml ", b"asoc", b"acsp"))
    header = {"dtype": data.dtype.name, "dropped": boxes and "profile, captions or georeferencing"}
    odd = data.dtype.kind == "u" and bits < 8 * data.itemsize
    return [picture(data, bits=bits if odd else None, header={"jpeg2000": header})]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    kind = "j2k" if path.suffix in (".j2k", ".j2c") else "jp2"
    data = np.ascontiguousarray(image.data, image.data.dtype.newbyteorder("="))
    settings = {"codecformat": kind, "bitspersample": image.bits, "planar": False}
    path.write_bytes(imagecodecs.jpeg2k_encode(data, reversible=True, **settings))
