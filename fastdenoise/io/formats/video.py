"""Video, by PyAV. Frames are decoded as they are asked for, to grey or RGB of 8 or 16 bits."""

import bisect
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io.formats.video_writer import bits_of, opened, pixels_of, write
from fastdenoise.io.image import Deferred, Image, warn
from fastdenoise.io.original import Original

__all__ = ["read", "write"]
# EXIF's code for each rotation, which is counter-clockwise.
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}


class _Frames:
    """`times` has each frame's timestamp, and `keys` the numbers of those that decode alone."""

    def __init__(
        self, file: Any, times: list[Any], keys: list[int], shape: tuple[int, ...]
    ) -> None:
        self.file, self.stream, self.times, self.keys = file, file.streams.video[0], times, keys
        self.shape, self.number, self.last = shape, len(times), np.empty(0)
        self.rest: Iterator[Any] = iter(())

    def _frame(self, number: int) -> np.ndarray:
        key = self.keys[bisect.bisect_right(self.keys, number) - 1]
        if number < self.number or key > self.number + 1:
            self.file.seek(
                self.times[key] if key else min(self.times[0] or 0, 0), stream=self.stream
            )
            self.rest, self.number = self.file.decode(self.stream), -1
        while self.number < number:
            if (frame := next(self.rest, None)) is None or frame.is_corrupt:
                raise ValueError(f"frame {number} cannot be decoded")
            timed = self.times[0] is not None and frame.pts is not None
            self.number = bisect.bisect_left(self.times, frame.pts) if timed else self.number + 1
            if self.number > number or (frame.height, frame.width) != self.shape[1:3]:
                raise ValueError(f"frame {number} is lost, or has another size")
            self.last = pixels_of(frame) if self.number == number else self.last
        return self.last

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        if not isinstance(first, slice):
            return np.array(self._frame(range(len(self.times))[first])[tuple(rest)])
        numbers = range(len(self.times))[first]
        sample = self._frame(numbers[0] if numbers else 0)[tuple(rest)]
        out = np.empty((len(numbers), *sample.shape), sample.dtype)
        for number, place in zip(numbers, out, strict=True):
            place[...] = self._frame(number)[tuple(rest)]
        return out


def _index(file: Any) -> tuple[list[Any], list[int]]:
    """From the packets, without decoding any."""
    stream, packets, end, count = file.streams.video[0], [], 0.0, 0
    for packet in file.demux():
        if packet.size and packet.is_corrupt:
            raise ValueError("it is truncated or damaged")
        if packet.pts is not None and packet.stream is stream:
            end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.size and packet.stream is stream:
            packets.append((packet.pts, packet.is_keyframe, packet.is_discard))
            # AVI counts repeated frames too, which have no packet.
            count = (packet.dts or 0) + 1 if file.format.name == "avi" else len(packets)
    if count < stream.frames and file.format.name != "avi":
        raise ValueError(f"it is truncated: it has {len(packets)} of {stream.frames} frames")
    # Matroska counts no frames. The container's own duration is also the sound's.
    clock = stream.metadata.get("DURATION", "").split(":")
    stated = float(np.dot(np.array(clock, float), (3600, 60, 1))) if len(clock) == 3 else 0.0
    stated = stated or (file.duration or 0) / 1e6 * (len(file.streams) == 1)
    if count < stream.frames or stated - end > 0.75 / float(stream.guessed_rate or 1):
        warn("the video has fewer frames than its header says, so it may be truncated")
    shown = [packet for packet in packets if not packet[2]]
    # AVI does not know in which order its frames are shown, so they are counted from the start.
    if file.format.name == "avi" or any(packet[0] is None for packet in shown):
        alone = all(packet[1] and packet[0] is not None for packet in shown)
        if not alone:
            return [None] * len(shown), [0]
    shown.sort()
    return [packet[0] for packet in shown], sorted({0, *(k for k, p in enumerate(shown) if p[1])})


def _read(path: Path, closer: ExitStack) -> list[Image]:
    with opened(path) as file:
        if not file.streams.video or (first := next(file.decode(video=0), None)) is None:
            raise ValueError("it holds no frame")
        pixels, rotation, bits = pixels_of(first), first.rotation % 360, bits_of(first.format)
        full_range, rate = first.color_range == 2, file.streams.video[0].guessed_rate
        seen = [f"{one.type} track" for one in file.streams if one is not file.streams.video[0]]
    with opened(path) as file:
        times, keys = _index(file)
    frames = _Frames(closer.enter_context(opened(path)), times, keys, (len(times), *pixels.shape))
    seen += ["frames' times", f"depth of {bits} bits", *["full colour range"] * full_range]
    return [
        Image(
            Deferred(frames.shape, pixels.dtype, lambda: frames[:], lambda: frames),
            "TYXS"[: len(frames.shape)],
            "rgb" if pixels.ndim == 3 else "gray",
            orientation=_ORIENTATIONS.get(rotation, 1),
            time_step=float(1 / rate) if rate else None,
            header={"video": {"original": Original(path), "seen": seen}},
        )
    ]


def read(path: Path, closer: ExitStack) -> list[Image]:
    try:
        return _read(path, closer)
    except extras.need("av", "video").FFmpegError as error:
        # FFmpeg calls a file that ends too soon a fault of the disk.
        raise ValueError(f"it is damaged or truncated ({error.strerror})") from error
