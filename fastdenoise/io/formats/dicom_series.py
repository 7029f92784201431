"""Gathers DICOM slices into volumes, and takes a volume apart again."""

import collections
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io.image import Deferred, Image
from fastdenoise.io.samples import stored

# Slices form a volume only if they agree in all of these.
_ALIKE = (
    "SeriesInstanceUID Rows Columns PixelSpacing BitsAllocated PixelRepresentation ImageType "
    "PhotometricInterpretation PixelPaddingValue EchoNumbers EchoTime TemporalPositionIdentifier"
)
# Gaps between slices may differ by this share.
UNEVEN = 0.1


def header(path: Path, pixels: bool = False) -> Any:
    """Also of a file with no preamble, whose coding pydicom has to guess."""
    pydicom = extras.need("pydicom", "dicom")
    file = pydicom.dcmread(path, stop_before_pixels=not pixels, force=True)
    if "TransferSyntaxUID" not in file.file_meta:
        implicit, little = file.original_encoding
        name = f"{'Implicit' if implicit else 'Explicit'}VR{'Little' if little else 'Big'}Endian"
        file.file_meta.TransferSyntaxUID = getattr(pydicom.uid, name)
    return file


def padding(file: Any) -> float | None:
    """Some scanners give a signed value's bits as an unsigned number."""
    value = file.get("PixelPaddingValue")
    value = int.from_bytes(value, "little") if isinstance(value, bytes) else value
    wrapped = value is not None and file.get("PixelRepresentation") and value >= 2**15
    return value - 2**16 if wrapped else value  # type: ignore[no-any-return, operator]


def depth(position: Any, orientation: Any) -> float:
    """Along the slice's normal."""
    return float(np.cross(*np.array(orientation, float).reshape(2, 3)) @ np.array(position, float))


def even_gap(depths: list[float]) -> float | None:
    gaps = np.diff(depths)
    even = len(gaps) and np.ptp(gaps) < UNEVEN * abs(np.median(gaps))
    return abs(float(np.median(gaps))) if even else None


def _depth_of(file: Any) -> float | None:
    place, turn = file.get("ImagePositionPatient"), file.get("ImageOrientationPatient")
    is_slice = place and turn and int(file.get("NumberOfFrames") or 1) == 1
    return depth(place, turn) if is_slice else None


def _even_runs(slices: list[tuple[float, Path]]) -> list[list[Path]]:
    """Sorted slices, cut wherever the gap changes."""
    runs = [slices[:1]]
    for one in slices[1:]:
        ends = [place for place, _ in (*runs[-1][-2:], one)]
        runs[-1].append(one) if even_gap(ends) else runs.append([one])
    return [[path for _, path in run] for run in runs]


def grouped(paths: list[Path]) -> list[list[Path]]:
    """The files that hold images, as volumes in the order of their positions.

    Slices at one position, as in a time series, go to separate volumes by their numbers.
    """
    alone, series = [], collections.defaultdict(list)
    for path in paths:
        try:
            place = _depth_of(file := header(path))
        except ImportError:
            raise
        except Exception:  # reading it will say what is wrong
            alone.append([path])
            continue
        if place is not None and "Rows" in file:
            turn = np.round(np.array(file.ImageOrientationPatient, float), 2) + 0.0
            key = path.parent, *turn, *(str(file.get(name)) for name in _ALIKE.split())
            series[key].append((int(file.get("InstanceNumber") or 0), round(place, 3), path))
        elif "Rows" in file:
            alone.append([path])
    for each in series.values():
        seen, volumes = collections.Counter[float](), collections.defaultdict(list)
        for _, place, path in sorted(each):
            volumes[seen[place]].append((place, path))
            seen[place] += 1
        alone += [run for volume in volumes.values() for run in _even_runs(sorted(volume))]
    return sorted(alone)


def stacked(slices: list[Image]) -> Image:
    """One volume, which holds intensities if the slices have their own scales, as in PET."""
    first = slices[0]
    if len(slices) == 1:
        return first
    alike = len({(one.scale, one.offset) for one in slices}) == 1
    files = [one.header["dicom"]["file"] for one in slices]
    gap = abs(float(np.median(np.diff([_depth_of(file) or 0.0 for file in files]))))

    def plane(one: Image) -> np.ndarray:
        values = np.asarray(one.data)
        missing = False if one.nodata is None else values == one.nodata
        return values if alike else np.where(missing, np.nan, one.intensities(values))

    shape, dtype = (len(slices), *first.data.shape), first.data.dtype if alike else np.float32
    volume = first.replace(
        data=Deferred(shape, dtype, lambda: np.array([plane(one) for one in slices], dtype)),
        axes=f"Z{first.axes}",
        spacing={"Z": gap} | first.spacing if first.spacing else {},
        header={"dicom": {"slices": slices, "dtype": np.dtype(dtype).name, "summary": "tags"}},
    )
    return volume if alike else volume.replace(scale=1.0, offset=0.0, nodata=None)


def taken_apart(volume: Image) -> list[Image]:
    """The inverse of `stacked`, for the volume with new pixels."""
    own, each = volume.header["dicom"], []
    for old, values in zip(own["slices"], np.asarray(volume.data), strict=True):
        new = old.replace(data=values, scale=volume.scale, offset=volume.offset, note=volume.note)
        if values.dtype.name == own["dtype"] != old.data.dtype.name:
            coded = stored(old, np.nan_to_num(values), old.data.dtype)
            data = np.where(np.isnan(values), np.asarray(old.data), coded)
            new = old.replace(data=data, note=volume.note)
        each.append(new)
    return each
