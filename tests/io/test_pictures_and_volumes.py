"""Pictures, volumes and folders of many formats, read back by each format's own library."""

import struct
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import openslide
import PIL.Image
import pytest
import rasterio.shutil
import tifffile
from ncempy.io import dm

import fastdenoise as fd
from tests.conftest import noisy
from tests.io import samples

GREY = (200 * noisy(64, 80) + 20).clip(0, 255).astype(np.uint8)
RGB = np.dstack([GREY, GREY[::-1], GREY[:, ::-1]])
VOLUME = (200 * noisy(12, 14, 16)).astype(np.int16)


def smooth(pixels, **options):
    return np.rint(fd.denoise(pixels, fd.TV(20), **options)).astype(pixels.dtype)


@pytest.fixture
def run(command):
    def denoise(source, target, *flags, weight=20):
        code, _, errors = command("run", source, "-o", target, "-w", weight, "-q", *flags)
        assert (code, errors) == (0, "")

    return denoise


@pytest.mark.parametrize(
    "name", ["a.bmp", "a.gif", "a.pgm", "a.jp2", "a.webp", "c.bmp", "c.ppm", "c.jp2", "c.webp"]
)
def test_pictures(run, name):
    pixels = RGB if name[0] == "c" else GREY
    PIL.Image.fromarray(pixels).save(name, lossless=True)
    for weight, wanted in (0, pixels), (20, smooth(pixels)):
        run(name, f"{weight}{name}", weight=weight)
        with PIL.Image.open(f"{weight}{name}") as picture:
            np.testing.assert_array_equal(picture.convert("RGB" if name[0] == "c" else "L"), wanted)


@pytest.mark.parametrize("codec", ["jpegxl", "jpeg2k"])
def test_deep_colour(run, codec):
    name, pixels = {"jpegxl": "a.jxl", "jpeg2k": "a.jp2"}[codec], RGB * np.uint16(4)
    options = {"lossless": True} if "xl" in name else {}
    Path(name).write_bytes(getattr(imagecodecs, f"{codec}_encode")(pixels, **options))
    run(name, f"b{name}")
    decode = getattr(imagecodecs, f"{codec}_decode")
    np.testing.assert_array_equal(decode(Path(f"b{name}").read_bytes()), smooth(pixels))


@pytest.mark.parametrize("layout", [{"tile": (16, 16)}, {"rowsperstrip": 8}])
def test_any_part_of_a_compressed_tiff_can_be_read(tmp_path, layout):
    tifffile.imwrite(tmp_path / "a.tif", RGB, compression="zlib", **layout)
    with fd.io.opened(tmp_path / "a.tif") as image:
        for box in np.s_[3:4, 5:9], np.s_[5:19, 1:30, 1:2]:
            np.testing.assert_array_equal(image.data[box], RGB[box])


def test_an_animation_keeps_its_frames_apart(run):
    first, *rest = (PIL.Image.fromarray(one) for one in (GREY, GREY[:, ::-1]))
    first.save("a.gif", save_all=True, append_images=rest, duration=[50, 120], loop=3)
    run("a.gif", "b.gif")
    with PIL.Image.open("b.gif") as film:
        film.seek(1)
        assert (film.n_frames, film.info["duration"], film.info["loop"]) == (2, 120, 3)
        np.testing.assert_array_equal(film.convert("L"), smooth(GREY[:, ::-1]))


