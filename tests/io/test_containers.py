"""Containers: only images change, and all else comes back as its own library wrote it."""

import json
from pathlib import Path

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits

import fastdenoise as fd
from fastdenoise.io import containers
from tests.conftest import noisy

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata|Object at")
BOTH_WAYS = pytest.mark.parametrize("flags", [(), ("--memory", "2MB")], ids=["whole", "streamed"])


def counts(*shape, seed=0):
    return (1000 * noisy(*shape, seed=seed) + 500).astype(np.uint16)


def smooth(pixels, **options):
    return np.rint(fd.denoise(pixels, fd.TV(100), **options)).astype(pixels.dtype)


def close(first, second):
    """Tiles and the whole image stop at different iterations."""
    return np.abs(np.asarray(first, float) - second).max() <= 6


@pytest.fixture
def run(command):
    def denoise(source, target, *flags, weight=100):
        code, said, errors = command("run", source, "-o", target, "-w", weight, *flags)
        assert code == 0, errors
        return said

    return denoise


def everything(path):
    """An HDF5 file's arrays and attributes, with references as names."""

    def plain(value):
        if isinstance(value, h5py.Reference):
            return file[value].name if value else None
        if isinstance(value, np.ndarray | np.void) and value.dtype.hasobject:
            return [plain(one) for one in value]
        return repr(value.tolist()) if isinstance(value, np.ndarray) else repr(value)

    def visit(name, node):
        found[f"{name}@"] = {key: plain(value) for key, value in node.attrs.items()}
        if isinstance(node, h5py.Dataset):
            found[name] = plain(node[()]), node.maxshape, node.chunks, plain(node.fillvalue)

    with h5py.File(path) as file:
        found = {}
        visit("", file), file.visititems(visit)
    return found


def changed(first, second):
    before, after = everything(first), everything(second)
    return {name for name in before | after if before.get(name) != after.get(name)}


def weather():
    heat = 10 * noisy(4, 150, 160) + 280 + 3 * (np.arange(4)[:, None, None] % 2)
    heat[:, :9] = np.nan
    grid = ("row", "column")
    return xr.Dataset(
        {
            "heat": (("time", *grid), heat, {"ancillary_variables": "spread"}),
            "spread": (grid, noisy(150, 160, seed=1)),
            "state": (grid, counts(150, 160) % 3, {"flag_values": [0, 1, 2]}),
            "readings": (("time", "station"), noisy(4, 12)),
        },
        {"time": np.arange(4), "north": (grid, noisy(150, 160, seed=2)), "row": np.arange(150.0)},
    )


PACKING = {"heat": {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -999}}
CHUNKED = {"heat": PACKING["heat"] | {"chunks": (1, 50, 80)}}
SAVERS = {
    "4.nc": lambda data, name: data.to_netcdf(name, encoding=PACKING, unlimited_dims="time"),
    "3.nc": lambda data, name: data.to_netcdf(name, format="NETCDF3_64BIT", encoding=PACKING),
    "2.zarr": lambda data, name: data.to_zarr(name, zarr_format=2, encoding=CHUNKED),
    "3.zarr": lambda data, name: data.to_zarr(name, zarr_format=3, encoding=CHUNKED),
}


@BOTH_WAYS
@pytest.mark.parametrize("name", SAVERS)
def test_cf_changes_only_its_data_variable(run, name, flags):
    SAVERS[name](weather(), name)
    before = xr.load_dataset(name)
    run(name, f"same{name}", *flags, weight=0)
    xr.testing.assert_identical(xr.load_dataset(f"same{name}"), before)
    said = run(name, f"out{name}", *flags, weight=1)
    after = xr.load_dataset(f"out{name}")
    xr.testing.assert_identical(after.drop_vars("heat"), before.drop_vars("heat"))
    wanted = fd.denoise(before.heat.values, fd.TV(1), batch_axes=0)
    np.testing.assert_allclose(after.heat, wanted, atol=0.06)
    assert after.heat.encoding["dtype"] == np.int16
    assert "denoised heat; copied" in said


@BOTH_WAYS
@pytest.mark.parametrize("name", ["4.nc", "2.zarr", "3.zarr"])
def test_a_new_dtype_unpacks_a_variable(run, name, flags):
    SAVERS[name](weather(), name)
    run(name, f"out{name}", "--dtype", "float32", *flags, weight=0)
    before, after = xr.load_dataset(name), xr.load_dataset(f"out{name}")
    assert after.heat.encoding["dtype"] == np.float32
    xr.testing.assert_allclose(after, before, atol=1e-3)


def test_values_outside_the_valid_range_are_no_data(run):
    pixels = counts(40, 50).astype("i2")
    pixels[5:9, 5:9] = 30000
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("y", 40), file.createDimension("x", 50)
        file.createVariable("v", "i2", ("y", "x"))[:] = pixels
        file["v"].valid_range = np.array([0, 4095], "i2")
    run("in.nc", "out.nc")
    wanted = fd.denoise(pixels, fd.TV(100), mask=pixels > 4095)
    with h5py.File("out.nc") as file:
        np.testing.assert_array_equal(file["v"], np.rint(wanted))


