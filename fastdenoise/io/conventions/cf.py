"""The Climate and Forecast conventions, which netCDF and xarray's Zarr follow."""

from typing import Any

import numpy as np

from fastdenoise.arrays import naming
from fastdenoise.io.conventions.tree import Node, Role, Roles, Tree

PACKING = ("scale_factor", "add_offset", "_Unsigned", "valid_range", "valid_min", "valid_max")
FILLS = ("_FillValue", "missing_value")


def _dimensions(tree: Tree, name: str) -> list[str]:
    """Their names; or where a coordinate says which axis it is, that axis's."""
    group, found = name.rpartition("/")[0], []
    for dimension in tree.arrays[name].dimensions:
        path = tree.find(group, dimension) or tree.find(dimension)
        attributes = tree.arrays[path].attributes if path else {}
        axis, units = (str(naming.attribute(attributes, key, "")) for key in ("axis", "units"))
        axis = "T" if " since " in units else "Z" if "positive" in attributes else axis.upper()
        # Levels are rarely evenly spaced, and never on the scale of the grid.
        vertical = "level" if dimension.lower() != "z" or axis else dimension
        found.append({"X": "x", "Y": "y", "T": "time", "Z": vertical}.get(axis, dimension))
    return found


def variables(tree: Tree) -> Roles | None:
    declared = str(tree.attribute("", "Conventions", ""))
    if not (tree.is_cf or "CF" in declared or "COARDS" in declared):
        return None
    # Points, profiles and trajectories lie on no grid.
    if tree.attribute("", "featureType"):
        return {}
    each = [*tree.groups.values(), *(node.attributes for node in tree.arrays.values())]
    others, roles = naming.describers(each), {}
    for name, node in tree.arrays.items():
        if not node.is_picture or name.rpartition("/")[2] in (*others, *node.dimensions):
            continue
        dimensions = _dimensions(tree, name) or [""] * len(node.shape)
        marked = naming.is_marked(name, node.dtype, node.attributes)
        if naming.has_a_plane(node.shape, dimensions) and not marked:
            roles[name] = Role(naming.axes(dimensions))
    return roles


def coding(node: Node) -> dict[str, Any]:
    """The fields of `Image` that say what the stored values mean, and their `dtype`."""
    dtype, attributes = node.dtype, node.attributes
    unsigned = (
        dtype.kind == "i" and str(naming.attribute(attributes, "_Unsigned")).lower() == "true"
    )

    def stored(*names: str) -> list[float]:
        values = naming.numbers(attributes, *names)
        return [v % 2 ** (8 * dtype.itemsize) if unsigned else v for v in values if v == v]

    fills = list(dict.fromkeys(stored(*FILLS)))
    limits = stored("valid_range") or [
        (stored(name) or [default])[0]
        for name, default in zip(PACKING[4:], (-np.inf, np.inf), strict=True)
    ]
    scale, offset = (naming.numbers(attributes, name) for name in PACKING[:2])
    # Some writers give the range of packed integers in unpacked units.
    unpacked = dtype.kind != "f" and any(isinstance(v, float) and abs(v) < np.inf for v in limits)
    return {
        "dtype": np.dtype(dtype.str.replace("i", "u")) if unsigned else dtype,
        "nodata": fills[0] if fills else None,
        "more_nodata": tuple(fills[1:]),
        "valid": None if unpacked or len(limits) != 2 or np.isinf(limits).all() else tuple(limits),
        "scale": float(scale[0]) if scale and scale[0] else 1.0,
        "offset": float(offset[0]) if offset else 0.0,
    }


def for_new_dtype(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    """The attributes of a variable that now holds its intensities as `dtype`."""
    packed = any(name in attributes for name in PACKING[:3])
    kept = {name: v for name, v in attributes.items() if not (packed and name in PACKING)}
    fills = {name: naming.numbers(kept, name) for name in FILLS}
    with np.errstate(all="ignore"):
        return kept | {name: np.array(v).astype(dtype) for name, v in fills.items() if v}
