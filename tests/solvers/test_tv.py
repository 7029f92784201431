"""TV and TV2 against CVXPY, and the stencil engine against itself."""

import cvxpy as cp
import numpy as np
import pytest
from skimage import metrics, restoration

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.solvers.admm import u_step
from fastdenoise.solvers.primal_dual import coarse, dual
from fastdenoise.solvers.shared import grid, schedule
from tests import naive
from tests.conftest import noisy

EXACT = {"tol": 1e-4, "max_iter": 100_000, "channel_axis": None}


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize(
    ("shape", "model", "spacing"),
    [
        ((41,), fd.TV(0.2), None),
        ((41,), fd.TV2(0.1, 0.5), None),
        ((13, 17), fd.TV(0.1), None),
        ((2, 16), fd.TV(0.1), None),
        ((13, 17), fd.TV(0.1, isotropic=False), None),
        ((13, 17), fd.TV2(0.05, 0.5), None),
        ((13, 17), fd.TV(np.linspace(0, 0.3, 13 * 17).reshape(13, 17)), None),
        ((8, 8, 8), fd.TV(0.1), None),
        ((8, 8, 8), fd.TV(0.1), (3, 1, 1.5)),
        ((8, 8, 8), fd.TV2(0.05), (3, 1, 1.5)),
    ],
)
def test_minimiser_objective_and_bound_match_cvxpy(shape, model, spacing, boundary):
    f = noisy(*shape)
    terms = {name: value for name, value in model.values().items() if name != "weight"}
    exact, value = naive.tv(
        f, model.weight, **terms, periodic=boundary == "periodic", spacing=spacing
    )
    result = fd.solve(f, model, boundary=boundary, spacing=spacing, **EXACT)
    np.testing.assert_allclose(result.image, exact, atol=1e-4)
    assert result.objective == pytest.approx(value, rel=1e-6)
    for iterations in (1, 7, 40):
        early = fd.solve(f, model, boundary=boundary, spacing=spacing, tol=0, max_iter=iterations)
        assert scenes.mse(early.image, exact) ** 0.5 <= early.error_bound


def test_the_bound_holds_in_float32_and_is_not_loose():
    f = noisy(24, 24).astype(np.float32)
    exact, _ = naive.tv(f.astype(float), 0.1)
    for tol in (0.05, 1e-7):
        result = fd.solve(f, fd.TV(0.1), tol=tol)
        assert scenes.mse(result.image, exact) ** 0.5 <= result.error_bound < 0.006


def test_missing_pixels_drop_their_differences():
    f, valid = noisy(12, 14), np.random.default_rng(1).random((12, 14)) > 0.15
    result = fd.denoise(f, fd.TV(0.1), mask=~valid, **EXACT)
    np.testing.assert_allclose(result, naive.tv(f, 0.1, valid=valid)[0], atol=1e-4)


def test_coupled_channels_share_one_norm():
    f, us = noisy(2, 9, 10), [cp.Variable(90), cp.Variable(90)]
    fit = sum(cp.sum_squares(u - one.ravel()) for u, one in zip(us, f, strict=True)) / 2
    naive.minimise(fit + 0.1 * naive.total(naive.operator("gradient", (9, 10)), us))
    result = fd.denoise(f, fd.TV(0.1), color="coupled", **EXACT | {"channel_axis": 0})
    np.testing.assert_allclose(result.reshape(2, -1), [u.value for u in us], atol=1e-4)


def test_rgb_is_solved_as_luma_and_chroma():
    f = np.moveaxis(noisy(3, 12, 12), 0, -1)
    basis = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
    parts = [naive.tv(f @ row, w)[0] for row, w in zip(basis, (0.05, 0.1, 0.1), strict=True)]
    result = fd.denoise(f, fd.TV(0.05), **EXACT | {"channel_axis": "auto"})
    np.testing.assert_allclose(result, np.stack(parts, -1) @ basis, atol=1e-4)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
