"""JPEG, by Pillow."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from PIL import JpegImagePlugin

from fastdenoise.io import convert
from fastdenoise.io.formats import exif
from fastdenoise.io.image import Deferred, Image, warn

# High, and with full chroma, so that saving adds little to what was just removed.
QUALITY = 95
_COLOURS = {"L": "gray", "RGB": "rgb", "CMYK": "cmyk"}


def read(path: Path, closer: ExitStack) -> list[Image]:
    # The class itself skips Pillow's cap on pixels; ours follows the memory.
    picture = closer.enter_context(JpegImagePlugin.JpegImageFile(path))
    info, bands = picture.info, len(picture.getbands())
    if "mp" in info:
        warn("only the main picture of a multi-picture JPEG is read")
    shape = (picture.height, picture.width, bands)[: 2 + (bands > 1)]
    kept: dict[str, Any] = {name: info[name] for name in ("xmp", "comment") if name in info}
    captions = [content for marker, content in picture.applist if marker == "APP13"]
    kept["extra"] = b"".join(b"\xff\xed" + (len(c) + 2).to_bytes(2, "big") + c for c in captions)
    dpi = info.get("dpi") if info.get("jfif_unit") else None
    return [
        Image(
            Deferred(shape, np.uint8, lambda: np.array(picture)),
            "YXS"[: len(shape)],
            _COLOURS[picture.mode],
            spacing={"X": 1 / dpi[0], "Y": 1 / dpi[1]} if dpi and all(dpi) else {},
            unit="inch",
            orientation=exif.orientation(info.get("exif")),
            icc=info.get("icc_profile"),
            exif=info.get("exif"),
            header={
                "jpeg": {"kept": kept, "summary": any(kept.values()) and "captions and comments"}
            },
        )
    ]


def write(path: Path, images: list[Image]) -> None:
    (image,) = images
    data = np.ascontiguousarray(image.data)
    if image.bits:
        data = np.rint(data * (255 / convert.peak(image))).astype(np.uint8)
    mode = "L" if data.ndim == 2 else "CMYK" if image.color == "cmyk" else "RGB"
    settings: dict[str, Any] = dict(image.header.get("jpeg", {}).get("kept", {}))
    sizes = convert.spacing_in(image, "inch", "XY")
    if sizes and min(sizes) > 1 / 2**16:
        settings["dpi"] = tuple(round(1 / size) for size in sizes)
    elif image.spacing:
        warn("JPEG cannot hold the pixel size")
    if "jpeg" not in image.header:
        warn("JPEG is lossy, and cannot hold the exact values")
    PIL.Image.frombytes(mode, data.shape[1::-1], data.tobytes()).save(
        path,
        "JPEG",
        quality=QUALITY,
        subsampling=0,
        icc_profile=image.icc,
        exif=exif.for_writing(image),
        **settings,
    )
