"""One implicit stage, ρ = ρ₀ + τ dρ/dt, and its Jacobian.

The Jacobian is B + K diag(D), with B = M/τ − dR/dρ diagonal. Written for δΦ = D δρ it becomes
K + B/D: symmetric positive definite, and K itself but for the diagonal. So symmetric Krylov
solvers apply, and a new Jacobian costs one pass over the nodes.
"""

from typing import Any

import numpy as np

from meshes.parallel import Array, allreduce

from .discretisation import ImplicitStage, Prediction
from .krylov import scalar_sweeps
from .operator import Operator

_FLOOR = 1e-12  # of D, relative to its peak. It alters the Jacobian only, never the solution.


class Stage(ImplicitStage):
    """Its linear system is for δΦ. The `inverse` is zero on the fixed nodes."""

    operator: Operator
    is_symmetric = True

    def __init__(self, operator: Operator) -> None:
        self._loops = operator.loops(__file__)
        self.operator = operator
        self.sweeps = scalar_sweeps(operator.comm)
        self._floor = _FLOOR * operator.law.peak
        self._start, self.x, self.inverse = (operator.zeros() for _ in range(3))
        self.scaled = operator.stiffness.vector()

    def begin(self, prediction: Prediction, tau: float, target: float, change: Array) -> None:
        self._tau = tau
        self.target = target
        self._change = change
        operator = self.operator
        sums = *prediction.vectors, *prediction.start, *prediction.guess
        self._loops.begin(operator.live.rows, operator.coefficients, *sums, self._start, self.x)
        if len(operator.fixed):
            self._start[operator.fixed] = self.x[operator.fixed] = operator.fixed_density

    def evaluate(self) -> float:
        operator = self.operator
        self.rate, square = operator.rate_and_defect(self.x, self._start, self._tau, self._change)
        return float(allreduce(operator.comm, square)) ** 0.5

    def _law(self) -> tuple[object, ...]:
        return self.operator.live.rows, self.operator.coefficients, self._floor, self.x

    def linearise(self, evaluated: bool) -> None:
        operator = self.operator
        scaled = self.scaled.array
        if not evaluated:
            operator.complete(self.x)
        operator.sources.give_slopes(self.x, operator.time)
        stage = self._tau, self._start, evaluated, self._change, operator.live.diagonal
        self._loops.linearise(*self._law(), *stage, scaled, self.inverse)
        if len(operator.fixed):
            self.inverse[operator.fixed] = scaled[operator.fixed] = 0

    def correct(self, change: Array, density: Array) -> None:
        self._loops.correct(*self._law(), change, density)

    def matrix(self) -> Any:
        operator = self.operator
        return operator.stiffness.petsc(operator.live.flags, operator.fixed)

    def residual(self, x: Array, out: Array) -> float:
        self.x[:] = x
        self.operator.find_potential(self.x)
        defect = self.evaluate()
        self.linearise(evaluated=True)
        out[:] = 0
        np.divide(self.scaled.array[: len(x)], self.inverse, out=out, where=self.inverse != 0)
        return defect

    def jacobian(self, matrix: Any) -> None:
        diagonal = matrix.createVecLeft()
        diagonal.set(1)
        np.divide(1, self.inverse, out=diagonal.array, where=self.inverse != 0)
        matrix.setDiagonal(diagonal)
        diagonal.destroy()

    def to_unknowns(self, step: Array) -> None:
        change = -step
        change[self.operator.fixed] = 0
        if not self.operator.live.everywhere:
            change *= self.operator.live.flags
        step[:] = 0
        self.correct(change, step)
