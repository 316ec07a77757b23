"""A density on a domain, on its way through time and treatment."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from meshes.grid import Grid
from meshes.parallel import Array, allreduce, any_rank

from ..model import reach
from ..model.frame import Frame
from ..model.problem import Problem
from ..model.treatment import Radiation, Resection
from .live import THIN
from .matrices import covers, last_patch, matrices_for, patch_for
from .operator import Operator, Rate
from .stepper import State, Step, Stepper


@dataclass
class Snapshot:
    """All that a run's future depends on, in a form that is the same on any number of ranks.

    Attributes:
        arrays: blocks. On nodes: density, rate, acceleration, and survival_<k> for each course of
            radiation under way. On cells: the flags cavity and region, if there are any.
            Where a run is restricted, live flags its live nodes.
        numbers: time, step, floor, misses and margin.
        sources: those of the rate, summed over ranks.
    """

    arrays: dict[str, Array]
    numbers: dict[str, float] = field(default_factory=lambda: {"time": 0.0, "misses": 0})
    sources: list[float] = field(default_factory=list)


class Simulation:
    """Solves a problem from a snapshot, which at the start holds only the density.

    If it is `taped`, each step gives its stages, for the adjoint.
    """

    state: State

    def __init__(self, problem: Problem, start: Snapshot, taped: bool = False) -> None:
        self.problem, self._taped, domain = problem, taped, problem.domain
        self._iterations = np.zeros(2, dtype=int)
        self._survival = {k: a for k, a in start.arrays.items() if k.startswith("survival")}
        self._misses = int(start.numbers["misses"])
        self.cavity, self.region = (
            start.arrays[k] > 0 if k in start.arrays else None for k in ("cavity", "region")
        )
        self._margin = int(start.numbers.get("margin", 0))
        self._restricted = reach.restricted(problem)
        if self._restricted or self.region is not None or "live" in start.arrays:
            self._restricted, self._growth = True, problem.model.fastest_growth(domain)
            if "live" not in start.arrays:
                self._confine(start)
                return
        self._build(start)

    def _present_limit(self) -> float:
        peak = self.operator.highest(self.state.density)
        return reach.wall_limit(self.problem, self._growth, peak, self.state.time)

    def _confine(self, start: Snapshot) -> None:
        """Choose the first live nodes, and a region that holds them."""
        domain, density, time = self.problem.domain, start.arrays["density"], start.numbers["time"]
        if "rate" in start.arrays:  # from a release that knew only regions
            live = (
                (density != 0) | (start.arrays["rate"] != 0) | (start.arrays["acceleration"] != 0)
            )
        else:
            live = reach.first_live(self.problem, self._growth, density, time)
        for name, value in self.problem.fixed.items():
            live |= domain.boundary(name) & (value > 0)
        start = replace(start, arrays={**start.arrays, "live": live})
        if self.region is None and (patch := last_patch(domain)) and covers(domain, live):
            self.region = reach.flags_of(domain, patch.cells)
        else:
            self._find_region(start)
        self._build(start)
        while self._keep_ahead(self._present_limit(), 0) is None:
            self._widen()
        if "rate" not in start.arrays:  # with the couplings that have opened
            self.state = self.stepper.start(time, self.state.density)

    def _find_region(self, now: Snapshot) -> None:
        problem, known = self.problem, self.region
        if not isinstance(problem.domain, Grid):
            return
        left = problem.saved_times[-1] - now.numbers["time"]
        density, live = now.arrays["density"], now.arrays["live"] > 0
        found = reach.reachable(problem.model, problem.domain, density, live, left, self._misses)
        self.region = found if found is None or known is None else found | known

    def _build(self, now: Snapshot) -> None:
        busy = now.arrays["live"] > 0 if self._restricted else None
        self.patch = patch = patch_for(self.problem.domain, self.region, busy)
        live = None if busy is None else patch.pull(busy)
        self._assemble(live)
        density, numbers = patch.pull(now.arrays["density"]), now.numbers
        if "rate" not in now.arrays:
            self.state = self.stepper.start(
                numbers["time"], density if live is None else density * live
            )
            return
        sources = np.array(now.sources) * (patch.comm.rank == 0)
        rate, acceleration = (
            Rate(patch.pull(now.arrays["rate"]), sources),
            patch.pull(now.arrays["acceleration"]),
        )
        self.state = State(
            numbers["time"], density, rate, acceleration, numbers["floor"], numbers["step"]
        )

    def _assemble(self, live: Array | None) -> None:
        problem = self.problem
        matrices = matrices_for(problem.model, problem.domain, self.patch, self.cavity)
        self.operator = Operator(problem.model, problem.domain, matrices, problem.fixed, live)
        self.stepper = Stepper(
            self.operator, problem.tolerance, problem.step, problem.exposure, self._taped
        )

    def close(self) -> None:
        """Free the matrices. Collective."""
        self._iterations += self.stepper.newton.take_counts()
        self.stepper.newton.close()
        del self.stepper, self.operator

    def snapshot(self) -> Snapshot:
        state, push = self.state, self.patch.push
        arrays = {
            "density": push(state.density),
            "rate": push(state.rate.density),
            "acceleration": push(state.acceleration),
            **self._survival,
            **{
                k: a for k, a in (("cavity", self.cavity), ("region", self.region)) if a is not None
            },
        }
        if self._restricted:
            arrays["live"] = push(self.operator.live.flags.astype(float)) > 0
        numbers = {
            "time": state.time,
            "step": state.step,
            "floor": state.floor,
            "misses": self._misses,
            "margin": self._margin,
        }
        return Snapshot(arrays, numbers, allreduce(self.patch.comm, state.rate.sources).tolist())

    def _keep_ahead(self, limit: float, stride: float) -> bool | None:
        """Wake a margin of nodes. Whether ρ was within `limit` on their wall; None for no room."""
        found = self.operator.live.keep_ahead(self.state.density, limit, self._margin, stride)
        if found is None:
            return None
        self._margin, missed = found
        return not missed

    def outgrown(self) -> list[str]:
        """A warning if the live nodes were chosen for an end so much earlier that it may show."""
        text = (
            "The run so far left out densities that were too low to matter by its original end. By "
            "the new, later end they could have grown to change ρ by over 1e-4. If that matters, "
            "run from the beginning, with --overwrite in place of --restart."
        )
        if not self._restricted:
            return []
        limit = 1e-4 / reach.ERROR * self._present_limit()
        wall = self.operator.live.on_wall(self.state.density, self.state.rate.density)
        return [text] * (wall > limit)

    def steps(self, until: float) -> Iterator[Step]:
        """Advance to the time `until`, pausing after each step."""
        while self.state.time < until:
            before = copy.copy(self.state)
            step = self.stepper.advance(self.state, until)
            if not self._restricted or self._stayed_within(before, step):
                yield step

    def _stayed_within(self, before: State, step: Step) -> bool:
        """Whether a step kept clear of the wall. If not, it is undone and the wall is moved."""
        state, length = self.state, self.stepper.next_length(self.state)
        limit = self._present_limit()
        soon = self.operator.live.on_wall(state.density, state.rate.density, 2 * length)
        if self._margin <= THIN and soon < limit:
            self._margin = 0  # the wall can stay where it is
            return True
        clear = self._keep_ahead(limit, min(max(length / step.length, 1), 2))
        if not clear:
            self.state = before
        if clear is None:
            self._widen()
        return bool(clear)

    def _widen(self) -> None:
        self._misses += 1
        now = self.snapshot()
        self.close()
        del self.patch
        self._find_region(now)
        self._build(now)

    def settle(self) -> None:
        """Jump to the steady state, at infinite time."""
        from . import steady

        if self.operator.fastest_growth:
            density = steady.with_growth(self.stepper, self.state.density)
        else:
            density, iterations = steady.without_growth(self.operator, self.state.density)
            self._iterations[1] += iterations
        self.state = self.stepper.start(float("inf"), density)

    def treat(self, number: int) -> float:
        """Give the treatment with that number now, and return the mass that it takes at once."""
        treatment, domain, state = self.problem.treatments[number], self.problem.domain, self.state
        before, density = self.operator.integral(state.density), state.density
        if isinstance(treatment, Radiation):
            if (key := f"survival_{number}") not in self._survival:
                self._survival[key] = treatment.survival(domain, self.density(), self.cavity)
            density = density * self.patch.pull(self._survival[key])
        elif isinstance(treatment, Resection):
            cavity = treatment.cavity(domain, self.density())
            if any_rank(domain.comm, cavity):
                self.cavity = cavity if self.cavity is None else cavity | self.cavity
                live = self.operator.live.flags.copy() if self._restricted else None
                self.close()
                self._assemble(live)
                density = np.where(self.operator.matrices.removed, 0, density)
        else:
            return 0.0  # a drug acts through the steps that follow
        self.state = self.stepper.start(state.time, density)
        self.state.step = state.step
        return before - self.operator.integral(self.state.density)

    def density(self) -> Array:
        """ρ on the domain's block of nodes."""
        return self.patch.push(self.state.density)

    def frame(self) -> Frame:
        return Frame(self.density(), self.cavity)

    def flux(self) -> dict[str, float]:
        """The net inflow of ∫ρ per unit time through each fixed boundary."""
        inflow = allreduce(self.patch.comm, self.state.rate.sources[1:])
        return dict(zip(self.problem.fixed, inflow.tolist(), strict=True))

    def iterations(self) -> list[int]:
        """Newton's and the linear solver's iterations since the last call."""
        counts = self._iterations + self.stepper.newton.take_counts()
        self._iterations[:] = 0
        return counts.tolist()
