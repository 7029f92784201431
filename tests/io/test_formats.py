"""What survives from disk to disk, read back by each format's own library."""

import io
import pickle

import h5py
import imagecodecs
import mrcfile
import nibabel
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import ImageCms, PngImagePlugin

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.io import formats
from tests.conftest import needs_data, noisy

TV = fd.TV(1000)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def counts(*shape, dtype=np.uint16):
    return (noisy(*shape) * (150 if dtype == np.uint8 else 10_000) + 50).clip(1).astype(dtype)


def expected(image, model=TV, **options):
    return np.rint(fd.denoise(image, model, **options)).astype(image.dtype)


@pytest.fixture
def run(command):
    def denoise(source, target, *flags, weight=1000):
        code, _, errors = command("run", source, "-o", target, "--weight", weight, *flags)
        assert code == 0, errors
        return errors

    return denoise


def test_16_bit_rgba_png_keeps_its_depth_and_alpha(run, tmp_path):
    rgba = np.ascontiguousarray(np.moveaxis(counts(4, 30, 40), 0, -1))
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(rgba))
    run("in.png", "out.png")
    out = imagecodecs.png_decode((tmp_path / "out.png").read_bytes())
    np.testing.assert_array_equal(out, np.dstack([expected(rgba[..., :3]), rgba[..., 3]]))


@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
def test_profile_orientation_and_resolution_cross_formats(run, source, target):
    exif = PIL.Image.Exif()
    exif[274] = 6
    picture = PIL.Image.fromarray(np.dstack(list(counts(3, 30, 40, dtype=np.uint8))))
    picture.save(f"in.{source}", icc_profile=ICC, exif=exif, dpi=(300, 150))
    run(f"in.{source}", f"out.{target}", weight=10)
    with PIL.Image.open(f"out.{target}") as out:
        assert (out.info["icc_profile"], out.getexif()[274]) == (ICC, 6)
        assert out.info["dpi"] == pytest.approx((300, 150), rel=1e-3)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_palette_is_denoised_as_colours(run, suffix):
    picture = PIL.Image.fromarray(np.dstack(list(counts(3, 30, 40, dtype=np.uint8)))).quantize(50)
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "kept")
    picture.save(f"in.{suffix}", pnginfo=text, description="kept")
    run(f"in.{suffix}", f"out.{suffix}", weight=10)
    with PIL.Image.open(f"out.{suffix}") as out:
        colours = fd.denoise(np.array(picture.convert("RGB")), fd.TV(10))
        np.testing.assert_array_equal(out, np.rint(colours))
        assert (out.info["Title"] if suffix == "png" else out.tag_v2[270]) == "kept"


@pytest.mark.parametrize("mode", ["CMYK", "LAB", "1"])
def test_other_colour_spaces_look_the_same_afterwards(run, mode):
    flat = np.dstack(list(150 + counts(3, 30, 40, dtype=np.uint8) // 20))
    picture = PIL.Image.fromarray(flat).convert(mode, dither=0)
    picture.save("in.tif")
    for target in ("out.tif", "out.png"):
        run("in.tif", target, weight=5)
        with PIL.Image.open(target) as out:
            before, after = (np.array(one.convert("RGB"), float) for one in (picture, out))
        assert abs(after - before).max() < 8


def test_min_is_white_is_inverted_only_where_it_must_be(run):
    tifffile.imwrite("in.tif", data := counts(20, 20, dtype=np.uint8), photometric="miniswhite")
    run("in.tif", "out.png", weight=0), run("in.tif", "out.tif", weight=0)
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), 255 - data)
    with tifffile.TiffFile("out.tif") as out:
        assert out.pages[0].photometric == 0


