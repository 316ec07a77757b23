"""The white and grey matter of a domain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .errors import InputError
from .image import Image
from .parallel import Array


@dataclass(frozen=True, eq=False)
class Tissue:
    """The fractions of white and grey matter in each voxel, on one grid.

    Attributes:
        scan: flags the tissue on the grid of the input, which is where results are written.
        tensor: the six components of a diffusion tensor in world axes, on a grid of its own.
    """

    white: Image
    grey: Image
    scan: Image
    threshold: float
    warnings: tuple[str, ...] = ()
    tensor: Image | None = None

    def inside(self) -> Array:
        return _inside(self.white, self.grey, self.threshold)

    def including(self, mask: Image) -> "Tissue":
        """With white matter making up for what the maps lack inside `mask`."""
        from scipy.ndimage import binary_dilation

        inside = mask.on_grid_of(self.white, nearest=True).data > 0
        if (
            not (inside & self.scan.data).any()
            and not (binary_dilation(inside) & self.scan.data).any()
        ):
            raise InputError(f"{mask.name} lies outside the tissue. Register it to the maps.")
        white = self.white.with_data(np.where(inside, 1 - self.grey.data, self.white.data))
        return tissue_of(white, self.grey, self.threshold, self.warnings)

    def resampled(self, spacing: float) -> "Tissue":
        return replace(self, white=self.white.resampled(spacing), grey=self.grey.resampled(spacing))


def _inside(white: Image, grey: Image, threshold: float) -> Array:
    # The allowance keeps a voxel that is at the threshold but for single-precision rounding.
    return white.data + grey.data >= np.float32(threshold * (1 - 1e-6))


def tissue_of(white: Image, grey: Image, threshold: float, warnings: Sequence[str] = ()) -> Tissue:
    scan = white.with_data(_inside(white, grey, threshold))
    return Tissue(white, grey, scan, threshold, tuple(warnings))
