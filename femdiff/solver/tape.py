"""A run that is recorded, so that gradients can be taken back through it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, allreduce

from ..errors import SolverError
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.treatment import Radiation, open_weights
from .adjoint import Adjoint
from .course import course
from .operator import Operator
from .simulation import Simulation, Snapshot
from .stepper import Step, Stepper

MEMORY = 2.5e8  # bytes of stages that a rank keeps


@dataclass
class _Stretch:
    """Steps on one operator. Once their `stages` are dropped, they are taken again from `start`."""

    operator: Operator
    cavity: Array | None
    start: Array
    times: list[float]
    stages: list[tuple[Array, ...]]


@dataclass
class _Kill:
    """ρ ← `factor` ρ, on blocks; and by how much more each nudged problem would leave."""

    factor: Array
    density: Array | None
    more: Mapping[int, Array]


class Tape:
    """Solves a problem, and keeps what `gradient` needs.

    It keeps the stages of the last steps, up to `memory` bytes. Of earlier steps it keeps one
    density for each so many, and one after each treatment.

    Args:
        nudged: problems that differ slightly from this one in their law, growth, grey ratio, or
            response to treatment.
    """

    def __init__(
        self, problem: Problem, start: Frame, nudged: Sequence[Problem] = (), memory: float = MEMORY
    ) -> None:
        self._problem, self._nudged, self._memory = problem, nudged, memory
        self._events: list[_Stretch | _Kill | float] = []
        self._survivals: dict[int, tuple[Array, dict[int, Array]]] = {}
        self.frames: dict[float, Frame] = {}
        self._time, self._held, self._size = 0.0, 0.0, (0, 0.0)
        run = Simulation(problem, Snapshot(start.arrays()), taped=True)
        cavity = run.cavity
        for event in course(run):
            if run.cavity is not cavity:
                cavity = run.cavity
                self._events.append(_Kill(open_weights(problem.domain, cavity) > 0, None, {}))
            if isinstance(event, Step):
                self._keep(run, event)
            elif isinstance(event, float):
                self.frames[event] = run.frame()
                self._events.append(event)
            elif isinstance(problem.treatments[event], Radiation):
                self._irradiate(run, event)

    def _keep(self, run: Simulation, step: Step) -> None:
        if self._size[0] != id(run.operator):  # the largest rank's, so that all ranks act alike
            size = allreduce(run.operator.comm, 3 * step.stages[0].nbytes, MPI.MAX)
            self._size = id(run.operator), float(size)
        last = self._events[-1] if self._events else None
        if full := self._held + self._size[1] > self._memory:
            self._held = 0
            for stretch in self._events:
                if isinstance(stretch, _Stretch):
                    stretch.stages = []
        if full or not (isinstance(last, _Stretch) and last.operator is run.operator):
            last = _Stretch(run.operator, run.cavity, step.stages[0], [self._time], [])
            self._events.append(last)
        assert isinstance(last, _Stretch)
        self._time, self._held = run.state.time, self._held + self._size[1]
        last.times.append(self._time)
        last.stages.append(step.stages)

    def _irradiate(self, run: Simulation, number: int) -> None:
        own, density = self._problem.treatments[number], run.density()
        if number not in self._survivals:  # the field is planned at the first fraction

            def survival(problem: Problem) -> Array:
                course = problem.treatments[number]
                assert isinstance(course, Radiation)
                return course.survival(problem.domain, density, run.cavity)

            factor = survival(self._problem)
            others = {k: p for k, p in enumerate(self._nudged) if p.treatments[number] is not own}
            self._survivals[number] = factor, {k: survival(p) - factor for k, p in others.items()}
        factor, more = self._survivals[number]
        self._events.append(_Kill(factor, density if more else None, more))

    def _again(self, stretch: _Stretch) -> list[tuple[Array, ...]]:
        problem = self._problem
        stepper = Stepper(stretch.operator, problem.tolerance, 1e300, problem.exposure, taped=True)
        state = stepper.start(stretch.times[0], stretch.start)
        try:
            stages = [stepper.advance(state, time).stages for time in stretch.times[1:]]
        finally:
            stepper.newton.close()
        if state.time != stretch.times[-1]:
            raise SolverError("A step failed when it was taken again. Give a shorter time.step.")
        return stages

    def gradient(self, slopes: Mapping[float, Array]) -> tuple[Array, Array]:
        """∂J/∂ρ at the start, and the change in J by each nudge, from ∂J/∂ρ at saved times.

        Those are on blocks. The steps' lengths and any cavity count as fixed. Call it once.
        """
        domain, adjoint = self._problem.domain, None
        slope, changes = np.zeros(len(domain.points)), np.zeros(len(self._nudged))
        while self._events:
            event = self._events.pop()
            if isinstance(event, float):
                slope += slopes.get(event, 0)
            elif isinstance(event, _Kill):
                for k, more in event.more.items():
                    changes[k] += slope @ (more * event.density)
                slope *= event.factor
            else:
                operator, patch = event.operator, event.operator.matrices.patch
                if adjoint is None or adjoint.operator is not operator:
                    adjoint = Adjoint(self._problem, operator, event.cavity, self._nudged)
                local, stages = (
                    patch.pull(slope) * operator.live.flags,
                    event.stages or self._again(event),
                )
                for begun, ended in reversed(list(itertools.pairwise(event.times))):
                    local = adjoint.back(local, begun, ended - begun, stages.pop())
                slope, changes = patch.push(local), changes + adjoint.changes
                adjoint.changes[:] = 0
        return slope, allreduce(domain.comm, changes)
