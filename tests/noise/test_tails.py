"""Tests the default on noise with heavy tails, and on a scene that is tilted."""

import numpy as np
import pytest
from scipy import ndimage

import fastdenoise as fd
from benchmarks import exposures
from benchmarks.exposures import gain
from fastdenoise.noise import photons, tails


def test_the_excess_is_the_height_above_the_surroundings(rng):
    plane, around = rng.normal(size=(20, 23)), np.ones((7, 7))
    around[3, 3] = 0
    wanted = plane - ndimage.correlate(plane, around / 48)
    np.testing.assert_allclose(tails._excess(plane), wanted[3:-3, 3:-3], atol=1e-12)


@pytest.mark.parametrize("kind", ["dark", "student", "bright"])
def test_heavy_tails_leave_no_dashes_and_keep_the_mean_and_the_stars(kind, rng):
    clean, sign = exposures.sky(1)[0], -1 if kind == "bright" else 1
    draw = (
        rng.standard_t(3, clean.shape) if kind == "student" else exposures.skewed(rng, clean.shape)
    )
    noisy = clean + sign * draw
    result = fd.solve(noisy, doubt="remove" if kind == "bright" else "keep")
    assert "heavy tails" in result.noise.findings
    assert gain(noisy, result.image, clean) > 17
    assert np.count_nonzero(abs(result.image - clean) > 2) < 30
    assert abs(np.mean(result.image - noisy)) < 0.01
    stars = clean > 202
    assert np.sum(result.image[stars] - 200) == pytest.approx(np.sum(clean[stars] - 200), rel=0.04)


def test_a_bright_tail_is_warned_of_and_sigma_keeps_it(rng):
    clean = exposures.sky(1)[0]
    noisy = clean - exposures.skewed(rng, clean.shape)
    with pytest.warns(fd.DoubtWarning, match='single pixels are bright.*doubt="remove".*sigma='):
        smoothed = fd.denoise(noisy)
    tall = noisy - clean > 10
    assert np.mean((smoothed - clean)[tall]) < 1
    assert np.mean((fd.denoise(noisy, sigma=1) - clean)[tall]) > 8


def test_lines_edges_and_sharp_stars_are_left_alone(rng):
    clean = np.full((256, 256), 100.0)
    clean[:, 40] -= 7
    clean[200:] -= 9
    clean[100, 150] -= 90
    clean[90:110, 140:160] = ndimage.gaussian_filter(clean[90:110, 140:160], 0.8)
    result = fd.solve(clean + exposures.skewed(rng, clean.shape))
    assert result.model.name == "skewed"
    for part in np.s_[:190, 40], np.s_[200], np.s_[199, 50:], np.s_[99:102, 149:152]:
        assert np.mean(result.image[part]) == pytest.approx(np.mean(clean[part]), abs=0.9)


def test_other_noise_gets_no_map(camera, rng):
    scene = camera / camera.max()
    for noisy in (
        rng.normal(scene, 0.05),
        rng.normal(scene, 0.01 + 0.1 * scene),
        rng.poisson(3 * scene),
        rng.gamma(1, scene + 0.05),
    ):
        assert "heavy tails" not in fd.estimate_noise(noisy).findings


def tilted(seed, shape):
    rng, (y, x) = np.random.default_rng(seed), np.indices(shape)
    bumps = ndimage.gaussian_filter(1.0 * (rng.random(shape) < 3e-4), 3) * 90
    clean = bumps + 0.15 * x - 0.3 * y
    return clean, clean + ndimage.uniform_filter1d(rng.normal(0, 0.07, shape), 2)


def test_a_tilt_costs_little():
    (clean, noisy), (y, x) = tilted(0, (256, 256)), np.indices((256, 256))
    plane = 0.15 * x - 0.3 * y
    level = gain(noisy, fd.denoise(noisy - plane) + plane, clean)
    assert gain(noisy, fd.denoise(noisy), clean) > max(level - 0.7, 10)


@pytest.mark.parametrize("name", ["skewed", "tilted"])
def test_the_settled_model_replays_on_tiles_and_keeps_holes(name):
    noisy = exposures.sky(0, side=640)[1][0] if name == "skewed" else tilted(0, (640, 700))[1]
    noisy[300:305, 100:130] = np.nan
    result = fd.solve(noisy)
    assert result.model.name == name
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(noisy))
    model, close = fd.model_from_json(result.model.to_json()), {"atol": 0.01 * result.noise.sigma}
    np.testing.assert_array_equal(fd.denoise(noisy, model), result.image)
    part = np.s_[290:400, 90:333]
    np.testing.assert_allclose(fd.denoise(noisy, model, region=part), result.image[part], **close)
    np.testing.assert_array_equal(fd.denoise(noisy, strength=0), noisy)
    scaled = fd.denoise(1e-9 * noisy.astype(float) + 1e-6)
    np.testing.assert_allclose((scaled - 1e-6) / 1e-9, result.image, **close)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mean", [2.5, 3, 3.5, 4])
def test_the_skew_of_a_few_photons_on_an_even_sky_is_no_heavy_tail(mean, rng):
    counts = 100 + 2.5 * rng.poisson(mean, (256, 256))
    assert "heavy tails" not in fd.estimate_noise(counts).findings


@pytest.mark.parametrize("scale", [3, 5, 10])
def test_whole_numbers_with_a_longer_tail_are_no_photons(scale, rng):
    draw = np.floor(rng.lognormal(np.log(scale), 0.8, (256, 256)))
    assert not photons.explain_tail(draw, np.quantile(draw, 0.99865) - np.median(draw))
    assert "heavy tails" in fd.estimate_noise(draw).findings
