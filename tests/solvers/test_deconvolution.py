"""Richardson–Lucy: against a naive version, unaided, in tiles, and on bad input."""

import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal

import fastdenoise as fd
from benchmarks import deconvolution as cases
from benchmarks import scenes
from fastdenoise.api.deblurring import solve_blurred
from fastdenoise.noise import bands, draws
from fastdenoise.solvers.deconvolution.geometry import Geometry
from fastdenoise.solvers.deconvolution.iteration import Exposure
from fastdenoise.solvers.deconvolution.richardson_lucy import Blur
from tests.conftest import needs_data

PSF = cases.moffat(11, 2.0)
TEXTBOOK = fd.RichardsonLucy(background=0, offset=0, momentum=False)


def solve(image, psf, model="auto", **options):
    return solve_blurred(image, psf, model, options, False)


def naive(data, psf, count, background=0.0, momentum=False):
    def back(frame):
        return signal.convolve(frame, np.flip(psf), "full", "direct")

    seen = back(np.ones_like(data))
    scene = ahead = back(data - background) / seen
    for k in range(2, count + 1):
        ratio = data / (signal.convolve(ahead, psf, "valid", "direct") + background)
        last, scene = scene, ahead * back(ratio) / seen
        ahead = scene * np.clip(scene / last, 1 / 3, 3) ** (momentum * k / (k + 6))
    each = zip(psf.shape, data.shape, strict=True)
    return scene[tuple(slice((m - 1) // 2, (m - 1) // 2 + n) for m, n in each)] + background


@pytest.fixture(scope="module")
def cells():
    return cases.exposure(cases.organelles((138, 138), 1), PSF, 200)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("shape", "size"),
    [((40,), (6,)), ((23, 18), (4, 5)), ((5, 70, 9), (7, 3, 2)), ((3, 4), (6, 9))],
)
def test_it_is_the_naive_iteration(rng, shape, size, dtype):
    data, psf = rng.uniform(5, 50, shape).astype(dtype), rng.uniform(0.5, 1, size)
    psf /= psf.sum()
    model = TEXTBOOK.replace(background=2)
    found = fd.deblur(data, psf, model, tol=0, max_iter=12, channel_axis=None)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, naive(data, psf, 12, 2), rtol=1e-4 if dtype == "f4" else 1e-6)


def test_with_its_extras_off_it_is_the_textbook_iteration_and_conserves_flux(rng):
    data, psf = rng.poisson(8, (21, 26)) * 1.0, rng.uniform(0.5, 1, (5, 3))
    scene, psf = np.ones_like(data), psf / psf.sum()
    for _ in range(15):
        ratio = data / ndimage.convolve(scene, psf, mode="wrap")
        scene *= ndimage.correlate(ratio, psf, mode="wrap")
    found = fd.deblur(data, psf, TEXTBOOK, tol=0, max_iter=15, boundary="periodic")
    np.testing.assert_allclose(found, scene, rtol=1e-9, atol=1e-9)
    quick = fd.deblur(data, psf, fd.RichardsonLucy(15, 0, 0), boundary="periodic")
    assert quick.sum() == pytest.approx(data.sum(), rel=1e-9)


def test_momentum_follows_its_formula_and_saves_iterations(cells):
    data = ndimage.gaussian_filter(cells[0].astype(float), 1)[:60, :60]
    quick = fd.deblur(data, PSF, fd.RichardsonLucy(12, 0, 0))
    assert scenes.mse(quick, naive(data, PSF, 12, momentum=True)) ** 0.5 < 0.01 * data.std()
    plain = [fd.deblur(data, PSF, TEXTBOOK.replace(iterations=n)) for n in (12, 30)]
    assert scenes.mse(quick, plain[1]) < scenes.mse(quick, plain[0]) / 4


def test_a_step_allocates_nothing():
    data = np.ones((20, 64, 64), "f4")
    blur = Blur(Geometry(data.shape, (3, 3, 3)), np.ones((3, 3, 3)) / 27, data.dtype)
    iteration = blur.start(data, None, Exposure())
    iteration.advance(True)
    tracemalloc.start()
    iteration.advance(True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 20


@pytest.mark.parametrize("kind", ["plane", pytest.param("confocal", marks=pytest.mark.slow)])
def test_unaided_it_beats_the_plain_iteration_at_its_best_count(kind):
    assert cases.track_unaided(kind, 20) > 0.3


@pytest.mark.parametrize("photons", [20, 10000])
def test_points_get_the_many_iterations_that_they_need(photons):
    counts, truth, psf = cases.case("points", photons)
    result = solve(counts, psf)
    assert result.model.iterations > 60
    assert scenes.mse(result.image, truth) < scenes.mse(counts, truth) / 30


@pytest.mark.parametrize("kind", ["points", "stars"])
def test_a_psf_that_is_far_too_wide_is_warned_of_and_stops_the_iteration(kind):
    counts, _, psf = cases.case(kind, 2000)
    with warnings.catch_warnings(action="error"):
        solve(counts, psf)
    with pytest.warns(UserWarning, match="PSF cannot reproduce.*check the PSF"):
        assert solve(counts, cases.moffat(width=4.5)).model.iterations < 50


def test_the_settled_model_replays_and_finds_the_camera(cells):
    counts, truth = cells
    recorded = 2.5 * counts + np.random.default_rng(0).normal(400, 3, counts.shape).astype("f4")
    result = solve(recorded, PSF)
    model = result.model
    assert model.background == pytest.approx(400 + 2.5 * cases.BACKGROUND, abs=6)
    assert 370 < model.offset < 405
    assert result.image.min() >= model.background - 1e-3
    truth = 2.5 * truth + 400
    assert scenes.mse(result.image, truth) < scenes.mse(recorded, truth) / 3
    for copy in (fd.model_from_json(model.to_json()), pickle.loads(pickle.dumps(model))):
        assert copy == model
        np.testing.assert_array_equal(fd.deblur(recorded, PSF, copy), result.image)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_intensities_are_never_rescaled(cells, scale):
    moved = fd.deblur((cells[0] + 50) * np.float32(scale), PSF) / scale - 50
    np.testing.assert_allclose(moved, fd.deblur(cells[0], PSF), atol=0.01 * cells[0].max())


def test_stars_keep_their_flux_and_get_no_dark_rings(rng):
    sky = np.zeros((128, 128))
    sky[20::40, 20::40] = np.geomspace(3e3, 1e6, 9).reshape(3, 3)
    sharp = fd.deblur(rng.poisson(200 + signal.fftconvolve(sky, PSF, "same")), PSF)
    assert sharp.min() > 195
    flux = 81 * ndimage.uniform_filter(sharp - sharp[36:44].mean(), 9)
    np.testing.assert_allclose(flux[sky > 0], sky[sky > 0], rtol=0.1)


def test_a_photograph_keeps_the_network_even_with_shot_noise(camera):
    bright = scenes.poisson(ndimage.convolve(camera[:96, -96:], PSF), 900)
    assert solve(bright, PSF).model.name != "rl"


def test_channels_and_times_are_separate(cells):
    counts, other = cells[0][:48, :48], cases.moffat(7, 1.0)
    stack = np.stack([[counts, 3 * counts.T], [counts[::-1], counts]])
    model = fd.RichardsonLucy((4, 9), (3, 1), 0)
    found = fd.deblur(stack, [fd.PSF(PSF), fd.PSF(other)], model, batch_axes=0, channel_axis=1)
    np.testing.assert_allclose(found[1, 0], fd.deblur(stack[1, 0], PSF, fd.RichardsonLucy(4, 3, 0)))
    np.testing.assert_allclose(
        found[0, 1], fd.deblur(stack[0, 1], other, fd.RichardsonLucy(9, 1, 0))
    )


@pytest.mark.parametrize("model", ["auto", "rl"])
def test_missing_pixels_and_padding_influence_nothing(cells, model):
    counts, truth = (one + 100 for one in cells)
    counts[40:44, 40:44], counts[90, 90], counts[:, :3] = np.nan, np.inf, 0
    found, known = fd.deblur(counts, PSF, model), np.isfinite(counts) & (counts > 0)
    np.testing.assert_array_equal(found[~np.isfinite(counts)], counts[~np.isfinite(counts)])
    assert found[:, :3].max() < 50
    assert scenes.mse(found[known], truth[known]) < scenes.mse(counts[known], truth[known]) / 1.5


@pytest.mark.parametrize("model", ["auto", "rl"])
@pytest.mark.parametrize("value", [0, 7, -3, np.nan])
def test_a_blank_stack_comes_back_as_it_was(value, model):
    blank = np.full((6, 20, 20), value, "f4")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(fd.deblur(blank, np.ones((3, 3, 3)), model), blank)


def test_negative_input_is_deblurred_above_its_own_background(cells):
    np.testing.assert_allclose(
        fd.deblur(cells[0] - 1000, PSF, "rl") + 1000, fd.deblur(cells[0], PSF, "rl"), atol=8
    )
    assert fd.deblur(cells[0] - 20, PSF, fd.RichardsonLucy(9, 0, 0)).min() >= 0


def test_saturated_stars_get_their_light_back(rng):
    sky = np.zeros((96, 96))
    sky[16::32, 16::32] = 2e5
    counts = rng.poisson(50 + signal.fftconvolve(sky, PSF, "same")).clip(0, 4095)
    assert (counts - 50).sum() < 0.6 * sky.sum()
    with pytest.warns(UserWarning, match="saturated at 4095"):
        sharp = fd.deblur(counts, PSF)
    assert (sharp - 50).sum() > 1.2 * (counts - 50).sum()


@pytest.mark.parametrize("model", ["auto", "tv", pytest.param("l1tv", marks=pytest.mark.slow)])
def test_bounds_hold_and_are_more_than_a_clip(model):
    clean = scenes.squares(64)
    soft = scenes.gaussian(ndimage.convolve(clean, PSF), 0.02)
    if model == "l1tv":
        model = fd.L1TV(0.05, detect=False)
        bounded = fd.deblur(soft, PSF, model.replace(bounds=(0, 1)))
    else:
        model = fd.RichardsonLucy(40, 0, -0.3) if model == "auto" else fd.TV(1e-4)
        bounded = fd.deblur(soft, PSF, model, bounds=(0, 1))
    assert 0 <= bounded.min() <= bounded.max() <= 1
    assert scenes.mse(bounded, clean) < 0.9 * scenes.mse(
        fd.deblur(soft, PSF, model).clip(0, 1), clean
    )


@pytest.mark.parametrize("model", ["rl", "tv", pytest.param("learned", marks=pytest.mark.slow)])
def test_a_map_of_sigma_discounts_noisy_pixels(rng, cells, model):
    truth, sigma = cells[1][:80, :80], np.where(rng.random((80, 80)) < 0.2, 80.0, 4.0)
    noisy = rng.normal(ndimage.convolve(truth, PSF), sigma)
    result = solve(noisy, PSF, model, sigma=sigma)
    even = fd.deblur(noisy, PSF, model, sigma=36)
    assert scenes.mse(result.image, truth) < 0.7 * scenes.mse(even, truth)
    np.testing.assert_allclose(fd.deblur(noisy, PSF, result.model), result.image)


def test_a_callback_sees_each_step_and_can_stop(cells):
    seen = []
    result = solve(
        cells[0], PSF, TEXTBOOK.replace(iterations=9),
        callback=lambda now: seen.append(now.image) or now.iteration == 4,
    )  # fmt: skip
    assert (len(seen), result.iterations) == (4, 4)
    np.testing.assert_array_equal(seen[1], fd.deblur(cells[0], PSF, TEXTBOOK.replace(iterations=2)))


def test_tiles_and_dask_show_no_seam():
    counts, truth = cases.exposure(cases.organelles((330, 330), 2), PSF, 300)
    model, out = fd.RichardsonLucy(25, 3, 0), np.empty_like(counts)
    fd.deblur_large(counts, out, PSF, model, memory="1MB")
    lazy, whole = fd.deblur(da.from_array(counts, 64), PSF, model), fd.deblur(counts, PSF, model)
    assert isinstance(lazy, da.Array)
    for tiles in (out, lazy.compute()):
        assert 0 < scenes.mse(tiles, whole) < 0.02**2 * scenes.mse(whole, truth)


def test_auto_chooses_alike_in_tiles(cells):
    result = fd.deblur_large(cells[0], np.empty_like(cells[0]), PSF)
    assert result.model == solve(cells[0], PSF).model


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: fd.denoise(f, "rl"), "needs a PSF"),
        (lambda f: fd.deblur(f, PSF, "rl", tol=1e-3), "no tolerance"),
        (lambda f: fd.deblur(f + 0j, PSF, "rl"), "complex"),
        (lambda f: fd.deblur(f, [[-1, -1, 9, -1, -1]], "rl"), "negative values"),
        (lambda f: fd.deblur(f, PSF, fd.RichardsonLucy((3, 4))), "2 values"),
        (lambda f: fd.deblur_large(f, f.copy(), PSF, "tv"), "only rl runs in tiles"),
        (lambda f: fd.RichardsonLucy(0), "at least 1"),
        (lambda f: fd.RichardsonLucy(5, 0, 10), "above its background"),
    ],
)
def test_what_cannot_be_done_is_refused(cells, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(cells[0])


@needs_data
@pytest.mark.slow
def test_a_real_bead_becomes_hollow():
    stack, psf = cases.bead()
    # Its PSF leaves a misfit of about ten times the noise.
    with pytest.warns(UserWarning, match="PSF cannot reproduce"):
        sharp = fd.deblur(stack, psf)
    axis, given = (one[:, 30:33, 30:33].mean((1, 2)) for one in (sharp, stack))
    middle = int(given.argmax())
    assert axis[middle] < 0.6 * axis.max()


def test_drawn_noise_has_the_spectrum_that_was_asked_for(rng):
    real = ndimage.gaussian_filter(rng.normal(size=(1, 512, 512)), (0, 0.4, 1.0))
    spectrum = np.sqrt(bands.energies(real / real.std())[0])
    drawn = draws.coloured(rng.normal(size=(1, 512, 512)), tuple(spectrum))
    np.testing.assert_allclose(np.sqrt(bands.energies(drawn)[0]), spectrum, rtol=0.1)
