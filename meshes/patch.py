"""The cells of a domain as a DOLFINx mesh, partitioned for solving."""

from typing import Any

import numpy as np

from . import backend
from .cells import DIMENSION
from .domain import ALL, Cells, Domain
from .numbering import number_nodes, received
from .parallel import Array, Exchange
from .parallel.bisection import bisect

# isort: split
import basix.ufl  # only after the backend, which loads the native libraries in their order
import dolfinx


def _ordered_mesh(domain: Domain, nodes: Array, originals: Array, element: Any) -> Any:
    """A mesh of this rank's own cells, as they stand.

    A grid is in the best order already, and `create_mesh` would spend a fifth of a brain's run
    on finding that cells are neighbours.
    """
    local = number_nodes(domain, nodes)
    owned = len(local.nodes) - len(local.ghosts)
    node_map = backend.index_map(domain.comm, owned, local.ghosts, local.owners, tag=1)
    points = np.ascontiguousarray(domain.to_nodes(local.nodes).pull(domain.points))
    return backend.ordered_mesh(node_map, local.cells, originals, points, local.nodes, element)


def global_numbers(index_map: Any) -> Array:
    """Of a rank's own rows, and then of its ghosts."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


class Patch:
    """Some or all cells of a domain, with the space of continuous first-order functions on them.

    Nodal arrays here hold the nodes that this rank owns, in DOLFINx's order. A patch does not
    hold on to its domain, so one that is kept for a domain is freed with it.
    The nodes flagged as `busy` are shared evenly among ranks, as the cells are.

    Attributes:
        shares: ∫ φ_i over each local cell, for each of its vertices.
    """

    def __init__(self, domain: Domain, cells: Cells = ALL, busy: Array | None = None) -> None:
        self.cells = cells
        self.partial = cells is not ALL
        self.comm = comm = domain.comm
        self.dimension = DIMENSION[domain.cell_type]
        nodes = domain.connectivity(cells)
        offsets = np.cumsum([0, *comm.allgather(len(nodes))])
        ranks = None
        if comm.size > 1:
            points = domain.points[slice(0) if busy is None else busy]
            ranks = bisect(comm, domain.midpoints(cells), points)
        element = basix.ufl.element("Lagrange", domain.cell_type, 1, shape=(domain.axes,))
        if domain.uniform and backend.TAKES_ORDERED_CELLS:
            mine = (
                np.arange(len(nodes))
                if ranks is None
                else received(comm, ranks, offsets[comm.rank])
            )
            self._to_cells = Exchange(comm, mine, offsets)
            self.mesh = _ordered_mesh(domain, self._to_cells.pull(nodes), mine, element)
        else:
            self.mesh = backend.reordered_mesh(comm, nodes, domain.points, ranks, element)
            self._to_cells = Exchange(comm, self.mesh.topology.original_cell_index, offsets)
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))
        self.dofs = self.space.dofmap.list
        self.index_map = self.space.dofmap.index_map
        self.size = self.index_map.size_local
        self._vector = dolfinx.la.vector(self.index_map)
        ids = np.empty(len(self._vector.array), dtype=np.int64)
        ids[self.dofs] = backend.input_nodes(self.mesh)
        self.nodes = ids[: self.size]
        self._to_nodes = domain.to_nodes(self.nodes)
        if domain.uniform and not domain.radial:
            self.shares = np.broadcast_to(domain.shares(slice(1))[0], self.dofs.shape)
        else:
            self.shares = self.pull_cells(domain.shares(cells))

    def pull(self, values: Array) -> Array:
        """Owned nodal values, from the domain's blocks."""
        return self._to_nodes.pull(values)

    def push(self, values: Array) -> Array:
        """The domain's blocks, from owned nodal values; zero beyond the patch."""
        return self._to_nodes.place(values)

    def pull_cells(self, values: Array) -> Array:
        """Values on the local cells, from values on the `cells` that built the patch."""
        return self._to_cells.pull(values)

    def columns_of(self, domain: Domain, nodes: Array) -> tuple[Array, Any]:
        """The local numbers of any of the domain's `nodes`, and an index map with their ghosts.

        A node that is not in the patch, or is −1, gets −1.
        """
        local = np.zeros(domain.nodes + 1, dtype=np.int32)  # from 1, so that few pages are touched
        local[self.nodes] = np.arange(1, self.size + 1)
        local[-1] = -1
        others = np.unique(nodes[local[nodes] == 0])
        numbers = self.push(np.arange(*self.index_map.local_range) + 1.0)
        places = domain.to_nodes(others).pull(numbers).astype(np.int64) - 1
        others, places = others[places >= 0], places[places >= 0]
        local[others] = self.size + 1 + np.arange(len(others))
        local[-1] = 0
        ends = np.cumsum(self.comm.allgather(self.size))
        owners = np.searchsorted(ends, places, side="right").astype(np.int32)
        return local[nodes] - 1, backend.index_map(self.comm, self.size, places, owners, tag=2)

    def with_ghosts(self, values: Array) -> Array:
        """Owned values followed by those of the ghost nodes, until the next call."""
        if self.comm.size == 1:
            return values
        self._vector.array[: self.size] = values
        self._vector.scatter_forward()
        return self._vector.array

    def lump(self, values: Array) -> Array:
        """∫ f φ_i at each node, where f has these values on the local cells."""
        array = self._vector.array
        array[:] = 0
        for nodes, shares in zip(self.dofs.T, self.shares.T, strict=True):
            array += np.bincount(nodes, shares * values, len(array))
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return array[: self.size].copy()
