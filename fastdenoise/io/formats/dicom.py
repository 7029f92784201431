"""Reads DICOM, by pydicom. It is never written: a changed image must not pass for the original."""

from contextlib import ExitStack
from pathlib import Path

from fastdenoise import extras
from fastdenoise.io.image import Deferred, Image


def read(path: Path, _closer: ExitStack) -> list[Image]:
    pydicom = extras.need("pydicom", "dicom")
    file = pydicom.dcmread(path, defer_size="1 MB")
    if "Rows" not in file:
        return []
    frames, kind = int(file.get("NumberOfFrames") or 1), file.PhotometricInterpretation
    palette = kind == "PALETTE COLOR"
    colour = palette or file.SamplesPerPixel == 3
    sizes = {"I": frames, "Y": file.Rows, "X": file.Columns, "S": 3}
    axes = "I" * (frames > 1) + "YX" + "S" * colour
    dtype = pydicom.pixels.utils.pixel_dtype(file, as_float="PixelData" not in file)
    if palette:
        dtype = f"u{file.RedPaletteColorLookupTableDescriptor[2] // 8}"

    def load() -> object:
        pixels = file.pixel_array
        return pydicom.pixels.apply_color_lut(pixels, file).astype(dtype) if palette else pixels

    return [
        Image(
            Deferred([sizes[axis] for axis in axes], dtype, load),
            axes,
            "rgb" if colour else "inverted" if kind == "MONOCHROME1" else "gray",
            scale=float(file.get("RescaleSlope") or 1),
            offset=float(file.get("RescaleIntercept") or 0),
            spacing=dict(zip("YX", map(float, file.get("PixelSpacing") or ()), strict=False)),
            unit="mm",
            nodata=file.get("PixelPaddingValue"),
            header={"dicom": {"summary": "tags"}},
        )
    ]
