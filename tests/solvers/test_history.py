"""Which solver runs, and what each of its iterations reaches."""

import numpy as np
import pytest
from scipy import sparse

import fastdenoise as fd
from tests import naive
from tests.conftest import noisy, partly_slow

F = noisy(30, 41)
L1 = {"weight": 0.8, "detect": False, "data_range": 1.0}
MODELS = {
    "tv": (fd.TV(0.1), "primal-dual", {"gap"}),
    "tv2": (fd.TV2(0.1), "primal-dual", {"gap"}),
    "tgv": (fd.TGV(0.1), "primal-dual", {"gap"}),
    "poisson": (fd.PoissonTV(0.3), "primal-dual", {"gap"}),
    "scad": (fd.SCAD(0.1), "primal-dual", {"gap"}),
    "satv": (fd.SATV(0.1), "primal-dual", {"gap"}),
    "convex tl1": (fd.TL1(0.1), "primal-dual", {"gap"}),
    "tl1": (fd.TL1(0.1, 0.5), "admm", {"primal_residual", "dual_residual"}),
    "logtv": (fd.LogTV(0.1), "admm", {"primal_residual", "dual_residual"}),
    "own": (fd.Penalized(0.1, abs), "admm", {"primal_residual", "dual_residual"}),
    "envelope": (fd.L1TV(**L1), "envelope", {"residual"}),
    "fixed": (fd.L1TV(**L1, solver="fixed-point"), "fixed-point", {"residual"}),
    "ftvd": (
        fd.L1TV(**L1, solver="admm", bounds=(0.2, 0.8)),
        "admm",
        {"primal_residual", "dual_residual"},
    ),
}


@pytest.mark.parametrize("name", partly_slow(list(MODELS), ("tv", "tl1", "scad", "envelope")))
def test_a_history_follows_every_iteration_and_changes_nothing(name):
    (model, solver, extras), images = MODELS[name], []
    f = abs(F)
    plain, result = fd.solve(f, model), fd.solve(f, model, history=True)
    assert plain.history is None
    assert plain.solver == result.solver == solver
    np.testing.assert_allclose(result.image, plain.image, atol=1e-12)
    assert set(result.history) == {"objective", "step", "time"} | extras
    assert {len(values) for values in result.history.values()} == {plain.iterations}
    assert result.history["objective"][-1] == pytest.approx(plain.objective, rel=1e-9)
    assert (np.diff(result.history["time"]) > 0).all()
    fd.solve(f, model, callback=lambda now: images.append(now.image))
    steps = np.linalg.norm(np.diff(images, axis=0), axis=(1, 2))
    np.testing.assert_allclose(result.history["step"][1:], steps, rtol=1e-6, atol=1e-10)


def test_admms_residuals_and_objective_are_the_textbook_ones():
    weight, a, rho, f = 0.1, 0.5, 3.0, F.ravel()
    history = fd.solve(F, fd.TL1(weight, a, rho), tol=0, max_iter=8, history=True).history
    grad = sparse.vstack(naive.operator("gradient", F.shape))
    d = b = np.zeros(grad.shape[0])
    for k in range(8):
        u = sparse.linalg.spsolve(
            (sparse.eye_array(f.size) + rho * grad.T @ grad).tocsc(), f + rho * grad.T @ (d - b)
        )
        last, d = d, naive.tl1_prox(grad @ u + b, weight / rho, a)
        b, t = b + grad @ u - d, abs(grad @ u)
        expected = {
            "objective": np.sum((u - f) ** 2) / 2 + weight * np.sum(a * t / (a + t)),
            "primal_residual": np.linalg.norm(grad @ u - d),
            "dual_residual": rho * np.linalg.norm(grad.T @ (d - last)),
        }
        assert {name: history[name][k] for name in expected} == pytest.approx(expected, rel=1e-6)


def test_the_gap_bounds_the_distance_to_the_least_objective():
    history, least = fd.solve(F, fd.TV(0.1), tol=1e-3, history=True).history, naive.tv(F, 0.1)[1]
    above = history["objective"] - least
    assert (above <= history["gap"] + 1e-8).all()
    assert history["gap"][-1] < 1e-4 * history["gap"][0]