def nexus(file):
    file.create_group("entry/data").attrs.update(NX_class="NXdata", signal="frames")
    file["entry"].attrs["NX_class"] = "NXentry"
    file["entry/instrument/raw"], file["entry/instrument/gain"] = counts(3, 40, 50), counts(40, 50)
    file["entry/data/frames"] = h5py.SoftLink("/entry/instrument/raw")
    return "entry/instrument/raw", {"batch_axes": 0}


def exchange(file):
    file["implements"] = "exchange"
    for name, plugin in {"data": hdf5plugin.Blosc(), "data_white": hdf5plugin.LZ4()}.items():
        file.create_dataset(f"exchange/{name}", data=counts(9, 40, 50), **plugin)
    return "exchange/data", {"batch_axes": 0}


def emd(file):
    file["signal/data"], file["user/notes"] = counts(40, 50), counts(20, 20)
    file["signal"].attrs["emd_group_type"] = 1
    return "signal/data", {}


def matlab(file):
    for name, kind in {"picture": "uint16", "text": "char"}.items():
        file.create_dataset(name, data=counts(3, 50, 40)).attrs["MATLAB_class"] = np.bytes_(kind)
    return "picture", {"channel_axis": 0}


def ilastik(file):
    movie = file.create_dataset("a", data=counts(2, 9, 30, 40), maxshape=(None, 9, 30, 40))
    movie.attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "czyx"]})
    file["pointers"], file.attrs["main"] = np.array([movie.ref], h5py.ref_dtype), movie.ref
    return "a", {"channel_axis": 0}


def no_convention(file):
    for name in "scan", "scan_variance", "flat_field", "cells/labels":
        file[name] = counts(40, 50)
    file["chosen"], file["table"] = counts(40, 50) > 900, counts(100, 3)
    return "scan", {}


@pytest.mark.parametrize("make", [nexus, exchange, emd, matlab, ilastik, no_convention])
def test_hdf5_changes_only_what_its_convention_calls_an_image(run, make):
    with h5py.File("in.h5", "w") as file:
        name, options = make(file)
        wanted = smooth(file[name][:], **options)
    run("in.h5", "same.h5", weight=0)
    run("in.h5", "out.h5")
    assert (changed("in.h5", "same.h5"), changed("in.h5", "out.h5")) == (set(), {name})
    with h5py.File("out.h5") as file:
        assert close(file[name], wanted)


def test_flats_among_projections_are_kept(run):
    with h5py.File("in.nxs", "w") as file:
        file.create_group("entry/detector").attrs["NX_class"] = "NXdetector"
        file["entry"].attrs["NX_class"] = "NXentry"
        file["entry/detector/data"], file["entry/detector/image_key"] = counts(3, 40, 50), [1, 0, 2]
    run("in.nxs", "out.nxs")
    with h5py.File("out.nxs") as file:
        kept = (file["entry/detector/data"][:] == counts(3, 40, 50)).all((1, 2))
    assert kept.tolist() == [True, False, True]


def test_references_follow_a_dataset_to_its_new_dtype(run):
    with h5py.File("in.h5", "w") as file:
        ilastik(file)
    run("in.h5", "out.h5", "--dtype", "float32")
    with h5py.File("out.h5") as file:
        assert file[file["pointers"][0]].dtype == file[file.attrs["main"]].dtype == np.float32
        assert file["a"].maxshape[0] is None


def test_a_virtual_dataset_leaves_its_sources_alone(run):
    with h5py.File("part.h5", "w") as file:
        file["a"] = counts(40, 50)
    layout, before = h5py.VirtualLayout((40, 50), "u2"), Path("part.h5").read_bytes()
    layout[:] = h5py.VirtualSource(Path("part.h5").absolute(), "a", (40, 50))
    with h5py.File("in.h5", "w") as file:
        file.create_virtual_dataset("all", layout)
    run("in.h5", "out.h5")
    assert Path("part.h5").read_bytes() == before
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["all"], smooth(counts(40, 50)))


@BOTH_WAYS
def test_imaris_levels_are_rebuilt_inside_their_padding(run, flags):
    with h5py.File("in.ims", "w") as file:
        file.attrs["ImarisVersion"] = np.frombuffer(b"5.5.0", "S1")
        for level, side in enumerate((200, 100)):
            group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel 0")
            for axis, size in zip("ZYX", (2, side, side), strict=True):
                group.attrs[f"ImageSize{axis}"] = np.frombuffer(str(size).encode(), "S1")
            group["Data"] = np.pad(counts(2, side, side), [(0, 2), (0, 28), (0, 28)])
    run("in.ims", "out.ims", *flags)
    with h5py.File("out.ims") as file:
        top, low = (level["TimePoint 0/Channel 0/Data"][:] for level in file["DataSet"].values())
    assert close(top[:2, :200, :200], smooth(counts(2, 200, 200), channel_axis=None))
    halved = top[:2, :200, :200].reshape(2, 100, 2, 100, 2).mean((2, 4))
    np.testing.assert_array_equal(low, np.pad(np.rint(halved), [(0, 2), (0, 28), (0, 28)]))


