"""Nikon's ND2, by nd2. It is only read."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io.formats import scenes
from fastdenoise.io.image import Image


def _time_step(file: Any, numbers: np.ndarray, outer: list[str]) -> float | None:
    """As it was measured, which often differs from what was asked for."""
    if "T" not in outer or file.is_legacy:
        return None
    times = np.moveaxis(numbers, outer.index("T"), -1).reshape(-1, file.sizes["T"])[0]
    first, last = (
        file.frame_metadata(int(n)).channels[0].time.relativeTimeMs for n in times[[0, -1]]
    )
    return (last - first) / 1000 / (len(times) - 1) if last > first else None


def read(path: Path, closer: ExitStack) -> list[Image]:
    file = closer.enter_context(extras.need("nd2", "microscopes").ND2File(path))
    sizes, voxel = dict(file.sizes), file.voxel_size()
    inner, outer = (
        [one for one in "CYXS" if one in sizes],
        [one for one in sizes if one not in "CYXS"],
    )
    numbers = np.arange(np.prod(counts := [sizes[one] for one in outer], dtype=int)).reshape(counts)

    def frame(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        pixels = file.read_frame(numbers[tuple(where.get(one, 0) for one in outer)])
        # A copy, as the frame is a view of a map that closes with the file.
        return np.array(pixels.reshape([sizes[one] for one in inner])[box])

    channels = getattr(file.metadata, "channels", None) or []
    known = channels[0].volume.axesCalibrated if channels else (True,) * 3
    metadata: dict[str, Any] = {
        "spacing": {axis: size for axis, size, ok in zip("XYZ", voxel, known, strict=True) if ok},
        "channels": tuple(one.channel.name for one in channels),
        "time_step": _time_step(file, numbers, outer),
        "header": {"nd2": {"seen": ["acquisition settings"]}},
    }
    return list(scenes.images(sizes, inner, file.dtype, frame, "", **metadata))
