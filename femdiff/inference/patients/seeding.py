"""One scan: a few small seeds, and the parameters that grow them into it.

If D* and r are multiplied by a number and the age is divided by it, the scan is the same. So the
search keeps the age, and finds only √(D*/r) and r times the age.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.cluster.vq import kmeans2

from meshes.parallel import Array, allreduce

from ...model.events import Treatment
from ...model.frame import Frame
from ...model.problem import Problem
from ...model.snapshot import Snapshot
from ...model.starts.initial import Seeds
from ...solver.tape import Tape
from .history import NUDGE, THRESHOLD, History, Trial
from .parameters import Parameter, with_values
from .visits import Visit

_WIDTH, _HIGHEST = 2.0, 0.5  # of a seed, in mm, and its peak
_FOLDS = 7.0, 4.0, 14.0  # r times the age: at first, at least and at most
_PACE = 0.55  # the deviation of log r from the case's, which one scan cannot lessen
# What one unit of x means: in log √(D*/r), in log(r × age), and in mm of a seed's centre.
_UNITS = 0.15, 0.1, 4.0
_FIRMNESS = 3e-3  # what the two Dice together must gain for a threshold to move by one deviation


def _delayed(given: Any, by: float) -> Treatment:
    if "time" in vars(given):
        return replace(given, time=given.time + by)
    return replace(given, times=[time + by for time in given.times])


class Seeding(History):
    """Maximises a smooth Dice of the tumour and of the core.

    x holds the front's width, r times the age, the two thresholds, the seeds' log peaks, and then
    their centres.
    """

    started, softness = False, 0.15
    slack = 0.15  # Trials move the seeds together, but one by one they can mimic a wider front.

    def __init__(
        self, problem: Problem, visits: Sequence[Visit], error: float, count: int, day: float
    ) -> None:
        super().__init__(problem, visits, error)
        mm, observed = self.millimetre, self.observed[0]
        parts = list(observed.inside.values())
        points, in_core = observed.points[parts[0]], parts[-1][parts[0]]
        volume = float(observed.volumes[parts[0]].sum())
        # The seeds together must stay a small part of the tumour.
        most = 0.04 * volume / (_HIGHEST * (2 * math.pi) ** 1.5 * (_WIDTH * mm) ** 3)
        self._count = count = int(min(count, max(2 * most, 1), len(points)))
        self._highest = _HIGHEST * min(1, most / count)
        centers, owners = kmeans2(points, count, 20, minit="++", seed=0)
        share = np.bincount(owners, in_core, count) / np.maximum(
            np.bincount(owners, minlength=count), 1
        )
        self._centers, self._day = centers, day
        self._length = max((volume / count * 3 / (4 * math.pi)) ** (1 / 3) / 7, 0.8 * mm)
        self._growth = problem.model.fastest_growth(problem.domain)
        self.first = np.concatenate([np.zeros(4), 2.5 * (share - 1) - 0.3, np.zeros(3 * count)])
        self.bounds = np.array(
            [
                np.log([0.3 * mm / self._length, 12 * mm / self._length]) / _UNITS[0],
                np.log(np.divide(_FOLDS[1:], _FOLDS[0])) / _UNITS[1],
                *[(-2.5, 2.5)] * 2,
                *[(-14, 0)] * count,
                *[(-10, 10)] * (3 * count),
            ]
        )
        spreads = {
            "width": 1.0,
            "folds": 0.5,
            "tumour": THRESHOLD,
            "core": THRESHOLD,
            "size": 1.5,
            "scatter": 0.3,
        }
        self.fitted, anywhere = len(spreads), (-math.inf, math.inf)
        self.unknowns = [
            Parameter(k, 0, s, anywhere, True) for k, s in (spreads | {"pace": _PACE}).items()
        ]
        self.best = np.zeros(len(self.unknowns))

    def stages(self) -> list[tuple[int, int]]:
        """Meshes finer than 1.5 mm only polish."""
        counts = [8 if mesh.spacing < 1.5 * self.millimetre else 70 for mesh in self.meshes]
        return [(0, 30), *enumerate(counts)]

    def _scales(self, x: Array) -> tuple[float, float]:
        """√(D*/r), and r times the age."""
        return self._length * math.exp(_UNITS[0] * x[0]), _FOLDS[0] * math.exp(_UNITS[1] * x[1])

    def _seeds(self, level: int, x: Array) -> Seeds:
        """Wider on a coarse mesh, with the same mass."""
        own = _WIDTH * self.millimetre
        width, moves = (
            max(own, 0.8 * self.meshes[level].spacing),
            x[4 + self._count :].reshape(-1, 3),
        )
        values = self._highest * (own / width) ** 3 * np.exp(x[4 : 4 + self._count])
        return Seeds(
            self._centers + _UNITS[2] * self.millimetre * moves, width, np.minimum(values, 1)
        )

    def _start(self, level: int, seeds: Seeds) -> tuple[Frame, tuple[Array, Array, Array]]:
        nodes, offsets, shapes = seeds.each(self.meshes[level])
        each, density = (
            np.asarray(seeds.values)[:, None] * shapes,
            np.zeros(len(self.meshes[level].points)),
        )
        density[nodes] = np.minimum(each.sum(axis=0), 1)
        return Frame(density), (nodes, offsets, each * (density[nodes] < 1))

    def prepare(self, x: Array) -> None:
        self._steps = math.ceil(self._scales(x)[1] / 0.3)

    def _grown(self, level: int, x: Array, age: float, times: Sequence[float]) -> Problem:
        (length, folds), problem = self._scales(x), self.on(level, times, age / self._steps)
        problem = replace(problem, treatments=[_delayed(each, age) for each in problem.treatments])
        return with_values(problem, {"growth": folds / age, "diffusivity": length**2 * folds / age})

    def objective(self, level: int, x: Array) -> tuple[float, Array]:
        age, seeds = _FOLDS[0] / self._growth, self._seeds(level, x)
        moved = [x, *(x + NUDGE * np.eye(2, len(x)))]
        problem, *perturbed = (
            replace(self._grown(level, y, age, [age]), treatments=()) for y in moved
        )
        start, (nodes, offsets, each) = self._start(level, seeds)
        tape = Tape(problem, Snapshot(start), perturbed, self.workspace)
        levels = self.levels(*THRESHOLD * x[2:4])
        value, slope, by_level = self.outlines(level)[0].mismatch(tape.frames[age], levels)
        at_start, changes = tape.gradient({age: slope})
        pulls = each * at_start[nodes]
        by_center = (
            np.einsum("kn,knx->kx", pulls, offsets) * _UNITS[2] * self.millimetre / seeds.width**2
        )
        by_seed = allreduce(self.comm, np.append(pulls.sum(axis=1), by_center))
        by_threshold = THRESHOLD * np.array([by_level.get(name, 0) for name in levels])
        gradient = np.concatenate([changes / NUDGE, by_threshold + 2 * _FIRMNESS * x[2:4], by_seed])
        return value + _FIRMNESS * float(x[2:4] @ x[2:4]), gradient

    def settle(self, x: Array) -> None:
        self._found = x

    def _moved(self, unknowns: Array) -> Array:
        x, count = self._found.copy(), self._count
        x[:4] += unknowns[:4] / [*_UNITS[:2], THRESHOLD, THRESHOLD]
        x[4 : 4 + count] += unknowns[4]
        seeds = self._seeds(0, self._found)
        x[4 + count :] += (
            unknowns[5]
            * np.subtract(seeds.centers, seeds.center).ravel()
            / (_UNITS[2] * self.millimetre)
        )
        return x

    def trial(self, level: int, unknowns: Array, times: Sequence[float]) -> Trial:
        x = self._moved(unknowns)
        age = self._scales(x)[1] / (self._growth * math.exp(unknowns[6]))
        # To the nearest day, so that dates stay whole.
        age = float(f"{age:.3g}") if age < 30 * self._day else round(age / self._day) * self._day
        problem = self._grown(level, x, age, [age + time for time in times])
        start = self._start(level, self._seeds(level, x))[0]
        return Trial(problem, start, self.levels(*THRESHOLD * x[2:4]), age)

    def reported(self, unknowns: Array) -> dict[str, float]:
        x = self._moved(unknowns)
        (length, folds), levels = self._scales(x), self.levels(*THRESHOLD * x[2:4])
        densities = {"oedema_density": levels["tumour"], "core_density": levels["core"]}
        return {"front_width": length, "growth_times_age": folds, **densities}

    def keys(self) -> dict[str, Any]:
        level = len(self.meshes) - 1
        model, seeds = (
            self.trial(level, self.best, [0]).problem.model,
            self._seeds(level, self._found),
        )
        shapes = seeds.each(self.meshes[level])[2]
        reach = allreduce(self.comm, shapes.max(axis=1, initial=0), MPI.MAX)
        # Those that could never reach a density of 0.01, or have left the tissue, are dropped.
        grown = reach * seeds.values * math.exp(self._scales(self._found)[1])
        kept = (reach > 0.02) & (grown >= min(1e-2, grown.max()))
        digits = 2 - math.floor(math.log10(self.millimetre))
        initial = {
            "shape": "gaussian",
            "centers": np.round(seeds.centers, digits)[kept].tolist(),
            "values": [float(f"{value:.4g}") for value in np.asarray(seeds.values)[kept]],
            "width": float(f"{seeds.width:.5g}"),
        }
        rates = {"growth": model.growth, "diffusivity": vars(model.law)["diffusivity"]}
        return {"initial": initial, **{f"model.{k}": float(f"{v:.5g}") for k, v in rates.items()}}
