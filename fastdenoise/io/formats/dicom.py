"""Reads DICOM, by pydicom: a file, or the series in a folder."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import formats
from fastdenoise.io.formats import dicom_pixels, dicom_series
from fastdenoise.io.formats.dicom_writer import write
from fastdenoise.io.image import Deferred, Image

__all__ = ["read", "write"]
# Their pixels are classes, doses or displacements.
_NOT_IMAGES = ("SEG", "RTDOSE", "REG")


def _by_frame(file: Any, group: str, name: str) -> list[Any]:
    """A value of an enhanced file's functional groups: one for all frames, or one for each."""
    for key in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        values = [(item.get(group) or [{}])[0].get(name) for item in file.get(key) or ()]
        if values and None not in values:
            return values
    return [file.get(name)]


def _rescaling(file: Any) -> tuple[float, float]:
    slopes, intercepts = (
        {
            float(value or default)
            for value in _by_frame(file, "PixelValueTransformationSequence", name)
        }
        for name, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    # Frames with their own scales are separate images, and keep their stored values.
    return (slopes.pop(), intercepts.pop()) if len(slopes) == len(intercepts) == 1 else (1.0, 0.0)


def _frame_gap(file: Any) -> float | None:
    """The distance between frames, if they are the slices of one volume in order."""
    places = _by_frame(file, "PlanePositionSequence", "ImagePositionPatient")
    slopes = _by_frame(file, "PixelValueTransformationSequence", "RescaleSlope")
    turn = _by_frame(file, "PlaneOrientationSequence", "ImageOrientationPatient")[0]
    if len(places) < 2 or turn is None or len(set(slopes)) > 1:
        return None
    return dicom_series.even_gap([dicom_series.depth(place, turn) for place in places])


def image_of(path: Path) -> Image | None:
    pydicom = extras.need("pydicom", "dicom")
    file = dicom_series.header(path, pixels=True)
    if not {"PixelData", "FloatPixelData", "DoubleFloatPixelData"} & set(file.dir()):
        if "Rows" in file:
            raise ValueError("it is truncated before its pixels")
        return None
    frames, kind = int(file.get("NumberOfFrames") or 1), file.PhotometricInterpretation
    palette, gap = kind == "PALETTE COLOR", _frame_gap(file) if frames > 1 else None
    colour = palette or file.SamplesPerPixel == 3
    sizes = {"I": frames, "Z": frames, "Y": file.Rows, "X": file.Columns, "S": 3}
    axes = ("Z" if gap else "I") * (frames > 1) + "YX" + "S" * colour
    dtype = pydicom.pixels.utils.pixel_dtype(file, as_float="PixelData" not in file)
    if palette:
        dtype = np.dtype(f"u{file.RedPaletteColorLookupTableDescriptor[2] // 8}")

    def load() -> np.ndarray:
        pixels = dicom_pixels.decoded(file, frames)
        return np.asarray(
            pydicom.pixels.apply_color_lut(pixels, file) if palette else pixels, dtype
        )

    pitch = _by_frame(file, "PixelMeasuresSequence", "PixelSpacing")[0] or ()
    spacing = dict(zip("YX", map(float, np.ravel(pitch)), strict=False)) | (
        {"Z": gap} if gap else {}
    )
    scale, offset = _rescaling(file)
    return Image(
        Deferred([sizes[axis] for axis in axes], dtype, load),
        axes,
        "rgb" if colour else "inverted" if kind == "MONOCHROME1" else "gray",
        scale=scale,
        offset=offset,
        spacing=spacing,
        unit="mm",
        nodata=dicom_series.padding(file),
        header={"dicom": {"file": file, "dtype": dtype.name, "summary": "tags"}},
        fixed=file.get("Modality") in _NOT_IMAGES or file.BitsAllocated == 1,
    )


def volume_of(paths: list[Path]) -> Image:
    """Of the slices of one series, in order."""
    return dicom_series.stacked([one for path in paths if (one := image_of(path))])


def read(path: Path, _closer: ExitStack) -> list[Image]:
    if not path.is_dir():
        return list(filter(None, [image_of(path)]))
    groups = dicom_series.grouped([p for p in sorted(path.iterdir()) if formats.is_dicom(p)])
    if not groups:
        raise ValueError("it is a folder, and neither a finished Zarr store nor a DICOM series")
    return [volume_of(group) for group in groups]
