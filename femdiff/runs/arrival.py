"""The order in which an untreated tumour would reach each node.

A plan of radiotherapy reaches far beyond the visible tumour, where the density is too low to be
resolved. The time at which the visible front arrives ranks the same tissue, and is resolved.
"""

from dataclasses import replace

import numpy as np

from meshes.parallel import allreduce

from ..model.frame import Frame
from ..model.march import Step, march
from ..model.problem import Problem
from ..model.snapshot import Snapshot
from ..solver.engine import MeshRun, frames_of
from ..solver.workspace import Workspace

_STRETCH, _MOST_STRETCHES = 12, 10  # in units of 1/r, so that each solves only a part of the brain
_TINY = 1e-100


def _untreated(problem: Problem, end: float) -> Problem:
    tolerance = max(problem.numerics.tolerance, 1e-3)
    return replace(problem, times=[end], treatments=()).with_numerics(tolerance=tolerance)


def grown(problem: Problem, start: Frame, duration: float) -> Frame:
    """The state after that long without treatment."""
    return frames_of(_untreated(problem, duration), start)[duration] if duration else start


def priority(problem: Problem, start: Frame, level: float, volume: float) -> Frame:
    """A positive number on each node, which is higher the sooner ρ reaches `level` there.

    The tumour grows until it fills `volume`. Nodes that it fills from the start, or never, are
    ranked among themselves by their density.
    """
    domain = problem.domain
    growth = problem.kinetics.typical
    duration = _STRETCH / growth if growth else problem.end
    arrival = np.where(start.density >= level, 0, np.inf)
    workspace = Workspace()
    density = start.density
    now = filled = 0.0
    for _ in range(_MOST_STRETCHES if growth else 1):
        before = filled
        reached = Snapshot(Frame(density, start.cavity), now)
        with MeshRun(_untreated(problem, now + duration), reached, workspace) as run:
            for step in (event for event in march(run) if isinstance(event, Step)):
                last = density
                density = run.frame().density
                now = run.time
                new = np.flatnonzero((density >= level) & np.isinf(arrival))
                low, high = (np.log(np.maximum(d[new], _TINY) / level) for d in (last, density))
                arrival[new] = now - step.length * high / (high - low)
                filled = float(allreduce(domain.comm, domain.weights[np.isfinite(arrival)].sum()))
                if filled >= volume:
                    break
        if filled >= volume or 0 < filled == before:
            break
    never = 1 - 0.9 * np.log(np.clip(density / level, _TINY, 1)) / np.log(_TINY)
    ranks = np.where(np.isinf(arrival), never, 2 - arrival / now)
    return Frame(ranks + np.maximum(start.density - level, 0), start.cavity)
