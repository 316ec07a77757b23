"""One implicit stage, ρ = ρ₀ + τ dρ/dt, and its Jacobian.

The Jacobian is B + K diag(D), with B = M/τ − R (1 − 2ρ) diagonal. Written for δΦ = D δρ it becomes
K + B/D: symmetric positive definite, and K itself but for the diagonal. So symmetric Krylov
solvers apply, and a new Jacobian costs one pass over the nodes.
"""

from meshes.parallel import Array, together, total
from meshes.parallel.native import loops

from .operator import Operator

MAX_NEWTON = 12
_FLOOR = 1e-12  # of D, relative to its peak. It alters the Jacobian only, never the solution.


class Stage:
    """The equation x = start + τ dρ/dt, which is to be met to `target` in the L² norm."""

    def __init__(self, operator: Operator) -> None:
        with together(operator.comm):
            self._loops = loops(__file__)
        self.operator, self._floor = operator, _FLOOR * operator.law.peak
        self._d, self.residual, self.inverse = (operator.zeros() for _ in range(3))

    def begin(self, start: Array, tau: float, guess: Array, target: float) -> None:
        self._start, self._tau, self.x, self.target = start, tau, guess, target
        self._change = self.operator.zeros()
        self._loops.clip(self.operator.live.rows, guess)

    def evaluate(self) -> None:
        self.rate = self.operator.rate(self.x, self._change)

    def defect(self) -> float:
        return self.operator.norm((1, self.x), (-1, self._start), (-self._tau, self.rate.density))

    def linearize(self) -> float:
        """Find the residual and the `inverse` of the Jacobian's diagonal. Returns the defect."""
        operator = self.operator
        operator.diffusivity(self.x, self._d)
        square = self._loops.linearize(
            *(operator.live.rows, self._tau, self.x, self._start, self.rate.density),
            *(operator.mass, operator.growth, operator.live.diagonal, self._floor),
            *(self._d, self.residual, self.inverse),
        )
        self.inverse[operator.fixed] = self.residual[operator.fixed] = 0
        return float(total(operator.comm, square)) ** 0.5

    def correct(self, change: Array, x: Array) -> None:
        """Take a change in Φ away from the density `x`."""
        self._loops.correct(self.operator.live.rows, change, self._d, x)
