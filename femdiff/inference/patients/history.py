"""What both kinds of calibration share: a tumour's history, as a function of parameters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from meshes import Domain, InputError
from meshes.parallel import Array, on_root

from ...model.frame import Frame
from ...model.problem import Problem
from ...solver.simulation import frames_of
from ...solver.workspace import Workspace
from .outlines import Observed, OutlineNoise, Outlines
from .parameters import Parameter
from .visits import Visit

NUDGE = 1e-6  # of a parameter, to differentiate what depends on it node by node
THRESHOLD = 0.3  # the deviation of the logit of the density on an outline
_COARSEST = 4.6  # mm


@dataclass(frozen=True)
class Trial:
    """A run to make, whose time 0 lies `age` before the first scan, and its outlines' densities."""

    problem: Problem
    start: Frame
    levels: Mapping[str, float]
    age: float = 0.0


def _meshes(domain: Domain, coarsest: float) -> list[Domain]:
    """From coarse to fine."""
    if domain.coarsening is None or domain.coarsening.spacing * domain.coarsening.ratio > coarsest:
        return [domain]
    try:
        return [*_meshes(domain.coarsening.coarser(), coarsest), domain]
    except InputError:
        return [domain]


class History(ABC):
    """The search takes the `objective` from `first` on, mesh by mesh. Then `settle` fixes its end.

    After that, a `trial` departs from that end by a value for each of the `unknowns`. The first
    `fitted` of them were searched for, and the others stand for what had to be assumed.
    """

    first: Array
    bounds: Array
    unknowns: list[Parameter]
    fitted: int
    best: Array  # the unknowns at the end of the search
    softness: float  # of the outlines on the finest mesh
    slack = 0.0  # a further deviation of the first unknown, which no trial shows
    started: bool  # whether runs start from the first scan, or end there

    def __init__(self, problem: Problem, visits: Sequence[Visit], error: float) -> None:
        """`error` is the least deviation of an outline, as a length."""
        tissue = problem.domain.tissue
        assert tissue
        self.problem, self.visits, self.error, self.tissue = problem, visits, error, tissue
        self.comm, self.millimetre = problem.domain.comm, tissue.scan.millimetre
        self.meshes = _meshes(problem.domain, _COARSEST * self.millimetre)
        self.workspace = Workspace()
        self.scored = visits[1:] if self.started else visits
        self.observed = on_root(
            self.comm, lambda: [Observed(v.seen, tissue, visits[0].seen) for v in self.scored]
        )
        self.noise = OutlineNoise(self.observed, self.started, self.millimetre)
        self._outlines: dict[int, list[Outlines]] = {}

    def outlines(self, level: int) -> list[Outlines]:
        """For each scored visit. Soft on a coarse mesh, to feel an outline from far away."""
        if level not in self._outlines:
            softness = self.softness * (1 if level == len(self.meshes) - 1 else 2)
            self._outlines[level] = [
                Outlines(o, self.meshes[level], softness) for o in self.observed
            ]
        return self._outlines[level]

    def levels(self, tumour: float = 0.0, core: float = 0.0) -> dict[str, float]:
        """The densities on the outlines, with these added to their logits."""
        seen = self.visits[0].seen
        moved = expit(logit([seen.oedema_density, seen.core_density]) + np.array([tumour, core]))
        return {"tumour": float(min(moved[0], 0.9 * moved[1])), "core": float(moved[1])}

    def on(self, level: int, times: Sequence[float], step: float) -> Problem:
        """With fixed steps, so that the result is a smooth function of the parameters."""
        numerics = self.problem.numerics
        problem = replace(self.problem, domain=self.meshes[level], times=times)
        step = min(step, numerics.step or step)
        return problem.with_numerics(step=step, tolerance=max(numerics.tolerance, 1e-3))

    def shifts(self, level: int, unknowns: Array) -> Array:
        """How far each patch of each scored visit lies out from the scan's."""
        trial = self.trial(level, unknowns, [visit.time for visit in self.scored])
        frames = frames_of(trial.problem, trial.start, self.workspace).values()
        pairs = zip(self.outlines(level), frames, strict=True)
        return np.concatenate([each.shifts(frame, trial.levels)[0] for each, frame in pairs])

    @cached_property
    def _sharp(self) -> list[Outlines]:
        return [Outlines(each, self.meshes[-1], 1e-3) for each in self.observed]

    def sharp_shifts(self, trial: Trial, frames: Sequence[Frame]) -> Array:
        """The same on the finest mesh, with no soft step that a flat density could pass."""
        pairs = zip(self._sharp, frames, strict=True)
        return np.concatenate([each.shifts(frame, trial.levels)[0] for each, frame in pairs])

    def hints(self, unknowns: Array) -> Array:
        """Further residuals, each of the variance 1, that need no run."""
        return np.zeros(0)

    @abstractmethod
    def stages(self) -> list[tuple[int, int]]:
        """The mesh of each part of the search, and its most iterations."""

    @abstractmethod
    def prepare(self, x: Array) -> None:
        """Choose the steps for a search near x."""

    @abstractmethod
    def objective(self, level: int, x: Array) -> tuple[float, Array]:
        """What is minimised, and its gradient."""

    @abstractmethod
    def settle(self, x: Array) -> None: ...

    @abstractmethod
    def trial(self, level: int, unknowns: Array, times: Sequence[float]) -> Trial:
        """A run that is saved at these times from the first scan."""

    @abstractmethod
    def reported(self, unknowns: Array) -> dict[str, float]:
        """The parameters that the user is told of."""

    @abstractmethod
    def keys(self) -> dict[str, Any]:
        """What the calibrated case has anew, by dotted keys."""
