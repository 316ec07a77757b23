"""Where the tumour may be: the forecast's sizes, laid onto the shape of the best run.

Sizes do not tell where an outline moves. So voxels are ranked, within the best run's tumour by
their density and beyond it by their distance through tissue, and a tumour of any size is taken to
hold the first of them. Its outline is then wrong in patches, as a scan's is.
"""

import numpy as np
from scipy import special

from meshes import Image
from meshes.parallel import Array
from meshes.tissue import Tissue

from ...model.starts.distances import Distances
from ...model.starts.sizes import ball_radius

_FARTHEST = 40.0  # mm


def chance_within(radius: Array, draws: Array, patchiness: float) -> Array:
    """That an outline lies beyond each radius. A tumour that has vanished has no patches."""
    knots = np.linspace(0, draws.max() + 4 * patchiness, 400)
    sample = np.quantile(draws, (np.arange(512) + 0.5) / 512)
    chances = special.ndtr((sample - knots[:, None]) / patchiness) * (sample > 0)
    return np.interp(radius, knots, chances.mean(axis=1), right=0)


def probability_map(
    tissue: Tissue,
    density: Array,
    tumour: Array,
    cavity: Array,
    grey_ratio: float,
    draws: Array,
    patchiness: float,
) -> Array:
    """On the grid of the results, from flags for the `tumour` and `draws` of its radius."""
    scan = tissue.scan
    image = np.zeros(scan.shape, np.float32)
    if not tumour.any():
        return image
    part: Image = scan.with_data(tumour)
    reach = np.quantile(draws, 0.999) - ball_radius(part.volume()) + 4 * patchiness
    reach = float(np.clip(2 * reach, 5 * scan.millimetre, _FARTHEST * scan.millimetre))
    near = Distances(tissue, part, part, scan.with_data(cavity), reach)
    depth = near.to(near.inside & ~near.tumour) / scan.millimetre
    order = np.where(near.tumour, -density[near.crop] - 1e-4 * depth, near.beyond(grey_ratio))
    order = near.image(np.minimum(order, 1e9)).data
    counted = scan.data[near.crop] & ~cavity[near.crop] & (order < 1e9)
    _, groups, ties = np.unique(order[counted], return_inverse=True, return_counts=True)
    radii = ball_radius((np.cumsum(ties) - (ties - 1) / 2) * scan.voxel_volume)
    image[near.crop][counted] = chance_within(radii, draws, patchiness)[groups]
    return image
