"""The equation after discretisation in space: M dρ/dt = −K Φ(ρ) + R(ρ, t).

M is diagonal, with M_i = ∫ φ_i. R_i is M_i f(ρ_i, x_i, t), plus any flux through the boundary at
that node. Nodes on fixed boundaries are given their density, and what their equations leave over is
the flux through that boundary.
"""

import ctypes

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, allreduce, any_rank

from ..model.events import Treatment
from ..model.frame import Frame
from ..model.problem import Problem
from ..native import Loops, loops_on
from .assembly import assemble
from .discretisation import Discretisation, Multiple, Rate, four_terms
from .generation import Arguments
from .live import LiveNodes
from .matrices import Matrices
from .sources import Sources
from .stiffness import Stiffness, Vector
from .tabulation import Tabulation


class KernelCoefficients(ctypes.Structure):
    """As in operator.h."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("mass", "potential", "diffusivity")),
        *((name, ctypes.c_double * 6) for name in ("d", "phi")),
        ("arguments", Arguments),
    ]


class Operator(Discretisation):
    def __init__(
        self, problem: Problem, matrices: Matrices, live: Array | None = None, time: float = 0.0
    ) -> None:
        super().__init__(problem, matrices, live, time)
        self.law = problem.model.law
        self._peak = self.law.peak
        self._conductivity = matrices.conductivity
        self.sources = Sources(problem, matrices)
        self._loops = self.loops(__file__)
        self.fixed = self.sources.fixed
        self._free = np.ones(len(self.mass), np.uint8)
        self._free[self.fixed] = 0
        self._potential = self.stiffness.vector()
        self.potential = self._potential.array[: len(self.mass)]
        arrays = [self.mass, self._potential.array]
        self._tabulation = None if self.law.polynomials else Tabulation(self.law, self.comm)
        if self._tabulation:
            self._diffusivity = self.zeros()
            arrays.append(self._diffusivity)
        addresses = (array.ctypes.data for array in arrays)
        self.coefficients = KernelCoefficients(*addresses, arguments=self.sources.arguments)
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
            self.coefficients.d[: len(d)] = d
            self.coefficients.phi[: len(phi)] = phi
        self.fixed_density = self.held_at(time)
        self._fixed_potential = self.pace * self.law.potential(self.fixed_density)
        if model.motility_moves:
            self._reassemble()

    def _reassemble(self) -> None:
        domain = self.problem.domain
        matrices = self.matrices
        conductivity = self.problem.model.conductivity_on(domain, matrices.patch.cells, self.time)
        if any_rank(self.comm, conductivity != self._conductivity):
            self._conductivity = conductivity
            self.stiffness = assemble(domain, matrices.patch, matrices.local(conductivity))
            self.live = LiveNodes(self.stiffness, matrices.rim)

    def held_at(self, time: float) -> Array:
        return self.sources.fixed_density(time)

    def unknowns(self, frame: Frame) -> Array:
        return self.matrices.patch.pull(frame.density)

    def frame(self, density: Array, cavity: Array | None) -> Frame:
        return Frame(self.matrices.patch.push(density), cavity)

    def diffusions(self) -> list[tuple[float, Stiffness]]:
        return [(self._peak, self.stiffness)]

    def zeros(self) -> Array:
        return np.zeros(len(self.mass))

    def vector(self) -> Vector:
        return self.stiffness.vector()

    def find_potential(self, density: Array) -> None:
        self._loops.potential(self.live.rows, self.coefficients, density)

    def tabulate(self, density: Array) -> None:
        """Find Φ and D for the loops, if the law is no polynomial."""
        if self._tabulation:
            outputs = self._potential.array, self._diffusivity
            self._tabulation.fill(self.live.rows, density, *outputs, self.pace)

    def complete(self, density: Array) -> None:
        """Find what the loops do not: some sources, and Φ where none has left it."""
        self.tabulate(density)
        if len(self.fixed):
            self._potential.array[self.fixed] = self._fixed_potential
        self._potential.scatter_forward()
        self.sources.give_values(density, self.time)

    def rate(self, density: Array) -> Rate:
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
        return self.sources.split @ (change * self.mass[self.fixed])

    def beyond_bounds(self, density: Array) -> tuple[Array, Array]:
        nodes = np.flatnonzero((density < 0) | (density > 1))
        return nodes, density[nodes].clip(0, 1)

    def sources_at(self, nodes: Array, density: Array) -> Array:
        return self.sources.at(nodes, density, self.time)

    def treated(self, density: Array, survival: Array | float, treatment: Treatment) -> Array:
        return density * survival

    def size(self, density: Array, floor: float) -> float:
        return max(self.norm((1, density)), floor, 1e-150)

    def combine(self, *terms: Multiple, out: Array | None = None) -> Array:
        out = self.zeros() if out is None else out
        self._loops.combine(self.live.rows, *four_terms(terms), out)
        return out

    def norm(self, *terms: Multiple) -> float:
        square = self._loops.square(self.live.rows, *four_terms(terms), self.mass)
        return float(allreduce(self.comm, square)) ** 0.5

    def integral(self, values: Array) -> float:
        return float(allreduce(self.comm, self._loops.integral(self.live.rows, self.mass, values)))

    def highest(self, density: Array) -> float:
        return float(allreduce(self.comm, self._loops.highest(self.live.rows, density), MPI.MAX))
