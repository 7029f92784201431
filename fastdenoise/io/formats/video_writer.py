"""Writes video: as its source with changed pixels, or else anew and losslessly.

A source's own samples get only the change that denoising made. So nothing is lost by going from
its colour space to RGB and back.
"""

import contextlib
import io
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import convert
from fastdenoise.io.image import Image, warn

_CONTAINERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".avi": "avi", ".webm": "webm"}
# Only these are opened, since a playlist could name any file or host.
_SAFE = {"format_whitelist": "mov,mp4,m4a,3gp,3g2,mj2,matroska,webm,avi"}
_HIGH_QUALITY = {
    "h264": {"crf": "10"},
    "hevc": {"crf": "12", "x265-params": "log-level=none"},
    "vp9": {"crf": "10", "b": "0"},
    "vp8": {"crf": "4", "b": "1G"},
    "av1": {"crf": "10"},
}
_LOSSLESS = {"h264": {"qp": "0"}, "vp9": {"lossless": "1"}}
_COLOURS = ("color_range", "colorspace", "color_primaries", "color_trc")
_ROTATIONS = {8: 90, 3: 180, 6: 270}


def opened(source: Path | io.BytesIO) -> Any:
    name = str(source.absolute()) if isinstance(source, Path) else source
    return extras.need("av", "video").open(name, container_options=_SAFE, metadata_errors="replace")


def bits_of(kind: Any) -> int:
    return int(max(one.bits for one in kind.components))


def _plain_format(grey: bool, deep: bool) -> str:
    return (("rgb24", "rgb48le"), ("gray", "gray16le"))[grey][deep]


def _converted(frame: Any, kind: str, **colours: Any) -> Any:
    how = extras.need("av.video.reformatter", "video").Interpolation
    exact = how.BILINEAR | how.ACCURATE_RND | how.FULL_CHR_H_INT | how.FULL_CHR_H_INP
    return frame.reformat(format=kind, interpolation=exact, **colours)


def pixels_of(frame: Any) -> np.ndarray:
    grey = frame.format.name.startswith(("gray", "mono", "ya"))
    kind = _plain_format(grey, bits_of(frame.format) > 8)
    return np.array(_converted(frame, kind, src_color_range=frame.color_range).to_ndarray())


def _frame(pixels: np.ndarray, kind: str, like: Any = None) -> Any:
    pixels = np.array(pixels, pixels.dtype.newbyteorder("="), order="C")
    plain = _plain_format(pixels.ndim == 2, pixels.itemsize > 1)
    frame = extras.need("av", "video").VideoFrame.from_ndarray(pixels, plain)
    colours = (
        {"dst_colorspace": like.colorspace, "dst_color_range": like.color_range} if like else {}
    )
    return _converted(frame, kind, **colours)


def _samples(frame: Any) -> Iterator[np.ndarray]:
    """Each plane's rows, with their padding."""
    kind = np.dtype(
        "u1" if bits_of(frame.format) <= 8 else ">u2" if frame.format.is_big_endian else "<u2"
    )
    for plane in frame.planes:
        yield np.frombuffer(plane, kind).reshape(plane.height, -1)


def _changed(old: Any, pixels: np.ndarray, kind: str) -> Any:
    new, bits = _frame(pixels, kind, old), bits_of(old.format)
    if kind == old.format.name and all(one.bits == bits >= 8 for one in old.format.components):
        before = _frame(pixels_of(old), kind, old)
        for planes in zip(*map(_samples, (old, before, new)), strict=True):
            own, was, now = (plane[:, : min(one.shape[1] for one in planes)] for plane in planes)
            now[...] = (own + (now.astype(np.int32) - was)).clip(0, 2**bits - 1)
    new.pts, new.time_base, new.duration = old.pts, old.time_base, old.duration
    return new


def _lossless(output: Any, grey: bool, deep: bool) -> tuple[str, str, dict[str, str]]:
    """An encoder that the container takes, its pixel format, and its options."""
    if output.format.name in ("mp4", "mov") and not (deep or grey):
        return "libx264rgb", "rgb24", _LOSSLESS["h264"]
    if output.format.name == "webm":
        if deep or grey:
            raise ValueError("WebM holds only RGB of 8 bits without loss; write a .mkv file")
        return "libvpx-vp9", "gbrp", _LOSSLESS["vp9"]
    return "ffv1", (("bgr0", "gbrp16le"), ("gray", "gray16le"))[grey][deep], {}


