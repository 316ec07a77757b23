"""Keeping 0 ≤ ρ ≤ 1 without changing ∫ρ.

A second-order step can leave [0, 1] slightly, and so can any step where K has positive entries off
its diagonal, as on most tetrahedra. The density is clipped, and the mass that this adds or removes
is balanced elsewhere in proportion to ρ (1 − ρ). That weight vanishes in empty and in full tissue,
so the repair seeds nothing and overfills nothing.

A source that pushes ρ beyond a bound is no such error. It is cut off there, with a warning.
"""

import numpy as np

from meshes.parallel import Array, allreduce

from ..native import loops_on
from .operator import Operator

_LOCAL_SWEEPS = 4
_GLOBAL_SWEEPS = 50


class Bounds:
    def __init__(self, operator: Operator) -> None:
        self._loops = loops_on(operator.comm, __file__)
        self._operator = operator
        self._lost = operator.zeros()
        self._mass = operator.mass
        if len(operator.fixed):
            self._mass = operator.mass.copy()
            self._mass[operator.fixed] = 0
        self._capacity, self._share = operator.stiffness.vector(), operator.stiffness.vector()

    def _survey(self, density: Array) -> Array:
        """Find each node's capacity. Returns this rank's sum of those, and of the mass lost."""
        rows = self._operator.live.rows
        sums = np.zeros(2)
        self._loops.capacities(rows, self._mass, density, self._lost, self._capacity.array, sums)
        return sums

    def cut_sources(self, density: Array, dt: float) -> tuple[Array, float]:
        """Take back what sources have driven out of [0, 1] in a step of that length.

        Returns the mass that each source loses by it, and the sum of their sizes.
        """
        operator = self._operator
        nodes = np.flatnonzero((density < 0) | (density > 1))
        within = density[nodes].clip(0, 1)
        excess = density[nodes] - within
        sources = operator.sources.at(nodes, within, operator.time)
        lost = np.zeros(len(sources))
        cut = 0.0
        for sign in (1, -1):
            own = sign * excess > 0
            pushes = np.maximum(sign * sources[:, own], 0) * (
                sign * sources[:, own].sum(axis=0) > 0
            )
            beyond = sign * operator.mass[nodes[own]] @ excess[own]
            beyond, *pushes = allreduce(operator.comm, [beyond, *pushes.sum(axis=1)])
            # Twice the sources' own part, since they may have been stronger earlier in the step.
            if mass := min(beyond, 2 * dt * sum(pushes)):
                density[nodes[own]] -= mass / beyond * excess[own]
                lost += sign * mass * np.divide(pushes, sum(pushes))
                cut += mass
        return lost, cut

    def restore(self, density: Array) -> float:
        """Repair `density` in place, and return the mass that was moved."""
        rows, comm, loop = self._operator.live.rows, self._operator.comm, self._loops
        moved = float(allreduce(comm, loop.clip(rows, self._mass, False, density, self._lost)))
        if not moved:
            return 0.0
        # The mesh's own errors are large enough to matter, so they are settled next door.
        for _ in range(0 if self._operator.stiffness.monotone else _LOCAL_SWEEPS):
            self._survey(density)
            self._capacity.scatter_forward()
            loop.offer(rows, self._capacity.array, self._lost, self._share.array)
            self._share.scatter_forward()
            loop.accept(rows, self._mass, self._share.array, density)
            loop.clip(rows, self._mass, True, density, self._lost)
        capacity, owed = allreduce(comm, self._survey(density))
        for _ in range(_GLOBAL_SWEEPS):
            if capacity == 0:
                break
            paid = float(np.clip(owed, -capacity, capacity))
            loop.fill(rows, self._mass, paid / capacity, density)
            owed -= paid
            if owed == 0:
                break
            capacity = allreduce(comm, self._survey(density))[0]
        return moved
