"""The cells of a domain as a DOLFINx mesh, partitioned for solving."""

from functools import cached_property
from typing import Any

import numpy as np

from .domain import ALL, Cells, Domain
from .numbering import number_nodes, received
from .parallel import Array, Comm, Exchange, gather
from .parallel.libraries import prepare_dolfinx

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


def _reordered_mesh(domain: Domain, nodes: Array, ranks: Array | None, element: Any) -> Any:
    """DOLFINx sends the cells to their ranks, and sorts them so that neighbours lie together."""

    def partitioner(*_: Any) -> Any:
        assert ranks is not None
        return dolfinx.graph.adjacencylist(ranks[:, None])._cpp_object

    return dolfinx.mesh.create_mesh(
        domain.comm, nodes, ufl.Mesh(element), domain.points, None if ranks is None else partitioner
    )


def _ordered_mesh(domain: Domain, nodes: Array, originals: Array, element: Any) -> Any:
    """The same from this rank's own cells, as they stand.

    A grid is in the best order already, and `create_mesh` would spend a fifth of a brain's run
    on finding that cells are neighbours.
    """
    comm, cpp, local = domain.comm, dolfinx.cpp, number_nodes(domain, nodes)
    owned = len(local.nodes) - len(local.ghosts)
    node_map = dolfinx.common.IndexMap(comm, owned, local.ghosts, local.owners, tag=1)
    topology = cpp.mesh.Topology(
        cell_type=dolfinx.mesh.to_type(domain.cell_type),
        vertex_map=node_map,
        cell_map=dolfinx.common.IndexMap(comm, len(nodes)),
        cells=dolfinx.graph.adjacencylist(local.cells)._cpp_object,
        original_index=originals,
    )
    geometry = dolfinx.mesh.create_geometry(
        node_map,
        local.cells,
        dolfinx.fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(domain.to_nodes(local.nodes).pull(domain.points)),
        local.nodes,
    )
    mesh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


class Patch:
    """Some or all cells of a domain, with the space of continuous first-order functions on them.

    Nodal arrays here hold the nodes that this rank owns, in DOLFINx's order.
    """

    def __init__(self, domain: Domain, cells: Cells = ALL) -> None:
        self.domain, self.cells = domain, cells
        self.comm = comm = domain.comm
        nodes = domain.connectivity(cells)
        offsets = np.cumsum([0, *comm.allgather(len(nodes))])
        ranks = bisect(comm, domain.midpoints(cells)) if comm.size > 1 else None
        element = basix.ufl.element("Lagrange", domain.cell_type, 1, shape=(domain.axes,))
        if domain.uniform:
            mine = (
                np.arange(len(nodes))
                if ranks is None
                else received(comm, ranks, offsets[comm.rank])
            )
            self._to_cells = Exchange(comm, mine, offsets)
            self.mesh = _ordered_mesh(domain, self._to_cells.pull(nodes), mine, element)
        else:
            self.mesh = _reordered_mesh(domain, nodes, ranks, element)
            self._to_cells = Exchange(comm, self.mesh.topology.original_cell_index, offsets)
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
