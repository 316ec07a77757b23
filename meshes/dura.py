"""The falx and the tentorium, which part the two hemispheres and the cerebellum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .image import Image
from .parallel import Array

SIDES = 1, 2, 3  # the left hemisphere, the right one, and the cerebellum with the lower brainstem
OPEN = 4  # is added where two sides are joined, as in the corpus callosum
_SAMPLED = 3  # voxels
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

    def _in_atlas(self, points: Array) -> Array:
        """As fractional indices of the labels, in a row for each axis."""
        own = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))) / self.millimetre
        return self.labels.indices(self.warp(own) if self.warp else own).T

    def _labels_at(self, indices: Array) -> Array:
        nearest = (indices + (0.5 + 1e-4)).astype(np.intp)  # a node may lie between two
        flat = np.ravel_multi_index(tuple(nearest), self.labels.shape, "clip")
        return self.labels.data.ravel()[flat]

    def _at(self, points: Array) -> Array:
        found = np.empty(len(points), np.uint8)
        for first in range(0, len(points), _BATCH):
            rows = slice(first, first + _BATCH)
            found[rows] = self._labels_at(self._in_atlas(points[rows]))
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

    def parts(self, sources: Array, numbers: Array, points: Array) -> Array:
        """Whether a wall parts each point from the source with that number, on another side.

        That is judged where the atlas's straight line between them leaves the source's side.
        """
        near = self._in_atlas(sources)
        far = np.ascontiguousarray(self._in_atlas(points))
        side = (self._labels_at(near) % OPEN)[numbers]
        near = near[:, numbers]
        step = far - near
        for _ in range(8):
            step /= 2
            near += step * (self._labels_at(near + step) % OPEN == side)
        return self._labels_at(near + step) < OPEN

    def layer(self, grid: Image) -> Array:
        """Those of the flagged voxels that touch another side's, by a face, an edge or a corner."""
        from scipy import ndimage

        # Sides are large, so a sample shows where they meet, and only there is each voxel asked.
        shape = [length // _SAMPLED + 2 for length in grid.shape]
        sample = self.sides(grid.centers(_SAMPLED * np.argwhere(np.ones(shape)))).reshape(shape)
        mixed = ndimage.maximum_filter(sample, 5) != ndimage.minimum_filter(sample, 5)
        nearest = np.ix_(*((np.arange(n) + _SAMPLED // 2) // _SAMPLED for n in grid.shape))
        labels = sample[nearest] * grid.data
        asked = mixed[nearest] & grid.data
        labels[asked] = self._at(grid.centers(np.argwhere(asked)))
        sides = labels % OPEN
        highest = ndimage.maximum_filter(sides, 3)
        lowest = ndimage.minimum_filter(np.where(grid.data, sides, OPEN), 3)
        return grid.data & (highest != lowest) & (labels < OPEN)