def test_an_imagej_hyperstacks_axes_drive_the_solve(run):
    data, metadata = counts(2, 5, 3, 20, 24), {"axes": "TZCYX", "spacing": 1.5, "unit": "um"}
    tifffile.imwrite(
        "in.tif", data, imagej=True, resolution=(2, 2), metadata=metadata | {"Info": "note"}
    )
    run("in.tif", "out.tif"), run("in.tif", "slices.tif", "--per-slice")
    roles = {"channel_axis": 2, "color": "separate"}
    np.testing.assert_array_equal(
        tifffile.imread("out.tif"), expected(data, batch_axes=0, spacing=(3, 1, 1), **roles)
    )
    np.testing.assert_array_equal(
        tifffile.imread("slices.tif"), expected(data, batch_axes=(0, 1), **roles)
    )
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.imagej_metadata == before.imagej_metadata


def test_an_ome_pyramid_keeps_its_levels_and_xml_under_a_new_dtype(run):
    data = counts(4, 64, 64)
    sizes = {
        "PhysicalSizeX": 0.5,
        "PhysicalSizeY": 0.5,
        "PhysicalSizeZ": 1000,
        "PhysicalSizeZUnit": "nm",
    }
    with tifffile.TiffWriter("in.ome.tif", bigtiff=True, byteorder=">") as writer:
        common = {"photometric": "minisblack", "tile": (32, 32), "compression": "zstd"}
        writer.write(data, subifds=1, metadata={"axes": "ZYX", "Name": "Zelle µ"} | sizes, **common)
        writer.write(data[:, ::2, ::2], subfiletype=1, **common)
        writer.write(data[0], metadata={"axes": "YX"})
    run("in.ome.tif", "out.ome.tif", "--dtype", "float32")
    with tifffile.TiffFile("out.ome.tif") as out:
        first, second = out.series
        assert (first.kind, first.name, first.levels[1].shape, second.shape) == (
            "ome",
            "Zelle µ",
            (4, 32, 32),
            (64, 64),
        )
        assert (out.is_bigtiff, out.pages[0].tile, out.pages[0].compression) == (
            True,
            (32, 32),
            50000,
        )
        assert 'Type="uint16"' not in out.ome_metadata
        np.testing.assert_array_equal(first.asarray(), fd.denoise(data, TV, spacing=(2, 1, 1)))


