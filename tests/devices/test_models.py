"""Every model with every option gives on a device what the CPU's kernels give."""

import numpy as np
import pytest

import fastdenoise as fd
from fastdenoise.solvers import table
from tests.devices.conftest import REAL, SIGMA, distance, scene

pytestmark = pytest.mark.filterwarnings("ignore::fastdenoise.DoubtWarning")
PLANE = scene(70, 93)
SPOTTED = np.where(np.random.default_rng(1).random(PLANE.shape) < 0.1, 255, PLANE)
HOLED = np.where(np.add.outer((np.arange(70) - 30) ** 2, np.arange(93) ** 1.5) < 90, np.nan, PLANE)
RGB, VOLUME = np.stack([scene(50, 67, seed=k) * (1 - k / 5) for k in range(3)], 2), scene(9, 37, 42)
MODELS = {
    "tv": fd.TV(8), "anisotropic": fd.TV(8, False), "tv2": fd.TV2(5), "tgv": fd.TGV(8),
    "poisson": fd.PoissonTV(0.07), "tl1": fd.TL1(8), "tl1 by admm": fd.TL1(8, 30),
    "mcp": fd.MCP(8, 40), "l1l2": fd.L1L2(8), "logtv": fd.LogTV(6), "satv": fd.SATV(9),
    "scad": fd.SCAD(8), "l1tv": fd.L1TV(), "fixed-point": fd.L1TV(0.7, "fixed-point"),
    "ftvd": fd.L1TV(0.7, "admm", detect=False), "learned": "learned", "fast": "fast",
    "auto": "auto", "variational": "variational",
}  # fmt: skip
LEVELS = np.linspace(5, 15, 93)
CALLS = {
    "colour": (RGB, {}),
    "coupled": (RGB, {"color": "coupled"}),
    "volume": (VOLUME, {"spacing": (2.5, 1, 1)}),
    "colour volume": (np.stack([VOLUME[:5], VOLUME[2:7], VOLUME[4:]], 3), {}),
    "batch": (VOLUME[:3].swapaxes(0, 1), {"batch_axes": 1, "channel_axis": None}),
    "holes": (HOLED, {}),
    "masked colour": (RGB, {"mask": RGB[..., 0] > 200}),
    "periodic": (PLANE, {"boundary": "periodic"}),
    "periodic volume": (VOLUME, {"boundary": "periodic"}),
    "line": (PLANE[0], {}),
    "float64": (PLANE.astype(float), {}),
    "bytes": (PLANE.clip(0, 255).astype(np.uint8), {}),
}


def compare(image, model, device, **options):
    if image.dtype == float and REAL == "mps:0":
        pytest.skip("it has no float64")
    wanted = fd.solve(image, model, **options)
    found = fd.solve(image, model, device=device, threads=1, **options)
    assert isinstance(found.image, np.ndarray)
    assert distance(found.image, wanted.image) < 0.01
    assert (found.model, found.converged) == (wanted.model, wanted.converged)
    assert found.objective == pytest.approx(wanted.objective, rel=5e-3, nan_ok=True)
    return found, wanted


def test_no_solver_is_left_out():
    tested = {type(model) for model in MODELS.values()} | {fd.Learned, fd.models.Specks}
    tested.add(fd.Penalized)
    assert {kind for kind in table.METHODS if not issubclass(kind, fd.models.Choice)} <= tested


def test_a_users_own_penalty_runs_on_the_cpu_and_says_so(device):
    assert compare(PLANE, fd.Penalized(8, abs), device)[0].devices["denoiser"] == "cpu"


@pytest.mark.parametrize("name", MODELS)
def test_every_model(name, device):
    is_repair = isinstance(MODELS[name], fd.L1TV)
    found, wanted = compare(SPOTTED if is_repair else PLANE, MODELS[name], device)
    assert found.devices["denoiser"] == device
    assert distance(found.image, PLANE) > 0.1
    assert abs(found.iterations - wanted.iterations) <= 0.1 * wanted.iterations
    assert (found.error_bound or 0) == pytest.approx(wanted.error_bound or 0, rel=0.05)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", ["tv", "tgv", "logtv", "learned"])
def test_every_kind_of_image(name, call, device):
    image, options = CALLS[call]
    model = fd.SATV(9) if (name, call) == ("learned", "coupled") else MODELS[name]
    compare(image, model, device, **options)


