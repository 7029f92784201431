"""TV and L1/TV inside the user's own compiled code."""

import numba
import numpy as np
import pytest

import fastdenoise as fd
from fastdenoise.jit import l1tv, tv
from tests import naive
from tests.conftest import noisy, slow

HOLED = np.where(noisy(40, 37, seed=1) > 0.85, np.nan, noisy(40, 37))
IMAGES = [
    noisy(40, 37),
    HOLED,
    noisy(37, 40).T,
    noisy(2, 50),
    np.ones((5, 6)),
    noisy(150, 2000),
    slow(noisy(7, 20, 33)),
    slow(1e9 * noisy(64, 64).astype("f4")),
    slow((200 * noisy(32, 48).clip(0, 1)).astype("u1")),
]


@pytest.mark.parametrize("image", IMAGES)
def test_they_are_the_solvers_formulas(image):
    span, counted = float(np.nanmax(image) - np.nanmin(image)), {"tol": 0, "max_iter": 120}
    near = {"atol": span * (1e-9 if image.dtype == float else 1e-4), "strict": True}
    expected = fd.denoise(image, fd.TV(span / 10), **counted)
    np.testing.assert_allclose(tv(image, span / 10, 120), expected, **near)
    expected = fd.denoise(image, fd.L1TV(0.7, detect=False, data_range=span or 1), **counted)
    np.testing.assert_allclose(l1tv(image, 0.7, 120), expected, **near)


@pytest.mark.parametrize("shape", [(12, 15), (1, 20), (20, 1)])
def test_tv_reaches_the_minimiser(shape):
    f = noisy(*shape)
    np.testing.assert_allclose(tv(f, 0.1, 3000), naive.tv(f, 0.1)[0], atol=1e-4)


def test_they_run_inside_prange():
    @numba.njit(parallel=True)
    def each(frames, out):
        for k in numba.prange(len(frames)):
            tv(l1tv(frames[k], 0.5, 20), 0.1, 30, out[k])

    frames = noisy(6, 24, 31)
    each(frames, out := np.empty_like(frames))
    np.testing.assert_array_equal(out, [tv(l1tv(one, 0.5, 20), 0.1, 30) for one in frames])
    one = frames[0].copy()
    assert tv(one, 0.1, 30, out=one) is one
    np.testing.assert_array_equal(one, tv(frames[0], 0.1, 30))


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((noisy(9), 0.1, 5), TypeError, "2 or 3 axes"),
        ((1j * HOLED, 0.1, 5), TypeError, "must be real"),
        ((HOLED, 0.1, 2.5), TypeError, "whole number"),
        ((HOLED, 0.1, 5, np.empty((40, 37), int)), TypeError, "writable float array"),
        ((np.ma.masked_invalid(HOLED), 0.1, 5), TypeError, "masked"),
        ((HOLED, -1, 5), ValueError, "not negative"),
        ((HOLED, 0.1, 0), ValueError, "at least one iteration"),
        ((HOLED, 0.1, 5, np.empty((4, 4))), ValueError, "the image's shape"),
    ],
)
def test_bad_arguments_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        tv(*arguments)


def test_colour_is_not_taken_for_a_volume():
    with pytest.raises(ValueError, match="means colour"):
        fd.jit.tv(np.zeros((8, 8, 3)), 0.1, 5)
