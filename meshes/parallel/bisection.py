"""Sharing cells among ranks by recursive bisection, far sooner than a graph partitioner would."""

import numpy as np

from .blocks import Array, Comm, gather

_SAMPLES_PER_RANK = 4000
_ANGLES = np.linspace(-np.pi / 2, np.pi / 2, 48, endpoint=False)


def _sample(comm: Comm, points: Array) -> Array:
    """A random one, since a regular one would fall in step with a regular grid."""
    stride = max(1, comm.allreduce(len(points)) // (_SAMPLES_PER_RANK * comm.size))
    rng = np.random.default_rng(comm.rank)
    return gather(comm, points[rng.choice(len(points), len(points) // stride, replace=False)])


def _cut(sample: Array, busy: Array, share: float) -> tuple[Array, float]:
    """A plane with that `share` of the sample below it, and nearly that of the `busy` points."""
    longest = np.argsort(-sample.std(axis=0), kind="stable")
    angles = _ANGLES if len(busy) and len(longest) > 1 else np.zeros(1)
    # The slight tilt lets the cut run through a plane of cells that share a coordinate.
    directions = np.tile(1e-4 * 0.01 ** np.arange(sample.shape[1]), (len(angles), 1))
    directions[:, longest[0]] += np.cos(angles)
    directions[:, longest[1:2]] += np.sin(angles)[:, None]
    along = directions @ sample.T
    cuts = np.quantile(along, share, axis=1)
    uneven = np.abs((busy @ directions.T < cuts).sum(axis=0) / max(len(busy), 1) - share)
    spread = along.std(axis=1)  # across a short side, the cut is long
    best = np.argmin(uneven - 0.03 * np.log(spread + 1e-300))
    return directions[best], cuts[best]


def bisect(comm: Comm, midpoints: Array, busy: Array) -> Array:
    """A rank for each cell. The `busy` points, where work begins, are shared evenly too."""
    ranks = np.zeros(len(midpoints), dtype=np.int32)
    pending = [(_sample(comm, midpoints), _sample(comm, busy), np.arange(len(ranks)), 0, comm.size)]
    while pending:
        sample, busy, cells, first, count = pending.pop()
        if count == 1 or len(sample) < 2:
            ranks[cells] = first
            continue
        half = count // 2
        direction, cut = _cut(sample, busy, half / count)
        mine = midpoints if len(cells) == len(ranks) else midpoints[cells]
        a, b, c = (points @ direction < cut for points in (sample, busy, mine))
        pending.append((sample[a], busy[b], cells[c], first, half))
        pending.append((sample[~a], busy[~b], cells[~c], first + half, count - half))
    return ranks
