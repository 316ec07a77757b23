"""Teams of ranks that share independent tasks, such as a sweep's runs or a cohort's patients."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Comm
from meshes.parallel.blocks import buffered, idle_barrier
from meshes.parallel.libraries import start_petsc

from ..errors import SolverError
from ..storage.signals import Signals
from .progress import Progress

STOPPED = "Stopped by a signal. Run the same command again to go on."


@dataclass
class Outcomes[T]:
    """What each task gave or failed with, and whether a signal has asked for a stop."""

    found: dict[str, T] = field(default_factory=dict)
    errors: dict[str, Exception] = field(default_factory=dict)
    stopped: bool = False


class Teams:
    """Splits the ranks into as many teams as there are tasks, or ranks.

    A task stays with one team, so that what it gives does not depend on the others' luck.

    Args:
        costs: by the name of each task, about how long it takes, in any unit.
    """

    def __init__(self, comm: Comm, costs: Mapping[str, float], progress: bool) -> None:
        start_petsc(comm)
        self._comm = comm
        self._costs = costs
        self._progress = progress
        self._signals = Signals()
        loads = [0.0] * max(min(comm.size, len(costs)), 1)
        self._mine = []
        for name in sorted(costs, key=lambda name: -costs[name]):
            lightest = loads.index(min(loads))
            loads[lightest] += costs[name]
            if lightest == comm.rank % len(loads):
                self._mine.append(name)
        self.team = MPI.Intracomm(comm.Split(comm.rank % len(loads)))

    def check_signals(self) -> None:
        """For a long task to call where it can stop. Collective within the team."""
        self._signals.check(self.team, STOPPED)

    def _attempt[T](self, task: Callable[[str], T], name: str, outcomes: Outcomes[T]) -> None:
        try:
            self.check_signals()
            outcomes.found[name] = task(name)
        except (InputError, SolverError) as error:
            outcomes.errors[name] = error
        except (ArithmeticError, ValueError, RuntimeError) as error:
            if self.team.size > 1:  # the others may not have it, and would wait for ever
                raise
            outcomes.errors[name] = SolverError(f"{type(error).__name__}: {error}")

    def run[T](self, task: Callable[[str], T], what: str) -> Outcomes[T]:
        """Call `task` with each name, on all ranks of its team. Every rank gets all outcomes."""
        own: Outcomes[T] = Outcomes()
        total = sum(self._costs[name] for name in self._mine)
        done = 0.0
        with (
            Progress(self._progress and self._comm.rank == 0) as display,
            self._signals.listening(),
        ):
            display.say(what)
            display.update(0, what)
            for name in self._mine:
                self._attempt(task, name, own)
                done += self._costs[name]
                display.update(done / total, what)
                own.stopped = self._signals.heard_by(self.team)
                if name in own.errors and self._progress and not (self.team.rank or own.stopped):
                    print(f"failed: {name}", file=sys.stderr, flush=True)
            idle_barrier(self._comm)
        parts = buffered(self._comm).allgather(own if self.team.rank == 0 else Outcomes())
        found = {name: value for part in parts for name, value in part.found.items()}
        errors = {name: error for part in parts for name, error in part.errors.items()}
        return Outcomes(
            {name: found[name] for name in self._costs if name in found},
            {name: errors[name] for name in self._costs if name in errors},
            any(part.stopped for part in parts),
        )
