"""The state at one saved time."""

from typing import NamedTuple

import numpy as np

from meshes import Domain
from meshes.domain import Sampler
from meshes.parallel import Array

from .treatment import open_weights


class Frame(NamedTuple):
    """ρ on a block of nodes, and flags on the block of cells for any cavity.

    Nodes on a cavity's wall hold the density of the tissue beside it. Inside, ρ is zero.
    """

    density: Array
    cavity: Array | None = None

    def arrays(self) -> dict[str, Array]:
        """By their names in a checkpoint."""
        return {name: array for name, array in self._asdict().items() if array is not None}

    def masses(self, domain: Domain) -> Array:
        """Each node's share of ∫ρ."""
        return open_weights(domain, self.cavity) * self.density

    def at(self, sampler: Sampler) -> Array:
        values = sampler(self.density)
        return values if self.cavity is None else np.where(sampler.in_cells(self.cavity), 0, values)
