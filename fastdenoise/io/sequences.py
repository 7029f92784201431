"""Numbered files that each hold one frame, as one image with an axis of time."""

import collections
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.io import formats
from fastdenoise.io.image import Image, check_size
from fastdenoise.io.reading import opened, read


def _form(image: Image) -> tuple[Any, ...]:
    """All that frames must share."""
    meaning = image.color, image.alpha, image.scale, image.offset, str(image.nodata)
    return image.data.shape, image.data.dtype.name, image.axes, *meaning


def _is_frame(path: Path) -> bool:
    try:
        with opened(path) as image:
            sizes = zip(image.axes, image.data.shape, strict=True)
            return not image.others and all(axis in "ZYXCS" or n == 1 for axis, n in sizes)
    except (OSError, ValueError, ImportError):
        return False


def runs(sources: Sequence[str]) -> list[list[str]]:
    """The files whose paths differ only in their name's last number, in the order of that."""
    found = collections.defaultdict(list)
    for source, path in ((one, Path(one)) for one in sources):
        entry = formats.by_suffix(path)
        stem = path.name[: -len(path.suffix)] if path.suffix else path.name
        if entry and entry.name != "dicom" and (parts := re.fullmatch(r"(.*?)(\d+)(\D*)", stem)):
            found[path.parent, parts[1], parts[3], path.suffix].append((int(parts[2]), source))
    each = ([source for _, source in sorted(run)] for run in found.values() if len(run) > 1)
    return [run for run in each if _is_frame(Path(run[0]))]


def joined(paths: Sequence[Path], datasets: Sequence[str]) -> Image:
    first = read(paths[0], datasets)
    check_size(len(paths) * first.nbytes)
    data, frames = np.empty((len(paths), *first.data.shape), first.data.dtype), []
    for path, place in zip(paths, data, strict=True):
        frame = read(path, datasets)
        if frame.others or frame.mask is not None or _form(frame) != _form(first):
            raise ValueError(
                f"{path.name} is no frame like {paths[0].name}: a series needs one image in "
                "each file, all of one shape and type"
            )
        place[...] = frame.data
        frames.append(frame.replace(data=place))
    # Each frame has its own metadata, and gets it back in `taken_apart`.
    header = {"npy": {"frames": frames, "seen": ["metadata of each frame"]}}
    return first.replace(data=data, axes="T" + first.axes.replace("T", "I"), header=header)


def taken_apart(volume: Image) -> list[Image]:
    kept = ("bits", "scale", "offset", "valid", "nodata", "note", "history")
    changes = {name: getattr(volume, name) for name in kept}
    pairs = zip(volume.header["npy"]["frames"], volume.data, strict=True)
    return [frame.replace(data=data, **changes) for frame, data in pairs]
