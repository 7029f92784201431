"""Reads Nikon's ND2, by nd2."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import optics
from fastdenoise.io.formats import scenes
from fastdenoise.io.image import Image, warn


def _acquired(file: Any, numbers: np.ndarray) -> np.ndarray:
    """Return which of these frames the file holds. nd2 gives zeros for the others."""
    if file.is_legacy:
        return np.ones(numbers.shape, bool)
    return np.isin(numbers, list(file._rdr._frame_offsets))


def _time_step(file: Any, numbers: np.ndarray, outer: list[str]) -> float | None:
    """Return the step as it was measured, which often differs from what was asked for."""
    if "T" not in outer or file.is_legacy:
        return None
    times = np.moveaxis(numbers, outer.index("T"), -1).reshape(-1, file.sizes["T"])[0]
    if len(times := times[_acquired(file, times)]) < 2:
        return None
    first, last = (
        file.frame_metadata(int(n)).channels[0].time.relativeTimeMs for n in times[[0, -1]]
    )
    return (last - first) / 1000 / (len(times) - 1) if last > first else None


def read(path: Path, closer: ExitStack) -> list[Image]:
    file = closer.enter_context(extras.need("nd2", "microscopes").ND2File(path))
    sizes, voxel = dict(file.sizes), file.voxel_size()
    inner = [one for one in "CYXS" if one in sizes]
    outer = [one for one in sizes if one not in "CYXS"]
    numbers = np.arange(np.prod(counts := [sizes[one] for one in outer], dtype=int)).reshape(counts)

    sides, taken = [sizes[one] for one in inner], _acquired(file, numbers)
    if never := np.count_nonzero(~taken):
        warn(f"{never} of {taken.size} frames were never acquired, and count as missing pixels")

    def place(where: dict[str, int]) -> tuple[int, ...]:
        return tuple(where.get(one, 0) for one in outer)

    def frame(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        pixels = file.read_frame(numbers[place(where)]).reshape(sides)
        # Since version 2, blue comes first.
        pixels = pixels[..., ::-1] if sizes.get("S") == 3 and not file.is_legacy else pixels
        # A copy, as the frame is a view of a map that closes with the file.
        return np.array(pixels[box])

    def lacks(where: dict[str, int], box: tuple[slice, ...]) -> np.ndarray:
        return np.broadcast_to(~taken[place(where)], sides)[box]

    channels = getattr(file.metadata, "channels", None) or []
    known = channels[0].volume.axesCalibrated if channels else (True,) * 3
    metadata: dict[str, Any] = {
        "spacing": {axis: size for axis, size, ok in zip("XYZ", voxel, known, strict=True) if ok},
        "channels": tuple(one.channel.name for one in channels),
        "optics": optics.stated(
            any("onfocal" in flag for one in channels for flag in one.microscope.modalityFlags),
            aperture=[one.microscope.objectiveNumericalAperture for one in channels],
            index=[one.microscope.immersionRefractiveIndex for one in channels],
            wavelength=[one.channel.emissionLambdaNm for one in channels],
            excitation=[one.channel.excitationLambdaNm for one in channels],
        ),
        "time_step": _time_step(file, numbers, outer),
        "header": {"nd2": {"seen": ["acquisition settings"]}},
    }
    return list(
        scenes.images(sizes, inner, file.dtype, frame, "", "", lacks if never else None, **metadata)
    )
