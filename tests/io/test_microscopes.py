"""CZI, ND2 and LIF: every scene arrives in OME-TIFF or OME-Zarr, with what its axes mean."""

import struct
import sys

import liffile
import nd2
import numpy as np
import pytest
import tifffile

import fastdenoise as fd
from benchmarks import scenes
from tests.conftest import needs_data

PIXELS = np.random.default_rng(0).integers(90, 200, (2, 3, 2, 4, 24, 28), np.uint16)


def czi(path):
    """Two scenes of TCZYX."""
    with pytest.importorskip("pylibCZIrw.czi").create_czi(str(path)) as file:
        for s, t, c, z in np.ndindex(PIXELS.shape[:4]):
            plane = {"T": t, "C": c, "Z": z}
            file.write(PIXELS[s, t, c, z, ..., None], (100 * s, 7), plane, scene=s)
        sizes = {"scale_x": 2e-7, "scale_y": 2e-7, "scale_z": 1e-6}
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, **sizes)
    return list(PIXELS)


def lif(path):
    """A scan in X and Z, at three times and two positions."""
    pixels, dimensions, step = PIXELS[:, :, 0, 0], "", 2
    for code, count, length, unit in (
        (1, 28, 5.4e-6, "m"),
        (3, 24, 23e-6, "m"),
        (4, 3, 5, "s"),
        (10, 2, 1, ""),
    ):
        dimensions += (
            f'<DimensionDescription DimID="{code}" NumberOfElements="{count}" Origin="0" '
            f'Length="{length}" Unit="{unit}" BitInc="0" BytesInc="{step}"/>'
        )
        step *= count
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="all"><Children><Element Name="xz">'
        '<Data><Image><ImageDescription><Channels><ChannelDescription DataType="0" ChannelTag="0" '
        'NameOfMeasuredQuantity="" Unit="" '
        'Resolution="16" Min="0" Max="65535" LUTName="Red" IsLUTInverted="0" BytesInc="0" '
        f'BitInc="0"/></Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image>'
        f'</Data><Memory Size="{step}" MemoryBlockID="a"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, step, 0x2A, 1) + "a".encode("utf-16-le")
    path.write_bytes(head + block + pixels.tobytes())
    return list(pixels[:, :, :, None])


MADE = {
    "a.czi": (czi, "TCZYX", {"X": 0.2, "Y": 0.2, "Z": 1}, ("DAPI", "GFP"), None),
    "a.lif": (lif, "TZYX", {"X": 0.2, "Z": 1}, None, 2.5),
}


def converted(command, source, name, *more):
    code, _, err = command("run", source, "-o", name, "-w", 0, *more)
    assert code == 0, err
    assert "cannot hold the channels" not in err
    return fd.io.read(name).all


@pytest.mark.parametrize("name", MADE)
@pytest.mark.parametrize(
    ("target", "more"), [("o.ome.tif", ()), ("o.ome.zarr", ()), ("o.tif", ("--memory", "300kB"))]
)
def test_every_scene_keeps_its_axes_and_sizes(command, tmp_path, name, target, more):
    make, axes, spacing, channels, step = MADE[name]
    expected = make(tmp_path / name)
    for image, pixels in zip(converted(command, name, target, *more), expected, strict=True):
        np.testing.assert_array_equal(image.data, pixels)
        assert (image.axes, image.time_step) == (axes, pytest.approx(step))
        assert {axis: image.spacing[axis] for axis in spacing} == pytest.approx(spacing)
        assert channels in (None, image.channels)


@pytest.mark.parametrize("name", MADE)
def test_parts_are_read_lazily_and_a_cut_file_is_refused(command, tmp_path, name):
    expected = MADE[name][0](path := tmp_path / name)[1]
    with fd.io.opened(path) as image:
        box = tuple(slice(min(1, size - 1), size) for size in expected.shape)
        assert image.others[0].data.streams
        np.testing.assert_array_equal(image.others[0].data[box], expected[box])
    assert "only read; write an .ome.tif" in command("run", name, "-o", f"b{path.suffix}")[2]
    command("run", name, "-o", "out/", "-w", 0)
    assert (tmp_path / "out" / "a.ome.tif").exists()
    content = path.read_bytes()
    for share in (0.01, 0.3, 0.6, 0.9):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(ValueError, match="unreadable"):
            fd.io.read(path)


@needs_data
def test_a_real_nd2(command):
    source = scenes.DATA / "formats/microscopes/cluster.nd2"
    (image,) = converted(command, source, "o.tif")
    np.testing.assert_array_equal(image.data, nd2.imread(source).swapaxes(1, 2))
    assert image.spacing == pytest.approx({"X": 0.1678, "Y": 0.1678, "Z": 0.5}, abs=1e-4)
    assert (image.axes, image.channels[0], image.time_step > 0) == ("TCZYX", "5-FAM/pH 9.0", True)
    with tifffile.TiffFile("o.tif") as file:
        assert file.is_ome


@needs_data
def test_a_real_lif_with_wavelengths(command):
    source = scenes.DATA / "formats/microscopes/wavelength-sweep.lif"
    images = converted(command, source, "o.ome.zarr")
    for number, image in enumerate(images):
        np.testing.assert_array_equal(image.data, liffile.imread(source, number))
    assert [one.axes for one in images] == ["CYX", "CYX", "TCZYX"]
    assert images[1].channels[:2] == ("excitation 490 nm", "excitation 495 nm")
    assert images[2].time_step == pytest.approx(80.91)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    lif(tmp_path / "a.lif")
    monkeypatch.setitem(sys.modules, "liffile", None)
    with pytest.raises(ImportError, match=r"fastdenoise\[microscopes\]"):
        fd.io.read(tmp_path / "a.lif")
