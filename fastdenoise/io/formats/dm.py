"""Reads Gatan's DM3 and DM4, by ncempy."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io.convert import METRES
from fastdenoise.io.image import Image, check_size


def read(path: Path, closer: ExitStack) -> list[Image]:
    check_size(path.stat().st_size)
    file = closer.enter_context(extras.need("ncempy.io.dm", "dm").fileDM(path, on_memory=False))
    images = []
    # All but the thumbnail.
    for index in range(max(1, file.numObjects - 1)):
        found = file.getDataset(index)
        data, units = np.asarray(found["data"]), [str(unit) for unit in found["pixelUnit"]]
        lengths = [axis for axis, unit in enumerate(units) if unit in METRES]
        # A spectrum image has energy on some axis, and a diffraction pattern has no lengths.
        space = lengths[-3:] if len(lengths) > 1 and data.ndim < 4 else range(data.ndim)[-2:]
        letters = dict(zip(reversed(space), "XYZ", strict=False))
        sizes = {
            letters[axis]: abs(float(found["pixelSize"][axis])) * METRES[units[axis]] / 1e-9
            for axis in lengths
            if axis in letters
        }
        axes = "".join(letters.get(axis, "I") for axis in range(data.ndim))
        images.append(
            Image(data, axes, spacing=sizes, unit="nm", header={"dm": {"summary": "tags"}})
        )
    return images
