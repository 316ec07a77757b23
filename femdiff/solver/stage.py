"""One implicit stage, ρ = ρ₀ + τ dρ/dt, and its Jacobian.

The Jacobian is B + K diag(D), with B = M/τ − dR/dρ diagonal. Written for δΦ = D δρ it becomes
K + B/D: symmetric positive definite, and K itself but for the diagonal. So symmetric Krylov
solvers apply, and a new Jacobian costs one pass over the nodes.
"""

from dataclasses import dataclass

import numpy as np

from meshes.parallel import Array, allreduce

from .operator import Operator

MAX_NEWTON = 12
_FLOOR = 1e-12  # of D, relative to its peak. It alters the Jacobian only, never the solution.


@dataclass(frozen=True)
class Prediction:
    """A stage's start as a sum of three vectors, and what its guess adds of the last two."""

    vectors: tuple[Array, Array, Array]
    start: tuple[float, float, float] = (1, 0, 0)
    guess: tuple[float, float] = (0, 0)


class Stage:
    """The equation x = start + τ dρ/dt, which is to be met to `target` in the L² norm.

    Attributes:
        inverse: of the Jacobian's diagonal; zero on the fixed nodes.
        scaled: the residual times that, with room for ghosts.
    """

    def __init__(self, operator: Operator) -> None:
        self._loops = operator.loops(__file__)
        self.operator = operator
        self._floor = _FLOOR * operator.law.peak
        self._d, self._start, self.x, self.inverse = (operator.zeros() for _ in range(4))
        self.scaled = operator.stiffness.vector()

    def begin(self, prediction: Prediction, tau: float, target: float, change: Array) -> None:
        """The rate will be put in `change`."""
        operator, self._tau, self.target, self._change = self.operator, tau, target, change
        sums = *prediction.vectors, *prediction.start, *prediction.guess
        self._loops.begin(operator.live.rows, operator.coefficients, *sums, self._start, self.x)
        if len(operator.fixed):
            self._start[operator.fixed] = self.x[operator.fixed] = operator.fixed_density

    def evaluate(self) -> float:
        """Find the rate at x, and return the defect."""
        operator = self.operator
        self.rate, square = operator.rate_and_defect(self.x, self._start, self._tau, self._change)
        return float(allreduce(operator.comm, square)) ** 0.5

    def _law(self) -> tuple[object, ...]:
        return self.operator.live.rows, self.operator.coefficients, self._d, self._floor, self.x

    def linearize(self, evaluated: bool) -> None:
        operator, scaled = self.operator, self.scaled.array
        if not evaluated:
            operator.complete(self.x)
        operator.sources.give_slopes(self.x, operator.time)
        if not operator.law.polynomials:
            self._d = np.ascontiguousarray(operator.diffusivity(self.x), dtype=float)
        stage = self._tau, self._start, evaluated, self._change, operator.live.diagonal
        self._loops.linearize(*self._law(), *stage, scaled, self.inverse)
        if len(operator.fixed):
            self.inverse[operator.fixed] = scaled[operator.fixed] = 0

    def correct(self, change: Array, density: Array) -> None:
        """Take a change in Φ away from a density."""
        self._loops.correct(*self._law(), change, density)
