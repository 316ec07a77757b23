"""The stiffness matrix K_ij = ∫ κ grad φ_j · grad φ_i, which DOLFINx assembles."""

import itertools
from typing import Any
from weakref import WeakKeyDictionary

import dolfinx
import numpy as np
import ufl

from meshes import Domain
from meshes.cells import is_simplex, sphere_area
from meshes.grid import Grid
from meshes.parallel import Array
from meshes.patch import Patch

from .compiling import compile_form
from .stiffness import Stiffness

# On a grid this gives the 5- or 7-point stencil, which is monotone.
AT_VERTICES = {"quadrature_rule": "GLL", "quadrature_degree": 1}
_KEPT = WeakKeyDictionary[Patch, Any]()  # matrices, whose pattern takes as long as their values


def on_cells(patch: Patch, values: Array) -> Any:
    """A Function that is constant in each of the patch's cells."""
    space = dolfinx.fem.functionspace(patch.mesh, ("DG", 0, values.shape[1:]))
    function = dolfinx.fem.Function(space)
    function.x.array.reshape(values.shape)[space.dofmap.list.ravel()] = values
    return function


def assembled(form: Any) -> Array:
    """A vector's owned entries."""
    vector = dolfinx.fem.assemble_vector(form)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size].copy()


def rows_in(space: Any, patch: Patch) -> Array:
    """Of the patch's own nodes in a first-order space, which DOLFINx may number otherwise."""
    dofs = space.dofmap.index_map
    order = np.empty(dofs.size_local + dofs.num_ghosts, dtype=np.int32)
    order[patch.dofs] = space.dofmap.list
    return order[: patch.size]


def _form(domain: Domain, patch: Patch, motility: Array) -> Any:
    u, v = ufl.TrialFunction(patch.space), ufl.TestFunction(patch.space)
    integrand = ufl.inner(on_cells(patch, motility) * ufl.grad(u), ufl.grad(v))
    rule: dict[str, Any] = {}
    if domain.radial:
        integrand *= sphere_area(ufl.SpatialCoordinate(patch.mesh)[0], domain.radial)
    elif not is_simplex(domain.cell_type):
        rule = AT_VERTICES if domain.uniform else {"quadrature_degree": 2}
    return compile_form(integrand * ufl.dx(metadata=rule), patch.comm)


def as_matrix(domain: Domain, patch: Patch, *motilities: Array, again: bool = False) -> Stiffness:
    forms = [_form(domain, patch, motility) for motility in motilities]
    matrix = _KEPT.get(patch) or dolfinx.fem.create_matrix(forms[0])
    if again:
        _KEPT[patch] = matrix
    values: list[Array] = []
    for form in forms:
        values = [each.copy() for each in values]
        matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(matrix, form)
        matrix.scatter_reverse()
        values.append(matrix.data)
    return Stiffness.of(patch.comm, matrix.index_map(1), matrix.indptr, matrix.indices, values)


def _diagonals(patch: Patch, motility: Array) -> Array:
    """−K_ij for the node j before and after each node i, along each axis.

    Along edges e, that is ∫ κ (φ_i ± e · grad φ_i / 2) / |e|² by the midpoint rule: the two terms
    add up in the cells on that side of the node, and cancel in the others.
    """
    space = dolfinx.fem.functionspace(patch.mesh, ("Lagrange", 1, (2 * patch.dimension,)))
    tests = iter(ufl.TestFunction(space))
    edges = ufl.Jacobian(patch.mesh)
    terms = []
    for axis, sign in itertools.product(range(patch.dimension), (1, -1)):
        v = next(tests)
        edge = edges[:, axis]
        terms.append((v + sign / 2 * ufl.dot(edge, ufl.grad(v))) / ufl.dot(edge, edge))
    form = on_cells(patch, motility) * sum(terms) * ufl.dx(metadata={"quadrature_degree": 0})
    return assembled(compile_form(form, patch.comm)).reshape(-1, len(terms))[rows_in(space, patch)]


def as_diagonals(grid: Grid, patch: Patch, *motilities: Array) -> Stiffness:
    """The same K for rectangular cells and a scalar κ, without the 20 zeros in each row of 27."""
    weights = [_diagonals(patch, motility) for motility in motilities]
    columns, index_map = patch.columns_of(grid, np.column_stack([*grid.neighbours(patch.pull)]))
    own = np.arange(patch.size, dtype=np.int32)[:, None]
    values = [np.column_stack([each @ np.ones(each.shape[1]), -each]) for each in weights]
    columns = np.column_stack([own, np.where(columns < 0, own, columns)])
    ends = np.arange(patch.size + 1, dtype=np.int64) * columns.shape[1]
    return Stiffness.of(patch.comm, index_map, ends, columns, values)


def assemble(
    domain: Domain, patch: Patch, motility: Array, *even: Array, again: bool = False
) -> Stiffness:
    """K for a motility on each local cell, and any `even` one. It may soon be asked for `again`."""
    if (
        isinstance(domain, Grid)
        and patch.dimension > 1
        and motility.ndim == 1
        and domain.rectangular
    ):
        return as_diagonals(domain, patch, motility, *even)
    return as_matrix(domain, patch, motility, *even, again=again)
