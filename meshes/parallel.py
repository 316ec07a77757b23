"""Arrays shared among ranks, and errors that every rank hears of.

An array of n rows is in *blocks* when each rank holds one contiguous slice of it. Laid end to end
the blocks are the same on any number of ranks, so this is the form that gets stored.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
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


def total(comm: Comm, values: Any, op: MPI.Op = MPI.SUM) -> Array:
    """The elementwise sum (or another reduction) over ranks, as floats."""
    result = np.array(values, dtype=np.float64)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


def largest(comm: Comm, values: Array) -> float:
    """The maximum over all ranks; minus infinity when there are no values."""
    return float(total(comm, np.max(values, initial=-np.inf), MPI.MAX))


def smallest(comm: Comm, values: Array) -> float:
    """The minimum over all ranks; infinity when there are no values."""
    return float(total(comm, np.min(values, initial=np.inf), MPI.MIN))


def anywhere(comm: Comm, flags: Any) -> bool:
    """Whether a flag is set on some rank."""
    return bool(total(comm, np.any(flags)))


def gather(comm: Comm, values: Array) -> Array:
    """The whole of an array in blocks, on every rank."""
    return values if comm.size == 1 else np.concatenate(comm.allgather(values))


def scatter(comm: Comm, values: Array | None) -> Array:
    """Blocks of an array that rank 0 holds."""
    parts = None if values is None else np.split(values, block_offsets(len(values), comm)[1:-1])
    return comm.scatter(parts)


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. The block must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if anywhere(comm, error is not None):
        first = next(e for e in comm.allgather(error) if e is not None)
        raise error or first


def on_root[T](comm: Comm, job: Callable[[], T]) -> T:
    """Run `job` on rank 0, and give every rank its result or its exception."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = job()
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


class Exchange:
    """A route between the rows `ids` that this rank wants and the blocks that hold them."""

    def __init__(self, comm: Comm, ids: Array, offsets: Array) -> None:
        self._comm = comm
        self._block_size = int(offsets[comm.rank + 1] - offsets[comm.rank])
        self._rows = ids
        if comm.size == 1:
            return
        owner = np.searchsorted(offsets, ids, side="right") - 1
        self._order = np.argsort(owner, kind="stable")
        self._asked = np.bincount(owner, minlength=comm.size)
        self._served = np.array(comm.alltoall(self._asked.tolist()))
        sent = np.asarray(ids, dtype=np.int64)[self._order]
        self._rows = self._swap(sent, self._asked, self._served) - offsets[comm.rank]

    def _swap(self, values: Array, sent: Array, received: Array) -> Array:
        width = int(np.prod(values.shape[1:]))
        result = np.empty((received.sum(), *values.shape[1:]), values.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), sent * width], [result, received * width]
        )
        return result

    def pull(self, values: Array) -> Array:
        """The wanted rows of an array in blocks."""
        if self._comm.size == 1:
            return values[self._rows]
        arrived = self._swap(values[self._rows], self._served, self._asked)
        result = np.empty_like(arrived)
        result[self._order] = arrived
        return result

    def last_to_want(self) -> Array:
        """For each wanted row, the highest rank that wants it."""
        ranks = np.zeros(self._block_size, dtype=np.int32)
        if self._comm.size > 1:
            askers = np.repeat(np.arange(self._comm.size, dtype=np.int32), self._served)
            np.maximum.at(ranks, self._rows, askers)
        return self.pull(ranks)

    def push(self, values: Array) -> Array:
        """Blocks of the sum of all ranks' `values` by row; rows that nobody names are zero."""
        if self._comm.size > 1:
            values = self._swap(values[self._order], self._asked, self._served)
        return np.bincount(self._rows, values, self._block_size).astype(np.float64, copy=False)
