"""A system's generated loops, with the constants and the nodal arrays that they take."""

import ctypes

import numpy as np

from meshes.facets import boundary_weights
from meshes.parallel import Array

from ...model.formulas import AXES
from ...model.problem import Problem
from ...model.system.equations import Source, System
from ...model.system.guards import guarded
from ...native import loops_on
from ..discretisation import Limits
from ..matrices import Matrices
from ..sources import nodal_growth
from ..stiffness import Rows, Vector
from ..tabulation import Tabulation
from .generation import Lumped, generate


def _weights(source: Source) -> str:
    """The name of the array with the measure that it acts on at each node."""
    return f"#{source.account if source.boundary else 0}"


class Arguments(ctypes.Structure):
    """As the System of system.h."""

    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("mass", "numbers", "arrays", "rest")),
        *((name, ctypes.c_void_p) for name in ("frozen", "even", "free")),
        ("t", ctypes.c_double),
    ]


class Rates:
    """Attributes:
    kernel, loops, arguments: the generated code, its functions, and what they are given.
    entry: the type of the Jacobian's entries.
    accounts: [account, field, source]: what a unit of each source brings to the budget.
    """

    def __init__(
        self, problem: Problem, system: System, matrices: Matrices, limits: Limits, free: Array
    ) -> None:
        self._problem = problem
        self._system = system
        self._matrices = matrices
        self._rest = -limits.floors
        fluxes = system.fluxes(problem.domain.dimension)
        self._sources = tuple(
            Lumped(each.formula, tuple(each.changes.items()), _weights(each))
            for each in system.sources
        )
        constants = frozenset(system.numbers)
        names = tuple(system.names)
        self.kernel = generate(names, system.count, tuple(fluxes.items()), self._sources, constants)
        # Sweeps wait on memory, and need few digits. A line's stages can be far stiffer.
        is_line = matrices.patch.dimension == 1
        self.entry = np.float64 if is_line else np.float32
        code = f"{limits.code}#define ENTRY {'double' if is_line else 'float'}\n{self.kernel.code}"
        self.loops = loops_on(problem.domain.comm, __file__, code)

        self._vectors = {name: self._on_nodes(name) for name in self.kernel.arrays}
        self._arrays = {name: vector.array for name, vector in self._vectors.items()}
        comm = problem.domain.comm
        laws = system.tabulated.items()
        self._laws = {names[k]: Tabulation(law, comm) for k, law in laws}
        numbers = np.array([system.numbers[name] for name in self.kernel.numbers])
        pointers = np.array([array.ctypes.data for array in self._arrays.values()], np.uintp)
        self._kept = matrices.mass, numbers, pointers, self._rest, free
        *addresses, free_address = (array.ctypes.data for array in self._kept)
        self.arguments = Arguments(*addresses, free=free_address)

        self.accounts = np.zeros((len(system.boundary_names) + 2, len(names), len(self._sources)))
        for number, source in enumerate(system.sources):
            self.accounts[source.account, list(source.changes), number] = [*source.changes.values()]

    def _on_nodes(self, name: str) -> Vector:
        domain = self._problem.domain
        matrices = self._matrices
        patch = matrices.patch
        values = np.zeros(patch.size)  # a law's, which `tabulate` fills
        if name == "#0":
            values = matrices.room
        elif name.startswith("#"):
            boundary = self._system.boundary_names[int(name[1:]) - 1]
            values = patch.pull(boundary_weights(domain, boundary)) * ~matrices.removed
        elif name in AXES:
            values = patch.pull(domain.points[:, AXES.index(name)])
        elif name == "growth":
            values = nodal_growth(self._problem, matrices)
        return matrices.stiffness.vector_of(values)

    def tabulate(self, rows: Rows, values: Array) -> None:
        """Evaluate the laws that are no polynomials."""
        if not self._laws:
            return
        count = self._system.count
        total = values[:, :count] @ np.ones(count)
        for name, law in self._laws.items():
            vectors = [self._vectors[f"{name}.{part}"] for part in ("potential", "diffusivity")]
            law.fill(rows, total, vectors[0].array, vectors[1].array)
            for vector in vectors:
                vector.scatter_forward()

    def at(self, nodes: Array, values: Array, time: float) -> Array:
        """[account, node, field]: what the sources bring, if those nodes have the values."""
        system = self._system
        known = {name: array[nodes] for name, array in self._arrays.items()}
        known |= {"rho": values[:, : system.count].sum(axis=1)}
        known |= dict(zip(system.names, (values + self._rest).T, strict=True))
        brought = np.zeros((len(self._sources), len(nodes)))
        for row, (formula, _, weights) in zip(
            brought, self._sources if len(nodes) else (), strict=False
        ):
            safe = guarded(formula, formula, tuple(system.names))
            row[:] = known[weights] * safe.evaluate(system.numbers | known | {"t": time})
        return (self.accounts @ brought).transpose(0, 2, 1)
