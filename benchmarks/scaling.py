"""Projections for many cores, taken on a few. `fastdenoise bench` measures a real node.

The bound is one thread's processor time over the busiest thread's. It counts serial and repeated
work, and misses waits and memory bandwidth, so barriers are counted too. It needs Linux.
"""

import contextlib
import functools
import sys
import tempfile
import threading
import time
from concurrent import futures
from pathlib import Path
from unittest import mock

import numpy as np

import fastdenoise as fd
from fastdenoise.kernels import bands
from fastdenoise.run import overlap
from fastdenoise.solvers.network import networks, planes

from .measure import SIGMA, noisy, process, size, track

THREADS = 32
CASES = {
    "auto 4096": lambda: (noisy(4096), "auto"),
    "auto 2048": lambda: (noisy(), "auto"),
    "auto volume": lambda: (noisy(4096)[: size(2048)].reshape(-1, size(256), size(256)), "auto"),
    "TV": lambda: (noisy(), fd.TV(SIGMA)),
    "tv": lambda: (noisy(), "tv"),
    "TL1": lambda: (noisy(), fd.TL1(SIGMA)),
}


def _clocks():
    found = {}
    for task in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError, IndexError):
            found[task.name] = int((task / "schedstat").read_text().split()[0]) / 1e9
    return found


def _busiest(call):
    """Its seconds, and those of all threads. A thread that ends is asked as it does."""
    ended, run = [], threading.Thread.run

    def noting(thread):
        run(thread)
        ended.append(time.thread_time())

    threading.Thread.run, before = noting, _clocks()
    try:
        call()
    finally:
        threading.Thread.run = run
    each = ended + [clock - before.get(task, 0) for task, clock in _clocks().items()]
    return max(each), sum(each)


def _bound(case):
    image, model = CASES[case]()
    fd.denoise(image, model, threads=THREADS)
    one, many = (functools.partial(fd.denoise, image, model, threads=n) for n in (1, THREADS))
    laps = [(_busiest(one)[0], _busiest(many)[0]) for _ in range(1 + 2 * (image.size < 2**23))]
    return np.divide(*np.min(laps, axis=0))


def _serial_share(call):
    """Of the processor time: the caller's outside the tiles, and that of pools of one thread."""
    times, work, run = [], futures.thread._worker, overlap.run

    def timed(sign, function, *args):
        start = time.thread_time()
        function(*args)
        times.append(sign * (time.thread_time() - start))

    def worker(pool, *args):
        timed(pool()._max_workers == 1, work, pool, *args)

    start = time.process_time()
    with (
        mock.patch.object(futures.thread, "_worker", worker),
        mock.patch.object(overlap, "run", functools.partial(timed, -1, run)),
    ):
        timed(1, call)
    return sum(times) / (time.process_time() - start)


def _streaming_share(measure):
    serial = measure == "serial"
    with tempfile.TemporaryDirectory() as folder:
        np.save(source := Path(folder, "in.npy"), np.tile(noisy(4096), (4, 2)))

        def stream():
            (out := Path(folder, "out.npy")).unlink(missing_ok=True)
            fd.denoise_large(source, out, fd.TV(SIGMA), threads=THREADS)

        # The first run also imports modules and loads kernels.
        stream()
        return _serial_share(stream) if serial else np.divide(*_busiest(stream))


def _with_many_threads(function, case=""):
    settings = {"NUMBA_NUM_THREADS": str(THREADS), "OMP_WAIT_POLICY": "passive"}
    root = Path(__file__).parents[1]
    return float(
        process(
            "-m", __name__, function.__name__, case, cwd=root, OPENBLAS_NUM_THREADS="1", **settings
        )
    )


@track(f"most speed-up with {THREADS} threads", list(CASES))
def track_bound(case):
    return _with_many_threads(_bound, case)


@track(f"share of the processor time, with {THREADS} threads", ["serial", "busiest thread"])
def track_streaming(measure):
    return _with_many_threads(_streaming_share, measure)


@track(f"barriers in the default call at 2048², with {THREADS} threads")
def track_barriers():
    shape = networks.load(networks.DEFAULT).shapes["grey"]
    plan = bands.plan_for(shape, 2048, 2048, THREADS)
    # Each launch ends in one more, and the mean is restored in a last.
    return plan.barriers + -(-len(plan.turns) // planes.TURNS) + 1


if __name__ == "__main__":
    print(globals()[sys.argv[1]](sys.argv[2]))
