"""The equation's account of a patient, by multiple shooting: an interval starts from its scan.

The controls are the free parameters, the densities on the two outlines, the mean error of each
outline of each scan, and the bend of the profile between the outlines.
"""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import linalg

from meshes import Domain
from meshes.parallel import Array

from ...model.assimilation import Assimilation, ScanCavity
from ...model.events import Treatment
from ...model.frame import Frame
from ...model.march import saves
from ...model.problem import Problem
from ...model.snapshot import Snapshot
from ..controls import Control, Controls, rates_of, with_values
from ..linearisation import Linearisation, differences, stacked, steps_at
from .intensities import Hint
from .noise import whitening
from .observations import BEND, PARTS, Levels, Visit, levels_of, meshes_up_to, radii_of

DENSITIES = "oedema_density", "core_density"
SHIFTS = "oedema_shift", "core_shift"
RIM = 0.1  # the deviation of the log of a scan's width from that of the model's front
_SOFTNESS = 0.25
_FARTHEST = 0.5  # that a secant moves a free parameter's x, so as not to leave a curved valley


@dataclass(frozen=True)
class Patient:
    """What a calibration is given. Times count from the first visit.

    Attributes:
        problem: with the first guess and the treatments. Its start and its times are not used.
        end: after which no treatment begins.
        error: the least deviation of an outline, as a length.
        delay: after which a run takes up a scan.
        millimetre, day: in the case's units.
        before_solve: is called on every rank before each solve, and may raise to stop the work.
        hints: what PET and ADC images tell of the densities on the outlines.
    """

    problem: Problem
    visits: Sequence[Visit]
    end: float
    error: float
    delay: float
    millimetre: float
    day: float
    before_solve: Callable[[], None] = lambda: None
    hints: Sequence[Hint] = ()

    @cached_property
    def meshes(self) -> list[Domain]:
        return meshes_up_to(self.problem.domain, self.millimetre)

    @property
    def was_treated(self) -> bool:
        """Before the first visit."""
        return any(min(each.times) < 0 for each in self.problem.treatments)

    @property
    def times(self) -> list[float]:
        return [visit.time for visit in self.visits]


def with_fixed_steps(
    problem: Problem, domain: Domain, times: Sequence[float], step: float
) -> Problem:
    """So that the result is a smooth function of the parameters."""
    numerics = problem.numerics
    return replace(problem, domain=domain, times=times).with_numerics(
        step=min(step, numerics.step or step), tolerance=max(numerics.tolerance, 1e-3)
    )


