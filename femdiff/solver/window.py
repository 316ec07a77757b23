"""The part of a domain that a run solves on: its live nodes, within a region of cells."""

from enum import Enum, auto

import numpy as np

from meshes.grid import Grid
from meshes.parallel import Array

from ..model import reach
from ..model.problem import Problem
from ..model.snapshot import Snapshot, WindowState
from .discretisation import Discretisation
from .live import THIN
from .stepper import State
from .workspace import Workspace


class Wall(Enum):
    """How the wall of the live nodes stands to the tumour after a step."""

    CLEAR = auto()
    REACHED = auto()  # more nodes have woken, and the step must be taken again
    NO_ROOM = auto()  # the region must be widened first


def _on_wall(operator: Discretisation, state: State, later: float) -> float:
    now, rate = (
        operator.activity(each, state.time) for each in (state.density, state.rate.density)
    )
    return operator.live.on_wall(now, rate, later)


class Window:
    """Keeps the wall ahead of the tumour. The attributes are those of `WindowState`."""

    def __init__(self, problem: Problem, state: WindowState) -> None:
        self._problem = problem
        self.region = state.region
        self.misses = state.misses
        self.margin = state.margin or 0

    def open(self, start: Snapshot, workspace: Workspace) -> Array:
        """Choose the first live nodes, and a region that holds them."""
        problem = self._problem
        domain = self._problem.domain
        density = start.frame.density
        live = start.window.live
        if live is None:
            live = reach.first_live(problem, density, start.time)
        for boundary in (each for each in problem.boundaries if each.takes_room):
            if boundary.density(np.zeros((1, domain.axes)), start.time)[0] > 0:
                live = live | domain.boundary(boundary.name)
        if patch := workspace.patch_around(domain, live):
            self.region = reach.flags_of(domain, patch.cells)
        else:
            self.widen(density, live, start.time)
        return live

    def widen(self, density: Array, live: Array, time: float) -> None:
        """Add to the region what the tumour may reach by the end."""
        domain = self._problem.domain
        left = self._problem.end - time
        if not isinstance(domain, Grid):
            return
        region = reach.reachable(self._problem, domain, density, live, left, self.misses)
        if region is not None and self.region is not None:
            region |= self.region
        self.region = region

    def _limit(self, operator: Discretisation, state: State) -> float:
        peak = operator.highest(state.density)
        return reach.wall_limit(self._problem, peak, state.time)

    def _wake(self, operator: Discretisation, state: State, limit: float, stride: float) -> Wall:
        activity = operator.activity(state.density, state.time)
        woken = operator.live.keep_ahead(activity, limit, self.margin, stride)
        if woken is None:
            return Wall.NO_ROOM
        self.margin, reached = woken
        return Wall.REACHED if reached else Wall.CLEAR

    def before_first_step(self, operator: Discretisation, state: State) -> Wall:
        return self._wake(operator, state, self._limit(operator, state), 0)

    def after_step(
        self, operator: Discretisation, state: State, last: float, coming: float
    ) -> Wall:
        """Wake the nodes that the next step needs. The last step and that have these lengths."""
        limit = self._limit(operator, state)
        soon = _on_wall(operator, state, 2 * coming)
        if self.margin <= THIN and soon < limit:
            self.margin = 0  # the wall can stay where it is
            return Wall.CLEAR
        return self._wake(operator, state, limit, min(max(coming / last, 1), 2))

    def outgrown(self, operator: Discretisation, state: State) -> bool:
        """Whether the live nodes were chosen for so early an end that ρ may change by 1e-4."""
        limit = 1e-4 / reach.ERROR * self._limit(operator, state)
        return _on_wall(operator, state, 0) > limit
