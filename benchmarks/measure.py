"""How the benchmarks measure. The machine may be noisy, so rivals take turns in one run."""

import functools
import importlib
import os
import subprocess
import sys
import threading
import time

import numpy as np
import psutil

from . import scenes

QUICK = bool(os.environ.get("FASTDENOISE_QUICK"))
SIGMA = 0.1


def size(full):
    """A side, which is an eighth as long under `make bench-quick`."""
    return max(32, full // 8) if QUICK else full


def noisy(side=2048):
    return scenes.gaussian(scenes.tiled(size(side)), SIGMA)


def skip(reason):
    from asv_runner.benchmarks.mark import SkipNotImplemented

    raise SkipNotImplemented(reason)


def peer(module):
    try:
        return importlib.import_module(module)
    except ImportError:
        return skip(f"{module} is not installed")


def samples(pattern):
    return sorted(scenes.DATA.glob(pattern)) or skip(f"no {pattern} in {scenes.DATA}")


def timed(call):
    """The (seconds, result) of one call."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def seconds(*calls, rounds=5):
    """Each call's best time, after a round to warm up."""
    times = [[timed(call)[0] for call in calls] for _ in range(2 if QUICK else rounds + 1)]
    return np.min(times[1:], axis=0).tolist()


def per_iteration(*solvers, few=4, many=44, rounds=5):
    """The seconds that one more iteration takes, for each `solver(iterations)`."""
    calls = [lambda s=solver, n=n: s(n) for solver in solvers for n in (few, many)]
    return (
        np.diff(np.reshape(seconds(*calls, rounds=rounds), (-1, 2)))[:, 0] / (many - few)
    ).tolist()


def rms(a, b):
    return scenes.mse(a, b) ** 0.5


def fewest(error, goal):
    """The iterations with which `error(iterations)` first reaches `goal`."""
    low, high = 0, 4
    while error(high) > goal:
        if high > 10_000:
            raise RuntimeError(f"{high} iterations did not reach an error of {goal}")
        low, high = high, 2 * high
    while high - low > max(1, high // 16):
        middle = (low + high) // 2
        low, high = (middle, high) if error(middle) > goal else (low, middle)
    return high


def extra_memory(call):
    """The most that anonymous memory grows during `call`, in bytes."""
    process, done = psutil.Process(), threading.Event()

    def anonymous():
        info = process.memory_info()
        return info.rss - getattr(info, "shared", 0)

    def watch():
        while not done.wait(0.0005):
            levels.append(anonymous())

    levels, watcher = [anonymous()], threading.Thread(target=watch)
    watcher.start()
    try:
        call()
    finally:
        done.set()
        watcher.join()
    return max(levels) - levels[0]


def process(*words, cwd=None, launcher=(), **env):
    """Run Python with these arguments, and return what it printed."""
    command = [*launcher, sys.executable, *map(str, words)]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | env, check=True, capture_output=True, text=True
    ).stdout


def track(unit, *params):
    """Sets the attributes that asv reads. It cannot store a NumPy float32 as the result."""

    def label(function):
        @functools.wraps(function)
        def tracked(*args, **options):
            return float(function(*args, **options))

        tracked.unit = unit
        if params:
            tracked.params = params
            tracked.param_names = list(function.__code__.co_varnames[: len(params)])
        return tracked

    return label
