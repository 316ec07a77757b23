"""A run that is recorded, so that gradients can be taken back through it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, allreduce

from ..errors import SolverError
from ..model.frame import Frame
from ..model.gradients import check_differentiable
from ..model.march import Reached, Step, march
from ..model.problem import Problem
from ..model.snapshot import Snapshot
from .adjoint import Adjoint
from .engine import MeshRun
from .operator import Operator
from .stage import Stage
from .stepper import Stepper
from .workspace import Workspace

MEMORY = 2.5e8  # bytes of stages that a rank keeps


@dataclass
class _Stretch:
    """Steps on one operator. Once their `stages` are dropped, they are taken again from `start`."""

    operator: Operator
    start: Array
    times: list[float]
    stages: list[tuple[Array, ...]]
    step_bytes: float  # the largest rank's, so that all ranks drop them alike


class Tape:
    """Solves a problem, and keeps what `gradient` needs.

    It keeps the stages of the last steps, up to `memory` bytes. Of earlier steps it keeps one
    density for each so many.

    Args:
        perturbed: problems that differ slightly from this one in their law, growth or
            parameters. Any other difference is refused, and so are treatments.
    """

    def __init__(
        self,
        problem: Problem,
        start: Snapshot,
        perturbed: Sequence[Problem] = (),
        workspace: Workspace | None = None,
        memory: float = MEMORY,
    ) -> None:
        check_differentiable(problem, perturbed)
        self.frames: dict[float, Frame] = {}
        self._problem = problem
        self._perturbed = perturbed
        self._entries: list[_Stretch | Reached] = []
        self._time = start.time
        self._memory = self._room = memory
        with MeshRun(problem, start, workspace, taped=True) as run:
            for event in march(run):
                if isinstance(event, Step):
                    self._keep_step(run, event)
                elif isinstance(event, Reached) and event.saved:
                    self.frames[event.time] = run.frame()
                    self._entries.append(event)

    def _keep_step(self, run: MeshRun, step: Step) -> None:
        last = self._entries[-1] if self._entries else None
        if (
            not isinstance(last, _Stretch)
            or last.operator is not run.operator
            or last.step_bytes > self._room
        ):
            size = float(allreduce(run.operator.comm, 3 * step.stages[0].nbytes, MPI.MAX))
            if size > self._room:
                self._drop_stages()
            last = _Stretch(run.operator, step.stages[0], [self._time], [], size)
            self._entries.append(last)
        self._time = run.time
        self._room -= last.step_bytes
        last.times.append(run.time)
        last.stages.append(step.stages)

    def _drop_stages(self) -> None:
        self._room = self._memory
        for entry in self._entries:
            if isinstance(entry, _Stretch):
                entry.stages = []

    def _again(self, stretch: _Stretch) -> list[tuple[Array, ...]]:
        tolerance = self._problem.numerics.tolerance
        exposure = self._problem.exposure
        stepper = Stepper(Stage(stretch.operator), tolerance, math.inf, exposure, taped=True)
        state = stepper.start(stretch.times[0], stretch.start)
        try:
            stages = [stepper.advance(state, time).stages for time in stretch.times[1:]]
        finally:
            stepper.newton.close()
        if state.time != stretch.times[-1]:
            raise SolverError("A step failed when it was taken again. Give a shorter time.step.")
        return stages

    def _back_through(self, stretch: _Stretch, adjoint: Adjoint, cotangent: Array) -> Array:
        patch = stretch.operator.matrices.patch
        local = patch.pull(cotangent) * stretch.operator.live.flags
        stages = stretch.stages or self._again(stretch)
        for begun, ended in reversed(list(itertools.pairwise(stretch.times))):
            local = adjoint.back(local, ended - begun, stages.pop())
        return patch.push(local)

    def gradient(self, cotangents: Mapping[float, Array]) -> tuple[Array, Array]:
        """∂J/∂ρ at the start, and the change in J by each perturbation, from ∂J/∂ρ at saved times.

        Those are on blocks. The steps' lengths count as fixed. Call it once.
        """
        domain = self._problem.domain
        adjoint = None
        cotangent = np.zeros(len(domain.points))
        changes = np.zeros(len(self._perturbed))
        while self._entries:
            entry = self._entries.pop()
            if isinstance(entry, Reached):
                cotangent += cotangents.get(entry.time, 0)
            else:
                if adjoint is None or adjoint.operator is not entry.operator:
                    adjoint = Adjoint(self._problem, entry.operator, self._perturbed)
                cotangent = self._back_through(entry, adjoint, cotangent)
                changes += adjoint.changes
                adjoint.changes[:] = 0
        return cotangent, allreduce(domain.comm, changes)
