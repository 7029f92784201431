"""The network: its kernels against plain NumPy, what it must not invent, and its files."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.common.profiles import NoiseProfile
from fastdenoise.kernels import bands, layers, program
from fastdenoise.models import records
from fastdenoise.pipeline import stored
from fastdenoise.solvers.network import networks, packing, planes
from tests.conftest import python, slow
from tests.naive_network import OPPONENT, correction
from training.recipes import RECIPES

SHIPPED = networks.load("stencil-1")
# Noise that grows with brightness and is correlated along x, so that every input counts.
UNEVEN = NoiseProfile((0.1, 0.4, 0.5, 0.7), (0.04, 0.08, 0.09, 0.12), np.linspace(0.7, 1.6, 10))
WHITE = fd.Learned(noise=NoiseProfile((0.5,), (0.1,)), network="stencil-1")
EACH_NETWORK = pytest.mark.parametrize("name", networks.SHIPPED)


def picture(height, width, seed=0):
    return scenes.gaussian(scenes.tiled(1024)[90 : 90 + height, :width], 0.1, seed)


@EACH_NETWORK
@pytest.mark.parametrize("shape", [(2, 2), (5, 37), (16, 16), (33, 200), (130, 97), (420, 640)])
def test_the_kernels_match_plain_numpy(shape, name):
    f, model = picture(*shape), fd.Learned(noise=UNEVEN, network=name)
    expected = f + correction(networks.load(name).kinds["grey"], f[..., None], [UNEVEN])[..., 0]
    np.testing.assert_allclose(fd.denoise(f, model), expected, atol=1e-5)


@EACH_NETWORK
def test_colours_and_slices_match_plain_numpy(name):
    kinds, model = networks.load(name).kinds, fd.Learned(noise=UNEVEN, network=name)
    f, noise = scenes.gaussian(scenes.photo("chelsea")[:75, :110], 0.1), (UNEVEN, *WHITE.noise * 2)
    expected = f + correction(kinds["colour"], f @ OPPONENT.T, noise) @ OPPONENT
    np.testing.assert_allclose(fd.denoise(f, model.replace(noise=noise)), expected, atol=1e-5)
    f = scenes.gaussian(scenes.volume(40)[14:20], 0.1)
    result = fd.denoise(f, model, spacing=(2, 1, 1))
    planes = np.dstack([f[1], f[0], f[2], 0 * f[0], f[3], 0 * f[0], f[4]])
    change = correction(kinds["volume"], planes, [UNEVEN], [np.log(2), 0, 0, -1, 0, -1, 0])
    np.testing.assert_allclose(result[1], f[1] + change[..., 0], atol=1e-5)


def replanned(monkeypatch, band, threads=1):
    """Even a small image then runs in bands."""
    planned = bands.plan_for.__wrapped__
    monkeypatch.setattr(bands, "BAND_PIXELS", band)
    monkeypatch.setattr(bands, "WHOLE_PIXELS", 0)
    monkeypatch.setattr(bands, "plan_for", lambda *given: planned(*given[:3], threads))
    monkeypatch.setattr("fastdenoise.solvers.network.planes.TURNS", 10**6)


@EACH_NETWORK
@pytest.mark.parametrize("threads", [1, 2, 8])
@pytest.mark.parametrize("band", [1, 2**14])
def test_jobs_give_the_same_image_in_any_order_that_the_plan_allows(
    monkeypatch, band, threads, name
):
    f, model, run = picture(150, 820), WHITE.replace(network=name), program.kernel(1)
    expected = fd.denoise(f, model)
    replanned(monkeypatch, band, threads)

    def latest_first(_tasks, turns, _counters, kinds, table, tensors, *arrays, **_more):
        jobs, starts = np.arange(turns[-1, bands.JOB]), turns[:, bands.JOB]
        own = np.searchsorted(starts, jobs, "right") - 1
        layer, first, end, rows, wide, start, beside, follows = turns[own].T
        width = tensors[layer, layers.WIDTH]
        left = (jobs - start) // -(-(end - first) // rows) * wide
        left, right = left / width, (left + wide) / width
        touches = (left[:, None] <= right) & (right[:, None] >= left)
        needs = own < (own - beside)[:, None]
        needs |= (own == own[:, None] - 1) & touches & (follows > 0)[:, None]
        pending = needs.sum(axis=1)
        while not pending.all():
            job = np.flatnonzero(pending == 0)[-1]
            pending -= needs[:, job] | (jobs == job)
            # All of the turn's other jobs seem to be taken.
            counters = program.counters_for(alone := turns[own[job] : own[job] + 2])
            counters[0] = job - start[job] + (starts[own[job] + 1] - job - 1 << program._BITS)
            run(1, alone, counters, kinds, table, tensors, *arrays)
        assert (pending < 0).all()

    monkeypatch.setattr(program, "kernel", lambda _written: latest_first)
    np.testing.assert_allclose(fd.denoise(f, model), expected, atol=1e-5)


@EACH_NETWORK
def test_the_plan_for_any_number_of_threads_gives_the_same_bits(monkeypatch, name):
    f, model, planned = picture(200, 420), WHITE.replace(network=name), bands.plan_for
    expected = fd.denoise(f, model, threads=1)
    for threads in (2, 5, 32):
        monkeypatch.setattr(bands, "plan_for", lambda *given, n=threads: planned(*given[:3], n))
        np.testing.assert_array_equal(fd.denoise(f, model), expected)


def test_a_pipeline_has_few_barriers_and_rings_do_not_grow_with_the_height():
    shape = SHIPPED.shapes["grey"]
    plan = bands.plan_for(shape, 2048, 2048, 16)
    assert plan.barriers < len(plan.turns) / 10
    assert bands.plan_for(shape, 1024, 2048).arena == bands.plan_for(shape, 8192, 2048).arena


@pytest.mark.parametrize("shape", [(37, 53), (300, 410)])
def test_nothing_is_read_before_it_is_written(monkeypatch, shape):
    f = picture(*shape)
    expected = fd.denoise(f, WHITE)
    for module in (packing, planes):
        monkeypatch.setattr(module, "aligned", lambda size, dtype: [np.full(size, np.nan, dtype)])
    np.testing.assert_array_equal(fd.denoise(f, WHITE, progress=False), expected)


def test_a_users_widest_network_matches_plain_numpy(tmp_path):
    rng, arrays = np.random.default_rng(0), {}
    for kind in networks.PLANES:
        for name, shape in networks.layer_shapes(networks.shape_of(kind, (128, 80))).items():
            arrays[f"{kind}/{name}"] = rng.normal(0, 0.02, shape).astype("f4")
    np.savez(path := tmp_path / "wide.npz", **arrays)
    f, kinds = picture(70, 230), networks.load(str(path)).kinds
    expected = f + correction(kinds["grey"], f[..., None], [UNEVEN])[..., 0]
    result = fd.denoise(f, fd.Learned(noise=UNEVEN, network=str(path)))
    np.testing.assert_allclose(result, expected, atol=1e-5)


@EACH_NETWORK
def test_the_reach_is_a_bound(name):
    network = networks.load(name)
    f = picture(16, 400).astype(float)[..., None]
    far = f.copy()
    far[:, : 192 - network.reach] = far[:, 208 + network.reach :] = 5
    before, after = (correction(network.kinds["grey"], x, WHITE.noise) for x in (f, far))
    assert abs(after - before)[:, 192:208].max() < 1e-12 < abs(after - before)[:, 176:192].max()


def test_threads_do_not_change_a_bit():
    f, stack = picture(500, 420), np.array([picture(64, 80, seed) for seed in range(9)])
    expected = fd.denoise(f, WHITE, threads=1)
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda count: fd.denoise(f, WHITE, threads=count), (2, None, 2)):
            np.testing.assert_array_equal(result, expected)
    each = [fd.denoise(image, WHITE) for image in stack]
    np.testing.assert_array_equal(fd.denoise(stack, WHITE, batch_axes=0), each)


@pytest.mark.parametrize(
    "options", [{}, slow({"boundary": "periodic"}), slow({"mask": picture(530, 710, 1) > 0.85})]
)
def test_tiles_and_dask_give_the_whole_image(options):
    f = picture(530, 710)
    whole = fd.solve(f, "learned", **options)
    tiled = fd.denoise_large(f, np.empty_like(f), "learned", memory="36MB", **options)
    assert tiled.model == whole.model
    np.testing.assert_allclose(tiled.image, whole.image, atol=2e-4)
    lazy = fd.denoise(da.from_array(f, (130, 77)), "learned", **options)
    np.testing.assert_allclose(lazy.compute(), whole.image, atol=2e-4)


def test_a_volume_in_tiles_and_across_any_axis():
    f = scenes.gaussian(scenes.volume(48)[:40], 0.1)
    whole = fd.solve(f, "learned", spacing=(2, 1, 1))
    lazy = fd.denoise(da.from_array(f, (4, 48, 48)), whole.model, spacing=(2, 1, 1))
    np.testing.assert_allclose(lazy.compute(), whole.image, atol=1e-5)
    moved = fd.denoise(np.moveaxis(f, 0, 2), whole.model, spacing=(1, 1, 2))
    np.testing.assert_array_equal(np.moveaxis(moved, 2, 0), whole.image)


def test_too_little_memory_for_its_halo_falls_back_only_under_auto():
    f = picture(500, 500)
    with pytest.warns(UserWarning, match="need more memory"):
        assert isinstance(
            fd.denoise_large(f, np.empty_like(f), memory="2MB").model, fd.models.Squared
        )
    with pytest.raises(ValueError, match="too small"):
        fd.denoise_large(f, np.empty_like(f), "learned", memory="2MB")


def test_slices_help_each_other_unless_they_are_far_apart_or_unlike():
    clean = np.array([scenes.photo()[100 + z : 164 + z, 200:264] for z in range(18)])
    f = scenes.gaussian(clean, 0.1)
    alone = fd.denoise(f, WHITE, batch_axes=0)
    assert scenes.psnr(clean, fd.denoise(f, WHITE)) > scenes.psnr(clean, alone) + 0.5
    np.testing.assert_array_equal(fd.denoise(f, WHITE, spacing=(20, 1, 1)), alone)
    f[9] += 5
    np.testing.assert_allclose(fd.denoise(f, WHITE).mean((1, 2)), f.mean((1, 2)), atol=0.01)


def test_pure_noise_comes_back_flat_with_no_pattern():
    f = scenes.gaussian(np.zeros((384, 384), np.float32), 1)
    result = fd.denoise(f, "learned")
    assert result.std() < 0.05
    assert np.ptp(result.reshape(24, 16, 24, 16).mean((0, 2))) < 0.03
    assert abs(fd.denoise(f)).max() < 0.3


def test_a_lone_star_in_blank_noise_is_kept():
    star = 12 * np.exp(-np.square(np.mgrid[-100:156, -60:196]).sum(0) / 4.5).astype(np.float32)
    result = fd.denoise(scenes.gaussian(star, 1))
    assert result[100, 60] > 9
    assert np.std(result - star) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_scene_loses_nothing_against_the_network(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((96, 96)), 12)
    clean = (field / field.std()).astype(np.float32)
    f = scenes.gaussian(clean, 1)
    default, network = (np.std(fd.denoise(f, model) - clean) for model in ("auto", "learned"))
    assert default <= 1.02 * network


def test_padding_and_colours_stay():
    f = np.pad(picture(128, 128), 40)
    assert not fd.denoise(f, "learned")[:32].any()
    for tint in ((0.9, 0.05, 0.1), (0.02, 0.02, 0.03), (3e4, 3e4, 3e4)):
        f = scenes.gaussian(np.full((128, 128, 3), tint, np.float32), 0.1)
        shift = np.mean(fd.denoise(f, "learned") - f, axis=(0, 1), dtype=float)
        assert abs(shift).max() < 0.003


def test_a_known_sigma_is_used_and_the_weight_scales_it():
    f = picture(96, 96)
    told = fd.solve(f, "learned", sigma=0.2)
    assert told.model.noise[0].sigma == (0.2,)
    np.testing.assert_allclose(fd.denoise(f, fd.Learned(2), sigma=0.1), told.image, atol=1e-5)
    f = scenes.gaussian(scenes.photo("coins"), 0.05)
    steps = [abs(np.diff(fd.denoise(f, fd.Learned(w)))).mean() for w in (0, 0.5, 0.8, 1, 1.5, 3)]
    assert (np.diff(steps) < 0).all()


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0.05},
        {"max_iter": 300},
        {"stop": "auto"},
        {"callback": lambda _: False},
        {"boundary": "periodic"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_solvers_option_keeps_auto_variational(options):
    f = picture(128, 328)[:, 200:]
    assert isinstance(fd.solve(f).model, fd.Learned)
    assert fd.solve(f, **options).model == fd.solve(f, "variational", **options).model


def test_a_stored_model_gives_the_same_image_for_ever():
    assert SHIPPED.checksum == "2c7cf6c26c58a3e8"
    assert networks.load("stencil-2").checksum == "baf0ecede91b36c9"
    assert networks.load("fast-1").checksum == "b887511dbd65f351"
    model = fd.solve(picture(64, 64), "learned").model
    stored = json.loads(json.dumps(records.of_model(model)))
    assert stored["parameters"]["network"] == networks.DEFAULT
    assert records.to_model(stored, {}) == pickle.loads(pickle.dumps(model)) == model
    with pytest.raises(FileNotFoundError, match="ships only stencil-1"):
        fd.denoise(picture(64, 64), model.replace(network="stencil-9"))


def test_a_network_of_ones_own(tmp_path):
    f, path = picture(40, 40), tmp_path / "mine.npz"
    arrays = {
        f"{kind}/{name}": a for kind, each in SHIPPED.kinds.items() for name, a in each.items()
    }
    np.savez(path, **arrays | {"grey/last0": arrays["grey/last0"] / 2})
    mine = fd.solve(f, WHITE.replace(network=path))
    assert abs(mine.image - fd.denoise(f, WHITE)).max() > 0.01
    np.savez(path, **arrays)
    with pytest.raises(ValueError, match="has changed since"):
        fd.denoise(f, mine.model)
    content = path.read_bytes()
    spoilers = [
        lambda: path.write_bytes(content[:9000]),
        lambda: path.write_bytes(content[:9000] + b"?" + content[9001:]),
        lambda: path.write_bytes(pickle.dumps(arrays)),
        lambda: np.savez(path, **arrays | {"grey/step3": np.array([print], object)}),
        lambda: np.savez(path, **arrays | {"grey/step3": arrays["grey/step3"] * np.nan}),
        lambda: np.savez(path, **arrays | {"volume/up1": np.zeros(3)}),
        lambda: np.savez(path, **arrays | {"colour/first1": np.zeros((36, 3, 40))}),
    ]
    for spoil in spoilers:
        spoil()
        with pytest.raises(ValueError, match=r"mine\.npz is damaged"):
            fd.denoise(f, fd.Learned(network=path))


def test_fast_chooses_as_the_default_does_and_needs_a_smaller_halo():
    f = picture(200, 200)
    f[np.random.default_rng(0).random(f.shape) < 0.002] = 9
    f[:20] = -999
    usual, fast = (fd.solve(f, name) for name in ("auto", "fast"))
    recipe = stored.to_recipe(usual.model)
    last = recipe.denoiser.replace(network=networks.FAST)
    assert fast.model == stored.to_model(recipe.replace(denoiser=last))
    assert [one.name for one in fd.models.parts(fast.model)][:2] == ["screened", "mixed"]
    assert np.std(fast.image - usual.image) < 0.015
    assert networks.load(networks.FAST).reach < networks.load(networks.DEFAULT).reach


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_has_the_shapes_of_its_network(name):
    widths = {kind: shape.widths for kind, shape in networks.load(name).shapes.items()}
    assert {(stage.kind, stage.widths) for stage in RECIPES[name]} <= widths.items()


def test_the_weights_fit_their_budget():
    assert sum(path.stat().st_size for path in networks.FOLDER.iterdir()) < 3.5e6


@pytest.mark.slow
def test_a_processor_with_narrow_registers_gives_the_same_image(tmp_path):
    np.save(tmp_path / "f.npy", f := picture(40, 60))
    code = "import numpy as np, fastdenoise as fd\n"
    code += "np.save('u.npy', fd.denoise(np.load('f.npy'), 'learned', sigma=0.1, threads=1))"
    python(code, cwd=tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    expected = fd.denoise(f, WHITE.replace(network=networks.DEFAULT))
    np.testing.assert_allclose(np.load(tmp_path / "u.npy"), expected, atol=1e-5)
