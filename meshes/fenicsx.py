"""A user's own DOLFINx mesh as a domain, and Functions on it as fields and back.

The domain's nodes are numbered as the mesh's first-order degrees of freedom are. On one rank, a
Function's array is therefore in the order of the domain's points.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .cells import DIMENSION
from .domain import Domain, Mesh
from .errors import InputError
from .fields import Field
from .parallel import Array, Exchange, any_rank, block_offsets, gather
from .patch import Patch, global_numbers
from .topology import FACES, fingerprints

# isort: split
import dolfinx  # only after the patch's backend, which loads the native libraries in their order
import ufl


@dataclass(frozen=True)
class Twin:
    """The DOLFINx mesh that a domain came from, or that was made for its Functions.

    Attributes:
        space: of continuous first-order functions.
        nodes: the domain's number for each local degree of freedom, with the ghosts.
        cells: the same for each cell that this rank owns.
    """

    space: Any
    nodes: Array
    cells: Array

    def to_nodes(self, domain_nodes: int, values: Array) -> Array:
        """A block of nodes, from values on the local degrees of freedom."""
        owned = self.space.dofmap.index_map.size_local
        return _blocks(self.space.mesh.comm, self.nodes[:owned], domain_nodes, values[:owned])


def _blocks(comm: Any, rows: Array, count: int, values: Array) -> Array:
    route = Exchange(comm, rows, block_offsets(count, comm))
    if values.ndim == 1:
        return route.place(values.astype(float))
    return np.column_stack([route.place(column.astype(float)) for column in values.T])


def _nodes_of(twin: Twin, dim: int, entities: Array) -> Array:
    """Of all ranks' entities of that dimension."""
    topology = twin.space.mesh.topology
    topology.create_connectivity(dim, topology.dim)
    dofs = dolfinx.fem.locate_dofs_topological(twin.space, dim, entities.astype(np.int32))
    return np.unique(gather(twin.space.mesh.comm, twin.nodes[dofs]))


def _faces_of(twin: Twin, facets: Array) -> Array:
    """The fingerprints of all ranks' facets."""
    topology = twin.space.mesh.topology
    dim = topology.dim
    topology.create_connectivity(dim - 1, 0)
    of_cells = topology.connectivity(dim, 0)
    of_facets = topology.connectivity(dim - 1, 0)
    nodes = np.zeros(len(twin.nodes), np.int64)
    nodes[of_cells.array] = twin.nodes[twin.space.dofmap.list.ravel()]
    corners = of_facets.array.reshape(-1, len(FACES[topology.cell_name()][0]))[facets]
    return gather(twin.space.mesh.comm, fingerprints(nodes[corners]))


