"""White and grey matter maps."""

import importlib.util
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .errors import InputError, choices
from .images import Image, read_image
from .parallel import Array

Scan = str | Path | Image

# nilearn carries the ICBM152 2009a maps. Its loader takes seconds to import, so we read the files.
_ATLASES = {"mni152": "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"}


@dataclass(frozen=True, eq=False)
class Tissue:
    """The fractions of white and grey matter in each voxel, on one grid.

    Attributes:
        scan: flags the tissue on the grid of the input, which is where results are written.
    """

    white: Image
    grey: Image
    scan: Image

    def inside(self, threshold: float) -> Array:
        return _inside(self.white, self.grey, threshold)

    def resampled(self, spacing: float) -> "Tissue":
        return Tissue(self.white.resampled(spacing), self.grey.resampled(spacing), self.scan)


def _inside(white: Image, grey: Image, threshold: float) -> Array:
    # The allowance keeps a voxel that is at the threshold but for single-precision rounding.
    return white.data + grey.data >= np.float32(threshold * (1 - 1e-6))


def as_image(scan: Scan, millimetre: float = 1.0) -> Image:
    return scan if isinstance(scan, Image) else read_image(scan, millimetre)


def from_maps(white: Image, grey: Image, threshold: float) -> Tissue:
    """Tissue from two maps of fractions."""
    if not grey.has_voxels(white.shape, white.origin, white.steps):
        raise InputError(f"{white.name} and {grey.name} are on different grids. Resample one.")
    white, grey = (m.with_data(m.data.astype(np.float32, copy=False)) for m in (white, grey))
    for image in (white, grey):
        if not (image.data.min() >= 0 and image.data.max() <= 1.001):
            raise InputError(f"{image.name}: a tissue map must lie between 0 and 1. Rescale it.")
    return Tissue(white, grey, white.with_data(_inside(white, grey, threshold)))


def from_labels(labels: Image, white: Sequence[int], grey: Sequence[int]) -> Tissue:
    """Tissue from a label map, and the labels of white and of grey matter."""
    if both := set(white) & set(grey):
        raise InputError(f"Label {min(both)} is listed as both white and grey matter. Choose one.")
    maps = [labels.with_data(np.isin(labels.data, wanted)) for wanted in (white, grey)]
    return from_maps(maps[0], maps[1], 0.5)


def from_atlas(name: str, threshold: float, millimetre: float) -> Tissue:
    """Tissue from an atlas that is installed with the package."""
    if name not in _ATLASES:
        raise InputError(f"There is no atlas '{name}'. {choices(name, _ATLASES)}")
    nilearn = importlib.util.find_spec("nilearn")
    if nilearn is None or nilearn.origin is None:
        raise InputError(f"The atlas '{name}' comes with nilearn: `pip install nilearn`.")
    files = (Path(nilearn.origin).parent / _ATLASES[name].format(kind) for kind in ("wm", "gm"))
    white, grey = (read_image(file, millimetre) for file in files)
    scale = np.float32(255)
    return from_maps(
        white.with_data(white.data / scale), grey.with_data(grey.data / scale), threshold
    )
