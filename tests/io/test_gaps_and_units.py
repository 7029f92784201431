"""What a file lacks stays missing, units are never guessed, and no output spoils an input."""

import re
import struct
from pathlib import Path

import fabio
import h5py
import nibabel
import numpy as np
import pint
import pytest
import tifffile
import yaozarrs

import fastdenoise as fd
from fastdenoise.cli.file_job import FileJob
from fastdenoise.io import units

COUNTS = np.random.default_rng(0).integers(900, 1100, (6, 24, 32), np.uint16)


@pytest.fixture(params=["whole", "streamed"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(FileJob, "_fits", lambda *_: request.param == "whole")


def smoothed(command, source, target, *more):
    """Return the pixels of a run so strong that any gap would spread, and what it said."""
    code, _, err = command("run", source, "-o", target, "-w", 2000, *more)
    assert code == 0, err
    return fd.io.read(target).data, err


def nd2(path, frames, planned):
    """Write an ND2 of version 2, whose metadata is XML. `frames` is (Z, Y, X, sample)."""

    def xml(values):
        kinds = {dict: "CLxListVariant", int: "lx_int32", float: "double", str: "CLxStringW"}
        return "".join(
            f'<{key} runtype="{kinds[type(one)]}"'
            + (f">{xml(one)}</{key}>" if isinstance(one, dict) else f' value="{one}"/>')
            for key, one in values.items()
        )

    _, height, width, samples = frames.shape
    sizes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": frames[0, 0].nbytes}
    sizes |= dict.fromkeys(("uiBpcInMemory", "uiBpcSignificant"), 16)
    plane = {"sDescription": "a", "uiCompCount": samples}
    plane["pFluorescentProbe"] = {"m_sName": "a", "m_uiColor": 1}
    planes = {"uiCount": 1, "sPlane": {"a0": plane}}
    described = {
        "ImageAttributes": sizes | {"uiComp": samples, "uiSequenceCount": len(frames)},
        "ImageMetadata": {"eType": 4, "uLoopPars": {"uiCount": planned, "dZStep": 1.0}},
        "ImageMetadataSeq|0": {"bCalibrated": 0, "dCalibration": 1.0, "sPicturePlanes": planes},
    }
    parts = {
        n: f"<variant>{xml({'no_name': one})}</variant>".encode() for n, one in described.items()
    }
    parts |= {f"ImageDataSeq|{k}": bytes(8) + one.tobytes() for k, one in enumerate(frames)}
    with Path(path).open("wb") as file:

        def put(name, content, room=0):
            place, name = file.tell(), f"{name}!".encode().ljust(room, b"\0")
            file.write(struct.pack("<IIQ", 0x0ABECEDA, len(name), len(content)) + name + content)
            return struct.pack("<QQ", place, len(content))

        put("ND2 FILE SIGNATURE CHUNK NAME01", b"Ver2.0".ljust(64, b"\0"))
        listed = b"".join(f"{n}!".encode() + put(n, one, 4072) for n, one in parts.items())
        end = b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", file.tell())
        put("ND2 FILEMAP SIGNATURE NAME 0001", listed + end)


def test_a_colour_nd2_holds_blue_first(command):
    nd2("a.nd2", COUNTS[:2, ..., None] // np.uint16([4, 2, 1]), 2)
    assert fd.io.read("a.nd2").data.mean((0, 1, 2)) == pytest.approx([1000, 500, 250], abs=5)


def stopped_nd2():
    nd2("a.nd2", COUNTS[:4, ..., None], 6)
    return "a.nd2", np.s_[4:]


def stopped_ome():
    tifffile.imwrite("a.ome.tif", COUNTS[:4], photometric="minisblack", metadata={"axes": "ZYX"})
    tifffile.tiffcomment("a.ome.tif", tifffile.tiffcomment("a.ome.tif").replace('Z="4"', 'Z="6"'))
    return "a.ome.tif", np.s_[4:]


def mosaic():
    with pytest.importorskip("pylibCZIrw.czi").create_czi("a.czi") as file:
        for tile, place in zip(COUNTS, [(5, 9), (37, 9), (5, 33)], strict=False):
            file.write(tile[..., None], place, scene=0)
        file.write_metadata()
    return "a.czi", np.s_[24:, 32:]


def eiger(name):
    frames = COUNTS.copy()
    frames[:, 10:13] = 65535
    if name == "a.h5":
        with h5py.File(name, "w") as file:
            file.create_dataset("entry/data/data", data=frames).attrs["image_nr_low"] = 1
            file["entry"].attrs["NX_class"], file["entry/data"].attrs["NX_class"] = (
                "NXentry",
                "NXdata",
            )
    else:
        fabio.factory(f"{name[2:]}image").__class__(frames[0]).write(name)
    return name, np.s_[..., 10:13, :]


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    "make",
    [
        stopped_nd2,
        stopped_ome,
        mosaic,
        *(lambda n=n: eiger(f"a.{n}") for n in ("h5", "edf", "cbf")),
    ],
    ids=["nd2", "ome", "czi", "h5", "edf", "cbf"],
)
def test_what_a_file_lacks_neither_changes_nor_spreads(command, make):
    name, gap = make()
    result = smoothed(command, name, "b.tif" if name[2:] in ("nd2", "czi") else f"b{name[1:]}")[0]
    assert np.unique(result[gap]).tolist() in ([0], [65535])
    result[gap] = 1000
    assert 985 < result.min() <= result.max() < 1015


def test_a_header_that_claims_a_vast_image_is_refused_in_words(command):
    name, _ = stopped_ome()
    tifffile.tiffcomment(name, tifffile.tiffcomment(name).replace('Z="6"', f'Z="{10**10}"'))
    fabio.edfimage.EdfImage(COUNTS[0]).write("a.edf")
    Path("a.edf").write_bytes(
        re.sub(rb"(Dim_\d) = \d\d ;", rb"\1=9e6;", Path("a.edf").read_bytes()).replace(
            b"9e6", b"9999999"
        )
    )
    for source in (name, "a.edf"):
        code, _, err = command("run", source, "-o", "b.tif")
        assert (code, "header claims" in err) == (1, True), err


@pytest.mark.parametrize("unit", ["pm", "Å", "µm", "μm", "um", "micron", "mm", "inch", "kilometer"])
def test_lengths_are_those_of_pint(unit):
    assert units.in_metres(unit) == pytest.approx(pint.Quantity(1, unit).m_as("m"), rel=1e-9, abs=0)


@pytest.mark.parametrize("unit", ["ns", "µs", "ms", "s", "min", "h", "d", "millisecond"])
def test_times_are_those_of_pint(unit):
    assert units.in_seconds(3, unit) == pytest.approx(pint.Quantity(3, unit).m_as("s"), abs=0)


def test_an_unknown_unit_is_never_taken_for_a_known_one(command):
    sizes = {
        f"PhysicalSize{axis}{end}": v for axis in "ZYX" for end, v in (("", 2), ("Unit", "pixel"))
    }
    tifffile.imwrite("a.ome.tif", COUNTS, metadata={"axes": "ZYX"} | sizes)
    for name in ("b.ome.zarr", "b.nii", "b.nrrd", "b.h5"):
        smoothed(command, "a.ome.tif", name)
        assert units.in_metres(fd.io.read(name).unit) is None, name
    assert nibabel.load("b.nii").header.get_xyzt_units()[0] == "unknown"
    smoothed(command, "b.nrrd", "c.ome.tif")
    assert fd.io.read("c.ome.tif").unit == "reference frame"
    assert "no known unit" in smoothed(command, "a.ome.tif", "b.mgz")[1]


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("axes", ["CZYX", "TCYX", "ZYXS"])
def test_ome_zarr_passes_an_outside_validator(tmp_path, axes, count):
    data = COUNTS.reshape(2, 24, 32, 3) if "S" in axes else COUNTS.reshape(2, 3, 24, 32)
    names = tuple("abc"[: data.shape[axes.index("C")]]) if "C" in axes else ()
    image = fd.io.Image(data, axes, spacing={"X": 200, "Y": 200}, unit="nm", channels=names)
    fd.io.write(path := tmp_path / "a.ome.zarr", image.replace(others=(image,) * (count - 1)))
    yaozarrs.validate_zarr_store(path)
    assert [one.spacing for one in fd.io.read(path).all] == [
        pytest.approx({"X": 0.2, "Y": 0.2})
    ] * count


def envi(name, more=b""):
    sides = (
        b"samples = 32\nlines = 24\nbands = 6\ndata type = 12\ninterleave = bsq\nbyte order = 1\n"
    )
    Path(name).with_suffix(".hdr").write_bytes(b"ENVI\n" + more + sides)
    COUNTS.astype(">u2").tofile(name)


def test_an_envi_headers_text_stays_text_in_any_encoding(command):
    text = b"lines = 5 at 20 \xb0C\nbyte order = 50% unknown"
    envi("a.img", b"description = {" + text + b"}\nband names = {\xce\xb1, b, c, d, e, f}\n")
    assert command("run", "a.hdr", "-o", "b.hdr", "-w", 0)[::2] == (0, "")
    assert text in Path("b.hdr").read_bytes()
    np.testing.assert_array_equal((image := fd.io.read("b.hdr")).data, COUNTS)
    fd.io.write("c.bip", image.replace(header={}))
    assert fd.io.read("c.bip").channels[0] == "α"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"file compression = 1\n", "compressed"),
        (b"minor frame offsets = {0, 8}\n", "frame offsets"),
    ],
)
def test_an_envi_layout_that_cannot_be_followed_is_refused(command, line, cause):
    envi("a.img", line)
    with pytest.raises(ValueError, match=cause):
        fd.io.read("a.img")