def _sides(domain: Domain, twin: Twin) -> Iterator[tuple[str, Array]]:
    """The whole boundary, and its faces on each side of the bounding box."""
    mesh = twin.space.mesh
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    yield "outer", _nodes_of(twin, dim, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    near = 1e-6 * domain.spacing
    for axis, (low, high) in enumerate(domain.extent.T):
        for name, level in (("min", low), ("max", high)) if high - low > near else ():
            facets = dolfinx.mesh.locate_entities_boundary(
                mesh, dim, lambda x, axis=axis, level=level: np.abs(x[axis] - level) < near
            )
            yield "xyz"[axis] + name, _nodes_of(twin, dim, facets)


def _add_tags(domain: Domain, twin: Twin, tags: Any, names: Mapping[str, Any]) -> None:
    topology = twin.space.mesh.topology
    if tags.topology.index_map(topology.dim) is not topology.index_map(topology.dim):
        raise InputError("Those MeshTags belong to another mesh. Give the mesh's own.")
    groups = domain.regions if tags.dim == topology.dim else domain.boundaries
    for value in np.unique(gather(domain.comm, np.unique(tags.values))).tolist():
        entities = tags.indices[tags.values == value]
        if tags.dim == topology.dim:
            flags = np.isin(np.arange(len(twin.cells)), entities)
            group = _blocks(domain.comm, twin.cells, domain.cell_count, flags) > 0
        else:
            group = _nodes_of(twin, tags.dim, entities)
        own = [name for name, tag in names.items() if tag in (value, (tags.dim, value))]
        if str(value) not in groups:  # gmsh numbers each dimension anew, and facets come first
            own.append(str(value))
        elif tags.dim >= topology.dim - 1:
            raise InputError(f"Two MeshTags have the value {value}. Leave one of them out.")
        groups.update(dict.fromkeys(own, group))
        if tags.dim == topology.dim - 1:
            domain.faces.update(dict.fromkeys(own, _faces_of(twin, entities)))


def from_dolfinx(mesh: Any, *tags: Any, names: Mapping[str, Any] | None = None) -> Domain:
    """A `dolfinx.mesh.Mesh` as a domain, on the mesh's own ranks.

    `femdiff.solve` and `femdiff.Simulation` call this for you. The whole boundary is named
    "outer". Its flat sides at the ends of each axis are "xmin", "xmax" and so on.

    Args:
        mesh: of first-order intervals, triangles, quadrilaterals, tetrahedra or hexahedra. What
            DOLFINx's gmsh reader returns serves too, and brings its tags and their names.
        tags: any `MeshTags`. Each value on cells becomes a region, and each on facets a boundary.
        names: tags' values by names of your own, as in `{"inlet": 1}`.

    Example:
        >>> import dolfinx
        >>> from mpi4py import MPI
        >>> square = meshes.from_dolfinx(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
        >>> square.nodes, list(square.boundaries)
        (25, ['outer', 'xmin', 'xmax', 'ymin', 'ymax'])
    """
    if isinstance(mesh, tuple | list) and mesh:
        groups = getattr(mesh, "physical_groups", {})
        mesh, *own = (part for part in mesh if part is not groups)
        tags = (*own, *tags)
        names = {**{name: tuple(group) for name, group in groups.items()}, **(names or {})}
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise InputError(f"Expected a dolfinx.mesh.Mesh, not a {type(mesh).__name__}.")
    cell_type = mesh.topology.cell_name()
    comm = mesh.comm
    if cell_type not in DIMENSION:
        raise InputError(
            f"femdiff takes cells of the kinds {', '.join(DIMENSION)}, and not {cell_type}. Mesh "
            "it anew."
        )
    if mesh.ufl_domain().ufl_coordinate_element().degree != 1:
        raise InputError("femdiff takes no curved cells. Mesh it anew, at the first order.")
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    dofs = space.dofmap.index_map
    cell_map = mesh.topology.index_map(mesh.topology.dim)
    twin = Twin(space, global_numbers(dofs), np.arange(*cell_map.local_range))
    coordinates = space.tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    corners = twin.nodes[space.dofmap.list[: cell_map.size_local]]
    cells = _blocks(comm, twin.cells, cell_map.size_global, corners).astype(np.int64)
    domain = Mesh(comm, cell_type, twin.to_nodes(dofs.size_global, coordinates), cells)
    domain.twin = twin
    domain.boundaries = {name: nodes for name, nodes in _sides(domain, twin) if len(nodes)}
    given = [each for each in tags if each is not None]
    if not all(isinstance(each, dolfinx.mesh.MeshTags) for each in given):
        raise InputError("Only DOLFINx MeshTags can follow the mesh. Remove the rest.")
    for each in sorted(given, key=lambda each: -each.dim):
        _add_tags(domain, twin, each, names or {})
    for name, tag in (names or {}).items():
        # gmsh's reader also lists the groups of dimensions that it gives no tags for.
        if not isinstance(tag, tuple) and name not in {*domain.regions, *domain.boundaries}:
            raise InputError(
                f"names: no MeshTags have the value {tag} of '{name}'. Give those tags."
            )
    return domain


def twin_of(domain: Domain) -> Twin:
    if domain.twin is None:
        patch = Patch(domain)
        nodes = patch.with_ghosts(patch.nodes.astype(float)).astype(np.int64)
        first = block_offsets(domain.cell_count, domain.comm)[domain.comm.rank]
        cells = patch.pull_cells(first + np.arange(len(domain.sizes())))
        domain.twin = Twin(patch.space, nodes, cells)
    return domain.twin


def as_function(domain: Domain, values: Array, name: str) -> Any:
    """From a block of nodal values."""
    twin = twin_of(domain)
    function = dolfinx.fem.Function(twin.space, name=name, dtype=twin.space.mesh.geometry.x.dtype)
    function.x.array[:] = domain.to_nodes(twin.nodes).pull(values)
    return function


def _interpolated(given: Any, space: Any) -> Array:
    function = dolfinx.fem.Function(space, dtype=space.mesh.geometry.x.dtype)
    if not isinstance(given, dolfinx.fem.Function):
        points = space.element.interpolation_points
        try:
            given = dolfinx.fem.Expression(given, points() if callable(points) else points)
        except RuntimeError as error:
            raise InputError(
                f"DOLFINx cannot evaluate that expression within cells: {error} Give a Function."
            ) from None
    elif given.function_space == space:
        return given.x.array
    try:
        function.interpolate(given)
    except RuntimeError as error:
        raise InputError(
            f"DOLFINx cannot interpolate that Function: {error} Project it onto DG 0 first."
        ) from None
    return function.x.array


def _may_jump(part: Any) -> bool:
    kinds = ufl.classes
    if isinstance(part, kinds.Coefficient):
        return part.ufl_element() not in ufl.H1
    by_cell = kinds.Conditional, kinds.Derivative, kinds.GeometricQuantity
    return isinstance(part, by_cell) and not isinstance(part, kinds.SpatialCoordinate)


def as_field(name: str, given: Any, domain: Domain) -> Field | float:
    """A copy of a scalar Function, Constant or UFL expression, which may be on another mesh."""
    if given.ufl_shape:
        raise InputError(f"{name} must be a scalar, but has the shape {given.ufl_shape}.")
    meshes = ufl.domain.extract_domains(given)
    if isinstance(given, dolfinx.fem.Constant) or not meshes:
        return float(given)
    own = domain.twin and domain.twin.space.mesh.ufl_domain() is meshes[0]
    if any_rank(domain.comm, not own):
        if not isinstance(given, dolfinx.fem.Function):
            raise InputError(f"{name} is an expression on another mesh. Give a Function.")
        domain = from_dolfinx(given.function_space.mesh)
    twin = twin_of(domain)
    if not any(map(_may_jump, ufl.corealg.traversal.unique_pre_traversal(given))):
        return Field(domain, twin.to_nodes(domain.nodes, _interpolated(given, twin.space)))
    space = dolfinx.fem.functionspace(twin.space.mesh, ("DG", 0))
    values = _interpolated(given, space)[space.dofmap.list[: len(twin.cells), 0]]
    return Field(domain, _blocks(domain.comm, twin.cells, domain.cell_count, values), by_cell=True)
