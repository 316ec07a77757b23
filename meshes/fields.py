"""Values on the nodes or the cells of one domain, which can be taken to another."""

from dataclasses import dataclass

import numpy as np

from .domain import ALL, Cells, Domain, Sampler
from .errors import InputError
from .parallel import Array, gather


@dataclass(frozen=True, eq=False, repr=False)
class Field:
    """`values` on the `domain`'s block of nodes, or with `by_cell` of cells. All is collective."""

    domain: Domain
    values: Array
    by_cell: bool = False

    def __repr__(self) -> str:
        return f"Field(on the {'cells' if self.by_cell else 'nodes'} of {self.domain!r})"

    def _at(self, name: str, points: Array) -> Array:
        """At this rank's own points."""
        comm = self.domain.comm
        first = sum(comm.allgather(len(points))[: comm.rank])
        everywhere = gather(comm, points)
        sampler = Sampler(self.domain, everywhere)
        if not sampler.inside.all():
            outside = everywhere[np.argmin(sampler.inside)].round(6).tolist()
            raise InputError(
                f"{name} lives on a mesh that does not reach the point {outside}. Give it on the "
                "mesh that is solved on."
            )
        values = sampler.of_cells(self.values) if self.by_cell else sampler(self.values)
        return values[first : first + len(points)]

    def on_nodes(self, name: str, domain: Domain) -> Array:
        """Values by cell are spread over the nodes, which keeps their integral."""
        if self.by_cell:
            return domain.lump(self.on_cells(name, domain)) / domain.weights
        return self.values.copy() if domain is self.domain else self._at(name, domain.points)

    def on_cells(self, name: str, domain: Domain, cells: Cells = ALL) -> Array:
        if domain is not self.domain:
            return self._at(name, domain.midpoints(cells))
        if self.by_cell:
            return self.values[cells].copy()
        return domain.at_vertices(self.values, cells).mean(axis=1)
