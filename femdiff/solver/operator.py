"""The equation after discretisation in space: M dρ/dt = −K Φ(ρ) + R(ρ, t).

M is diagonal, with M_i = ∫ φ_i. R_i is M_i f(ρ_i, x_i, t), plus any flux through the boundary at
that node. Nodes on fixed boundaries are given their density, and what their equations leave over is
the flux through that boundary.
"""

import ctypes
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, allreduce, any_rank

from ..model.problem import Problem
from ..native import Loops, loops_on
from .assembly import assemble
from .generation import Arguments
from .live import LiveNodes
from .matrices import Matrices
from .sources import Sources

Multiple = tuple[float, Array]  # a factor, and nodal values


@dataclass
class Rate:
    """dρ/dt at each node, and this rank's share of the sources of ∫ρ that it adds up to.

    The sources are the reaction, then the inflow through each boundary of the problem.
    """

    density: Array
    sources: Array


class KernelCoefficients(ctypes.Structure):
    """As in operator.h."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("mass", "potential")),
        ("is_polynomial", ctypes.c_int64),
        *((name, ctypes.c_double * 6) for name in ("d", "phi")),
        ("arguments", Arguments),
    ]


def _four(terms: tuple[Multiple, ...]) -> list[float | Array]:
    return [part for term in (*terms, *[(0.0, terms[0][1])] * (4 - len(terms))) for part in term]


class Operator:
    """A problem on an assembled system, at one `time`.

    With flags for the `live` nodes, it works on those alone, and nodal values are zero elsewhere.

    Attributes:
        kinetics: over the whole domain, so that the steps do not depend on where the patch ends.
        pace: the factor of κ at that time, which is applied to the law and not to K.
    """

    def __init__(
        self, problem: Problem, matrices: Matrices, live: Array | None = None, time: float = 0.0
    ) -> None:
        self.problem, self.matrices, self.comm = problem, matrices, problem.domain.comm
        self.law, self.kinetics = problem.model.law, problem.kinetics
        self.mass, self.stiffness = matrices.mass, matrices.stiffness
        self._conductivity = matrices.conductivity
        self.live = LiveNodes(self.stiffness, matrices.rim, live)
        self.sources = Sources(problem, matrices)
        self._loops = self.loops(__file__)
        self.fixed = self.sources.fixed
        self._free = np.ones(len(self.mass), np.uint8)
        self._free[self.fixed] = 0
        self._potential = self.stiffness.vector()
        arrays = self.mass, self._potential.array
        self.coefficients = KernelCoefficients(
            *(array.ctypes.data for array in arrays),
            bool(self.law.polynomials),
            arguments=self.sources.arguments,
        )
        self._set_time(time)

    def loops(self, module: str) -> Loops:
        """Those of a module's C file, compiled with this reaction."""
        return loops_on(self.comm, module, self.sources.code)

    def _set_time(self, time: float) -> None:
        model = self.problem.model
        self.time = self.coefficients.arguments.t = time
        self.pace = model.pace(time)
        if self.law.polynomials:
            d, phi = (self.pace * each for each in self.law.polynomials)
            self.coefficients.d[: len(d)], self.coefficients.phi[: len(phi)] = d, phi
        self.fixed_density = self.sources.fixed_density(time)
        self._fixed_potential = self.pace * self.law.potential(self.fixed_density)
        if model.motility_moves:
            self._reassemble()

    def _reassemble(self) -> None:
        domain, matrices = self.problem.domain, self.matrices
        conductivity = self.problem.model.conductivity_on(domain, matrices.patch.cells, self.time)
        if any_rank(self.comm, conductivity != self._conductivity):
            self._conductivity = conductivity
            self.stiffness = assemble(domain, matrices.patch, matrices.local(conductivity))
            self.live = LiveNodes(self.stiffness, matrices.rim)

    def move_to(self, time: float) -> None:
        """Take the terms at another time."""
        if not self.problem.is_autonomous and time != self.time:
            self._set_time(time)

    def diffusivity(self, density: Array) -> Array:
        """For a law that is no polynomial."""
        return self.pace * self.law(density)

    def zeros(self) -> Array:
        return np.zeros(len(self.mass))

    def find_potential(self, density: Array) -> None:
        self._loops.potential(self.live.rows, self.coefficients, density)

    def complete(self, density: Array) -> None:
        """Find what Python must: some sources, and Φ where no loop has left it."""
        if not self.law.polynomials:
            np.multiply(
                self.pace, self.law.potential(density), self._potential.array[: len(density)]
            )
        elif len(self.fixed):
            self._potential.array[self.fixed] = self._fixed_potential
        self._potential.scatter_forward()
        self.sources.give_values(density, self.time)

    def rate(self, density: Array) -> Rate:
        """dρ/dt and its sources."""
        self.find_potential(density)
        return self.rate_and_defect(density, density, 0.0, self.zeros())[0]

    def rate_and_defect(
        self, density: Array, start: Array, tau: float, change: Array
    ) -> tuple[Rate, float]:
        """The rate, in `change`, and this rank's ∫ (ρ − start − τ dρ/dt)². Φ is a loop's."""
        self.complete(density)
        sums = np.zeros(2)
        stage = density, start, tau, self._free
        self._loops.rate(self.live.rows, self.coefficients, *stage, change, sums)
        if not self.problem.fixed:
            return Rate(change, sums[:1]), sums[1]
        inflows = self.sources.inflows
        sources = inflows - self.through_fixed(change[self.fixed])
        sources[0] = sums[0] - inflows.sum()
        change[self.fixed] = 0
        return Rate(change, sources), sums[1]

    def through_fixed(self, change: Array) -> Array:
        """For each source, this rank's mass in a `change` of ρ on the fixed nodes."""
        return self.sources.split @ (change * self.mass[self.fixed])

    def combine(self, *terms: Multiple, out: Array | None = None) -> Array:
        """The sum of up to four terms."""
        out = self.zeros() if out is None else out
        self._loops.combine(self.live.rows, *_four(terms), out)
        return out

    def norm(self, *terms: Multiple) -> float:
        """(∫ v²)^½, of the same sum."""
        square = self._loops.square(self.live.rows, *_four(terms), self.mass)
        return float(allreduce(self.comm, square)) ** 0.5

    def integral(self, values: Array) -> float:
        return float(allreduce(self.comm, self._loops.integral(self.live.rows, self.mass, values)))

    def highest(self, density: Array) -> float:
        return float(allreduce(self.comm, self._loops.highest(self.live.rows, density), MPI.MAX))