@pytest.mark.parametrize(
    ("image", "model", "options"),
    [
        (PLANE, "tv", {"sigma": LEVELS}),
        (PLANE, "learned", {"sigma": LEVELS}),
        (RGB, "learned", {"sigma": LEVELS[:67, None] * [1, 2, 3], "boundary": "periodic"}),
        (VOLUME, "fast", {"sigma": LEVELS[:42]}),
        (PLANE, fd.TV(np.broadcast_to(LEVELS, PLANE.shape)), {}),
        (PLANE, fd.TV2(5), {"bounds": (90, 150)}),
        (HOLED, fd.TV(0), {"bounds": (90, 150)}),
        (HOLED, fd.PoissonTV(0.07), {}),
        (SPOTTED, fd.L1TV(0.7, bounds=(90, 150), operator="gradient+haar"), {}),
        (SPOTTED, fd.L1TV(0.7, trusted=SPOTTED < 255), {}),
        (PLANE + 1j * PLANE[::-1], fd.TV(8), {}),
        (scene(4, 5, 6, 17), fd.TV(8), {}),
        (scene(150, 171), fd.TV(90), {}),
        (scene(33, 36, 39), fd.TV(60), {}),
        (PLANE, fd.TV(8), {"stop": "change"}),
        (PLANE, fd.TL1(8), {"tol": 0, "max_iter": 7}),
        (np.where(np.isnan(HOLED), 0, HOLED), "learned", {}),
        (PLANE[:2, :3], "learned", {"sigma": SIGMA}),
        (PLANE[:2, :2], fd.TV2(8), {}),
        (np.full((20, 20), 3, "f4"), "auto", {}),
    ],
)
def test_maps_bounds_and_corners(image, model, options, device):
    compare(image, model, device, **options)


@pytest.mark.parametrize("model", [fd.TV(8), fd.LogTV(6), "learned"])
@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e5)])
def test_intensities_are_not_rescaled(model, scale, offset, device):
    scaled = model if model == "learned" else fd.models.scale_weight(model, scale)
    found = fd.denoise(PLANE * np.float32(scale) + np.float32(offset), scaled, device=device)
    assert distance((found - offset) / np.float32(scale), fd.denoise(PLANE, model)) < 0.01


@pytest.mark.parametrize("model", ["tv", "learned", "fast"])
def test_a_contrast_of_ten_thousand_sigma(model, device):
    image = PLANE + np.float32(1e4 * SIGMA) * (np.add.outer(np.arange(70), np.arange(93)) > 80)
    compare(image, model, device, sigma=SIGMA)


def test_the_error_bound_holds(device):
    found = fd.solve(PLANE, fd.TV(8), device=device)
    exact = fd.denoise(PLANE.astype(float), fd.TV(8), tol=1e-5)
    assert 0 < np.sqrt(np.mean((found.image - exact) ** 2)) < found.error_bound


STRIPED = PLANE + np.random.default_rng(2).normal(0, 20, 93).astype("f4")
HOT = np.where(np.random.default_rng(3).random(PLANE.shape) < 2e-3, 999, PLANE)


@pytest.mark.parametrize(
    ("image", "model", "options", "on_cpu", "on_device"),
    [
        (STRIPED, fd.TV(8), {"stripe_axis": 0}, {"stripes"}, set()),
        (VOLUME, "learned", {"series_axis": 0}, {"series"}, set()),
        (PLANE, fd.Stabilized(fd.TV(0.8), gain=1), {}, {"transform"}, set()),
        (SPOTTED, fd.Mixed(fd.L1TV(), fd.TV(8)), {}, {"detection"}, {"impulses"}),
        (HOT, fd.Mixed(fd.models.Specks(bright=99), fd.TV(8)), {}, {"impulses"}, set()),
        (PLANE, fd.Screened(fd.TV(8), mosaic=True), {}, {"screen"}, set()),
    ],
)
def test_the_record_says_where_each_step_ran(image, model, options, on_cpu, on_device, device):
    found, wanted = compare(image, model, device, **options)
    there = dict.fromkeys({"denoiser", *on_device}, device)
    assert found.devices == dict.fromkeys({"planning", *on_cpu}, "cpu") | there
    assert wanted.devices is None


def test_a_callback_sees_the_iterates_and_can_stop(device):
    seen = []
    fd.denoise(RGB, fd.TV(8), callback=lambda it: seen.append(it.image) or it.iteration == 3)
    wanted, seen = seen, []
    fd.denoise(
        RGB, fd.TV(8), callback=lambda it: seen.append(it.image) or it.iteration == 3, device=device
    )
    assert len(seen) == len(wanted) == 9
    assert max(map(distance, seen, wanted)) < 1e-3


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (fd.TV(8), {}),
        (fd.TGV(8), {}),
        (fd.LogTV(6), {"mask": np.isnan(HOLED)}),
        (fd.SCAD(8), {}),
        ("learned", {"sigma": SIGMA}),
    ],
)
def test_prox_starts_warm_as_on_the_cpu(model, options, device):
    ours, theirs = (fd.Prox(model, PLANE.shape, device=one, **options) for one in (device, None))
    for step, tau in enumerate((1, 1.5, 0.2)):
        x = PLANE + scene(70, 93, seed=step) / 20
        assert distance(ours(x, tau), theirs(x, tau)) < 0.01
    if model != "learned":
        assert ours.value(PLANE) == pytest.approx(theirs.value(PLANE), rel=1e-3)
