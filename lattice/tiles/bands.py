"""One replica of a tiled lattice, shared among threads and ranks.

It is cut across x into bands, which the ranks take in turn. A band is two layers of tiles thick,
and has a copy of the nearest plane of each neighbour. All lower layers can run at once, and then
all upper ones. After each, the two planes on either side of a cut are sent across it.

Each band has its own random numbers, so no result depends on the ranks or the threads.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy import ndimage

from ..bits import stream
from ..medium import Ground
from ..runs.journal import OWN
from ..runs.workers import Workers
from ..structure import Array
from . import kernel
from .tiling import Tiling

_WAKE_EVERY = 1.5  # picks a site. A cell makes 3 hops in them, and a tile is 8 planes thick.


class Bands:
    """A rank's bands, which are empty at first. Methods are collective.

    Attributes:
        crossed: [band, kind]: the net number of cells that hopped in from each reservoir. Under
            the walls it has the number of picks.
    """

    def __init__(self, tiling: Tiling, wraps: bool, workers: Workers, pool: Executor) -> None:
        self._tiling, self._wraps, self._workers, self._pool = tiling, wraps, workers, pool
        self._comm: Any = workers.comm
        self._count = len(tiling.cuts_x) // 2
        self.numbers = np.arange(self._count)[workers.rank :: workers.ranks]
        self._tops = np.diff(tiling.cuts_x[::2])  # each band's last own plane
        own = len(self.numbers)
        shape = self._tops.max() + 2, tiling.plane // 64
        self.bits = np.zeros((own, *shape), np.uint64)
        # These rows are wide enough to share no cache line.
        self._rng = np.zeros((own, 16), np.uint64)
        self.crossed = np.zeros((own, len(tiling.levels) + 16), np.int64)
        tiles = [len(cuts) - 1 for cuts in (tiling.cuts_x, tiling.cuts_y, tiling.cuts_z)]
        self._awake = np.ones(tiles, bool)
        self._occupied = np.zeros(tiles, bool)
        self._surveys = np.zeros(tiles, np.int8)
        self._surveyed = np.zeros(0)
        self._since = 0.0

    def _share(self, job: Callable[[int, Sequence[int]], object], slots: Array) -> None:
        """Call job(thread, its slots) on every thread."""
        threads = min(self._workers.threads, len(slots))
        others = [self._pool.submit(job, t, slots[t::threads].tolist()) for t in range(1, threads)]
        if threads:
            job(0, slots[::threads].tolist())
        for other in others:
            other.result()

    def _busy(self, layers: slice = slice(None)) -> Array:
        """The slots of this rank's bands that have an awake tile in those of their two layers."""
        awake = self._awake.reshape(self._count, 2, -1)[self.numbers, layers]
        return np.flatnonzero(awake.any(axis=(1, 2)))

    def _pass(self, step: int, own: tuple[int, ...]) -> None:
        """Give each band's planes at a cut to the band `step` away. Plane 0 lies below the cut."""
        comm = self._comm
        ranks = self._workers.ranks
        rank = self._workers.rank
        lively = self._awake.reshape(self._count, -1).any(axis=1)
        givers = np.arange(self._count)
        takers = (givers + step) % self._count
        kept = (self._wraps | (takers == givers + step)) & (lively | lively[takers])
        givers, takers = givers[kept], takers[kept]

        def planes(bands: Array, top: bool) -> tuple[Array, Array]:
            return bands[:, None] // ranks, (self._tops[bands] * top)[:, None] + own

        for shift in np.unique((takers - givers) % ranks).tolist():
            chosen = (takers - givers) % ranks == shift
            given, taken = (b[chosen & (b % ranks == rank)] for b in (givers, takers))
            arrived = leaving = self.bits[planes(given, step > 0)]
            if shift:
                arrived = np.empty((len(taken), *leaving.shape[1:]), np.uint64)
                ends = {"dest": (rank + shift) % ranks, "source": (rank - shift) % ranks}
                comm.Sendrecv(leaving, recvbuf=arrived, **ends)
            where = planes(taken, step < 0)
            changed = (self.bits[where] != arrived).any(axis=(1, 2))
            if changed.any():
                self.bits[where[0][changed], where[1][changed]] = arrived[changed]

    def _refresh(self) -> None:
        """Bring the copies of the neighbours' planes up to date."""
        self._pass(-1, (1,))
        self._pass(1, (0,))

    def start(self, chances: Array, seed: int, replica: int) -> None:
        for slot, band in enumerate(self.numbers.tolist()):
            self._rng[slot, :4] = stream(seed, replica, band)
        self.scatter(chances, fill=True)

    def scatter(self, chances: Array, fill: bool = False) -> None:
        """With its voxel's chance, `fill` each site, or else let its cell live on."""

        def job(_: int, slots: Sequence[int]) -> None:
            for k in slots:
                band = self.bits[k].ravel(), self._rng[k], self._tiling, self.numbers[k]
                kernel.scatter(*band, chances, fill)

        self._share(job, self._busy())
        self._refresh()

    def count(self, bins: Array, size: int) -> Array:
        """This rank's cells in each of `size` bins, which are given for each voxel."""
        counts = np.zeros((self._workers.threads, size + 16), np.int64)

        def job(thread: int, slots: Sequence[int]) -> None:
            for k in slots:
                band = self.bits[k].ravel(), self._tiling, self.numbers[k]
                kernel.count_cells(*band, bins, counts[thread])

        self._share(job, self._busy())
        return counts[:, :size].sum(axis=0)

    def advance(self, ground: Ground, hops: Array, picks: float) -> None:
        """Make so many `picks` a site: half of them tile by tile, and half in the reverse order."""
        common = tuple(range(len(hops) - 1))
        if ground.rates is not self._surveyed:
            self._surveys[:] = -1
            self._surveyed = ground.rates
        for upper, turns in ((0, [False]), (1, [False, True]), (0, [True])):

            def job(
                _: int, slots: Sequence[int], upper: int = upper, turns: list[bool] = turns
            ) -> None:
                for k in slots:
                    layer = 2 * self.numbers[k] + upper
                    band = self.bits[k].ravel(), self._rng[k], self._tiling, ground, hops, common
                    tiles = layer, self._awake[layer], self._occupied[layer], self._surveys[layer]
                    for backwards in turns:
                        kernel.sweep(*band, *tiles, picks / 2, backwards, self.crossed[k])

            self._share(job, self._busy(slice(upper, upper + 1)))
            self._pass(2 * upper - 1, (0, 1))
        if self._since == 0:
            occupied = self._workers.total(self._occupied.view(np.uint8)) > 0
            self._awake = ndimage.maximum_filter(occupied, 3, mode="wrap")
        self._since = self._since + picks if self._since + picks < _WAKE_EVERY else 0.0

    def state(self) -> dict[str, Array]:
        """For a journal. Bands without cells are left out."""
        held = np.flatnonzero([band.any() for band in self.bits])
        rng = np.zeros((self._count, 4), np.uint64)
        rng[self.numbers] = self._rng[:, :4]
        return {
            "rng": self._workers.total(rng),
            f"{OWN}bands": self.numbers[held],
            f"{OWN}bits": self.bits if len(held) == len(self.bits) else self.bits[held],
        }

    def resume(self, state: dict[str, Array]) -> None:
        comm = self._comm
        ranks = self._workers.ranks
        rank = self._workers.rank
        self._rng[:, :4] = state["rng"][self.numbers]
        read = state[f"{OWN}bands"].tolist()
        for holder, bands in enumerate(comm.allgather(read) if comm else [read]):
            for k, band in enumerate(bands):
                slot, owner = divmod(band, ranks)
                if holder == owner == rank:
                    self.bits[slot] = state[f"{OWN}bits"][k]
                elif holder == rank:
                    comm.Send(state[f"{OWN}bits"][k], owner)
                elif owner == rank:
                    comm.Recv(self.bits[slot], holder)
