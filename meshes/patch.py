"""The cells of a domain as a DOLFINx mesh, partitioned for solving."""

from functools import cached_property
from typing import Any

import numpy as np

from .domain import ALL, Cells, Domain
from .libraries import prepare_dolfinx
from .parallel import Array, Comm, Exchange, gather

prepare_dolfinx()

import basix.ufl  # noqa: E402
import dolfinx  # noqa: E402
import ufl  # noqa: E402

_SAMPLES_PER_RANK = 2000


def bisect(comm: Comm, midpoints: Array) -> Array:
    """A rank for each cell, by recursive coordinate bisection of a sample of the cells.

    This takes a small fraction of the time of a graph partitioner.
    """
    stride = max(1, comm.allreduce(len(midpoints)) // (_SAMPLES_PER_RANK * comm.size))
    # A random sample, since a regular one would fall in step with a regular grid.
    chosen = np.random.default_rng(comm.rank).permutation(len(midpoints))[::stride]
    ranks = np.zeros(len(midpoints), dtype=np.int32)
    pending = [(gather(comm, midpoints[chosen]), np.arange(len(midpoints)), 0, comm.size)]
    while pending:
        sample, cells, first, count = pending.pop()
        if count == 1 or len(sample) < 2:
            ranks[cells] = first
            continue
        # The slight tilt lets the cut run through a plane of cells that share a coordinate.
        direction = 1e-4 * 0.01 ** np.arange(sample.shape[1])
        direction[np.argmax(sample.std(axis=0))] = 1
        half = count // 2
        cut = np.quantile(sample @ direction, half / count)
        low, below = sample @ direction < cut, midpoints[cells] @ direction < cut
        pending.append((sample[low], cells[below], first, half))
        pending.append((sample[~low], cells[~below], first + half, count - half))
    return ranks


class Patch:
    """Some or all cells of a domain, with the space of continuous first-order functions on them.

    Nodal arrays here hold the nodes that this rank owns, in DOLFINx's order.
    """

    def __init__(self, domain: Domain, cells: Cells = ALL) -> None:
        self.domain, self.cells = domain, cells
        self.comm = comm = domain.comm
        nodes = domain.connectivity(cells)
        partitioner = None
        if comm.size > 1:
            ranks = bisect(comm, domain.midpoints(cells))

            def partitioner(*_: Any) -> Any:
                return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object

        element = basix.ufl.element("Lagrange", domain.cell_type, 1, shape=(domain.axes,))
        self.mesh = dolfinx.mesh.create_mesh(
            comm, nodes, ufl.Mesh(element), domain.points, partitioner
        )
        self.space = dolfinx.fem.functionspace(self.mesh, ("Lagrange", 1))
        self.dofs = self.space.dofmap.list
        self.index_map = self.space.dofmap.index_map
        self.size = self.index_map.size_local
        self._vector = dolfinx.la.vector(self.index_map)
        ids = np.empty(len(self._vector.array), dtype=np.int64)
        geometry = self.mesh.geometry
        ids[self.dofs] = geometry.input_global_indices[geometry.dofmaps[0]]
        self.nodes = ids[: self.size]
        self._to_nodes = domain.to_nodes(self.nodes)
        offsets = np.cumsum([0, *comm.allgather(len(nodes))])
        self._to_cells = Exchange(comm, self.mesh.topology.original_cell_index, offsets)

    @cached_property
    def vertex_rows(self) -> Array:
        """`dofs` with a column a cell, laid out for fast gathering."""
        return np.ascontiguousarray(self.dofs.T, dtype=np.intp)

    def pull(self, values: Array) -> Array:
        """Owned nodal values, from the domain's blocks."""
        return self._to_nodes.pull(values)

    def push(self, values: Array) -> Array:
        """The domain's blocks, from owned nodal values; zero beyond the patch."""
        return self._to_nodes.push(values)

    def pull_cells(self, values: Array) -> Array:
        """Values on the local cells, from values on the `cells` that built the patch."""
        return self._to_cells.pull(values)

    def with_ghosts(self, values: Array) -> Array:
        """Owned values followed by those of the ghost nodes, until the next call."""
        self._vector.array[: self.size] = values
        self._vector.scatter_forward()
        return self._vector.array

    def add_up(self, at_vertices: Array) -> Array:
        """The sum at each node of what its cells give to it."""
        array = self._vector.array
        array[:] = np.bincount(self.dofs.ravel(), at_vertices.ravel(), len(array))
        self._vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return array[: self.size].copy()
