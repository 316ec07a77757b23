"""The equation after discretisation in space: M dρ/dt = −K Φ(ρ) + R ρ (1 − ρ).

M and R are diagonal: M_i = ∫ φ_i and R_i = ∫ r φ_i. Nodes on fixed boundaries keep their density,
and what their equations leave over is the flux through that boundary.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from meshes.parallel import Array, anywhere, largest, total
from meshes.patch import Patch

from ..model.equation import Model
from ..model.treatment import open_weights
from .assembly import assemble


class Product:
    """A PETSc matrix that multiplies NumPy arrays."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self._x, self._y = matrix.createVecs()

    def __call__(self, values: Array) -> Array:
        self._x.array_w[:] = values
        self._matrix.mult(self._x, self._y)
        return self._y.array_r.copy()


@dataclass
class Rate:
    """dρ/dt at each node, and this rank's share of the sources of ∫ρ that it adds up to.

    The sources are growth, then the inflow through each fixed boundary.
    """

    density: Array
    sources: Array


class Operator:
    """M, K and R of a model on a patch, with the densities `fixed` on named boundaries.

    Cells of the `cavity` count for nothing, so its wall is closed.
    """

    def __init__(
        self, model: Model, patch: Patch, fixed: Mapping[str, float], cavity: Array | None = None
    ) -> None:
        domain, cells = patch.domain, patch.cells
        self.law, self.patch, self.comm = model.law, patch, patch.comm
        shares = patch.pull_cells(domain.shares(cells))
        conductivity = patch.pull_cells(model.conductivity_on(domain, cells))
        weights = patch.pull(domain.weights)
        # Nodes where the patch ends and the domain goes on. They keep their whole mass.
        covered = patch.add_up(shares)
        self.rim = np.flatnonzero(covered < (1 - 1e-9) * weights)
        self.mass = weights if cavity is None else patch.pull(open_weights(domain, cavity))
        if cavity is not None:
            closed = patch.pull_cells(cavity[cells])
            shares[closed], conductivity[closed] = 0, 0
            covered = patch.add_up(shares)
        self.cell_measures = shares.sum(axis=1)
        # A node inside the cavity is coupled to nothing and stays empty, so any mass will do.
        self.removed = self.mass == 0
        self.mass[self.removed] = weights[self.removed]
        rate = patch.add_up(shares * patch.pull_cells(model.growth_on(domain, cells))[:, None])
        rate /= np.maximum(covered, 1e-300)
        self.growth, self.fastest_growth = rate * self.mass, largest(self.comm, rate)

        # A node on two fixed boundaries takes their mean density and splits its flux between them.
        member = np.zeros((len(fixed), patch.size), dtype=bool)
        for row, name in zip(member, fixed, strict=True):
            row[:] = patch.pull(domain.boundary(name)) & ~self.removed
        self.fixed = np.flatnonzero(member.any(axis=0))
        self._split = member[:, self.fixed] / member[:, self.fixed].sum(axis=0)
        self.fixed_density = np.array(list(fixed.values())) @ self._split

        self.couplings = k = assemble(patch, conductivity)
        self.diagonal = -k.row_sums(k.values)  # so that a uniform density stays at rest
        self.monotone = not anywhere(self.comm, k.values > 0)
        self.stiffness = Product(k.matrix(k.values, self.diagonal))

    def rate(self, density: Array) -> Rate:
        """dρ/dt and its sources."""
        change = self.stiffness(self.law.potential(density))
        np.negative(change, out=change)
        grown = 0.0
        if self.fastest_growth:
            growth = self.growth * density * (1 - density)
            grown = growth.sum()
            change += growth
        inflow = self._split @ -change[self.fixed]
        change[self.fixed] = 0
        change /= self.mass
        return Rate(change, np.array([grown, *inflow]))

    def reaction_slope(self, density: Array) -> Array | float:
        """The derivative of the reaction terms of M dρ/dt with respect to ρ."""
        return self.growth * (1 - 2 * density) if self.fastest_growth else 0.0

    def without(self, held: Array) -> Any:
        """K with the rows and columns of the nodes `held` replaced by those of the identity."""
        free = np.ones(self.patch.size)
        free[held] = 0
        k = self.couplings
        values = k.values
        if anywhere(self.comm, len(held)):
            values = values * free[k.rows] * k.at_columns(free)
        return k.matrix(values, np.where(free, self.diagonal, 1.0))

    def integral(self, values: Array) -> float:
        return float(total(self.comm, self.mass @ values))

    def norm(self, values: Array) -> float:
        """(∫ v²)^½."""
        return self.integral(values * values) ** 0.5
