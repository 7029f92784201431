"""Reads TIFF in all its kinds, by tifffile."""

import contextlib
import itertools
import logging
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from fastdenoise.common import extras
from fastdenoise.io import palettes
from fastdenoise.io.formats import ome, tiff_directories, tiff_roles
from fastdenoise.io.formats.tiff_writer import NODATA, ORIENTATION, PHOTOMETRIC, write
from fastdenoise.io.image import Deferred, Image
from fastdenoise.io.raw import RawArray

__all__ = ["read", "write"]

# Tags that the writer makes anew, as they describe the layout or the coding of the pixels.
_REMADE = {
    *range(254, 260), 262, 266, 270, 273, ORIENTATION, *range(277, 285), 288, 289, 292, 293, 296,
    305, 317, 320, *range(322, 326), 330, *range(338, 342), 347, *range(512, 522),
    *range(529, 533), 32997, 32998, 34675, NODATA,
}  # fmt: skip
# Tags that point to other places in the file, and so can't be copied. Those with no name are
# put back afterwards.
_POINTERS = {
    34665: "", 34853: "", 40965: "EXIF", 400: "global", 34412: "LSM",
    **dict.fromkeys(range(33628, 33632), "MetaMorph"),
}  # fmt: skip
_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PALETTE, _YCBCR, _JPEG = 3, 6, (6, 7)
_DAMAGE = ("page offset", "corrupted", "missing", "failed to read", "first page")
_reading = threading.local()


def _note_damage(record: logging.LogRecord) -> bool:
    if (damage := getattr(_reading, "damage", None)) is None:
        return True
    words = record.getMessage()
    if any(sign in words for sign in _DAMAGE):
        damage.append(words.rpartition("> ")[2])
    return False


# One filter for good: a logger skips a filter if another thread removes one meanwhile.
logging.getLogger("tifffile").addFilter(_note_damage)


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs damage and carries on with fewer pages or zeros; that must be an error."""
    outer, damage = getattr(_reading, "damage", None), list[str]()
    try:
        _reading.damage = damage
        yield
    finally:
        _reading.damage = outer
    if damage:
        raise ValueError(damage[0])


def _check_extent(page: Any) -> None:
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
    key, size = page.keyframe, page.parent.filehandle.size
    too_short = (
        key.compression == 1
        and key.size * key.bitspersample // 8 > size
        and all(page.databytecounts)
    )
    if too_short or max(ends, default=0) > size:
        raise ValueError("it is truncated, or its header claims more pixels than it holds")


def _page_settings(page: Any) -> dict[str, Any]:
    """The arguments that make tifffile write this page's tags again."""
    tags, raw = page.tags, {tag.code: tag for tag in reversed(page.tags.values())}
    copied = [
        t.astuple()[:4] for t in tags.values() if t.code not in _REMADE and t.code not in _POINTERS
    ]
    text = {
        code: raw[code].astuple()[3].rstrip(b"\0") if code in raw else None for code in (270, 305)
    }
    settings = {
        "extratags": [(*tag, True) for tag in copied],
        "description": text[270],
        "software": text[305] or False,
        "subfiletype": page.subfiletype,
    }
    resolution = [tags.valueof(code) for code in (282, 283)]
    if all(isinstance(value, tuple) and all(value) for value in resolution):
        settings |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return settings


def _spacing(page: Any) -> tuple[dict[str, float], str | None]:
    x, y = (page.tags.valueof(code) for code in (282, 283))
    if not (isinstance(x, tuple) and isinstance(y, tuple) and all(x + y)):
        return {}, None
    spacing, unit = {"X": x[1] / x[0], "Y": y[1] / y[0]}, _UNITS.get(page.resolutionunit)
    if imagej := page.parent.imagej_metadata:
        unit = str(imagej.get("unit", unit or "")).replace("\\u00B5", "u") or None
        spacing |= (
            {"Z": abs(float(imagej.get("spacing", 1)))} if unit or "spacing" in imagej else {}
        )
    return ({}, None) if unit is None and set(spacing.values()) == {1} else (spacing, unit)


def _in_colours(indices: Deferred, pages: list[Any]) -> Deferred:
    tables = np.array([page.colormap.T for page in pages])
    if not np.any((tables % 257 != 0) & (tables % 256 != 0)):
        tables = (tables >> 8).astype(np.uint8)
    elif tables.max() < 256:
        tables = tables.astype(np.uint8)

    def load() -> np.ndarray:
        planes = np.asarray(indices).reshape(len(tables), -1)
        return np.array(
            [table.take(plane, axis=0) for table, plane in zip(tables, planes, strict=True)]
        )

    return Deferred((*indices.shape, 3), tables.dtype, load)


def _pixels(series: Any, closer: contextlib.ExitStack) -> Deferred:
    def load() -> np.ndarray:
        with _strictly():
            return np.asarray(series.asarray())

    def sliceable() -> Any:
        file = series.parent
        if series.dataoffset is not None and series.keyframe.is_memmappable:
            return RawArray(Path(file.filehandle.path), series.shape, dtype, series.dataoffset)
        zarr = extras.need("zarr", "zarr")
        return zarr.open_array(closer.enter_context(series.aszarr(level=0)), mode="r")

    dtype = series.dtype.newbyteorder(series.parent.byteorder)
    return Deferred(series.shape, dtype, load, sliceable)


