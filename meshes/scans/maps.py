"""Tissue from maps of white and grey matter, from labels, or from an atlas."""

import importlib.util
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..dura import Dura
from ..errors import InputError, choices
from ..image import Image, Label
from ..notices import Notice, notice
from ..tissue import Tissue, tissue_of
from .frames import different_frames
from .reading import read_image

# nilearn carries the ICBM152 2009a maps. Its loader takes seconds to import, so we read the files.
_ATLASES = {"mni152": "datasets/data/mni_icbm152_{}_tal_nlin_sym_09a_converted.nii.gz"}


def _fractions(image: Image, peak: float, warnings: list[Notice]) -> Image:
    """A map from 0 to 1. `peak`, the larger maximum of the two maps, tells their scale."""
    low = float(image.data.min())
    high = float(image.data.max())
    full = 1
    if high > 1.5:
        full = 100 if peak <= 110 else 255
        warnings.append(notice("rescaled-map", name=image.name, full=full))
    if not (low >= -0.5 * full and (full == 1 or 50 <= peak <= 280)):
        raise InputError(
            f"{image.name}: its values run from {low:g} to {high:g}, but a tissue map holds "
            "fractions, percent or 0 to 255. Rescale it, or give a label map as labels."
        )
    data = np.divide(image.data, full, dtype=np.float32)
    return image.with_data(np.clip(data, 0, 1, out=data))  # interpolation leaves some overshoot


def from_maps(white: Image, grey: Image, threshold: float) -> Tissue:
    """Tissue from two maps, on the grid of the first."""
    warnings = [*white.warnings, *grey.warnings, *different_frames([white, grey])]
    peak = float(max(white.data.max(), grey.data.max()))
    white, grey = (_fractions(image, peak, warnings) for image in (white, grey))
    if not grey.has_voxels(white.shape, white.origin, white.steps):
        before = grey.data.sum(dtype=float) * grey.voxel_volume
        grey = grey.on_grid_of(white)
        kept = grey.data.sum(dtype=float) * grey.voxel_volume / (before or 1)
        if before and not kept:
            raise InputError(f"{grey.name} and {white.name} do not overlap. Register them.")
        warnings.append(notice("resampled-map", grey=grey.name, white=white.name, share=kept))
    if (doubled := int((white.data + grey.data > 1.5).sum())) > 0.01 * np.count_nonzero(white.data):
        warnings.append(notice("overlapping-maps", count=doubled))
    return tissue_of(white, grey, threshold, warnings)


def from_labels(
    labels: Image, white: Sequence[Label], grey: Sequence[Label], threshold: float
) -> Tissue:
    """Tissue from a label map, and the labels of white and of grey matter."""
    if both := set(labels.label_numbers(white)) & set(labels.label_numbers(grey)):
        raise InputError(f"Label {min(both)} is listed as both white and grey matter. Choose one.")
    masks = [labels.select(k) for k in (white, grey)]
    maps = [
        labels.with_data(mask.on_grid_of(labels, nearest=True).data.astype(np.float32))
        for mask in masks
    ]
    absent = labels.absent_labels([*white, *grey], "white_labels and grey_labels")
    if not (maps[0].data.any() or maps[1].data.any()):
        raise InputError(absent or f"{labels.name} holds no tissue. Correct its labels.")
    maps[1].data[maps[0].data > 0] = 0  # where segments overlap
    warnings = list(dict.fromkeys(masks[0].warnings + masks[1].warnings))
    if absent:
        warnings.append(notice("absent-labels", text=absent))
    return tissue_of(maps[0], maps[1], threshold, warnings)


def _dura_of(atlas: str, millimetre: float) -> Dura:
    """tools/dura.py draws it."""
    with np.load(Path(__file__).with_name(f"{atlas}-dura.npz")) as stored:
        return Dura(Image(stored["labels"], stored["affine"]), millimetre)


def from_atlas(name: str, threshold: float, millimetre: float, dura: bool = True) -> Tissue:
    """Tissue from an atlas that is installed with the package."""
    if name not in _ATLASES:
        raise InputError(f"There is no atlas '{name}'. {choices(name, _ATLASES)}")
    nilearn = importlib.util.find_spec("nilearn")
    if nilearn is None or nilearn.origin is None:
        raise InputError(f"The atlas '{name}' comes with nilearn: `pip install nilearn`.")
    files = (Path(nilearn.origin).parent / _ATLASES[name].format(kind) for kind in ("wm", "gm"))
    white, grey = (read_image(file, millimetre) for file in files)
    scale = np.float32(255)
    white, grey = (image.with_data(image.data / scale) for image in (white, grey))
    walls = _dura_of(name, millimetre) if dura else None
    return replace(tissue_of(white, grey, threshold), generic=True, dura=walls)
