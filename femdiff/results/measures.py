"""The size of a tumour, as the field reports it."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from meshes.parallel import Array, allreduce, raise_on_all_ranks, smallest

from ..model.volumes import Volumes

if TYPE_CHECKING:
    from ..solver.simulation import Simulation

_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}
_volumes = WeakKeyDictionary["Matrices", Volumes]()


def column(quantity: str, threshold: float) -> str:
    return f"{quantity}_{float(threshold)}"


def measure(
    simulation: "Simulation", thresholds: Sequence[float] | None = None
) -> dict[str, float]:
    """The columns of the series that depend on the present state alone.

    The `thresholds` are by default the problem's.
    """
    problem, patch, operator = simulation.problem, simulation.patch, simulation.operator
    comm, domain, density = patch.comm, problem.domain, simulation.state.density
    row = {
        "time": simulation.state.time,
        "mass": operator.integral(density),
        "min": smallest(comm, density) if simulation.region is None else 0.0,
        "max": operator.highest(density),
    }
    if problem.capacity:
        row["cells"] = problem.capacity * row["mass"]
    if thresholds := thresholds or problem.output.thresholds:
        matrices, whole = operator.matrices, patch.with_ghosts(density)
        if matrices not in _volumes:
            with raise_on_all_ranks(comm):
                cells = domain.cell_type, patch.dofs, matrices.cell_measures
                _volumes[matrices] = Volumes(*cells, len(whole))
        gauge, runs = _volumes[matrices], operator.live.runs
        with_ghosts = np.vstack([runs, [len(density), len(whole)]])
        found = [
            (gauge.above(t, whole, with_ghosts), gauge.mass_below(t, density, runs, matrices.mass))
            for t in thresholds
        ]
        volumes, beyond = allreduce(comm, found).T
        diameters = 2 * (volumes / _UNIT_BALL[domain.dimension]) ** (1 / domain.dimension)
        for name, values in (("volume", volumes), ("diameter", diameters), ("beyond", beyond)):
            row.update(
                (column(name, t), v) for t, v in zip(thresholds, values.tolist(), strict=True)
            )
    row.update((f"flux_{name}", flux) for name, flux in simulation.flux().items())
    return row


def growth_speed(series: Mapping[str, Array], threshold: float, since: float) -> float | None:
    """The slope of the equivalent diameter in the last tenth of the run, from `since` on."""
    time, diameter = series["time"], series[column("diameter", threshold)]
    start = max(since, 0.9 * time[-1])
    if not start < time[-1] < math.inf:
        return None
    if diameter[-1] and not diameter[time >= start].all():
        return None  # it has only just reached the threshold, which is no speed of a front
    return float((diameter[-1] - np.interp(start, time, diameter)) / (time[-1] - start))
