"""A mesh with named boundaries and regions, shared among ranks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from . import cells as geometry
from .dura import SIDES
from .errors import InputError, choices
from .image import Image
from .locate import MARGIN, locate
from .notices import Notice
from .parallel import Array, Comm, Exchange, allreduce, block, block_offsets, scatter
from .tissue import Tissue

Cells = Array | slice  # a choice among the cells of this rank's block
ALL = slice(None)


@dataclass(frozen=True)
class Coarsening:
    """The `spacing` that a domain was asked for, and how to build a `coarser` one. Collective.

    Its cells are `ratio` times as wide.
    """

    spacing: float
    coarser: Callable[[], "Domain"]
    ratio: float = 2.0


class Domain:
    """The mesh in which cells move, with its named boundaries and regions.

    Get one from `box`, `disk`, `ball`, `read_mesh`, `brain`, `smooth_brain` or `with_tissue`. Its
    nodes and cells keep their numbers on any number of MPI ranks, and each rank holds one block of
    them. Every rank must ask for the same attributes, since some are summed over the ranks.

    Attributes:
        dimension: 1, 2 or 3. A ball has 3, even if only its radius is meshed.
        measure: the length, area or volume of the whole domain.
        spacing: the mean length of an edge.
        extent: the lowest and the highest coordinates, as two rows.
        nodes: the number of nodes, over all ranks.
        cell_count: the number of the mesh's cells, over all ranks.
        boundaries: the numbers of the nodes on each boundary, by its name.
        regions: for each region by its name, a flag for each of this rank's cells.
        warnings: what was assumed or repaired while the domain was built.
        points: the coordinates of this rank's nodes, one node in a row.
        weights: the length, area or volume that each of this rank's nodes stands for.
        tissue: for a brain, its maps as the images `white` and `grey`; otherwise `None`.
        comm: the MPI ranks that share the domain.

    Example:
        >>> line = meshes.box(4, spacing=1)
        >>> print(line.points[:, 0], line.weights, line.boundaries["xmax"])
        [0. 1. 2. 3. 4.] [0.5 1.  1.  1.  0.5] [4]
    """

    uniform = False  # whether all cells are alike

    def __init__(self, comm: Comm, cell_type: str, nodes: int, cell_count: int) -> None:
        """For subclasses. Unless it says otherwise, a method is collective and works on blocks.

        Attributes:
            radial: 2 or 3 when the mesh is the radius of a disk or ball, else 0.
            core: the radius of the hole in a disk or ball; None for other domains.
            tissue_is_overlaid: whether the tissue maps lie on a mesh that has a shape of its own.
            coarsening: how to make a coarser one; None if there is no way, as for a mesh file.
            legacy_mesh: builds the mesh that release 0.1 made of the same input, where that may
                differ, so that its checkpoints can go on.
            faces: for a boundary whose faces are known, and not only its nodes, their fingerprints.
            twin: the DOLFINx mesh on which its Functions live, as fenicsx.py keeps it.
        """
        self.comm = comm
        self.cell_type = cell_type
        self.nodes = nodes
        self.cell_count = cell_count
        self.boundaries: dict[str, Array] = {}
        self.regions: dict[str, Array] = {}
        self.radial = 0
        self.core: float | None = None
        self.tissue: Tissue | None = None
        self.tissue_is_overlaid = False
        self.warnings: list[Notice] = []
        self.coarsening: Coarsening | None = None
        self.legacy_mesh: Callable[[], Domain] | None = None
        self.faces: dict[str, Array] = {}
        self.twin: Any = None

    def __repr__(self) -> str:
        return f"Domain({self.cell_count:,} {self.cell_type} cells, {self.nodes:,} nodes)"

    @property
    def points(self) -> Array:
        """Coordinates of this rank's block of nodes, one row a node."""
        raise NotImplementedError

    def connectivity(self, cells: Cells = ALL) -> Array:
        """The node numbers of `cells`. Not collective."""
        raise NotImplementedError

    def corners(self, cells: Cells = ALL) -> Array:
        """Vertex coordinates, of shape (cells, vertices, axes). Not collective."""
        raise NotImplementedError

    @property
    def dimension(self) -> int:
        """The dimension of the measure: 3 for a ball, even along its radius alone."""
        return self.radial or geometry.DIMENSION[self.cell_type]

    @property
    def axes(self) -> int:
        """The number of coordinates of a point."""
        return int(self.points.shape[1])

    def midpoints(self, cells: Cells = ALL) -> Array:
        """The centres of `cells`. Not collective."""
        corners = self.corners(cells)
        return np.einsum("ijk->ik", corners) / corners.shape[1]

    def shares(self, cells: Cells = ALL) -> Array:
        """∫ φ_i over each of `cells`, for each of its vertices. Not collective."""
        return geometry.vertex_shares(self.cell_type, self.corners(cells), self.radial)

    def sizes(self, cells: Cells = ALL) -> Array:
        """The mean edge length of each of `cells`. Not collective."""
        return geometry.cell_sizes(self.cell_type, self.corners(cells))

    def quality(self) -> Array:
        """From 1 for a regular cell to 0 for a flat one. Not collective."""
        if self.uniform:
            one = geometry.quality(self.cell_type, self.corners(slice(1)))
            return np.repeat(one, len(self.sizes()))
        return geometry.quality(self.cell_type, self.corners())

    def to_nodes(self, ids: Array) -> Exchange:
        """A route to the nodes with the numbers `ids`."""
        return Exchange(self.comm, ids, block_offsets(self.nodes, self.comm))

    def at_vertices(self, values: Array, cells: Cells = ALL) -> Array:
        """Nodal values at the vertices of `cells`, one row a cell."""
        nodes = self.connectivity(cells)
        return self.to_nodes(nodes.ravel()).pull(values).reshape(nodes.shape)

    def lump(self, values: Array | float, cells: Cells = ALL) -> Array:
        """∫ f φ_i at each node, where f has the given `values` on `cells` and is zero elsewhere."""
        weighted = self.shares(cells) * np.reshape(values, (-1, 1))
        return self.to_nodes(self.connectivity(cells).ravel()).push(weighted.ravel())

    def touching(self, flags: Array) -> Array:
        """The cells of the block that have a flagged node."""
        return np.flatnonzero(self.at_vertices(flags).any(axis=1))

    @cached_property
    def weights(self) -> Array:
        """The measure that each node stands for: the lumped mass matrix."""
        return self.lump(1.0)

    def nodes_near(self, center: Array, distance: float) -> Array:
        """Those of the block within that distance, and perhaps more. Not collective."""
        return np.flatnonzero((np.abs(self.points - center) <= distance).all(axis=1))

    @cached_property
    def sides(self) -> Array:
        """The side of the dura that each node lies on, if the tissue has one. Not collective."""
        assert self.tissue and self.tissue.dura
        return self.tissue.dura.sides(self.points)

    @cached_property
    def walls(self) -> Array | None:
        """A flag for each cell that the dura runs through; None if the tissue has no dura."""
        dura = self.tissue and self.tissue.dura
        if not dura:
            return None
        count = np.zeros(len(self.sizes()), np.uint8)
        for side in SIDES:
            count[self.touching(self.sides == side)] += 1
        walls = count > 1
        walls[walls] = ~dura.is_open(self.midpoints(np.flatnonzero(walls)))
        return walls

    @cached_property
    def measure(self) -> float:
        """The length, area or volume of the whole domain."""
        return float(allreduce(self.comm, self.weights.sum()))

    @cached_property
    def spacing(self) -> float:
        """The mean edge length."""
        return float(allreduce(self.comm, self.sizes().sum())) / self.cell_count

    @cached_property
    def extent(self) -> Array:
        """The lowest and the highest coordinates, as two rows."""
        low = allreduce(self.comm, [x.min(initial=np.inf) for x in self.points.T], MPI.MIN)
        high = allreduce(self.comm, [x.max(initial=-np.inf) for x in self.points.T], MPI.MAX)
        return np.array([low, high])

    def step_along(self, axis: int | None) -> float:
        """The distance between planes of nodes along an axis, or shells of them for None."""
        return self.spacing

    def boundary(self, name: str | int) -> Array:
        """A flag for each node of the block that lies on a boundary. Not collective."""
        nodes = named(self.boundaries, name, "boundary")
        rows = block(self.nodes, self.comm)
        flags = np.zeros(rows.stop - rows.start, dtype=bool)
        flags[nodes[(nodes >= rows.start) & (nodes < rows.stop)] - rows.start] = True
        return flags

    def region(self, name: str | int) -> Array:
        """A flag for each cell of the block that lies in a region. Not collective."""
        return named(self.regions, name, "region")

    def cell_values(self, image: Image, cells: Cells = ALL) -> Array:
        """An image at the centres of `cells`. Not collective."""
        if self.radial:
            raise InputError(f"{image.name}: an image needs more than a radius. Drop radial.")
        return image.at(self.midpoints(cells))

    def positions(self, points: ArrayLike) -> Array:
        """Users' points as rows of mesh coordinates."""
        try:
            rows = np.array(points, dtype=float, ndmin=2)
        except ValueError:
            raise InputError("Give every point the same number of coordinates.") from None
        if np.shape(points)[:1] == (0,):
            return np.zeros((0, self.axes))
        if self.radial and rows.shape[1] in (1, self.radial):
            return np.linalg.norm(rows, axis=1, keepdims=True)
        if rows.shape[1] > self.axes and not rows[:, self.axes :].any():
            rows = rows[:, : self.axes]
        if rows.shape[1] == self.dimension == self.axes - 1 and np.ptp(self.extent[:, -1]) == 0:
            rows = np.column_stack([rows, np.full(len(rows), self.extent[0, -1])])  # a level plane
        if rows.ndim != 2 or rows.shape[1] != self.axes or not np.isfinite(rows).all():
            raise InputError(
                f"A point in this domain has {self.radial or self.axes} finite coordinates, "
                f"unlike {rows[0].tolist()}."
            )
        return rows

    def locate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """Each point's cell, nodes and weights, and its distance outside this rank's cells."""
        raise NotImplementedError


