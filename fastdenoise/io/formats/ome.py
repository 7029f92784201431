"""Reads and updates the XML of an OME-TIFF."""

import math
from typing import Any
from xml.etree import ElementTree

from fastdenoise.io import optics, units

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


def _pixels(root: ElementTree.Element) -> list[ElementTree.Element]:
    return root.findall("{*}Image/{*}Pixels")


def _optics(root: ElementTree.Element, image: ElementTree.Element) -> dict[str, Any]:
    channels, settings = (
        image.findall("{*}Pixels/{*}Channel"),
        image.findall("{*}ObjectiveSettings"),
    )
    lenses, used = root.findall("{*}Instrument/{*}Objective"), [one.get("ID") for one in settings]
    lenses = [one for one in lenses if one.get("ID") in used or len(lenses) == 1]

    def nanometres(name: str) -> list[float | None]:
        each = ((float(one.get(name, 0)), one.get(f"{name}Unit", "nm")) for one in channels)
        return [units.length(size, unit, "nm") for size, unit in each]

    return optics.stated(
        any("Confocal" in one.get("AcquisitionMode", "") for one in channels),
        aperture=[one.get("LensNA") for one in lenses],
        index=[one.get("RefractiveIndex") for one in settings],
        wavelength=nanometres("EmissionWavelength"),
        excitation=nanometres("ExcitationWavelength"),
    )


def _described(pixels: ElementTree.Element) -> dict[str, Any]:
    # The schema's own units apply where none is stated.
    sizes: dict[str, Any] = {
        axis: (float(size), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "ZYX"
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }
    unit = [*sizes.values()][-1][1] if sizes else None
    unit = "um" if units.in_metres(unit) else unit
    step = float(pixels.get("TimeIncrement", 0)), pixels.get("TimeIncrementUnit", "s")
    return {
        "channels": tuple(one.get("Name", "") for one in pixels.findall("{*}Channel")),
        "time_step": units.in_seconds(*step),
    } | ({"spacing": units.in_one(sizes, unit), "unit": unit} if sizes else {})


def described(xml: str) -> list[dict[str, Any]]:
    """Return each series' channel names, time step, pixel size and optics, as `Image`'s fields."""
    root = ElementTree.fromstring(xml)
    each = ((image, pixels) for image in root for pixels in image.findall("{*}Pixels"))
    return [_described(pixels) | {"optics": _optics(root, image)} for image, pixels in each]


def claimed_planes(xml: str) -> int:
    each = _pixels(ElementTree.fromstring(xml))
    return sum(math.prod(int(one.get(f"Size{axis}", 1)) for axis in "ZCT") for one in each)


def files(xml: str) -> set[str]:
    """Return the names of the files that hold the planes, as far as it states them."""
    each = ElementTree.fromstring(xml).iterfind(".//{*}TiffData/{*}UUID")
    return {name for one in each if (name := one.get("FileName"))}


def rewritten(xml: str, series: list[tuple[int, Any]]) -> str:
    """Return the XML for one file that holds each series' (number of planes, dtype), in order."""
    root, first = ElementTree.fromstring(xml), 0
    namespace = root.tag.rpartition("}")[0][1:]
    root.attrib.pop("UUID", None)
    stored = [pixels for pixels in _pixels(root) if pixels.find("{*}TiffData") is not None]
    for pixels, (planes, dtype) in zip(stored, series, strict=False):
        old = pixels.findall("{*}TiffData")
        place = list(pixels).index(old[0])
        for entry in old:
            pixels.remove(entry)
        pixels.insert(
            place, ElementTree.Element(old[0].tag, IFD=str(first), PlaneCount=str(planes))
        )
        if pixels.get("Type") != (name := _TYPES.get(dtype.name, dtype.name)):
            pixels.set("Type", name)
            pixels.attrib.pop("SignificantBits", None)
        for plane in pixels.findall("{*}Plane"):
            for checksum in plane.findall("{*}HashSHA1"):
                plane.remove(checksum)
        first += planes
    # ElementTree would give the default namespace a prefix, which many readers reject.
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{namespace}}}")
    root.set("xmlns", namespace)
    body = ElementTree.tostring(root, encoding="us-ascii").decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'