@pytest.mark.parametrize("suffix", ["png", "gif", "bmp", "tif"])
def test_a_palette_of_classes_is_copied(command, suffix):
    picture = PIL.Image.fromarray((np.indices((64, 80)).sum(0) // 30).astype(np.uint8))
    picture.putpalette(bytes(range(0, 240, 16)))
    picture.save(f"a.{suffix}")
    assert "copied" in command("run", f"a.{suffix}", "-o", f"b.{suffix}", "-w", 50)[1]
    assert Path(f"a.{suffix}").read_bytes() == Path(f"b.{suffix}").read_bytes()


def test_nrrd_and_mgz_keep_their_geometry(run):
    nrrd.write("a.nrrd", VOLUME, {"space": "RAS", "space directions": np.diag([1, 1, 2.0])})
    nibabel.save(nibabel.MGHImage(VOLUME, np.diag([1, 1, 2, 1])), "a.mgz")
    run("a.nrrd", "b.nrrd"), run("a.mgz", "b.mgz")
    (pixels, header), volume = nrrd.read("b.nrrd"), nibabel.load("b.mgz")
    for result in pixels, volume.dataobj:
        np.testing.assert_allclose(result, smooth(VOLUME, spacing=(1, 1, 2)), atol=1)
    np.testing.assert_array_equal(header["space directions"], np.diag([1, 1, 2]))
    np.testing.assert_array_equal(volume.affine, np.diag([1, 1, 2, 1]))


def test_a_nifti_pair_is_one_image(command):
    Path("in").mkdir()
    nibabel.save(nibabel.Nifti1Pair(VOLUME, np.eye(4)), "in/a.img")
    code, said, _ = command("run", "in", "-o", "out", "-w", 20)
    assert (code, len(said.splitlines())) == (0, 1)
    np.testing.assert_array_equal(nibabel.load("out/a.hdr").dataobj, smooth(VOLUME))
    Path("out/a.hdr").unlink()
    assert "a.img exists" in command("run", "in", "-o", "out")[2]


def test_imod_bytes_are_unsigned(run):
    mrcfile.write("a.mrc", GREY.view("i1"))
    with Path("a.mrc").open("r+b") as file:
        file.seek(152), file.write(struct.pack("<2i", 1146047817, 0))
    run("a.mrc", "b.mrc")
    np.testing.assert_array_equal(mrcfile.read("b.mrc").view("u1"), smooth(GREY))


@pytest.mark.parametrize("pixels", [GREY, samples.STACK], ids=["plane", "stack"])
def test_digital_micrograph_is_read_without_its_thumbnail(run, pixels):
    samples.dm3("a.dm3", pixels)
    run("a.dm3", "b.dm3")
    assert fd.io.read("a.dm3").spacing == pytest.approx({"X": 0.25, "Y": 0.25})
    frames = [smooth(plane) for plane in pixels.reshape(-1, *pixels.shape[-2:])]
    np.testing.assert_array_equal(dm.dmReader("b.dm3")["data"], np.squeeze(frames))


def test_tiff_keeps_its_exif_and_gps(run):
    exif = {34665: {36867: "2020:01:02 03:04:05"}, 34853: {1: "N", 2: (51.0, 30.0, 0.0)}}
    PIL.Image.fromarray(GREY).save("a.tif", tiffinfo=exif)
    run("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        for code in 34665, 34853:
            assert after.pages[0].tags[code].value == before.pages[0].tags[code].value
        np.testing.assert_array_equal(after.asarray(), smooth(GREY))


@pytest.mark.parametrize("flags", [(), ("--memory", "3MB")])
def test_a_cloud_optimised_geotiff_keeps_its_mask_and_overviews(run, flags):
    pixels, valid = np.tile(GREY[:, :64], (8, 8)), np.indices((512, 512)).sum(0) > 200
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 0, 0, -10, 0)}
    with rasterio.open("m.tif", "w", "GTiff", 512, 512, 1, dtype="uint8", **place) as file:
        file.write(pixels * valid, 1), file.write_mask(valid)
    rasterio.shutil.copy("m.tif", "a.tif", driver="COG", blocksize=128)
    run("a.tif", "b.tif", *flags)
    with rasterio.open("a.tif") as before, rasterio.open("b.tif") as after:
        assert (after.overviews(1), after.crs) == (before.overviews(1), before.crs)
        np.testing.assert_array_equal(after.read_masks(1) > 0, valid)
        top, half = after.read(1), after.read(1, out_shape=(256, 256))
    np.testing.assert_allclose(top, smooth(pixels * valid, mask=~valid), atol=2)
    np.testing.assert_allclose(half[128:], top.reshape(256, 2, 256, 2).mean((1, 3))[128:], atol=0.5)


def test_a_slide_keeps_its_pyramid_and_label(run):
    top, start = np.tile(RGB[:, :64], (8, 8, 1)), "Aperio Image Library v1\n"
    with tifffile.TiffWriter("a.svs") as file:
        for pixels, tile, text in (
            (top, (128, 128), "512x512|MPP = 0.5"),
            (top[::8, ::8], None, "512x512 -> 64x64"),
            (top[::4, ::4], (128, 128), "512x512 -> 128x128"),
            (RGB, None, "label 80x64"),
        ):
            kind = int("label" in text)
            file.write(pixels, tile=tile, description=start + text, subfiletype=kind, metadata=None)
    run("a.svs", "b.svs")
    with openslide.OpenSlide("b.svs") as slide:
        assert slide.properties["openslide.mpp-x"] == "0.5"
        np.testing.assert_array_equal(slide.associated_images["label"].convert("RGB"), RGB)
        low = slide.read_region((0, 0), 1, (128, 128)).convert("RGB")
    np.testing.assert_allclose(low, smooth(top).reshape(128, 4, 128, 4, 3).mean((1, 3)), atol=0.5)


def test_a_folder_passes_over_nothing_in_silence(command):
    Path("in").mkdir()
    for name in "a.tif", "a.lsm", "b.stk", "no_suffix", ".hidden.tif":
        tifffile.imwrite(f"in/{name}", GREY)
    Path("in/notes.txt").write_text("words"), Path("in/c.heic").write_text("ftyp")
    code, _, errors = command("run", "in", "-o", "out", "-w", 20)
    written = {path.name for path in Path("out").iterdir()}
    assert (code, written) == (1, {"a.tif", "a.lsm.tif", "b.tif", "no_suffix.tif"})
    refusal, closing = errors.splitlines()
    assert "c.heic: HEIC or AVIF (.heic) cannot be read; convert it to PNG" in refusal
    assert ".hidden.tif" in closing
    assert "notes.txt" in closing