def test_a_geotiff_keeps_its_tags_and_its_nodata(run):
    data = counts(20, 30, dtype=np.int16)
    data[4:8, 5:9] = -9999
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (42113, "s", 0, "-9999")]
    tifffile.imwrite("in.tif", data, extratags=tags, metadata=None)
    run("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert [out.pages[0].tags[code].value for code in (33550, 42113)] == [(30, 30, 0), "-9999"]
        np.testing.assert_array_equal(out.asarray(), expected(data, mask=data == -9999))
    assert "nodata value -9999" in run("in.tif", "out.npy")


def test_plain_pages_keep_their_order_and_can_be_made_a_volume(run):
    pages = [counts(20, 20), counts(20, 20)[::-1], counts(10, 12), counts(20, 20).T]
    with tifffile.TiffWriter("in.tif") as writer:
        for number, page in enumerate(pages):
            writer.write(page, description=f"page {number}", metadata=None)
    run("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as out:
        assert [page.description for page in out.pages] == [f"page {n}" for n in range(4)]
        for page, data in zip(out.pages, pages, strict=True):
            np.testing.assert_array_equal(page.asarray(), expected(data))
    tifffile.imwrite("stack.tif", data := counts(6, 20, 20), metadata=None)
    run("stack.tif", "volume.tif", "--axes", "zyx", "--spacing", "2,1,1")
    np.testing.assert_array_equal(tifffile.imread("volume.tif"), expected(data, spacing=(2, 1, 1)))


def test_fits_keeps_cards_tables_scaling_and_companions(run):
    data = counts(20, 30)
    scaled = fits.ImageHDU(data.astype(np.int16), name="SCALED")
    scaled.data[0, 0] = -1
    scaled.header.update(BSCALE=0.5, BZERO=10.0, BLANK=-1)
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    primary = fits.PrimaryHDU(data, fits.Header({"OBJECT": "M51"}))
    fits.HDUList([primary, table, scaled, fits.ImageHDU(data, name="DQ")]).writeto("in.fits")
    run("in.fits", "out.fits")
    with fits.open("out.fits") as out, fits.open("in.fits") as before:
        assert (out[0].header["OBJECT"], list(out[1].data["flux"]), out[2].header["BITPIX"]) == (
            "M51",
            [1, 2],
            16,
        )
        np.testing.assert_array_equal(out[0].data, expected(data))
        np.testing.assert_allclose(out[2].data, fd.denoise(before[2].data, TV), atol=0.26)
        np.testing.assert_array_equal(out["DQ"].data, data)


def test_nifti_keeps_its_affine_and_scaling(run):
    volume = nibabel.Nifti1Image(counts(12, 14, 16, 2, dtype=np.int16), np.diag([1, -1, 3.0, 1]))
    volume.header.set_slope_inter(2, -5)
    volume.header["descrip"] = "kept"
    volume.to_filename("in.nii.gz")
    run("in.nii.gz", "OUT.NII.GZ")
    before, out = nibabel.load("in.nii.gz"), nibabel.load("OUT.NII.GZ")
    assert out.header == before.header
    solved = fd.denoise(before.get_fdata(dtype="f4"), TV, batch_axes=3, spacing=(1, 1, 3))
    np.testing.assert_allclose(out.get_fdata(), solved, atol=1.01)


def test_mrc_keeps_its_header_and_gets_new_statistics(run):
    with mrcfile.new("in.mrc", data := counts(10, 12, 14, dtype=np.float32)) as file:
        file.voxel_size, file.header.origin = (1, 1, 2), (4, 5, 6)
    run("in.mrc", "out.mrc")
    assert mrcfile.validate("out.mrc", io.StringIO())
    with mrcfile.open("out.mrc") as out:
        assert (out.voxel_size.item(), out.header.origin.item()) == ((1, 1, 2), (4, 5, 6))
        np.testing.assert_array_equal(out.data, fd.denoise(data, TV, spacing=(2, 1, 1)))


def test_hdf5_keeps_all_that_is_not_a_picture(run):
    data = counts(20, 30)
    with h5py.File("in.h5", "w") as file:
        file.attrs["who"], file["times"], file["labels"] = "me", np.arange(20.0), data
        file.create_dataset("a/raw", data=data, compression="gzip").attrs["gain"] = 2
        file["times"].make_scale()
        file["a/raw"].dims[0].attach_scale(file["times"])
        file["link"] = h5py.SoftLink("/a/raw")
    run("in.h5", "out.h5")
    with h5py.File("out.h5") as out:
        raw = out["link"]
        assert (out.attrs["who"], raw.attrs["gain"], raw.compression, raw.dims[0][0][3]) == (
            "me",
            2,
            "gzip",
            3,
        )
        np.testing.assert_array_equal(raw, expected(data))
        np.testing.assert_array_equal(out["labels"], data)


@pytest.mark.parametrize("flags", [(), ("--memory", "1MB")])
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_keeps_its_attributes_and_labels(run, version, flags):
    data = counts(2, 6, 40, 40)
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 1, 1]}]}
    attributes = {"multiscales": [{"axes": [{"name": a} for a in "czyx"], "datasets": [level]}]}
    root = zarr.create_group(
        "in.zarr",
        zarr_format=version,
        attributes={"ome": attributes} if version == 3 else attributes,
    )
    root.create_array("0", data=data, chunks=(1, 6, 20, 20))
    root.create_group("labels").create_array("cells", data=data)
    run("in.zarr", "out.zarr", "--tol", 0, "--max-iter", 9, *flags)
    out = zarr.open_group("out.zarr", mode="r")
    assert (dict(out.attrs), out.metadata.zarr_format, out["0"].chunks) == (
        dict(root.attrs),
        version,
        (1, 6, 20, 20),
    )
    np.testing.assert_array_equal(
        out["0"], expected(data, channel_axis=0, spacing=(2, 1, 1), tol=0, max_iter=9)
    )
    np.testing.assert_array_equal(out["labels/cells"], data)


