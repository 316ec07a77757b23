"""The size of a tumour that is being solved for."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from meshes.parallel import allreduce, smallest

from ..results.measures import column

if TYPE_CHECKING:
    from ..solver.engine import MeshRun

_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


def measure(
    run: "MeshRun", thresholds: Sequence[float], capacity: float | None = None
) -> dict[str, float]:
    """The columns of the series that depend on the present state alone."""
    operator, density = run.operator, run.state.density
    row = {
        "time": run.time,
        "mass": operator.integral(density),
        "min": 0.0 if run.patch.partial else smallest(operator.comm, density),
        "max": operator.highest(density),
    }
    if capacity:
        row["cells"] = capacity * row["mass"]
    if thresholds:
        gauge, mass = operator.matrices.volumes, operator.matrices.mass
        whole = run.patch.with_ghosts(density)
        runs = operator.live.runs
        with_ghosts = np.vstack([runs, [len(density), len(whole)]])
        local = [
            (gauge.above(t, whole, with_ghosts), gauge.mass_below(t, density, runs, mass))
            for t in thresholds
        ]
        volumes, beyond = allreduce(operator.comm, local).T.clip(0)  # rounding can go below
        dimension = run.problem.domain.dimension
        diameters = 2 * (volumes / _UNIT_BALL[dimension]) ** (1 / dimension)
        for name, values in (("volume", volumes), ("diameter", diameters), ("beyond", beyond)):
            for threshold, value in zip(thresholds, values.tolist(), strict=True):
                row[column(name, threshold)] = value
    row.update((f"flux_{name}", flux) for name, flux in run.flux().items())
    return row
