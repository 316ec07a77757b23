"""Keeping 0 ≤ ρ ≤ 1 without changing ∫ρ, and likewise each field of a system.

A second-order step can leave [0, 1] slightly, and so can any step where K has positive entries off
its diagonal, as on most tetrahedra. The density is clipped, and the mass that this adds or removes
is balanced elsewhere in proportion to ρ (1 − ρ). That weight vanishes in empty and in full tissue,
so the repair seeds nothing and overfills nothing. For a population it is ρ_k (1 − ρ), and for a
substance its concentration.

A source that pushes ρ beyond a bound is no such error. It is cut off there, with a warning.
"""

import numpy as np

from meshes.parallel import Array, allreduce

from ..native import loops_on
from .discretisation import Discretisation

_LOCAL_SWEEPS = 4
_GLOBAL_SWEEPS = 50


class Bounds:
    """Attributes:
    gained: the mass that each field has gained by the last repair, since it had nowhere to give
        that back.
    """

    def __init__(self, operator: Discretisation) -> None:
        self._cells, self._floors, self._scales = operator.limits
        self._loops = loops_on(operator.comm, __file__, operator.limits.code)
        self._operator = operator
        self._fields = len(self._floors)
        self._lost = operator.zeros()
        self._mass = operator.mass
        if len(operator.fixed_density) or self._fields > 1:
            self._mass = np.repeat(operator.mass, self._fields).reshape(self._lost.shape)
            self._mass[operator.fixed] = 0
        self._capacity, self._share = operator.vector(), operator.vector()
        self.gained = np.zeros(self._fields)

    def cut_sources(self, density: Array, dt: float) -> tuple[Array, float]:
        """Take back what sources have driven out of bounds in a step of that length.

        Returns the mass that each source loses by it, and the sum of their sizes.
        """
        operator = self._operator
        nodes, within = operator.beyond_bounds(density)
        sources = operator.sources_at(nodes, within)
        shape = len(sources), *density.shape[1:]
        sources = sources.reshape(len(sources), len(nodes), self._fields)
        excess = (density[nodes] - within).reshape(len(nodes), self._fields)
        lost = np.zeros((len(sources), self._fields))
        cut = 0.0
        # Whichever population overfills a node, all of them give way.
        filling = sources[..., : self._cells].sum(axis=2, keepdims=True)
        for sign, outwards in ((1, filling), (-1, -sources)):
            own = sign * excess > 0
            pushes = (np.maximum(outwards, 0) * (outwards.sum(axis=0) > 0) * own).sum(axis=1)
            beyond = sign * operator.mass[nodes] @ (excess * own)
            beyond, *pushes = allreduce(operator.comm, [beyond, *pushes])
            push = np.sum(pushes, axis=0)
            # Twice the sources' own part, since they may have been stronger earlier in the step.
            mass = np.minimum(beyond, 2 * dt * push)
            if mass.any():
                taken = mass / np.where(mass, beyond, 1) * excess * own
                density[nodes] -= taken.reshape(within.shape)
                lost += sign * mass * pushes / np.where(mass, push, 1)
                cut += float(mass @ (1 / self._scales))
        return lost.reshape(shape), cut

    def _clip(self, density: Array, keep: bool) -> Array:
        moved = np.zeros(self._fields)
        given = self._floors, self._mass, keep, density, self._lost
        self._loops.clip(self._operator.live.rows, *given, moved)
        return moved

    def _survey(self, density: Array) -> Array:
        """Find each unknown's capacity. Returns this rank's sums of those, and of the mass lost."""
        sums = np.zeros((2, self._fields))
        given = self._floors, self._mass, density, self._lost, self._capacity.array
        self._loops.capacities(self._operator.live.rows, *given, sums)
        return sums

    def _settle_nearby(self, density: Array) -> None:
        rows = self._operator.live.rows
        self._survey(density)
        self._capacity.scatter_forward()
        self._loops.offer(rows, self._capacity.array, self._lost, self._share.array)
        self._share.scatter_forward()
        self._loops.accept(rows, self._floors, self._mass, self._share.array, density)
        self._clip(density, keep=True)

    def _settle(self, density: Array, capacity: Array, owed: Array) -> Array:
        """Spread what is `owed` to each field over all nodes, and return what finds no room."""
        operator = self._operator
        for _ in range(_GLOBAL_SWEEPS):
            paid = np.clip(owed, -capacity, capacity)
            if not paid.any():
                break
            shares = paid / np.where(paid, capacity, 1)
            self._loops.fill(operator.live.rows, self._floors, self._mass, shares, density)
            owed = owed - paid
            if not owed.any():
                break
            capacity = allreduce(operator.comm, self._survey(density))[0]
        return owed

    def restore(self, density: Array) -> float:
        """Repair `density` in place, and return the mass of cells that was moved."""
        comm = self._operator.comm
        cells = slice(self._cells)
        moved = allreduce(comm, self._clip(density, keep=False))
        self.gained[:] = 0
        if not moved.any():
            return 0.0
        # The mesh's own errors are large enough to matter, so they are settled next door.
        for _ in range(0 if self._operator.stiffness.monotone else _LOCAL_SWEEPS):
            self._settle_nearby(density)
        self.gained -= self._settle(density, *allreduce(comm, self._survey(density)))
        if self._cells > 1 and self.gained[cells].any():
            # A transition has overdrawn a population that is now gone. The others make that up.
            capacity = allreduce(comm, self._survey(density))[0]
            owed = np.zeros(self._fields)
            owed[cells] = -self.gained[cells].sum() * capacity[cells] / (capacity[cells].sum() or 1)
            self.gained += owed - self._settle(density, capacity, owed)
        return float(moved[cells].sum())
