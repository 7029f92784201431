"""ENVI cubes: bare pixels beside a text header, which Spectral Python reads.

An output's header is its input's own text, with the few fields that have changed.
"""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import extras
from fastdenoise.io import containers, convert
from fastdenoise.io.formats import ENVI_DATA, envi_header
from fastdenoise.io.image import Deferred, Image
from fastdenoise.io.raw import RawArray

_AXES = {"bsq": "CYX", "bil": "YCX", "bip": "YXC"}
_SIDES = {"C": "bands", "Y": "lines", "X": "samples"}


def _library() -> Any:
    return extras.need("spectral.io.envi", "envi")


def _pixels_beside(header: Path) -> Path:
    names = (header.stem + case(end) for end in ENVI_DATA for case in (str.lower, str.upper))
    if found := next(filter(Path.is_file, map(header.with_name, names)), None):
        return found
    raise ValueError(f"its pixels are missing: there is no {header.stem} or {header.stem}.img")


def read(path: Path, _closer: ExitStack) -> list[Image]:
    header = envi_header(path) or path
    pixels = _pixels_beside(header) if header == path else path
    with warnings.catch_warnings(action="ignore"):
        fields = _library().read_envi_header(str(header))
    if lacking := {"interleave", "data type", *_SIDES.values()} - fields.keys():
        raise ValueError(f"its header lacks {', '.join(sorted(lacking))}")
    axes, order = _AXES[fields["interleave"].lower()], "<>"[int(fields.get("byte order", 0))]
    shape = tuple(int(fields[_SIDES[axis]]) for axis in axes)
    dtype = np.dtype(_library().envi_to_dtype[fields["data type"]]).newbyteorder(order)
    raw = RawArray(pixels.absolute(), shape, dtype, int(fields.get("header offset", 0)))
    raw.check_whole()
    unit, nodata = fields.get("wavelength units", ""), fields.get("data ignore value")
    names = fields.get("band names") or [
        f"{w} {unit}".strip() for w in fields.get("wavelength", ())
    ]
    seen = [
        name for name in ("wavelength", "map info", "coordinate system string") if name in fields
    ]
    suffix = pixels.name.removeprefix(header.stem)
    own = {"text": header.read_text("latin-1"), "suffix": suffix, "seen": ["header", *seen]}
    return [
        Image(
            Deferred(shape, dtype, raw.whole, lambda: raw),
            axes,
            nodata=None if nodata is None else float(nodata),
            channels=tuple(names),
            header={"envi": own},
            fixed="classification" in fields.get("file type", "").lower(),
        )
    ]


def _with_field(text: str, name: str, value: Any) -> str:
    pattern = re.compile(rf"^[ \t]*{name}[ \t]*=[ \t]*(\{{[^}}]*\}}|[^\n]*)", re.I | re.M)
    changed, count = pattern.subn(lambda _: f"{name} = {value}", text, 1)
    return changed if count else f"{text.rstrip()}\n{name} = {value}\n"


def _as_cube(image: Image, interleave: str) -> Image:
    if (
        len(others := [axis for axis in image.axes if axis not in "YX"]) > 1
        or "Y" not in image.axes
    ):
        raise ValueError(f"ENVI holds a plane's bands, not the axes {image.axes}; write a TIFF")
    if not others:
        image = image.replace(data=np.asarray(image.data)[None], axes=f"C{image.axes}")
    return convert.reordered(
        image.replace(axes=re.sub("[^YX]", "C", image.axes)), _AXES[interleave]
    )


def write(path: Path, images: list[Image]) -> None:
    (image,), suffix = images, path.suffix.lower()
    own = image.header.get("envi", {"text": "ENVI\nfile type = ENVI Standard\n", "suffix": ".img"})
    kept = next((name for name, axes in _AXES.items() if axes == image.axes), "bsq")
    interleave = suffix[1:] if suffix[1:] in _AXES else kept
    cube = _as_cube(image, interleave)
    data, dtype = cube.data, cube.data.dtype.newbyteorder("<")
    fields = {_SIDES[axis]: size for axis, size in zip(cube.axes, data.shape, strict=True)}
    fields |= {"header offset": 0, "byte order": 0, "interleave": interleave}
    codes = {np.dtype(kind).name: code for code, kind in _library().envi_to_dtype.items()}
    fields["data type"] = codes[dtype.name]
    if "envi" not in image.header:
        fields |= {} if image.nodata is None else {"data ignore value": f"{image.nodata:.17g}"}
        names = ", ".join(re.sub("[,{}]", " ", name) for name in image.channels)
        fields |= {"band names": f"{{{names}}}"} if names else {}
    if image.history:
        step = 1 + len(re.findall("^fastdenoise step", own["text"], re.M))
        fields[f"fastdenoise step {step}"] = image.history.translate(str.maketrans("{}", "()"))
    text = own["text"]
    for name, value in fields.items():
        text = _with_field(text, name, value)
    pixels = path.with_name(path.stem + own["suffix"]) if suffix == ".hdr" else path
    pixels.touch()
    containers.copy(data, RawArray(pixels, tuple(data.shape), dtype, 0))
    path.with_suffix(".hdr").write_text(text, "latin-1", "replace")
