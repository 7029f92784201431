"""FITS, by Astropy. Tables and other extensions keep their places."""

import functools
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.arrays import naming
from fastdenoise.common import extras
from fastdenoise.io.image import Deferred, Image
from fastdenoise.io.raw import RawArray

# Where a file has extensions of these names, its other named ones describe them.
_SCIENCE = {"SCI", "SCIENCE", "IMAGE", "FLUX"}
# Words in the names of extensions that describe an image, beside those of any container.
_COMPANIONS = """con ctx area wave wavelength lambda pixeldq groupdq samp time exptime exp exposure
    stat wcsdvarr d2imarr disp invvar unc noise cov coverage ivar wght badpix bad kernel ra dec"""
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class _Unsigned:
    """FITS stores an unsigned integer as a signed one, less half its range."""

    def __init__(self, stored: Any) -> None:
        self.stored = stored

    def __getitem__(self, index: Any) -> np.ndarray:
        signed = np.asarray(self.stored[index])
        return np.asarray(signed.astype(f"u{signed.itemsize}") ^ (1 << 8 * signed.itemsize - 1))


def _is_companion(hdu: Any, has_science: bool) -> bool:
    name, cards = hdu.name.upper(), hdu.header
    if name in _SCIENCE:
        return False
    # ESO and Rubin also say so in a card.
    kinds = (str(cards.get(key, "")) for key in ("HDUCLAS2", "EXTTYPE"))
    marked = set(naming.words(name)) & set(_COMPANIONS.split())
    others = any(map(naming.names_other_data, (name, *kinds)))
    return bool(marked or others or (has_science and name not in ("", "PRIMARY")))


def _image(hdu: Any, before: list[Any], path: Path | None) -> Image:
    """`path` is the file, if the pixels lie in it uncompressed."""
    cards, dtype = hdu.header.copy(), np.dtype(_TYPES[hdu.header["BITPIX"]])
    scale, offset, blank = cards.get("BSCALE", 1), cards.get("BZERO", 0), cards.get("BLANK")
    unsigned = dtype.kind == "i" and (scale, offset) == (1, 1 << 8 * dtype.itemsize - 1)
    if unsigned:
        dtype, blank, offset = (
            np.dtype(f"u{dtype.itemsize}"),
            blank if blank is None else blank + offset,
            0,
        )

    def pixels(parts: bool = True) -> Any:
        # Astropy would map the whole file.
        if parts and path:
            stored = np.dtype(_TYPES[cards["BITPIX"]]).newbyteorder(">")
            data: Any = RawArray(path, tuple(hdu.shape), stored, hdu.fileinfo()["datLoc"])
        else:
            data = hdu.data
        return _Unsigned(data) if unsigned else data

    ndim = len(hdu.shape)
    header = {"cards": cards, "before": before, "after": [], "summary": "header"}
    return Image(
        Deferred(hdu.shape, dtype, lambda: np.array(pixels(False)[...]), pixels),
        "YX"[-ndim:].rjust(ndim, "I"),
        scale=float(scale),
        offset=float(offset),
        nodata=blank if dtype.kind != "f" else None,
        header={"fits": header},
        name=hdu.name,
    )


def _detached(hdu: Any) -> Any:
    """A table from its bytes, as Astropy's own copy loses the heap of its variable-length rows."""
    if "XTENSION" not in hdu.header or hdu.is_image:
        return hdu.copy()
    place = hdu.fileinfo()
    place["file"].seek(place["hdrLoc"])
    content = place["file"].read(place["datLoc"] + place["datSpan"] - place["hdrLoc"])
    return type(hdu).fromstring(content)


def read(path: Path, closer: ExitStack) -> list[Image]:
    fits = extras.need("astropy.io.fits", "fits")
    handle = closer.enter_context(path.open("rb"))
    hdus = closer.enter_context(
        fits.open(handle, do_not_scale_image_data=True, lazy_load_hdus=False)
    )
    if not hdus[0].header.get("SIMPLE"):
        raise ValueError("it says that it does not follow the standard (SIMPLE = F)")
    last = hdus.fileinfo(len(hdus) - 1)
    plain = not last["file"].compression and not isinstance(hdus[-1], fits.CompImageHDU)
    if plain and last["datLoc"] + hdus[-1].size > path.stat().st_size:
        raise ValueError("it is truncated")
    images, waiting = [], list[Any]()
    has_science = any(hdu.is_image and hdu.name.upper() in _SCIENCE for hdu in hdus)
    for hdu in hdus:
        if hdu.is_image and hdu.shape and all(hdu.shape):
            packed = last["file"].compression or isinstance(hdu, fits.CompImageHDU)
            image = _image(hdu, waiting, None if packed else path.absolute())
            images.append(image.replace(fixed=_is_companion(hdu, has_science)))
            waiting = []
        else:
            waiting.append(_detached(hdu))
    if images:
        images[-1].header["fits"]["after"] = waiting
        tables = (hdu.name or "a table" for hdu in hdus if not hdu.is_image)
        images[0] = images[0].replace(copied=tuple(tables))
    return images


def write(path: Path, images: list[Image]) -> None:
    fits = extras.need("astropy.io.fits", "fits")
    hdus: list[Any] = []
    for image in images:
        header = image.header.get("fits", {})
        hdus += header.get("before", [])
        data, cards = np.asarray(image.data), header["cards"].copy() if header else fits.Header()
        if data.dtype.kind == "f" and "BLANK" in cards:
            data = np.where(data == image.nodata, np.nan, data)
            del cards["BLANK"]
        if path.suffix == ".fz":
            hdus = hdus or [fits.PrimaryHDU()]
            # By default floats would be rounded.
            coding = "GZIP_2" if data.dtype.kind == "f" or data.itemsize == 8 else "RICE_1"
            kind = functools.partial(fits.CompImageHDU, compression_type=coding, quantize_level=0)
        else:
            kind = fits.ImageHDU if hdus else fits.PrimaryHDU
        hdu = kind(data, cards, do_not_scale_image_data=True)
        if (image.scale, image.offset) != (1, 0):
            hdu.header["BSCALE"], hdu.header["BZERO"] = image.scale, image.offset
        hdus += [hdu, *header.get("after", [])]
    checksum = any("CHECKSUM" in hdu.header for hdu in hdus)
    fits.HDUList(hdus).writeto(path, output_verify="silentfix+ignore", checksum=checksum)
