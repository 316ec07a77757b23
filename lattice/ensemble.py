"""What a run of many replicas has measured."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .estimates import Estimate, connected
from .layers import Layers
from .sites import Sites
from .structure import Array


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Averages over replicas, in lattice units. The first axis of each array follows `times`.

    Attributes:
        times: in steps. A steady state has the one time infinity.
        profile: the density in each of `layers`, which lie at `layers.position`.
        mass: ∫ρ, the number of cells times the volume of a site.
        current: for each reservoir, the net number of cells that leave it per step.
        density: the mean occupancy of each site.
        snapshots: the configuration of one replica; if tiled, its density in each voxel.
        series: time, mass, and the profile's min and max, more often than at `times`.
        steps: how many each replica made.
        finished: false if the run was stopped, or if a steady state was not reached.
    """

    sites: Sites = field(repr=False)
    layers: Layers = field(repr=False)
    times: Array
    profile: Estimate = field(repr=False)
    mass: Estimate
    current: dict[str, Estimate]
    density: Array = field(repr=False)
    snapshots: Array = field(repr=False)
    series: dict[str, Array] = field(repr=False)
    replicas: int
    steps: float
    finished: bool
    warnings: list[str]
    _pairs: Array = field(repr=False)  # [group, time, pair, 3]
    _samples: Array = field(repr=False)

    def correlation(self, labels: ArrayLike | None = None, fixed_number: bool = False) -> Estimate:
        """The connected correlation ⟨n_i n_j⟩ − ⟨n_i⟩⟨n_j⟩ of the `pairs` that the run was given.

        Args:
            labels: one for each pair. There is a column for each label, in sorted order, with the
                mean over its pairs. By default each pair has its own.
            fixed_number: use the paper's form for a fixed number of cells on N sites, in which
                ⟨n_j⟩ becomes (N ⟨n_j⟩ − 1)/(N − 1).
        """
        count = self._pairs.shape[2]
        labels = np.arange(count) if labels is None else np.asarray(labels)
        if not count or labels.shape != (count,):
            raise ValueError("Run with `pairs`, and give one label for each pair.")
        sites = int(self.sites.free.sum()) if fixed_number else None
        rows = [connected(x, self._samples, labels, sites) for x in self._pairs.swapaxes(0, 1)]
        return Estimate(np.array([r.mean for r in rows]), np.array([r.error for r in rows]))
