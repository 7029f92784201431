"""A user's own penalty, against the built-in ones and plain NumPy."""

import math
import pickle

import dask.array as da
import numba
import numpy as np
import pytest
from scipy import ndimage, sparse

import fastdenoise as fd
from benchmarks import scenes
from tests import naive
from tests.conftest import noisy, slow

F, COUNTED = noisy(33, 47), {"tol": 0, "max_iter": 30}


def soft(z, step):
    return math.copysign(max(abs(z) - step, 0.0), z)


def transformed(t):
    return 0.5 * abs(t) / (0.5 + abs(t))


def uneven(t):
    return 2 * t if t > 0 else -t / 2


@pytest.mark.parametrize("dtype", ["f8", slow("f4")])
@pytest.mark.parametrize("prox", [soft, None])
def test_the_absolute_value_runs_the_papers_iteration(prox, dtype):
    expected = naive.admm(F, lambda z: np.sign(z) * (abs(z) - 0.1 / 3).clip(0), 3, 30)
    result = fd.denoise(F.astype(dtype), fd.Penalized(0.1, abs, prox), **COUNTED)
    np.testing.assert_allclose(result, expected, atol=1e-5 if prox else 1e-4)


@pytest.mark.parametrize(
    ("image", "options"),
    [
        (F, {}),
        (F[0], {}),
        slow(F, {"boundary": "periodic"}),
        slow(F, {"mask": noisy(33, 47, seed=1) > 0.8, "spacing": (2, 1)}),
        slow(noisy(9, 20, 31), {}),
        slow(np.dstack([F, F[::-1], 1 - F]), {}),
        slow(noisy(300, 400), {}),
    ],
)
def test_a_tabulated_penalty_matches_tl1(image, options):
    own = fd.solve(image, fd.Penalized(0.1, transformed), **COUNTED, **options)
    built_in = fd.solve(image, fd.TL1(0.1, 0.5), **COUNTED, **options)
    np.testing.assert_allclose(own.image, built_in.image, atol=2e-4)
    assert own.objective == pytest.approx(built_in.objective, rel=1e-4)


def test_a_penalty_may_tell_rises_from_falls():
    def prox(z):
        return z - z.clip(-0.1 / 6, 0.2 / 3)

    result = fd.denoise(F, fd.Penalized(0.1, uneven), **COUNTED)
    np.testing.assert_allclose(result, naive.admm(F, prox, 3, 30), atol=1e-4)


@pytest.mark.parametrize("gain", [1, 1e-6, 1e6])
def test_a_quadratic_penalty_solves_its_linear_system_in_any_units(gain):
    grad = sparse.vstack(naive.operator("gradient", F.shape))
    expected = sparse.linalg.spsolve(
        (sparse.eye_array(F.size) + 4 * grad.T @ grad).tocsc(), F.ravel()
    )
    result = fd.denoise(gain * F, fd.Penalized(2, np.square), tol=1e-7)
    np.testing.assert_allclose(result.ravel() / gain, expected, atol=1e-5)


def test_scale_stretches_the_penalty():
    stretched = fd.solve(255 * F, fd.Penalized(25.5, transformed, scale=255), **COUNTED)
    plain = fd.solve(F, fd.Penalized(0.1, transformed), **COUNTED)
    np.testing.assert_allclose(stretched.image / 255, plain.image, atol=1e-4)
    assert stretched.objective == pytest.approx(255**2 * plain.objective, rel=1e-5)


