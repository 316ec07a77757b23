"""The finite elements as the engine of a march."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from meshes.parallel import Array, allreduce, any_rank

from ..errors import SolverError
from ..model import reach
from ..model.events import Treatment
from ..model.frame import Frame, extended
from ..model.march import Mass, Step, saves
from ..model.problem import Problem
from ..model.snapshot import Snapshot, StepHistory, WindowState
from ..model.switches import before
from .discretisation import ImplicitStage, Rate
from .elasticity import Elasticity
from .matrices import Matrices
from .operator import Operator
from .stage import Stage
from .stepper import State, Stepper
from .window import Wall, Window
from .workspace import Workspace


def _discretise(
    problem: Problem, matrices: Matrices, live: Array | None, time: float
) -> ImplicitStage:
    if not problem.system:
        return Stage(Operator(problem, matrices, live, time))
    from .system.operator import SystemOperator
    from .system.stage import SystemStage

    return SystemStage(SystemOperator(problem, matrices, live, time))


class MeshRun:
    """Carries a problem's density on from a snapshot. Use it in a `with`. Methods are collective.

    If it is `taped`, each step gives its stages, for the adjoint.
    """

    state: State

    def __init__(
        self,
        problem: Problem,
        start: Snapshot,
        workspace: Workspace | None = None,
        taped: bool = False,
    ) -> None:
        self.problem = problem
        self.plans = dict(start.plans)
        self.resumed = start.history is not None
        self.cavity = start.frame.cavity
        self.deformation = start.frame.deformation
        self._elasticity: Elasticity | None = None
        self.window: Window | None = None
        self._workspace = workspace or Workspace()
        self._taped = taped
        self._iterations = np.zeros(2, dtype=int)
        if start.window.margin is not None:
            self.window = Window(problem, start.window)
            self._build(start, start.window.live)
        elif reach.restricted(problem) or start.window.region is not None:
            self.window = Window(problem, start.window)
            self._open(self.window, start)
        else:
            self._build(start, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if hasattr(self, "stepper"):  # unless an assembly failed
            self._release()
        if self._elasticity:
            self._elasticity.close()
        if self.deformation:  # which holds on to its domain, so that would never be freed
            self._workspace.forget(self.problem.domain)

    def _open(self, window: Window, start: Snapshot) -> None:
        self._build(start, window.open(start, self._workspace))
        while window.before_first_step(self.operator, self.state) is Wall.NO_ROOM:
            self._widen(window)
        if start.history is None:  # with the couplings that have opened
            self.state = self.stepper.start(start.time, self.state.density)

    def _build(self, now: Snapshot, live: Array | None) -> None:
        region = self.window.region if self.window else None
        self.patch = patch = self._workspace.patch(self.problem.domain, region, live)
        live = None if live is None else patch.pull(live)
        self._model = self.problem.model_at(now.time)
        self._assemble(live, now.time)
        density = self.operator.unknowns(now.frame)
        history = now.history
        if history is None:
            if live is not None:
                density[~live] = 0
            self.state = self.stepper.start(now.time, density)
            return
        sources = np.array(history.sources) * (patch.comm.rank == 0)
        rate = Rate(patch.pull(history.rate), sources)
        acceleration = patch.pull(history.acceleration)
        self.state = State(now.time, density, rate, acceleration, history.floor, history.step)

    def _assemble(self, live: Array | None, time: float) -> None:
        problem = self.problem
        numerics = self.problem.numerics
        if self._model is not problem.model:
            problem = replace(problem, model=self._model)
        moved = self.deformation if self.deformation and self.deformation.reach else None
        matrices = self._workspace.matrices(
            self._model, problem.domain, self.patch, self.cavity, moved
        )
        stage = _discretise(problem, matrices, live, before(time))
        self.operator: Any = stage.operator
        self.stepper = Stepper(
            stage, numerics.tolerance, numerics.step, problem.exposure, self._taped
        )

    def _release(self) -> None:
        self._iterations += self.stepper.newton.take_counts()
        self.stepper.newton.close()
        del self.stepper, self.operator

    def _widen(self, window: Window) -> None:
        window.misses += 1
        now = self.snapshot()
        self._release()
        del self.patch
        assert now.window.live is not None
        window.widen(now.frame.density, now.window.live, now.time)
        self._build(now, now.window.live)

    @property
    def time(self) -> float:
        return self.state.time

    def steps(self, until: float) -> Iterator[Step]:
        """Advance to the time `until`. A step that reaches the wall of the live nodes is undone."""
        lead = self.problem.updates.lead(self.time) if self.time < until else 0.0
        changes = [self._deform(lead)] if lead else []
        while self.time < until:
            earlier = copy.copy(self.state)  # a step leaves the arrays of its start as they are
            step = self.stepper.advance(self.state, until)
            if self.window:
                coming = self.stepper.next_length(self.state)
                wall = self.window.after_step(self.operator, self.state, step.length, coming)
                if wall is not Wall.CLEAR:
                    self.state = earlier
                    if wall is Wall.NO_ROOM:
                        self._widen(self.window)
                    continue
            if self.time in self.problem.updates.exact:
                changes.append(self._deform(0.0))
            while changes:
                added, moved = changes.pop()
                step = replace(step, added=step.added + added, moved=step.moved + moved)
            yield step

    def _reassemble(self) -> None:
        live = self.operator.live.flags.copy() if self.window else None
        self._release()
        self._assemble(live, self.time)

    def _deform(self, lead: float) -> tuple[Array, float]:
        """Bring the tissue to rest, for the masses that are foreseen that far ahead.

        Each node keeps its mass, in its new room. Returns the `added` and `moved` of a `Step`.
        """
        problem = self.problem
        old = self.operator.mass
        assert problem.body and problem.model.mechanics and self.deformation
        self._elasticity = self._elasticity or Elasticity(problem.body)
        # With mechanics, every field is a population.
        now, rate = (np.c_[each].sum(1) for each in (self.state.density, self.state.rate.density))
        gain = np.clip(lead * rate, -now / 2, now / 2)  # the rate at a sharp edge does not last
        masses = self.patch.push(old * (now + gain))
        swelling = problem.model.mechanics.swelling
        self.deformation = self._elasticity.solve(self.deformation, masses, swelling)
        self._reassemble()
        operator = self.operator
        density = (self.state.density.T * (old / operator.mass)).T.copy()
        inflow = operator.through_fixed(operator.fixed_density - density[operator.fixed])
        density[operator.fixed] = operator.fixed_density
        moved = self.stepper.bounds.restore(density)
        if -self.stepper.bounds.gained.sum() > 1e-9 * problem.of_cells(operator.integral(density)):
            raise SolverError(
                f"At time {self.time:g} the tissue is full, and is pressed into less room than its "
                "cells need. Lower mechanics.swelling, or hold less of the boundary."
            )
        self._jump_to(density)
        return allreduce(operator.comm, inflow), moved

    def settle(self) -> None:
        """Jump to the steady state, at infinite time."""
        from . import steady

        kinetics = self.problem.kinetics
        has_flux = any(boundary.is_flux for boundary in self.problem.boundaries)
        if kinetics.steepest or kinetics.has_source or has_flux:
            density = steady.with_sources(self.stepper, self.state.density)
        else:
            density, iterations = steady.without_sources(self.operator, self.state.density)
            self._iterations[1] += iterations
        self.state = self.stepper.start(math.inf, density)

    def _jump_to(self, density: Array) -> Mass:
        """Forget the history but for the length of the next step, and return the new mass."""
        step = self.state.step
        self.state = self.stepper.start(self.time, density)
        self.state.step = step
        return self.operator.integral(self.state.density)

    def refresh(self) -> Mass:
        """Drop a history that was left under other terms. Returns the mass that boundaries add."""
        mass = self.operator.integral(self.state.density)
        return self._jump_to(self.state.density) - mass

    def kill(self, survival: Array | float, treatment: Treatment) -> Mass:
        """Multiply ρ by a number or by a block of values, and return the mass that is lost."""
        if np.ndim(survival):
            survival = self.patch.pull(np.asarray(survival, dtype=float))
        mass = self.operator.integral(self.state.density)
        return mass - self._jump_to(self.operator.treated(self.state.density, survival, treatment))

    def remove(self, cells: Array) -> Mass:
        """Add the flagged cells to the cavity, and return the mass that is lost."""
        density = self.state.density
        mass = self.operator.integral(density)
        if any_rank(self.patch.comm, cells):
            self.cavity = np.array(cells) if self.cavity is None else cells | self.cavity
            self._reassemble()
            density = density.copy()
            density[self.operator.matrices.removed] = 0
        return mass - self._jump_to(density)

    def replace(self, frame: Frame) -> float:
        """Go on from another state, and return the mass that is lost, which may be negative."""
        mass = self.operator.integral(self.state.density)
        start = Snapshot(frame, self.time)
        self._release()
        del self.patch
        self.cavity = frame.cavity
        if self.window:
            self.window.margin = 0
            self._open(self.window, start)
        else:
            self._build(start, None)
        return mass - self.operator.integral(self.state.density)

    def frame(self) -> Frame:
        frame = self.operator.frame(self.state.density, self.cavity)
        return extended(frame, frame.fields, self.deformation)

    def snapshot(self) -> Snapshot:
        state = self.state
        push = self.patch.push
        window = WindowState()
        if self.window:
            live = push(self.operator.live.flags.astype(float)) > 0
            window = WindowState(live, self.window.region, self.window.misses, self.window.margin)
        sources = allreduce(self.patch.comm, state.rate.sources).tolist()
        history = StepHistory(
            push(state.rate.density), push(state.acceleration), sources, state.floor, state.step
        )
        return Snapshot(self.frame(), state.time, dict(self.plans), window, history)

    def flux(self) -> dict[str, Mass]:
        """The net inflow of ∫ρ per unit time through each boundary of the problem."""
        sources = self.state.rate.sources
        operator = self.operator
        names = self.problem.boundary_names
        if names and not self.problem.is_autonomous:
            # A density that is held but changes takes mass into the boundary's own nodes.
            span = 1e-7 * (self.time or self.problem.end)
            time = max(before(self.time), span)
            now, then = (operator.held_at(t) for t in (time, time - span))
            sources = sources + operator.through_fixed((now - then) / span)
        inflow = allreduce(self.patch.comm, sources[1 : 1 + len(names)])
        return dict(zip(names, inflow, strict=True))

    def iterations(self) -> list[int]:
        """Newton's and the linear solver's iterations since the last call."""
        counts = self._iterations + self.stepper.newton.take_counts()
        self._iterations[:] = 0
        return counts.tolist()


def frames_of(
    problem: Problem, start: Frame, workspace: Workspace | None = None
) -> dict[float, Frame]:
    """The states at the saved times, with nothing measured on the way."""
    with MeshRun(problem, Snapshot(start), workspace) as run:
        return {time: run.frame() for time in saves(run)}
