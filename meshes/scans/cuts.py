"""Flat cuts through a brain, which a short field of view leaves when its scan is resampled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..image import Image
from ..overlap import hull_corners
from ..parallel import Array

_LAYER = 3.0  # mm
_LEAST_AREA = 1000.0  # mm², which is more than the brainstem's
_BLUNT = 0.55  # the least ratio of the outermost layer to the third. A round end has 0.2.
_ALONG = np.cos(np.radians(1))


@dataclass(frozen=True, eq=False)
class Cut:
    """A plane through the `middle` of a flat side. Its `normal` points away from the brain."""

    middle: Array
    normal: Array


def _facing(brain: Image) -> Iterator[Array]:
    """The outward normals of the voxels' faces, and of the largest facets of the brain's hull."""
    from scipy.spatial import ConvexHull

    faces = np.linalg.inv(brain.steps).T
    faces /= np.linalg.norm(faces, axis=1, keepdims=True)
    yield from (*faces, *-faces)
    hull = ConvexHull(brain.centers(hull_corners(brain.data)))
    a, b, c = hull.points[hull.simplices.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    normals = hull.equations[:, :3]
    for _ in range(16):
        normal = normals[areas.argmax()]
        areas[normals @ normal > _ALONG] = 0
        if np.abs(faces @ normal).max() < _ALONG:
            yield normal


def flat_cuts(brain: Image) -> list[Cut]:
    """Those beyond which the image goes on. `brain` flags voxels, in mm."""
    points = np.asfortranarray(brain.centers(np.argwhere(brain.data)))
    found = []
    for normal in _facing(brain):
        voxel = np.abs(brain.steps @ normal).max()
        width = voxel * np.ceil(_LAYER / voxel - 0.01)
        heights = points @ normal
        top = heights.max()
        near = np.flatnonzero(heights > top - 3 * width)
        layer = ((top - heights[near]) / width + 0.01).astype(int)
        outer, _, third, *_ = np.bincount(layer, minlength=3) * brain.voxel_volume / width
        if outer > max(_LEAST_AREA, _BLUNT * third):
            middle = points[near][layer == 0].mean(axis=0)
            found.append((outer, Cut(middle + (top - middle @ normal) * normal, normal)))
    cuts = list[Cut]()
    for _, cut in sorted(found, key=lambda each: -each[0]):
        if all(cut.normal @ other.normal < 0.9 for other in cuts):
            cuts.append(cut)
    room = brain.with_data(np.ones(brain.shape, bool))
    reach = 1.5 * brain.voxel_size.max()
    return [cut for cut in cuts if room.at((cut.middle + reach * cut.normal)[None], True)[0]]


def _turned_grid(brain: Image, cuts: Sequence[Cut]) -> Image:
    """Cubes around the brain, whose faces lie along the cuts."""
    across = [cut.normal for cut in cuts if abs(cut.normal @ cuts[0].normal) < 0.5]
    axes = np.linalg.qr(np.column_stack([cuts[0].normal, *across, *brain.steps]))[0]
    side = max(brain.voxel_volume ** (1 / 3), 1.0)
    places = brain.centers(hull_corners(brain.data)) @ axes
    low, high = places.min(axis=0) - 16, places.max(axis=0) + 16
    affine = np.eye(4)
    affine[:3, :3] = side * axes
    affine[:3, 3] = axes @ low
    return Image(np.zeros(np.ceil((high - low) / side).astype(int), bool), affine)


def field_of_view(brain: Image, cuts: Sequence[Cut]) -> Image:
    """A grid that ends at the cuts, as the scan's own did."""

    def is_upright(cut: Cut) -> bool:
        along = np.linalg.solve(brain.steps.T, cut.normal) * brain.voxel_size
        return bool(np.abs(along).max() > _ALONG)

    upright = all(map(is_upright, cuts))
    grid = brain if upright else _turned_grid(brain, cuts)
    ends = np.array([np.zeros(3, int), grid.shape])
    for cut in cuts:
        slopes = grid.steps @ cut.normal / grid.voxel_size
        axis = int(np.abs(slopes).argmax())
        # A slanting cut is a staircase, whose steps are left out.
        inset = 0 if upright else np.abs(brain.steps @ cut.normal).sum()
        index = round(grid.indices((cut.middle - inset * cut.normal)[None])[0, axis])
        ends[int(slopes[axis] > 0), axis] = index + (slopes[axis] > 0)
    affine = grid.affine.copy()
    affine[:3, 3] = grid.centers(ends[0])
    return Image(np.zeros(np.maximum(ends[1] - ends[0], 1), bool), affine)
