"""A reaction as the automaton's births and deaths: f = b(x) ρ (1 − ρ) − d(x, t) ρ."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..model.problem import Problem
from ..model.switches import after, before

SLICE = 0.02  # of ∫ d dt or of a drug's exposure, which kills at once
_PARTS = 8  # of the time between two stops, at least, where d changes in time


def refusal(key: str, what: str) -> InputError:
    return InputError(
        f"{key}: the automaton cannot represent {what}. Change that, or use `femdiff run`."
    )


@dataclass(frozen=True)
class Turnover:
    """At the `points` of the sites, which have that `growth`."""

    problem: Problem
    points: Array
    growth: Array

    def _rates(self, time: float) -> tuple[Array, Array]:
        """b and d."""
        term = self.problem.model.reaction_term
        key = "model.growth" if self.problem.model.reaction is None else "model.reaction"

        def reaction(rho: float) -> Array:
            return term.checked(rho, self.points, time, self.growth)

        deaths = -reaction(1.0)
        births = 4 * reaction(0.5) + 2 * deaths
        small = 1e-9 * max(np.abs(births).max(), np.abs(deaths).max())
        if np.abs(reaction(0.0)).max() > small:
            raise refusal(key, "a source, since only cells give birth or die")
        for rho in (1e-3, *np.linspace(0.03, 0.97, 14)):
            if np.abs(reaction(rho) - rho * (births * (1 - rho) - deaths)).max() > small:
                form = "b * rho * (1 - rho) - d * rho"
                raise refusal(key, f"a reaction other than births and deaths, {form}")
        if min(births.min(), deaths.min()) < -small:
            raise refusal(key, "a reaction whose rate of births or of deaths is negative")
        return births.clip(0), deaths * (deaths > small)

    def births(self) -> Array:
        """b, which must stay as it is."""
        first = self._rates(after(0.0))[0]
        for time in self.problem.sample_times():
            births, deaths = self._rates(max(before(time), after(0.0)))
            if not np.allclose(births, first, rtol=1e-8, atol=1e-9 * deaths.max()):
                raise refusal("model", "a rate of births that changes in time")
            if self.problem.steady and deaths.any():
                raise refusal("time.steady", "a steady state with deaths")
        return first

    def deaths(self) -> Iterator[tuple[float, Array | float]]:
        """Times and survivals: short spans of time, each with all of its deaths in its middle."""
        problem = self.problem
        constant = self._rates(0.0)[1] if problem.is_autonomous else None

        def rate(time: float) -> Array:
            return self._rates(time)[1] if constant is None else constant

        for start, end in itertools.pairwise([0.0, *problem.stops]):
            highest = max(rate(time).max() for time in (after(start), before(end)))
            if not highest:
                continue
            # Births between two slices bias the mass by as much as deaths do.
            count = math.ceil(max(highest, problem.kinetics.fastest) * (end - start) / SLICE)
            count = max(count, 1 if problem.is_autonomous else _PARTS)
            length = (end - start) / count
            survival = None
            for middle in start + length * (np.arange(count) + 0.5):
                if survival is None or constant is None:
                    survival = np.exp(-length * rate(middle))
                yield float(middle), survival if np.ptp(survival) else float(survival[0])
