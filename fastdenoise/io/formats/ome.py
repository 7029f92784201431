"""What is read from, and changed in, an OME-TIFF's XML."""

from typing import Any
from xml.etree import ElementTree

from fastdenoise.io.convert import METRES

_TYPES = {"float32": "float", "float64": "double", "bool": "bit"}


def _pixels(root: ElementTree.Element) -> list[ElementTree.Element]:
    return root.findall("{*}Image/{*}Pixels")


def spacings(xml: str) -> list[dict[str, float]]:
    """Each series' pixel size, in micrometres."""
    return [
        {
            axis: float(size) * METRES.get(pixels.get(f"PhysicalSize{axis}Unit", "um"), 1e-6) / 1e-6
            for axis in "ZYX"
            if (size := pixels.get(f"PhysicalSize{axis}"))
        }
        for pixels in _pixels(ElementTree.fromstring(xml))
    ]


def named(xml: str) -> list[dict[str, Any]]:
    """Each series' channel names and time step."""
    seconds = {"ms": 1e-3, "µs": 1e-6, "min": 60, "h": 3600}
    return [
        {
            "channels": tuple(one.get("Name", "") for one in pixels.findall("{*}Channel")),
            "time_step": float(pixels.get("TimeIncrement", 0))
            * seconds.get(pixels.get("TimeIncrementUnit", "s"), 1)
            or None,
        }
        for pixels in _pixels(ElementTree.fromstring(xml))
    ]


def rewritten(xml: str, series: list[tuple[int, Any]]) -> str:
    """For one file that holds each series' (number of planes, dtype), in order."""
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
