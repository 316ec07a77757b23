"""Adaptive time steps by TR-BDF2.

The method is of second order and L-stable. It takes a trapezoidal stage and then a BDF2 stage, both
with the same τ, and a third-order formula estimates its error (Hosea and Shampine, 1996).
PETSc's TS is not used because the mass budget needs the sources of each stage.

A drug kills at a rate c(t) that is the same everywhere. The method is applied to ρ exp(∫c), so the
kill is exact however short the pulse. In a system c is a matrix, which may turn cells into others.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, NoReturn, Self

import numpy as np

from meshes.parallel import Array, allreduce

from ..errors import SolverError
from ..model.march import Step
from ..model.switches import after, before
from .bounds import Bounds
from .discretisation import Discretisation, Factor, ImplicitStage, Multiple, Prediction, Rate
from .newton import Newton

GAMMA = 2 - math.sqrt(2)  # where the first stage ends
DIAGONAL = GAMMA / 2
WEIGHT = math.sqrt(2) / 4
_WEIGHTS = np.array([WEIGHT, WEIGHT, DIAGONAL])
_ERROR_WEIGHTS = _WEIGHTS - np.array([1 - WEIGHT, 3 * WEIGHT + 1, DIAGONAL]) / 3
_ERROR_CONSTANT = 0.04  # the relative error of a step of y' = λy, over (λ dt)³
_COMMUTING = 1e-7  # the commutator of two doses, below which their order is left out
_MAX_FAILURES = 40
_MAX_STALLED = 2000  # steps in a row, at a pace at which the next stop is out of reach
Exposure = Callable[[float, Array], Array]  # ∫c from a time, over durations


@dataclass
class State:
    """All that the next step depends on."""

    time: float
    density: Array
    rate: Rate
    acceleration: Array  # d²ρ/dt², for Newton's first guess
    floor: float  # the least norm of ρ that errors are measured against
    step: float = 0.0  # the length to try next; zero when there is no history


class DrugSurvival(NamedTuple):
    """The shares of the cells that drugs spare during a step."""

    early: Factor = 1.0  # from its start to the middle stage
    whole: Factor = 1.0
    late: Factor = 1.0  # from the middle stage to its end

    @classmethod
    def after(cls, exposure: Array) -> Self:
        """From ∫c up to the middle stage, and up to the end."""
        middle, end = exposure
        return cls(*np.exp([-middle, -end, middle - end]))

    @classmethod
    def during(cls, exposure: Exposure | None, time: float, dt: float) -> Self:
        doses = stage_exposure(exposure, time, dt)
        if doses.ndim == 1 or not (exposure and doses.any()):
            return cls.after(doses) if doses.any() else cls()
        early = _ordered_product(partial(exposure, time), 0, GAMMA * dt)
        late = _ordered_product(partial(exposure, time), GAMMA * dt, dt)
        return cls(early, late @ early, late)

    @property
    def acts(self) -> bool:
        return bool(np.ndim(self.whole) or self.whole < 1)

    def terms(self, weights: Array, rates: list[Rate]) -> list[Multiple]:
        """The weighted rates of the three stages, each carried to the end of the step."""
        stages = zip(weights, (self.whole, self.late, 1.0), rates, strict=True)
        return [(weight * survival, rate.density) for weight, survival, rate in stages]


def _ordered_product(exposure: Callable[[Array], Array], begin: float, end: float) -> Array:
    """The survival of a system's fields. Where two drugs do not commute, their order counts."""
    from scipy.linalg import expm

    middle = (begin + end) / 2
    first, second = np.diff(exposure(np.array([begin, middle, end])), axis=0)
    if np.abs(first @ second - second @ first).max() < _COMMUTING:
        return expm(-second) @ expm(-first)
    return _ordered_product(exposure, middle, end) @ _ordered_product(exposure, begin, middle)


def stage_exposure(exposure: Exposure | None, time: float, dt: float) -> Array:
    """∫c from the start of a step to its middle stage, and to its end."""
    return exposure(time, np.array([GAMMA * dt, dt])) if exposure else np.zeros(2)


