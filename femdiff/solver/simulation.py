"""A density on a domain, on its way through time."""

from collections.abc import Iterator

from meshes.parallel import Array, total
from meshes.patch import Patch

from ..problem import Problem
from .operator import Operator
from .stepper import Step, Stepper


class Simulation:
    """Solves a problem from `density`, which is given on the domain's block of nodes."""

    def __init__(self, problem: Problem, density: Array) -> None:
        self.problem = problem
        self.patch = Patch(problem.domain)
        self.operator = Operator(problem.model, self.patch, problem.fixed)
        self.stepper = Stepper(self.operator, problem.tolerance, problem.step)
        self.state = self.stepper.start(0.0, self.patch.pull(density))

    def close(self) -> None:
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
            self.stepper.newton.linear_iterations += iterations
        self.state = self.stepper.start(float("inf"), density)

    def density(self) -> Array:
        """ρ on the domain's block of nodes."""
        return self.patch.push(self.state.density)

    def flux(self) -> dict[str, float]:
        """The net inflow of ∫ρ per unit time through each fixed boundary."""
        inflow = total(self.patch.comm, self.state.rate.sources[1:])
        return dict(zip(self.problem.fixed, inflow.tolist(), strict=True))

    def iterations(self) -> tuple[int, int]:
        """Newton's and the linear solver's iterations since the last call."""
        newton = self.stepper.newton
        counts = newton.iterations, newton.linear_iterations
        newton.iterations = newton.linear_iterations = 0
        return counts
