"""Keeping 0 ≤ ρ ≤ 1 without changing ∫ρ.

A second-order step can leave [0, 1] slightly, and so can any step where K has positive entries off
its diagonal, as on most tetrahedra. The density is clipped, and the mass that this adds or removes
is balanced elsewhere in proportion to ρ (1 − ρ). That weight vanishes in empty and in full tissue,
so the repair seeds nothing and overfills nothing.
"""

import numpy as np

from meshes.parallel import Array, anywhere, total

from .operator import Operator, Product

_LOCAL_SWEEPS = 4
_GLOBAL_SWEEPS = 50


class Bounds:
    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._neighbours = None
        if not operator.monotone:
            k = operator.couplings
            self._neighbours = Product(k.matrix(np.abs(k.values), np.zeros(operator.patch.size)))

    def _room(self, density: Array) -> Array:
        room = density * (1 - density)
        room[self._operator.fixed] = 0
        return room

    def _clip(self, density: Array) -> Array:
        """Clip in place, and return the mass that each node lost by it."""
        lost = density.copy()
        np.clip(density, 0, 1, out=density)
        lost -= density
        lost *= self._operator.mass
        return lost

    def restore(self, density: Array) -> float:
        """Repair `density` in place, and return the mass that was moved."""
        operator, comm = self._operator, self._operator.comm
        if not anywhere(comm, density.min(initial=0) < 0 or density.max(initial=0) > 1):
            return 0.0
        lost = self._clip(density)
        moved = float(total(comm, np.abs(lost).sum()))
        if self._neighbours is not None:
            # The mesh's own errors are large enough to matter, so they are settled next door.
            for _ in range(_LOCAL_SWEEPS):
                room = self._room(density)
                nearby = self._neighbours(room * operator.mass)
                able = nearby > 1e-200
                share = np.divide(lost, nearby, out=np.zeros(len(lost)), where=able)
                density += room * self._neighbours(share)
                lost = np.where(able, 0, lost) + self._clip(density)
        owed = float(total(comm, lost.sum()))
        for _ in range(_GLOBAL_SWEEPS):
            room = self._room(density)
            capacity = operator.integral(room)
            if capacity == 0:
                break
            paid = float(np.clip(owed, -capacity, capacity))
            density += paid / capacity * room
            owed -= paid
            if owed == 0:
                break
        return moved
