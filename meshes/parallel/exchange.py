"""Moving rows between the blocks that hold them and the ranks that want them."""

import numpy as np

from .blocks import Array, Comm


def splitmix64(integers: Array) -> Array:
    """A 64-bit hash of each."""
    x = integers.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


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

    def owners(self) -> Array:
        """For each wanted row, one of the ranks that want it, drawn by a hash that favours none."""
        size = self._comm.size
        best = np.zeros(self._block_size, dtype=np.uint32)
        if size > 1:
            askers = np.repeat(np.arange(size, dtype=np.uint32), self._served)
            lots = splitmix64(self._rows * size + askers).astype(np.uint8)
            np.maximum.at(best, self._rows, lots * np.uint32(size) + askers)
        return (self.pull(best) % size).astype(np.int32)

    def push(self, values: Array) -> Array:
        """Blocks of the sum of all ranks' `values` by row; rows that nobody names are zero."""
        if self._comm.size > 1:
            values = self._swap(values[self._order], self._asked, self._served)
        return np.bincount(self._rows, values, self._block_size).astype(np.float64, copy=False)

    def place(self, values: Array) -> Array:
        """The same where no row is named twice. It touches only the memory of those named."""
        if self._comm.size > 1:
            values = self._swap(values[self._order], self._asked, self._served)
        result = np.zeros((self._block_size, *values.shape[1:]))
        result[self._rows] = values
        return result

    def flagged(self, flags: Array) -> Array:
        """The rows of this rank's block that a rank flags among those that it wants."""
        if self._comm.size > 1:
            flags = self._swap(flags[self._order], self._asked, self._served)
        return self._rows[flags != 0]
