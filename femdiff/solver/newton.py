"""Newton's method for a stage.

PETSc's SNES drives the iteration if the user gave PETSc any option, or if the stage needs one of
its preconditioners. Otherwise the same iteration runs here, on the live nodes alone.
"""

import math
from functools import cached_property

import numpy as np

from meshes.parallel import Array

from .discretisation import MAX_NEWTON, ImplicitStage, Prediction, Rate
from .krylov import Krylov
from .linear import KrylovSelector, KrylovSettings, has_options
from .snes import Snes

_ROUNDING = 1e-15


class Newton:
    """Solves stages, and counts its iterations."""

    def __init__(self, stage: ImplicitStage) -> None:
        self._stage = stage
        self._selector = KrylovSelector(stage.operator, stage.is_symmetric)
        self._counts = np.zeros(2, dtype=int)
        self._snes: Snes | None = None
        self._overruled = has_options()
        if self._overruled:  # at once, so that bad options fail before anything is written
            self._snes = Snes(self._stage, self._selector.settings(0.0))

    @cached_property
    def _krylov(self) -> Krylov:
        return Krylov(self._stage.operator, self._stage.sweeps)

    def close(self) -> None:
        if self._snes:
            self._snes.close()
        self._snes = None

    def take_counts(self) -> Array:
        """Newton's and the linear solver's iterations since the last call."""
        counts = self._counts
        self._counts = np.zeros(2, dtype=int)
        return counts

    def _iterate(self, settings: KrylovSettings) -> bool:
        stage = self._stage
        # A good guess still gets one iteration, for the thin leading edge that no norm sees.
        for iteration in range(MAX_NEWTON):
            stage.linearise(evaluated=iteration > 0)
            change, iterations = self._krylov.solve(settings, stage.inverse, stage.scaled)
            self._counts += change is not None, iterations
            if change is None:
                break
            stage.correct(change, stage.x)
            defect = stage.evaluate()
            if defect <= stage.target:
                return True
            if not math.isfinite(defect):
                break
        return False

    def solve(
        self, prediction: Prediction, tau: float, accuracy: float, scale: float, change: Array
    ) -> tuple[Array, Rate] | None:
        """ρ until the next call, and its rate, which is put in `change`; or None if Newton fails.

        The equation is met to `accuracy` times `scale` in the L² norm, or to rounding.
        """
        stage = self._stage
        settings = self._selector.settings(tau)
        rounding = _ROUNDING * (1 + 10 * tau * stage.operator.pace * self._selector.fastest_decay)
        stage.begin(prediction, tau, scale * max(accuracy, rounding), change)
        with np.errstate(over="ignore", invalid="ignore"):
            if settings.preconditioner == "jacobi" and not self._overruled:
                solved = self._iterate(settings)
            else:
                if self._snes and self._snes.rows is not stage.operator.live.rows:
                    self.close()
                self._snes = self._snes or Snes(stage, settings)
                solved, counts = self._snes.solve(settings)
                self._counts += counts
        return (stage.x, stage.rate) if solved else None
