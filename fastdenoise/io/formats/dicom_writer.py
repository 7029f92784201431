"""Writes DICOM as a new, derived series, so that a changed image never passes for the original."""

import copy
import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise import __version__
from fastdenoise.common import extras
from fastdenoise.io import convert
from fastdenoise.io.image import Image

# These describe the old pixels or their coding.
_STALE = (
    "SmallestImagePixelValue LargestImagePixelValue SmallestPixelValueInSeries "
    "LargestPixelValueInSeries ExtendedOffsetTable ExtendedOffsetTableLengths "
    "DigitalSignaturesSequence DataSetTrailingPadding"
)
# JPEG's baseline and extended processes.
_LOSSY = ("1.2.840.10008.1.2.4.50", "1.2.840.10008.1.2.4.51")


def _uid(*sources: Any) -> Any:
    """The same for the same sources, so that every process gives a series one name."""
    number = int.from_bytes(hashlib.sha256(repr(sources).encode()).digest()[:16])
    return f"2.25.{number}"


def _derived(old: Any, note: str) -> Any:
    pydicom, file = extras.need("pydicom", "dicom"), copy.deepcopy(old)
    palette = [e.keyword for e in file if "PaletteColor" in e.keyword]
    for name in (
        *_STALE.split(),
        *(palette if old.PhotometricInterpretation == "PALETTE COLOR" else ()),
    ):
        file.pop(name, None)
    kinds = file.get("ImageType") or []
    file.ImageType = ["DERIVED", "SECONDARY", *([] if isinstance(kinds, str) else kinds[2:])]
    file.SeriesInstanceUID = _uid(old.get("SeriesInstanceUID"), note)
    file.SeriesDescription = f"{(old.get('SeriesDescription') or '')[:50]} (fastdenoise)".strip()
    earlier = old.get("DerivationDescription")
    file.DerivationDescription = (f"{earlier}; {note}" if earlier else note)[-1024:]
    source = pydicom.Dataset()
    source.ReferencedSOPClassUID = old.get("SOPClassUID")
    source.ReferencedSOPInstanceUID = old.get("SOPInstanceUID")
    file.SourceImageSequence = [source]
    if old.file_meta.TransferSyntaxUID in _LOSSY:
        file.LossyImageCompression = "01"
    return file


def _capture(image: Image, data: np.ndarray) -> Any:
    """For an image of another format."""
    pydicom = extras.need("pydicom", "dicom")
    if image.axes not in ("YX", "YXS") or image.alpha or data.shape[2:] not in ((), (3,)):
        raise ValueError("only one grey or RGB picture can become a new DICOM file; write a TIFF")
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    file.Modality, file.ConversionType, file.ImageType = "OT", "WSD", ["DERIVED", "SECONDARY"]
    file.PatientName = file.PatientID = ""
    file.StudyInstanceUID, file.SeriesInstanceUID = (pydicom.uid.generate_uid(None) for _ in "ab")
    file.BitsStored, file.HighBit = 8 * data.itemsize, 8 * data.itemsize - 1
    file.PixelRepresentation = int(data.dtype.kind == "i")
    if sizes := convert.spacing_in(image, "mm", "YX"):
        file.PixelSpacing = [f"{size:.8g}" for size in sizes]
    return file


def _set_pixels(file: Any, image: Image, data: np.ndarray) -> None:
    colour, bits = "S" in image.axes, 8 * data.itemsize
    if file.get("PhotometricInterpretation") == "PALETTE COLOR":
        file.BitsStored, file.HighBit, file.PixelRepresentation = bits, bits - 1, 0
    file.Rows, file.Columns = (data.shape[image.axes.index(axis)] for axis in "YX")
    file.SamplesPerPixel, file.BitsAllocated = 3 if colour else 1, bits
    grey = "MONOCHROME1" if image.color == "inverted" else "MONOCHROME2"
    file.PhotometricInterpretation = "RGB" if colour else grey
    if colour:
        file.PlanarConfiguration = 0
    if data.dtype.kind == "f":
        tag, kind = ("FloatPixelData", "OF") if bits == 32 else ("DoubleFloatPixelData", "OD")
    else:
        tag, kind, low = "PixelData", "OB" if bits == 8 else "OW", -file.PixelRepresentation
        low <<= file.BitsStored - 1
        data = data.clip(low, low + 2**file.BitsStored - 1)
    content = data.astype(data.dtype.newbyteorder("<")).tobytes()
    file.add_new(tag, kind, content + bytes(len(content) % 2))


def write(path: Path, images: list[Image]) -> None:
    pydicom, (image,) = extras.need("pydicom", "dicom"), images
    own, data = image.header.get("dicom"), np.asarray(image.data)
    if own and "slices" in own:
        raise ValueError("a series is a file for each slice; give a folder, and --format dcm")
    if own and own["dtype"] != data.dtype.name:
        raise ValueError("a DICOM image keeps its dtype; write a TIFF")
    note = f"fastdenoise {__version__}: {image.note or 'written anew'}"
    file = _derived(own["file"], note) if own else _capture(image, data)
    _set_pixels(file, image, data)
    digest = hashlib.sha256(data.tobytes()).hexdigest()
    file.SOPInstanceUID = _uid(file.get("SOPInstanceUID"), file.SeriesInstanceUID, digest)
    file.SOPClassUID = file.get("SOPClassUID") or pydicom.uid.SecondaryCaptureImageStorage
    file.preamble, file.file_meta = None, pydicom.dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    pydicom.dcmwrite(path, file, enforce_file_format=True)
