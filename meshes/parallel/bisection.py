"""Sharing cells among ranks by recursive bisection, far sooner than a graph partitioner would."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .blocks import Array, Comm, gather, shared_out

_SAMPLES_PER_RANK = 4000
_DIRECTIONS = {2: 48, 3: 150}  # that are tried, by the number of axes
_MOST_UNEVEN = 0.05  # in the share of all cells, at one cut
_SHORT_CUTS = 0.01  # the unevenness that is worth a cut e times shorter


class _Part(NamedTuple):
    stages: list[Array]  # its share of the samples
    cells: Array  # its share of this rank's cells
    ranks: range  # that will hold it


def _sample(comm: Comm, points: Array) -> Array:
    """A random one, since a regular one would fall in step with a regular grid."""
    stride = max(1, comm.allreduce(len(points)) // (_SAMPLES_PER_RANK * comm.size))
    rng = np.random.default_rng(comm.rank)
    return gather(comm, points[rng.choice(len(points), len(points) // stride, replace=False)])


def _stages(comm: Comm, midpoints: Array, busy: Array) -> list[Array]:
    """Samples of all cells, of the `busy` points, and of where the work will be in between."""
    whole, first = _sample(comm, midpoints), _sample(comm, busy)
    if not len(first):
        return [whole]
    share = min(1, np.sqrt(comm.allreduce(len(busy)) / comm.allreduce(len(midpoints))))
    middle = first.mean(axis=0)
    reach = np.quantile(np.linalg.norm(whole - middle, axis=1), share)
    squares = sum((x - c) ** 2 for x, c in zip(midpoints.T, middle, strict=True))
    return [whole, first, _sample(comm, midpoints[squares <= reach**2])]


def _directions(axes: int) -> Array:
    """Unit vectors, evenly spread over half of the circle or sphere."""
    turns = (np.arange(_DIRECTIONS[axes]) + 0.5) / _DIRECTIONS[axes]
    if axes == 2:
        return np.column_stack([np.cos(np.pi * turns), np.sin(np.pi * turns)])
    angles, radii = np.pi * (3 - np.sqrt(5)) * np.arange(len(turns)), np.sqrt(1 - turns**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), turns])


def _cut(stages: list[Array], share: float) -> tuple[Array, float]:
    """A plane with nearly that `share` of each stage below it."""
    whole = stages[0]
    axes = stages[0].shape[1]
    stages = [points for points in stages if len(points)]
    if len(stages) == 1 or axes == 1:
        # The slight tilt lets the cut run through a plane of cells that share a coordinate.
        direction = 1e-4 * 0.01 ** np.arange(axes) + np.eye(axes)[np.argmax(whole.std(axis=0))]
        return direction, np.quantile(whole @ direction, share)
    directions = _directions(axes)
    along = [np.sort(directions @ x[:: max(1, len(x) // _SAMPLES_PER_RANK)].T) for x in stages]
    cuts = np.column_stack([x[:, int(share * x.shape[1])] for x in along])
    cuts = np.column_stack([cuts, cuts.mean(axis=1)])
    below = np.array([[*map(np.searchsorted, x, cuts)] for x in along], float)
    uneven = np.abs(below / np.reshape([x.shape[1] for x in along], (-1, 1, 1)) - share)
    uneven[0] /= 2  # every step waits for the busy nodes, but the rest is only set up
    spread = along[0].std(axis=1, keepdims=True)  # across a short side, the cut is long
    cost = uneven.max(axis=0) - _SHORT_CUTS * np.log(spread + 1e-300)
    cost[uneven[0] > _MOST_UNEVEN / 2] = np.inf
    best = np.unravel_index(np.argmin(cost), cost.shape)
    return directions[best[0]], cuts[best]


def bisect(comm: Comm, midpoints: Array, busy: Array) -> Array:
    """A rank for each cell. The `busy` points, from which work spreads, are shared evenly too."""
    ranks = np.zeros(len(midpoints), dtype=np.int32)
    parts = [_Part(_stages(comm, midpoints, busy), np.arange(len(ranks)), range(comm.size))]
    while parts := [part for part in parts if len(part.ranks) > 1 and len(part.stages[0]) > 1]:
        cuts = [partial(_cut, p.stages, len(p.ranks) // 2 / len(p.ranks)) for p in parts]
        halves = []
        for part, (direction, cut) in zip(parts, shared_out(comm, cuts), strict=True):
            mine = midpoints if len(part.cells) == len(ranks) else midpoints[part.cells]
            below = mine @ direction < cut
            half = len(part.ranks) // 2
            ranks[part.cells[~below]] = part.ranks[half]
            lower = [x[x @ direction < cut] for x in part.stages]
            upper = [x[x @ direction >= cut] for x in part.stages]
            halves.append(_Part(lower, part.cells[below], part.ranks[:half]))
            halves.append(_Part(upper, part.cells[~below], part.ranks[half:]))
        parts = halves
    return ranks
