"""Dask and MPI, with real worker processes on this machine."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask.array as da
import numpy as np
import pytest

import fastdenoise as fd
from benchmarks import scenes
from fastdenoise.run import cluster
from tests import faults
from tests.conftest import environment

SIGMA, TV = 0.1, fd.TV(0.1)
F = scenes.gaussian(scenes.tiled(1024)[:900, :1000], SIGMA)
MPIEXEC = shutil.which("mpiexec", path=environment()["PATH"])
needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="no mpiexec")


@pytest.fixture(scope="module")
def whole():
    return fd.denoise(F, TV)


@pytest.mark.parametrize("chunks", [(256, 300), (7, -1), ((899, 1), (3, 500, 497)), -1])
def test_any_chunking_gives_a_lazy_array_equal_to_the_whole(whole, chunks):
    source = da.from_array(F, chunks)
    result = fd.denoise(source, TV)
    assert (type(result), result.chunks, result.dtype) == (da.Array, source.chunks, np.float32)
    assert abs(result.compute() - whole).max() <= 0.05 * SIGMA


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_dask_with_a_bright_slice_channels_and_a_mask(boundary):
    f = F[:840, :120].reshape(140, 3, 12, 20).astype(float)
    f[0] += 5
    options = {
        "channel_axis": 1,
        "mask": f[:, 0] < 0,
        "boundary": boundary,
        "tol": 0,
        "max_iter": 6,
    }
    result = fd.denoise(da.from_array(f, (1, 1, 5, 20)), TV, **options)
    np.testing.assert_allclose(result.compute(), fd.denoise(f, TV, **options), atol=1e-9)


def test_only_a_sample_is_computed_at_first():
    touched = set()

    def block(block_id=None):
        touched.add(block_id)
        return F[:256, :256]

    fd.denoise(da.map_blocks(block, chunks=((256,) * 40,) * 2, meta=F[:0, :0]), "tv")
    assert 0 < len(touched) <= 16


@pytest.fixture
def client():
    with faults.two_workers() as client:
        yield client


@pytest.mark.slow
def test_a_cluster_finishes_when_a_worker_is_killed(client, command, whole):
    np.testing.assert_allclose(
        client.compute(fd.denoise(da.from_array(F, 300), TV)).result(), whole, atol=0.05 * SIGMA
    )
    np.save("a.npy", np.tile(F, (3, 3))), np.save("b.npy", F)
    victim, killed = min(client.run(os.getpid).values()), []

    def kill():
        deadline = time.monotonic() + 100
        while not list(Path().glob("out.zarr.partial/0/done-*")) and time.monotonic() < deadline:
            time.sleep(0.005)
        os.kill(victim, 9)
        killed.append(Path("out.zarr").exists())

    (killer := threading.Thread(target=kill)).start()
    flags = "-w", 0.1, "--scheduler", client.scheduler.address
    code, _, errors = command("run", "a.npy", "-o", "out.zarr", "--memory", "12MB", *flags)
    assert code == 0, errors
    killer.join()
    assert killed == [False]
    assert abs(fd.io.read("out.zarr").data - fd.denoise(np.load("a.npy"), TV)).max() <= 0.05 * SIGMA
    assert command("run", "a.npy", "b.npy", "-o", "each/", *flags)[0] == 0
    np.testing.assert_array_equal(np.load("each/b.npy"), whole)


def mpi(*words, cwd, **env):
    command = [MPIEXEC, "-n", "2", sys.executable, *map(str, words)]
    return subprocess.run(
        command, cwd=cwd, env=environment(**env), capture_output=True, text=True, timeout=200
    )


@pytest.mark.slow
@needs_mpi
@pytest.mark.parametrize("suffix", ["npy", "zarr"])
def test_ranks_share_tiles(tmp_path, whole, suffix):
    np.save(tmp_path / "in.npy", F)
    cold = {"FASTDENOISE_CACHE_DIR": tmp_path / "cache"} if suffix == "npy" else {}
    done = mpi(
        "-m",
        "fastdenoise",
        "run",
        "in.npy",
        "-o",
        f"out.{suffix}",
        "-w",
        0.1,
        "--mpi",
        cwd=tmp_path,
        **cold,
    )
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 1), done.stderr
    assert abs(fd.io.read(tmp_path / f"out.{suffix}").data - whole).max() <= 0.05 * SIGMA


@needs_mpi
def test_ranks_share_files_and_one_bad_file_fails_the_job(tmp_path, whole):
    for name in "abc":
        np.save(tmp_path / f"{name}.npy", F)
    (tmp_path / "d.npy").touch()
    done = mpi("-m", "fastdenoise", "run", "*.npy", "-o", "out", "-w", 0.1, "--mpi", cwd=tmp_path)
    assert (done.returncode, len(done.stdout.splitlines())) == (1, 3)
    for name in "abc":
        np.testing.assert_array_equal(np.load(tmp_path / "out" / f"{name}.npy"), whole)


@needs_mpi
@pytest.mark.parametrize("broken", [None, 0, 1])
@pytest.mark.slow
def test_each_rank_takes_its_cores_and_an_error_on_one_ends_all(tmp_path, whole, broken):
    np.save(tmp_path / "in.npy", F)
    code = f"""
