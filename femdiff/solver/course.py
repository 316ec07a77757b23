"""The order in which a problem's steps, treatments and saved times come."""

from collections.abc import Iterator

from ..model.frame import Frame
from ..model.problem import Problem
from .simulation import Simulation, Snapshot
from .stepper import Step


def course(run: Simulation) -> Iterator[Step | int | float]:
    """Each step once it is taken, each treatment's number before it is given, and saved times."""
    problem = run.problem
    try:
        for stop in [0.0, *problem.stops]:
            yield from run.steps(stop)
            for number in problem.treatments_at(stop):
                yield number
                run.treat(number)
            if stop in problem.saved_times:
                yield stop
    finally:
        run.close()


def frames_of(problem: Problem, start: Frame) -> dict[float, Frame]:
    """The states at the saved times, with nothing measured on the way."""
    run = Simulation(problem, Snapshot(start.arrays()))
    return {event: run.frame() for event in course(run) if isinstance(event, float)}
