"""A density on a domain, on its way through time and treatment."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from meshes.domain import ALL
from meshes.grid import Grid
from meshes.parallel import Array, anywhere, largest, total
from meshes.patch import Patch

from ..model.frame import Frame
from ..model.problem import Problem
from ..model.treatment import Chemotherapy, Radiation, Resection
from . import reach
from .operator import Operator, Rate
from .stepper import State, Step, Stepper


@dataclass
class Snapshot:
    """All that a run's future depends on, in a form that is the same on any number of ranks.

    Attributes:
        arrays: blocks. On nodes: density, rate, acceleration, and survival_<k> for each course of
            radiation under way. On cells: the flags cavity and region, if there are any.
        numbers: time, step, floor and misses.
        sources: those of the rate, summed over ranks.
    """

    arrays: dict[str, Array]
    numbers: dict[str, float] = field(default_factory=lambda: {"time": 0.0, "misses": 0})
    sources: list[float] = field(default_factory=list)


class Simulation:
    """Solves a problem from a snapshot, which at the start holds only the density."""

    def __init__(self, problem: Problem, start: Snapshot) -> None:
        self.problem, domain = problem, problem.domain
        self._drugs = [t for t in problem.treatments if isinstance(t, Chemotherapy)]
        self._iterations = np.zeros(2, dtype=int)
        self._survival = {k: a for k, a in start.arrays.items() if k.startswith("survival")}
        self._misses = int(start.numbers["misses"])
        self.cavity, self.region = (
            start.arrays[k] > 0 if k in start.arrays else None for k in ("cavity", "region")
        )
        self._growth = 0.0
        if problem.restrict and not problem.steady and reach.worth_restricting(domain):
            self._growth = largest(domain.comm, problem.model.growth_on(domain))
            if "rate" not in start.arrays:
                self._find_region(start)
        self._build(start)

    def _find_region(self, now: Snapshot) -> None:
        problem, known = self.problem, self.region
        assert isinstance(problem.domain, Grid)
        left = problem.saved_times[-1] - now.numbers["time"]
        found = reach.reachable(
            problem.model, problem.domain, now.arrays["density"], self._growth, left, self._misses
        )
        self.region = found if found is None or known is None else found | known

    def _build(self, now: Snapshot) -> None:
        cells = ALL if self.region is None else np.flatnonzero(self.region)
        self.patch = patch = Patch(self.problem.domain, cells)
        self._assemble()
        density, numbers = patch.pull(now.arrays["density"]), now.numbers
        if "rate" not in now.arrays:
            self.state = self.stepper.start(numbers["time"], density)
            return
        sources = np.array(now.sources) * (patch.comm.rank == 0)
        rate, acceleration = (
            Rate(patch.pull(now.arrays["rate"]), sources),
            patch.pull(now.arrays["acceleration"]),
        )
        self.state = State(
            numbers["time"], density, rate, acceleration, numbers["floor"], numbers["step"]
        )

    def _assemble(self) -> None:
        problem = self.problem
        self.operator = Operator(problem.model, self.patch, problem.fixed, self.cavity)
        exposure = self._exposure if self._drugs else None
        self.stepper = Stepper(self.operator, problem.tolerance, problem.step, exposure)

    def _exposure(self, start: float, elapsed: Array) -> Array:
        return np.sum([drug.exposure(start, elapsed) for drug in self._drugs], axis=0)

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
        numbers = {
            "time": state.time,
            "step": state.step,
            "floor": state.floor,
            "misses": self._misses,
        }
        return Snapshot(arrays, numbers, total(self.patch.comm, state.rate.sources).tolist())

    def _feels_the_wall(self, slack: float = 1.0) -> bool:
        if self.region is None:
            return False
        comm, density = self.patch.comm, self.state.density
        left = self.problem.saved_times[-1] - self.state.time
        limit = reach.negligible(largest(comm, density), self._growth, left)
        return anywhere(comm, density[self.operator.rim] > slack * limit)

    def outgrown(self) -> list[str]:
        """A warning if the region was laid out for an end so much earlier that it may show."""
        text = (
            "The run so far left out densities too low to matter by its earlier end. By this one "
            "they may change ρ by over 1e-4. To be sure, run it anew to the later end."
        )
        return [text] if self._feels_the_wall(1e-4 / reach.ERROR) else []

    def steps(self, until: float) -> Iterator[Step]:
        """Advance to the time `until`, pausing after each step."""
        while self.state.time < until:
            before = copy.copy(self.state)
            step = self.stepper.advance(self.state, until)
            if not self._feels_the_wall():
                yield step
                continue
            self.state, self._misses = before, self._misses + 1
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
            if anywhere(domain.comm, cavity):
                self.cavity = cavity if self.cavity is None else cavity | self.cavity
                self.close()
                self._assemble()
                density = np.where(self.operator.removed, 0, density)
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
        inflow = total(self.patch.comm, self.state.rate.sources[1:])
        return dict(zip(self.problem.fixed, inflow.tolist(), strict=True))

    def iterations(self) -> list[int]:
        """Newton's and the linear solver's iterations since the last call."""
        counts = self._iterations + self.stepper.newton.take_counts()
        self._iterations[:] = 0
        return counts.tolist()
