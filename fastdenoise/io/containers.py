"""What HDF5 and Zarr share: trees of arrays, of which only some are pictures."""

from typing import Any

import numpy as np

from fastdenoise.io.image import Image, holds_labels, plain

# An array needs two axes this long to be a picture, and not a table or a matrix.
SHORTEST_SIDE = 8
COPY_BYTES = 2**26


def is_picture(array: Any) -> bool:
    large = sum(size >= SHORTEST_SIDE for size in array.shape or ()) >= 2
    named = {"x", "y"} <= {axis.label for axis in getattr(array, "dims", ()) if array.shape}
    return array.dtype.kind in "biuf" and (large or named)


def described(array: Any, name: str, axes: Any, **metadata: Any) -> Image:
    """`axes` is the array's names for its axes, if it has any."""
    image = plain(array, name=name, fixed=holds_labels(name), **metadata)
    names = [str(axis or "").upper() for axis in axes or ()]
    letters = "".join(axis if axis in ("Z", "Y", "X", "C", "S", "T") else "I" for axis in names)
    if len(letters) != len(array.shape) or "X" not in letters:
        return image
    rgb = "S" in letters and array.shape[letters.index("S")] == 3
    return image.replace(axes=letters, color="rgb" if rgb else "gray")


def copy(source: Any, target: Any) -> None:
    """In slabs of whole chunks, so that a mapped array is never held whole."""
    shape, chunks = (
        target.shape,
        getattr(target, "shards", None) or target.chunks or [1] * target.ndim,
    )
    block = list(shape)
    for axis, chunk in enumerate(chunks):
        others = int(np.prod(block)) // max(block[axis], 1) * target.dtype.itemsize
        block[axis] = max(
            1, min(block[axis], max(1, COPY_BYTES // max(others, 1) // chunk) * chunk)
        )
    for cell in np.ndindex(*(-(-size // step) for size, step in zip(shape, block, strict=True))):
        index = tuple(slice(i * step, (i + 1) * step) for i, step in zip(cell, block, strict=True))
        target[index] = source[index]
