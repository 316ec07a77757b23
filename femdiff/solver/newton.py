"""One implicit stage, ρ = ρ₀ + τ dρ/dt, solved by PETSc's SNES.

The Jacobian is B + K diag(D), with B = M/τ − R (1 − 2ρ) diagonal. Written for δΦ = D δρ it becomes
K + B/D: symmetric positive definite, and K itself but for the diagonal. So symmetric Krylov
solvers apply, and a new Jacobian costs one pass over the nodes.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from meshes.parallel import Array

from .linear import Advisor, Options, configure
from .operator import Operator, Rate

_FLOOR = 1e-12  # of D, relative to its peak. It alters the Jacobian only, never the solution.
_MAX_ITERATIONS = 12
_ROUNDING = 1e-15


class Newton:
    """Solves stages for an operator, and counts its iterations."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._matrix = operator.without(operator.fixed)
        self._x, self._residual = self._matrix.createVecs()
        self._diagonal = self._x.duplicate()
        self._peak = operator.law.peak
        self._advisor = Advisor(operator)
        self._options: Options = {}
        self._counts = np.zeros(2, dtype=int)
        self._snes = PETSc.SNES().create(operator.comm)
        self._snes.getLineSearch().setType("basic")
        self._snes.setTolerances(max_it=_MAX_ITERATIONS)
        self._snes.setFunction(self._function, self._residual)
        self._snes.setJacobian(self._jacobian, self._matrix)
        self._snes.setLineSearchPreCheck(self._to_density)
        self._snes.setConvergenceTest(self._converged)
        self._choose_solver(0.0)  # so that bad options fail before anything is written

    def close(self) -> None:
        """Free PETSc's memory, which the callbacks' references would otherwise keep."""
        for held in (self._snes, self._matrix):
            held.destroy()

    def take_counts(self) -> Array:
        """Newton's and the linear solver's iterations since the last call."""
        counts, self._counts = self._counts, np.zeros(2, dtype=int)
        return counts

    def _function(self, snes: Any, x: Any, f: Any) -> None:
        density = x.array_r
        self._rate = self._operator.rate(density)
        self._defect = density - self._start - self._tau * self._rate.density
        np.multiply(self._defect, self._inertia, out=f.array_w)

    def _jacobian(self, snes: Any, x: Any, jacobian: Any, preconditioner: Any) -> None:
        operator, density = self._operator, x.array_r
        self._d = np.maximum(operator.law(density), _FLOOR * self._peak)
        diagonal = (self._inertia - operator.reaction_slope(density)) / self._d + operator.diagonal
        diagonal[operator.fixed] = 1
        self._diagonal.array_w[:] = diagonal
        jacobian.setDiagonal(self._diagonal)

    def _to_density(self, x: Any, step: Any) -> bool:
        values = step.array
        values /= self._d
        values[self._operator.fixed] = 0
        return True

    def _converged(self, snes: Any, iteration: int, norms: Any) -> int:
        reason = PETSc.SNES.ConvergedReason
        defect = self._operator.norm(self._defect)
        if not np.isfinite(defect):
            return int(reason.DIVERGED_DTOL)
        # A good guess still gets one iteration, for the thin leading edge that no norm sees.
        if defect <= self._target and (iteration > 0 or defect == 0):
            return int(reason.CONVERGED_FNORM_ABS)
        return int(reason.DIVERGED_MAX_IT if iteration >= snes.max_it else reason.ITERATING)

    def _choose_solver(self, tau: float) -> None:
        options = self._advisor.options(tau)
        if options != self._options:
            self._options = options
            configure(self._snes, options)

    def solve(
        self, start: Array, tau: float, guess: Array, accuracy: float, scale: float
    ) -> tuple[Array, Rate] | None:
        """ρ and its rate, or None if Newton fails.

        The equation is met to `accuracy` times `scale` in the L² norm, or to rounding.
        """
        stiffness = tau * self._advisor.fastest_decay
        self._start, self._tau = start, tau
        self._inertia = self._operator.mass / tau
        self._target = scale * max(accuracy, _ROUNDING * (1 + 10 * stiffness))
        self._choose_solver(tau)
        np.clip(guess, 0, 1, out=self._x.array_w)
        with np.errstate(over="ignore", invalid="ignore"):
            self._snes.solve(None, self._x)
        self._counts += self._snes.getIterationNumber(), self._snes.getLinearSolveIterations()
        if self._snes.getConvergedReason() <= 0:
            return None
        return self._x.array_r.copy(), self._rate
