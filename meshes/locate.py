"""Find the simplex that holds each of many points."""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from .parallel import Array

# A point on a curved wall lies just outside the straight cells. Up to this fraction of a cell
# beyond them, it is moved onto the nearest one.
MARGIN = 0.1
_CHUNK = 50_000


def _ranges(counts: Array) -> tuple[Array, Array]:
    """Every pair (i, k) with k < counts[i]."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def _candidates(low: Array, high: Array, points: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of pairs (box, point inside it), found through a uniform grid of buckets."""
    origin, extent = points.min(axis=0), np.ptp(points, axis=0)
    near = np.flatnonzero(((high >= origin) & (low <= origin + extent)).all(axis=1))
    if not len(near):
        return
    size = max(float(np.mean(high[near] - low[near])) / 2, float(extent.max()) / 200)
    shape = (extent // size).astype(int) + 1

    def bucket(x: Array) -> Array:
        return np.clip((x - origin) // size, 0, shape - 1).astype(int)

    keys = np.ravel_multi_index(tuple(bucket(points).T), shape)
    order = np.argsort(keys, kind="stable")
    filled = np.bincount(keys, minlength=int(shape.prod()))
    start = np.cumsum(filled) - filled
    first = bucket(low[near])
    widths = bucket(high[near]) - first + 1
    work = np.cumsum(widths.prod(axis=1) * max(1.0, float(filled[keys].mean())))
    for part in np.split(np.arange(len(near)), np.flatnonzero(np.diff(work // (40 * _CHUNK))) + 1):
        box, k = _ranges(widths[part].prod(axis=1))
        box = part[box]
        key = np.zeros(len(box), dtype=int)
        for axis, length in enumerate(shape):
            k, step = np.divmod(k, widths[box, axis])
            key = key * length + first[box, axis] + step
        pair, k = _ranges(filled[key])
        box, point = near[box[pair]], order[start[key[pair]] + k]
        for x, least, most in zip(points.T, low.T, high.T, strict=True):
            at = x[point]
            inside = np.flatnonzero((at >= least[box]) & (at <= most[box]))
            box, point = box[inside], point[inside]
        yield box, point


def locate(corners: Array, points: Array) -> tuple[Array, Array, Array]:
    """For each point: its simplex, its barycentric weights there, and how far outside it lies.

    `corners` has shape (simplices, vertices, space dimension). The distance is in cell widths:
    zero inside, and infinite for a point that is in none.
    """
    found = np.zeros(len(points), dtype=np.int64)
    weights = np.zeros((len(points), corners.shape[1]))
    outside = np.full(len(points), np.inf)
    if not len(corners) or not len(points):
        return found, weights, outside
    low, high = corners.min(axis=1), corners.max(axis=1)
    width = (high - low).max(axis=1)
    pad = MARGIN * width[:, None]
    for cell, point in _candidates(low - pad, high + pad, points):
        new = np.diff(cell, prepend=-1) != 0  # they come in order
        used = cell[new]
        which = np.cumsum(new) - 1
        edges = corners[used, 1:] - corners[used, :1]
        inverse = np.linalg.solve(edges @ edges.transpose(0, 2, 1), edges)
        offset = points[point] - corners[cell, 0]
        xi = np.einsum("nij,nj->ni", inverse[which], offset)
        barycentric = np.column_stack([1 - np.einsum("ni->n", xi), xi])
        distance = np.maximum(-reduce(np.minimum, barycentric.T), 0)
        if edges.shape[1] < edges.shape[2]:  # a surface or a curve: also the distance off it
            normal = offset - np.einsum("ni,nij->nj", xi, edges[which])
            distance = np.maximum(distance, np.linalg.norm(normal, axis=1) / width[cell])
        better = np.flatnonzero((distance <= MARGIN) & (distance < outside[point]))
        better = better[np.argsort(distance[better], kind="stable")]
        target, first = np.unique(point[better], return_index=True)
        best = better[first]
        found[target], outside[target] = cell[best], distance[best]
        clipped = np.maximum(barycentric[best], 0)
        weights[target] = clipped / clipped.sum(axis=1, keepdims=True)
    return found, weights, outside
