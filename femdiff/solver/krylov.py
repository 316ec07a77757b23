"""Conjugate gradients and Chebyshev's iteration with Jacobi's preconditioner, on the live nodes.

They take the steps that PETSc's take, but each passes over memory as seldom as it can.
"""

import numpy as np

from meshes.parallel import Array, together, total
from meshes.parallel.native import loops

from .linear import MAX_ITERATIONS, Method
from .operator import Operator


class Krylov:
    """Solves A y = b, where A is K with the diagonal whose `inverse` is given."""

    def __init__(self, operator: Operator) -> None:
        with together(operator.comm):
            self._loops = loops(__file__)
        self._operator = operator
        self._vectors = operator.stiffness.vector(), operator.stiffness.vector()
        self._product = operator.zeros()

    def solve(self, method: Method, inverse: Array, b: Array) -> tuple[Array | None, int]:
        """y until the next call, or None if it fails; and the iterations. `b` is overwritten."""
        return (self._chebyshev if method.spectrum else self._conjugate)(method, inverse, b)

    def _squares(self, inverse: Array, residual: Array) -> list[float]:
        squares = np.zeros(2)
        self._loops.squares(self._operator.live.rows, inverse, residual, squares)
        return total(self._operator.comm, squares).tolist()

    def _chebyshev(self, method: Method, inverse: Array, b: Array) -> tuple[Array | None, int]:
        assert method.spectrum
        rows, (y, before), (low, high) = self._operator.live.rows, self._vectors, method.spectrum
        scale, ratio, omega = 2 / (high + low), (high - low) / (high + low), 2.0
        start = self._squares(inverse, b)[0] if method.watched else 0.0
        self._loops.precondition(rows, scale, inverse, b, 0, y.array)
        for done in range(1, MAX_ITERATIONS):
            if (enough := done >= method.count) and not method.watched:
                return y.array, done
            omega = 1 / (1 - ratio**2 * omega / 4)
            y.scatter_forward()
            vectors = inverse, b, y.array, before.array
            left = self._loops.chebyshev(rows, scale, omega, done == 1, enough, *vectors)
            if enough and (left := total(self._operator.comm, left)) <= method.rtol**2 * start:
                return y.array, done
            if enough and not left < 1e8 * start:
                break
            y, before = before, y
        return None, done

    def _conjugate(self, method: Method, inverse: Array, b: Array) -> tuple[Array | None, int]:
        rows, (p, y), q = self._operator.live.rows, self._vectors, self._product
        (start, scaled), keep = self._squares(inverse, b), 0.0
        for done in range(1, MAX_ITERATIONS):
            self._loops.precondition(rows, 1, inverse, b, keep, p.array)
            p.scatter_forward()
            curvature = float(
                total(self._operator.comm, self._loops.apply(rows, inverse, p.array, q))
            )
            if not curvature >= 0:
                break
            length = scaled / curvature if curvature else 0.0
            self._loops.descend(rows, length, p.array, q, done > 1, y.array, b)
            (left, scaled), before = self._squares(inverse, b), scaled
            if left <= method.rtol**2 * start or not (curvature and before):
                return y.array, done
            keep = scaled / before
        return None, done
