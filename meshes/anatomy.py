"""A brain as a domain."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from . import tissue as maps
from .domain import Domain
from .errors import InputError, number, positive
from .grid import Grid
from .parallel import Comm, together
from .tissue import Scan, as_image


def brain(
    white: Scan | None = None,
    grey: Scan | None = None,
    *,
    atlas: str | None = None,
    labels: Scan | None = None,
    white_labels: Sequence[int] = (),
    grey_labels: Sequence[int] = (),
    threshold: float = 0.5,
    spacing: float | None = None,
    millimetre: float = 1.0,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """One hexahedron for each voxel where white + grey ≥ `threshold`, in world coordinates.

    Give `white` and `grey` maps, or an `atlas` ("mni152"), or a map of `labels` with the labels of
    each tissue. `spacing` resamples the maps first. Lengths are in mm, or in the unit in which one
    millimetre is `millimetre`.
    """
    threshold = number("threshold", positive("threshold", threshold), 0, 1)
    given = [white is not None or grey is not None, atlas is not None, labels is not None]
    if sum(given) != 1 or (white is None) != (grey is None):
        raise InputError("A brain needs one of: white and grey, atlas, or labels.")
    if (labels is not None) != bool(white_labels or grey_labels):
        raise InputError("labels goes with white_labels and grey_labels: give both or neither.")
    with together(comm):
        if atlas is not None:
            tissue = maps.from_atlas(atlas, threshold, millimetre)
        elif labels is not None:
            tissue = maps.from_labels(as_image(labels, millimetre), white_labels, grey_labels)
        else:
            assert white is not None and grey is not None
            images = as_image(white, millimetre), as_image(grey, millimetre)
            tissue = maps.from_maps(*images, threshold)
    if spacing is not None and not np.allclose(
        positive("spacing", spacing), tissue.white.voxel_size, rtol=1e-5, atol=0
    ):
        tissue = tissue.resampled(spacing)
    mask = tissue.inside(threshold)
    if not mask.any():
        raise InputError(
            f"{tissue.white.name}: no voxel has white + grey ≥ {threshold:g}. "
            "Check the maps or labels, the threshold and the spacing."
        )
    grid = Grid(comm, mask.shape, tissue.white.origin, tissue.white.steps, mask)
    grid.tissue = tissue
    return grid
