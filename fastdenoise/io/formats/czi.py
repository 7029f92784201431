"""Reads Zeiss's CZI, by pylibCZIrw, with the tiles of each scene stitched together."""

import collections
import functools
import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import optics
from fastdenoise.io.formats import scenes
from fastdenoise.io.image import Image

_TYPES = {
    "Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4",
    "Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4",
}  # fmt: skip
Block = tuple[dict[str, int], tuple[int, int, int, int]]


def _metadata(root: ElementTree.Element) -> dict[str, Any]:
    distances = root.findall(".//Scaling/Items/Distance")
    channels = root.findall(".//Information/Image/Dimensions/Channels/Channel")
    times = ".//Information/Image/Dimensions/T/Positions"
    offsets = np.array(root.findtext(f"{times}/List/Offsets", "").split(), float)
    step = root.findtext(f"{times}/Interval/Increment") or (
        np.ptp(offsets) / (len(offsets) - 1) if len(offsets) > 1 else 0
    )
    return {
        "spacing": {one.get("Id"): 1e6 * float(one.findtext("Value") or 0) for one in distances},
        "channels": tuple(one.get("Name") or one.get("Id", "") for one in channels),
        "optics": optics.stated(
            any("Confocal" in one.findtext("AcquisitionMode", "") for one in channels),
            aperture=[root.findtext(".//Information/Instrument/Objectives/Objective/LensNA")],
            index=[root.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex")],
            wavelength=[one.findtext("EmissionWavelength") for one in channels],
            excitation=[one.findtext("ExcitationWavelength") for one in channels],
            pinhole=[one.findtext("PinholeSizeAiry") for one in channels],
        ),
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
    width, height = columns.stop - columns.start, rows.stop - rows.start
    roi = (area.x + columns.start, area.y + rows.start, width, height)
    return np.asarray(file.read(roi, where, scene, pixel_type=kind)[..., ::-1][..., samples])


class _Tiles:
    """Knows which rectangles of each plane of a scene hold pixels. All else reads as 0."""

    def __init__(self, blocks: list[Block], area: Any, sizes: dict[str, int]) -> None:
        self.sizes, self.samples = {n: k for n, k in sizes.items() if n not in "YXS"}, sizes["S"]
        self.area, self.planes = area, collections.defaultdict[tuple[int, ...], set[Any]](set)
        for where, (x, y, width, height) in blocks:
            top, left = y - area.y, x - area.x
            self.planes[self._key(where)].add((top, top + height, left, left + width))

    def _key(self, where: dict[str, int]) -> tuple[int, ...]:
        return tuple(where.get(name, 0) for name, count in self.sizes.items() if count > 1)

    @staticmethod
    def _uncovered(tiles: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        found = np.ones((len(rows), len(columns)), bool)
        for tile in tiles:
            found[slice(*rows.searchsorted(tile[:2])), slice(*columns.searchsorted(tile[2:]))] = 0
        return found

    def has_gaps(self) -> bool:
        def leaves_gaps(tiles: frozenset[Any]) -> bool:
            # A gap starts at the scene's edge or at the end of a tile.
            rows, columns = (np.unique([0, *(tile[k] for tile in tiles)]) for k in (1, 3))
            inside = rows[rows < self.area.h], columns[columns < self.area.w]
            return bool(self._uncovered(tiles, *inside).any())

        # A file may hold only reduced tiles, which the library enlarges.
        if not self.planes:
            return False
        lacks_planes = len(self.planes) < math.prod(self.sizes.values())
        return lacks_planes or any(map(leaves_gaps, set(map(frozenset, self.planes.values()))))

    def lacks(self, where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        """Return the mask of the pixels in `box` that no tile of the plane `where` covers."""
        rows, columns = (np.arange(part.start, part.stop) for part in box[:2])
        found = self._uncovered(self.planes.get(self._key(where), ()), rows, columns)
        return found[..., None].repeat(self.samples, -1)[..., box[2]]


def _blocks(file: Any) -> list[Block]:
    """Return the plane and the rectangle of each tile at full resolution."""
    found = []

    def note(_index: int, info: Any) -> bool:
        if (place := info.logicalRect).w <= info.physicalSize.w:
            found.append((info.coordinate.to_dict(), (place.x, place.y, place.w, place.h)))
        return True

    file.enumerate_subblocks(note)
    return found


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
    blocks = _blocks(file)
    for scene, area in areas.items():
        sizes |= {"Y": area.h, "X": area.w, "S": 3 if kind.startswith("Bgr") else 1}
        name = names.get(str(scene)) or f"scene {scene}" * (len(areas) > 1)
        plane = functools.partial(_plane, file, scene, area, kind)
        own = [one for one in blocks if scene is None or one[0].get("S", scene) == scene]
        lacks = tiles.lacks if (tiles := _Tiles(own, area, sizes)).has_gaps() else None
        found += scenes.images(
            sizes, "YXS", _TYPES[kind], plane, name, "", lacks, **_metadata(root)
        )
    return found
