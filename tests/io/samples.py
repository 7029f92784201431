"""Small files of every format, with all the metadata that each can take, by other libraries."""

import bz2
import gzip
import struct
from pathlib import Path

import av
import fabio.cbfimage
import fabio.edfimage
import h5py
import hdf5plugin  # noqa: F401 (after netCDF4, it would leave Blosc to that library's build)
import imagecodecs
import mrcfile
import netCDF4
import nibabel
import nrrd
import numpy as np
import PIL.Image
import pydicom
import spectral
import tifffile
import zarr
from astropy.io import fits
from PIL import ImageCms, PngImagePlugin

from tests.conftest import noisy

GREY = (200 * noisy(24, 28) + 20).clip(1, 250).astype(np.uint8)
STACK = np.stack([GREY, GREY[::-1], GREY[:, ::-1]])
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XML = b"<meta><CDELT1>0.6</CDELT1></meta>"


def box(kind, content):
    return struct.pack(">I4s", 8 + len(content), kind) + content


def dm3_group(entries):
    """Gatan's tags: a dict is a group, a list has no names, and an array is data."""
    codes, content = {"uint16": 4, "uint32": 5, "float32": 6}, b""
    named = entries.items() if isinstance(entries, dict) else [("", one) for one in entries]
    for name, value in named:
        is_group = isinstance(value, dict | list)
        content += struct.pack(">BH", 21 - is_group, len(name)) + name.encode()
        if is_group:
            content += dm3_group(value)
            continue
        kind = (
            [20, codes[value.dtype.name], value.size] if value.ndim else [codes[value.dtype.name]]
        )
        content += b"%%%%" + struct.pack(f">{1 + len(kind)}I", len(kind), *kind) + value.tobytes()
    return struct.pack(">BBI", 1, 0, len(named)) + content


def dm3(path, pixels=STACK):
    """With a thumbnail. As in Gatan's stacks, only x and y are calibrated."""

    def entry(values):
        unit = np.frombuffer("nm".encode("utf-16-le"), "u2")
        axis = {"Origin": np.float32(0), "Scale": np.float32(0.25), "Units": unit}
        data = {"Calibrations": {"Dimension": [axis, axis]}, "Data": values.astype("u2")}
        sides = list(np.array(values.shape[::-1], "u4"))
        return {"ImageData": data | {"DataType": np.uint32(10), "Dimensions": sides}}

    tags = dm3_group({"ImageList": [entry(GREY[:8, :8]), entry(pixels)]})
    Path(path).write_bytes(struct.pack(">3I", 3, len(tags) + 4, 1) + tags + bytes(8))


def picture(**settings):
    return lambda path: PIL.Image.fromarray(np.dstack(list(STACK))).save(path, **settings)


def film(path):
    first, *rest = map(PIL.Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=rest, duration=[50, 120, 70], lossless=True)


def png(path):
    (text := PngImagePlugin.PngInfo()).add_text("Title", "kept")
    picture(pnginfo=text, icc_profile=ICC, dpi=(300, 300))(path)


def pages(**settings):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            for page in STACK:
                file.write(page, metadata=None, datetime="2020:01:02 03:04:05", **settings)

    return write


def extensions(path, kind=fits.ImageHDU):
    planes = [kind(plane.astype("i2"), name="SCI") for plane in STACK[:2]]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"NEXTEND": 2})), *planes]).writeto(path)


def packed(packer):
    def write(path):
        extensions(plain := path.with_name("plain"))
        path.write_bytes(packer.compress(plain.read_bytes()))
        plain.unlink()

    return write


def volume(kind):
    return lambda path: nibabel.save(kind(STACK.T.astype("i2"), np.diag([1, 2, 3, 1])), path)


def netcdf(kind):
    def write(path):
        with netCDF4.Dataset(path, "w", format=kind) as file:
            file.history = "regridded; " * 30
            for name, size in (("time", None), ("y", 23), ("x", 27)):
                file.createDimension(name, size)
            file.createVariable("time", "f8", "time")[:] = range(3)
            file.createVariable("t", "i2", ("time", "y", "x"))[:] = STACK[:, 1:, 1:]

    return write


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=STACK, compression="gzip").attrs.update(
            gain=2, history="kept"
        )


def scan(pixels, **tags):
    file = pydicom.Dataset()
    file.SOPClassUID, file.Modality = pydicom.uid.CTImageStorage, "CT"
    file.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize)
    file.update(tags)
    return file


def dicom(path):
    file = scan(STACK.astype("u2"))
    if "rle" in path.name:
        file.compress(pydicom.uid.RLELossless, encoding_plugin="pydicom")
    file.save_as(path, enforce_file_format=True)


def jp2(path):
    content = imagecodecs.jpeg2k_encode(GREY, codecformat="jp2", reversible=True)
    path.write_bytes(content + box(b"xml ", XML))


def jxl(path):
    start = box(b"JXL ", b"\r\n\x87\n") + box(b"ftyp", b"jxl \0\0\0\0jxl ")
    stream = bytes(imagecodecs.jpegxl_encode(GREY, lossless=True))
    path.write_bytes(start + box(b"xml ", XML) + box(b"jxlc", stream))