@pytest.mark.parametrize("model", [fd.TV(0.1), fd.TV2(0.05)], ids=repr)
@pytest.mark.parametrize("shape", [(301, 450), (70, 41, 150)])
def test_blocking_and_threads_change_no_bit(monkeypatch, shape, model, boundary):
    f, options = noisy(*shape), {"tol": 0, "max_iter": 14, "boundary": boundary}
    if len(shape) == 3:
        options["spacing"] = (3, 1, 1.5)
    # A callback makes each iteration a pass of its own.
    expected = fd.denoise(f, model, threads=1, callback=lambda _: False, **options)
    monkeypatch.setattr(schedule, "STRIP_BYTES", 1)
    monkeypatch.setattr(grid, "_passes", grid._passes.__wrapped__)
    monkeypatch.setattr("fastdenoise.solvers.shared.grid.Grid.threads", 5)
    np.testing.assert_allclose(fd.denoise(f, model, **options), expected, rtol=0, atol=1e-14)


def test_a_large_image_has_work_for_64_cores():
    domain = schedule.Domain(4096, 1, 4096, 256, 5, False)
    steps = tuple(schedule.Step(k % 2, k // 2, k % 2, 1 - k % 2, 0) for k in range(88))
    assert {len(one.phases[0]) for one in schedule.plan(domain, 64, steps)} == {64}
    assert u_step.tiling((4096, 1, 4096), False, (3, 0, 3), np.dtype("f4")).tiles >= 64


def test_the_default_is_accurate_on_a_photograph(camera):
    f = scenes.gaussian(camera, 0.1)
    exact = fd.denoise(f.astype(float), fd.TV(0.1), tol=2e-3)
    assert scenes.mse(fd.denoise(f, fd.TV(0.1)), exact) ** 0.5 <= 2e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "options"),
    [
        (noisy(40, 53), {}),
        (noisy(40, 53), {"weight": 0.4, "eps": 1e-6, "max_num_iter": 37}),
        (noisy(40, 53), {"eps": 0, "max_num_iter": 5}),
        (noisy(60), {}),
        (noisy(1, 60), {}),
        (noisy(9, 10, 3), {}),
        (noisy(20, 21, 3), {"channel_axis": -1}),
        ((noisy(30, 30) * 200).clip(0).astype(np.uint8), {}),
        ((noisy(30, 30) * 9000 - 4000).astype(np.int16), {}),
    ],
)
def test_compat_gives_scikit_images_result(image, options):
    ours = fd.compat.denoise_tv_chambolle(image, **options)
    theirs = restoration.denoise_tv_chambolle(image, **options)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    ("shape", "axis"), [((30, 41), None), ((20, 21, 3), -1), ((9, 9, 9), None)]
)
def test_metrics_agree_with_scikit_image(shape, axis):
    a, b = noisy(*shape), noisy(*shape, seed=1)
    assert fd.metrics.psnr(a, b, data_range=1) == pytest.approx(
        metrics.peak_signal_noise_ratio(a, b, data_range=1)
    )
    expected = metrics.structural_similarity(a, b, data_range=1, channel_axis=axis)
    assert fd.metrics.ssim(a, b, data_range=1) == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "axis"), [((30, 41), None), ((20, 21, 3), -1)])
def test_ssims_gaussian_window_is_that_of_wang_et_al(shape, axis):
    a, b = noisy(*shape), noisy(*shape, seed=1)
    paper = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    expected = metrics.structural_similarity(a, b, data_range=1, channel_axis=axis, **paper)
    assert fd.metrics.ssim(a, b, 1, window="gaussian") == pytest.approx(expected)


def test_metrics_take_their_range_from_integers_and_skip_missing_pixels():
    assert fd.metrics.psnr(np.uint8([0, 255]), np.uint8([255, 0])) == 0
    assert fd.metrics.psnr([0, np.nan], [0.1, 5], data_range=1) == pytest.approx(20)
    with pytest.raises(ValueError, match="data_range"):
        fd.metrics.psnr([0.0], [1.0])