def _image(series: Any, pages: list[Any], closer: contextlib.ExitStack, **header: Any) -> Image:
    """`pages` are those whose tags are kept: the first, or all."""
    if (handle := pages[0].parent.filehandle).closed:  # another file of an OME set
        handle.open()
        closer.callback(handle.close)
    page, data, axes = pages[0], _pixels(series, closer), series.axes
    photometric = (
        2 if page.photometric == _YCBCR and page.compression in _JPEG else int(page.photometric)
    )
    photometric = photometric if 262 in page.tags else 1
    bits = (
        page.bitspersample
        if page.dtype.kind == "u" and page.bitspersample in range(2, 8 * page.dtype.itemsize)
        else None
    )
    # In microscopy a colour table only tints intensities for display.
    tinted = photometric == _PALETTE and series.kind in ("imagej", "ome")
    # A georeferenced palette is nearly always of land cover or the like.
    classes = (
        photometric == _PALETTE
        and not tinted
        and (page.is_geotiff or palettes.are_classes(np.asarray(page.asarray())))
    )
    tinted |= classes
    if photometric == _PALETTE and not tinted:
        data, axes, photometric, bits = _in_colours(data, pages), f"{axes}S", 2, None
        header["kind"] = "pages" if header["kind"] == "shaped" else header["kind"]
    first_extra = page.samplesperpixel - len(page.extrasamples)
    settings = [_page_settings(one) for one in pages]
    named = [tag.name for tag in page.tags.values() if tag.code > 285 and tag.code not in _REMADE]
    named += [series.kind] * (series.kind in ("ome", "imagej"))
    pointers = sorted({_POINTERS[code] for code in _POINTERS if code in page.tags} - {""})
    header |= {
        "pages": settings,
        "coding": (int(page.compression), int(page.predictor), page.tile),
        "samples": (photometric, page.colormap if tinted else None, page.extrasamples),
        "file": (series.parent.byteorder, series.parent.is_bigtiff),
        "dropped": f"{' and '.join(pointers)} tags" if pointers else "",
        "summary": named and f"{', '.join(named)} metadata",
    }
    spacing, unit = _spacing(page)
    nodata = page.tags.valueof(NODATA)
    return Image(
        data,
        axes,
        next((name for name, code in PHOTOMETRIC.items() if code == photometric), "gray"),
        alpha=tuple(first_extra + i for i, kind in enumerate(page.extrasamples) if kind),
        premultiplied=1 in page.extrasamples,
        bits=bits,
        spacing=spacing,
        unit=unit,
        nodata=float(str(nodata).replace(",", ".")) if nodata else None,
        orientation=int(page.tags.valueof(ORIENTATION, 1)),
        icc=page.tags.valueof(34675),
        header={"tiff": header},
        fixed=classes or photometric == PHOTOMETRIC["mask"],
    )


def _likeness(page: Any) -> tuple[Any, ...]:
    own = (page.tags.valueof(code) for code in (34675, ORIENTATION))
    return page.hash, page.subfiletype, page.parent.is_svs and page.index, *own


def _page_runs(file: Any, closer: contextlib.ExitStack) -> list[Image]:
    """Neighbouring pages of one kind as a stack, so that the file's order is kept."""
    pages, images = [page.aspage() for page in file.pages], []
    for run in (runs := [list(group) for _, group in itertools.groupby(pages, _likeness)]):
        shape, axes = run[0].shape, run[0].axes
        shape, axes = (shape, axes) if len(run) == 1 else ((len(run), *shape), f"I{axes}")
        series = tifffile.TiffPageSeries(run, shape, run[0].dtype, axes)
        images.append(_image(series, run, closer, kind="pages"))
    return tiff_roles.assigned(images, [run[0] for run in runs])


def _series(file: Any, closer: contextlib.ExitStack) -> Iterator[Image]:
    spacings = ome.spacings(file.ome_metadata) if file.series[0].kind == "ome" else []
    for index, series in enumerate(file.series):
        kind = series.kind if series.kind in ("ome", "imagej", "shaped") else "other"
        for level, part in enumerate(series.levels):
            extra = {"level": level, "levels": len(series.levels), "gathered": series.is_multifile}
            image = _image(part, [part.keyframe], closer, kind=kind, **extra)
            if kind == "ome":
                image.header["tiff"]["xml"] = file.ome_metadata
            if spacings[index:] and spacings[index]:
                shrink = {
                    "X": series.keyframe.imagewidth / part.keyframe.imagewidth,
                    "Y": series.keyframe.imagelength / part.keyframe.imagelength,
                }
                sizes = {axis: size * shrink.get(axis, 1) for axis, size in spacings[index].items()}
                image = image.replace(spacing=sizes, unit="um")
            accessory = kind == "other" and (
                tiff_roles.is_accessory(series.name) or (index > 0 and part.keyframe.is_reduced)
            )
            fixed = image.fixed or accessory or level > 0
            yield image.replace(
                name=series.name or "", fixed=fixed, pyramid=str(index), level=level
            )


def read(path: Path, closer: contextlib.ExitStack) -> list[Image]:
    with _strictly():
        file = closer.enter_context(tifffile.TiffFile(path))
        if not len(file.pages):
            raise ValueError("it is truncated, or has no pages")
        for page in file.pages:
            _check_extent(page)
        first = file.pages.first
        plain = file.series[0].kind in ("generic", "uniform", "svs") and not first.subifds
        images = list((_page_runs if plain else _series)(file, closer))
    if tiff_directories.EXIF in first.tags or tiff_directories.GPS in first.tags:
        each = tiff_directories.of(str(path))
        images[0].header["tiff"]["directories"] = each if plain else each[:1]
    # GDAL marks a cloud-optimised file right after the header.
    images[0].header["tiff"]["headers_first"] = "IFDS_BEFORE_DATA" in str(
        file.gdal_structural_metadata
    )
    return images
