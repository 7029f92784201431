"""Options work together, and every runner gives the whole image's result."""

import warnings

import dask.array as da
import numpy as np
import pytest

import fastdenoise as fd
from benchmarks import combinations
from fastdenoise.common import maps
from tests.conftest import noisy, slow


@pytest.mark.parametrize("seed", [k if k in (8, 14, 20) else slow(k) for k in (*range(24), 274)])
def test_a_random_call_keeps_every_promise(seed):
    call = combinations.compose(seed)
    assert not list(combinations.faults(call)), call.story


def test_the_composer_sees_a_runner_that_strays(monkeypatch):
    call = combinations.compose(14)
    monkeypatch.setattr(combinations, "RUNNERS", {"idle": lambda call: call.image})
    assert [fault.split()[:2] for fault in combinations.faults(call)] == [["idle", "differs"]]


@pytest.mark.parametrize("dtype", ["f4", ">f8", "u2"])
@pytest.mark.parametrize("zeros", [0, 1, 500_001, 600_000])
def test_the_median_of_a_large_map_is_exact(dtype, zeros, rng):
    sigma = rng.lognormal(5, 1, (600, 1000)).astype(dtype)
    sigma.reshape(-1)[:zeros] = 0
    assert maps.LevelMap(sigma).usual == (np.median(sigma[sigma > 0]) if sigma.any() else 0)


def test_a_large_map_is_only_read_in_parts(rng):
    class InParts:
        shape, ndim, dtype = (700, 900), 2, np.dtype("f4")

        def __getitem__(self, box):
            assert levels[box].size < levels.size / 2
            return levels[box]

    levels = np.float32(np.add.outer(np.linspace(0.02, 0.1, 700), np.linspace(0, 0.1, 900)))
    f, options = np.float32(noisy(2, 700, 900)), {"batch_axes": 0, "tol": 0, "max_iter": 9}
    whole = fd.solve(f, "tv", sigma=levels, **options)
    tiled = fd.denoise_large(f, np.empty_like(f), "tv", sigma=InParts(), memory="12MB", **options)
    lazy = fd.denoise(da.from_array(f, 240), "tv", sigma=InParts(), **options)
    for result in (tiled.image, lazy.compute(scheduler="sync")):
        assert np.std(result - whole.image) < 0.002


@pytest.mark.parametrize("more", [(), ("--memory", "30MB")], ids=["whole", "streamed"])
def test_a_planes_map_serves_a_file_with_more_axes(command, more):
    levels = np.float32(np.linspace(0, 0.2, 1100) * (np.arange(1000)[:, None] >= 500))
    fd.io.write("in.tif", fd.io.Image(f := np.float32(noisy(2, 1000, 1100)), "ZYX"))
    np.save("map.npy", levels)
    words = "run", "in.tif", "-o", "out.tif", "-m", "tv", "--sigma", "map.npy", "--max-iter", 9
    assert command(*words, "--tol", 0, *more)[0] == 0
    change = fd.io.read("out.tif").data - f
    assert abs(change[:, :480]).max() < 1e-3 < 0.05 < change[:, 520:, 600:].std()


def test_a_batch_of_tensors_is_not_taken_for_a_volume_in_silence():
    with pytest.warns(UserWarning, match="batch_axes=0"):
        fd.denoise(noisy(4, 1, 16, 16), fd.TV(0.1))
    with warnings.catch_warnings(action="error"):
        for advice in ({"batch_axes": 0, "channel_axis": 1}, {"batch_axes": ()}):
            fd.denoise(noisy(4, 1, 16, 16), fd.TV(0.1), **advice)


def test_l1tv_says_when_there_are_no_impulses():
    with pytest.warns(UserWarning, match="no impulses were found"):
        fd.denoise(noisy(96, 96), "l1tv")


@pytest.mark.parametrize("slope", [0.03, 0.3, 30])
def test_a_tilt_does_not_change_the_noise(slope):
    f, plane = noisy(200, 200), np.add.outer(np.arange(200), -0.5 * np.arange(200))
    assert fd.estimate_noise(f + slope * plane).sigma == pytest.approx(0.1, rel=0.1)
