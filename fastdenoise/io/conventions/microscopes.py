"""OME-Zarr, Imaris and EMD."""

import re
from typing import Any

from fastdenoise.io.conventions.tree import Role, Roles, Tree, stack

_TYPES = {"time": "T", "channel": "C"}
_IMARIS = re.compile(r"DataSet/ResolutionLevel (\d+)/(TimePoint \d+/Channel \d+)/Data")
_VELOX = re.compile("Data/Image/[^/]+/Data")


def _letter(axis: dict[str, Any]) -> str:
    name = str(axis.get("name")).upper()
    return _TYPES.get(axis.get("type", ""), name if name in [*"TCZYX"] else "I")


def ome(tree: Tree) -> Roles | None:
    roles, follows = {}, False
    for group, attributes in tree.groups.items():
        own = attributes.get("ome", attributes)
        pyramids = own.get("multiscales") if isinstance(own, dict) else None
        for pyramid in pyramids if isinstance(pyramids, list) else ():
            if not all("path" in level for level in pyramid.get("datasets") or [{}]):
                continue
            follows = True
            if "image-label" in own or "labels" in group.split("/"):
                continue
            axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
            letters, top = "".join(map(_letter, axes)), f"{group}/{pyramid['datasets'][0]['path']}"
            for index, level in enumerate(pyramid["datasets"]):
                steps = level.get("coordinateTransformations", ())
                scale: list[float] = next((step["scale"] for step in steps if "scale" in step), [])
                sizes = {a: float(n) for a, n in zip(letters, scale, strict=False) if a in "ZYX"}
                if name := tree.find(group, level["path"]):
                    roles[name] = Role(
                        letters, sizes, axes[-1].get("unit"), top, index, coded=False
                    )
    return roles if follows else None


def imaris(tree: Tree) -> Roles | None:
    """Its arrays are padded to whole chunks."""
    if not tree.attribute("", "ImarisVersion") and "DataSetInfo/Image" not in tree.groups:
        return None
    roles = {}
    for name, node in tree.arrays.items():
        if not (found := _IMARIS.fullmatch(name)):
            continue
        sizes = (tree.attribute(name.rpartition("/")[0], f"ImageSize{axis}") for axis in "ZYX")
        shape = tuple(min(int(size or n), n) for size, n in zip(sizes, node.shape, strict=True))
        ends = [
            [
                float(tree.attribute("DataSetInfo/Image", f"Ext{end}{k}", 0))
                for end in ("Min", "Max")
            ]
            for k in (2, 1, 0)
        ]
        spacing = {a: abs(b - c) / n for a, (b, c), n in zip("ZYX", ends, shape, strict=True)}
        unit = tree.attribute("DataSetInfo/Image", "Unit", "um")
        spaced = spacing if all(spacing.values()) else None
        roles[name] = Role("ZYX", spaced, unit, found[2], int(found[1]), shape)
    return roles


def emd(tree: Tree) -> Roles | None:
    """Berkeley's, where a marked group holds an array and its axes; and Thermo Fisher's Velox."""
    marked = [name for name, attributes in tree.groups.items() if "emd_group_type" in attributes]
    velox = {
        name: Role("YXT")
        for name, node in tree.arrays.items()
        if _VELOX.fullmatch(name) and len(node.shape) == 3 and node.is_picture
    }
    if not (marked or velox or ("Version" in tree.arrays and "Data" in tree.groups)):
        return None
    kinds = (1, "1", "array")
    groups = [name for name in marked if tree.attribute(name, "emd_group_type") in kinds]
    names = [tree.find(g, leaf) for g in groups for leaf in ("data", "realslice", "datacube")]
    nodes = {name: tree.arrays[name] for name in names if name and tree.arrays[name].is_picture}
    return velox | {name: Role(stack(node)) for name, node in nodes.items()}
