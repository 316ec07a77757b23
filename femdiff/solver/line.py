"""The solver's own elements and steps on a line or a radius, for the many solves of a fit.

It has no error control, no treatment and no uneven tissue, and clips ρ to its bounds.
"""

from collections.abc import Mapping

import numpy as np

from meshes import Domain
from meshes.parallel import Array

from ..model.laws import Law
from ..native import loops

_DENSITIES = np.linspace(0, 1, 513)


class Line:
    """A grid of intervals that one rank holds, with the density `fixed` on some of its ends."""

    def __init__(self, domain: Domain, fixed: Mapping[str, float]) -> None:
        self.position = domain.points[:, 0].copy()
        self._mass = domain.weights.copy()
        self._links = domain.shares().sum(axis=1) / np.diff(self.position) ** 2
        self._levels = np.full(len(self.position), np.nan)
        for name, density in fixed.items():
            self._levels[domain.boundary(name)] = density

    def solve(self, law: Law, growth: float, start: Array, times: Array) -> Array | None:
        """ρ at each node, with a row for each of `times`, which are the steps; None on failure."""
        held = np.isfinite(self._levels)
        count = len(start)
        frames = np.empty((len(times), count))
        work = np.empty((7, count))
        frames[0] = np.where(held, self._levels, start)
        grid = count, self._mass, self._links, held.view(np.uint8)
        table = len(_DENSITIES) - 1, law.potential(_DENSITIES), law(_DENSITIES)
        solved = loops(__file__).march(*grid, growth, *table, len(times), times, frames, work)
        return frames if solved else None
