"""The size of a tumour that is being solved for."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from meshes.parallel import Array, allreduce, smallest

from ..results.measures import column, column_of
from .mass_effect import figures_of

if TYPE_CHECKING:
    from ..solver.engine import MeshRun

_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}


def _volumes(run: "MeshRun", density: Array, thresholds: Sequence[float]) -> Array:
    gauge = run.operator.matrices.volumes
    whole = run.patch.with_ghosts(density)
    runs = np.vstack([run.operator.live.runs, [len(density), len(whole)]])
    local = [gauge.above(threshold, whole, runs) for threshold in thresholds]
    return allreduce(run.patch.comm, local).clip(0)  # rounding can go below


def _sizes(run: "MeshRun", density: Array, thresholds: Sequence[float]) -> dict[str, float]:
    matrices = run.operator.matrices
    runs = run.operator.live.runs
    volumes = _volumes(run, density, thresholds)
    dimension = run.problem.domain.dimension
    below = [matrices.volumes.mass_below(t, density, runs, matrices.mass) for t in thresholds]
    sizes = {
        "volume": volumes,
        "diameter": 2 * (volumes / _UNIT_BALL[dimension]) ** (1 / dimension),
        "beyond": allreduce(run.patch.comm, below).clip(0),
    }
    return {
        column(quantity, threshold): value
        for quantity, values in sizes.items()
        for threshold, value in zip(thresholds, values.tolist(), strict=True)
    }


def _of_fields(
    run: "MeshRun", masses: Array, thresholds: Sequence[float]
) -> Iterator[tuple[str, float]]:
    problem = run.problem
    operator = run.operator
    values = run.state.density
    least, largest = operator.extremes(values)
    for quantity, found in (("mass", masses), ("min", least), ("max", largest)):
        yield from ((column_of(name, quantity), x) for name, x in problem.by_name(found).items())
    for k, population in enumerate(problem.model.populations if thresholds else ()):
        volumes = _volumes(run, operator.cells(values, k), thresholds)
        for threshold, volume in zip(thresholds, volumes.tolist(), strict=True):
            yield column_of(population.name, column("volume", threshold)), volume


def measure(
    run: "MeshRun", thresholds: Sequence[float], capacity: float | None = None
) -> dict[str, float]:
    """The columns of the series that depend on the present state alone."""
    problem = run.problem
    operator = run.operator
    masses = operator.integral(run.state.density)
    highest = operator.highest(run.state.density)
    density = operator.cells(run.state.density)
    row = {
        "time": run.time,
        "mass": problem.of_cells(masses),
        "min": 0.0 if run.patch.partial else smallest(operator.comm, density),
        "max": highest,
    }
    if capacity:
        row["cells"] = capacity * row["mass"]
    if thresholds:
        row |= _sizes(run, density, thresholds)
    fluxes = {f"flux_{name}": flux for name, flux in run.flux().items()}
    row.update((key, problem.of_cells(flux)) for key, flux in fluxes.items())
    if problem.body and run.deformation:
        figures = figures_of(problem.body, run.deformation)
        row.update((column_of("mechanics", key), value) for key, value in figures.items())
    if problem.system:
        row.update(_of_fields(run, masses, thresholds))
    for key, flux in fluxes.items():
        row.update((column_of(name, key), own) for name, own in problem.by_name(flux).items())
    return row
