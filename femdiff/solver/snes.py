"""A stage solved by PETSc's SNES, which reads the user's options."""

import math
from typing import Any

from petsc4py import PETSc

from .discretisation import MAX_NEWTON, ImplicitStage
from .linear import KrylovSettings, configure


class Snes:
    """For as long as the live nodes keep their `rows`."""

    def __init__(self, stage: ImplicitStage, settings: KrylovSettings) -> None:
        self._stage = stage
        self._blind = False
        operator = stage.operator
        self.rows = operator.live.rows
        self._matrix = stage.matrix()
        self._x, self._residual = self._matrix.createVecs()
        self._snes = PETSc.SNES().create(operator.comm)
        self._snes.setTolerances(max_it=MAX_NEWTON)
        self._snes.setFunction(self._function, self._residual)
        self._snes.setJacobian(self._jacobian, self._matrix)
        self._snes.setLineSearchPreCheck(self._to_unknowns)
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
        self._defect = self._stage.residual(x.array_r, f.array_w)

    def _jacobian(self, snes: Any, x: Any, jacobian: Any, preconditioner: Any) -> None:
        self._stage.jacobian(jacobian)

    def _to_unknowns(self, x: Any, step: Any) -> bool:
        self._stage.to_unknowns(step.array)
        return True

    def _converged(self, snes: Any, iteration: int, norms: Any) -> int:
        reason = PETSc.SNES.ConvergedReason
        defect = self._defect
        if not math.isfinite(defect):
            return int(reason.DIVERGED_DTOL)
        if defect <= self._stage.target and (iteration > 0 or defect == 0):
            return int(reason.CONVERGED_FNORM_ABS)
        return int(reason.DIVERGED_MAX_IT if iteration >= snes.max_it else reason.ITERATING)

    def solve(self, settings: KrylovSettings) -> tuple[bool, tuple[int, int]]:
        """Whether it converged, and Newton's and the linear solver's iterations."""
        snes = self._snes
        if settings != self._settings:
            self._use(settings)
        self._x.array_w[:] = self._stage.x.ravel()
        snes.solve(None, self._x)
        counts = snes.getIterationNumber(), snes.getLinearSolveIterations()
        return snes.getConvergedReason() > 0, counts