def test_a_spectral_library_is_copied(command):
    envi("a.sli", b"file type = ENVI Spectral Library\n")
    np.testing.assert_array_equal(smoothed(command, "a.sli", "b.sli")[0], COUNTS)


def test_a_cbf_keeps_all_around_its_pixels(command):
    fabio.cbfimage.CbfImage(COUNTS[0].astype("i4")).write("a.cbf")
    loop, item = b"loop_\r\n_axis.id\r\nOMEGA\r\nPHI\r\n", b"\r\n_diffrn.id kept\r\n"
    content = Path("a.cbf").read_bytes().replace(b"_array_data.data", loop + b"_array_data.data")
    Path("a.cbf").write_bytes(content + item)
    assert smoothed(command, "a.cbf", "b.cbf")[0].std() < 5
    assert all(part in Path("b.cbf").read_bytes() for part in (loop, item))
    Path("a.cbf").write_bytes(2 * content)
    assert "2 frames" in command("run", "a.cbf", "-o", "c.cbf")[2]


def test_an_edf_volume_from_another_file_is_written_in_one(command):
    COUNTS.tofile("pixels.edf")
    fields = "EDF_DataBlockID=1.Image.Psd EDF_BinarySize=0 ByteOrder=LowByteFirst Dim_1=32 Dim_2=24"
    fields += " Dim_3=6 DataType=UnsignedShort EDF_BinaryFileName=pixels.edf"
    lines = "".join(f"{one.replace('=', ' = ')} ;\n" for one in fields.split())
    Path("a.edf").write_text(f"{{\n{lines}".ljust(510) + "}\n")
    assert "an input needs" in command("run", "a.edf", "-o", "pixels.edf", "--overwrite")[2]
    result = smoothed(command, "a.edf", "b.edf")[0]
    assert (result.shape, result.std() < 9) == (COUNTS.shape, True)


