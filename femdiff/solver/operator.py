"""The equation after discretisation in space: M dρ/dt = −K Φ(ρ) + R ρ (1 − ρ).

M and R are diagonal: M_i = ∫ φ_i and R_i = ∫ r φ_i. Nodes on fixed boundaries keep their density,
and what their equations leave over is the flux through that boundary.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from meshes import Domain
from meshes.parallel import Array, largest, together, total
from meshes.parallel.native import loops

from ..model.equation import Model
from .assembly import System
from .live import LiveNodes

Term = tuple[float, Array]  # a factor, and nodal values


@dataclass
class Rate:
    """dρ/dt at each node, and this rank's share of the sources of ∫ρ that it adds up to.

    The sources are growth, then the inflow through each fixed boundary.
    """

    density: Array
    sources: Array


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
        system: System,
        fixed: Mapping[str, float],
        live: Array | None = None,
    ) -> None:
        self.law, self.system, self.comm = model.law, system, domain.comm
        self.mass, self.stiffness, patch = system.mass, system.stiffness, system.patch
        with together(self.comm):
            self._loops = loops(__file__)
        self.live = LiveNodes(self.stiffness, live)
        if isinstance(model.growth, Real):
            rate = np.where(system.removed, 0.0, model.growth)
        else:
            rate = system.at_nodes(patch.pull_cells(model.growth_on(domain, patch.cells)))
        self.growth, self.fastest_growth = rate * self.mass, largest(self.comm, rate)
        if patch.partial:  # so that the steps do not depend on where the patch ends
            self.fastest_growth = model.fastest_growth(domain)

        # A node on two fixed boundaries takes their mean density and splits its flux between them.
        member = np.zeros((len(fixed), patch.size), dtype=bool)
        for row, name in zip(member, fixed, strict=True):
            row[:] = patch.pull(domain.boundary(name)) & ~system.removed
        self.fixed = np.flatnonzero(member.any(axis=0))
        self._split = member[:, self.fixed] / member[:, self.fixed].sum(axis=0)
        self.fixed_density = np.array(list(fixed.values())) @ self._split

        self._potential, self._end_slopes = self.stiffness.vector(), self.law([0, 1]).tolist()
        self._polynomials = [np.pad(c, (0, 6 - len(c))) for c in self.law.polynomials or ()]

    def zeros(self) -> Array:
        return np.zeros(len(self.mass))

    def diffusivity(self, density: Array, out: Array) -> None:
        if self._polynomials:
            self._loops.polynomial(self.live.rows, self._polynomials[0], 0, 0, density, out)
        else:
            out[:] = self.law(density)

    def rate(self, density: Array, change: Array) -> Rate:
        """dρ/dt, which is put in `change`, and its sources."""
        rows, potential = self.live.rows, self._potential.array
        if self._polynomials:
            self._loops.polynomial(
                rows, self._polynomials[1], *self._end_slopes, density, potential
            )
        else:
            potential[: len(density)] = self.law.potential(density)
        self._potential.scatter_forward()
        grown = self._loops.rate(rows, density, potential, self.mass, self.growth, change)
        inflow = self._split @ -(change[self.fixed] * self.mass[self.fixed])
        change[self.fixed] = 0
        return Rate(change, np.array([grown, *inflow]))

    def combine(self, *terms: Term, out: Array | None = None) -> Array:
        """The sum of up to four terms."""
        out = self.zeros() if out is None else out
        self._loops.combine(self.live.rows, *_four(terms), out)
        return out

    def norm(self, *terms: Term) -> float:
        """(∫ v²)^½, of the same sum."""
        square = self._loops.square(self.live.rows, *_four(terms), self.mass)
        return float(total(self.comm, square)) ** 0.5

    def integral(self, values: Array) -> float:
        return float(total(self.comm, self._loops.integral(self.live.rows, self.mass, values)))
