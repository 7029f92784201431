"""The error map, planted signals, and the by-products of the command."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from astropy import units
from PIL import Image

import fastdenoise as fd
from benchmarks import scenes, trust
from fastdenoise.run.work import Work
from tests.conftest import slow

CLEAN = 255 * scenes.photo()[60:252, 130:386]
NOISY = scenes.gaussian(CLEAN, 20)
COLOUR = 255 * scenes.photo("astronaut")[:160, 150:310]
TV = "-m", "tv", "-w", 15


def normal(clean, sigma):
    return np.float32(np.random.default_rng(1).normal(clean, sigma))


def mosaic():
    sites = np.sum(np.indices((160, 160)) % 2, axis=0)
    return np.take_along_axis(COLOUR * (0.5, 1, 0.3), sites[..., None], 2)[..., 0]


CASES = {
    "white": lambda: (NOISY, CLEAN, {}),
    "shot": lambda: (scenes.poisson(CLEAN / 255, 30), CLEAN / 255, {}),
    "correlated": lambda: (scenes.correlated(CLEAN, 15, 0.8), CLEAN, {}),
    "map": lambda: (normal(CLEAN, s := np.linspace(4, 40, 256) + 0 * CLEAN), CLEAN, {"sigma": s}),
    "field": lambda: (normal(CLEAN, np.linspace(6, 36, 256)), CLEAN, {}),
    "rgb": lambda: (normal(COLOUR, 20), COLOUR, {}),
    "mosaic": lambda: (normal(mosaic(), 10), mosaic(), {}),
    "volume": lambda: (
        normal(v := np.stack([CLEAN[k : 96 + k, :96] for k in range(12)]), 20),
        v,
        {},
    ),
    "series": lambda: (normal(v := np.stack([CLEAN[:96, :96]] * 12), 30), v, {"series_axis": 0}),
}


@pytest.mark.parametrize(
    "name", ["white", "shot", "correlated", "map", *map(slow, list(CASES)[4:])]
)
def test_the_map_matches_the_true_error(name):
    image, clean, options = CASES[name]()
    ratio, within, contrast = trust.calibration(image, clean, **options)
    assert 0.7 < ratio < 1.45
    assert within > 0.8
    assert contrast > 1.5


@pytest.mark.parametrize("model", [fd.TV(2), fd.TV(20), fd.TV(300), fd.Learned(2.0), "fast"])
def test_the_map_shows_a_model_that_smooths_too_little_or_too_much(model):
    assert 0.8 < trust.calibration(NOISY, CLEAN, model)[0] < 1.25


def test_the_map_is_seeded_scales_and_keeps_the_kind():
    error = fd.uncertainty(NOISY)
    labelled = fd.uncertainty(xr.DataArray(NOISY, dims=("y", "x"), attrs={"units": "K"}))
    assert labelled.attrs == {"units": "K"}
    np.testing.assert_array_equal(labelled, error)
    assert fd.uncertainty(NOISY * units.Jy).unit == units.Jy
    for scale in np.float32([1e-12, 1e12]):
        np.testing.assert_allclose(fd.uncertainty((NOISY + 99) * scale) / scale, error, rtol=0.02)
    assert not fd.uncertainty(np.full((40, 40), 7.0)).any()


def test_missing_pixels_have_no_error_and_spoil_no_neighbour():
    image, mask = NOISY.copy(), np.zeros(NOISY.shape, bool)
    image[50, 50], mask[100:110, 100:110] = np.nan, True
    error = fd.uncertainty(image, mask=mask)
    np.testing.assert_array_equal(np.isnan(error), mask | np.isnan(image))
    assert np.nanmedian(error) == pytest.approx(np.median(fd.uncertainty(NOISY)), 0.1)


def test_a_region_and_dask_give_the_map_of_the_whole():
    image = np.tile(NOISY, (5, 1))[:900]
    whole, part = fd.uncertainty(image, sigma=20), np.s_[300:400, 90:200]
    np.testing.assert_allclose(fd.uncertainty(image, sigma=20, region=part), whole[part], rtol=0.02)
    lazy = fd.uncertainty(da.from_array(image, 128), sigma=20)
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute(), whole, rtol=0.02)


@pytest.mark.parametrize(
    ("image", "model", "words"),
    [
        (NOISY, "l1tv", "means nothing for L1TV"),
        (scenes.salt_and_pepper(CLEAN / 255, 0.2), "auto", "means nothing"),
        (NOISY + 0j, "tv", "real numbers"),
        (NOISY[0], "tv", "planes and volumes"),
    ],
)
def test_a_map_that_would_mean_nothing_is_refused(image, model, words):
    with pytest.raises(ValueError, match=words):
        fd.uncertainty(image, model)


@pytest.fixture(scope="module")
def report():
    return fd.assess(NOISY, fd.TV(20), sigma=20)


@pytest.mark.parametrize(("width", "height"), [(1.5, 3), (0.8, 5), (3, 1)])
def test_the_flux_is_that_of_spots_that_are_planted_by_hand(report, width, height):
    by_hand = trust.planted(CLEAN, 20, fd.TV(20), width, height)
    assert report.flux_kept(width=width, height=height) == pytest.approx(by_hand, abs=0.06)


def test_a_model_that_changes_nothing_keeps_all_and_one_that_flattens_keeps_little():
    idle, flat = (fd.assess(normal(0 * CLEAN[:96], 1), fd.TV(w)) for w in (0, 50))
    for row in json.loads(idle.to_json())["signals"]:
        assert [row[key] for key in ("flux_kept", "peak_kept", "width_ratio")] == pytest.approx(
            [1] * 3, 0.02
        )
    assert (idle.noise_left, flat.noise_left) == pytest.approx((1, 0), abs=0.05)
    assert flat.flux_kept(3, 3) < 0.15
    assert "keep 90% of their flux from a peak of 1σ on" in str(idle)
    assert "keep only" in flat.summary


def test_the_report_is_seeded_and_names_its_model(report, tmp_path):
    assert fd.assess(NOISY, fd.TV(20), sigma=20).to_json() == report.to_json()
    assert fd.model_from_json(report.to_json()) == fd.TV(20)
    assert len(report.plot(tmp_path / "kept.png").axes) == 3
    with pytest.raises(ValueError, match="only the kinds"):
        report.flux_kept(1.5, 3, kind="transient")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["shot", "field", "rgb", "mosaic", "volume"])
def test_bright_spots_survive_the_default_and_faint_ones_shrink(name):
    image, _, options = CASES[name]()
    found = fd.assess(image, "fast", **options)
    assert found.flux_kept(1.5, 10) == pytest.approx(1, abs=0.08)
    assert found.flux_kept(1, 1) < 0.9


@pytest.mark.slow
def test_a_series_loses_more_of_a_brief_signal_than_of_a_lasting_one():
    image, _, options = CASES["series"]()
    found = fd.assess(image, "fast", **options)
    assert found.flux_kept(1.5, 1, kind="transient") < found.flux_kept(1.5, 1) - 0.15
    assert "Transients" in found.summary


def test_each_stain_is_reported_by_itself():
    stains = normal(np.zeros((2, 96, 96)), np.reshape([1, 10], (2, 1, 1)))
    found = fd.assess(stains, fd.TV(3), channel_axis=0)
    assert found.flux_kept(1, 3, channel=0) < found.flux_kept(1, 3, channel=1) - 0.3
    assert "in channel 1" in found.summary


def test_only_a_sample_of_a_huge_image_is_read():
    huge = da.random.default_rng(0).normal(size=(10**5, 10**5), chunks=512)
    assert 0.5 < fd.assess(huge, fd.TV(1)).flux_kept(1.5, 10) < 1


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (NOISY[:20], "32 by 32 pixels, and the image has 20"),
        (NOISY[0], "planes and volumes"),
        (np.where(np.arange(256) % 30, NOISY, np.nan), "missing pixels"),
        (np.ones((64, 64)), "give sigma"),
    ],
)
def test_a_sample_with_no_room_is_refused(image, words):
    with pytest.raises(ValueError, match=words):
        fd.assess(image, fd.TV(5))


def test_the_command_assesses_a_file(command, report):
    np.save("a.npy", NOISY)
    words = "assess", "a.npy", "-m", "tv", "-w", 20, "--sigma", 20
    code, out, err = command(*words, "--json", "-o", "kept.png")
    assert (code, err, out.strip()) == (0, "", report.to_json())
    assert "exists" in command(*words, "-o", "kept.png")[2]


@pytest.mark.parametrize("more", [(), ("--memory", "14MB")])
def test_the_by_products_are_signed_and_calibrated_and_change_nothing(command, more):
    counts = np.uint16(np.tile(NOISY + 200, (2, 3, 1)) + np.reshape([0, 50], (2, 1, 1)))
    settings = {"imagej": True, "resolution": (4, 4), "metadata": {"axes": "TYX", "unit": "um"}}
    tifffile.imwrite("a.tif", counts, **settings)
    words = "run", "a.tif", *TV, "--sigma", 20, *more
    assert command(*words, "-o", "plain.tif")[0] == 0
    more = ("--memory", "60MB") if more else ()
    code, _, err = command(
        *words, *more, "-o", "b.tif", "--removed", "r.tif", "--uncertainty", "u.tif"
    )
    assert code == 0, err
    result, removed, error = map(fd.io.read, ("b.tif", "r.tif", "u.tif"))
    np.testing.assert_allclose(result.data, tifffile.imread("plain.tif"), atol=1)
    np.testing.assert_allclose(removed.data + result.data, counts, atol=0.8)
    wanted = fd.uncertainty(counts, fd.TV(15), sigma=20, batch_axes=0)
    assert scenes.mse(error.data, wanted) < 0.3**2
    for one in (removed, error):
        assert (one.axes, one.spacing, one.data.dtype) == ("TYX", result.spacing, "f4")
        assert one.spacing["X"] == 0.25


def test_a_streamed_run_resumes_its_by_products(command, monkeypatch):
    np.save("a.npy", image := np.tile(NOISY, (3, 3)))
    words = (
        "run",
        "a.npy",
        "-o",
        "b.npy",
        *TV,
        "--removed",
        "r.npy",
        "--memory",
        "8MB",
        "--threads",
        1,
    )
    solve, cuts = Work.solve, [False, True]

    def cut_off(self, number, *more):
        if number == 2 and cuts and cuts[-1] == bool(self.plan.recipe.by_product):
            cuts.pop()
            raise KeyboardInterrupt
        return solve(self, number, *more)

    monkeypatch.setattr(Work, "solve", cut_off)
    assert (command(*words)[0], Path("r.npy").exists()) == (130, False)
    assert (command(*words, "--resume")[0], Path("b.npy").exists()) == (130, False)
    assert command(*words, "--resume")[0] == 0
    np.testing.assert_allclose(np.load("b.npy") + np.load("r.npy"), image, atol=1e-3)


def test_a_folder_gets_a_folder_of_by_products_with_nan_for_no_data(command):
    Path("in").mkdir()
    np.save("in/a.npy", np.where(np.eye(192, 256), -999, NOISY))
    Image.fromarray(np.uint8(np.dstack([normal(COLOUR, 9).clip(0, 255), COLOUR[..., 0]]))).save(
        "in/b.png"
    )
    assert command("run", "in", "-o", "out", *TV, "--nodata", -999, "--removed", "gone")[0] == 0
    assert np.isnan(tifffile.imread("gone/a.tif")).sum() == 192
    assert command("run", "in/b.png", "-o", "b.png", *TV, "--removed", "b.tif")[0] == 0
    assert tifffile.imread("b.tif")[..., :3].min() < -5


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (("--removed", "a.npy", "--overwrite"), "would replace a.npy"),
        (("--removed", "b.npy"), "would replace b.npy"),
        (("--removed", "r.npy", "--uncertainty", "r.npy"), "would replace r.npy"),
        (("--removed", "r.png"), "needs floats"),
        (("--removed", "old.npy"), "exists"),
        (("--uncertainty", "u.npy", "-m", "l1tv"), "means nothing"),
    ],
)
def test_a_by_product_that_is_refused_leaves_all_as_it_was(command, extra, words):
    np.save("a.npy", NOISY), np.save("old.npy", 0)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, _, err = command("run", "a.npy", "-o", "b.npy", *extra)
    assert code
    assert words in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("flags", [(), ("--axes", "TYX", "--sigma", "map.npy"), ("--nodata", 7)])
def test_the_line_of_python_does_what_the_command_does(command, flags):
    (
        np.save("it's.npy", np.stack([NOISY[:64], NOISY[64:128]])),
        np.save("map.npy", CLEAN[:64] / 9 + 5),
    )
    printed = command("inspect", "it's.npy", *flags)[1]
    exec(printed.split("In Python: ")[1].splitlines()[0], {})
    assert command("run", "it's.npy", "-o", "b.npy", *flags)[0] == 0
    np.testing.assert_allclose(np.load("denoised-it's.npy"), np.load("b.npy"), atol=0.05)
    assert ("2 time points (T) are denoised one by one" in printed) == ("TYX" in flags)
    assert "It would" in printed


def test_inspect_shows_a_region_dot_for_dot(command):
    np.save("a.npy", image := np.tile(NOISY, (4, 3)))
    assert command("inspect", "a.npy", "-o", "p.png", "--region", "100:700,50:450")[0] == 0
    shown = np.asarray(Image.open("p.png").convert("L"), float)[40:640, 40:440]
    assert np.corrcoef(shown.ravel(), image[100:700, 50:450].ravel())[0, 1] > 0.99
    assert "holds no pixel" in command("inspect", "a.npy", "-o", "q.png", "--region", "900:,:")[2]
