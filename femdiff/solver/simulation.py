"""A density on a domain, on its way through time and treatment."""

from collections.abc import Iterator

import numpy as np

from meshes.parallel import Array, anywhere, total
from meshes.patch import Patch

from ..model.treatment import Chemotherapy, Radiation, Resection
from ..problem import Problem
from ..results.frame import Frame
from .operator import Operator
from .stepper import Step, Stepper


class Simulation:
    """Solves a problem from `density`, which is given on the domain's block of nodes.

    Attributes:
        cavity: a flag for each cell of the block that has been resected; None before any is.
        survival: for each course of radiation under way, by its number, what a fraction spares.
    """

    def __init__(self, problem: Problem, density: Array) -> None:
        self.problem = problem
        self.cavity: Array | None = None
        self.survival: dict[int, Array] = {}
        self._drugs = [t for t in problem.treatments if isinstance(t, Chemotherapy)]
        self._iterations = np.zeros(2, dtype=int)
        self.patch = Patch(problem.domain)
        self._assemble()
        self.state = self.stepper.start(0.0, self.patch.pull(density))

    def _assemble(self) -> None:
        problem = self.problem
        self.operator = Operator(problem.model, self.patch, problem.fixed, self.cavity)
        exposure = self._exposure if self._drugs else None
        self.stepper = Stepper(self.operator, problem.tolerance, problem.step, exposure)

    def _exposure(self, start: float, elapsed: Array) -> Array:
        return np.sum([drug.exposure(start, elapsed) for drug in self._drugs], axis=0)

    def close(self) -> None:
        self._iterations += self.stepper.newton.take_counts()
        self.stepper.newton.close()

    def steps(self, until: float) -> Iterator[Step]:
        """Advance to the time `until`, pausing after each step."""
        while self.state.time < until:
            yield self.stepper.advance(self.state, until)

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
            if number not in self.survival:
                self.survival[number] = treatment.survival(domain, self.density(), self.cavity)
            density = density * self.patch.pull(self.survival[number])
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
