"""The white and grey matter of a domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .image import Image
from .overlap import overlap
from .parallel import Array


@dataclass(frozen=True, eq=False)
class Tissue:
    """The fractions of white and grey matter in each voxel, on one grid.

    Attributes:
        scan: flags the tissue on the grid of the input, which is where results are written.
        tensor: the six components of a diffusion tensor in world axes, on a grid of its own.
        mapped: `scan` as the maps alone gave it, if a tumour was included since.
    """

    white: Image
    grey: Image
    scan: Image
    threshold: float
    warnings: tuple[str, ...] = ()
    tensor: Image | None = None
    mapped: Image | None = None

    def inside(self) -> Array:
        return _inside(self.white, self.grey, self.threshold)

    def including(self, mask: Image) -> "Tissue":
        """With white matter making up for what the maps lack inside `mask`."""
        inside = mask.on_grid_of(self.white, nearest=True).data > 0
        white = self.white.with_data(np.where(inside, 1 - self.grey.data, self.white.data))
        found = overlap(mask, self.scan)
        warnings = [*self.warnings, *mask.warnings, *(found.verdict() if found else ())]
        return replace(tissue_of(white, self.grey, self.threshold, warnings), mapped=self.scan)

    def resampled(self, spacing: float | Array) -> "Tissue":
        return replace(self, white=self.white.resampled(spacing), grey=self.grey.resampled(spacing))


def _inside(white: Image, grey: Image, threshold: float) -> Array:
    # The allowance keeps a voxel that is at the threshold but for single-precision rounding.
    least = np.float32(threshold * (1 - 1e-6))
    return np.array([a + b >= least for a, b in zip(white.data, grey.data, strict=True)])


def tissue_of(white: Image, grey: Image, threshold: float, warnings: Sequence[str] = ()) -> Tissue:
    scan = white.with_data(_inside(white, grey, threshold))
    return Tissue(white, grey, scan, threshold, tuple(warnings))
