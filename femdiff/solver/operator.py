"""The equation after discretisation in space: M dρ/dt = −K Φ(ρ) + R ρ (1 − ρ).

M and R are diagonal: M_i = ∫ φ_i and R_i = ∫ r φ_i. Nodes on fixed boundaries keep their density,
and what their equations leave over is the flux through that boundary.
"""

import ctypes
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
from mpi4py import MPI

from meshes import Domain
from meshes.parallel import Array, allreduce

from ..model.equation import Model
from ..native import loops_on
from .live import LiveNodes
from .matrices import Matrices

Term = tuple[float, Array]  # a factor, and nodal values


@dataclass
class Rate:
    """dρ/dt at each node, and this rank's share of the sources of ∫ρ that it adds up to.

    The sources are growth, then the inflow through each fixed boundary.
    """

    density: Array
    sources: Array


class KernelCoefficients(ctypes.Structure):
    """As in operator.h."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("mass", "growth", "potential")),
        ("is_polynomial", ctypes.c_int64),
        *((name, ctypes.c_double * 6) for name in ("d", "phi")),
    ]


def _four(terms: tuple[Term, ...]) -> list[float | Array]:
    return [part for term in (*terms, *[(0.0, terms[0][1])] * (4 - len(terms))) for part in term]


class Operator:
    """A model on an assembled system, with the densities `fixed` on named boundaries.

    With flags for the `live` nodes, it works on those alone, and nodal values are zero elsewhere.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        matrices: Matrices,
        fixed: Mapping[str, float],
        live: Array | None = None,
    ) -> None:
        self.law, self.matrices, self.comm = model.law, matrices, domain.comm
        self.mass, self.stiffness, patch = matrices.mass, matrices.stiffness, matrices.patch
        self._loops = loops_on(self.comm, __file__)
        self.live = LiveNodes(self.stiffness, matrices.rim, live)
        if isinstance(model.growth, Real):
            rate = np.where(matrices.removed, 0.0, model.growth)
        else:
            rate = matrices.at_nodes(patch.pull_cells(model.growth_on(domain, patch.cells)))
        self.growth = rate * self.mass
        # Over the whole domain, so that the steps do not depend on where the patch ends.
        self.fastest_growth = model.fastest_growth(domain)

        # A node on two fixed boundaries takes their mean density and splits its flux between them.
        member = np.zeros((len(fixed), patch.size), dtype=bool)
        for row, name in zip(member, fixed, strict=True):
            row[:] = patch.pull(domain.boundary(name)) & ~matrices.removed
        self.fixed = np.flatnonzero(member.any(axis=0))
        self._free = (~member.any(axis=0)).view(np.uint8)
        self._split = member[:, self.fixed] / member[:, self.fixed].sum(axis=0)
        self.fixed_density = np.array(list(fixed.values())) @ self._split

        self._potential = self.stiffness.vector()
        self._fixed_potential = self.law.potential(self.fixed_density)
        arrays = self.mass, self.growth, self._potential.array
        self.coefficients = KernelCoefficients(
            *(array.ctypes.data for array in arrays), bool(self.law.polynomials)
        )
        if self.law.polynomials:
            d, phi = self.law.polynomials
            self.coefficients.d[: len(d)], self.coefficients.phi[: len(phi)] = d, phi

    def zeros(self) -> Array:
        return np.zeros(len(self.mass))

    def find_potential(self, density: Array) -> None:
        self._loops.potential(self.live.rows, self.coefficients, density)

    def share_potential(self, density: Array) -> None:
        """Complete Φ, which a loop has left on the live nodes if the law is a polynomial."""
        if not self.law.polynomials:
            self._potential.array[: len(density)] = self.law.potential(density)
        elif len(self.fixed):
            self._potential.array[self.fixed] = self._fixed_potential
        self._potential.scatter_forward()

    def rate(self, density: Array) -> Rate:
        """dρ/dt and its sources."""
        self.find_potential(density)
        return self.rate_and_defect(density, density, 0.0, self.zeros())[0]

    def rate_and_defect(
        self, density: Array, start: Array, tau: float, change: Array
    ) -> tuple[Rate, float]:
        """The rate, in `change`, and this rank's ∫ (ρ − start − τ dρ/dt)². Φ is a loop's."""
        self.share_potential(density)
        sums = np.zeros(2)
        stage = density, start, tau, self._free
        self._loops.rate(self.live.rows, self.coefficients, *stage, change, sums)
        if not len(self._split):
            return Rate(change, sums[:1]), sums[1]
        inflow = self._split @ -(change[self.fixed] * self.mass[self.fixed])
        change[self.fixed] = 0
        return Rate(change, np.array([sums[0], *inflow])), sums[1]

    def combine(self, *terms: Term, out: Array | None = None) -> Array:
        """The sum of up to four terms."""
        out = self.zeros() if out is None else out
        self._loops.combine(self.live.rows, *_four(terms), out)
        return out

    def norm(self, *terms: Term) -> float:
        """(∫ v²)^½, of the same sum."""
        square = self._loops.square(self.live.rows, *_four(terms), self.mass)
        return float(allreduce(self.comm, square)) ** 0.5

    def integral(self, values: Array) -> float:
        return float(allreduce(self.comm, self._loops.integral(self.live.rows, self.mass, values)))

    def highest(self, density: Array) -> float:
        return float(allreduce(self.comm, self._loops.highest(self.live.rows, density), MPI.MAX))