class Shooting:
    """A `LeastSquares` on the mesh that is its `domain`. Collective.

    Args:
        width: √(D*/r) and the deviation of its log, if something other than a rim has told them.
    """

    def __init__(
        self, patient: Patient, free: Controls, width: tuple[float, float] | None = None
    ) -> None:
        self.patient = patient
        self.free = free
        self._width = width
        self.visits = patient.visits
        self.domain = patient.problem.domain
        self.controls = Controls(free)
        self.controls += [Control(name, 0, 1, (-4, 4), linear=True) for name in DENSITIES]
        for k, name in itertools.product(range(len(self.visits)), SHIFTS):
            self.controls.append(Control(f"{k}.{name}", 0, 1, (-6, 6), linear=True, noise=True))
        self.controls.append(Control("bend", 0, 1, (-4, 4), linear=True, fitted=False))
        self._step = math.inf
        self._last: tuple[object, dict[float, Frame]] = None, {}
        self._workspace = None
        if not self.domain.radial:
            from ...solver.workspace import Workspace

            self._workspace = Workspace()

    def on(self, level: int) -> Self:
        """The same problem on another of the patient's meshes."""
        other = copy.copy(self)
        other.domain = self.patient.meshes[level]
        return other

    @property
    def level(self) -> int:
        return self.patient.meshes.index(self.domain)

    def shift_columns(self, k: int) -> list[int]:
        return [self.controls.number(f"{k}.{name}") for name in SHIFTS]

    def shift_units(self, k: int) -> Array:
        """The deviations of the mean errors of a visit's outlines, as lengths."""
        errors = self.visits[k].noise.mean_errors
        return self.patient.error * np.array([errors.get(p, min(errors.values())) for p in PARTS])

    def shifts(self, k: int, x: Array) -> Array:
        """How far the true outlines lie outside those of a visit."""
        return self.shift_units(k) * x[self.shift_columns(k)]

    def levels(self, x: Array) -> dict[str, float]:
        return levels_of(self.visits[0].scan, *(x[self.controls.number(k)] for k in DENSITIES))

    def problem_at(self, x: Array) -> Problem:
        return with_values(self.patient.problem, self.free.values(x))

    def frames(
        self,
        problem: Problem,
        x: Array,
        times: Sequence[float],
        step: float,
        start: Snapshot | None = None,
    ) -> dict[float, Frame]:
        """From the first scan or another `start`. At a scan's time, the state is its prediction."""
        self.patient.before_solve()
        levels = self.levels(x)
        bend = BEND * x[self.controls.number("bend")]
        events: list[Treatment] = []
        for k, visit in enumerate(self.visits):
            state = partial(visit.state, problem.model, levels, self.shifts(k, x).tolist(), bend)
            if k == 0 and (start is None or start.time == 0):
                start = Snapshot(state(self.domain, None))
            elif k:
                events.append(Assimilation([visit.time + self.patient.delay], state))
        assert start
        given = [each for each in problem.treatments if min(each.times) <= self.patient.end]
        problem = replace(problem, treatments=[*given, *events])
        problem = with_fixed_steps(problem, self.domain, times, step)
        if self.domain.radial:
            from ...solver.line import LineRun

            run = LineRun(problem, start)
            return {time: run.frame() for time in saves(run)}
        from ...solver.engine import MeshRun

        with MeshRun(problem, start, self._workspace) as solved:
            return {time: solved.frame() for time in saves(solved)}

    def with_cavities(self, problem: Problem) -> Problem:
        """With the cavity of each later scan as a resection."""
        cuts = [
            ScanCavity([visit.time], lambda domain, visit=visit: visit.cavities(domain)[0])  # type: ignore[misc]
            for visit in self.visits[1:]
            if visit.cavities(self.domain)[0] is not None
        ]
        return replace(problem, treatments=[*problem.treatments, *cuts])

    def _step_for(self, x: Array, duration: float) -> float:
        """A power of two, so that it seldom changes during a search."""
        problem = replace(self.problem_at(x), times=[self.patient.end])
        # Under ρ log(1/ρ) the steepest slopes are far ahead of any outline.
        kinetics = problem.kinetics
        growth = max(min(kinetics.steepest, 3 * kinetics.typical), rates_of(problem)["growth"])
        return min(2.0 ** math.floor(math.log2(0.28 / growth)), duration / 8)

    def predictions(self, x: Array) -> dict[float, Frame]:
        """Of each later scan, from the one before it."""
        if len(self.visits) == 1:
            return {}
        asked = self.domain, self._step, x.tobytes()
        if asked != self._last[0]:  # as when a search linearises at the point that it last tried
            problem = self.with_cavities(self.problem_at(x))
            self._last = asked, self.frames(problem, x, self.patient.times[1:], self._step)
        return self._last[1]

    def _misses(self, x: Array) -> Array:
        """Of the later scans as they were drawn."""
        levels, frames = self.levels(x), self.predictions(x)
        misses = [
            visit.observation(self.domain, _SOFTNESS).residuals(frames[visit.time], levels)
            for visit in self.visits[1:]
        ]
        return np.concatenate([[], *misses])

    @cached_property
    def _intervals(self) -> Array:
        """For each residual, the number of the visit that its interval starts from."""
        counts = [len(visit.noise.shapes) for visit in self.visits[1:]]
        return np.repeat(np.arange(len(counts)), counts)

    @cached_property
    def end_shifts(self) -> Array:
        """Takes x to the misses that the errors of the later scans explain."""
        matrix = np.zeros((len(self._intervals), len(self.controls)))
        for k, visit in enumerate(self.visits[1:], 1):
            for part, shape in zip(visit.scan.radii, visit.noise.shapes.T, strict=True):
                j = PARTS.index(part)
                matrix[self._intervals == k - 1, self.shift_columns(k)[j]] = (
                    shape * self.shift_units(k)[j]
                )
        return matrix

    def blocks(self, name: str) -> Array:
        """A matrix of `IntervalNoise`, for all intervals."""
        blocks = [getattr(visit.noise, name) for visit in self.visits[1:]]
        return linalg.block_diag(*blocks) if blocks else np.zeros((0, 0))

    @cached_property
    def _whiten(self) -> Array:
        return whitening(self.blocks("covariance")) / self.patient.error

    def hints(self, x: Array) -> Array:
        deviations = x[[self.controls.number(name) for name in DENSITIES]]
        told = [
            hint(deviations, self.shifts(self.visits.index(hint.visit), x))
            for hint in self.patient.hints
        ]
        return np.concatenate([self._width_hint(x), *told])

    def _width_hint(self, x: Array) -> Array:
        """The first scan's rim tells √(D*/r), unless a treatment has been at it."""
        problem = self.problem_at(x)
        rates = rates_of(problem)
        if self._width:
            width = math.sqrt(rates["diffusivity"] / rates["growth"])
            return np.array([math.log(width / self._width[0]) / self._width[1]])
        rim = self.visits[0].rim
        if rim is None or self.patient.was_treated:
            return np.zeros(0)
        levels = [*self.levels(x).values()]
        ratio = rim.ratio(problem.model, problem.domain, levels, self.shifts(0, x))
        return np.array([math.log(ratio) / RIM])

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self._misses(x) - self.end_shifts @ x, self.hints(x)

    def cost(self, x: Array) -> float:
        """χ², by the time steps that suit x."""
        self._step = self._step_for(x, self.visits[-1].time)
        scores = stacked(self.controls, self._whiten, x, *self.evaluate(x))
        return float(scores @ scores)

    def linearise(self, x: Array) -> Linearisation:
        """By differences. The intervals are independent, so one run shifts the start of each."""
        self._step = self._step_for(x, self.visits[-1].time)
        misses, hints = self._misses(x), self.hints(x)
        steps = steps_at(self.controls, x)
        jacobian = -self.end_shifts
        for column in np.flatnonzero(~self.controls.column("noise")):
            jacobian[:, column] += differences(self._misses, x, misses, steps[column])
        starts = np.array([self.shift_columns(k) for k in range(len(self.visits))])
        for columns in starts.T:
            change = self._misses(x + steps[columns].sum(axis=0)) - misses
            own = columns[self._intervals]
            jacobian[np.arange(len(own)), own] += change / steps[own, own]
        hint_jacobian = np.column_stack([differences(self.hints, x, hints, s) for s in steps])
        residuals = misses - self.end_shifts @ x
        return Linearisation(
            self.controls, x, residuals, jacobian, hints, hint_jacobian, self._whiten
        )

    def radii(self, frames: Mapping[float, Frame], levels: Levels) -> Array:
        """A row for each time."""
        return np.array([radii_of(self.domain, frame, levels) for frame in frames.values()])

    def ahead(
        self, x: Array, predicted: Mapping[float, Frame], times: Sequence[float], covariance: Array
    ) -> tuple[Array, Array, Array]:
        """The parts' radii at times after the last scan, and their changes along some directions.

        Those are the columns of a root of the `covariance`, which is returned too. The changes are
        central secants, which unlike slopes stay finite where an outline appears or vanishes.
        """
        last = self.visits[-1].time
        start = None
        if last:
            start = Snapshot(predicted[last], last + self.patient.delay / 2)
        step = self._step_for(x, times[-1] - last)

        def radii(x: Array) -> Array:
            frames = self.frames(self.problem_at(x), x, times, step, start)
            return self.radii(frames, self.levels(x))

        # With the controls that reach the forecast first, only the first columns move it.
        reaching = ~self.controls.column("noise")
        reaching[self.shift_columns(len(self.visits) - 1)] = True
        order = np.argsort(~reaching, kind="stable")
        root = np.zeros_like(covariance)
        root[order] = np.linalg.cholesky(covariance[np.ix_(order, order)])
        found = radii(x)
        changes = np.zeros((*found.shape, len(x)))
        for k, direction in enumerate(root.T[: reaching.sum()]):
            share = _FARTHEST / max(np.abs(direction[: len(self.free)]).max(), _FARTHEST)
            above, below = (radii(x + sign * share * direction) for sign in (1, -1))
            changes[..., k] = (above - below) / (2 * share)
        return found, changes, root
