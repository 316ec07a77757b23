"""Arrays shared among ranks, and errors that every rank hears of.

An array of n rows is in *blocks* when each rank holds one contiguous slice of it. Laid end to end
the blocks are the same on any number of ranks, so this is the form that gets stored.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import NDArray

Array = NDArray[Any]
Comm = MPI.Intracomm


def block_offsets(count: int, comm: Comm) -> Array:
    """Where each rank's block of `count` rows starts, and `count` itself at the end."""
    return count * np.arange(comm.size + 1, dtype=np.int64) // comm.size


def block(count: int, comm: Comm) -> slice:
    """This rank's rows."""
    offsets = block_offsets(count, comm)
    return slice(int(offsets[comm.rank]), int(offsets[comm.rank + 1]))


def allreduce(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """The elementwise sum (or another reduction) over ranks, as floats."""
    result = np.array(values, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, values: Array) -> float:
    """The maximum over all ranks; minus infinity when there are no values."""
    return float(allreduce(comm, values.max(initial=-np.inf), MPI.MAX))


def smallest(comm: Comm, values: Array) -> float:
    """The minimum over all ranks; infinity when there are no values."""
    return float(allreduce(comm, values.min(initial=np.inf), MPI.MIN))


def any_rank(comm: Comm, flags: Any) -> bool:
    """Whether a flag is set on some rank."""
    return bool(allreduce(comm, np.any(flags)))


def buffered(comm: Comm) -> Any:
    """For objects that hold arrays. Those go as buffers, and may be larger than MPI 3's 2 GB."""
    return pkl5.Intracomm(comm)


def gather(comm: Comm, values: Array) -> Array:
    """The whole of an array in blocks, on every rank."""
    return values if comm.size == 1 else np.concatenate(buffered(comm).allgather(values))


def scatter(comm: Comm, values: Array | None) -> Array:
    """Blocks of an array that rank 0 holds."""
    parts = None if values is None else np.split(values, block_offsets(len(values), comm)[1:-1])
    return buffered(comm).scatter(parts)


def idle_barrier(comm: Comm) -> None:
    """A barrier for long waits. MPI's own spins, which slows a neighbour on the same core."""
    everyone = comm.Ibarrier()
    while not everyone.Test():
        time.sleep(0.002)


@contextmanager
def raise_on_all_ranks(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if any_rank(comm, error is not None):
        first = next(e for e in comm.allgather(error) if e is not None)
        raise error or first


def root_alone[T](comm: Comm, job: Callable[[], T], long: bool = False) -> T | None:
    """Run `job` on rank 0, which alone gets its result. Every rank gets its exception.

    While a `long` one runs, the other ranks leave their cores to its threads.
    """
    with raise_on_all_ranks(comm):
        try:
            return job() if comm.rank == 0 else None
        finally:
            if long:
                idle_barrier(comm)


def on_root[T](comm: Comm, job: Callable[[], T], long: bool = False) -> T:
    """The same, but every rank gets the result."""
    result = root_alone(comm, job, long)
    return buffered(comm).bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def shared_out[T](comm: Comm, jobs: Sequence[Callable[[], T]]) -> list[T]:
    """The results of `jobs`, which the ranks take in turn and which must not communicate."""
    with raise_on_all_ranks(comm):
        mine = [job() for job in jobs[comm.rank :: comm.size]]
    found = buffered(comm).allgather(mine)
    return [found[k % comm.size][k // comm.size] for k in range(len(jobs))]
