"""The course of a run on a tiled lattice: one replica after another, each on all workers."""

import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..ensemble import Ensemble
from ..layers import Layers
from ..medium import Medium, with_closed
from ..replicas.groups import Progress, check_size_of_run, whole_number
from ..rule import Rule
from ..runs.averages import Averages
from ..runs.census import Census, Tally
from ..runs.journal import Journal
from ..runs.schedule import Schedule, attempts_between
from ..runs.workers import Workers
from ..sites import RESERVOIR, WALL
from ..structure import Array
from ..tiled_sites import TiledSites
from .bands import Bands
from .tiling import tiling_of

REPLICAS = 4
ROUND = 0.5  # picks a site, at most, in which every tile has two turns
_BREATH = 0.5  # seconds between looks at the journal


class TiledExperiment(Census):
    """Runs the replicas of one schedule, and counts the `picks` that all ranks have made."""

    def __init__(
        self,
        sites: TiledSites,
        rule: Rule,
        layers: Layers | None,
        seed: int,
        medium: Medium,
        schedule: Schedule,
        workers: Workers,
    ) -> None:
        super().__init__(sites, layers, len(schedule.saved))
        self.snapshots = np.zeros_like(self.occupancy)
        self.picks = 0
        self._seed = whole_number("seed", seed, 0)
        self._medium = medium
        self._schedule = schedule
        self._workers = workers
        self._tiling = tiling_of(sites)
        self._places = np.flatnonzero(self._tiling.kinds)
        self._hops = np.array(rule.floats(sites.structure.common))
        motility, growth = medium.on(sites)
        # The likeliest event is certain, which makes the picks as few as they can be.
        self._pace = float(self._hops.max() * motility.max() * medium.boost + growth.max()) or 1.0
        attempts_between(self._pace * schedule.stops, sites)
        spread = self._on_voxels(motility, 0.0), self._on_voxels(growth, 0.0)
        self._ground = medium.ground(sites.structure, *spread, self._pace)
        for deaths in schedule.deaths.values():
            deaths.on(sites)

    def _configurations(self, snapshots: Array) -> Array:
        return snapshots / self.sites.counts

    def _on_voxels(self, values: Array, walls: float) -> Array:
        spread = np.full(len(self._tiling.kinds), walls, np.result_type(values, walls))
        spread[self._places] = values
        return spread

    def _rounds(self, bands: Bands, replica: int, tally: Tally, at: Array) -> Iterator[float]:
        """Go on from the round at[1] towards stop at[0], and give the time after each."""
        schedule, sites, workers = self._schedule, self.sites, self._workers
        ground = self._ground._replace(key=self._medium.key(self._seed, replica))
        bins = self._on_voxels(self._bins, -1)
        each = self._on_voxels(np.arange(len(sites)), -1)
        for stop, length in enumerate(np.diff(schedule.stops, prepend=0).tolist()):
            picks = length * self._pace / 2
            deaths = schedule.deaths.get(stop)
            rounds = math.ceil(picks / ROUND)
            slot = schedule.slot[stop]
            frame = schedule.frame[stop]
            while at[0] == stop and at[1] < rounds:
                bands.advance(ground, self._hops, picks / rounds)
                at[1] += 1
                yield schedule.stops[stop] - length * (1 - at[1] / rounds)
            if deaths and deaths.closed is not None:
                ground = with_closed(ground, self._places[deaths.closed])
            if at[0] > stop:
                continue
            at[:] = stop + 1, 0
            if deaths:
                bands.scatter(self._on_voxels(np.where(sites.free, deaths.on(sites), 1), 0.0))
                continue
            cells = workers.total(bands.count(bins, len(self.layers.sizes)))
            tally.profile[slot] = [*cells, cells.sum()]
            self._collect(bands, tally)
            if frame >= 0:
                cells = bands.count(each, len(sites))
                self.occupancy[frame] += cells
                if replica == 0:
                    self.snapshots[frame] += cells
                since = np.diff(schedule.looks, prepend=-1)[slot]
                tally.current[frame] = tally.crossed / since
            tally.crossed[:] = 0

    def _collect(self, bands: Bands, tally: Tally) -> None:
        crossed = self._workers.total(bands.crossed.sum(axis=0))
        tally.crossed += crossed[RESERVOIR : len(self.sites.levels)]
        self.picks += int(crossed[WALL])
        bands.crossed[:] = 0

    def run(
        self,
        density: Array,
        replicas: int | None,
        precision: float | None,
        progress: Progress | None,
        journal: Journal | None,
    ) -> Ensemble:
        check_size_of_run(replicas, precision)
        schedule, sites, workers = self._schedule, self.sites, self._workers
        averages = Averages(self, schedule, workers, [1] * (replicas or REPLICAS), precision)
        chances = self._on_voxels(sites.with_reservoirs(density), 0.0)
        if resumed := journal.load() if journal else None:
            averages.resume(resumed)
        with ThreadPoolExecutor(workers.threads) as pool:
            while not averages.finished:
                bands = Bands(self._tiling, sites.periodic[0], workers, pool)
                replica = averages.done
                at = np.zeros(2, int)
                tally = self._blank()
                if resumed and "at" in resumed:
                    bands.resume(resumed)
                    at = resumed["at"]
                    tally = Tally(*(resumed[f"tally_{k}"] for k in vars(tally)))
                else:
                    bands.start(chances, self._seed, replica)
                resumed = None
                breathed = time.monotonic()
                for now in self._rounds(bands, replica, tally, at):
                    if progress and time.monotonic() - breathed > _BREATH:
                        done = replica + now / schedule.saved[-1]
                        breathed = time.monotonic()
                        text = f"replica {replica + 1}, step {now:,.0f}"
                        progress(min(done / len(averages.sizes), 0.999), text)
                    if journal and journal.due(False):
                        self._collect(bands, tally)
                        sums = {f"tally_{name}": array for name, array in vars(tally).items()}
                        journal.save({**averages.state(), **bands.state(), **sums, "at": at})
                averages.add(tally)
                del bands
        if progress:
            progress(1, f"{averages.done:,} replicas")
        if journal and journal.due(True):
            journal.save(averages.state())
        return averages.ensemble()

    def _blank(self) -> Tally:
        frames = len(self._schedule.saved)
        reservoirs = len(self.sites.fixed)
        return Tally(
            np.zeros((len(self._schedule.looks), len(self.layers.sizes) + 1), np.int64),
            np.zeros((frames, reservoirs)),
            np.zeros(reservoirs, np.int64),
            np.zeros((frames, 0, 3), np.int64),
        )
