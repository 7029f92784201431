"""What this process may use: cores, memory and a cache folder."""

import contextlib
import functools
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
# A thread's stack and heap reserve this much.
ADDRESSES_PER_THREAD = 72 * 2**20


def _cgroup_values(controller: str, name: str) -> Iterator[list[str]]:
    """The words of file `name` in this process's cgroup and in each ancestor; all of them bind."""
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
    old_style = zip(
        _cgroup_values("cpu", "cpu.cfs_quota_us"),
        _cgroup_values("cpu", "cpu.cfs_period_us"),
        strict=False,
    )
    pairs = [*_cgroup_values("", "cpu.max"), *(quota + period for quota, period in old_style)]
    return min((int(q) / int(period) for q, period in pairs if q.isdigit()), default=math.inf)


def affinity() -> set[int]:
    ask = getattr(os, "sched_getaffinity", None)
    return set(ask(0) if ask else range(os.cpu_count() or 1))


def cores(sharing: int = 1) -> int:
    """The cores left by the affinity mask, the cgroup quota and SLURM, to one of `sharing`."""
    limits = [len(affinity()) // sharing, _cpu_quota() / sharing]
    if (allotted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdigit():
        limits.append(int(allotted))
    return max(1, math.ceil(min(limits)))


@functools.cache
def _machine_memory() -> int:
    import psutil

    limits = [*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(int(v) for (v,) in limits if v.isdigit())])


def address_space() -> int:
    """The bytes that `ulimit -v` still allows."""
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            import psutil

            return max(0, limit - int(psutil.Process().memory_info().vms))
    return sys.maxsize


def affordable_threads() -> int:
    """They may take a quarter of what `ulimit -v` leaves."""
    return address_space() // (4 * ADDRESSES_PER_THREAD)


def memory() -> int:
    """The bytes allowed by the machine, the cgroup and `ulimit -v`."""
    return min(_machine_memory(), address_space())


def format_bytes(count: float) -> str:
    """`count` in decimal units, such as "2.1 GB"."""
    units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"]
    power = min(int(math.log10(max(count, 1)) // 3), len(units) - 1)
    return f"{count / 1000**power:.4g} {units[power]}"


def parse_bytes(size: float | str) -> int:
    """A number of bytes, or a text such as "512MB", "1.5 GiB" or "2G"."""
    found = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgtp])(i?))?b?\s*", str(size).lower())
    if not found or not float(found[1]):
        raise ValueError(f'memory must be a positive size such as "512MB" or "2GB", not {size!r}')
    power = 1 + "kmgtp".index(found[2]) if found[2] else 0
    return int(float(found[1]) * (1024 if found[3] else 1000) ** power)


def cache_folder() -> Path:
    """Where compiled kernels and FFTW wisdom are kept. It need not exist or be writable."""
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