def test_the_envelopes_objective_is_one_function_while_alpha_doubles():
    objective = fd.solve(F, fd.L1TV(**L1), history=True).history["objective"]
    assert objective[-1] == pytest.approx(objective.min(), rel=1e-3)
    assert objective[0] > 1.05 * objective[-1]


def test_channels_add_up_to_one_history():
    stack = np.array([F, 3 * F, 0 * F])
    whole = fd.solve(stack, fd.TV(0.1), batch_axes=0, history=True)
    a, b = (fd.solve(one, fd.TV(0.1), history=True).history for one in stack[:2])
    assert len(whole.history["step"]) == whole.iterations == max(len(a["step"]), len(b["step"]))
    assert whole.history["objective"][-1] == pytest.approx(whole.objective)
    assert whole.history["step"][3] == pytest.approx(np.hypot(a["step"][3], b["step"][3]))


def test_the_network_has_a_name_and_an_empty_history():
    result = fd.solve(noisy(64, 64), "learned", history=True)
    assert (result.solver, len(result.history["objective"])) == ("network", 0)
    assert fd.solve(np.ones((8, 8)), fd.TV(1)).solver is None
    with pytest.raises(ValueError, match="a series cannot have history"):
        fd.solve(noisy(8, 32, 32), series_axis=0, history=True)


@pytest.mark.parametrize("kind", [fd.TL1, fd.MCP])
@pytest.mark.parametrize("solver", ["admm", "primal-dual"])
def test_a_named_solver_runs_whatever_the_budget(kind, solver):
    model = kind(0.1, solver=solver)
    free, bounded = fd.solve(F, model), fd.solve(F, model, max_iter=10**6)
    assert free.solver == bounded.solver == solver
    np.testing.assert_array_equal(free.image, bounded.image)
    assert fd.model_from_json(free.model.to_json()) == free.model
    assert solver in repr(model)
    assert "solver" not in kind(0.1).to_json() + repr(kind(0.1))


def test_the_named_admm_is_the_papers():
    result = fd.solve(F, fd.TL1(0.1, solver="admm"))
    expected = naive.admm(F, lambda z: naive.tl1_prox(z, 0.1 / 3, 2.0), 3, result.iterations)
    np.testing.assert_allclose(result.image, expected, atol=1e-8)


def test_a_solver_that_cannot_serve_is_refused():
    with pytest.raises(ValueError, match="needs a convex objective"):
        fd.solve(F, fd.TL1(0.1, 0.1, solver="primal-dual"))
    with pytest.raises(ValueError, match="only ADMM can deblur"):
        fd.deblur(F, np.ones((3, 3)), fd.TL1(0.01, solver="primal-dual"))
    with pytest.raises(ValueError, match="choose from 'auto', 'admm'"):
        fd.LogTV(0.1, solver="primal-dual")


def test_tuning_stays_within_what_a_named_solver_can_run():
    best, trials = fd.tune(F, fd.TL1(solver="primal-dual"), F.round(), trials=12)
    assert 1 < len(trials) < 12
    assert all(one.a > 17.7 * one.weight for one, _ in trials)
    assert fd.solve(F, best).solver == "primal-dual"
    with pytest.raises(ValueError, match=r"a must be above 17\.8 times"):
        fd.tune(F, fd.TL1(0.1, 1, solver="primal-dual"), F.round(), trials=2)
    with pytest.raises(TypeError, match="fixed takes only names"):
        fd.tune(F, "tl1", F.round(), fixed={"a": 2})


def test_a_history_that_would_be_lost_is_refused():
    calls = [
        lambda: fd.denoise(F, "tv", history=True),
        lambda: fd.solve(F, "tv", region=np.s_[:9], history=True),
        lambda: fd.deblur(F, np.ones((3, 3)), "tv", history=True),
        lambda: fd.denoise_large(F, np.empty_like(F), "tv", history=True),
        lambda: fd.inpaint(F, F > 0.9, history=True),
        lambda: fd.tune(F, "tv", trials=2, history=True),
    ]
    for call in calls:
        with pytest.raises(TypeError, match="history"):
            call()
