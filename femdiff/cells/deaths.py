"""A case's treatments as deaths on the lattice."""

import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache, partial

import numpy as np

from lattice import Deaths
from meshes.domain import Sampler
from meshes.parallel import Array
from meshes.parallel.libraries import start_petsc

from ..model.events import Jump, Treatment
from ..model.frame import Frame
from ..model.march import Engine, PlannedJumps, Reached, Step, Treated, march
from ..model.problem import Problem, exposure_to
from ..model.snapshot import Snapshot
from .filling import Filling
from .reactions import SLICE

_MOST_SLICES = 200  # of a drug's exposure between two stops


class _Standstill:
    """An engine that takes no steps, for treatments that do not read the density."""

    resumed = False

    def __init__(self, problem: Problem, start: Frame) -> None:
        self.problem = problem
        self._frame = start
        self.plans: PlannedJumps = {}
        self.time = 0.0

    def frame(self) -> Frame:
        return self._frame

    def steps(self, until: float) -> Iterator[Step]:
        length = until - self.time
        self.time = until
        yield Step(length, np.zeros(1), 0, 0, 0)

    def settle(self) -> None:
        self.time = math.inf

    def kill(self, survival: Array | float, treatment: Treatment | None = None) -> float:
        return 0.0

    def remove(self, cells: Array) -> float:
        density, cavity = self._frame
        self._frame = Frame(density, cells if cavity is None else cells | cavity)
        return 0.0

    def replace(self, frame: Frame) -> float:
        self._frame = frame
        return 0.0


def _treatments(problem: Problem, start: Frame) -> Iterator[Treated]:
    """As the equation is given them. It is solved only as far as any of them needs it."""
    instant = [treatment for treatment in problem.treatments if treatment.is_instant]
    last = max((time for treatment in instant for time in treatment.times), default=0)
    with ExitStack() as stack:
        engine: Engine = _Standstill(problem, start)
        if any(treatment.reads_density for treatment in instant):
            start_petsc(problem.domain.comm)
            from ..solver.engine import MeshRun

            engine = stack.enter_context(MeshRun(problem, Snapshot(start)))
        for event in march(engine):
            if isinstance(event, Treated):
                yield event
            elif isinstance(event, Reached) and event.time >= last:
                return


def _survival_on(sampler: Sampler, jump: Jump) -> Array | float:
    if jump._killed is not None:
        return 1 - sampler.of_cells(jump._killed)
    survival = np.asarray(jump.survival, dtype=float)
    return sampler(survival).clip(0, 1) if survival.ndim else float(survival)


def _drug_kills(problem: Problem, drug: Treatment) -> Iterator[tuple[float, float]]:
    """Times and survivals: the exposure in equal slices, each given when half of it has passed."""
    strongest = problem.response_to(drug).sensitivity.max()
    for start, end in itertools.pairwise([0.0, *problem.stops]):
        elapsed = (end - start) * np.append(0, np.geomspace(1e-9, 1, 2000))
        dose = exposure_to(drug, start, elapsed)
        count = min(math.ceil(strongest * dose[-1] / SLICE), _MOST_SLICES)
        for share in (np.arange(count) + 0.5) / max(count, 1):
            when = start + np.interp(share * dose[-1], dose, elapsed)
            yield float(when), math.exp(-dose[-1] / count)


def deaths_of(filling: Filling) -> tuple[list[Deaths], dict[float, Array]]:
    """Also the cavity from each time on that changes it, as flags on the cells of the mesh.

    All replicas get one treatment. Where it depends on the density, that is the equation's.
    """
    problem = filling.job.problem
    sampler = filling.sampler
    step = filling.duration
    if problem.steady:
        return [], {}
    start = problem.start()

    def killing(time: float, survival: Array | float, treatment: Treatment) -> Deaths:
        return Deaths(time / step, survival, sensitivity=treatment.sensitivity, into=treatment.into)

    drugs = [treatment for treatment in problem.treatments if treatment.is_gradual]
    deaths = [killing(*kill, drug) for drug in drugs for kill in _drug_kills(problem, drug)]
    if filling.turnover:
        deaths += [Deaths(time / step, survival) for time, survival in filling.turnover.deaths()]
    cavity = start.cavity
    cavities = {}
    if cavity is not None:
        deaths.append(Deaths(0, closed=sampler.in_cells(cavity)))
        cavities[0.0] = cavity
    survival_on_sites = lru_cache(len(problem.treatments))(partial(_survival_on, sampler))
    for event in _treatments(problem, start):
        jump = event.jump
        time = event.time or 1e-9 * step  # the start is saved untreated, as the equation's is
        if jump.survival is not None:
            deaths.append(killing(time, survival_on_sites(jump), problem.treatments[event.number]))
        if jump.cavity is not None:
            cavities[time] = cavity = jump.cavity if cavity is None else jump.cavity | cavity
            deaths.append(Deaths(time / step, closed=sampler.in_cells(jump.cavity)))
    return deaths, cavities
