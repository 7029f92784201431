"""`Prox`, and the models and data of reconstruction: TGV, counts, bounds, complex and 4-D."""

import pickle
import tracemalloc

import cvxpy as cp
import dask.array as da
import numpy as np
import pylops
import pyproximal
import pytest
from skimage import restoration

import fastdenoise as fd
from benchmarks import scenes
from tests import naive
from tests.conftest import noisy

EXACT = {"tol": 1e-4, "max_iter": 200_000, "channel_axis": None}
SQUARED = [kind(0.1) for kind in fd.models.BY_NAME.values() if issubclass(kind, fd.models.Squared)]
F = noisy(40, 52).astype(np.float32)
GRIDS = [
    ((9, 11), {}),
    ((9, 11), {"periodic": True}),
    ((9, 11), {"valid": np.random.default_rng(0).random((9, 11)) > 0.1}),
    ((5, 5, 6), {"spacing": (2, 1, 1.5)}),
]


def options_for(how):
    boundary = "periodic" if how.get("periodic") else "reflect"
    mask = ~how["valid"] if "valid" in how else None
    return EXACT | {"boundary": boundary, "mask": mask, "spacing": how.get("spacing")}


@pytest.mark.parametrize(("shape", "how"), GRIDS)
def test_tgv_matches_cvxpy(shape, how):
    f, u = noisy(*shape) + np.arange(shape[-1]) / 5, cp.Variable(np.prod(shape))
    value = naive.minimise(
        cp.sum_squares(u - f.ravel()) / 2 + 0.1 * naive.tgv(u, shape, 0.7, **how)
    )
    result = fd.solve(f, fd.TGV(0.1, 0.7), **options_for(how))
    assert result.objective == pytest.approx(value, rel=1e-5)
    np.testing.assert_allclose(result.image.ravel(), u.value, atol=3e-4)


@pytest.mark.parametrize("peak", [1, 300])
@pytest.mark.parametrize(("shape", "how"), GRIDS)
def test_poisson_tv_matches_cvxpy(shape, how, peak):
    f = np.random.default_rng(0).poisson(peak * noisy(*shape) ** 2).astype(float)
    u, known, weight = cp.Variable(f.size), how.get("valid", f >= 0).ravel(), 0.8 / peak**0.5
    fit = cp.sum(u[known]) - f.ravel()[known] @ cp.log(u[known])
    penalty = weight * naive.total(naive.operator("gradient", shape, **how), u)
    value = cp.Problem(cp.Minimize(fit + penalty), [u >= 0]).solve(cp.CLARABEL)
    result = fd.solve(f, fd.PoissonTV(weight), **options_for(how))
    assert result.objective == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(result.image.ravel()[known], u.value[known], atol=3e-3 * peak**0.5)


@pytest.mark.parametrize("name", ["tgv", "poisson"])
def test_a_weight_from_the_data_is_near_the_best_and_tiles_agree(name, camera):
    f, kind = scenes.poisson(camera, 20), fd.models.BY_NAME[name]
    result = fd.solve(f, name)
    tried = (fd.denoise(f, kind(result.model.weight * k)) for k in (0.7, 1.4))
    assert scenes.psnr(camera, result.image) > max(scenes.psnr(camera, u) for u in tried) - 0.1
    tiled = fd.denoise(da.from_array(f, 100), result.model).compute()
    assert scenes.mse(tiled, result.image) ** 0.5 < 0.005


def test_negative_counts_are_refused():
    for model in "poisson", fd.PoissonTV(0.1):
        with pytest.raises(ValueError, match="takes counts"):
            fd.denoise(F - 0.3, model)


@pytest.mark.slow
@pytest.mark.parametrize("model", [fd.TV(0.1), fd.TV2(0.1, 2), fd.TGV(0.1)], ids=repr)
def test_bounds_are_solved_and_not_clipped(model):
    f, u = noisy(9, 11), cp.Variable(99)
    first, second = (naive.total(naive.operator(n, f.shape), u) for n in ("gradient", "hessian"))
    cost = (
        naive.tgv(u, f.shape, 2)
        if model.name == "tgv"
        else first + getattr(model, "second", 0) * second
    )
    value = naive.minimise(cp.sum_squares(u - f.ravel()) / 2 + 0.1 * cost, [u >= 0.3, u <= 0.7])
    result = fd.solve(f, model, bounds=(0.3, 0.7), **EXACT)
    assert result.objective == pytest.approx(value, rel=1e-5)
    assert 0.3 <= result.image.min() < result.image.max() <= 0.7
    early = fd.solve(f, model, bounds=(0.3, 0.7), tol=0, max_iter=9)
    assert scenes.mse(early.image.ravel(), u.value) ** 0.5 <= (early.error_bound or 1)


