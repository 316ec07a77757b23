"""A system after discretisation in space: M du/dt = −Σ_j w_ij flux(u_i, u_j) + R(u_i, t).

The couplings w = −K are those of κ for the cells, and of even tissue for the substances. A field's
unknown is its departure from the value at which it rests in empty tissue, so that the nodes that
are not live hold zeros.
"""

import math

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, allreduce, raise_on_all_ranks

from ...model.events import Treatment
from ...model.frame import Frame, open_weights
from ...model.kinetics import may_differ_from_zero
from ...model.problem import Problem
from ...model.system.starts import held_values
from ...model.system.survey import SystemKinetics
from ..discretisation import Discretisation, Limits, Multiple, Rate
from ..matrices import Matrices
from ..stiffness import Stiffness, Vector
from .rates import Rates
from .vectors import Vectors

_LOOSER = 0.01  # The wall may change a substance by 1e-4 of its scale.


class SystemOperator(Discretisation):
    """Attributes:
    x: the unknowns at which `rate_and_defect` is taken, with their ghosts.
    """

    kinetics: SystemKinetics

    def __init__(
        self, problem: Problem, matrices: Matrices, live: Array | None = None, time: float = 0.0
    ) -> None:
        super().__init__(problem, matrices, live, time)
        assert problem.system
        self.system = system = problem.system
        rest = self.kinetics.rest
        self._rest = np.zeros(len(system.names)) if rest is None else rest
        self.limits = Limits(system.count, 0 - self._rest, self.kinetics.scales)
        self._is_cell = system.is_cell
        self._vectors = Vectors(self.comm, self.live, self.mass, self.limits)
        self._measure = float(allreduce(self.comm, matrices.room.sum()))
        self._weights = np.ones(len(system.substances))
        self._hold_boundaries()
        self.rates = Rates(problem, system, matrices, self.limits, self.free)
        self.x = self.vector()
        self.frozen = self.x.array
        self._nodal = np.zeros(len(self.mass))
        self._can_push = any(
            may_differ_from_zero(source.formula, system.numbers | {name: bound})
            for source in system.sources
            for name, bound in system.bounds_for(source)
        )
        self._set_time(time)

    def _hold_boundaries(self) -> None:
        system = self.system
        domain = self.problem.domain
        patch = self.matrices.patch
        names = dict.fromkeys(each.boundary.name for each in system.held)
        flags = {name: patch.pull(domain.boundary(name)) & ~self.matrices.removed for name in names}
        nodes = np.flatnonzero(np.any([*flags.values()], axis=0))
        self._members = {name: own[nodes] for name, own in flags.items()}
        self._points = patch.pull(domain.points)[nodes] if names else np.zeros((0, domain.axes))
        split = np.zeros((len(system.boundary_names) + 2, len(nodes), len(system.names)))
        for each in system.held:
            name = each.boundary.name
            split[1 + system.boundary_names.index(name), :, each.field] = self._members[name]
        self._held = np.nonzero(split.any(axis=0))
        self.fixed = nodes[self._held[0]], self._held[1]
        self._split = split[:, self._held[0], self._held[1]]
        self._split /= self._split.sum(axis=0)
        self.free = np.ones(self._vectors.zeros().shape, np.uint8)
        self.free[self.fixed] = 0

    def held_at(self, time: float) -> Array:
        if not self.system.held:
            return np.zeros(0)
        with raise_on_all_ranks(self.comm):
            values = held_values(self.system, self._points, self._members, time)
        return (values - self._rest)[self._held]

    def _set_time(self, time: float) -> None:
        self.time = self.rates.arguments.t = time
        self.fixed_density = self.held_at(time)

    def unknowns(self, frame: Frame) -> Array:
        values = self.matrices.patch.pull(self.system.values(frame)) - self._rest
        values[self.matrices.removed] = 0
        return values

    def frame(self, density: Array, cavity: Array | None) -> Frame:
        values = self.matrices.patch.push(density) + self._rest
        if cavity is not None:
            values[open_weights(self.problem.domain, cavity) == 0] = 0
        return self.system.frame(values, cavity)

    def zeros(self) -> Array:
        return self._vectors.zeros()

    def vector(self) -> Vector:
        return self.stiffness.vector(fields=len(self._rest))

    def diffusions(self) -> list[tuple[float, Stiffness]]:
        peaks = self.kinetics.peaks
        cells = self._is_cell
        even = self.stiffness.even or self.stiffness
        return [(peaks[cells].max(), self.stiffness), (peaks[~cells].max(initial=0), even)]

    def complete(self) -> tuple[object, ...]:
        """Bring the ghosts and the tables up to x, and return the loops' first arguments."""
        self.x.scatter_forward()
        self.rates.tabulate(self.live.rows, self.x.array)
        arguments = self.rates.arguments
        arguments.even = self.live.even.weights
        arguments.frozen = self.frozen.ctypes.data
        return self.live.rows, arguments, self.x.array

    def rate(self, density: Array) -> Rate:
        self.combine((1, density), out=self.x.array)
        self.frozen = self.x.array
        return self.rate_and_defect(density, 0.0, self.zeros())[0]

    def rate_and_defect(self, start: Array, tau: float, change: Array) -> tuple[Rate, float]:
        """The rate at x, in `change`, and the norm of x − start − τ du/dt."""
        brought = np.zeros(self.rates.accounts.shape[2])
        squares = np.zeros(len(self._rest))
        self.rates.loops.rate(*self.complete(), start, tau, change, brought, squares)
        sources = self.rates.accounts @ brought
        if self.system.held:
            sources -= self.through_fixed(change[self.fixed])
            change[self.fixed] = 0
        return Rate(change, sources), self._norm_from(allreduce(self.comm, squares))

    def through_fixed(self, change: Array) -> Array:
        nodes, fields = self.fixed
        return (self._split * (change * self.mass[nodes])) @ np.eye(len(self._rest))[fields]

    def beyond_bounds(self, density: Array) -> tuple[Array, Array]:
        nodes = np.zeros(0, dtype=int)
        if self._can_push:
            is_beyond = np.less(density, self.limits.floors) @ np.ones(len(self._rest), bool)
            nodes = np.flatnonzero(is_beyond | (density @ self._is_cell.astype(float) > 1))
        within = np.maximum(density[nodes], self.limits.floors)
        cells = within[:, : self.system.count]
        cells /= np.maximum(cells.sum(axis=1, keepdims=True), 1)
        return nodes, within

    def sources_at(self, nodes: Array, density: Array) -> Array:
        return self.rates.at(nodes, density, self.time)

    def treated(self, density: Array, survival: Array | float, treatment: Treatment) -> Array:
        return self.problem.response_to(treatment).after(density, survival)

    def combine(self, *terms: Multiple, out: Array | None = None) -> Array:
        return self._vectors.combine(terms, self.zeros() if out is None else out)

    def size(self, density: Array, floor: float) -> float:
        """That of the populations. From now on, each substance is weighed to have the same."""
        squares = self._vectors.squares(((1, density),))
        size = max(float(squares[self._is_cell].sum()) ** 0.5, floor, 1e-50)
        # A departure from rest begins at zero, and is as wide as the tumour.
        least = np.where(self._rest, 0.01 * size, 1e-6 * self._measure**0.5) * self.limits.scales
        self._weights = size / np.maximum(squares**0.5, least)[~self._is_cell]
        return size

    def _norm_from(self, squares: Array) -> float:
        """The largest of the populations' together, and of each substance's."""
        count = self.system.count
        return float(
            np.max(self._weights * squares[count:] ** 0.5, initial=squares[:count].sum() ** 0.5)
        )

    def norm(self, *terms: Multiple) -> float:
        return self._norm_from(self._vectors.squares(terms))

    def integral(self, values: Array) -> Array:
        return self._vectors.integrals(values) + self._rest * self._measure

    def highest(self, density: Array) -> float:
        own = self._vectors.weigh(self._is_cell.astype(float), density, self._nodal)
        return float(allreduce(self.comm, own, MPI.MAX))

    def activity(self, values: Array, time: float) -> Array:
        """The wall's limit allows for growth until the end, which a substance does not have."""
        weight = _LOOSER * math.exp(-self.kinetics.fastest * (self.problem.end - time))
        activity = np.zeros(len(self.mass))
        self._vectors.weigh(
            np.where(self._is_cell, 1, weight / self.limits.scales), values, activity
        )
        return activity

    def cells(self, density: Array, field: int | None = None) -> Array:
        weights = self._is_cell if field is None else np.arange(len(self._rest)) == field
        self._vectors.weigh(weights.astype(float), density, self._nodal)
        return self._nodal

    def extremes(self, density: Array) -> Array:
        """Each field's least and largest value."""
        least, largest = self._vectors.extremes(density, self.matrices.room)
        if not self.live.everywhere:
            least = least.clip(max=0)
            largest = largest.clip(min=0)
        return np.nan_to_num([least, largest], posinf=0, neginf=0) + self._rest
