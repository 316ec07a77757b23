"""The white and grey matter of a domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .dura import Dura
from .image import Image
from .notices import Notice, notice
from .overlap import in_view, overlap
from .parallel import Array

_REGISTER = (
    "If it is a patient's, in a frame of its own, give that patient's brain mask or "
    "skull-stripped scan as register_to."
)


@dataclass(frozen=True, eq=False)
class Registration:
    """How tissue maps were moved onto a patient's `scan`, and the `figures` of the match.

    The patient's `brain` and the moved maps lie on the grid of the results.
    """

    scan: Image
    brain: Image
    white: Image
    grey: Image
    figures: Mapping[str, float | None]


@dataclass(frozen=True, eq=False)
class Tissue:
    """The fractions of white and grey matter in each voxel, on one grid.

    Attributes:
        scan: flags the tissue on the grid of the input, which is where results are written.
        tensor: the six components of a diffusion tensor in world axes, on a grid of its own.
        mapped: `scan` as the maps alone gave it, if a tumour was included since.
        generic: whether the maps are an atlas's, in its own frame.
    """

    white: Image
    grey: Image
    scan: Image
    threshold: float
    warnings: tuple[Notice, ...] = ()
    tensor: Image | None = None
    mapped: Image | None = None
    generic: bool = False
    registration: Registration | None = None
    dura: Dura | None = None

    def inside(self) -> Array:
        return _inside(self.white, self.grey, self.threshold)

    def including(self, mask: Image, *others: Image) -> "Tissue":
        """With white matter making up for what the maps lack inside the masks.

        The `others` only fill holes, and are not checked against the maps.
        """
        inside = mask.on_grid_of(self.white, nearest=True).data > 0
        for other in others:
            inside |= (other.on_grid_of(self.white, nearest=True).data > 0) & ~self.scan.data
        white = self.white.with_data(np.where(inside, 1 - self.grey.data, self.white.data))
        warnings = [*self.warnings, *mask.warnings]
        record = self.registration
        if not record:  # which has held the mask against the patient's brain
            warnings += self._misplacement(mask)
        return replace(
            tissue_of(white, self.grey, self.threshold, warnings),
            mapped=self.scan,
            dura=self.dura,
            generic=self.generic,
            registration=record and replace(record, white=white),
        )

    def _misplacement(self, mask: Image) -> list[Notice]:
        found = overlap(mask, self.scan)
        if texts := found and found.verdict(remedy=self.remedy):
            return texts
        # A tumour from a scanner's frame can land in an atlas by chance, but its grid tells.
        whole = np.prod(np.multiply(mask.shape, mask.voxel_size / mask.millimetre)) > 170**3
        aslant = (np.abs(mask.steps).max(axis=1) < 0.9999 * mask.voxel_size).any()
        if self.generic and whole and (aslant or in_view(self.scan, mask) < 0.97):
            how = "is aslant" if aslant else "leaves out part of the atlas"
            return [notice("doubtful-frame", name=mask.name, how=how)]
        return []

    @property
    def remedy(self) -> str:
        """For an image that lies elsewhere."""
        return _REGISTER if self.generic else ""

    @property
    def outline(self) -> Image:
        """Flags what an image is expected to lie in."""
        return self.registration.brain if self.registration else self.mapped or self.scan

    def resampled(self, spacing: float | Array) -> "Tissue":
        return replace(self, white=self.white.resampled(spacing), grey=self.grey.resampled(spacing))


def _inside(white: Image, grey: Image, threshold: float) -> Array:
    # The allowance keeps a voxel that is at the threshold but for single-precision rounding.
    least = np.float32(threshold * (1 - 1e-6))
    return np.array([a + b >= least for a, b in zip(white.data, grey.data, strict=True)])


def tissue_of(
    white: Image, grey: Image, threshold: float, warnings: Sequence[Notice] = ()
) -> Tissue:
    scan = white.with_data(_inside(white, grey, threshold))
    return Tissue(white, grey, scan, threshold, tuple(warnings))
