"""HDF5, by h5py. Every picture in the file is an image; all else is carried along."""

import io
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from fastdenoise import extras
from fastdenoise.io import containers, convert
from fastdenoise.io.image import Image, check_size

# These hold addresses in the old file; the scales are attached again instead.
_REFERENCES = ("DIMENSION_LIST", "REFERENCE_LIST")
_STORAGE = ("chunks", "compression", "compression_opts", "shuffle", "fletcher32")
# The attribute in which Fiji and ilastik keep the voxel size.
SIZES = "element_size_um"


def _attributes(node: Any) -> dict[str, Any]:
    return {name: value for name, value in node.attrs.items() if name not in _REFERENCES}


def _image(dataset: Any, skeleton: io.BytesIO) -> Image:
    attributes = _attributes(dataset)
    header = {
        "skeleton": skeleton,
        "attributes": attributes,
        "storage": {name: getattr(dataset, name) for name in _STORAGE},
        "scales": [[scale.name for scale in axis.values()] for axis in dataset.dims],
        "summary": "groups and attributes",
    }
    labels = [axis.label for axis in dataset.dims]
    image = containers.described(dataset, dataset.name, labels, header={"hdf5": header})
    spacing = dict(zip("XYZ", map(float, reversed(attributes.get(SIZES, ()))), strict=False))
    fill = attributes.get("_FillValue")
    return image.replace(
        spacing=spacing, unit="um", nodata=None if fill is None else float(fill.item())
    )


def read(path: Path, closer: ExitStack) -> list[Image]:
    h5py = extras.need("h5py", "hdf5")
    file, skeleton, images = closer.enter_context(h5py.File(path, "r")), io.BytesIO(), []
    seen: dict[Any, str] = {}

    def walk(group: Any, copy: Any) -> None:
        copy.attrs.update(_attributes(group))
        for name in group:
            if not isinstance(link := group.get(name, getlink=True), h5py.HardLink):
                copy[name] = link
            elif (node := group[name]).id in seen:
                copy[name] = h5py.SoftLink(seen[node.id])
            else:
                seen[node.id] = node.name
                if isinstance(node, h5py.Group):
                    walk(node, copy.create_group(name))
                elif isinstance(node, h5py.Dataset) and containers.is_picture(node):
                    images.append(_image(node, skeleton))
                else:
                    check_size(getattr(node, "nbytes", 0))
                    group.copy(name, copy, without_attrs=True)
                    copy[name].attrs.update(_attributes(node))

    with h5py.File(skeleton, "w") as rest:
        walk(file, rest)
    return images


def write(path: Path, images: list[Image]) -> None:
    h5py = extras.need("h5py", "hdf5")
    if first := images[0].header.get("hdf5"):
        path.write_bytes(first["skeleton"].getvalue())
    with h5py.File(path, "a") as file:
        for index, image in enumerate(images):
            own, data = image.header.get("hdf5", {}), image.data
            name = image.name if own else f"image{index or ''}"
            dataset = file.create_dataset(name, data.shape, data.dtype, **own.get("storage", {}))
            containers.copy(data, dataset)
            dataset.attrs.update(own.get("attributes", {}))
            for axis, scales in zip(dataset.dims, own.get("scales", ()), strict=False):
                for scale in scales:
                    axis.attach_scale(file[scale])
            if not own:
                for axis, letter in zip(dataset.dims, image.axes, strict=True):
                    axis.label = letter.lower()
                if image.spacing:
                    sizes = [image.spacing.get(axis, 1.0) for axis in "ZYX"]
                    dataset.attrs[SIZES] = convert.spacing_in(image, "um", "ZYX") or sizes
