"""Inpainting and deblurring."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage
from skimage import restoration

import fastdenoise as fd
from benchmarks import scenes
from tests import naive
from tests.conftest import noisy


def test_scattered_pixels_are_filled_no_worse_than_by_biharmonic_inpainting(camera):
    holes = np.random.default_rng(0).random(camera.shape) < 0.5
    result = fd.inpaint(np.where(holes, 7, camera), holes)
    np.testing.assert_array_equal(result[~holes], camera[~holes])
    peer = restoration.inpaint_biharmonic(camera * ~holes, holes)
    assert scenes.psnr(camera, result) >= scenes.psnr(camera, peer)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "hole"), [((200, 200), 100), ((40, 40, 40), 16), ((300,), 100)])
def test_a_slope_continues_across_a_large_hole(shape, hole):
    ramp = sum((axis + 1) * x for axis, x in enumerate(np.indices(shape))).astype(np.float32)
    ramp /= ramp.max()
    holed = ramp.copy()
    holed[(slice(hole // 2 + 3, 3 * hole // 2 + 3),) * len(shape)] = np.nan
    np.testing.assert_allclose(fd.inpaint(holed), ramp, atol=5e-3)


def test_first_order_keeps_a_step_and_a_masked_array_is_unmasked():
    step = np.float32(np.arange(40) >= 20) * np.ones((40, 1), np.float32)
    holes = np.zeros((40, 40), bool)
    holes[18:22, 8:32] = True
    result = fd.inpaint(np.ma.MaskedArray(step, holes), order=1)
    assert not np.ma.isMaskedArray(result)
    assert abs(result - step)[:, np.r_[:18, 22:40]].max() < 0.06


@pytest.mark.parametrize(
    ("mask", "words"), [(np.ones((8, 8)), "covers all"), (np.ones((8, 7)), "shape")]
)
def test_a_useless_mask_is_refused(mask, words):
    with pytest.raises(ValueError, match=words):
        fd.inpaint(noisy(8, 8), mask)


def test_deblurring_matches_cvxpy_with_an_uneven_psf():
    f, psf = noisy(9, 10), np.array([[1, 2, 0], [0, 4, 1]]) / 8
    columns = [ndimage.convolve(e.reshape(f.shape), psf, mode="wrap").ravel() for e in np.eye(90)]
    u = cp.Variable(90)
    fit = cp.sum_squares(np.transpose(columns) @ u - f.ravel()) / 2
    naive.minimise(fit + 0.02 * naive.total(naive.operator("gradient", f.shape, True), u))
    result = fd.deblur(f, 3 * psf, fd.TV(0.02), boundary="periodic", tol=0, max_iter=2500)
    np.testing.assert_allclose(result.ravel(), u.value, atol=5e-4)


@pytest.fixture(scope="module")
def blurred():
    """Cut from a larger scene, as a photograph is."""
    scene, frame = scenes.photo(), np.s_[100:228, 180:308]
    return scene[frame], ndimage.convolve(scene, scenes.gaussian_psf())[frame]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "tv", "tl1", "mcp", "l1l2", "logtv"])
def test_each_model_sharpens_and_the_borders_do_not_ring(blurred, model):
    clean, soft = blurred
    result = fd.deblur(scenes.gaussian(soft, 0.01), scenes.gaussian_psf(), model)
    assert scenes.psnr(clean, result) > scenes.psnr(clean, soft) + 2
    rim = np.pad(np.zeros((120, 120), bool), 4, constant_values=True)
    assert scenes.mse(clean[rim], result[rim]) < scenes.mse(clean[rim], soft[rim])


@pytest.mark.slow
@pytest.mark.parametrize("detect", [True, False])
def test_ftvd_deblurs_under_impulses(blurred, detect):
    clean, soft = blurred
    result = fd.deblur(
        scenes.salt_and_pepper(soft, 0.2), scenes.gaussian_psf(), fd.L1TV(detect=detect)
    )
    assert scenes.psnr(clean, result) > scenes.psnr(clean, soft) + 2


def test_colour_and_missing_pixels_deblur(blurred):
    clean, soft = (np.stack([one, one / 2, 1 - one], -1) for one in blurred)
    f = scenes.gaussian(soft, 0.01)
    f[5, 5] = np.nan
    result = fd.deblur(f, scenes.gaussian_psf())
    assert np.isnan(result).sum() == 3
    assert fd.metrics.psnr(clean, result, 1) > scenes.psnr(clean, soft) + 2


@pytest.mark.parametrize(
    ("psf", "model", "words"),
    [
        ([[1, -1]], "tv", "sums to zero"),
        ([[1, np.nan]], "tv", "NaN"),
        ([1, 1], "tv", "1 axes"),
        ([[1, 1]], "scad", "cannot deblur"),
    ],
)
def test_a_bad_psf_or_model_is_refused(psf, model, words):
    with pytest.raises(ValueError, match=words):
        fd.deblur(noisy(8, 8), psf, model)


@pytest.mark.slow
@pytest.mark.parametrize("colour", [False, True])
def test_plug_and_play_beats_tv2_and_its_borders_do_not_ring(colour):
    scene, psf = scenes.photo("astronaut")[30:190, 150:310], scenes.gaussian_psf()
    scene = scene if colour else scene.mean(2)
    clean = scene[8:-8, 8:-8]
    f = scenes.gaussian(ndimage.convolve(scene, psf, axes=(0, 1))[8:-8, 8:-8], 0.01)
    ours, rival = fd.deblur(f, psf), fd.deblur(f, psf, "tv2")
    np.testing.assert_array_equal(fd.deblur(f, psf, "learned"), ours)
    assert scenes.psnr(clean, ours) > scenes.psnr(clean, rival)
    rim = np.pad(np.zeros((136, 136), bool), 4, constant_values=True)
    assert scenes.mse(clean[rim], ours[rim]) < 1.1 * scenes.mse(clean[rim], rival[rim])
