"""Two or more scans: the parameters that carry the first one's outlines to the later ones'."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from meshes.parallel import Array, total

from ..model.frame import Frame
from ..model.problem import Problem
from ..model.treatment import open_weights
from ..solver.tape import Tape
from .history import NUDGE, THRESHOLD, History, Trial
from .outlines import noise
from .parameters import Parameter, with_values
from .visits import Visit

_BEND = 0.25  # the deviation of the first scan's profile from the travelling front's


class Series(History):
    """Minimises the patches' shifts, weighed by their covariance."""

    started = True

    def __init__(
        self, problem: Problem, visits: Sequence[Visit], error: float, free: list[Parameter]
    ) -> None:
        super().__init__(problem, visits, error)
        seen, self._free, self.fitted = visits[0].seen, free, len(free)
        depths = seen.depths(problem.domain, problem.model.grey_ratio)
        self._fronts = [seen.front_on(mesh, depths) for mesh in self.meshes]
        self._cavities = [seen.cavity_in(mesh) for mesh in self.meshes]
        self._open = [
            open_weights(*pair) > 0 for pair in zip(self.meshes, self._cavities, strict=True)
        ]
        covariance, means = noise(self.observed, True, self.millimetre)
        self._weights = np.linalg.inv(covariance) / error**2
        assumed = {
            "oedema_density": THRESHOLD,
            "core_density": THRESHOLD,
            "bend": _BEND,
            "tumour_shift": max(means[0], 1e-3) * error,
            "core_shift": max(means[1], 1e-3) * error,
        }
        anywhere = -math.inf, math.inf
        self.unknowns = free + [Parameter(k, 0, s, anywhere, True) for k, s in assumed.items()]
        self.first, self.bounds = np.zeros(len(free)), np.array([each.bounds for each in free])

    def stages(self) -> list[tuple[int, int]]:
        return [(level, 30) for level in [0, *range(len(self.meshes))]]

    def _values(self, x: Array) -> dict[str, float]:
        return {each.name: each.value(at) for each, at in zip(self._free, x, strict=False)}

    def prepare(self, x: Array) -> None:
        growth = self._values(x).get("growth", self.problem.model.fastest_growth(self.meshes[0]))
        self._step = min(0.2 / growth, self.visits[-1].time / 8)

    def trial(self, level: int, unknowns: Array, times: Sequence[float]) -> Trial:
        problem = with_values(self.on(level, times, self._step), self._values(unknowns))
        tumour, core, bend, *shifts = unknowns[self.fitted :]
        levels, model = self.levels(tumour, core), problem.model
        profile = [*levels.values()], shifts, float(np.clip(bend, -1, 1))
        density = self._fronts[level].density(model, model.fastest_growth(problem.domain), *profile)
        return Trial(problem, Frame(density * self._open[level], self._cavities[level]), levels)

    def objective(self, level: int, x: Array) -> tuple[float, Array]:
        times, whole = [visit.time for visit in self.scored], np.append(x, np.zeros(5))
        nudges = np.where(x + NUDGE > self.bounds[:, 1], -NUDGE, NUDGE)
        moves = [0, *(nudges[:, None] * np.eye(len(x), len(whole)))]
        trial, *nudged = (self.trial(level, whole + move, times) for move in moves)
        tape = Tape(trial.problem, trial.start, [each.problem for each in nudged])
        pairs = zip(self.outlines(level), times, strict=True)
        shifts, slopes = zip(
            *(o.shifts(tape.frames[t], trial.levels) for o, t in pairs), strict=True
        )
        pulls = self._weights @ np.concatenate(shifts)
        parts = np.split(pulls, np.cumsum([len(each) for each in shifts])[:-1])
        at_start, changes = tape.gradient(
            {t: s(p) for t, s, p in zip(times, slopes, parts, strict=True)}
        )
        changes += total(
            self.comm, [at_start @ (n.start.density - trial.start.density) for n in nudged]
        )
        prior = x / np.square([each.spread for each in self._free])
        return float(pulls @ np.concatenate(shifts) + prior @ x) / 2, changes / nudges + prior

    def settle(self, x: Array) -> None:
        self.best = np.append(x, np.zeros(5))

    def reported(self, unknowns: Array) -> dict[str, float]:
        return self._values(unknowns)

    def keys(self) -> dict[str, Any]:
        tables = {
            "grey_ratio": "domain.",
            **dict.fromkeys(("diffusivity", "growth", "p"), "model."),
        }
        values = self.reported(self.best).items()
        return {tables.get(name, "") + name: float(f"{value:.5g}") for name, value in values}
