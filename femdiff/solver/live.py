"""The nodes that a step works on: those that the tumour has reached, and a margin around them.

The others are empty and coupled to nothing, so the wall of the live nodes is closed and the mass
is kept. A node that has woken stays live.
"""

import math
from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, Exchange, allreduce, any_rank

from ..native import Loops, loops_on
from .stiffness import LANES, Rows, Stiffness

_SPARE = 2  # layers of the margin, beyond those that the next step is expected to cross
THIN = _SPARE + 1  # the margin of a slow front


class _Couplings:
    """The live part of one matrix. Only the pages in use take memory."""

    def __init__(self, whole: Stiffness) -> None:
        self.whole = whole
        self.complete = np.zeros(len(whole.widths), np.uint8)
        self.diagonal = np.zeros(whole.size)
        self._entries = [np.zeros(len(whole.bands), np.int32)]
        self._entries += [np.empty(len(whole.weights), t) for t in (np.int32, float, np.float32)]

    def take(self, loops: Loops, chunks: Array, live: Array) -> None:
        whole = self.whole
        entries = self._entries
        starts = np.cumulative_sum(whole.widths[chunks], dtype=np.int64, include_initial=True)
        self.rows = Rows.of(whole.size, chunks.astype(np.int32), starts, *entries)
        loops.couple(whole.rows, self.rows, live, self.complete, *entries, self.diagonal)


class LiveNodes:
    """All nodes of K, or at first those with `flags`. None may be on the `rim` of a patch.

    Attributes:
        rows: the chunks that hold live nodes, with the couplings between those.
        even: the same for the substances.
        diagonal: the sum of the couplings at each node.
        runs: the same chunks as runs of nodes, each a row with its first node and its end.
        woken: the live nodes, in the batches in which they woke.
    """

    def __init__(self, stiffness: Stiffness, rim: Array, flags: Array | None = None) -> None:
        self._stiffness = stiffness
        self._comm = stiffness.comm
        self.diagonal = stiffness.diagonal
        self.runs = np.array([[0, stiffness.size]])
        self.everywhere = flags is None
        self.woken: list[Array | slice] = [slice(None)] if self.everywhere else []
        if flags is None:
            self.rows = Rows.of(*stiffness.rows.parts, stiffness.weights.astype(np.float32))
            self.even = (stiffness.even or stiffness).rows
            return
        self._loops = loops_on(self._comm, __file__)
        size = stiffness.size
        ghosts = stiffness.index_map.ghosts
        self._flags = stiffness.vector(np.int8)
        self._to_owners = Exchange(self._comm, ghosts, np.cumsum([0, *self._comm.allgather(size)]))
        self._used = np.zeros(len(stiffness.widths), np.uint8)
        self._couplings = [_Couplings(whole) for whole in (stiffness, stiffness.even) if whole]
        self.diagonal = self._couplings[0].diagonal
        self._found = np.empty(size + len(ghosts) + 1, np.int32)
        self._rim = np.zeros(size, dtype=bool)
        self._rim[rim] = True
        self._wake(np.flatnonzero(flags))

    @property
    def flags(self) -> Array:
        size = self._stiffness.size
        return np.ones(size, bool) if self.everywhere else self._flags.array[:size].view(bool)

    def _wake(self, nodes: Array) -> None:
        self.woken.append(nodes)
        self._flags.array[nodes] = self._used[nodes // LANES] = 1
        self._flags.scatter_forward()
        chunks = np.flatnonzero(self._used)
        edges = np.flatnonzero(np.diff(self._used, prepend=np.uint8(0), append=np.uint8(0)))
        self.runs = np.minimum(LANES * edges, self._stiffness.size).reshape(-1, 2)
        for couplings in self._couplings:
            couplings.take(self._loops, chunks, self._flags.array.view(np.uint8))
        self.rows, self.even = self._couplings[0].rows, self._couplings[-1].rows

    def _layers(self, density: Array, limit: float) -> Iterator[Array]:
        """The nodes one coupling away from where ρ > `limit`, then two away, and so on."""
        size = len(density)
        found = self._found
        seen = np.zeros(len(self._found), np.uint8)
        whole = self._stiffness.rows
        layer = found[: self._loops.above(whole, self.rows, density, limit, seen, found)].copy()
        while True:
            layer = found[: self._loops.around(whole, len(layer), layer, seen, found)].copy()
            if self._comm.size > 1:
                theirs = self._to_owners.flagged(seen[size:-1])
                theirs = np.unique(theirs[seen[theirs] == 0]).astype(np.int32)
                seen[theirs] = 1
                layer = np.concatenate([layer[layer < size], theirs])
            yield layer

    def on_wall(self, density: Array, rate: Array, time: float = 0.0) -> float:
        """The highest density on the wall, after `time` more at the present rate."""
        widest = self._couplings[-1]  # κ may close a wall that substances cross
        diagonals = widest.diagonal, widest.whole.diagonal
        own = self._loops.on_wall(self.rows, widest.complete, *diagonals, density, rate, time)
        return float(allreduce(self._comm, own, MPI.MAX))

    def keep_ahead(
        self, density: Array, limit: float, margin: int, stride: float
    ) -> tuple[int, bool] | None:
        """Wake the nodes that the next step may need, if that is `stride` times as long.

        The last step began with `margin` live layers around where ρ > `limit`. Returns the new
        margin, and whether that step reached the wall; or None, with none woken, if the patch is
        too small.
        """
        waking = []
        first = 0
        wanted = max(margin * 2 // 3, THIN)
        flags = self.flags
        for depth, layer in enumerate(self._layers(density, limit), 1):
            waking.append(layer[~flags[layer]])
            if not first and any_rank(self._comm, len(waking[-1])):
                first = depth
                crossed = max(margin - depth + 1, 2 * (depth == 1))
                wanted = max(wanted, math.ceil(crossed * stride) + _SPARE)
            if depth >= wanted:
                break
        if first:
            nodes = np.concatenate(waking)
            if any_rank(self._comm, self._rim[nodes]):
                return None
            self._wake(nodes)
        return wanted, first == 1
