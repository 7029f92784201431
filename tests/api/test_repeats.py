"""A small call that is repeated reuses its plan, and still looks at its own pixels."""

import warnings

import numpy as np
import pytest

import fastdenoise as fd
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.run import planning, repeats
from tests.conftest import noisy, partly_slow

MODELS = {
    "tv": fd.TV(0.1),
    "tv2": fd.TV2(0.1),
    "tl1": fd.TL1(0.1, 0.5),
    "scad": fd.SCAD(0.1),
    "learned": fd.Learned(noise=NoiseProfile((0.5,), (0.1,))),
    "stabilized": fd.Stabilized(fd.TV(0.1), 1.0, 0.1),
}


@pytest.fixture(autouse=True)
def _nothing_kept(monkeypatch):
    monkeypatch.setattr(repeats._local, "calls", {})


@pytest.mark.parametrize("name", partly_slow(list(MODELS), ("tv", "tl1", "learned")))
def test_a_repeat_plans_nothing_and_gives_what_a_first_call_does(name, monkeypatch):
    holed = np.where(noisy(50, 60, seed=3) > 0.9, np.nan, noisy(50, 60))
    images, firsts = [noisy(50, 60), 3 * noisy(60, 50, seed=1).T, holed, np.ones((50, 60))], []
    for image in images:
        repeats._local.calls.clear()
        firsts.append(fd.solve(image, MODELS[name]))
    monkeypatch.setattr(planning, "plan", None)
    results = [fd.solve(image, MODELS[name]) for image in images]
    for result, first, image in zip(results, firsts, images, strict=True):
        np.testing.assert_array_equal(result.image, first.image)
        assert (repr(result), result.solver) == (repr(first), first.solver)
        assert not np.shares_memory(result.image, image)
    assert fd.denoise(images[0], MODELS[name], out=images[0]) is images[0]
    np.testing.assert_array_equal(images[0], firsts[0].image)


def test_each_repeat_warns_of_its_own_pixels():
    plain = noisy(64, 64)
    filled = np.where(np.arange(64) < 9, -9999, plain)
    mosaic = plain + np.tile([[0, 1], [1, 0.3]], (32, 32))
    for _ in range(2):
        for image, words in (filled, "fill value"), (mosaic, "Bayer"), (1e4 * plain, "far below"):
            with pytest.warns(UserWarning, match=words):
                fd.denoise(image, fd.TV(0.1))
            with warnings.catch_warnings(action="error"):
                fd.denoise(plain, fd.TV(0.1))
        with pytest.warns(UserWarning, match="barely changes"):
            fd.denoise((plain * 100).clip(0).astype("u1"), fd.TV(0.1))
        with pytest.warns(fd.ConvergenceWarning):
            fd.denoise(plain, fd.TV(0.1), max_iter=2)
        with pytest.warns(UserWarning, match="sigma has no effect"):
            fd.denoise(plain, fd.TV(0.1), sigma=1)


def test_what_may_change_is_not_kept():
    f = noisy(40, 40)
    for model, options in ("tv", {}), (fd.TV(), {}), (fd.TV(0.1), {"mask": f > 0.9}):
        fd.denoise(f, model, **options)
    assert not repeats._local.calls
    for weight in range(1, 20):
        fd.denoise(f, fd.TV(weight / 100), max_iter=1, tol=0)
    assert len(repeats._local.calls) == repeats.MOST_KEPT
    with pytest.raises(ValueError, match="whole number"):
        fd.denoise(f, fd.TV(0.19), max_iter=True, tol=0)
    with pytest.raises(ValueError, match="out has shape"):
        fd.denoise(f, fd.TV(0.19), max_iter=1, tol=0, out=np.empty((2, 2)))


def test_denoise_refuses_a_history_even_after_solve_has_made_the_same_call():
    fd.solve(noisy(32, 32), fd.TV(0.1), history=True)
    with pytest.raises(TypeError, match="history"):
        fd.denoise(noisy(32, 32), fd.TV(0.1), history=True)
