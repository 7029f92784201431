"""NIfTI-1 and NIfTI-2, by NiBabel."""

import gzip
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import extras
from fastdenoise.io import convert
from fastdenoise.io.image import Deferred, Image, warn


def read(path: Path, closer: ExitStack) -> list[Image]:
    nibabel = extras.need("nibabel", "nifti")
    # Through a handle, as NiBabel would go by the extension.
    file: Any = closer.enter_context(path.open("rb"))
    if file.peek(2).startswith(b"\x1f\x8b"):
        file = closer.enter_context(gzip.GzipFile(fileobj=file))
    kind = nibabel.Nifti2Image if file.read(8)[4:] == b"n+2\0" else nibabel.Nifti1Image
    file.seek(0)
    volume = kind.from_stream(file)
    header, proxy = volume.header, volume.dataobj
    raw = nibabel.arrayproxy.ArrayProxy(
        file, (proxy.shape, proxy.dtype, proxy.offset, 1.0, 0.0), mmap=False
    )
    axes = "XYZT".ljust(7, "I")[: len(proxy.shape)]
    return [
        Image(
            Deferred(proxy.shape, proxy.dtype, lambda: raw, lambda: raw),
            axes,
            scale=float(proxy.slope),
            offset=float(proxy.inter),
            spacing={
                a: abs(float(size)) for a, size in zip(axes[:3], header.get_zooms(), strict=False)
            },
            unit=header.get_xyzt_units()[0].replace("unknown", "mm"),
            header={"nifti": {"kind": kind, "header": header, "summary": "header and affine"}},
            fixed=header.get_intent()[0] == "label",
        )
    ]


def write(path: Path, images: list[Image]) -> None:
    nibabel, (image,) = extras.need("nibabel", "nifti"), images
    if own := image.header.get("nifti"):
        volume = own["kind"](np.asarray(image.data), None, own["header"])
    else:
        if "Z" not in image.axes and len(image.axes) > 2:
            image = image.replace(data=np.asarray(image.data)[None], axes=f"Z{image.axes}")
        rest = "".join(axis for axis in image.axes if axis not in "XYZ")
        ordered = convert.reordered(image, f"XYZ{rest}")
        if ordered.axes != image.axes:
            warn(f"NIfTI cannot hold the axis order {image.axes}; writing {ordered.axes}")
        sizes = convert.spacing_in(image, "mm", "XYZ") or [image.spacing.get(a, 1.0) for a in "XYZ"]
        data = np.asarray(ordered.data)
        kind = nibabel.Nifti1Image if max(data.shape) < 2**15 else nibabel.Nifti2Image
        volume = kind(data, np.diag([*sizes, 1]), dtype=data.dtype)
        volume.header.set_xyzt_units("mm")
    volume.set_data_dtype(image.data.dtype)
    volume.header.set_slope_inter(image.scale, image.offset)
    volume.to_filename(path)
