"""Who runs the tiles: this process alone, MPI ranks, or a Dask cluster's workers."""

import contextlib
import functools
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from fastdenoise import extras, resources
from fastdenoise.tiling.work import Work

T = TypeVar("T")
Finished = Callable[[int, int], None]


class Alone:
    """`leads` is whether this process reports; `local` is how many share its memory."""

    size, local, leads = 1, 1, True
    threads: int | None = None

    def once(self, action: Callable[[], T]) -> T:
        """The result of `action`, run by the leader after all have got this far."""
        return action()

    def mine(self, items: Sequence[T]) -> Sequence[T]:
        return items

    def total(self, count: int) -> int:
        return count

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def run(
        self, work: Work, numbers: Sequence[int], threads: int | None, finished: Finished
    ) -> None:
        work.run(self.mine(numbers), threads or self.threads, finished)


class Ranks(Alone):
    def __init__(self, comm: Any) -> None:
        self.comm, self.size, self.leads = comm, comm.Get_size(), comm.Get_rank() == 0
        node = comm.Split_type(extras.need("mpi4py.MPI", "mpi").COMM_TYPE_SHARED)
        own = resources.affinity()
        masks = node.allgather(own)
        node.Free()
        # Ranks that the launcher has bound to their own cores share them with no one.
        self.local, self.threads = len(masks), resources.cores(sum(bool(own & m) for m in masks))
        self._agreed: BaseException | None = None

    def once(self, action: Callable[[], T]) -> T:
        self.comm.Barrier()
        result = error = None
        if self.leads:
            try:
                result = action()
            except Exception as caught:
                error = caught
        result, copy = self.comm.bcast((result, error))
        if copy is not None:
            self._agreed = error or copy
            raise self._agreed
        return result  # type: ignore[return-value]

    def mine(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.comm.Get_rank() :: self.size]

    def total(self, count: int) -> int:
        return int(self.comm.allreduce(count))

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """An error that only this rank has would leave the others waiting for ever."""
        try:
            yield
        except BaseException as error:
            if error is not self._agreed and self.size > 1:
                reason = traceback.format_exception_only(error)[-1].strip()
                print(
                    f"rank {self.comm.Get_rank()} ends the job: {reason}",
                    file=sys.stderr,
                    flush=True,
                )
                self.comm.Abort(1)
            raise


def worker_threads() -> int:
    """A task's share of its machine, which it shares with every worker thread there."""
    distributed = extras.need("distributed", "dask")
    worker = distributed.get_worker()
    return _share(worker.scheduler.address, worker.address)


@functools.cache
def _share(_scheduler: str, address: str) -> int:
    workers = extras.need("distributed", "dask").get_client().nthreads()
    host = address.rpartition(":")[0]
    return resources.cores(
        max(1, sum(n for a, n in workers.items() if a.rpartition(":")[0] == host))
    )


def _run_on_worker(work: Work, number: int, threads: int | None) -> tuple[int, int]:
    done: list[tuple[int, int]] = []
    work.run([number], threads or worker_threads(), lambda *tile: done.append(tile))
    return done[0]


class Cluster(Alone):
    """A tile is a task, so Dask reruns those of a worker that dies."""

    def __init__(self, client: Any) -> None:
        self.client, self.size = client, max(2, sum(client.nthreads().values()))

    def each(self, task: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """The results, as they come."""
        futures = self.client.map(task, items, pure=False)
        try:
            for future in extras.need("distributed", "dask").as_completed(
                futures, loop=self.client.loop
            ):
                yield future.result()
        finally:
            self.client.cancel(futures)

    def run(
        self, work: Work, numbers: Sequence[int], threads: int | None, finished: Finished
    ) -> None:
        for tile in self.each(functools.partial(_run_on_worker, work, threads=threads), numbers):
            finished(*tile)
