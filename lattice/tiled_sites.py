"""A lattice whose sites are known only in groups, as voxels."""

from collections.abc import Mapping, Sequence
from functools import cached_property, reduce

import numpy as np

from .sites import Sites, Tables
from .structure import Array, Structure


def plane_coordinates(cell: Structure, count: int, origin: Array, axis: int) -> Array:
    """The mean coordinate of the sites with each index along an axis."""
    shift = np.array(cell.shifts, dtype=float)[:, axis].mean()
    return origin[axis] + (np.arange(count) + shift) * cell.pitch[axis]


class TiledSites(Sites):
    """As `Sites`, but each entry is a voxel of `counts` sites, and its point is their middle.

    Attributes:
        voxels: for each axis, the index of the voxels that each plane of sites belongs to.
    """

    def __init__(
        self,
        structure: Structure,
        kinds: Array,
        origin: Array,
        periodic: Sequence[bool],
        fixed: Mapping[str, float],
        voxels: list[Array],
    ) -> None:
        super().__init__(structure, kinds, origin, periodic, fixed)
        self.voxels = voxels

    @property
    def counts(self) -> Array:
        return self._of_sites(reduce(np.multiply.outer, map(np.bincount, self.voxels)))

    def coordinate(self, axis: int) -> Array:
        voxels = self.voxels[axis]
        planes = plane_coordinates(self.structure, len(voxels), self.origin, axis)
        return (np.bincount(voxels, planes) / np.bincount(voxels))[self.plane(axis)]

    @cached_property
    def tables(self) -> Tables:
        raise ValueError(
            "A tiled lattice keeps no list of its sites, and only runs in time. Use one that is "
            "not tiled."
        )
