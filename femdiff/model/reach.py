"""The part of a grid that a tumour can reach, so that only that is meshed and assembled.

The estimate here need not be right, and does not change the answer. When the live nodes would reach
the rim of the region, the solver has it widened and takes the step again.

Dilations are plain NumPy, since importing SciPy's would take longer.
"""

import itertools
import math

import numpy as np
from mpi4py import MPI

from meshes import Domain
from meshes.cells import DIMENSION
from meshes.domain import Cells
from meshes.grid import Grid
from meshes.parallel import Array, allreduce, block, largest, raise_on_all_ranks

from .laws import Law
from .paths import path_costs
from .problem import Problem
from .system.survey import SystemKinetics

ERROR = 8e-7  # the most that the wall of the live nodes may change ρ by
_FEWEST_CELLS = 20_000
_BLOCKS = 400_000
_ROOM = 8  # layers of cells, for the margin of the live nodes and for tails on a coarse grid
_MOST = 0.7  # of the cells; beyond this the whole domain is used


def flags_of(domain: Domain, cells: Cells) -> Array | None:
    """A choice of cells as a region."""
    if isinstance(cells, slice):
        return None
    rows = block(domain.cell_count, domain.comm)
    flags = np.zeros(rows.stop - rows.start, dtype=bool)
    flags[cells] = True
    return flags


def restricted(problem: Problem) -> bool:
    """Whether only the nodes that the tumour reaches are to be solved on."""
    domain = problem.domain
    large = DIMENSION[domain.cell_type] > 1 and domain.cell_count >= _FEWEST_CELLS
    if not (problem.numerics.restrict and large) or problem.steady:
        return False
    if isinstance(problem.kinetics, SystemKinetics) and problem.kinetics.rest is None:
        return False
    return not (problem.is_forced or problem.kinetics.is_singular or problem.model.motility_moves)


def wall_limit(problem: Problem, peak: float, time: float) -> float:
    """The highest density that the wall of the live nodes may have at that time.

    It stays below `ERROR` until the end, and is as small beside the peak and the lowest threshold.
    """
    error = ERROR * min(peak, math.exp(-problem.kinetics.fastest * (problem.end - time)))
    return min(1e3 * problem.numerics.lowest_density, 1) * error


def first_live(problem: Problem, density: Array, time: float) -> Array:
    """The nodes whose density matters when a run begins."""
    return density > 0.01 * wall_limit(problem, largest(problem.domain.comm, density), time)


def _distance(law: Law, growth: float, peak: float, duration: float, spacing: float) -> float:
    """How far beyond the tumour's bulk the density comes to matter, where κ = 1."""
    edge = float(law(0.0))
    mean = float(law.potential(1.0))
    efolds = math.log(min(1, peak * math.exp(min(growth * duration, 700))) / ERROR) - 3
    efolds = max(efolds, 8)
    pulled = math.sqrt(4 * edge * duration * (growth * duration + efolds))
    pushed = math.sqrt(mean * growth) * duration + 2 * math.sqrt(mean * duration)
    return max(pulled, 0.85 * pushed + 0.3 * efolds * spacing)


def _dilated(flags: Array, times: int) -> Array:
    for _, axis in itertools.product(range(times), range(flags.ndim)):
        before = np.moveaxis(flags, axis, 0)
        flags = flags.copy()
        np.moveaxis(flags, axis, 0)[1:] |= before[:-1]
        np.moveaxis(flags, axis, 0)[:-1] |= before[1:]
    return flags


def reachable(
    problem: Problem, grid: Grid, density: Array, live: Array, duration: float, misses: int
) -> Array | None:
    """A flag for each cell that `density` may reach in `duration`; None for nearly all.

    Each of the `misses`, earlier estimates that fell short, makes this one wider.
    """
    comm = grid.comm
    peak = largest(grid.comm, density)
    if peak == 0 or problem.model.substances:  # which κ does not slow
        return None
    model = problem.model
    growth = problem.kinetics.fastest
    factor = max(2, math.ceil((math.prod(grid.shape) / _BLOCKS) ** (1 / len(grid.shape))))
    shape, blocks = grid.blocks(factor)

    def holding(nodes: Array) -> Array:
        flags = np.zeros(math.prod(shape), dtype=bool)
        flags[grid.node_blocks(nodes, factor)] = True
        comm.Allreduce(MPI.IN_PLACE, flags, MPI.LOR)
        return flags.reshape(shape)

    sums = [
        np.bincount(blocks, weights, math.prod(shape))
        for weights in (model.motility_on(grid), None)
    ]
    motility, count = allreduce(comm, sums).reshape(2, *shape)
    motility *= (2 if grid.tissue and grid.tissue.tensor else 1) / np.maximum(count, 1)
    slowness = 1 / np.sqrt(np.maximum(motility, 1e-12))
    distances = [_distance(law, growth, peak, duration, grid.spacing) for law in model.laws]
    limit = max(distances) * 1.2**misses
    bulk = holding(density > 0.2 * peak)
    with raise_on_all_ranks(comm):
        flags = path_costs(bulk, slowness, factor * grid.steps, limit) <= limit
    flags = _dilated(flags | holding(live), math.ceil(_ROOM / factor) + misses)
    region = flags.ravel()[blocks]
    return region if allreduce(comm, region.sum()) < _MOST * grid.cell_count else None
