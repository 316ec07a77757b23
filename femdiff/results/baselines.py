"""What needs no model: a uniform shell around a tumour, and the standard margin of radiotherapy.

Arrays lie on one grid of voxels with the given `sides`. Distances run straight, between centres.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from meshes.parallel import Array


def _order(region: Array, *keys: Array) -> Array:
    """The flat indices of a region's voxels, sorted by the first key, then the next."""
    return np.flatnonzero(region)[np.lexsort([key[region] for key in reversed(keys)])]


def first_of(region: Array, count: int, *keys: Array) -> Array:
    """Flags for the `count` voxels of a region that are lowest by those keys."""
    flags = np.zeros(region.shape, dtype=bool)
    if count < len(first := keys[0][region]):  # so that only those need sorting
        region = region & ~(keys[0] > np.partition(first, count)[count])
    flags.flat[_order(region, *keys)[:count]] = True
    return flags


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


def places_in_plan(
    priority: Array, first: Array, brain: Array, distance: Array, sides: Array
) -> Array:
    """Numbers the brain's voxels from 1 by rising priority, with those that come `first` highest.

    Voxels with no priority, such as a sulcus, take the nearest one's. `distance` breaks ties.
    """
    nearest = distance_transform_edt(priority == 0, sides, False, True)
    order = _order(brain, np.where(first, -np.inf, -priority[tuple(nearest)]), distance)
    places = np.zeros(brain.shape, np.int32)
    places.flat[order] = np.arange(len(order), 0, -1)
    return places
