"""The cost of the cheapest path to each voxel, by moves across faces, edges and corners."""

import math

import numpy as np

from meshes.parallel import Array

from ..native import loops


def path_costs(sources: Array, slowness: Array, steps: Array, limit: float = math.inf) -> Array:
    """∫ slowness ds from the flagged `sources`, in 2D or 3D; infinite beyond the `limit`.

    The rows of `steps` are the edges of a voxel. Not collective.
    """
    shape = (1,) * (3 - sources.ndim) + sources.shape
    moves = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    halves = np.linalg.norm(moves[:, -sources.ndim :] @ steps, axis=1) / 2
    slowness, costs = (
        np.pad(np.ascontiguousarray(each, float).reshape(shape), 1, constant_values=np.inf)
        for each in (slowness, np.where(sources, 0, np.inf))
    )
    halves[halves == 0] = np.inf  # in 2D, those moves lead into the rim
    given = np.array(costs.shape), halves, slowness, limit
    stale = np.ones(costs.shape[:2], np.uint8)
    row = np.empty(costs.shape[2])
    rising = True
    while loops(__file__).sweep(*given, rising, stale, costs, row):
        rising = not rising
    return costs[1:-1, 1:-1, 1:-1].reshape(sources.shape)
