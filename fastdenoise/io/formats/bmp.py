"""BMP, by Pillow."""

from contextlib import ExitStack
from pathlib import Path

from PIL import BmpImagePlugin

from fastdenoise.io import convert
from fastdenoise.io.formats import pillow
from fastdenoise.io.image import Image


def read(path: Path, closer: ExitStack) -> list[Image]:
    return pillow.read(closer.enter_context(BmpImagePlugin.BmpImageFile(path)), "bmp")


def write(path: Path, images: list[Image]) -> None:
    sizes = convert.spacing_in(images[0], "inch", "XY")
    dpi = [min(1 / size, 2**24) for size in sizes] if sizes else (0, 0)
    pillow.write(path, images[0], "bmp", dpi=dpi)