@BOTH_WAYS
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_rebuilds_its_levels_and_copies_the_rest(run, version, flags):
    root = zarr.create_group("in.zarr", zarr_format=version)
    for name in "0", "labels/cells/0", "tables/sizes/X":
        root.create_array(name, data=counts(200, 240), chunks=(50, 60))
    root["1"] = counts(100, 120)
    scales = [{"axes": [{"name": a} for a in "yx"], "datasets": [{"path": "0"}, {"path": "1"}]}]
    root.attrs["multiscales"] = scales
    root["labels/cells"].attrs.update({"multiscales": scales, "image-label": {}})
    Path("in.zarr/notes.txt").write_text("kept")
    zarr.consolidate_metadata("in.zarr") if version == 3 else None
    assert "denoised 0; rebuilt 1; copied" in run("in.zarr", "out.zarr", *flags)
    out = zarr.open_group("out.zarr")
    assert close(out["0"], smooth(counts(200, 240)))
    np.testing.assert_array_equal(
        out["1"], np.rint(out["0"][:].reshape(100, 2, -1, 2).mean((1, 3)))
    )
    for path in (p.relative_to("in.zarr") for p in Path("in.zarr").rglob("*") if p.is_file()):
        if path.parts[0] not in "01":
            assert ("out.zarr" / path).read_bytes() == ("in.zarr" / path).read_bytes()


def test_a_file_with_no_image_asks_for_a_dataset(command, run):
    with h5py.File("in.h5", "w") as file:
        file["flat"], file["dark"] = counts(40, 50), counts(40, 50)
    for words in ("run", "in.h5", "-o", "out.h5"), ("inspect", "in.h5"):
        code, _, errors = command(*words)
        assert code == 1
        assert "--dataset: dark (40 x 50), flat (40 x 50)" in errors
    assert "dark, flat" in command("run", "in.h5", "-o", "out.h5", "--dataset", "flt")[2]
    assert (
        "Would be denoised flat; copied dark" in command("inspect", "in.h5", "--dataset", "fl*")[1]
    )
    record = json.loads(run("in.h5", "out.h5", "--dataset", "/flat", "--json"))
    assert (record["denoised"], record["copied"]) == (["flat"], ["dark"])
    assert changed("in.h5", "out.h5") == {"flat"}


def test_npz_copies_its_other_members_without_unpickling(run):
    np.savez_compressed("in.npz", scan=counts(40, 50), mask=counts(40, 50), notes=np.array([{}]))
    run("in.npz", "out.npz")
    with np.load("in.npz") as before, np.load("out.npz") as after:
        np.testing.assert_array_equal(after["scan"], smooth(counts(40, 50)))
        assert all(after.zip.read(n) == before.zip.read(n) for n in ("mask.npy", "notes.npy"))


@pytest.mark.parametrize("suffix", ["fits", "fits.bz2", "fits.fz"])
def test_fits_copies_its_companions(run, suffix):
    kind = fits.CompImageHDU if suffix.endswith("fz") else fits.ImageHDU
    planes = [kind(counts(40, 50), name=name) for name in ("CCD1", "ERR", "DQ", "WAVELENGTH")]
    table = fits.BinTableHDU.from_columns([fits.Column("a", "PE()", array=[[1], [2, 3]])])
    fits.HDUList([fits.PrimaryHDU(), *planes, table]).writeto(f"in.{suffix}")
    run(f"in.{suffix}", f"out.{suffix}")
    with fits.open(f"in.{suffix}") as before, fits.open(f"out.{suffix}") as after:
        assert [type(one) for one in before] == [type(one) for one in after]
        np.testing.assert_array_equal(after["CCD1"].data, smooth(counts(40, 50)))
        assert all(np.array_equal(before[k].data, after[k].data) for k in (2, 3, 4))
        assert [row.tolist() for row in after[5].data["a"]] == [[1], [2, 3]]


def test_a_streamed_container_is_never_read_whole(run, monkeypatch):
    with h5py.File("in.h5", "w") as file:
        file["scan"], file["variance"] = counts(700, 800), counts(700, 800)
    sizes, read = [], h5py.Dataset.__getitem__

    def noting(*args, **options):
        sizes.append(np.size(found := read(*args, **options)))
        return found

    monkeypatch.setattr(h5py.Dataset, "__getitem__", noting)
    monkeypatch.setattr(containers, "COPY_BYTES", 2**17)
    run("in.h5", "out.h5", "--memory", "3MB")
    assert 0 < max(sizes) < 700 * 800 / 2


def test_deep_nesting_works_or_names_its_limit(command, run):
    with h5py.File("in.h5", "w") as file:
        file["g/" * 1000 + "scan"] = counts(40, 50)
    run("in.h5", "out.h5")
    assert close(fd.io.read("out.h5"), smooth(counts(40, 50)))
    zarr.create_group("in.zarr")
    Path("in.zarr", *"g" * 110).mkdir(parents=True)
    assert "limit of 100" in command("run", "in.zarr", "-o", "out.zarr")[2]
