"""Two or more scans: the parameters that carry the first one's outlines to the later ones'."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meshes.parallel import Array, allreduce

from ...model.frame import Frame, open_weights
from ...model.problem import Problem
from ...model.snapshot import Snapshot
from ...model.starts.front import Rim
from ...solver.tape import Tape
from .history import NUDGE, THRESHOLD, History, Trial
from .outlines import Slope
from .parameters import Parameter, with_values
from .visits import Visit

# Deviations of the first scan from the model's front: in its bend, and in the log of its width.
_BEND, _RIM = 0.15, 0.1
_ASSUMED = "oedema_density", "core_density", "oedema_shift", "core_shift", "bend"


class Series(History):
    """Maximises the posterior, in which the patches' shifts are weighed by their covariance.

    x holds the free parameters, and then, in units of their deviations, the two thresholds and the
    mean errors of the first scan's two outlines. The bend of its profile is not searched for.
    """

    started, softness = True, 0.25

    def __init__(
        self, problem: Problem, visits: Sequence[Visit], error: float, free: list[Parameter]
    ) -> None:
        super().__init__(problem, visits, error)
        seen, self._free = visits[0].seen, free
        depths = seen.depths(problem.domain, problem.model.grey_ratio)
        self._fronts = [seen.front_on(mesh, depths) for mesh in self.meshes]
        self._cavities = [seen.cavity_in(mesh) for mesh in self.meshes]
        pairs = zip(self.meshes, self._cavities, strict=True)
        self._open = [open_weights(*pair) > 0 for pair in pairs]
        # After surgery, the rim is no longer that of a tumour that grew freely.
        whole = seen.oedema_labels and self._cavities[-1] is None
        self._rim = Rim.of(depths, self.tissue) if whole else None
        self._weights = self.noise.weights / error**2
        self._units = np.array([THRESHOLD, THRESHOLD, *(self.noise.means * error), _BEND])
        self.unknowns = free + [Parameter(name, 0, 1, (-4, 4), linear=True) for name in _ASSUMED]
        self.fitted = len(self.unknowns) - 1
        self.first = np.zeros(self.fitted)
        self.bounds = np.array([each.bounds for each in self.unknowns[:-1]])

    def stages(self) -> list[tuple[int, int]]:
        return [(0, 10), *((level, 40) for level in range(len(self.meshes)))]

    def reported(self, unknowns: Array) -> dict[str, float]:
        return {each.name: each.value(x) for each, x in zip(self._free, unknowns, strict=False)}

    def _assumed(self, unknowns: Array) -> tuple[dict[str, float], Array, float]:
        """The thresholds, the shifts of the start's outlines, and its bend."""
        values = self._units * unknowns[len(self._free) :]
        return self.levels(*values[:2]), values[2:4], float(values[4])

    def prepare(self, x: Array) -> None:
        growth = self.reported(x).get("growth", self.problem.model.fastest_growth(self.meshes[0]))
        self._step = min(0.2 / growth, self.visits[-1].time / 8)

    def trial(self, level: int, unknowns: Array, times: Sequence[float]) -> Trial:
        problem = with_values(self.on(level, times, self._step), self.reported(unknowns))
        (levels, shifts, bend), model = self._assumed(unknowns), problem.model
        growth = model.fastest_growth(problem.domain)
        density = self._fronts[level].density(model, growth, [*levels.values()], shifts, bend)
        return Trial(problem, Frame(density * self._open[level], self._cavities[level]), levels)

    def hints(self, unknowns: Array) -> Array:
        """The first scan's rim tells √(D*/r), as it would if it were the only scan."""
        if self._rim is None:
            return np.zeros(0)
        model = with_values(self.problem, self.reported(unknowns)).model
        (levels, shifts, _), growth = self._assumed(unknowns), model.fastest_growth(self.meshes[0])
        return np.array(
            [math.log(self._rim.ratio(model, growth, [*levels.values()], shifts)) / _RIM]
        )

    def _prior(self, unknowns: Array) -> float:
        scaled = np.append(unknowns / [each.spread for each in self.unknowns], self.hints(unknowns))
        return float(scaled @ scaled) / 2

    def objective(self, level: int, x: Array) -> tuple[float, Array]:
        times, nudges = (
            [v.time for v in self.scored],
            np.where(x + NUDGE > self.bounds[:, 1], -NUDGE, NUDGE),
        )
        points = np.append(x, 0) + np.vstack(
            [np.zeros(len(x) + 1), nudges[:, None] * np.eye(len(x), len(x) + 1)]
        )
        trial, *perturbed = (self.trial(level, point, times) for point in points)
        problems = [each.problem for each in perturbed]
        tape = Tape(trial.problem, Snapshot(trial.start), problems, self.workspace)

        def compared(levels: Mapping[str, float]) -> tuple[Array, list[tuple[Array, Slope]]]:
            pairs = zip(self.outlines(level), tape.frames.values(), strict=True)
            found = [each.shifts(frame, levels) for each, frame in pairs]
            return np.concatenate([shifts for shifts, _ in found]), found

        shifts, found = compared(trial.levels)
        pulls = self._weights @ shifts
        parts = np.split(pulls, np.cumsum([len(own) for own, _ in found])[:-1])
        slopes = {t: slope(part) for t, (_, slope), part in zip(times, found, parts, strict=True)}
        at_start, changes = tape.gradient(slopes)
        changes += allreduce(
            self.comm, [at_start @ (n.start.density - trial.start.density) for n in perturbed]
        )
        prior = self._prior(points[0])
        for k, other in enumerate(perturbed):
            changes[k] += self._prior(points[k + 1]) - prior
            if other.levels != trial.levels:
                changes[k] += pulls @ (compared(other.levels)[0] - shifts)
        return float(pulls @ shifts) / 2 + prior, changes / nudges

    def settle(self, x: Array) -> None:
        self.best = np.append(x, 0)

    def keys(self) -> dict[str, Any]:
        tables = dict.fromkeys(("diffusivity", "growth", "p"), "model.") | {"grey_ratio": "domain."}
        values = {tables.get(k, "") + k: value for k, value in self.reported(self.best).items()}
        values |= zip(
            ("initial.oedema_shift", "initial.core_shift"), self._assumed(self.best)[1], strict=True
        )
        return {key: float(f"{value:.5g}") for key, value in values.items()}
