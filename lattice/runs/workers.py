"""Sharing groups of replicas among threads and MPI ranks."""

import os
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..structure import Array

_PIECE = 2**30  # bytes


def _cores_per_rank(comm: Any) -> int:
    if requested := os.environ.get("NUMBA_NUM_THREADS"):
        return int(requested)
    cores = (
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )
    if comm is None:
        return len(cores)
    own = (os.uname().nodename, set(cores))
    rivals = sum(host == own[0] and bool(theirs & own[1]) for host, theirs in comm.allgather(own))
    return max(1, len(cores) // rivals)


class Workers:
    """Threads on each rank of `comm`, an mpi4py communicator or None."""

    def __init__(self, comm: Any = None, threads: int | None = None) -> None:
        self.comm: Any = comm if comm is not None and comm.size > 1 else None
        self.rank: int = comm.rank if self.comm else 0
        self.ranks: int = comm.size if self.comm else 1
        self.threads = threads or _cores_per_rank(self.comm)

    def map[T](self, job: Callable[[int], T], numbers: Sequence[int]) -> list[T]:
        """Every rank gets all results, in order. A number goes to the same rank every time."""
        own = [number for number in numbers if number % self.ranks == self.rank]
        pool = ThreadPoolExecutor(self.threads)
        try:
            results = dict(zip(own, pool.map(job, own), strict=True))
        finally:
            pool.shutdown(cancel_futures=True)
        if self.comm:
            results = {n: self._from(n % self.ranks, results.get(n)) for n in numbers}
        return [results[number] for number in numbers]

    def _from(self, root: int, value: Any) -> Any:
        """One rank's value on all. Its arrays go in pieces, as MPI 3 sends at most 2 GB."""
        buffers: list[pickle.PickleBuffer] = []
        rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        parts = [buffer.raw() for buffer in buffers]
        rest, sizes = self.comm.bcast((rest, [part.nbytes for part in parts]), root)
        if self.rank != root:
            parts = [np.empty(size, np.uint8).data for size in sizes]
        for part in parts:
            for first in range(0, part.nbytes, _PIECE):
                self.comm.Bcast(part[first : first + _PIECE], root)
        return value if self.rank == root else pickle.loads(rest, buffers=parts)

    def total(self, integers: Array) -> Array:
        if self.comm is None:
            return integers
        result = np.empty_like(integers)
        self.comm.Allreduce(integers, result)
        return result

    def least(self, count: int) -> int:
        """The smallest of the ranks' counts."""
        return min(self.comm.allgather(count)) if self.comm else count
