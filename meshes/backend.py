"""All that differs between DOLFINx 0.9 to 0.11 and their PETSc, and our one private call."""

import ctypes
from typing import Any

import numpy as np
from mpi4py import MPI

from .parallel import Array, Comm
from .parallel.libraries import prepare_dolfinx

prepare_dolfinx()

import dolfinx  # noqa: E402
import ufl  # noqa: E402
from petsc4py import PETSc  # noqa: E402

RELEASE = tuple(int(part) for part in dolfinx.__version__.split(".")[:2])
TAKES_ORDERED_CELLS = RELEASE == (0, 11)  # where `ordered_mesh` is known to work

if RELEASE < (0, 9):
    raise OSError(f"femdiff needs DOLFINx 0.9 to 0.11, but this is {dolfinx.__version__}. Upgrade.")
if dolfinx.default_scalar_type != np.float64:
    raise OSError(
        f"This DOLFINx computes in {np.dtype(dolfinx.default_scalar_type)}. Load the build for "
        "real numbers in double precision."
    )


def _adjacency(rows: Array) -> Any:
    links = dolfinx.graph.adjacencylist(rows)
    return links if RELEASE < (0, 10) else links._cpp_object


def index_map(comm: Comm, owned: int, ghosts: Array, owners: Array, tag: int) -> Any:
    """The layout of `owned` rows and then the `ghosts` of other ranks. `tag` marks its messages."""
    tagged = () if RELEASE < (0, 10) else (tag,)
    return dolfinx.common.IndexMap(comm, owned, ghosts, owners, *tagged)


def reordered_mesh(
    comm: Comm, cells: Array, points: Array, ranks: Array | None, element: Any
) -> Any:
    """DOLFINx sends the cells to their `ranks`, and sorts them so that neighbours lie together."""
    partitioner = None if ranks is None else lambda *_: _adjacency(ranks[:, None])
    return dolfinx.mesh.create_mesh(
        comm, cells, x=points, e=ufl.Mesh(element), partitioner=partitioner
    )


def ordered_mesh(
    node_map: Any, cells: Array, originals: Array, points: Array, nodes: Array, element: Any
) -> Any:
    """A mesh of this rank's own `cells` as they stand, by the private `Topology`.

    `originals` and `nodes` are the numbers that the cells and the points have in the domain.
    """
    comm = node_map.comm
    cpp = dolfinx.cpp
    topology = cpp.mesh.Topology(
        cell_type=dolfinx.mesh.to_type(element.cell_type.name),
        vertex_map=node_map,
        cell_map=dolfinx.common.IndexMap(comm, len(cells)),
        cells=_adjacency(cells),
        original_index=originals,
    )
    coordinates = dolfinx.fem.coordinate_element(element.basix_element)
    geometry = dolfinx.mesh.create_geometry(node_map, cells, coordinates, points, nodes)
    mesh = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)
    return dolfinx.mesh.Mesh(mesh, ufl.Mesh(element))


def input_nodes(mesh: Any) -> Array:
    """The numbers that each local cell's nodes had when the mesh was made."""
    geometry = mesh.geometry
    local = geometry.dofmap if RELEASE < (0, 11) else geometry.dofmaps[0]
    return np.asarray(geometry.input_global_indices)[local]


def compiled_alone(form: Any, options: dict[str, Any]) -> Any:
    """A form on a mesh, which this rank compiles without waiting for the others."""
    if RELEASE >= (0, 11):
        return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)
    code = dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    coefficients = {function: function for function in form.coefficients()}
    mesh = (spaces[0] if spaces else form.coefficients()[0].function_space).mesh
    return dolfinx.fem.create_form(code, spaces, mesh, {}, coefficients, {})


def option_was_read(name: str) -> bool:
    """Whether PETSc has looked at an option of its database."""
    if hasattr(PETSc.Options, "used"):
        return bool(PETSc.Options().used(name))
    used = ctypes.c_int(0)  # an older petsc4py does not wrap the function
    ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
