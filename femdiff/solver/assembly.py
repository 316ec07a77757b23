"""The stiffness matrix K_ij = ∫ κ grad φ_j · grad φ_i, which DOLFINx assembles once."""

from dataclasses import dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from meshes.cells import is_simplex, sphere_area
from meshes.parallel import Array
from meshes.patch import Patch

from .compiling import compile_form


@dataclass(frozen=True)
class Couplings:
    """The entries of K off its diagonal, in the rows that this rank owns, row by row.

    Columns are local numbers in `index_map`, so ghost nodes follow the owned ones.
    """

    patch: Patch
    rows: Array
    columns: Array
    values: Array
    index_map: Any

    def at_columns(self, values: Array) -> Array:
        """For each entry, the nodal value of its column."""
        vector = dolfinx.la.vector(self.index_map)
        vector.array[: self.patch.size] = values
        vector.scatter_forward()
        return vector.array[self.columns]

    def row_sums(self, values: Array) -> Array:
        return np.bincount(self.rows, values, self.patch.size).astype(float, copy=False)

    def matrix(self, values: Array, diagonal: Array) -> Any:
        """A PETSc matrix with `values` in the places of these entries."""
        size, index_map = self.patch.size, self.index_map
        numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        starts = np.searchsorted(self.rows, np.arange(size + 1))
        columns = np.insert(numbers[self.columns], starts[:-1], numbers[:size])
        csr = (
            (starts + np.arange(size + 1)).astype(PETSc.IntType),
            columns.astype(PETSc.IntType),
            np.insert(values, starts[:-1], diagonal),
        )
        shape = (size, index_map.size_global)
        return PETSc.Mat().createAIJ((shape, shape), csr=csr, comm=self.patch.comm)


def _form(patch: Patch, motility: Array) -> Any:
    mesh, domain = patch.mesh, patch.domain
    kappa = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, motility.shape[1:])))
    kappa.x.array.reshape(motility.shape)[kappa.function_space.dofmap.list.ravel()] = motility
    u, v = ufl.TrialFunction(patch.space), ufl.TestFunction(patch.space)
    integrand = ufl.inner(kappa * ufl.grad(u), ufl.grad(v))
    rule: dict[str, Any] = {}
    if domain.radial:
        integrand *= sphere_area(ufl.SpatialCoordinate(mesh)[0], domain.radial)
    elif not is_simplex(domain.cell_type):
        rule = {"quadrature_degree": 2}
        if domain.uniform:  # at the vertices: the 5- or 7-point stencil, which is monotone
            rule = {"quadrature_rule": "GLL", "quadrature_degree": 1}
    return compile_form(integrand * ufl.dx(metadata=rule), patch.comm)


def assemble(patch: Patch, motility: Array) -> Couplings:
    """K for a motility on each local cell, without the zeros that DOLFINx stores."""
    matrix = dolfinx.fem.assemble_matrix(_form(patch, motility))
    matrix.scatter_reverse()
    starts = matrix.indptr[: patch.size + 1]
    stored = np.flatnonzero(matrix.data[: starts[-1]])
    rows = (np.searchsorted(starts, stored, side="right") - 1).astype(np.int32)
    columns, values = matrix.indices[stored], matrix.data[stored]
    diagonal = np.bincount(rows, values * (rows == columns), patch.size)
    keep = (rows != columns) & (np.abs(values) > 1e-12 * diagonal[rows])
    return Couplings(patch, rows[keep], columns[keep], values[keep], matrix.index_map(1))
