"""The estimator's convolutions, and what it reads where an image has no whole blocks."""

import numpy as np
import pytest
from scipy import ndimage

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.noise import cutting, profiling

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shapes_of(block, weights):
    def of_patch(patch):
        waves = (patch - patch.mean()).ravel() @ weights["filters"]
        energies = waves**2 @ np.exp(weights["groups"]) + 1e-4
        sums = np.log(energies) @ weights["energy"] + waves / energies**0.5 @ weights["share"]
        return np.maximum(sums + weights["energy_bias"], 0)

    def of_square(square):
        quarters = [square[y : y + 4, x : x + 4] for y in (0, 4) for x in (0, 4)]
        halved = sum(square[y::2, x::2] for y in (0, 1) for x in (0, 1)) / 2
        fine = np.concatenate([of_patch(one) for one in (*quarters, halved)])
        return np.maximum(fine @ weights["square"] + weights["square_bias"], 0)

    starts = range(0, len(block), 8)
    each = [of_square(block[y : y + 8, x : x + 8]) for y in starts for x in starts]
    return np.mean(each, axis=0) @ weights["shapes"]


@pytest.mark.parametrize(("count", "side"), [(3, 8), (200, 16)])
def test_the_shapes_are_those_of_a_plain_transcription(count, side):
    blocks = np.random.default_rng(0).laplace(size=(count, side, side))
    expected = [shapes_of(one, profiling._weights()) for one in blocks]
    np.testing.assert_allclose(profiling._shapes(np.float32(blocks))[0], expected, atol=2e-3)


def test_packing_keeps_the_known_pixels_in_the_order_of_their_strips():
    image = np.arange(60.0 * 40).reshape(1, 60, 40)
    image[image % 7 == 0] = np.nan
    strips = np.concatenate([image[0, :, x : x + 16].ravel() for x in (0, 16, 32)])
    known, packed = strips[np.isfinite(strips)], cutting.packed(image)
    assert packed.shape == (1, 1, len(known) // 16, 16)
    np.testing.assert_array_equal(packed.ravel(), known[: packed.size])


def line(row=300):
    return ndimage.zoom(scenes.photo()[row], 10)


def strip():
    return scenes.photo()[300:305]


def sieve():
    photo = scenes.photo()[::2, ::2]
    return np.where(np.random.default_rng(1).random(photo.shape) < 0.4, np.nan, photo)


@pytest.mark.parametrize("scene", [line, strip, sieve])
@pytest.mark.parametrize("sigma", [0.03, 0.15])
def test_white_noise_is_read_without_whole_blocks(scene, sigma):
    noise = fd.estimate_noise(scenes.gaussian(scene(), sigma))
    assert (noise.kind, noise.sigma) == ("white", pytest.approx(sigma, rel=0.15))


READS_LOW = pytest.mark.xfail(reason="among many edges the gain reads a third low", strict=True)


@pytest.mark.parametrize("row", [100, pytest.param(300, marks=READS_LOW)])
def test_shot_noise_on_a_line_has_its_gain(row):
    counts = np.random.default_rng(0).poisson(10 + 200 * line(row))
    (noise,) = fd.estimate_noise(3.0 * counts).channels
    assert noise.gain == pytest.approx(3, rel=0.3)


def test_a_line_of_clean_steps_comes_back_as_it_is():
    steps = np.repeat(np.random.default_rng(0).normal(size=30), 47)
    np.testing.assert_array_equal(fd.denoise(steps), steps)
