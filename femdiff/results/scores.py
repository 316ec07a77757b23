"""The Dice coefficient and Hausdorff distance of a predicted outline and a segmentation."""

import numpy as np

from meshes import Domain, Image
from meshes.grid import Grid
from meshes.overlap import dice as dice
from meshes.parallel import Array
from meshes.scans.segments import box_around


def hausdorff95(a: Array, b: Array, image: Image) -> float | None:
    """The larger of the 95th percentiles of the distances from each surface to the other."""
    from scipy.ndimage import binary_erosion
    from scipy.spatial import cKDTree

    if not (a.any() and b.any()):
        return None
    solid = [axis for axis, length in enumerate(a.shape) if length > 1]
    first, second = (image.centers(np.argwhere(m & ~binary_erosion(m, axes=solid))) for m in (a, b))
    ways = (first, second), (second, first)
    return max(float(np.percentile(cKDTree(to).query(start)[0], 95)) for start, to in ways)


def layer_of(domain: Domain, scan: Image) -> tuple[slice, ...]:
    """The voxels of `scan` that a slice runs through; all of them for a solid."""
    if domain.dimension == 3:
        return ()
    assert isinstance(domain, Grid)
    axis = int(np.argmax(np.abs(scan.steps @ np.cross(*domain.steps)) / scan.voxel_size))
    index = min(round(scan.indices(domain.origin[None])[0, axis]), scan.shape[axis] - 1)
    return (*[slice(None)] * axis, slice(index, index + 1))


def flags_on(scan: Image, part: Image | None) -> Array:
    """The voxels of `scan` that lie in a part of a segmentation."""
    if part is None:
        return np.zeros(scan.shape, dtype=bool)
    return part.on_grid_of(scan, nearest=True).data > 0


def score(predicted: Array, observed: Array, scan: Image) -> dict[str, float | None]:
    """Both scores, of flags on the voxels of `scan`."""
    box = box_around(predicted | observed, 1)  # so that a flat tumour in a solid keeps its faces
    a, b = predicted[box], observed[box]
    return {"dice": dice(a, b), "hausdorff95": hausdorff95(a, b, scan)}


def lost_and_gained(
    drawn: Array, scan: Image, part: Image, layer: tuple[slice, ...]
) -> tuple[float, float]:
    """The volumes of `part` that `drawn` lacks, and that it adds, over that of `part`.

    `drawn` flags voxels of `scan`, of which only the `layer` counts.
    """
    within = np.zeros(scan.shape, dtype=bool)
    points = part.centers(np.argwhere(part.data))
    within[layer] = True
    points = points[scan.with_data(within).at(points, nearest=True) > 0]
    if not len(points):
        return 0.0, 0.0
    lost = 1 - scan.with_data(drawn).at(points, nearest=True).mean()
    added = (part.at(scan.centers(np.argwhere(drawn & within)), nearest=True) == 0).sum()
    ratio = abs(np.linalg.det(scan.steps) / np.linalg.det(part.steps))
    return float(lost), float(added * ratio / len(points))
