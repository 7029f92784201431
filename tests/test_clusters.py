"""Dask and MPI, with real worker processes on this machine."""

import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import pytest

import fastdenoise as fd
from benchmarks import scenes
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
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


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
def test_each_rank_takes_its_cores_and_an_error_on_one_ends_all(tmp_path, whole, broken):
    np.save(tmp_path / "in.npy", F)
    code = f"""
import numpy as np, fastdenoise as fd
from fastdenoise import resources
from fastdenoise.tiling.recipe import Recipe
from mpi4py.MPI import COMM_WORLD as comm
solve = Recipe.solve
def checked(self, block, arrays, threads):
    assert comm.rank != {broken}, "broken on purpose"
    assert threads <= max(1, resources.cores() // 2)
    return solve(self, block, arrays, threads)
Recipe.solve = checked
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
