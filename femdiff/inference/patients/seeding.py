"""One scan: a few small seeds, and the parameters that grow them into it.

If D* and r are multiplied by a number and the age is divided by it, the scan is the same. So the
search keeps the age, and finds only √(D*/r) and r times the age.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.cluster.vq import kmeans2
from scipy.special import logit

from meshes.parallel import Array, allreduce
from meshes.text import significant

from ...model.frame import Frame
from ...model.problem import Problem
from ...model.snapshot import Snapshot
from ...model.starts.initial import Footprints, Seeds
from ...model.starts.sizes import ball_radius
from ...results.posterior import Component, Posterior
from ...runs.progress import Progress
from ...solver.engine import frames_of
from ...solver.tape import Tape
from ...solver.workspace import Workspace
from ...storage.migrations import seed_search
from ..controls import Control, Controls, rates_of, with_values
from ..linearisation import Linearisation, differences, steps_at
from ..quasi_newton import descend
from .fitting import Position
from .noise import correlation, whitening
from .observations import THRESHOLD, levels_of
from .outlines import Outlines
from .shooting import DENSITIES, RIM, Patient, with_fixed_steps

_WIDTH, _HIGHEST = 2.0, 0.5  # of a seed, in mm, and its peak
_FOLDS = 7.0, 4.0, 14.0  # r times the age: at first, at least and at most
# What one unit of x means: in log √(D*/r), in log(r × age), and in mm of a seed's centre.
_UNITS = 0.15, 0.1, 4.0
_FIRMNESS = 3e-3  # what the two Dice together must gain for a threshold to move by one deviation
_CURVATURE = 0.015  # of the objective in each entry of x, before any is known
_SETTLED = 1.5e-3  # a share of the objective
_SOFTNESS = 0.15
_NUDGE = 1e-6  # of a rate, for the adjoint
_SLACK = 0.15  # of the log width: seeds that move one by one can mimic a wider front
# What the intervals allow for: changes of two logs, of two logits, and of all seeds together.
_DEPARTURES = Controls(
    Control(name, 0, spread, linear=True)
    for name, spread in {
        "front_width": 1.0,
        "growth_times_age": 0.5,
        **dict.fromkeys(DENSITIES, THRESHOLD),
        "size": 1.5,
        "scatter": 0.3,
    }.items()
)


class Seeding:
    """Maximises a smooth Dice of the tumour and of the core, with gradients from the adjoint.

    x holds the front's width, r times the age, the two thresholds, the seeds' log peaks, and then
    their centres.
    """

    def __init__(self, patient: Patient, count: int) -> None:
        self._patient = patient
        self.meshes = patient.meshes
        [self._visit] = patient.visits
        self.comm = patient.problem.domain.comm
        self.millimetre = patient.millimetre
        self.workspace = Workspace()
        mm = self.millimetre
        observed = self._visit.observed
        parts = list(observed.inside.values())
        points = observed.points[parts[0]]
        in_core = parts[-1][parts[0]]
        volume = float(observed.volumes[parts[0]].sum())
        # The seeds together must stay a small part of the tumour.
        most = 0.04 * volume / (_HIGHEST * (2 * math.pi) ** 1.5 * (_WIDTH * mm) ** 3)
        self._count = count = int(min(count, max(2 * most, 1), len(points)))
        self._highest = _HIGHEST * min(1, most / count)
        self._centers, owners = kmeans2(points, count, 20, minit="++", seed=0)
        sizes = np.maximum(np.bincount(owners, minlength=count), 1)
        share = np.bincount(owners, in_core, count) / sizes
        self._length = max(float(ball_radius(volume / count)) / 7, 0.8 * mm)
        self._age = _FOLDS[0] / rates_of(patient.problem)["growth"]
        self.x = np.concatenate([np.zeros(4), 2.5 * (share - 1) - 0.3, np.zeros(3 * count)])
        self.bounds = np.array(
            [
                np.log([0.3 * mm / self._length, 12 * mm / self._length]) / _UNITS[0],
                np.log(np.divide(_FOLDS[1:], _FOLDS[0])) / _UNITS[1],
                *[(-2.5, 2.5)] * 2,
                *[(-14, 0)] * count,
                *[(-10, 10)] * (3 * count),
            ]
        )

    def _scales(self, x: Array) -> tuple[float, float]:
        """√(D*/r), and r times the age."""
        return self._length * math.exp(_UNITS[0] * x[0]), _FOLDS[0] * math.exp(_UNITS[1] * x[1])

    def _seeds(self, level: int, x: Array) -> Seeds:
        """Wider on a coarse mesh, with the same mass."""
        own = _WIDTH * self.millimetre
        width = max(own, 0.8 * self.meshes[level].spacing)
        moves = x[4 + self._count :].reshape(-1, 3)
        values = self._highest * (own / width) ** 3 * np.exp(x[4 : 4 + self._count])
        return Seeds(
            self._centers + _UNITS[2] * self.millimetre * moves, width, np.minimum(values, 1)
        )

    def _start(self, level: int, seeds: Seeds) -> tuple[Frame, Footprints]:
        found = seeds.footprints(self.meshes[level])
        return Frame(np.minimum(seeds.density_of(found, self.meshes[level]), 1)), found

    def _by_seed(self, seeds: Seeds, found: Footprints, by_density: Array) -> Array:
        """The gradient in the seeds' part of x, from that in their sum."""
        by_node = np.asarray(seeds.values)[found.number] * found.shape * by_density[found.node]
        levers = found.offset.T * (_UNITS[2] * self.millimetre / seeds.width**2)
        by_peak = np.bincount(found.number, by_node, self._count)
        by_center = [np.bincount(found.number, by_node * lever, self._count) for lever in levers]
        return allreduce(self.comm, np.append(by_peak, np.transpose(by_center)))

    def prepare(self, x: Array, level: int = -1) -> None:
        """Fix the number of time steps. A coarse mesh has a larger error than longer ones add."""
        is_finest = self.meshes[level] is self.meshes[-1]
        self._steps = math.ceil(self._scales(x)[1] / (0.3 if is_finest else 0.5))

    def _rates(self, x: Array, age: float) -> dict[str, float]:
        length, folds = self._scales(x)
        return {"growth": folds / age, "diffusivity": length**2 * folds / age}

    def _grown(self, level: int, x: Array) -> Problem:
        age = self._age
        untreated = replace(self._patient.problem, treatments=())
        problem = with_fixed_steps(untreated, self.meshes[level], [age], age / self._steps)
        return with_values(problem, self._rates(x, age))

    def _outlines(self, level: int) -> Outlines:
        outlines = self._visit.observation(self.meshes[level], _SOFTNESS)
        assert isinstance(outlines, Outlines)
        return outlines

    def levels(self, x: Array) -> dict[str, float]:
        return levels_of(self._visit.scan, *x[2:4])

    def _hints(self, x: Array) -> tuple[Array, Array]:
        """Those of any images, and their slopes in the two thresholds."""
        hints = self._patient.hints
        values = np.concatenate([[], *(hint(x[2:4]) for hint in hints)])
        return values, np.vstack([np.zeros((0, 2)), *(hint.slopes[:, :2] for hint in hints)])

    def objective(self, level: int, x: Array) -> tuple[float, Array]:
        self._patient.before_solve()
        age = self._age
        seeds = self._seeds(level, x)
        perturbed = [self._grown(level, moved) for moved in x + _NUDGE * np.eye(2, len(x))]
        start, footprints = self._start(level, seeds)
        tape = Tape(self._grown(level, x), Snapshot(start), perturbed, self.workspace)
        levels = self.levels(x)
        value, slope, by_level = self._outlines(level).mismatch(tape.frames[age], levels)
        at_start, changes = tape.gradient({age: slope})
        by_seed = self._by_seed(seeds, footprints, at_start * (start.density < 1))
        by_threshold = THRESHOLD * np.array([by_level.get(name, 0) for name in levels])
        told, slopes = self._hints(x)
        by_threshold += 2 * _FIRMNESS * (x[2:4] + told @ slopes)
        gradient = np.concatenate([changes / _NUDGE, by_threshold, by_seed])
        return value + _FIRMNESS * float(x[2:4] @ x[2:4] + told @ told), gradient

    def search(
        self,
        position: Mapping[str, Any] | None,
        save: Callable[[Position], None],
        display: Progress,
    ) -> None:
        """From coarse meshes to fine. Those finer than 1.5 mm only polish."""
        counts = [6 if mesh.spacing < 1.5 * self.millimetre else 40 for mesh in self.meshes]
        stages = [(0, 12), *enumerate(counts)]
        costs = np.cumsum([0, *(most * self.meshes[level].nodes ** 0.7 for level, most in stages)])
        now = seed_search(position or {"x": self.x.tolist(), "stage": 0, "done": 0})
        for stage, (level, most) in list(enumerate(stages))[now["stage"] :]:
            x = np.array(now["x"])
            curvature = np.array(now.get("curvature") or _CURVATURE * np.eye(len(x)))
            self.prepare(x, level)
            tolerance = _SETTLED * (1 if level == len(self.meshes) - 1 else 3)
            iterates = descend(partial(self.objective, level), x, curvature, self.bounds, tolerance)
            for done, found in zip(range(now["done"] + 1, most + 1), iterates, strict=False):
                curvature = found.curvature
                now.update(x=found.x.tolist(), done=done)
                if level or len(self.meshes) == 1:  # on the coarsest, saving would cost a fifth
                    save(now | {"curvature": curvature.tolist()})
                share = np.interp(stage + done / most, range(len(costs)), costs) / costs[-1]
                spacing = self.meshes[level].spacing / self.millimetre
                text = f"searching at {spacing:.2g} mm, misfit {found.value:.4g}"
                display.update(0.999 * share, text)
            now.update(stage=stage + 1, done=0, curvature=curvature.tolist())
            save(now)
        self.x = np.array(now["x"])
        self.prepare(self.x)

    def _residuals(self, level: int, departures: Array) -> Array:
        self._patient.before_solve()
        x = self.x.copy()
        count = self._count
        x[:4] += departures[:4] / [*_UNITS[:2], THRESHOLD, THRESHOLD]
        x[4 : 4 + count] += departures[4]
        seeds = self._seeds(0, self.x)
        outwards = np.subtract(seeds.centers, seeds.center).ravel()
        x[4 + count :] += departures[5] * outwards / (_UNITS[2] * self.millimetre)
        start = self._start(level, self._seeds(level, x))[0]
        [frame] = frames_of(self._grown(level, x), start, self.workspace).values()
        return self._outlines(level).residuals(frame, self.levels(x))

    def _mimicry(self) -> float:
        """By how much the log of the true width likely exceeds the seeds', as the rim tells it."""
        if (rim := self._visit.rim) is None:
            return 0.0
        problem = with_values(self._patient.problem, self._rates(self.x, self._age))
        levels = [*self.levels(self.x).values()]
        ratio = rim.ratio(problem.model, problem.domain, levels, np.zeros(2))
        return -math.log(ratio) * _SLACK**2 / (_SLACK**2 + RIM**2)

    def posterior(self) -> tuple[Posterior, float]:
        """By linearising the patches' residuals at the end of the search; and their misfit."""
        level = len(self.meshes) - 1
        error = self._patient.error
        function = partial(self._residuals, level)
        origin = np.zeros(len(_DEPARTURES))
        residuals = function(origin)
        slopes = [
            differences(function, origin, residuals, s) for s in steps_at(_DEPARTURES, origin)
        ]
        whiten = whitening(correlation(self._visit.observed.patches, self.millimetre))
        misfit = float(np.linalg.norm(whiten @ residuals)) / math.sqrt(max(len(residuals) - 2, 1))
        told, by_level = self._hints(self.x)
        hints = told, np.pad(by_level / THRESHOLD, ((0, 0), (2, 2)))
        linear = Linearisation(
            _DEPARTURES, origin, residuals, np.column_stack(slopes), *hints, whiten / error
        )
        coarser = self._residuals(level - 1, origin) if level else None
        covariance = linear.covariance(max(1, misfit / error), coarser)
        along = _SLACK * covariance[0] / covariance[0, 0]
        covariance += np.outer(along, along)
        mean = np.append(np.log(self._scales(self.x)), logit([*self.levels(self.x).values()]))
        mean[0] += self._mimicry()
        scales = {c.name: "logit" if c.name in DENSITIES else "log" for c in _DEPARTURES[:4]}
        return Posterior(scales, [Component(1.0, mean, covariance[:4, :4])]), misfit

    def keys(self, growth: float) -> tuple[float, dict[str, Any]]:
        """The tumour's age at about that rate, and the calibrated case's start and rates."""
        level = len(self.meshes) - 1
        day = self._patient.day
        folds = self._scales(self.x)[1]
        age = folds / growth
        # To the nearest day, so that dates stay whole.
        age = significant(age, 3) if age < 30 * day else round(age / day) * day
        seeds = self._seeds(level, self.x)
        found = seeds.footprints(self.meshes[level])
        reach = np.zeros(self._count)
        np.maximum.at(reach, found.number, found.shape)
        reach = allreduce(self.comm, reach, MPI.MAX)
        # Those that could never reach a density of 0.01, or have left the tissue, are dropped.
        grown = reach * seeds.values * math.exp(folds)
        kept = (reach > 0.02) & (grown >= min(1e-2, grown.max()))
        digits = 2 - math.floor(math.log10(self.millimetre))
        initial = {
            "shape": "gaussian",
            "centers": np.round(seeds.centers, digits)[kept].tolist(),
            "values": [significant(value, 4) for value in np.asarray(seeds.values)[kept]],
            "width": significant(seeds.width, 5),
        }
        rates = {f"model.{k}": significant(v, 5) for k, v in self._rates(self.x, age).items()}
        return age, {"initial": initial, **rates}
