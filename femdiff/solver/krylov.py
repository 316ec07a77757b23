"""Conjugate gradients and Chebyshev's iteration with Jacobi's preconditioner, on the live nodes.

They take the steps that PETSc's take, but each passes over memory as seldom as it can.
"""

import math

import numpy as np

from meshes.parallel import Array, Comm, allreduce

from ..native import Loops, loops_on
from .discretisation import Discretisation
from .linear import MAX_ITERATIONS, KrylovSettings
from .stiffness import Vector


def scalar_sweeps(comm: Comm) -> Loops:
    """For one density, where A is K with another diagonal."""
    return loops_on(comm, __file__)


class Krylov:
    """Solves A y = b by the loops of the `sweeps`, given the `inverse` of A's diagonal."""

    def __init__(self, operator: Discretisation, sweeps: Loops) -> None:
        self._loops = sweeps
        self._operator = operator
        self._vectors = operator.vector(), operator.vector()
        self._product = operator.zeros()

    def solve(
        self, settings: KrylovSettings, inverse: Array, scaled: Vector
    ) -> tuple[Array | None, int]:
        """y until the next call, or None if it fails; and the iterations.

        `scaled` is a vector with ghosts, which holds b times `inverse` and may be overwritten.
        """
        if settings.spectrum:
            return self._chebyshev(settings, inverse, scaled)
        return self._conjugate(settings, inverse, scaled.array)

    def _squares(self, inverse: Array, residual: Array) -> list[float]:
        squares = np.zeros(2)
        self._loops.squares(self._operator.live.rows, inverse, residual, squares)
        return allreduce(self._operator.comm, squares).tolist()

    def _chebyshev(
        self, settings: KrylovSettings, inverse: Array, scaled: Vector
    ) -> tuple[Array | None, int]:
        assert settings.spectrum
        rows = self._operator.live.rows
        b = scaled.array
        low, high = settings.spectrum
        scale = 2 / (high + low)
        ratio = (high - low) / (high + low)
        omega = 2.0
        start = self._squares(inverse, b)[0] if settings.watched else 0.0
        # The first two iterates are multiples of b, and are never stored.
        size = scale
        y = scaled
        before = 0.0, b
        out = self._vectors[0]
        if settings.count == 1 and not settings.watched:
            self._loops.axpby(rows, scale, b, 0, out.array)
            return out.array, 1
        for done in range(2, MAX_ITERATIONS):
            omega = 1 / (1 - ratio**2 * omega / 4)
            out = self._vectors[done % 2]
            watched = settings.watched and done > settings.count
            now = size, y.array
            y.scatter_forward()
            left = self._loops.chebyshev(
                rows, scale, omega, watched, inverse, b, *now, *before, out.array
            )
            left = allreduce(self._operator.comm, left) if watched else math.inf
            if left <= settings.rtol**2 * start or (
                done == settings.count and not settings.watched
            ):
                return out.array, done
            if watched and not left < 1e8 * start:
                break
            size = 1.0
            y = out
            before = now
        return None, done

    def _conjugate(
        self, settings: KrylovSettings, inverse: Array, b: Array
    ) -> tuple[Array | None, int]:
        rows = self._operator.live.rows
        q = self._product
        p, y = self._vectors
        start, scaled = self._squares(inverse, b)
        keep = 0.0
        for done in range(1, MAX_ITERATIONS):
            self._loops.axpby(rows, 1, b, keep, p.array)
            p.scatter_forward()
            curvature = float(
                allreduce(self._operator.comm, self._loops.apply(rows, inverse, p.array, q))
            )
            if not curvature >= 0:
                break
            length = scaled / curvature if curvature else 0.0
            self._loops.descend(rows, length, p.array, q, done > 1, y.array, b)
            before = scaled
            left, scaled = self._squares(inverse, b)
            if left <= settings.rtol**2 * start or not (curvature and before):
                return y.array, done
            keep = scaled / before
        return None, done
