"""The measure of the part of a domain where ρ is at or above a threshold."""

from collections.abc import Sequence

import numpy as np

from meshes.cells import simplices
from meshes.parallel import Array


def fraction_above(values: Array, level: float) -> Array:
    """The part of each simplex where the linear function with these vertex values is ≥ `level`."""
    v = np.sort(values, axis=1) - level
    below = (v < 0).sum(axis=1)
    dim = v.shape[1] - 1
    fraction = (below == 0).astype(float)
    # A lone vertex on one side cuts off a small simplex, whose edges are known parts of the whole.
    a = v[below == dim]
    fraction[below == dim] = np.prod(a[:, -1:] / (a[:, -1:] - a[:, :-1]), axis=1)
    a = v[below == 1]
    fraction[below == 1] = 1 - np.prod(a[:, :1] / (a[:, :1] - a[:, 1:]), axis=1)
    if dim == 3:  # two on each side: the part below is a prism, of three tetrahedra
        a, b, c, d = v[below == 2].T
        ac, ad, bc, bd = a / (a - c), a / (a - d), b / (b - c), b / (b - d)
        fraction[below == 2] = 1 - (ac * ad + ad * (1 - ac) * bc + (1 - ad) * bc * bd)
    return fraction


def volumes_above(
    thresholds: Sequence[float], cell_type: str, cells: Array, measures: Array, density: Array
) -> list[float]:
    """For each threshold, the measure above it within `cells`, cutting through those it crosses.

    `cells` has a column a cell.
    """
    split = simplices(cell_type)
    # One byte a node, and one pass over the cells, tell which thresholds each cell reaches.
    ordered = np.sort(thresholds)
    rank = np.zeros(len(density), dtype=np.min_scalar_type(len(ordered)))
    for threshold in ordered:
        rank += density >= threshold
    at_vertices = [rank.take(row, mode="clip") for row in cells]
    least, most = np.minimum.reduce(at_vertices), np.maximum.reduce(at_vertices)
    volumes = []
    for threshold in thresholds:
        k = int(np.searchsorted(ordered, threshold, side="right"))
        cut = np.flatnonzero((least < k) & (most >= k))
        parts = fraction_above(
            density[cells[:, cut].T][:, split].reshape(-1, split.shape[1]), threshold
        )
        inside = parts.reshape(-1, len(split)).mean(axis=1)
        volumes.append(float(measures @ (least >= k) + measures[cut] @ inside))
    return volumes