import numpy as np, fastdenoise as fd
from fastdenoise.common import resources
from fastdenoise.kernels.engine import threads
from fastdenoise.run.plan import Plan
from mpi4py.MPI import COMM_WORLD as comm
solve = Plan.solve
def checked(self, block, arrays, core, count, fills):
    assert comm.rank != {broken}, "broken on purpose"
    with threads.limit(count):
        assert threads.allowed() <= max(1, resources.cores() // 2)
    return solve(self, block, arrays, core, count, fills)
Plan.solve = checked
fd.denoise_large(np.load("in.npy", "r"), "out.npy", fd.TV(0.1), comm=comm)
assert np.load("out.npy").shape == {F.shape}
"""
    done = mpi("-c", code, cwd=tmp_path)
    if broken is None:
        assert done.returncode == 0, done.stderr
        assert abs(np.load(tmp_path / "out.npy") - whole).max() <= 0.05 * SIGMA
    else:
        assert done.returncode != 0
        assert f"rank {broken} ends the job: AssertionError: broken on purpose" in done.stderr
        assert not (tmp_path / "out.npy").exists()


@needs_mpi
@pytest.mark.slow
def test_random_faults_never_publish_a_wrong_pixel(client, tmp_path):
    schedules = [("local", "dask", "local"), ("dask", "local", "dask")] * 2 + [
        ("mpi", "dask", "mpi")
    ]
    codes = []
    for seed, runners in enumerate(schedules):
        (folder := tmp_path / str(seed)).mkdir()
        codes += faults.play(seed, folder, client, runners)
    assert {runner for runner, code in codes if code} == set(faults.RUNNERS)


@pytest.mark.slow
def test_a_file_that_runs_again_in_place_is_denoised_once(client, command, monkeypatch):
    images = {f"{index}.npy": F[index : index + 64, :64] for index in range(9)}
    for name, image in images.items():
        np.save(name, image)
    each, submit, tasks = cluster.Cluster.each, type(client).submit, []

    def noting(self, task, item, **options):
        tasks.append((task, item))
        return submit(self, task, item, **options)

    def repeating(self, task, items):
        for result in each(self, task, items):
            yield result
            self.client.gather([submit(self.client, *one, pure=False) for one in tasks[-7:]])

    monkeypatch.setattr(type(client), "submit", noting)
    monkeypatch.setattr(cluster.Cluster, "each", repeating)
    flags = "-w", 0.1, "--overwrite", "--scheduler", client.scheduler.address
    assert command("run", *images, "-o", "./", *flags)[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == list(images)
    for name, image in images.items():
        np.testing.assert_array_equal(np.load(name), fd.denoise(image, TV))


@pytest.mark.slow
def test_workers_budget_for_themselves_and_losing_them_all_takes_one_line(command, monkeypatch):
    np.save("large.npy", np.tile(F, (3, 3))), np.save("small.npy", F)
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 0)
    with faults.two_workers(memory_limit="700MB") as client:
        flags = "-w", 0.1, "--scheduler", client.scheduler.address
        assert cluster.Cluster(client).budget(None) == 350e6
        client.run(lambda: setattr(cluster.teams, "DEFAULT_SHARE", 0.1))
        code, printed, errors = command("run", "large.npy", "small.npy", "-o", "out/", *flags)
        assert (code, printed.count("->"), "tiles" in errors) == (0, 2, True)
        monkeypatch.setattr(cluster.Cluster, "_ahead", lambda _: client.cluster.scale(0) or 1)
        code, _, errors = command(
            "run", "large.npy", "-o", "lost.npy", "-q", "--memory", "5MB", *flags
        )
    assert (code, errors.count("\n"), Path("lost.npy").exists()) == (1, 1, False)
    assert "lost all its workers" in errors


@needs_mpi
def test_a_world_of_one_under_a_launcher_is_refused(tmp_path):
    np.save(tmp_path / "in.npy", F)
    words = [sys.executable, "-m", "fastdenoise", "run", "in.npy", "-o", "out.npy", "--mpi"]
    env = environment(SLURM_STEP_NUM_TASKS=4)
    done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert (done.returncode, "4 tasks" in done.stderr) == (1, True)
    assert [path.name for path in tmp_path.iterdir()] == ["in.npy"]


@pytest.mark.parametrize("runner", [pytest.param("mpi", marks=needs_mpi), "dask"])
@pytest.mark.slow
def test_a_warning_from_another_process_reaches_the_user(request, command, tmp_path, runner):
    image = F[:500, :600] + 100
    image[-9:, -9:] = 400
    np.save("in.npy", image)
    words = "run", "in.npy", "-o", "out.npy", "-w", 0.1, "--dtype", "uint8", "--memory", "3MB"
    if runner == "mpi":
        errors = mpi("-m", "fastdenoise", *words, "--mpi", cwd=tmp_path).stderr
    else:
        address = request.getfixturevalue("client").scheduler.address
        errors = command(*words, "--scheduler", address)[2]
    assert errors.count("warning: in.npy: values beyond uint8's range") == 1
    assert np.load("out.npy")[-1, -1] == 255


@needs_mpi
@pytest.mark.slow
def test_ranks_share_the_tiles_of_a_deconvolution(tmp_path):
    psf, model = np.outer(*[np.hanning(7)] * 2), fd.RichardsonLucy(8, 0, 0)
    counts = np.random.default_rng(0).poisson(30, (400, 400)).astype("f4")
    np.save(tmp_path / "in.npy", counts), np.save(tmp_path / "psf.npy", psf)
    words = "-m", "fastdenoise", "deblur", "in.npy", "--psf", "psf.npy", "-o", "out.npy", "--mpi"
    command = [MPIEXEC, "-n", "2", sys.executable, *words, "--settled", model.to_json()]
    subprocess.run(command, cwd=tmp_path, env=environment(), check=True, timeout=200)
    whole = fd.deblur(counts, psf, model)
    # The scene is flat, so the result's own error is its standard deviation.
    assert np.std(np.load(tmp_path / "out.npy") - whole) < 0.02 * np.std(whole)
