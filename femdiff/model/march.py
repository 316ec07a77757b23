"""The one loop over time: a problem's steps, treatments and saved times, in their order."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from meshes import Domain, InputError
from meshes.parallel import Array, raise_on_all_ranks

from .events import Jump, Treatment
from .frame import Frame
from .problem import Problem
from .terms import is_ufl

Mass = Any  # a number; or for a system, an array with one for each field
PlannedJumps = dict[int, Jump | None]  # of the treatments that have begun, by their numbers


@dataclass(frozen=True)
class Step:
    """An accepted step. No treatment that is due at its end has been given yet."""

    length: float
    added: Array  # the mass from each source
    killed: Mass  # by drugs
    moved: float  # the mass that keeping the bounds moved
    rejected: int  # attempts before it
    stages: tuple[Array, ...] = ()  # ρ at the start and at both stages, if the stepper is `taped`
    cut: float = 0.0  # the mass that sources drove beyond the bounds, which `added` leaves out


@dataclass(frozen=True)
class Treated:
    """The treatment with that number has been given, and took these masses at once."""

    time: float
    number: int
    jump: Jump
    killed: Mass = 0.0
    removed: Mass = 0.0


@dataclass(frozen=True)
class Reached:
    """Nothing more happens at this time, so the state may be saved or checkpointed."""

    time: float
    saved: bool


class Engine(Protocol):
    """What carries the state. If it is `resumed`, the treatments at its first time are done."""

    problem: Problem
    plans: PlannedJumps
    resumed: bool

    @property
    def time(self) -> float: ...
    def frame(self) -> Frame: ...
    def steps(self, until: float) -> Iterator[Step]: ...
    def settle(self) -> None: ...
    def kill(self, survival: Array | float, treatment: Treatment) -> Mass: ...
    def remove(self, cells: Array) -> Mass: ...
    def replace(self, frame: Frame) -> float: ...


def _check(jump: object, treatment: Treatment, domain: Domain) -> None:
    name = f"The treatment {type(treatment).__name__}"
    if not isinstance(jump, Jump):
        raise InputError(f"{name} gave a {type(jump).__name__}. Return a femdiff.Jump.")
    if is_ufl(jump.survival):
        raise InputError(f"{name} gave a Function. Give a survival for each of domain.points.")
    if jump.survival is not None:
        survival = np.asarray(jump.survival)
        if survival.shape not in ((), (len(domain.points),)):
            raise InputError(f"{name} must give one survival, or one for each of domain.points.")
        if not (survival.min(initial=0) >= 0 and survival.max(initial=1) <= 1):
            raise InputError(f"{name} gave a survival that is not from 0 to 1. Correct it.")
    if jump.cavity is not None:
        cavity = np.asarray(jump.cavity)
        if cavity.dtype != bool or cavity.shape != domain.sizes().shape:
            raise InputError(f"{name} must give its cavity as true or false for each mesh cell.")


def _jump_of(problem: Problem, number: int, frame: Frame, plans: PlannedJumps) -> Jump:
    """Of a treatment that is due. At its first time, its plan is added to the `plans`."""
    treatment = problem.treatments[number]
    domain = problem.domain
    if number not in plans:
        plans[number] = treatment.plan(frame, domain)
    if plans[number] is not None:
        treatment = copy.copy(treatment)  # the user's own may be in other runs too
        object.__setattr__(treatment, "_plan", plans[number])
    jump = treatment.apply(frame, domain)
    with raise_on_all_ranks(domain.comm):
        _check(jump, treatment, domain)
    return jump


def _treat(engine: Engine) -> Iterator[Treated]:
    problem = engine.problem
    time = engine.time
    for number in problem.treatments_at(time):
        treatment = problem.treatments[number]
        if not treatment.is_instant:
            yield Treated(time, number, Jump())
            continue
        jump = _jump_of(problem, number, engine.frame(), engine.plans)
        killed = 0.0 if jump.survival is None else engine.kill(jump.survival, treatment)
        removed = 0.0 if jump.cavity is None else engine.remove(jump.cavity)
        if jump._state is not None:
            removed += engine.replace(jump._state)
        yield Treated(time, number, jump, killed, removed)


def march(engine: Engine) -> Iterator[Step | Treated | Reached]:
    """From the engine's time, whatever that is, to the end. Each event comes once it has happened.

    A treatment's earlier times are past: they make no jump, but a drug given then still acts.
    """
    problem = engine.problem
    if problem.steady:
        engine.settle()
        yield Reached(math.inf, saved=True)
        return
    saved = set(problem.saved_times)
    if not engine.resumed:
        yield from _treat(engine)
    yield Reached(engine.time, engine.time in saved)
    for stop in problem.stops:
        for step in engine.steps(stop):
            yield step
            yield from _treat(engine)
            yield Reached(engine.time, engine.time in saved)


def saves(engine: Engine) -> Iterator[float]:
    """March, and pause at each saved time."""
    for event in march(engine):
        if isinstance(event, Reached) and event.saved:
            yield event.time