class Mesh(Domain):
    """A domain of unstructured cells, from blocks of points and of cells."""

    def __init__(self, comm: Comm, cell_type: str, points: Array, cells: Array) -> None:
        super().__init__(comm, cell_type, comm.allreduce(len(points)), comm.allreduce(len(cells)))
        self._points = np.ascontiguousarray(points, dtype=np.float64)
        used = np.zeros(self.nodes, dtype=bool)  # a table is sooner than a sort
        used[cells] = True
        self._vertex_ids = np.flatnonzero(used)
        local = np.zeros(self.nodes, np.int32)
        local[self._vertex_ids] = np.arange(len(self._vertex_ids))
        self._cells = local[cells]
        self._vertices = self.to_nodes(self._vertex_ids).pull(self._points)

    @classmethod
    def from_root(
        cls, comm: Comm, cell_type: str, points: Array | None, cells: Array | None
    ) -> "Mesh":
        """Share out a mesh that rank 0 holds."""
        return cls(comm, cell_type, scatter(comm, points), scatter(comm, cells))

    @property
    def points(self) -> Array:
        return self._points

    def connectivity(self, cells: Cells = ALL) -> Array:
        return self._vertex_ids[self._cells[cells]]

    def corners(self, cells: Cells = ALL) -> Array:
        return self._vertices.take(self._cells[cells], axis=0)

    @cached_property
    def _boxes(self) -> tuple[Array, Array]:
        """The lowest and the highest coordinates within reach of each cell, one row an axis."""
        vertices = [self._vertices.T.take(column, axis=1) for column in self._cells.T]
        low, high = reduce(np.minimum, vertices), reduce(np.maximum, vertices)
        pad = MARGIN * (high - low).max(axis=0)
        return low - pad, high + pad

    def locate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        split = geometry.simplices(self.cell_type)
        near = self._near(points)
        corners = self.corners(near)[:, split].reshape(-1, split.shape[1], self.axes)
        found, weights, outside = locate(corners, points)
        nodes = np.zeros(weights.shape, dtype=np.int64)
        hit = np.isfinite(outside)
        cell, part = np.divmod(found[hit], len(split))
        nodes[hit] = np.take_along_axis(self.connectivity(near[cell]), split[part], axis=1)
        found[hit] = block(self.cell_count, self.comm).start + near[cell]
        return found, nodes, weights, outside

    def _near(self, points: Array) -> Array:
        """The cells that may reach into the box around `points`."""
        first, last = points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)
        low, high = self._boxes
        return np.flatnonzero(((high >= first[:, None]) & (low <= last[:, None])).all(axis=0))


