"""Tiles, clusters, the command, memory and bad input, with a device."""

import json
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import fastdenoise as fd
from fastdenoise.core import devices
from fastdenoise.core.layout import Layout
from fastdenoise.options import Options
from fastdenoise.pipeline import stored
from fastdenoise.run.plan import Plan
from tests.conftest import environment, python
from tests.devices.conftest import REAL, distance, scene
from tests.devices.simulated import META
from tests.devices.test_models import PLANE, RGB

pytestmark = pytest.mark.filterwarnings("ignore::fastdenoise.DoubtWarning")
DEVICE, WIDE = REAL or "torch:cpu", scene(300, 900)


@pytest.fixture
def solved(monkeypatch):
    """The shapes of the windows that are solved."""
    shapes, solve = [], Plan.solve
    monkeypatch.setattr(Plan, "solve", lambda *a: shapes.append(a[1].shape) or solve(*a))
    return shapes


@pytest.mark.parametrize(("model", "memory"), [("tv", "9MB"), ("tl1", "9MB"), ("fast", "60MB")])
def test_tiles_give_the_whole_images_result(model, memory, solved):
    image = WIDE if not REAL or model != "fast" else np.tile(WIDE, (6, 2))
    found = fd.denoise_large(image, np.empty_like(image), model, memory=memory, device=DEVICE)
    assert len(solved) > 1
    assert found.devices["denoiser"] == DEVICE
    assert distance(found.image, fd.denoise_large(image, np.empty_like(image), model).image) < 0.02


def test_a_region_and_a_dask_array():
    wanted = fd.denoise(WIDE, fd.TV(8))
    part = np.s_[100:101, 300:500]
    assert distance(fd.denoise(WIDE, fd.TV(8), region=part, device=DEVICE), wanted[part]) < 0.01
    lazy = pytest.importorskip("dask.array").from_array(WIDE, 300)
    assert distance(fd.denoise(lazy, fd.TV(8), device=DEVICE).compute(), wanted) < 0.01


def test_tiles_are_cut_for_the_devices_memory(simulation, solved):
    simulation.free = 8e6
    # One lane, as the simulation belongs to this thread.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastdenoise.core.devices.LANES", 1)
        found = fd.denoise_large(WIDE, np.empty_like(WIDE), fd.TV(8), device="cuda")
    assert len(solved) > 4
    assert 0 < simulation.peak < simulation.free / 2
    assert distance(found.image, fd.denoise(WIDE, fd.TV(8))) < 0.01
    simulation.free = 1e4
    with pytest.raises(MemoryError, match=r"not even one tile fits .* on cuda"):
        fd.denoise_large(WIDE, np.empty_like(WIDE), fd.TV(8), device="cuda")


@pytest.mark.parametrize("shape", [(256, 256), (256, 256, 3), (12, 64, 64)])
@pytest.mark.parametrize(
    "name", ["tv", "tv2", "tgv", "poisson", "logtv", "scad", "l1tv", "learned"]
)
def test_the_estimate_of_memory_holds(name, shape, simulation):
    image = scene(*shape).clip(1)
    image[:3, :3] = np.nan
    options = {} if name == "learned" else {"tol": 0, "max_iter": 3}
    model = fd.L1TV(detect=False) if name == "l1tv" else name
    model = fd.solve(image, model, device="cuda", **options).model
    simulation.reset()
    fd.denoise(image, model, device="cuda", **options)
    estimate = stored.to_recipe(model).device_bytes(Layout.of(image, Options()))
    assert estimate / 4 < simulation.peak <= estimate


def test_at_most_two_threads_use_a_device_at_once(monkeypatch):
    inside, most, send = set(), [0], devices.send

    def slowly(array, name):
        (inside.add if name else inside.discard)(threading.get_ident())
        most[0] = max(most[0], len(inside))
        time.sleep(0.05)
        return send(array, name)

    monkeypatch.setattr(devices, "send", slowly)
    with ThreadPoolExecutor(5) as pool:
        found = list(pool.map(lambda _: fd.denoise(PLANE, fd.TV(8), device=DEVICE), range(5)))
    assert most[0] == (1 if DEVICE.startswith("mps") else 2)
    assert distance(found[-1], fd.denoise(PLANE, fd.TV(8))) < 0.01


def test_too_little_memory_is_refused_before_any_work(simulation):
    simulation.free = 1e5
    with pytest.raises(MemoryError, match=r"on cuda:0, which has 100 kB free; use denoise_large"):
        fd.denoise(PLANE, device="cuda")
    assert not simulation.uploaded


def test_the_simulation_catches_a_stray_tensor(simulation):
    there = torch.ones(3, device=META)
    with pytest.raises(RuntimeError, match="two devices"):
        there + torch.ones(3)
    with pytest.raises((RuntimeError, TypeError)):
        np.asarray(there)


CALLS = {
    "whole": lambda **options: fd.denoise(PLANE.astype(float), **options),
    "region": lambda **options: fd.denoise(PLANE.astype(float), region=np.s_[:5], **options),
    "tiles": lambda **options: fd.denoise_large(
        PLANE.astype(float), np.empty(PLANE.shape), **options
    ),
    "prox": lambda **options: fd.Prox(fd.TV(1), PLANE.shape, "f8", **options),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_device_that_will_not_do_is_refused(call, monkeypatch):
    with pytest.raises(ValueError, match="unknown device 'gpu'"):
        call(device="gpu")
    with pytest.raises(ValueError, match=r"no device 'cuda:99' here; .* offers .*torch:cpu"):
        call(device="cuda:99")
    monkeypatch.setattr(devices, "_count", lambda kind: 1)
    with pytest.raises(TypeError, match="'mps' has no float64"):
        call(device="mps")
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"fastdenoise\[torch\]"):
        call(device="torch:cpu")


