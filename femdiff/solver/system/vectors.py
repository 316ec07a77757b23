"""Sums of a system's vectors, and their measures. A vector is an array [node, field]."""

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, Comm, allreduce

from ...native import loops_on
from ..discretisation import Limits, Multiple, four_terms
from ..live import LiveNodes


class Vectors:
    """On the `live` nodes, which have that `mass`. Measures are collective."""

    def __init__(self, comm: Comm, live: LiveNodes, mass: Array, limits: Limits) -> None:
        self._comm = comm
        self._live = live
        self._mass = mass
        self._loops = loops_on(comm, __file__, limits.code)
        self._fields = len(limits.floors)
        self._transformed = [self.zeros() for _ in range(4)]  # whose pages only drugs touch
        self._sum = self.zeros()

    def zeros(self) -> Array:
        return np.zeros((len(self._mass), self._fields))

    def combine(self, terms: tuple[Multiple, ...], out: Array) -> Array:
        plain = []
        for (factor, values), scratch in zip(terms, self._transformed, strict=False):
            if np.ndim(factor):
                self._loops.transform(
                    self._live.rows, np.ascontiguousarray(factor), values, scratch
                )
                plain.append((1.0, scratch))
            else:
                plain.append((factor, values))
        self._loops.combine(self._live.rows, *four_terms(plain), out)
        return out

    def _moments(self, values: Array) -> Array:
        sums = np.zeros((2, self._fields))
        self._loops.moments(self._live.rows, self._mass, values, sums)
        return allreduce(self._comm, sums)

    def integrals(self, values: Array) -> Array:
        return self._moments(values)[0]

    def squares(self, terms: tuple[Multiple, ...]) -> Array:
        """Each field's ∫ v², of a sum."""
        (factor, values), *others = terms
        if others or np.ndim(factor):
            return self._moments(self.combine(terms, self._sum))[1]
        return factor**2 * self._moments(values)[1]

    def weigh(self, weights: Array, values: Array, out: Array) -> float:
        """Put Σ_k weight_k |u_k| in `out`, and return this rank's largest value of that."""
        return self._loops.weigh(self._live.rows, weights, values, out)

    def extremes(self, values: Array, room: Array) -> Array:
        """Each field's least and largest value, over the live nodes that have `room`."""
        most = np.zeros((2, self._fields))
        self._loops.extremes(self._live.rows, room, values, most)
        largest, least = allreduce(self._comm, most, MPI.MAX)
        return np.array([-least, largest])
