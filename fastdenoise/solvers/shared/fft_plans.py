"""Makes pyFFTW plans that compiled code can run, and caches them and FFTW's wisdom."""

import collections
import contextlib
import ctypes
import functools
import importlib.machinery
import importlib.util
import itertools
import json
import os
import platform
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np

from fastdenoise.common import resources

# FFTW may search this many seconds for each plan.
PLANNING_SECONDS = 0.25
# The cache's limits. Bytes count, as a plan keeps the two arrays that it was made with.
CACHE_BYTES = 64 * 2**20
CACHE_PLANS = 32
# Destroying a plan changes the planner's tables, so that too waits for the lock.
_retired: list[Any] = []


@functools.cache
def library() -> Any:
    """Import only pyFFTW's compiled core, as its package takes a second to load SciPy and Dask."""
    name, package = "pyfftw.pyfftw", importlib.util.find_spec("pyfftw")
    folders = package.submodule_search_locations if package else None
    spec = importlib.machinery.PathFinder.find_spec(name, folders or [])
    # On Windows the package must first say where the DLLs are.
    if name in sys.modules or sys.platform == "win32" or not (spec and spec.loader):
        return importlib.import_module(name)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    # A later `import pyfftw` binds the core to its package only if it finds it missing here.
    if "pyfftw" not in sys.modules:
        sys.modules.pop(name, None)
    return module


class _PlanObject(ctypes.Structure):
    """Mirrors the start of a `pyfftw.FFTW`, as the pyfftw.pxd that pyFFTW installs declares it."""

    _fields_ = (
        ("header", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_void_p) for name in ("methods", "planner", "execute", "destroy")),
        *((name, ctypes.c_void_p) for name in ("set_threads", "plan", "array", "data")),
    )


class Plans:
    """Holds a forward and a backward transform of an array of `shape`, not normalised.

    The `kind` "complex" transforms all axes. "real" takes a row to half its spectrum. "columns"
    transforms along the first of two axes, and stores the spectrum transposed, which is quicker.

    `addresses` holds FFTW's execute function and the two plans, and then the backward plan's own
    function. Those take their arrays as arguments and are thread-safe, so any number of threads
    can run one plan on their own buffers.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, kind: str) -> None:
        pyfftw = library()
        empty = functools.partial(pyfftw.empty_aligned, n=64)
        if kind == "real":
            source, target = empty(shape, np.finfo(dtype).dtype), empty(shape[0] // 2 + 1, dtype)
        elif kind == "columns":
            source, target = empty(shape, dtype), empty(shape[::-1], dtype).T
        else:
            source, target = empty(shape, dtype), empty(shape, dtype)
        self.nbytes = 2 * source.nbytes
        # Threaded plans can hang after a fork, and the kernels have their own threads.
        self._plans = [
            pyfftw.FFTW(
                *arrays,
                axes=tuple(range(len(shape) if kind == "complex" else 1)),
                direction=f"FFTW_{direction}",
                flags=("FFTW_MEASURE", "FFTW_DESTROY_INPUT"),
                threads=1,
                planning_timelimit=PLANNING_SECONDS,
            )
            for direction, arrays in (("FORWARD", (source, target)), ("BACKWARD", (target, source)))
        ]
        forward, backward = (_PlanObject.from_address(id(plan)) for plan in self._plans)
        if (forward.array, forward.data) != (id(source), source.ctypes.data):
            raise RuntimeError("this version of pyFFTW is not supported; install pyfftw 0.15")
        each = forward.execute, forward.plan, backward.plan, backward.execute
        self.addresses = np.array(each, np.intp)

    def __del__(self, retired: list[Any] = _retired) -> None:
        retired.extend(getattr(self, "_plans", ()))


_cache: collections.OrderedDict[Any, Plans] = collections.OrderedDict()
# pyFFTW sets time limits and wisdom outside its own planner lock.
_lock = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def wisdom_file() -> Path:
    """Return the path of this processor's wisdom. A cluster's nodes may share a cache folder."""
    from llvmlite import binding

    name = f"wisdom-{platform.machine()}-{binding.get_host_cpu_name()}.json"
    return resources.cache_folder() / name


def _load_wisdom() -> None:
    pyfftw = library()
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, IndexError):
        pyfftw.import_wisdom([text.encode() for text in json.loads(wisdom_file().read_bytes())])


def get(shape: tuple[int, ...], real: np.dtype, kind: str = "complex") -> Plans:
    """Return the plans for `shape` in the precision of `real`. Keep them alive while in use."""
    key = (shape, np.result_type(real, np.complex64), kind)
    with _lock:
        pyfftw = library()
        if key not in _cache:
            _load_wisdom()
            known = pyfftw.export_wisdom()
            _cache[key] = Plans(*key)
            if (wisdom := pyfftw.export_wisdom()) != known or not os.path.exists(wisdom_file()):  # noqa: PTH110
                texts = [text.decode() for text in wisdom]
                resources.save_to_cache(wisdom_file(), json.dumps(texts).encode())
        _cache.move_to_end(key)
        plans = _cache[key]
        while len(_cache) > CACHE_PLANS or sum(p.nbytes for p in _cache.values()) > CACHE_BYTES:
            _cache.popitem(last=False)
        _retired.clear()
    return plans


@functools.cache
def fast_lengths() -> list[int]:
    """Return the lengths that FFTW transforms quickly, in rising order."""
    return sorted(odd << shift for odd in (1, 3, 5) for shift in range(3, 31))


def smooth_length(least: int) -> int:
    """Return the first length from `least` on that has no prime factor above 7."""
    return next(n for n in itertools.count(least) if pow(210, 64, n) == 0)


def quick_length(least: int) -> int:
    """Return the first length from `least` on that is a power of two times a small odd number.

    FFTW takes about half as long for these as for other lengths that are made of small primes.
    """
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 7, 9, 15))