def shared_header():
    envi("a.dat")
    return "a.dat", "-o", "a.img"


def header_of_another_input():
    envi("a.dat")
    Path("more").mkdir()
    np.save("more/a.npy", COUNTS)
    return "more/a.npy", "a.dat", "-o", "./", "--format", "bil"


def source_of_a_virtual_dataset():
    with h5py.File("b.h5", "w") as source, h5py.File("a.h5", "w") as file:
        layout = h5py.VirtualLayout(COUNTS.shape, COUNTS.dtype)
        layout[...] = h5py.VirtualSource(source.create_dataset("data", data=COUNTS))
        file.create_virtual_dataset("data", layout)
    return "a.h5", "-o", "b.h5"


def map_of_sigma():
    np.save("a.npy", COUNTS), np.save("map.npy", COUNTS / 20)
    return "a.npy", "--sigma", "map.npy", "-o", "map.npy"


def map_for_a_series():
    Path("in").mkdir()
    for number, frame in enumerate(COUNTS):
        np.save(f"in/t{number}.npy", frame)
    np.save("map.npy", COUNTS[0] / 20)
    return "in", "--series", "--sigma", "map.npy", "-o", "map.npy"


def store_around_the_input():
    fd.io.write("a.ome.zarr", COUNTS)
    return "a.ome.zarr/0", "-o", "a.ome.zarr"


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(
    "make",
    [
        shared_header,
        header_of_another_input,
        source_of_a_virtual_dataset,
        map_of_sigma,
        map_for_a_series,
        store_around_the_input,
    ],
)
def test_no_output_touches_a_file_that_an_input_needs(command, make):
    words = make()
    before = {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}
    code, _, err = command("run", *words, "-w", 50, "--overwrite")
    assert code
    assert re.search("an input needs|would both be written", err), err
    assert {file: file.read_bytes() for file in before} == before


def test_an_envi_cube_may_replace_itself(command):
    envi("a.dat")
    assert smoothed(command, "a.dat", "a.hdr", "--overwrite")[0].std() < 9
