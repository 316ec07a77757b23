"""The falx and the tentorium, which part the two hemispheres and the cerebellum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .image import Image
from .parallel import Array

SIDES = 1, 2, 3  # the left hemisphere, the right one, and the cerebellum with the lower brainstem
OPEN = 4  # is added where two sides are joined, as in the corpus callosum
_BATCH = 20_000  # points whose work fits the processor's cache


@dataclass(frozen=True, eq=False)
class Dura:
    """A wall stands wherever two sides meet, unless they are open there. Not collective.

    Attributes:
        labels: the side of each voxel of an atlas, fluid included, in millimetres.
        warp: takes a patient's points to the atlas's, in millimetres.
    """

    labels: Image
    millimetre: float
    warp: Callable[[Array], Array] | None = None

    def _at(self, points: Array) -> Array:
        found = np.empty(len(points), np.uint8)
        for first in range(0, len(points), _BATCH):
            rows = slice(first, first + _BATCH)
            own = np.pad(points[rows], ((0, 0), (0, 3 - points.shape[1]))) / self.millimetre
            indices = self.labels.indices(self.warp(own) if self.warp else own)
            nearest = (indices.T + (0.5 + 1e-4)).astype(np.intp)  # a node may lie between two
            flat = np.ravel_multi_index(tuple(nearest), self.labels.shape, "clip")
            found[rows] = self.labels.data.ravel()[flat]
        return found

    def sides(self, points: Array) -> Array:
        return self._at(points) % OPEN

    def is_open(self, points: Array) -> Array:
        return self._at(points) >= OPEN

    def is_near(self, points: Array, distance: float) -> Array:
        """Whether a wall passes through the cube that reaches this far from each point."""
        own = self._at(points)
        near = np.zeros(len(points), dtype=bool)
        for corner in 2 * np.array([*np.ndindex(2, 2, 2)]) - 1:
            near |= self.sides(points + distance * corner[: points.shape[1]]) != own % OPEN
        return near & (own < OPEN)

    def shields(self, source: Array, points: Array) -> Array:
        """Whether a wall stands on the straight line from one `source` to each of the points."""
        side = self.sides(source[None])
        beyond = np.flatnonzero(self.sides(points) != side)
        far = points[beyond]
        near = np.broadcast_to(source, far.shape)
        for _ in range(8):
            middle = (near + far) / 2
            before = (self.sides(middle) == side)[:, None]
            near = np.where(before, middle, near)
            far = np.where(before, far, middle)
        shielded = np.zeros(len(points), dtype=bool)
        shielded[beyond] = ~self.is_open(far)
        return shielded

    def layer(self, grid: Image) -> Array:
        """Those of the flagged voxels that touch another side's, by a face, an edge or a corner."""
        from scipy import ndimage

        labels = np.zeros(grid.shape, np.uint8)
        labels[grid.data] = self._at(grid.centers(np.argwhere(grid.data)))
        sides = labels % OPEN
        highest = ndimage.maximum_filter(sides, 3)
        lowest = ndimage.minimum_filter(np.where(grid.data, sides, OPEN), 3)
        return grid.data & (highest != lowest) & (labels < OPEN)
