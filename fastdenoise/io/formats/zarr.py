"""Zarr 2 and 3, and OME-Zarr, whose every level is denoised and whose labels are copied."""

import hashlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fastdenoise import extras
from fastdenoise.io import containers, convert
from fastdenoise.io.image import Image, check_size

_KINDS = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def _levels(groups: dict[str, Any]) -> dict[str, tuple[list[Any], list[float]]]:
    """The axes and the scale of each array that OME metadata describes."""
    found = {}
    for name, attributes in groups.items():
        for pyramid in attributes.get("ome", attributes).get("multiscales", ()):
            axes = [a if isinstance(a, dict) else {"name": a} for a in pyramid.get("axes", "tczyx")]
            for level in pyramid["datasets"]:
                steps = level.get("coordinateTransformations", ())
                scale: list[float] = next((step["scale"] for step in steps if "scale" in step), [])
                found[f"{name}/{level['path']}".lstrip("/")] = axes, scale
    return found


def _settings(array: Any) -> dict[str, Any]:
    settings = {
        "chunks": array.chunks,
        "attributes": dict(array.attrs),
        "compressors": array.compressors or None,
    }
    if array.metadata.zarr_format == 3:
        settings |= {"shards": array.shards, "dimension_names": array.metadata.dimension_names}
    else:
        settings["chunk_key_encoding"] = {
            "name": "v2",
            "separator": array.metadata.dimension_separator,
        }
    return settings


def read(path: Path, _closer: ExitStack) -> list[Image]:
    zarr = extras.need("zarr", "zarr")
    root = zarr.open(path, mode="r")
    nodes = {"": root} | (
        dict(sorted(root.members(max_depth=None))) if isinstance(root, zarr.Group) else {}
    )
    groups = {
        name: dict(node.attrs) for name, node in nodes.items() if isinstance(node, zarr.Group)
    }
    levels, images, rest = _levels(groups), [], dict[str, Any]()
    shared = {"groups": groups, "rest": rest, "version": root.metadata.zarr_format}
    for name, array in nodes.items():
        if name in groups:
            continue
        if any(
            getattr(codec, "codec_id", "") == "pickle"
            for codec in (*array.filters, *array.compressors)
        ):
            raise ValueError(f"the array {name!r} is pickled, and is not opened")
        settings = _settings(array)
        if name and name not in levels and not containers.is_picture(array):
            check_size(array.nbytes)
            rest[name] = array[...], settings
            continue
        axes, scale = levels.get(name, ([], []))
        names = (
            [axis["name"] for axis in axes]
            or settings.get("dimension_names")
            or array.attrs.get("_ARRAY_DIMENSIONS")
        )
        summary = (groups or settings["attributes"]) and "groups and attributes"
        header = shared | {
            "settings": settings,
            "fill": (array.dtype, array.fill_value),
            "summary": summary,
        }
        image = containers.described(array, name, names, header={"zarr": header})
        spacing = {a: float(size) for a, size in zip(image.axes, scale, strict=False) if a in "ZYX"}
        images.append(image.replace(spacing=spacing, unit=axes[-1].get("unit") if axes else None))
    return images


def _ome_attributes(image: Image) -> dict[str, Any]:
    letters = image.axes.replace("S", "C")
    sizes = convert.spacing_in(image, "um", letters)
    unit = {"unit": "micrometer"} if sizes else {}
    sizes = sizes or [image.spacing.get(axis, 1.0) for axis in letters]
    axes = [
        {"name": a.lower(), "type": _KINDS.get(a, "custom")} | (unit if a in "ZYX" else {})
        for a in letters
    ]
    scale = [size if axis in "ZYX" else 1.0 for axis, size in zip(letters, sizes, strict=True)]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": scale}]}
    return {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}}


def _chunks(image: Image) -> list[int]:
    """Small, as the tiles of a streamed run are made of whole chunks."""
    side = 64 if "Z" in image.axes else 256 if "Y" in image.axes else 2**16
    sides = {"Z": side, "Y": side, "X": side, "S": 4}
    return [
        min(size, sides.get(a, 1)) for a, size in zip(image.axes, image.data.shape, strict=True)
    ]


def keeps_layout(path: Path, images: list[Image]) -> bool:
    """Whether each image's array will have the image's own axis order."""
    simple = len(images) == 1 and not images[0].spacing and ".ome." not in path.name.lower()
    return simple or "zarr" in images[0].header


def create(path: Path, images: list[Image]) -> list[tuple[Any, Any]]:
    """Write all but the pixels. Returns each image's pixels with its empty array."""
    zarr, first = extras.need("zarr", "zarr"), images[0].header.get("zarr", {})
    store, version = zarr.storage.LocalStore(path), first.get("version", 3)
    groups, names = first.get("groups", {}), [image.name for image in images]
    if not keeps_layout(path, images):
        # Only OME-Zarr has a place for the pixel size, and it wants the channels before space.
        images = [convert.reordered(image, "TCSZYX") for image in images]
        series = [""] if len(images) == 1 else [str(index) for index in range(len(images))]
        groups = {"": {}} | dict(zip(series, map(_ome_attributes, images), strict=True))
        names = [f"{name}/0".lstrip("/") for name in series]
    elif not first:
        names = [""]
    for name, attributes in groups.items():
        zarr.create_group(store, path=name, zarr_format=version, attributes=attributes)
    for name, (values, settings) in first.get("rest", {}).items():
        zarr.create_array(store, name=name, data=values, zarr_format=version, **settings)
    pairs = []
    for name, image in zip(names, images, strict=True):
        data, own = image.data, image.header.get("zarr")
        letters = image.axes.replace("S", "C") if groups else image.axes
        settings = (
            own["settings"]
            if own
            else {"dimension_names": [a.lower() for a in letters], "chunks": _chunks(image)}
        )
        fill = own["fill"][1] if own and own["fill"][0] == data.dtype else 0
        array = zarr.create_array(
            store,
            name=name or None,
            shape=data.shape,
            dtype=data.dtype,
            zarr_format=version,
            fill_value=fill,
            **settings,
        )
        pairs.append((data, array))
    return pairs


def array_name(image: Image) -> str:
    """Of the array that `create` makes for `image`, where it `keeps_layout`."""
    return image.name if "zarr" in image.header else ""


def file_shape(image: Image) -> list[int]:
    """The part of that array that one file holds."""
    settings = image.header.get("zarr", {}).get("settings", {})
    return list(settings.get("shards") or settings.get("chunks") or _chunks(image))


def fingerprint(images: list[Image]) -> str:
    """A hash of all that `create` writes."""
    headers = [image.header.get("zarr", {}) for image in images]
    digest = hashlib.sha256(repr(headers[0].get("groups")).encode())
    for name, (values, settings) in headers[0].get("rest", {}).items():
        content = values.tobytes() if values.dtype.kind in "biufcmM" else values.tolist()
        digest.update(repr((name, content, settings)).encode())
    for image, header in zip(images, headers, strict=True):
        digest.update(repr((image.name, image.data.shape, header.get("settings"))).encode())
    return digest.hexdigest()


def reopened(path: Path, image: Image) -> Any:
    return extras.need("zarr", "zarr").open_array(path, path=array_name(image), mode="r+")


def write(path: Path, images: list[Image]) -> None:
    for data, array in create(path, images):
        containers.copy(data, array)