def _like(output: Any, stream: Any, grey: bool, deep: bool) -> tuple[str, str, dict[str, str]]:
    """As `_lossless`, but the stream's own codec where that can be written."""
    av, decoder, kind = extras.need("av", "video"), stream.codec_context.codec, stream.format.name
    name, encoder = decoder.canonical_name, None
    with contextlib.suppress(ValueError):
        encoder = av.Codec("libx264rgb" if name == "h264" and stream.format.is_rgb else name, "w")
    # x264 decodes to planes what it takes only as packed pixels.
    kind = "rgb24" if encoder and encoder.name == "libx264rgb" else kind
    takes = encoder and kind in [one.name for one in encoder.video_formats or [stream.format]]
    if not (encoder and takes and name in output.supported_codecs) or stream.format.has_palette:
        ffv1 = [one.name for one in av.Codec("ffv1", "w").video_formats]
        own = kind in ffv1 and output.format.name in ("matroska", "avi")
        found = ("ffv1", kind, dict[str, str]()) if own else _lossless(output, grey, deep)
        warn(f"the codec {name} cannot be kept in this file; writing {found[0]}, without loss")
        return found
    if not decoder.lossy or (name == "h264" and "4:4:4" in (stream.profile or "")):
        return encoder.name, kind, _LOSSLESS.get(name, {})
    warn(f"{name} is lossy, so the frames were encoded again, at a high quality")
    return encoder.name, kind, _HIGH_QUALITY.get(name, {"qmin": "1", "qmax": "2"})


def _add_stream(output: Any, image: Image, coding: Any, rate: Any) -> Any:
    stream = output.add_stream(coding[0], rate, coding[2])
    stream.pix_fmt, (stream.height, stream.width) = coding[1], image.data.shape[1:3]
    if image.orientation in _ROTATIONS:
        stream.set_display_rotation(_ROTATIONS[image.orientation])
    if image.history:
        name = next((key for key in output.metadata if key.lower() == "comment"), "comment")
        output.metadata[name] = f"{output.metadata.get(name, '')}\n{image.history}".lstrip("\n")
    return stream


def _copy(source: Any, output: Any, image: Image) -> None:
    old, data = source.streams.video[0], image.data
    output.metadata.update(source.metadata)
    coding = _like(output, old, "S" not in image.axes, data.dtype.itemsize > 1)
    streams = {old.index: (new := _add_stream(output, image, coding, old.guessed_rate))}
    new.time_base = new.codec_context.time_base = old.time_base
    new.metadata.update(old.metadata)
    for name in (*_COLOURS, "sample_aspect_ratio") if coding[1] == old.format.name else ():
        if value := getattr(old.codec_context, name):
            setattr(new.codec_context, name, value)
    for other in (one for one in source.streams if one is not old):
        # What the container cannot take is named when the output is read back.
        with contextlib.suppress(ValueError):
            streams[other.index] = output.add_stream_from_template(other)
            streams[other.index].metadata.update(other.metadata)
    pixels, last = iter(data), None
    for packet in source.demux():
        if packet.stream is old:
            for frame, values in zip(packet.decode(), pixels, strict=False):
                if frame.pts is None or (last is not None and frame.pts <= last):
                    frame.pts = 0 if last is None else last + max(frame.duration, 1)
                last, frame.time_base = frame.pts, old.time_base
                output.mux(new.encode(_changed(frame, values, coding[1])))
        elif packet.size and packet.stream.index in streams:
            packet.stream = streams[packet.stream.index]
            output.mux(packet)
    output.mux(new.encode())


def _anew(output: Any, image: Image) -> None:
    coding = _lossless(output, "S" not in image.axes, image.data.dtype.itemsize > 1)
    rate = Fraction(1 / (image.time_step or 0.04)).limit_denominator(1001) or Fraction(1, 1001)
    stream = _add_stream(output, image, coding, rate)
    if coding[1] == "gray":
        stream.codec_context.color_range = 2
    for number, pixels in enumerate(image.data):
        (frame := _frame(pixels, coding[1])).pts, frame.time_base = number, 1 / rate
        output.mux(stream.encode(frame))
    output.mux(stream.encode())


def _as_frames(image: Image) -> Image:
    image = convert.reordered(image, "YXS")
    lead, plane = image.axes.partition("Y")[0], image.axes[image.axes.find("Y") :]
    if len(lead) > 1 or plane not in ("YX", "YXS") or ("S" in plane and image.data.shape[-1] != 3):
        raise ValueError(
            f"a video holds grey or RGB frames, not the axes {image.axes}; write a TIFF"
        )
    data = np.asarray(image.data)
    return image.replace(data=data if lead else data[None], axes=f"T{plane}")


def write(path: Path, images: list[Image]) -> None:
    av, image = extras.need("av", "video"), _as_frames(images[0])
    original = image.header.get("video", {}).get("original")
    with contextlib.ExitStack() as closer:
        source = original and closer.enter_context(opened(original.readable()))
        own = source.format.name.partition(",")[0] if source else "matroska"
        kind = _CONTAINERS.get(path.suffix.lower(), "matroska" if path.suffix == ".mkv" else own)
        output = closer.enter_context(av.open(str(path.absolute()), "w", kind))
        _copy(source, output, image) if source else _anew(output, image)
