"""NIfTI-1 and NIfTI-2, single or as a pair, and Analyze, by NiBabel."""

import gzip
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import convert, formats
from fastdenoise.io.image import Deferred, Image

# Intents whose values are classes, places, directions or coefficients.
_NOT_IMAGES = "label,neuroname,vector,displacement vector,pointset,triangle,quaternion,node index"


def unzipped(path: Path, closer: ExitStack) -> Any:
    """A handle, as NiBabel would go by the extension."""
    file = closer.enter_context(path.open("rb"))
    zipped = file.peek(2).startswith(b"\x1f\x8b")
    return closer.enter_context(gzip.GzipFile(fileobj=file)) if zipped else file


def _volume(path: Path, closer: ExitStack) -> tuple[Any, Any]:
    """NiBabel's image, and the file that holds its pixels."""
    nibabel, file = extras.need("nibabel", "nifti"), unzipped(path, closer)
    start = file.read(348)
    file.seek(0)
    if formats.partner(path) and b"n+" not in (start[4:6], start[344:346]):
        try:
            volume = nibabel.load(path)
        except nibabel.filebasedimages.ImageFileError:
            raise ValueError("it is no NIfTI pair; export ENVI or ERDAS images as TIFF") from None
        return volume, closer.enter_context(Path(volume.file_map["image"].filename).open("rb"))
    kind = nibabel.Nifti2Image if start[4:8] == b"n+2\0" else nibabel.Nifti1Image
    return kind.from_stream(file), file


def read(path: Path, closer: ExitStack) -> list[Image]:
    volume, file = _volume(path, closer)
    header, proxy = volume.header, volume.dataobj
    raw = extras.need("nibabel", "nifti").arrayproxy.ArrayProxy(
        file, (proxy.shape, proxy.dtype, proxy.offset, 1.0, 0.0), mmap=False
    )
    axes, samples = "XYZT".ljust(7, "I")[: len(proxy.shape)], len(proxy.dtype.names or ())
    pixels = Deferred(proxy.shape, proxy.dtype, lambda: raw, lambda: raw)
    if samples:
        shape = (*proxy.shape, samples)
        pixels = Deferred(shape, np.uint8, lambda: np.ascontiguousarray(raw).view(np.uint8))
    is_nifti = hasattr(header, "get_intent")
    unit = header.get_xyzt_units()[0] if is_nifti else "mm"
    return [
        Image(
            pixels,
            axes + "S" * bool(samples),
            "rgb" if samples else "gray",
            alpha=(3,) * (samples == 4),
            scale=float(proxy.slope),
            offset=float(proxy.inter),
            spacing={a: abs(float(n)) for a, n in zip(axes[:3], header.get_zooms(), strict=False)},
            unit=unit.replace("unknown", "mm"),
            header={"nifti": {"volume": volume, "summary": "header and affine"}},
            fixed=is_nifti and header.get_intent()[0] in _NOT_IMAGES.split(","),
        )
    ]


def _like(old: Any, image: Image, pair: bool) -> Any:
    nibabel, data = extras.need("nibabel", "nifti"), np.asarray(image.data)
    if (colours := old.get_data_dtype()).names:
        if data.dtype != np.uint8:
            raise ValueError("a colour NIfTI holds only uint8")
        data = np.ascontiguousarray(data).view(colours)[..., 0]
    version = 1 + isinstance(old, nibabel.Nifti2Pair | nibabel.Nifti2Image)
    kind = getattr(nibabel, f"Nifti{version}{'Pair' if pair else 'Image'}")
    if isinstance(old, nibabel.Nifti1Pair):
        return kind(data, None, old.header, dtype=data.dtype)
    return (type(old) if pair else kind)(data, old.affine, old.header, dtype=data.dtype)


def write(path: Path, images: list[Image]) -> None:
    nibabel, (image,), pair = extras.need("nibabel", "nifti"), images, bool(formats.partner(path))
    if own := image.header.get("nifti"):
        volume = _like(own["volume"], image, pair)
    else:
        sizes = convert.spacing_in(image, "mm", "XYZ") or [image.spacing.get(a, 1.0) for a in "XYZ"]
        data = np.asarray(convert.with_space_first(image, "NIfTI").data)
        kind = f"Nifti{1 + (max(data.shape) >= 2**15)}{'Pair' if pair else 'Image'}"
        volume = getattr(nibabel, kind)(data, np.diag([*sizes, 1]), dtype=data.dtype)
        volume.header.set_xyzt_units("mm")
    volume.header.set_slope_inter(image.scale, image.offset)
    # Analyze would get a third file, for its affine.
    files = volume.filespec_to_file_map(path)
    if "mat" in files:
        volume._affine = None
    volume.to_file_map(files)