def test_the_bound_is_over_the_pixels_that_are_there():
    f = noisy(400, 300)
    padded = np.pad(f, ((0, 0), (0, 600)), constant_values=np.nan)
    bounds = [fd.solve(one, fd.TV(0.1), tol=0, max_iter=20).error_bound for one in (f, padded)]
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-3)


def test_one_odd_pixel_in_a_constant_image_is_smoothed():
    f = np.zeros((64, 64))
    f[20, 31] = 1
    assert fd.denoise(f, fd.TV(0.1)).max() == pytest.approx(1 - 0.1 * (2 + 2**0.5), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", [fd.TV(0.1), fd.TV2(0.05), fd.TL1(0.1)], ids=repr)
@pytest.mark.parametrize("shape", [(23, 50), (400, 2700)], ids=["one kernel", "rings"])
def test_the_fast_routes_change_no_bit(shape, model):
    f = noisy(*shape).astype(np.float32)
    expected, result = fd.solve(f, model, callback=lambda _: False), fd.solve(f, model)
    np.testing.assert_array_equal(result.image, expected.image)
    np.testing.assert_array_equal(fd.denoise(f, model), expected.image)
    assert (result.objective, result.error_bound) == pytest.approx(
        (expected.objective, expected.error_bound)
    )


def test_rings_go_on_when_the_sample_was_too_hopeful(monkeypatch):
    f = noisy(400, 2700).astype(np.float32)
    monkeypatch.setattr(dual, "_sampled_count", lambda *_: 4)
    result = fd.solve(f, fd.TV(0.1))
    assert result.iterations > 16
    np.testing.assert_array_equal(
        result.image, fd.denoise(f, fd.TV(0.1), tol=0, max_iter=result.iterations)
    )


def test_each_item_of_a_batch_stops_by_itself():
    stack = (noisy(40, 48, 50) * np.geomspace(0.1, 3, 40)[:, None, None]).astype(np.float32)
    stack[3], stack[7, 4, 4] = 1, np.nan
    each, result = (
        [fd.solve(f, fd.TV(0.1)) for f in stack],
        fd.solve(stack, fd.TV(0.1), batch_axes=0),
    )
    assert len({one.iterations for one in each}) > 5
    np.testing.assert_array_equal(result.image, [one.image for one in each])
    assert result.objective == pytest.approx(sum(one.objective for one in each))


def test_a_small_call_still_warns():
    f = noisy(30, 30)
    with pytest.warns(fd.ConvergenceWarning):
        fd.denoise(f, fd.TV(0.1), max_iter=3)
    f[:4] = -9999
    with pytest.warns(UserWarning, match="fill value"):
        fd.denoise(f, fd.TV(0.1))


@pytest.mark.parametrize("shape", [(131, 177), (33, 35, 37)])
def test_a_coarse_start_saves_iterations_and_keeps_the_proof(shape, monkeypatch):
    f = noisy(*shape).astype(np.float32)
    result = fd.solve(f, fd.TV(0.5))
    monkeypatch.setattr(coarse, "MOST_LEVELS", 0)
    assert result.iterations < 0.6 * fd.solve(f, fd.TV(0.5)).iterations
    exact = fd.denoise(f.astype(float), fd.TV(0.5), tol=5e-3)
    assert scenes.mse(result.image, exact) ** 0.5 <= result.error_bound < 0.007


def test_a_background_of_almost_zero_does_not_set_the_scale():
    f = noisy(60, 200)
    f[:, :140] *= 1e-30
    np.testing.assert_allclose(
        fd.denoise(f.astype("f4"), fd.TV(0.1)), fd.denoise(f, fd.TV(0.1)), atol=1e-5
    )
