"""Draws meshes/scans/mni152-dura.npz from the ICBM152 2009a atlas: `python -m tools.dura`.

The atlas is symmetric, so the falx lies at x = 0. It has no gap at the tentorium, but its T1 scan
is dark there, so a watershed between the cerebrum's and the cerebellum's white matter finds it.
"""

from pathlib import Path

import numpy as np
from nilearn import datasets
from scipy import ndimage
from skimage.segmentation import watershed

from meshes.dura import OPEN, SIDES
from meshes.parallel import Array

TARGET = Path(__file__).parents[1] / "meshes/scans/mni152-dura.npz"


def _below_the_tentorium(
    t1: Array, white: Array, tissue: Array, midbrain: Array, pons: Array
) -> Array:
    """Fluid takes after the nearest tissue."""
    pieces = ndimage.label((white > 0.6) & ~midbrain)[0]
    sizes = np.bincount(pieces.ravel())[1:]
    markers = np.zeros(pieces.shape, np.int8)
    for number in 1 + np.flatnonzero(sizes > 1000):
        markers[pieces == number] = 1 if number == 1 + sizes.argmax() else 2
    markers[pons & tissue] = 2  # whose fibres are too mixed to count as white
    basins = watershed(-t1, markers, mask=tissue)
    nearest = ndimage.distance_transform_edt(
        basins == 0, return_distances=False, return_indices=True
    )
    return ndimage.gaussian_filter(1.0 * (basins[tuple(nearest)] == 2), 1.5) > 0.5


def labels() -> tuple[Array, Array]:
    """With their affine."""
    scan = datasets.load_mni152_template()
    white = datasets.load_mni152_wm_template().get_fdata()
    grey = datasets.load_mni152_gm_template().get_fdata()
    x, y, z = np.indices(scan.shape) + scan.affine[:3, 3, None, None, None]
    cut = (np.abs(x) < 25) & (y > -45) & (y < 0) & (z > -22) & (z < -10)
    pons = ((x / 13) ** 2 + ((y + 26) / 14) ** 2 < 1) & (z <= -22)
    below = _below_the_tentorium(scan.get_fdata(), white, white + grey >= 0.5, cut, pons)
    sides = np.select([below, x > 0], [SIDES[2], SIDES[1]], SIDES[0])
    # The corpus callosum, the fornix and the commissures are the white matter of the midline.
    midline = (x == 0) & (white > 0.4) & ~below
    joined = ndimage.binary_dilation(midline.any(axis=0))[None] & (np.abs(x) <= 8)
    thalami = (np.abs(x) <= 8) & (y > -36) & (y < 3) & (z > -14) & (z < 16)
    stem = ((x / 18) ** 2 + ((y + 24) / 14) ** 2 < 1) & (z > -30) & (z < 0)
    return (sides + OPEN * (joined | thalami | stem)).astype(np.uint8), scan.affine


if __name__ == "__main__":
    data, affine = labels()
    np.savez_compressed(TARGET, labels=np.ascontiguousarray(data), affine=affine)
