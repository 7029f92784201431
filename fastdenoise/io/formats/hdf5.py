"""HDF5, by h5py; and so netCDF-4, NeXus, Imaris, EMD and MATLAB 7.3."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.arrays import naming
from fastdenoise.common import extras
from fastdenoise.io import containers, conventions, convert
from fastdenoise.io.conventions import cf
from fastdenoise.io.conventions.tree import Node, Tree
from fastdenoise.io.formats import hdf5_links, hdf5_retyping, netcdf
from fastdenoise.io.image import Image
from fastdenoise.io.original import Original

# The attribute in which Fiji and ilastik keep the voxel size.
SIZES = "element_size_um"


def _library() -> Any:
    # It registers Blosc, bitshuffle, LZ4 and Zstandard. Without it, only those fail.
    with contextlib.suppress(ImportError):
        extras.need("hdf5plugin", "hdf5")
    return extras.need("h5py", "hdf5")


def _dimensions(dataset: Any) -> tuple[str, ...]:
    """From ilastik's axis tags, or else the axes' labels, or else their scales."""
    with contextlib.suppress(ValueError, KeyError, TypeError):
        tags = json.loads(naming.attribute(dataset.attrs, "axistags"))["axes"]
        return tuple(tag["key"] for tag in tags)
    if not {"DIMENSION_LABELS", "DIMENSION_LIST"} & set(dataset.attrs):
        return ()
    with contextlib.suppress(OSError, RuntimeError, ValueError, KeyError):
        names = (axis.label or (axis[0].name if len(axis) else "") for axis in dataset.dims)
        return tuple((name or "").rpartition("/")[2] for name in names)
    return ()


def _node(dataset: Any, name: str, is_netcdf: bool) -> Node:
    try:
        shape, dtype = tuple(dataset.shape or ()), dataset.dtype
    except TypeError:  # a type that NumPy lacks
        shape, dtype = (), np.dtype(object)
    attributes, sizes = dataset.attrs, naming.numbers(dataset.attrs, SIZES)
    if is_netcdf and len(shape) > 1:
        attributes = netcdf.with_default_fill(dict(attributes), dtype)
    spacing = dict(zip("XYZ", map(float, reversed(sizes)), strict=False))
    dimensions = _dimensions(dataset) if len(shape) > 1 else ()
    return Node(f"/{name}", shape, dtype, lambda: dataset, attributes, dimensions, spacing)


def read(path: Path, closer: contextlib.ExitStack, wanted: Sequence[str] = ()) -> list[Image]:
    h5py, original = _library(), Original(path)
    file, names = closer.enter_context(h5py.File(path, "r")), dict[Any, str]()
    is_netcdf = "_NCProperties" in file.attrs or path.suffix.lower() in (".nc", ".nc4")

    def resolve(name: str) -> str | None:
        with contextlib.suppress(KeyError, OSError, RuntimeError, ValueError):
            return names.get(file[name or "/"].id)
        return None

    tree = Tree({}, {"": file.attrs}, is_netcdf, resolve)

    for name, node in hdf5_links.walk(file):
        if isinstance(node, h5py.ExternalLink):
            tree.remark = f"it links to {node.filename}, which has to be denoised by itself"
        elif isinstance(node, h5py.Group):
            tree.groups[name] = node.attrs
        elif isinstance(node, h5py.Dataset) and node.id not in names:
            names[node.id], tree.arrays[name] = name, _node(node, name, is_netcdf)
    own = {"original": original, "summary": "groups and attributes"}
    header: dict[str, Any] = {"hdf5": own} | ({"netcdf": {}} if is_netcdf else {})
    return conventions.images_of(tree, header, wanted)


def _create(file: Any, name: str, image: Image) -> None:
    dataset = file.create_dataset(name, image.data.shape, image.data.dtype)
    containers.copy(image.data, dataset)
    for axis, letter in zip(dataset.dims, image.axes, strict=True):
        axis.label = letter.lower()
    if image.spacing:
        sizes = [image.spacing.get(axis, 1.0) for axis in "ZYX"]
        dataset.attrs[SIZES] = convert.spacing_in(image, "um", "ZYX") or sizes


def _overwrite(file: Any, image: Image) -> None:
    dataset, keeps = file[image.name], containers.keeps_form(image, "hdf5")
    # Writing to such a dataset would change the files that it draws on.
    borrowed = dataset.is_virtual or dataset.external
    if containers.is_untouched(image, "hdf5") or (
        borrowed and keeps and image.fixed and not image.level
    ):
        return
    if borrowed or not keeps:
        padded = dataset.shape != image.header["hdf5"]["stored"].shape
        shape = dataset.shape if padded else tuple(image.data.shape)
        dtype = dataset.dtype if keeps else image.data.dtype
        dataset = hdf5_retyping.replace(dataset, shape, dtype, cf.for_new_dtype)
    containers.copy(image.data, dataset, only_changes=image.fixed)


def write(path: Path, images: list[Image]) -> None:
    h5py, first = _library(), images[0].header.get("hdf5")
    if first:
        first["original"].copy_to(path)
    with h5py.File(path, "a") as file:
        for index, image in enumerate(images):
            if first and image.header.get("hdf5", {}).get("original") is first["original"]:
                _overwrite(file, image)
            else:
                _create(file, f"image{index or ''}", image)
