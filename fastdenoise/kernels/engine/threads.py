"""Decides how many threads a kernel gets, and whether it runs on Numba's thread pool."""

import collections
import contextlib
import functools
import itertools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

import fastdenoise
from fastdenoise.common import resources
from fastdenoise.kernels.engine import jit, native

T = TypeVar("T")
# For fewer pixels than this, waking a thread costs more than it saves.
PIXELS_PER_THREAD = 2**15
# This is Linux's process flag PF_FORKNOEXEC.
_FORKED_WITHOUT_EXEC = 0x40
# A waiting thread of GNU OpenMP looks for work this often before it sleeps. Its default of 300,000
# takes milliseconds from any other job on the core. Far fewer would sleep between two kernels.
SPINS = 3_000


def running_layer() -> str | None:
    """Return the name of Numba's threading layer, or None if it has not started."""
    try:
        return str(numba.threading_layer())
    except ValueError:
        return None


def start_layer() -> None:
    """Start Numba's threads. OpenMP reads the environment once, as it is loaded."""
    if ours := not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys():
        os.environ["GOMP_SPINCOUNT"] = str(SPINS)
    try:
        numba.get_num_threads()
    finally:
        if ours:
            os.environ.pop("GOMP_SPINCOUNT", None)


class _Pool:
    """Holds the process-wide state of the thread pool."""

    def __init__(self, forked: bool) -> None:
        # OpenMP kills a forked child that enters a parallel region started by its parent.
        self.unusable = forked and running_layer() not in (None, "workqueue")
        self.starting = threading.Lock()
        # They take the place of the workqueue layer where that is unsafe. Each starts when needed.
        self.helpers = ThreadPoolExecutor(os.cpu_count(), "fastdenoise", resources.unpin)
        self.callers: set[int] = set()
        self.shared: int | None = None
        self.halted = False


def _was_forked() -> bool:
    """Return whether this process is a forked child.

    The fork may have come before this module was imported, and so before its hook.
    """
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        # A sandbox may report no flags at all.
        if flags:
            return bool(flags & _FORKED_WITHOUT_EXEC) or os.getpid() != fastdenoise._PROCESS
    child = multiprocessing.parent_process() is not None
    spawned = multiprocessing.get_start_method(allow_none=True) == "spawn"
    return (child and not spawned) or os.getpid() != fastdenoise._PROCESS


_pool = _Pool(forked=_was_forked())
_local = threading.local()


