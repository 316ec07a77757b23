"""What a run of many replicas has measured.

The private attributes of an `Ensemble`:
    times: in steps. A steady state has the one time infinity.
    series: time, mass, and the profile's min and max, more often than at `times`.
    steps: how many each replica made.
    finished: false if the run was stopped, or if a steady state was not reached.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .estimates import Estimate, connected
from .layers import Layers
from .sites import Sites
from .structure import Array


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The averages over the replicas of a run, as `simulate` and `steady_state` return them.

    Everything is in lattice units. The first axis of each array has a row for the start and one for
    each saved time, or a single row for a steady state.

    Attributes:
        profile: an `Estimate` of the density in each of the `layers`.
        mass: an `Estimate` of the number of cells times the area or volume of a site.
        current: for each reservoir by its name, an `Estimate` of the net number of cells that
            leave it in a step. femdiff's `flux` is this times the area or volume of a site.
        density: the mean occupancy of each site.
        snapshots: a flag for each site that is full in one replica. On a tiled lattice, it is that
            replica's density in each voxel.
        sites: the `Sites` of the run.
        layers: the `Layers` of the profile.
        warnings: the text of each warning of the run.

    Methods:
        correlation: the connected correlation of pairs of sites.

    Example:
        >>> torus = lattice.box("hex", [10, 10], periodic=["x", "y"])
        >>> run = lattice.simulate(torus, lattice.Rule(p=0.8), [5, 10], cells=30, replicas=8)
        >>> print(run.snapshots.sum(axis=1), run.mass.mean.round(2))  # 30 sites of area √3/2
        [30 30 30] [25.98 25.98 25.98]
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

        Here n_i is 1 if site i is full and 0 if it is empty, and ⟨ ⟩ is the mean over replicas.

        Args:
            labels: one for each pair. The result has a column for each label, in sorted order,
                with the mean over its pairs. By default each pair has its own column.
            fixed_number: whether to use the paper's form for a fixed number of cells on N sites,
                in which ⟨n_j⟩ becomes (N ⟨n_j⟩ − 1)/(N − 1).
        """
        count = self._pairs.shape[2]
        labels = np.arange(count) if labels is None else np.asarray(labels)
        if not count or labels.shape != (count,):
            raise ValueError("Run with `pairs`, and give one label for each pair.")
        sites = int(self.sites.free.sum()) if fixed_number else None
        rows = [connected(x, self._samples, labels, sites) for x in self._pairs.swapaxes(0, 1)]
        return Estimate(np.array([r.mean for r in rows]), np.array([r.error for r in rows]))
