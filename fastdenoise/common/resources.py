"""Finds what this process may use: cores, memory and a cache folder."""

import contextlib
import ctypes
import functools
import gc
import math
import os
import re
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path

import platformdirs

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")
# Any of these variables makes OpenMP pin its threads to cores.
BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")
# A thread's stack and heap reserve this many bytes of address space.
ADDRESSES_PER_THREAD = 72 * 2**20


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """Yield the words of file `name` in this process's cgroup and its ancestors, which all bind."""
    groups = {"/"}
    with contextlib.suppress(OSError):
        for line in CGROUP_MEMBERSHIP.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controller in controllers.split(","):
                groups |= {group, *map(str, Path(group).parents)}
    for group in sorted(groups):
        with contextlib.suppress(OSError):
            yield (CGROUP_ROOT / controller / group.lstrip("/") / name).read_text().split()


@functools.cache
def _cpu_quota() -> float:
    """Return how many cores' worth of time the cgroups allow, or infinity."""
    old_style = zip(
        _cgroup_values("cpu", "cpu.cfs_quota_us"),
        _cgroup_values("cpu", "cpu.cfs_period_us"),
        strict=False,
    )
    pairs = [*_cgroup_values("", "cpu.max"), *(quota + period for quota, period in old_style)]
    return min((int(q) / int(period) for q, period in pairs if q.isdigit()), default=math.inf)


def _openmp_places() -> set[int]:
    """Return the cores that a loaded OpenMP binds threads to.

    It pins its first thread to one of them, which hides the others from the affinity mask.
    """
    if not any(os.environ.get(name) for name in BINDINGS):
        return set()
    with contextlib.suppress(OSError, AttributeError):
        maps = Path("/proc/self/maps").read_text()
        for name in re.findall(r"/.*/lib[gi]?omp[^/\s]*", maps)[:1]:
            library, found = ctypes.CDLL(name), set[int]()
            for place in range(library.omp_get_num_places()):
                ids = (ctypes.c_int * library.omp_get_place_num_procs(place))()
                library.omp_get_place_proc_ids(place, ids)
                found |= set(ids)
            return found
    return set()


_places: set[int] = set()


def affinity() -> set[int]:
    """Return the cores that the job owns."""
    ask = getattr(os, "sched_getaffinity", None)
    _places.update(() if _places else _openmp_places())
    return set(ask(0) if ask else range(os.cpu_count() or 1)) | _places


def unpin() -> None:
    """Let this thread run on all of OpenMP's cores.

    A new thread inherits the one core that OpenMP has pinned its parent to.
    """
    if _places:
        with contextlib.suppress(OSError):
            os.sched_setaffinity(0, _places)


def core_limits(sharing: int = 1, one_task: bool = False) -> dict[str, float]:
    """Return each limit on the cores of one of `sharing` processes, by the name of its source.

    With `one_task`, the processes also share the cores of one SLURM task.
    """
    limits = {
        "the affinity mask": len(affinity()) // sharing,
        "the cgroup's quota": _cpu_quota() / sharing,
    }
    for name, among in (
        ("SLURM_CPUS_PER_TASK", sharing if one_task else 1),
        ("OMP_NUM_THREADS", 1),
    ):
        # OpenMP's may be a list, with a count for each level of nesting.
        if (count := os.environ.get(name, "").partition(",")[0].strip()).isdecimal() and int(count):
            limits[name] = int(count) // among
    return limits


def cores(sharing: int = 1) -> int:
    """Return how many cores one of `sharing` processes may use."""
    return max(1, math.ceil(min(core_limits(sharing).values())))


@functools.cache
def _machine_memory() -> int:
    import psutil

    limits = [*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(int(v) for (v,) in limits if v.isdigit())])


def address_space() -> int:
    """Return the bytes that `ulimit -v` still allows."""
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            import psutil

            return max(0, limit - int(psutil.Process().memory_info().vms))
    return sys.maxsize


def affordable_threads() -> int:
    """Return how many threads fit in a quarter of what `ulimit -v` leaves."""
    return address_space() // (4 * ADDRESSES_PER_THREAD)


def memory() -> int:
    """Return the bytes allowed by the machine, the cgroup and `ulimit -v`."""
    return min(_machine_memory(), address_space())


def format_bytes(count: float) -> str:
    """Return `count` bytes as text in decimal units, such as "2.1 GB"."""
    units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"]
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.4g} {units[power]}"


def parse_bytes(size: float | str) -> int:
    """Return the bytes meant by a number, or by a text such as "512MB", "1.5 GiB" or "2G"."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgtp])(i?))?b?\s*", str(size).lower())
    if not found or not float(found[1]):
        raise ValueError(f'memory must be a positive size such as "512MB" or "2GB", not {size!r}')
    power = 1 + "kmgtp".index(found[2]) if found[2] else 0
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def cache_folder() -> Path:
    """Return the folder for compiled kernels and FFTW wisdom. It may be absent or read-only."""
    if chosen := os.environ.get("FASTDENOISE_CACHE_DIR"):
        return Path(chosen)
    if numba_folder := os.environ.get("NUMBA_CACHE_DIR"):
        return Path(numba_folder) / "fastdenoise"
    return platformdirs.user_cache_path("fastdenoise")


def save_to_cache(path: Path, content: bytes) -> None:
    """Write `path` whole or not at all. A cache that can't be written only costs time."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def return_freed_memory() -> None:
    """Give freed memory back to the system. The C library of Linux keeps it for each thread."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would search Numba's millions of new objects."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