def text_pgm(path):
    path.write_text(f"P2\n# by hand\n28 24\n255\n{' '.join(map(str, GREY.ravel()))}\n")


def edf(path):
    pixels = GREY.astype("f4")
    pixels[4] = -7
    fabio.edfimage.EdfImage(pixels, {"Dummy": "-7", "DDummy": "0.1", "Title": "kept"}).write(path)


PILATUS = "# Detector: PILATUS 100K, S/N 1\r\n# Exposure_time 0.25 s\r\n# Own_remark kept"


def cbf(path):
    pixels = GREY.astype("i4")
    pixels[4], pixels[9, 9] = -1, -2
    header = {"_array_data.header_convention": "SLS_1.0", "_array_data.header_contents": PILATUS}
    fabio.cbfimage.CbfImage(pixels, header).write(str(path))


def envi(path, interleave="bil"):
    cube = np.dstack(list(STACK)).astype("i2")
    cube[4] = -9999
    fields = {"wavelength": [450, 550, 650], "wavelength units": "nm", "data ignore value": -9999}
    fields["map info"] = ["UTM", 1, 1, 500000, 4000000, 30, 30, 11, "North", "WGS-84"]
    spectral.envi.save_image(str(path), cube, interleave=interleave, metadata=fields, byteorder=1)


def video(path, codec="ffv1", kind="yuv420p", frames=None, options=None, times=None):
    """At 12 frames a second, turned, in the full range, and with sound."""
    frames = np.stack([STACK] * 3, -1) // np.uint8([1, 2, 3]) if frames is None else frames
    with av.open(str(path), "w") as file:
        file.metadata["comment"] = "kept"
        stream, sound = file.add_stream(codec, 12, options or {}), file.add_stream("aac", 8000)
        (stream.height, stream.width), stream.pix_fmt = frames.shape[1:3], kind
        stream.codec_context.color_range = 2
        stream.set_display_rotation(90)
        for time, pixels in zip(times or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels).reformat(format=kind, dst_color_range=2)
            frame.pts = time
            file.mux(stream.encode(frame))
        tone = av.AudioFrame.from_ndarray(
            np.sin(np.arange(2048, dtype="f4")).reshape(2, -1), "fltp"
        )
        tone.rate = 8000
        file.mux([*stream.encode(), *sound.encode(tone), *sound.encode()])


# By the name of the format, and then of the file.
WRITERS = {
    "png": {"a.png": png, "film.png": film},
    "jpeg": {"a.jpg": picture(icc_profile=ICC, comment="kept", xmp=XML, dpi=(72, 72))},
    "tiff": {
        "a.tif": pages(),
        "tiled.tif": pages(tile=(16, 16), compression="zlib"),
        "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True),
        "a.ome.tif": lambda path: tifffile.imwrite(path, STACK, metadata={"axes": "ZYX"}),
    },
    "npy": {"a.npy": lambda path: np.save(path, GREY)},
    "npz": {"a.npz": lambda path: np.savez(path, a=GREY, b=np.arange(3))},
    "fits": {
        "a.fits": extensions,
        "rice.fits": lambda path: extensions(path, fits.CompImageHDU),
        "a.fits.gz": packed(gzip),
        "a.fits.bz2": packed(bz2),
    },
    "nifti": {name: volume(nibabel.Nifti1Image) for name in ("a.nii", "a.nii.gz", "a.img")},
    "mgh": {name: volume(nibabel.MGHImage) for name in ("a.mgh", "a.mgz")},
    "nrrd": {
        name: lambda path: nrrd.write(str(path), STACK, {"encoding": path.stem})
        for name in ("raw.nrrd", "gzip.nrrd", "bzip2.nrrd", "ascii.nrrd", "raw.nhdr")
    },
    "mrc": {"a.mrc": lambda path: mrcfile.write(path, STACK.astype("f4"))},
    "hdf5": {"a.h5": hdf5, "4.nc": netcdf("NETCDF4")},
    "netcdf": {"3.nc": netcdf("NETCDF3_CLASSIC"), "5.nc": netcdf("NETCDF3_64BIT_DATA")},
    "zarr": {
        "a.zarr": lambda path: zarr.create_array(path, data=GREY, attributes={"history": "cut"})
    },
    "dicom": {"a.dcm": dicom, "rle.dcm": dicom},
    "bmp": {"a.bmp": picture(dpi=(300, 300))},
    "webp": {"a.webp": picture(lossless=True, icc_profile=ICC, xmp=XML), "film.webp": film},
    "gif": {"a.gif": film},
    "pnm": {"a.ppm": picture(), "text.pgm": text_pgm},
    "jpeg2000": {"a.jp2": jp2, "a.j2k": picture()},
    "jpegxl": {"a.jxl": jxl},
    "dm": {"a.dm3": dm3},
    "edf": {"a.edf": edf},
    "cbf": {"a.cbf": cbf},
    "envi": {"a.hdr": envi},
    "video": {"a.mkv": video, "a.mp4": lambda path: video(path, "libx264", options={"qp": "0"})},
}
BY_FILE = {name: writer for each in WRITERS.values() for name, writer in each.items()}


def make(name, folder):
    Path(folder).mkdir(exist_ok=True)
    BY_FILE[name](path := Path(folder, name))
    return path