def _after_fork() -> None:
    global _pool
    _pool = _Pool(forked=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def limit(threads: int | None) -> Iterator[None]:
    """Give this thread's kernels `threads` threads. None keeps an outer limit, if there is one."""
    outer, me = getattr(_local, "threads", None), threading.get_ident()
    outermost = me not in _pool.callers
    try:
        _pool.callers.add(me)
        _local.threads = threads or outer
        yield
    finally:
        _local.threads = outer
        if outermost:
            _local.cores = None
            _pool.callers.discard(me)


@contextlib.contextmanager
def sharing(threads: int) -> Iterator[None]:
    """Let the calls that have no limit of their own share `threads`, in place of all the cores."""
    try:
        _pool.shared = threads
        yield
    finally:
        _pool.shared = None


@contextlib.contextmanager
def halting() -> Iterator[None]:
    """Interrupt every thread's solve at its next kernel. Ctrl-C reaches the main thread alone."""
    _pool.halted = True
    yield
    # Not in a `finally`: after a second Ctrl-C the solves have yet to stop.
    _pool.halted = False


@contextlib.contextmanager
def until(stop: threading.Event | None) -> Iterator[None]:
    """Interrupt this thread's solve, and no other, at its next kernel once `stop` is set."""
    try:
        _local.stop = stop
        yield
    finally:
        _local.stop = None


@contextlib.contextmanager
def taking_turns(turn: threading.Lock) -> Iterator[None]:
    """Run one thread's solve, with `turn` held except in long kernels.

    Otherwise every short call would pass the interpreter's lock to a sleeping thread, and
    waking that takes longer than the call.
    """
    with limit(1), turn:
        try:
            _local.turn = turn
            yield
        finally:
            _local.turn = None


def allowed() -> int:
    """Return this thread's limit, or else its share of the cores among the calls in progress."""
    if not (count := getattr(_local, "threads", None)):
        cores = _pool.shared or getattr(_local, "cores", None) or resources.cores()
        if not _pool.shared and threading.get_ident() in _pool.callers:
            # Counting takes longer than a small kernel, so it is done once in a call.
            _local.cores = cores
        count = cores // max(1, len(_pool.callers))
    most: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return max(1, min(count, most))


def worthwhile(pixels: int) -> int:
    """Return the number of threads to spread `pixels` over."""
    if _pool.unusable or pixels < 2 * PIXELS_PER_THREAD:
        return 1
    return min(allowed(), pixels // PIXELS_PER_THREAD)


def at_once(count: int, workers: int, sharing: int) -> int:
    """Return how many of `count` jobs to run side by side, on one of the `workers` each.

    It is 1 where it is faster to run the jobs in turn, with `sharing` threads on each.
    """
    workers = max(1, min(count, workers))
    return workers if count / max(1, -(-count // workers)) > 0.8 * sharing else 1


def executor(workers: int) -> ThreadPoolExecutor:
    """Return a pool of `workers` threads that may each run on any of the job's cores."""
    # OpenMP may have been loaded, and have pinned this thread, since its cores were last counted.
    resources.affinity()
    return ThreadPoolExecutor(workers, "fastdenoise", resources.unpin)


def each(jobs: Sequence[Callable[[], T]], workers: int) -> Iterator[T]:
    """Yield the jobs' results in order. With several workers, each job runs on one thread."""
    if workers <= 1:
        yield from (job() for job in jobs)
        return
    stop = getattr(_local, "stop", None)

    def alone(job: Callable[[], T]) -> T:
        with limit(1), until(stop):
            return job()

    pool = executor(workers)
    try:
        # Results wait to be taken, so only a few jobs start ahead.
        started = (pool.submit(alone, job) for job in jobs)
        ahead = collections.deque(itertools.islice(started, 2 * workers))
        while ahead:
            ahead.extend(itertools.islice(started, 1))
            yield ahead.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _spread(function: int, tasks: int, data: int) -> None:
    for task in numba.prange(tasks):
        native.run_task(function, np.intp(task), tasks, data)


_loop = jit.cached(_spread, parallel=True, _nrt=False)


@functools.cache
def _parallel_loop() -> int:
    """Return the address of the compiled `_spread`.

    That one parallel loop serves every kernel, as each would take a second to compile its own.
    """
    _loop.compile(signature := (numba.intp,) * 3)
    code = _loop.overloads[signature]
    return int(code.library.get_pointer_to_function(code.fndesc.llvm_cfunc_wrapper_name))


class Kernel:
    """Runs a serial worker `(task, tasks, *args)`, under `prange` when the pool is safe."""

    def __init__(self, worker: Callable[..., None], variant: str = "") -> None:
        self._worker, self._variant = worker, variant

    @functools.cached_property
    def _launch(self) -> Any:
        """Return the compiled caller. It is made late, as a process needs few of the kernels."""
        worker = jit.renamed(self._worker, self._variant)
        as_task = native.task_maker(jit.helper(worker))

        def launch(loop: int, first: int, step: int, tasks: int, args: tuple[Any, ...]) -> None:
            function, data = as_task(args)
            if loop:
                native.run_task(loop, function, tasks, data)
            for task in range(first, 0 if loop else tasks, step):
                native.run_task(function, task, tasks, data)

        # Workers allocate nothing, and counting references to every row would cost a lock each.
        return jit.cached(launch, worker.__name__, _nrt=False, no_cfunc_wrapper=True)

    def __call__(self, tasks: int, *args: Any, updates: int = 0) -> None:
        """Run all the tasks, with a thread for each where possible.

        `updates`, the pixels times the passes over them, says whether the call is a long one.
        """
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise RuntimeError(
                "NUMBA_DISABLE_JIT is set, but fastdenoise's kernels exist only as compiled code; "
                "unset it"
            )
        if _pool.halted or ((stop := getattr(_local, "stop", None)) and stop.is_set()):
            raise KeyboardInterrupt
        if tasks > 1 and self._run_on_pool(tasks, args):
            return
        turn = getattr(_local, "turn", None) if updates >= PIXELS_PER_THREAD else None
        if turn:
            turn.release()
        try:
            self._launch(0, 0, 1, tasks, args)
        finally:
            if turn:
                turn.acquire()

    def _run_on_pool(self, tasks: int, args: tuple[Any, ...]) -> bool:
        """Run the tasks on several threads if that is allowed, and return whether it was."""
        # Never a smaller team for fewer tasks: GNU OpenMP would end the threads that it leaves out.
        if (threads := allowed()) <= 1 or _pool.unusable:
            return False
        if running_layer() is None:
            with _pool.starting:
                start_layer()
        # That layer aborts the process if two threads enter it, and others' code may do so too.
        if running_layer() == "workqueue" and threading.active_count() > 1:
            self._run_on_helpers(min(threads, tasks), tasks, args)
            return True
        if (users_setting := numba.get_num_threads()) == threads:
            self._launch(_parallel_loop(), 0, 1, tasks, args)
            return True
        numba.set_num_threads(threads)
        try:
            self._launch(_parallel_loop(), 0, 1, tasks, args)
        finally:
            numba.set_num_threads(users_setting)
        return True

    def _run_on_helpers(self, count: int, tasks: int, args: tuple[Any, ...]) -> None:
        """Run the tasks on `count` Python threads, of which this is one."""
        others = [
            _pool.helpers.submit(self._launch, 0, first, count, tasks, args)
            for first in range(1, count)
        ]
        try:
            self._launch(0, 0, count, tasks, args)
        finally:
            for other in others:
                other.result()


@jit.helper
def share(task: int, tasks: int, count: int) -> tuple[int, int]:
    """Return the start and the end of the part of `range(count)` that falls to `task`."""
    return task * count // tasks, (task + 1) * count // tasks