@pytest.mark.slow
def test_bounds_hold_on_every_route_or_are_refused(command):
    for image, model in (
        (F, "auto"),
        (np.dstack([F] * 3), "tv"),
        (da.from_array(F, 20), "tv2"),
        (F, fd.TV(0)),
    ):
        assert np.asarray(fd.denoise(image, model, bounds=(0.4, np.inf))).min() == np.float32(0.4)
    np.save("a.npy", F)
    assert command("run", "a.npy", "-o", "b.npy", "-m", "tgv", "--bounds", 0, 0.5)[0] == 0
    assert np.load("b.npy").max() == 0.5
    with pytest.raises(ValueError, match="only tv, tv2 and tgv"):
        fd.denoise(F, "tl1", bounds=(0, 1))


def test_a_complex_images_parts_share_their_edges():
    z, parts = noisy(9, 10) * np.exp(1j * noisy(9, 10, seed=1)), [cp.Variable(90), cp.Variable(90)]
    fit = cp.sum_squares(parts[0] - z.real.ravel()) + cp.sum_squares(parts[1] - z.imag.ravel())
    naive.minimise(fit / 2 + 0.1 * naive.total(naive.operator("gradient", z.shape), parts))
    result = fd.denoise(z, fd.TV(0.1), **EXACT)
    np.testing.assert_allclose(result.ravel(), parts[0].value + 1j * parts[1].value, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["auto", "tv", fd.TGV(0.1)], ids=str)
def test_a_global_phase_changes_nothing(model, camera):
    clean = camera[:96, :120] * np.exp(1j * np.arange(120) / 30)
    z = (clean + np.random.default_rng(0).normal(0, 0.1, (96, 120, 2)) @ [1, 1j]).astype("c8")
    z[5, 5], turn = complex(np.nan, 3), np.complex64(np.exp(2j))
    result = fd.solve(z, model)
    assert (result.image.dtype, result.image[5, 5].imag) == (np.complex64, 3)
    assert np.nanmean(abs(result.image - clean) ** 2) < 0.003
    np.testing.assert_allclose(fd.denoise(z * turn, model), result.image * turn, atol=1e-3)
    tiled = fd.denoise(da.from_array(z, 50), result.model).compute()
    np.testing.assert_allclose(tiled, result.image, atol=0.03)


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_four_dimensions_match_cvxpy(boundary):
    f, spacing = noisy(3, 4, 5, 6), (1.5, 2, 1, 1)
    exact, value = naive.tv(f, 0.05, periodic=boundary == "periodic", spacing=spacing)
    result = fd.solve(f, fd.TV(0.05), spacing=spacing, boundary=boundary, **EXACT)
    np.testing.assert_allclose(result.image, exact, atol=1e-4)
    assert result.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.slow
def test_four_dimensions_by_name_and_more_in_compat():
    f = noisy(7, 20, 33, 40)
    assert np.std(fd.denoise(f, "tv")[..., :15]) < 0.02
    for image in f[:3, :18], noisy(3, 4, 2, 5, 6):
        theirs = restoration.denoise_tv_chambolle(image)
        np.testing.assert_allclose(fd.compat.denoise_tv_chambolle(image), theirs, atol=1e-9)


@pytest.mark.parametrize("model", SQUARED, ids=lambda model: model.name)
def test_prox_is_the_models_solve_warm_or_cold(model):
    prox, model = fd.Prox(model, F.shape), fd.models.with_shapes(model)
    first = prox(F)
    for x, tau in (1.02 * F + 5, 1), (F[::-1], 0.5), (F, 0), (F, 2):
        exact = fd.denoise(x, model.replace(weight=0.1 * tau))
        assert scenes.mse(prox(x, tau), exact) ** 0.5 <= 0.008
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(prox))(F), first)
    prox.reset()
    np.testing.assert_array_equal(prox(x := F.copy(), out=x), first)
    result = fd.solve(F, model, tol=0, max_iter=3000 if model.name == "tgv" else 60)
    rest = result.objective - np.sum((result.image - F) ** 2) / 2
    assert prox.value(result.image) == pytest.approx(
        rest, rel=0.2 if model.name == "satv" else 3e-3
    )