class Stepper:
    """Advances a state. `tolerance` bounds each step's error relative to ρ, in the L² norm.

    With a `step`, there is no error control, and only a failure of Newton shortens it.
    """

    def __init__(
        self,
        stage: ImplicitStage,
        tolerance: float,
        step: float | None = None,
        exposure: Exposure | None = None,
        taped: bool = False,
    ) -> None:
        self.operator: Discretisation = stage.operator
        operator = self.operator
        self.tolerance = tolerance
        self._fixed_step = step
        self._taped = taped
        self._middle = np.zeros(0)
        self._held = np.zeros(0)  # ρ on the fixed nodes before the step
        self._exposure = exposure
        self._has_own_sources = operator.problem.is_forced or not operator.problem.model.is_logistic
        self._stalled = 0
        self.newton = Newton(stage)
        self.bounds = Bounds(operator)
        self._vectors = [operator.zeros() for _ in range(6)]
        # A front is pulled by densities too low for any norm. They grow at the rate r, and this
        # step holds their error to 2.5 tolerances for each factor of e.
        growth = operator.kinetics.fastest
        accurate = min(math.sqrt(2.5 * tolerance / _ERROR_CONSTANT), 1)
        self.longest = accurate / growth if growth else math.inf

    def start(self, time: float, density: Array) -> State:
        """A state with no history."""
        operator = self.operator
        operator.move_to(before(time))
        density[operator.fixed] = operator.fixed_density
        state = State(time, density, operator.rate(density), operator.zeros(), self._floor(density))
        if self._has_own_sources and not math.isfinite(operator.norm((1, state.rate.density))):
            self._fail(state, "The rate is not finite")
        return state

    def _floor(self, density: Array) -> float:
        operator = self.operator
        problem = self.operator.problem
        if problem.is_forced:
            return 1e-6 * math.sqrt(problem.domain.measure)
        if problem.model.is_logistic and operator.kinetics.fastest:
            return 0.0
        return 1e-6 * operator.size(density, 0.0)

    def _take_up_terms(self, state: State) -> None:
        """Those just after the state's time, which may be that of a switch."""
        operator = self.operator
        operator.move_to(after(state.time))
        state.density[operator.fixed] = operator.fixed_density
        state.rate = operator.rate(state.density)

    def _sum(self, *terms: Multiple, out: Array | None = None) -> Array:
        """A density, which the fixed boundaries keep whatever drugs kill."""
        density = self.operator.combine(*terms, out=out)
        density[self.operator.fixed] = self.operator.fixed_density
        return density

    def _free(self, state: State) -> list[Array]:
        """Three vectors that `state` does not hold. New ones would cost their pages each step."""
        held = state.density, state.rate.density, state.acceleration
        return [v for v in self._vectors if not any(v is each for each in held)][:3]

    def _attempt(
        self, state: State, dt: float, scale: float, drugs: DrugSurvival
    ) -> list[Rate] | None:
        """The rates of the three stages, or None if Newton fails."""
        early, whole, late = drugs
        tau = DIAGONAL * dt
        first = state.rate.density
        accuracy = 0.02 * self.tolerance
        free = self._free(state)
        prediction = Prediction(
            (state.density, first, state.acceleration),
            (early, early * tau, 0),
            (early * tau, early * tau * GAMMA * dt),
        )
        self.operator.move_to(state.time + GAMMA * dt)
        if not (middle := self.newton.solve(prediction, tau, accuracy, scale, free[0])):
            return None
        if self._taped:
            self._middle = middle[0].copy()
        prediction = Prediction(
            (state.density, first, middle[1].density),
            (whole, WEIGHT * dt * whole, WEIGHT * dt * late),
            (tau * (1 - 1 / GAMMA) * whole, tau / GAMMA * late),
        )
        self.operator.move_to(before(state.time + dt))
        if not (end := self.newton.solve(prediction, tau, accuracy, scale, free[1])):
            return None
        return [state.rate, middle[1], end[1]]

    def _first_step(self, state: State, scale: float) -> float:
        speed = self.operator.norm((1, state.rate.density))
        if not math.isfinite(speed):
            self._fail(state, "The rate is not finite")
        return self.tolerance ** (1 / 3) * scale / speed if speed else math.inf

    def next_length(self, state: State) -> float:
        """The length of the next step, unless it fails or must land somewhere."""
        return self._fixed_step or min(state.step, self.longest)

    def _cut_sources(self, state: State, density: Array, dt: float) -> tuple[Array | float, float]:
        if not self._has_own_sources:
            return 0.0, 0.0
        lost, cut = self.bounds.cut_sources(density, dt)
        if cut and cut > 0.1 * self.operator.problem.of_cells(self.operator.integral(density)):
            # The run warns. Following each cut closely would only stall it.
            state.floor = math.sqrt(self.operator.problem.domain.measure)
        return lost, cut

    def _accept(
        self, state: State, dt: float, rates: list[Rate], drugs: DrugSurvival, rejected: int
    ) -> Step:
        """Move the arrays of `state` to the end of the step."""
        operator = self.operator
        free = self._free(state)
        # Summing the rates keeps the mass to rounding, however loosely Newton converged.
        change = drugs.terms(_WEIGHTS * dt, rates)
        density = self._sum((drugs.whole, state.density), *change, out=free[2])
        killed = 0.0
        if drugs.acts:
            untreated = self._sum((1, state.density), *DrugSurvival().terms(_WEIGHTS * dt, rates))
            killed = operator.integral(untreated) - operator.integral(density)
        stages = (state.density.copy(), self._middle, density.copy()) if self._taped else ()
        added = sum(
            dt * weight * rate.sources for weight, rate in zip(_WEIGHTS, rates, strict=True)
        )
        added += operator.through_fixed(operator.fixed_density - self._held)
        lost, cut = self._cut_sources(state, density, dt)
        added = allreduce(operator.comm, added) - lost
        moved = self.bounds.restore(density)
        if system := operator.problem.system:  # whose sinks may have taken more than there was
            added[-1, : system.count] += self.bounds.gained[: system.count]
            added[0, system.count :] += self.bounds.gained[system.count :]
        state.density = density
        state.rate = rates[2]
        gap = (1 - GAMMA) * dt
        state.acceleration = operator.combine(
            (1 / gap, rates[2].density), (-drugs.late / gap, rates[1].density), out=free[0]
        )
        return Step(dt, added, killed, moved, rejected, stages, cut)

    def advance(self, state: State, until: float) -> Step:
        """Take one step in place, which does not pass `until` and at last lands on it.

        The arrays that `state` held stay as they are until the step after.
        """
        self._held = state.density[self.operator.fixed]
        if not self.operator.problem.is_autonomous:
            self._take_up_terms(state)
        norm = self.operator.norm
        size = self.operator.size(state.density, state.floor)
        remaining = until - state.time
        wanted = self._fixed_step or min(state.step or self._first_step(state, size), self.longest)
        for rejected in range(_MAX_FAILURES):
            count = max(1, math.ceil(remaining / wanted - 1e-9))
            dt = remaining / count
            if count > 1 and state.time + dt == state.time:
                break
            drugs = DrugSurvival.during(self._exposure, state.time, dt)
            scale = size
            if drugs.acts:
                scale = self.operator.size(self._sum((drugs.whole, state.density)), 1e-12 * size)
            rates = self._attempt(state, dt, scale, drugs)
            if rates is None:
                wanted = dt / 4
                continue
            error = 0.0
            if not self._fixed_step:
                estimate = norm(*drugs.terms(_ERROR_WEIGHTS * dt, rates))
                error = estimate / (self.tolerance * scale)
            factor = 0.9 / max(error, 1e-12) ** (1 / 3)
            if error > 1:
                wanted = dt * max(factor, 0.1)
                continue
            crawls = count > 1e5 and self._has_own_sources and not self._fixed_step
            self._stalled = self._stalled + 1 if crawls else 0
            if self._stalled > _MAX_STALLED:
                self._fail(state, f"The steps have stalled, at a length of {dt:.3g},")
            state.time = until if count == 1 else state.time + dt
            # A step cut short to land on a saved time does not hold back the next.
            state.step = min(dt * factor, dt if rejected else max(4 * dt, wanted))
            return self._accept(state, dt, rates, drugs, rejected)
        self._fail(state, f"No time step converged, down to a length of {dt:.3g},")

    def _fail(self, state: State, cause: str) -> NoReturn:
        operator = self.operator
        remedy = "Check the mesh for flat cells, and drop any PETSc options."
        if self._has_own_sources:
            nodes = np.arange(len(state.density))
            operator.sources_at(nodes, state.density)  # names one that is not finite
            remedy = "Check the sizes of the terms, and smooth any step in rho with tanh."
        raise SolverError(f"{cause} at time {state.time:g}. {remedy}")
