"""A stage solved by PETSc's SNES, which reads the user's options."""

import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from .linear import KrylovSettings, configure
from .stage import MAX_NEWTON, Stage


class Snes:
    def __init__(self, stage: Stage, settings: KrylovSettings) -> None:
        self._stage = stage
        self._blind = False
        operator = stage.operator
        self.stiffness, self._rows = operator.stiffness, operator.live.rows
        self._matrix = operator.stiffness.petsc(operator.live.flags, operator.fixed)
        self._x, self._residual = self._matrix.createVecs()
        self._diagonal = self._x.duplicate()
        self._snes = PETSc.SNES().create(operator.comm)
        self._snes.setTolerances(max_it=MAX_NEWTON)
        self._snes.setFunction(self._function, self._residual)
        self._snes.setJacobian(self._jacobian, self._matrix)
        self._snes.setLineSearchPreCheck(self._to_density)
        self._snes.setConvergenceTest(self._converged)
        self._use(settings)

    def _use(self, settings: KrylovSettings) -> None:
        self._settings = settings
        ksp = self._snes.getKSP()
        configure(self._snes, settings.options())
        if settings.watched and not self._blind:
            return
        self._blind = not settings.watched
        if not self._blind:
            ksp.setConvergenceTest(None)
            configure(self._snes, settings.options())
            return
        # The count is known to be enough. A looser limit must not raise it, and a monitor, which
        # turns the norms on, must not make reaching it a failure.
        count = min(settings.count, ksp.max_it)
        reason = PETSc.KSP.ConvergedReason
        ksp.setTolerances(max_it=count)
        ksp.setConvergenceTest(lambda _, done, norm: reason.CONVERGED_ITS if done >= count else 0)

    def close(self) -> None:
        """Free PETSc's memory, which the callbacks' references would otherwise keep."""
        for held in (self._snes, self._matrix):
            held.destroy()

    def _function(self, snes: Any, x: Any, f: Any) -> None:
        stage = self._stage
        stage.x[:] = x.array_r
        stage.operator.find_potential(stage.x)
        self._defect = stage.evaluate()
        stage.linearize(evaluated=True)
        f.set(0)
        scaled = stage.scaled.array[: len(stage.x)]
        np.divide(scaled, stage.inverse, out=f.array, where=stage.inverse != 0)

    def _jacobian(self, snes: Any, x: Any, jacobian: Any, preconditioner: Any) -> None:
        inverse = self._stage.inverse
        self._diagonal.set(1)
        np.divide(1, inverse, out=self._diagonal.array, where=inverse != 0)
        jacobian.setDiagonal(self._diagonal)

    def _to_density(self, x: Any, step: Any) -> bool:
        change = -step.array
        operator = self._stage.operator
        change[operator.fixed] = 0
        if not operator.live.everywhere:
            change *= operator.live.flags
        step.set(0)
        self._stage.correct(change, step.array)
        return True

    def _converged(self, snes: Any, iteration: int, norms: Any) -> int:
        reason, defect = PETSc.SNES.ConvergedReason, self._defect
        if not math.isfinite(defect):
            return int(reason.DIVERGED_DTOL)
        if defect <= self._stage.target and (iteration > 0 or defect == 0):
            return int(reason.CONVERGED_FNORM_ABS)
        return int(reason.DIVERGED_MAX_IT if iteration >= snes.max_it else reason.ITERATING)

    def solve(self, settings: KrylovSettings) -> tuple[bool, tuple[int, int]]:
        """Whether it converged, and Newton's and the linear solver's iterations."""
        snes, stage, operator = self._snes, self._stage, self._stage.operator
        if settings != self._settings:
            self._use(settings)
        if self._rows is not operator.live.rows:  # nodes have woken
            self._rows = operator.live.rows
            operator.stiffness.petsc(operator.live.flags, operator.fixed, self._matrix)
        self._x.array_w[:] = stage.x
        snes.solve(None, self._x)
        counts = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return snes.getConvergedReason() > 0, counts