def test_a_warm_start_needs_fewer_iterations():
    cold, warm = (fd.Prox(fd.TV(0.3), F.shape, tol=0, max_iter=20) for _ in range(2))
    exact = fd.denoise(F, fd.TV(0.3), tol=0, max_iter=3000)
    errors = [scenes.mse(prox(F), exact) for prox in (cold, *[warm] * 8)]
    assert errors[-1] < errors[0] / 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "shape", "options"),
    [
        (fd.TV(0.1), (300, 400), {"bounds": (0, 1)}),
        (fd.TGV(0.1), (300, 400), {"dtype": "float64"}),
        (fd.LogTV(0.1), (300, 400, 3), {}),
        (fd.Learned(), (300, 400), {"sigma": 0.1}),
    ],
)
def test_a_call_allocates_no_image(model, shape, options):
    prox, x = fd.Prox(model, shape, **options), noisy(*shape).astype(np.float32)
    out = prox(x)
    np.testing.assert_allclose(
        out, fd.denoise(x, model, **{k: v for k, v in options.items() if k != "dtype"}), atol=1e-3
    )
    tracemalloc.start()
    try:
        prox(x, 0.9, out)
        assert tracemalloc.get_traced_memory()[1] < x.nbytes / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fd.Prox("tv", F.shape), "give one"),
        (lambda: fd.Prox(fd.L1TV(1), F.shape), "squared-fidelity"),
        (lambda: fd.Prox("learned", F.shape), "needs sigma"),
        (lambda: fd.Prox(fd.TV(1), F.shape)(F.T), "is for"),
        (lambda: fd.Prox(fd.TV(1), F.shape)(F, -1), "negative"),
        (lambda: fd.Prox(fd.TV(1), F.shape)(F * 1j), "complex64"),
        (lambda: fd.denoise(F * 1j, "tl1"), "only tv, tv2, tgv"),
    ],
)
def test_refusals(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize("solver", ["gradient", "admm", "primal-dual"])
def test_inside_pyproximals_solvers(solver):
    f, u, gains = noisy(9, 11), cp.Variable(99), np.linspace(0.5, 1, 99)
    cost = 0.1 * naive.total(naive.operator("gradient", f.shape), u)
    best = naive.minimise(cp.sum_squares(cp.multiply(gains, u) - f.ravel()) / 2 + cost)
    fit, start = pyproximal.L2(pylops.Diagonal(gains), f.ravel(), niter=30), np.zeros(99)
    ours, solvers = fd.compat.prox_operator(fd.TV(0.1), f.shape, tol=3e-3), pyproximal.optimization
    assert isinstance(ours, pyproximal.ProxOperator)
    if solver == "gradient":
        x = solvers.primal.ProximalGradient(fit, ours, start, tau=1.0, niter=60)
    elif solver == "admm":
        x = solvers.primal.ADMM(fit, ours, start, 1.0, niter=60)[1]
    else:
        x = solvers.primaldual.PrimalDual(
            fit, ours, pylops.Identity(99), start, 0.9, 1.0, niter=150
        )
    assert fit(x) + ours(x) == pytest.approx(best, rel=1e-3)


def test_renoise_adds_seeded_noise_of_the_level_in_use():
    x = np.dstack([noisy(48, 56, seed=k) for k in range(2)])
    arguments = "learned", x.shape, "f8"
    prox, plain = (fd.Prox(*arguments, sigma=(0.1, 0.2), renoise=on) for on in (True, False))
    fresh = np.random.default_rng(0).standard_normal((2, 48, 56), "f4").transpose(1, 2, 0)
    first = prox(given := x.copy(), 0.5)
    np.testing.assert_allclose(first, plain(x + fresh * (0.05, 0.1), 0.5), atol=1e-5)
    np.testing.assert_array_equal(given, x)
    assert abs(prox(x, 0.5) - first).max() > 0.01
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(prox))(x, 0.5), first)
    prox.reset()
    np.testing.assert_array_equal(prox(x, 0.5), first)
    with pytest.raises(ValueError, match="needs Learned and sigma"):
        fd.Prox(fd.TV(1), x.shape, renoise=True)


def test_renoise_follows_a_map_of_sigma():
    x, sigma = noisy(48, 56), np.where(np.indices((48, 56))[1] < 28, 0.0, 0.1)
    result = fd.Prox("learned", x.shape, "f8", sigma=sigma, renoise=True)(x)
    np.testing.assert_allclose(result[:, :26], x[:, :26], atol=1e-9)
    assert np.std(result[:, 32:]) < 0.1
