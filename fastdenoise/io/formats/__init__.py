"""The table of file formats, and how a file's format is told."""

import importlib
from pathlib import Path
from typing import Any, NamedTuple

_INTEGERS = "uint8 uint16 uint32 uint64 int8 int16 int32 int64"


class Format(NamedTuple):
    """A module of this package, with `read(path, closer)` and `write(path, images)`.

    `holds` names what it can keep of an image from another format, `dtypes` its types (none for
    all), and `magic` the (offset, bytes) that mark its files.
    """

    name: str
    label: str
    suffixes: tuple[str, ...]
    magic: tuple[tuple[int, bytes], ...]
    holds: str = ""
    dtypes: str = ""

    @property
    def module(self) -> Any:
        return importlib.import_module(f"{__package__}.{self.name}")


FORMATS = (
    Format(
        "png",
        "PNG",
        (".png",),
        ((0, b"\x89PNG"),),
        "flat alpha icc exif orientation spacing",
        "bool uint8 uint16",
    ),
    Format(
        "jpeg",
        "JPEG",
        (".jpg", ".jpeg", ".jpe"),
        ((0, b"\xff\xd8\xff"),),
        "flat cmyk icc exif orientation spacing",
        "uint8",
    ),
    Format(
        "tiff",
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        ((0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+")),
        "many alpha cmyk lab inverted icc orientation spacing nodata",
    ),
    Format("npy", "NPY", (".npy",), ((0, b"\x93NUMPY"),), "alpha"),
    Format(
        "fits",
        "FITS",
        (".fits", ".fit", ".fts", ".fits.gz", ".fz"),
        ((0, b"SIMPLE  ="),),
        "many alpha",
        f"{_INTEGERS} float32 float64",
    ),
    Format(
        "nifti",
        "NIfTI",
        (".nii", ".nii.gz"),
        ((344, b"n+1\0"), (4, b"n+2\0")),
        "alpha spacing",
        f"{_INTEGERS} float32 float64",
    ),
    Format(
        "mrc",
        "MRC",
        (".mrc", ".mrcs", ".map", ".rec", ".st"),
        ((208, b"MAP"),),
        "alpha spacing",
        "int8 int16 uint16 float16 float32",
    ),
    Format("hdf5", "HDF5", (".h5", ".hdf5", ".hdf"), ((0, b"\x89HDF"),), "many alpha spacing"),
    Format("zarr", "Zarr", (".zarr",), (), "many alpha spacing"),
    Format("dicom", "DICOM", (".dcm", ".dicom"), ((128, b"DICM"),)),
)
BY_NAME = {entry.name: entry for entry in FORMATS}
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def by_suffix(path: Path) -> Format | None:
    return next((entry for entry in FORMATS if path.name.lower().endswith(entry.suffixes)), None)


def is_zarr(path: Path) -> bool:
    return any((path / marker).exists() for marker in ZARR_MARKERS)


def by_content(path: Path) -> Format:
    """The content decides, as extensions are often wrong."""
    if path.is_dir():
        if is_zarr(path):
            return BY_NAME["zarr"]
        raise ValueError("it is a folder, and not a finished Zarr store")
    with path.open("rb") as file:
        start = file.read(352)
    if not start:
        raise ValueError("the file is empty")
    # A DICOM file's preamble may imitate another format.
    for entry in (BY_NAME["dicom"], *FORMATS):
        if any(start[offset:].startswith(mark) for offset, mark in entry.magic):
            return entry
    # Compressed files, and old ones that lack the mark.
    named = by_suffix(path)
    if named and named.name in ("fits", "nifti", "mrc", "hdf5"):
        return named
    raise ValueError(f"it is none of {', '.join(entry.label for entry in FORMATS)}")


def for_output(path: Path) -> Format:
    entry = by_suffix(path)
    if entry is None or entry.name == "dicom":
        suffixes = ", ".join(entry.suffixes[0] for entry in FORMATS if entry.name != "dicom")
        raise ValueError(
            f"cannot write a file named {path.name}; end its name in one of {suffixes}"
        )
    return entry
