"""The solver's own elements and steps on a line or a radius, for the many solves of a search.

It has no error control and no uneven tissue, and clips ρ to its bounds. Its terms are numbers or
formulas, and its boundaries plain.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from numbers import Real

import numpy as np

from meshes import Domain
from meshes.parallel import Array

from ..errors import SolverError
from ..model.boundaries import Boundary
from ..model.equation import Model
from ..model.events import Treatment
from ..model.formulas import AXES
from ..model.frame import Frame, open_weights
from ..model.laws import Law
from ..model.march import PlannedJumps, Step
from ..model.problem import Problem
from ..model.snapshot import Snapshot
from ..native import loops
from .generation import generate

_DENSITIES = np.linspace(0, 1, 513)


@lru_cache(1)
def _table(law: Law) -> tuple[int, Array, Array]:
    return len(_DENSITIES) - 1, law.potential(_DENSITIES), law(_DENSITIES)


class Line:
    """A grid of intervals that one rank holds."""

    def __init__(
        self, domain: Domain, boundaries: Sequence[Boundary], cavity: Array | None = None
    ) -> None:
        self._domain = domain
        self.position = domain.points[:, 0].copy()
        self._room = open_weights(domain, cavity)
        self._mass = np.where(self._room > 0, self._room, domain.weights)
        self._links = domain.shares().sum(axis=1) / np.diff(self.position) ** 2
        if cavity is not None:
            self._links[cavity] = 0
        self._levels = np.full(len(self.position), np.nan)
        for boundary in boundaries:
            assert boundary.is_plain
            flags = domain.boundary(boundary.name)
            self._levels[flags] = boundary.density(domain.points[flags], 0.0)

    def solve(self, model: Model, start: Array, times: Array) -> Array | None:
        """ρ at each node, with a row for each of `times`, which are the steps; None on failure."""
        held = np.isfinite(self._levels)
        count = len(start)
        frames = np.empty((len(times), count))
        work = np.empty((8, count))
        frames[0] = np.where(held, self._levels, start)
        arrays = {"room": self._room, AXES[0]: self.position}
        if model.uniform_growth is None:
            arrays["growth"] = self._domain.lump(model.growth_on(self._domain)) / self._mass
        code, arguments = generate(model.reaction_term, arrays, model.motility_term)
        links = self._links * (model.motility if isinstance(model.motility, Real) else 1)
        grid = count, self._mass, links, held.view(np.uint8)
        march = loops(__file__, code).march
        solved = march(*grid, arguments, *_table(model.law), len(times), times, frames, work)
        return frames if solved else None


class LineRun:
    """A `Line` as the engine of a march, with the problem's fixed step. It books no masses."""

    resumed = False
    _frame: Frame
    _line: Line

    def __init__(self, problem: Problem, start: Snapshot) -> None:
        self.problem = problem
        self.time = start.time
        self.plans: PlannedJumps = {}
        self._exposure = problem.exposure
        self.replace(start.frame)

    def frame(self) -> Frame:
        return self._frame

    def _advance(self, times: Array) -> None:
        frames = self._line.solve(self.problem.model, self._frame.density, self.time + times)
        if frames is None:
            raise SolverError("A step along the radius did not converge. Give a shorter time.step.")
        self._frame = Frame(frames[-1], self._frame.cavity)

    def steps(self, until: float) -> Iterator[Step]:
        """All of them as one. Drugs kill before and after each, by Strang's splitting."""
        length = until - self.time
        if length <= 0:
            return
        count = math.ceil(length / (self.problem.numerics.step or length))
        times = length / count * np.arange(count + 1)
        if self._exposure is None:
            self._advance(times)
        else:
            for begin, end in itertools.pairwise(times):
                half, whole = self._exposure(self.time + begin, (end - begin) * np.array([0.5, 1]))
                self.kill(math.exp(-half))
                self._advance(np.array([begin, end]))
                self.kill(math.exp(half - whole))
        self.time = until
        yield Step(length, np.zeros(1), 0, 0, 0)

    def settle(self) -> None:
        raise SolverError("A line has no solver for steady states.")

    def kill(self, survival: Array | float, treatment: Treatment | None = None) -> float:
        self._frame = Frame(self._frame.density * survival, self._frame.cavity)
        return 0.0

    def remove(self, cells: Array) -> float:
        density, cavity = self._frame
        cavity = cells if cavity is None else cells | cavity
        left = open_weights(self.problem.domain, cavity) > 0
        return self.replace(Frame(density * left, cavity))

    def replace(self, frame: Frame) -> float:
        self._frame = frame
        self._line = Line(self.problem.domain, self.problem.boundaries, frame.cavity)
        return 0.0
