"""The cells that have been counted on a lattice, and the averages that they give."""

from dataclasses import dataclass

import numpy as np

from ..ensemble import Ensemble
from ..estimates import Estimate
from ..layers import Layers
from ..sites import Sites
from ..structure import Array
from .workers import Workers


@dataclass
class Tally:
    """A group's totals over its replicas."""

    profile: Array  # [slot, layer], with the sum over layers as one more layer
    current: Array  # [frame, reservoir]
    crossed: Array  # [reservoir]
    pairs: Array


class Census:
    """A rank's sums over replicas of the cells on each site, in so many `frames`."""

    def __init__(self, sites: Sites, layers: Layers | None, frames: int) -> None:
        self.sites = sites
        self.layers = layers or Layers(sites)
        self._bins = np.where(sites.free, self.layers.index, np.int32(-1))
        self.occupancy = np.zeros((frames, len(sites)), dtype=np.int64)
        self.snapshots = np.zeros((frames, len(sites)), dtype=np.uint8)

    def _configurations(self, snapshots: Array) -> Array:
        return snapshots.astype(bool)

    def densities(self, cells: Estimate) -> tuple[Estimate, Estimate]:
        """The profile and the mass, from the mean of `Tally.profile`."""
        layers = self.layers
        volume = self.sites.structure.site_volume
        held = layers.mean(self.sites.levels[self.sites.kind])
        mass = cells[..., -1].scaled(volume, volume * held @ layers.sizes)
        return cells[..., :-1].scaled(1 / layers.sizes, held), mass

    def fields(self, workers: Workers) -> dict[str, Array]:
        """What all ranks have added up on the sites, for a journal."""
        return {
            "occupancy": workers.total(self.occupancy),
            "snapshots": workers.total(self.snapshots),
        }

    def resume(self, workers: Workers, state: dict[str, Array]) -> None:
        if workers.rank == 0:  # which is also the rank of the first group
            self.occupancy[:], self.snapshots[:] = state["occupancy"], state["snapshots"]

    def worst_error(self, cells: Estimate) -> float:
        return float((cells.error[..., :-1] / self.layers.sizes).max())

    def ensemble(
        self,
        workers: Workers,
        looks: Array,
        saved: Array,
        cells: Estimate,
        current: Estimate,
        pairs: list[Array],
        samples: Array,
        *,
        replicas: int,
        steps: float,
        warnings: list[str],
    ) -> Ensemble:
        """`cells` has a row for each time in `looks`, of which those at `saved` are frames."""
        profile, mass = self.densities(cells)
        density = workers.total(self.occupancy) / (samples.sum() * self.sites.counts)
        held = ~self.sites.free
        density[:, held] = self.sites.levels[self.sites.kind[held]]
        series = {
            "time": looks,
            "mass": mass.mean,
            "min": profile.mean.min(axis=1),
            "max": profile.mean.max(axis=1),
            "mass_error": mass.error,
        }
        return Ensemble(
            self.sites,
            self.layers,
            looks[saved],
            profile[saved],
            mass[saved],
            {name: current[:, k] for k, name in enumerate(self.sites.fixed)},
            density,
            self._configurations(workers.total(self.snapshots)),
            series,
            replicas,
            steps,
            not warnings,
            warnings,
            np.array(pairs),
            samples,
        )
