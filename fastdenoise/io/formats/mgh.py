"""FreeSurfer's MGH and MGZ, by NiBabel."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import convert
from fastdenoise.io.formats import nifti
from fastdenoise.io.image import Deferred, Image


def read(path: Path, closer: ExitStack) -> list[Image]:
    volume = extras.need("nibabel", "nifti").MGHImage.from_stream(nifti.unzipped(path, closer))
    proxy, header = volume.dataobj, volume.header
    return [
        Image(
            Deferred(proxy.shape, proxy.dtype, lambda: np.array(proxy), lambda: proxy),
            "XYZT"[: len(proxy.shape)],
            spacing=dict(zip("XYZ", map(float, header.get_zooms()), strict=False)),
            unit="mm",
            header={"mgh": {"header": header, "summary": "header and affine"}},
            # FreeSurfer's segmentations say so only by their names.
            fixed=any(word in path.name.lower() for word in ("aseg", "parc", "ribbon")),
        )
    ]


def write(path: Path, images: list[Image]) -> None:
    nibabel, (image,) = extras.need("nibabel", "nifti"), images
    if own := image.header.get("mgh"):
        header = own["header"].copy()
        header.set_data_dtype(image.data.dtype.newbyteorder("="))
        volume = nibabel.MGHImage(np.asarray(image.data), None, header)
    else:
        data = np.asarray(convert.with_space_first(image, "MGH").data)
        sizes = convert.spacing_in(image, "mm", "XYZ") or [image.spacing.get(a, 1.0) for a in "XYZ"]
        volume = nibabel.MGHImage(data, np.diag([*sizes, 1]))
    volume.to_filename(path)
