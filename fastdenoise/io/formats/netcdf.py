"""netCDF, by netCDF4. Version 4 is HDF5, and is read and patched as that."""

import contextlib
import importlib
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import containers, conventions
from fastdenoise.io.conventions.tree import Node, Tree
from fastdenoise.io.image import Image
from fastdenoise.io.original import Original

# The C library is not safe in threads, even on separate files.
_LOCK = threading.RLock()
# What was never written reads as these, where a variable names no fill of its own.
_DEFAULT_FILLS = {"float32": 9.969209968386869e36, "float64": 9.969209968386869e36, "int16": -32767}
_DIMENSIONS = {"T": "time", "C": "channel", "S": "rgb", "Z": "z", "Y": "y", "X": "x"}


def with_default_fill(attributes: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    fill = None if "_Unsigned" in attributes else _DEFAULT_FILLS.get(dtype.name)
    return attributes if fill is None else {"_FillValue": fill} | attributes


class _Guarded:
    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, np.dtype(variable.dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        with _LOCK:
            return np.asarray(self.variable[index])


@contextlib.contextmanager
def _opened(path: Path, mode: str) -> Iterator[Any]:
    library = extras.need("netCDF4", "netcdf")
    with _LOCK:
        file = library.Dataset(path, mode)
    try:
        with _LOCK:
            file.set_auto_maskandscale(False)
        yield file
    finally:
        with _LOCK:
            file.close()


def _node(variable: Any) -> Node:
    array = _Guarded(variable)
    attributes = with_default_fill(vars(variable), array.dtype)
    return Node(
        variable.name, array.shape, array.dtype, lambda: array, attributes, variable.dimensions
    )


def read(path: Path, closer: contextlib.ExitStack, wanted: Sequence[str] = ()) -> list[Image]:
    own = {"original": Original(path), "summary": "other variables and attributes"}
    file = closer.enter_context(_opened(path, "r"))
    with _LOCK:
        tree = Tree({n: _node(one) for n, one in file.variables.items()}, {"": vars(file)}, True)
    # The library reads zeros beyond the end of a file.
    sizes = (np.prod(one.shape, dtype=float) * one.dtype.itemsize for one in tree.arrays.values())
    if sum(sizes) > path.stat().st_size:
        raise ValueError("it is truncated")
    return conventions.images_of(tree, {"netcdf": own}, wanted)


def _create(file: Any, image: Image, number: str) -> None:
    names = [f"{_DIMENSIONS.get(a, f'index{i}_')}{number}" for i, a in enumerate(image.axes)]
    for name, size in zip(names, image.data.shape, strict=True):
        file.createDimension(name, size)
    fill = False if image.nodata is None else image.nodata
    dtype = image.data.dtype.newbyteorder("=")
    variable = file.createVariable(f"image{number}", dtype, names, fill_value=fill)
    variable.set_auto_maskandscale(False)
    containers.copy(image.data, variable)


def write(path: Path, images: list[Image]) -> None:
    header = images[0].header
    if "netcdf" in header and "hdf5" in header:
        importlib.import_module(f"{__package__}.hdf5").write(path, images)
        return
    if own := header.get("netcdf"):
        if not all(containers.keeps_form(image, "netcdf") for image in images):
            raise ValueError("a netCDF-3 variable keeps its dtype and shape; write HDF5 or Zarr")
        own["original"].copy_to(path)
    with _LOCK, _opened(path, "r+" if own else "w") as file:
        for index, image in enumerate(images):
            if not own:
                _create(file, image, str(index or ""))
            elif not containers.is_untouched(image, "netcdf"):
                containers.copy(image.data, _Writable(file[image.name]), image.fixed)


class _Writable(_Guarded):
    def __setitem__(self, index: Any, values: np.ndarray) -> None:
        self.variable[index] = values
