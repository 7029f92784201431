"""Provides the commands about this installation: warmup and info."""

import itertools
import os
import platform
import time
from typing import Any

import click
import numpy as np

import fastdenoise as fd
from fastdenoise.cli import flags
from fastdenoise.cli.printing import say
from fastdenoise.common import resources
from fastdenoise.common.profiles import NoiseProfile

_PACKAGES = "numba llvmlite numpy pyfftw tifffile imagecodecs pillow"
_EXTRAS = (
    "matplotlib optuna astropy nibabel mrcfile h5py hdf5plugin netCDF4 zarr pydicom pynrrd ncempy "
    "dask mpi4py pylibCZIrw nd2 liffile fabio spectral av torch"
)


def _noisy(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    ramp = np.linspace(0.2, 0.8, shape[-1])
    return np.asarray(ramp + 0.03 * np.random.default_rng(0).standard_normal(shape), dtype)


def _routes(
    name: str, shape: tuple[int, ...], dtype: str
) -> list[tuple[np.ndarray, fd.Model | str]]:
    """Return images and models that together need every kernel that the model `name` can."""
    grey = _noisy(shape, dtype)
    spotted = np.where(np.random.default_rng(1).random(shape) < 0.1, 1, grey)
    if name == "l1tv":
        return [(spotted, name)]
    # The network also guides the other models' weights.
    colours = np.stack([grey] * 3, -1)
    routes: list[tuple[np.ndarray, fd.Model | str]] = [(grey, "learned"), (grey, name)]
    routes += [(colours, fd.Learned(noise=[NoiseProfile((0.5,), (0.03,))] * 3))]
    if name == "tv":
        routes += [(grey, fd.TV(0.02)), (grey, fd.TV(0.2))]
    if name not in fd.models.BY_NAME:
        even = fd.Stabilized(fd.TV2(0.5), 0.03, 0.001)
        routes += [(spotted, name), (colours, fd.TV2(0.02))]
        routes += [(grey, model) for model in (fd.TV2(0.02), fd.LogTV(0.02), fd.MCP(0.02), even)]
    return routes


@click.command()
@click.option(
    "--model",
    "-m",
    "names",
    type=flags.MODEL_NAMES,
    multiple=True,
    help="A model to prepare; by default auto and tv. This, --dtype and --shape may be repeated.",
)
@click.option(
    "--dtype",
    "dtypes",
    type=click.Choice(["float32", "float64"]),
    multiple=True,
    help="A precision to prepare; by default float32, which 8- and 16-bit files use.",
)
@click.option(
    "--shape",
    "shapes",
    multiple=True,
    metavar="Z,Y,X",
    help="An image's shape; by default 512,512. ADMM's FFT plans depend on it.",
)
@click.option("--masked", is_flag=True, help="Prepare for images with missing pixels too.")
@click.option("--spaced", is_flag=True, help="Prepare for voxels that are not cubes.")
def warmup(
    names: tuple[str, ...],
    dtypes: tuple[str, ...],
    shapes: tuple[str, ...],
    masked: bool,
    spaced: bool,
) -> None:
    """Compile kernels and plan FFTs ahead of a job. Run it on a node of the job's kind."""
    from fastdenoise.kernels.engine import jit
    from fastdenoise.solvers.primal_dual import dual

    for text in shapes or ["512,512"]:
        if not all(size.isdigit() and int(size) for size in text.replace("x", ",").split(",")):
            raise click.UsageError(f"--shape takes sizes such as 64,512,512, not {text}")
        first, *rest = map(int, text.replace("x", ",").split(","))
        # Plans do not depend on the first axis, and routes only up to this size.
        least = dual.LARGE_SIDE if len(rest) == 1 else 64
        enough = max(least, -(-dual.LARGE // int(np.prod(rest))))
        shape = (min(first, enough), *rest)
        spacing = [2.0 if spaced else 1.0] + [1.0] * len(rest)
        for dtype in dtypes or ["float32"]:
            for name in names or ["auto", "tv"]:
                start = time.perf_counter()
                for (image, model), holes, threads in itertools.product(
                    _routes(name, shape, dtype), {False, masked}, (1, None)
                ):
                    mask = np.arange(image.size).reshape(image.shape) % 997 == 0 if holes else None
                    # With a fixed count of iterations, these models would need other kernels.
                    whole = model in ("auto", "fast") or name == "tv"
                    short: Any = {} if whole else {"tol": 0, "max_iter": 2}
                    fd.denoise(image, model, mask=mask, spacing=spacing, threads=threads, **short)
                say(f"{name}, {text}, {dtype}: ready in {time.perf_counter() - start:.1f} s")
    if not os.access(jit.kernel_folder(), os.R_OK):
        raise OSError(
            f"nothing could be saved in {resources.cache_folder()}; set FASTDENOISE_CACHE_DIR"
        )
    say(f"cache: {resources.cache_folder()}")


def _versions(names: str) -> str:
    import importlib.metadata

    def version(name: str) -> str:
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "absent"

    return ", ".join(f"{name} {version(name)}" for name in names.split())


def _devices() -> str:
    from fastdenoise.core import devices

    try:
        return ", ".join(map(devices.describe, devices.available()))
    except ImportError:
        return "none, as PyTorch is not installed"


@click.command()
def info() -> None:
    """Print versions, the threading layer, cores, devices and cache folders."""
    import numba
    from llvmlite import binding

    from fastdenoise.kernels.engine import jit, threads
    from fastdenoise.solvers.shared import fft_plans

    threads.start_layer()
    kernels, processor = list(jit.kernel_folder().glob("*.nbc")), binding.get_host_cpu_name()
    limits = resources.core_limits() | {"NUMBA_NUM_THREADS": numba.config.NUMBA_NUM_THREADS}  # type: ignore[attr-defined]
    rows = {
        "fastdenoise": fd.__version__,
        "python": f"{platform.python_version()} on {platform.system()}, {processor}",
        "packages": _versions(_PACKAGES),
        "extras": _versions(_EXTRAS),
        "threading layer": threads.running_layer(),
        "cores": resources.cores(),
        "threads": f"{threads.allowed()}, set by {min(limits, key=limits.__getitem__)}",
        "memory": resources.format_bytes(resources.memory()),
        "devices": _devices(),
        "kernel cache": f"{jit.kernel_folder()} ({len(kernels)} kernels)",
        "FFTW wisdom": fft_plans.wisdom_file(),
    }
    for name, value in rows.items():
        say(f"{name + ':':17}{value}")
