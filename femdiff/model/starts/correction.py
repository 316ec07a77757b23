"""Correcting a density until its cells lie on the right side of each outline.

Averaging over the cells around a node rounds off the corners of a rough outline, and wears thin
rims away. The correction descends on Σ |cell| (excess of the cell's mean ρ over its bounds)².
"""

from collections.abc import Sequence

import numpy as np

from meshes import Domain, Image
from meshes.parallel import Array, any_rank

Outlines = Sequence[tuple[Image, float]]  # each part, and the density on its outline, lowest first
_GENTLE_STEPS = 30
_MOST_STEPS = 400
_SLACK = 5e-4  # well within the margins of the bounds


def _bounds(domain: Domain, cells: Array, outlines: Outlines) -> tuple[Array, Array]:
    """For each cell's mean. Unless cells are finer than voxels, one that is halved is left free."""
    low, high = np.zeros(len(cells)), np.ones(len(cells))
    for part, level in outlines:
        inside = domain.cell_values(part, cells)
        finer = domain.uniform and domain.spacing < 0.99 * part.voxel_size.prod() ** (1 / 3)
        out, within = (0.49, 0.49) if finer and domain.dimension == 3 else (0.3, 0.7)
        low = np.where(inside > within, np.maximum(low, level + 0.01 * (1 - level)), low)
        high = np.where(inside < out, np.minimum(high, 0.98 * level), high)
    return low, high


class _Misfit:
    """How far the means of some cells lie outside their bounds."""

    def __init__(self, domain: Domain, cells: Array, low: Array, high: Array) -> None:
        self._nodes = domain.connectivity(cells)
        self._low = low
        self._high = high
        self._route = domain.to_nodes(self._nodes.ravel())
        self._shares = domain.shares(cells)
        self._weights = domain.weights

    def at_cells(self, density: Array) -> Array:
        mean = self._route.pull(density).reshape(self._nodes.shape).mean(axis=1)
        return mean.clip(self._low, self._high) - mean

    def at_nodes(self, misfit: Array) -> Array:
        return self._route.push((self._shares * misfit[:, None]).ravel()) / self._weights


def _open(cells: Array, cavity: Array | None) -> Array:
    return cells if cavity is None else cells[~cavity[cells]]


def _insist(
    domain: Domain, density: Array, wrong: Array, outlines: Outlines, cavity: Array | None
) -> Array:
    """Meet the bounds around the `wrong` cells by Nesterov's method, the core's before all.

    A continuous density cannot fall from the core's level to below the tumour's within one cell,
    so the cells beside the core are allowed to count as tumour.
    """
    movable = domain.lump(1.0, domain.touching(domain.lump(1.0, wrong) > 0)) > 0
    cells = _open(domain.touching(movable), cavity)
    core, level = outlines[-1]
    low, high = _bounds(domain, cells, outlines)
    if len(outlines) > 1:
        near = domain.touching(domain.lump(1.0, cells) > 0)
        in_core = domain.lump(1.0, near[domain.cell_values(core, near) > 0.7]) > 0
        beside = domain.at_vertices(in_core, cells).any(axis=1)
        high = np.where(beside, np.maximum(high, 0.98 * level), high)
    misfit = _Misfit(domain, cells, low, high)
    ahead = density
    for k in range(_MOST_STEPS):
        excess = misfit.at_cells(ahead)
        if not any_rank(domain.comm, np.abs(excess) > _SLACK):
            return ahead
        before = density
        density = (ahead + movable * misfit.at_nodes(excess)).clip(0, 1)
        ahead = (density + k / (k + 3) * (density - before)).clip(0, 1)
    return density


def fit_outlines(domain: Domain, density: Array, outlines: Outlines, cavity: Array | None) -> Array:
    """The cells of a `cavity` have no bounds to meet."""
    cells = _open(domain.touching(density > outlines[0][1] / 100), cavity)
    misfit = _Misfit(domain, cells, *_bounds(domain, cells, outlines))
    for _ in range(_GENTLE_STEPS):
        density = (density + 1.5 * misfit.at_nodes(misfit.at_cells(density))).clip(0, 1)
    wrong = cells[np.abs(misfit.at_cells(density)) > _SLACK]
    # Tetrahedra outnumber their nodes fivefold, so there not every cell can have its way.
    if domain.uniform and any_rank(domain.comm, len(wrong)):
        return _insist(domain, density, wrong, outlines, cavity)
    return density
