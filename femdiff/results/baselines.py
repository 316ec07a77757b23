"""What needs no model: a uniform shell around a tumour, and the standard margin of radiotherapy.

Arrays lie on one grid of voxels with the given `sides`. Distances run straight, between centres.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from meshes.parallel import Array


def first_of(region: Array, count: int, *keys: Array) -> Array:
    """Flags for the `count` voxels of a region that are lowest by the first key, then the next."""
    voxels = np.flatnonzero(region)
    flags = np.zeros(region.size, dtype=bool)
    flags[voxels[np.lexsort([key[region] for key in reversed(keys)])[:count]]] = True
    return flags.reshape(region.shape)


def distance_from(part: Array, sides: Array) -> Array:
    """Zero in the part."""
    return distance_transform_edt(~part, sides)


def shell(start: Array, region: Array, count: int, sides: Array) -> Array:
    """`start`, grown or shrunk by the same distance all round to `count` voxels of a region."""
    grows = count > np.count_nonzero(start & region)
    depth = distance_from(start, sides) if grows else -distance_from(~start, sides)
    # Many voxels lie at one distance, and the order in which they are stored must not choose.
    middle = np.argwhere(start).mean(axis=0)
    axes = np.ix_(
        *(h * (np.arange(n) - c) for n, c, h in zip(start.shape, middle, sides, strict=True))
    )
    return first_of(region, count, depth, sum(axis**2 for axis in axes) + np.zeros(start.shape))


def model_plan(
    priority: Array, first: Array, brain: Array, count: int, distance: Array, sides: Array
) -> Array:
    """The `count` voxels of the brain with the highest priority, after those that come `first`.

    Voxels with no priority, such as a sulcus, take the nearest one's. `distance` breaks ties.
    """
    nearest = distance_transform_edt(priority == 0, sides, False, True)
    return first_of(brain, count, np.where(first, -np.inf, -priority[tuple(nearest)]), distance)