@pytest.mark.parametrize(
    "call",
    [
        lambda x, **options: fd.deblur(x, np.ones((3, 3)), "tv", **options),
        fd.inpaint,
        lambda x, **options: fd.sure(x, "tv", **options),
        lambda x, **options: fd.tune(x, "tv", **options),
    ],
)
def test_nothing_falls_back_to_the_cpu_in_silence(call, resident):
    with pytest.raises(ValueError, match="only on the CPU; leave the device out"):
        call(PLANE, device="cuda")
    with pytest.raises(TypeError, match="pass a NumPy array"):
        call(resident(PLANE))


def test_an_array_on_one_device_is_not_solved_on_another(resident):
    for other in ("cpu", "cuda:7", "torch:cpu"):
        with pytest.raises(ValueError, match=f"the image is on .*, not on {other}"):
            fd.denoise(resident(PLANE), device=other)
    with pytest.raises(TypeError, match="Denoiser"):
        fd.denoise(resident(PLANE).requires_grad_())


def test_a_call_without_a_device_imports_no_torch():
    code = "import sys, numpy as np, fastdenoise as fd; fd.denoise(np.eye(64), fd.TV(1))"
    assert python(f"{code}; print('torch' in sys.modules)") == "False"


def test_the_command(command):
    np.save("a.npy", RGB), np.save("b.npy", WIDE)
    words = "run", "a.npy", "b.npy", "-w", 8, "--json", "--memory", "9MB"
    code, out, _ = command(*words, "-o", "there/", "--device", DEVICE)
    assert code == 0
    for record in map(json.loads, out.splitlines()):
        assert record["devices"] == {"planning": "cpu", "denoiser": DEVICE}
    assert "devices" not in json.loads(command(*words, "-o", "here/")[1].splitlines()[0])
    for name in ("a.npy", "b.npy"):
        assert distance(np.load(f"there/{name}"), np.load(f"here/{name}")) < 0.01
    code, _, said = command(*words, "-o", "never/", "--device", "cuda:99")
    assert (code, said.count("no device 'cuda:99'")) == (1, 1)
    assert "torch:cpu (" in command("info")[1]
    out = command("bench", "--side", 64, "--seconds", 0, "--json", "--device", DEVICE)[1]
    assert min(json.loads(out)["devices"][DEVICE].values()) > 0


# Pretends that the machine has two GPUs, and says which one "cuda" means.
CHOSEN = """
def chosen():
    from unittest import mock
    from fastdenoise.core import devices
    with mock.patch.object(devices, "_count", lambda kind: 2):
        return devices.resolve("cuda").index
"""


@pytest.mark.slow
def test_each_rank_takes_its_own_gpu(tmp_path):
    pytest.importorskip("mpi4py")
    np.save(tmp_path / "in.npy", WIDE)
    code = f"""{CHOSEN}
import fastdenoise as fd
from mpi4py.MPI import COMM_WORLD as comm
fd.denoise_large("in.npy", "out.npy", fd.TV(8), comm=comm, device={DEVICE!r})
assert chosen() == comm.rank
"""
    words = [shutil.which("mpiexec", path=environment()["PATH"]), "-n", "2", sys.executable]
    subprocess.run([*words, "-c", code], cwd=tmp_path, env=environment(), check=True, timeout=200)
    assert distance(np.load(tmp_path / "out.npy"), fd.denoise(WIDE, fd.TV(8))) < 0.01


@pytest.mark.slow
def test_each_dask_worker_takes_its_own_gpu(command):
    distributed, names = pytest.importorskip("distributed"), {}
    exec(CHOSEN, names)
    form = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **form) as cluster,
        distributed.Client(cluster) as client,
    ):
        each = [
            client.submit(names["chosen"], workers=[one], pure=False) for one in client.nthreads()
        ]
        assert sorted(client.gather(each)) == [0, 1]
        np.save("in.npy", WIDE)
        words = "run", "in.npy", "-w", 8, "--scheduler", cluster.scheduler_address, "--device"
        assert command(*words, DEVICE, "-o", "out.npy")[0] == 0
        assert "no device 'cuda:99'" in command(*words, "cuda:99", "-o", "never.npy")[2]
    assert distance(np.load("out.npy"), fd.denoise(WIDE, fd.TV(8))) < 0.01


@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_richardson_lucy_gives_the_result_of_the_cpu(device, boundary):
    stack, psf = scene(7, 30, 33), np.random.default_rng(0).uniform(0.5, 1, (4, 3, 5))
    stack[3, 5, 5] = np.nan
    model = fd.RichardsonLucy(12, 5, 0, denoiser=fd.TV(2), saturation=190)
    found = fd.deblur(stack, psf, model, boundary=boundary, device=device)
    assert distance(found, fd.deblur(stack, psf, model, boundary=boundary)) < 0.02


def test_a_stack_on_a_device_is_deblurred_and_stays_there(resident):
    stack, psf = scene(7, 30, 33), np.ones((3, 3, 3))
    found = fd.deblur(given := resident(stack), psf, "rl")
    assert found.device == given.device
    assert distance(found, fd.deblur(stack, psf, "rl")) < 0.02