def test_dicom_is_read_in_its_own_units(run):
    file, data = pydicom.Dataset(), counts(20, 30)
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    file.set_pixel_data(data, "MONOCHROME2", 16)
    file.RescaleSlope, file.RescaleIntercept = 1, -1024
    file.save_as("in.dcm", enforce_file_format=True)
    assert "DICOM file's tags" in run("in.dcm", "folder/", weight=0)
    np.testing.assert_array_equal(tifffile.imread("folder/in.tif"), data - 1024.0)


@pytest.mark.parametrize(
    "suffix", ["tif", "ome.tif", "npy", "fits", "nii", "mrc", "h5", "zarr", "png"]
)
def test_write_and_read_an_array(tmp_path, suffix):
    data, path = counts(20, 30), tmp_path / f"a.{suffix}"
    with (
        pytest.warns(fd.io.FormatWarning, match="axis order") if suffix == "nii" else io.StringIO()
    ):
        fd.io.write(path, data)
    image = fd.io.read(path)
    np.testing.assert_array_equal(image, data.T if suffix == "nii" else data)
    fd.io.write(path, np.asarray(image) + 0.6, like=image)
    np.testing.assert_array_equal(fd.io.read(path).data, image.data + 1)


def test_nothing_is_narrowed_or_dropped_in_silence(tmp_path):
    with pytest.warns(fd.io.FormatWarning, match="PNG cannot hold float64"):
        fd.io.write(tmp_path / "a.png", np.array([[0, 0.5, 1]]))
    assert imagecodecs.imread(tmp_path / "a.png").tolist() == [[0, 32768, 65535]]
    with pytest.raises(ValueError, match="write a TIFF"):
        fd.io.write(tmp_path / "b.png", counts(5, 9, 9))
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "b.npy").write_bytes(pickle.dumps(np.zeros(3)))
    for name in ("a.npy", "b.npy"):
        with pytest.raises(ValueError, match=r"objects|none of"):
            fd.io.read(tmp_path / name)


def independent(path):
    """A file's pixels without our reader."""
    name = formats.by_content(path).name
    if name == "tiff":
        with tifffile.TiffFile(path) as file:
            whole = [series.asarray() for series in file.series] if file.is_ome else None
            return whole or [page_colours(page.aspage()) for page in file.pages]
    readers = {"png": imagecodecs.imread, "fits": fits.getdata, "mrc": mrcfile.read}
    readers["npy"] = np.load
    return [readers.get(name, lambda p: nibabel.load(p).get_fdata())(path)]


def page_colours(page):
    pixels = page.asarray()
    return page.colormap.T[pixels.astype(int)] if page.photometric == 3 else pixels


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize("folder", ["formats/pngsuite", "formats/tiff", "formats/geotiff", "real"])
def test_weight_zero_returns_every_lossless_sample_unchanged(command, tmp_path, folder):
    root = scenes.DATA / folder
    lossless = [
        p
        for p in root.rglob("*")
        if (f := formats.by_suffix(p)) and f.name not in ("jpeg", "dicom")
    ]
    assert lossless
    # Every file of an OME set stands for the whole set.
    for path in (p for p in lossless if "TSeries" not in p.name or "01_Ch1_000001" in p.name):
        code, _, errors = command("run", path, "-o", "out/", "--weight", 0)
        assert code == 0, errors
        for before, after in zip(
            independent(path), independent(tmp_path / "out" / path.name), strict=True
        ):
            # A colour table has 16 bits even where it holds 8-bit colours.
            if before.dtype == np.uint16 and after.dtype == np.uint8:
                before = before >> 8 if before.max() > 255 else before
            np.testing.assert_array_equal(after, before, err_msg=path.name)