class Sampler:
    """Interpolates nodal values at fixed points, which all ranks give alike.

    Attributes:
        inside: a flag for each point in the domain, or so near that it may lie on a curved wall.
        within: the same, without that allowance.
    """

    def __init__(self, domain: Domain, points: ArrayLike) -> None:
        self._comm = comm = domain.comm
        cells, nodes, weights, outside = domain.locate(domain.positions(points))
        nearest = allreduce(comm, outside, MPI.MIN)
        self.inside, self.within = np.isfinite(nearest), nearest < 1e-3
        claim = np.where(self.inside & (outside == nearest), comm.rank, comm.size)
        self._mine = allreduce(comm, claim, MPI.MIN) == comm.rank
        self._weights = weights[self._mine]
        self._cells = cells[self._mine]
        self._cell_count = domain.cell_count
        self._route = domain.to_nodes(nodes[self._mine].ravel())

    def __call__(self, values: Array) -> Array:
        """The values at the points, on every rank; NaN outside the domain."""
        result = np.where(self.inside, 0.0, np.nan)
        at_nodes = self._route.pull(values).reshape(self._weights.shape)
        result[self._mine] = np.einsum("ij,ij->i", at_nodes, self._weights)
        return allreduce(self._comm, result)

    def spread(self, values: Array) -> Array:
        """The transpose: nodal sums of values at the points, by the weights of interpolation."""
        return self._route.push((self._weights * values[self._mine, None]).ravel())

    def of_cells(self, values: Array) -> Array:
        """The value of each point's cell; zero outside the domain."""
        result = np.zeros(len(self.inside))
        route = Exchange(self._comm, self._cells, block_offsets(self._cell_count, self._comm))
        result[self._mine] = route.pull(values)
        return allreduce(self._comm, result)

    def in_cells(self, flags: Array) -> Array:
        """Whether each point lies in a flagged cell."""
        return self.of_cells(flags) > 0


def aliases(groups: Mapping[str, Array]) -> list[list[str]]:
    """The names that each group goes by."""
    names: dict[int, list[str]] = {}
    for name, group in groups.items():
        names.setdefault(id(group), []).append(name)
    return list(names.values())


def titled(groups: Mapping[str, Array]) -> dict[str, Array]:
    """Each group once, as "wire (1)" if it has both a name and a number."""
    return {
        first + "".join(f" ({n})" for n in rest): groups[first] for first, *rest in aliases(groups)
    }


def named(known: Mapping[str, Array], name: str | int, kind: str) -> Array:
    if str(name) in known:
        return known[str(name)]
    alike = [k for k in known if k.casefold() == str(name).strip().casefold()]
    if len(alike) == 1:
        return known[alike[0]]
    raise InputError(f"The domain has no {kind} '{name}'. {choices(name, known)}")
