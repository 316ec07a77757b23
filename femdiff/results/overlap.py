"""How well a predicted outline matches a segmentation."""

import numpy as np

from meshes import Image
from meshes.parallel import Array

from ..model.segmentation import Segmentation


def dice(a: Array, b: Array) -> float | None:
    """2 |A ∩ B| / (|A| + |B|); None if both are empty."""
    size = int(a.sum() + b.sum())
    return 2 * int((a & b).sum()) / size if size else None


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


def scores(density: Array, scan: Image, seen: Segmentation) -> dict[str, dict[str, float | None]]:
    """For the whole tumour and its core, on the grid of `scan`."""
    found = {}
    for name, (part, level) in seen.outlines().items():
        predicted, observed = density >= level, part.on_grid_of(scan, nearest=True).data > 0
        found[name] = {
            "threshold": level,
            "dice": dice(predicted, observed),
            "hausdorff95": hausdorff95(predicted, observed, scan),
        }
    return found
