"""MRC maps, tomograms and image stacks, by mrcfile."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastdenoise import extras
from fastdenoise.io import convert
from fastdenoise.io.image import Deferred, Image

# The fields that follow from the pixels and their byte order.
_DERIVED = {"nx", "ny", "nz", "mode", "dmin", "dmax", "dmean", "rms", "machst", "map", "nsymbt"}


def read(path: Path, closer: ExitStack) -> list[Image]:
    mrcfile = extras.need("mrcfile", "mrc")
    file = closer.enter_context(mrcfile.mmap(path, permissive=True))
    if file.data is None:
        raise ValueError("it is truncated, or its header is invalid")
    header, data, sizes = file.header.copy(), file.data, file.voxel_size.item()
    # Columns, rows and sections may run along any of the cell's axes.
    order = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    order = order if sorted(order) == [0, 1, 2] else [0, 1, 2]
    axes = "IYX" if file.is_image_stack() else "IZYX"[-data.ndim :]
    spacing = {
        a: float(sizes[i]) for a, i in zip("XYZ", order, strict=True) if a in axes and sizes[i] > 0
    }
    extended = None if file.extended_header is None else file.extended_header.copy()
    return [
        Image(
            Deferred(data.shape, data.dtype, lambda: np.array(data), lambda: data),
            axes,
            spacing=spacing,
            unit="angstrom",
            header={"mrc": {"header": header, "extended": extended, "summary": "header"}},
        )
    ]


def _statistics(data: np.ndarray) -> dict[str, float]:
    """Plane by plane, so that a mapped volume is never held whole."""
    planes = data.reshape(-1, *data.shape[-2:])
    each = np.array(
        [(p.min(), p.max(), p.mean(dtype=float), p.var(dtype=float)) for p in planes], float
    )
    rms = np.sqrt(each[:, 3].mean() + each[:, 2].var())
    return {
        "dmin": each[:, 0].min(),
        "dmax": each[:, 1].max(),
        "dmean": each[:, 2].mean(),
        "rms": rms,
    }


def write(path: Path, images: list[Image]) -> None:
    mrcfile, image = extras.need("mrcfile", "mrc"), convert.reordered(images[0], "ZYX")
    data, own = np.asarray(image.data), image.header.get("mrc")
    if data.ndim not in (2, 3, 4):
        raise ValueError(f"MRC holds 2 to 4 axes, and the image has {data.ndim}; write a TIFF")
    with mrcfile.new(path) as file:
        # Not set_data, whose statistics would copy the volume.
        file._set_new_data(np.ascontiguousarray(data))
        file.update_header_from_data()
        if own:
            if own["extended"] is not None:
                file.set_extended_header(own["extended"])
            for name in set(own["header"].dtype.names) - _DERIVED:
                file.header[name] = own["header"][name]
        else:
            if data.ndim == 3 and "Z" not in image.axes:
                file.set_image_stack()
            file.voxel_size = tuple(
                convert.spacing_in(image, "angstrom", "XYZ")
                or [image.spacing.get(a, 0) for a in "XYZ"]
            )
        for name, value in _statistics(data).items():
            file.header[name] = value