def test_a_changed_variable_is_not_missed():
    a = 0.5

    def value(t):
        return a * abs(t) / (a + abs(t))

    fd.denoise(F, model := fd.Penalized(0.1, value), **COUNTED)
    a = 3.0
    expected = fd.denoise(F, fd.TL1(0.1, 3.0), **COUNTED)
    np.testing.assert_allclose(fd.denoise(F, model, **COUNTED), expected, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("value", [abs, lambda t: 300 * abs(t), np.square])
def test_the_chosen_weight_is_near_the_best(value):
    f = 255 * scenes.gaussian(clean := scenes.tiled(512)[100:292, 150:342], 0.08)
    found = fd.solve(f, fd.Penalized(value=value))
    weights = found.model.weight * np.array([0.3, 0.6, 1.6, 3])
    others = [
        scenes.psnr(clean, fd.denoise(f, found.model.replace(weight=w)) / 255) for w in weights
    ]
    assert scenes.psnr(clean, found.image / 255) > max(others) - 0.1


@pytest.mark.slow
def test_it_deblurs_and_serves_as_a_prox():
    psf, clean = scenes.gaussian_psf(), scenes.squares(64)
    f = scenes.gaussian(ndimage.convolve(clean, psf), 0.01)
    own, built_in = fd.Penalized(0.002, transformed, rho=0.02), fd.TL1(0.002, 0.5, 0.02)
    np.testing.assert_allclose(
        fd.deblur(f, psf, own, **COUNTED), fd.deblur(f, psf, built_in, **COUNTED), atol=5e-3
    )
    assert (
        scenes.psnr(clean, fd.deblur(f, psf, fd.Penalized(value=abs))) > scenes.psnr(clean, f) + 5
    )
    prox = fd.Prox(fd.Penalized(0.1, abs, soft), F.shape, "f8", tol=1e-6)
    assert prox.value(F) == pytest.approx(0.1 * sum(abs(np.diff(F, axis=a)).sum() for a in (0, 1)))
    for tau in (1, 2):
        np.testing.assert_allclose(prox(F, tau), naive.tv(F, 0.1 * tau, False)[0], atol=1e-3)


@pytest.mark.slow
def test_tiles_give_the_whole_image_and_a_file(tmp_path):
    f, model = noisy(400, 520).astype("f4"), fd.Penalized(0.1, transformed)
    whole = fd.denoise(f, model, **COUNTED)
    lazy = fd.denoise(da.from_array(f, 200), model, **COUNTED)
    np.testing.assert_allclose(lazy.compute(), whole, atol=1e-3)
    for name in ("out.tif", "out.zarr"):
        fd.denoise_large(f, tmp_path / name, model, memory="12MB", **COUNTED)
        np.testing.assert_allclose(np.asarray(fd.io.read(tmp_path / name)), whole, atol=1e-3)


@pytest.mark.slow
def test_tuning_keeps_what_is_fixed():
    clean = scenes.squares(48)
    f = scenes.gaussian(clean, 0.1)
    tried = fd.tune(f, fd.TL1(a=1), clean, fixed=("a",), trials=6).trials
    assert {one.model.a for one in tried} == {1}
    assert len({one.model.weight for one in tried}) == len({one.model.rho for one in tried}) == 6
    tried = fd.tune(f, fd.Penalized(0.1, abs, soft), clean, fixed="weight", trials=4).trials
    assert ({one.model.weight for one in tried}, len({one.model.rho for one in tried})) == (
        {0.1},
        4,
    )
    with pytest.raises(ValueError, match="fixed names 'b', but tl1 has only weight, a"):
        fd.tune(f, "tl1", clean, fixed=("b",))
    with pytest.raises(ValueError, match="all that can be tuned is fixed"):
        fd.tune(f, "tv", clean, fixed=("weight",))


@pytest.mark.parametrize(
    ("functions", "error", "words"),
    [
        ((lambda t: transformed(t), None), TypeError, "cannot compile Penalized's value"),
        ((lambda t: "big", None), TypeError, "cannot compile Penalized's value"),
        ((abs, lambda z: z), TypeError, "cannot compile Penalized's prox"),
        ((abs, lambda z, step: z * (abs(z) > step)), ValueError, "is less at x ="),
        ((abs, lambda z, step: z * max(1 - 2 * step / abs(z), 0)), ValueError, "is less at x ="),
        (
            (abs, lambda z, step: z / abs(z) * max(abs(z) - step, 0)),
            ValueError,
            r"prox\(0, .* is nan",
        ),
        ((lambda t: t, None), ValueError, "t is signed"),
        ((lambda t: math.sqrt(t), None), ValueError, "must be finite"),
        ((lambda t: math.sin(20 * t) ** 2, None), ValueError, "needs a prox"),
    ],
)
def test_a_wrong_function_is_refused_with_the_cause(functions, error, words):
    with pytest.raises(error, match=words):
        fd.denoise(F, fd.Penalized(0.1, *functions))


def test_it_pickles_but_has_no_json():
    model = fd.Penalized(0.1, numba.njit(transformed))
    np.testing.assert_array_equal(
        fd.denoise(F, pickle.loads(pickle.dumps(model))), fd.denoise(F, model)
    )
    with pytest.raises(TypeError, match="no JSON form"):
        model.to_json()
    with pytest.raises(ValueError, match="no JSON form"):
        fd.model_from_json('{"model": "penalized", "parameters": {"value": {"function": "abs"}}}')
    with pytest.raises(ValueError, match="must be a function"):
        fd.model_from_json('{"model": "penalized", "parameters": {"value": "abs"}}')
