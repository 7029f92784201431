"""Zeiss's CZI, by pylibCZIrw. It is only read, and the tiles of a scene are joined."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io.formats import scenes
from fastdenoise.io.image import Image

_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}


def _metadata(root: ElementTree.Element) -> dict[str, Any]:
    distances = root.findall(".//Scaling/Items/Distance")
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    step = root.findtext(".//Information/Image/Dimensions/T/Positions/Interval/Increment")
    return {
        "spacing": {one.get("Id"): 1e6 * float(one.findtext("Value") or 0) for one in distances},
        "channels": tuple(one.get("Name") or one.get("Id", "") for one in channels),
        "time_step": float(step or 0) or None,
        "header": {"czi": {"seen": ["acquisition settings"]}},
    }


def _plane(
    file: Any,
    scene: int | None,
    area: Any,
    kind: str,
    where: dict[str, int],
    box: tuple[slice, ...],
) -> np.ndarray:
    rows, columns, samples = box
    roi = (
        area.x + columns.start,
        area.y + rows.start,
        columns.stop - columns.start,
        rows.stop - rows.start,
    )
    return np.asarray(file.read(roi, where, scene, pixel_type=kind)[..., ::-1][..., samples])


def read(path: Path, closer: ExitStack) -> list[Image]:
    file = closer.enter_context(extras.need("pylibCZIrw.czi", "czi").open_czi(str(path)))
    if len(kinds := set(file.pixel_types.values())) > 1 or not kinds <= _TYPES.keys():
        raise ValueError(f"its channels have the types {sorted(kinds)}; export them as OME-TIFF")
    root, kind, found = ElementTree.fromstring(file.raw_metadata), kinds.pop(), list[Image]()
    names = {one.get("Index"): one.get("Name") for one in root.iterfind(".//Scenes/Scene")}
    sizes = {name: end - first for name, (first, end) in file.total_bounding_box.items()}
    areas = file.scenes_bounding_rectangle_no_pyramid or {
        None: file.total_bounding_rectangle_no_pyramid
    }
    for scene, area in areas.items():
        sizes |= {"Y": area.h, "X": area.w, "S": 3 if kind.startswith("Bgr") else 1}
        name = names.get(str(scene)) or f"scene {scene}" * (len(areas) > 1)
        plane = functools.partial(_plane, file, scene, area, kind)
        found += scenes.images(sizes, "YXS", _TYPES[kind], plane, name, **_metadata(root))
    return found
