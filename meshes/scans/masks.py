"""Masks and doses, which resampling has often blurred or made ring."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..image import Image, Notes
from ..parallel import Array

_HEIGHTS = 1, 100, 255  # that masks usually have


def _is_ramp(data: Array, low: Array) -> bool:
    """Whether the `low` voxels are the slope of a blurred edge, and not regions of a label map."""
    level = low.copy()
    for axis in range(3):
        for shift in (-1, 1):
            level &= data == np.roll(data, shift, axis)
    return len(np.unique(data[low])) > 2 and level.sum() < 0.02 * low.sum()


def as_mask(image: Image) -> Image:
    """1 where it is not zero, or above half its height if it was interpolated; else 0."""
    data, names = image.data, [segment.name for segment in image.notes.segments.values()]
    if image.notes.structure_set and len(names) > 1:
        raise InputError(
            f"{image.name} holds the structures {names}. Choose with mask_labels, or in Python "
            "with image.select."
        )
    if data.dtype.kind == "b":
        return image.with_data(data.view(np.uint8))
    peak, rounded = float(data.max()), np.rint(data) if data.dtype.kind == "f" else data
    whole = np.abs(data - rounded) <= 0.01
    # A spline overshoots the height, which most of the inside keeps.
    usual = (height for height in _HEIGHTS if 0.9 * height <= peak <= 1.5 * height)
    half = next(usual, float(np.median(data[data >= min(peak, peak / 2)]))) / 2
    low = (rounded != 0) & (data < half)
    if peak <= 0 or (whole.all() and peak > 0.5 and not (peak >= 50 and _is_ramp(data, low))):
        return image.with_data((rounded != 0).view(np.uint8))
    if peak < 50 and (whole & low & (data > 0)).sum() > max(
        0.1 * (data >= half).sum(), 0.2 * low.sum()
    ):
        raise InputError(
            f"{image.name} seems to be a map of several labels that was interpolated. Resample it "
            "again with the nearest neighbour."
        )
    mask = image.with_data((data >= half).view(np.uint8))
    if len(np.unique(data)) <= 2:
        return mask
    return mask.warned(f"it is an interpolated mask, and was cut at half its height, {half:.3g}.")


def as_dose(image: Image, fractions: int | None) -> Image:
    """The dose of one of so many `fractions`, in Gy; or with None, its shape alone."""
    low, peak, stated = float(image.data.min()), float(image.data.max()), image.notes.dose
    if low < -0.25 * peak or not peak > 0:
        raise InputError(
            f"{image.name}: its values run from {low:g} to {peak:g}, which is no dose. Check it."
        )
    if stated == "relative" and fractions:
        raise InputError(
            f"{image.name} holds a relative dose. Give the peak of a fraction as dose."
        )
    dose = replace(image, data=np.maximum(image.data, 0), notes=Notes())
    if low < -1e-3 * peak:
        dose = dose.warned(
            f"doses below zero, down to {low:.3g}, are resampling's and count as zero."
        )
    if stated == "course" and fractions and fractions > 1:
        dose = dose.with_data(dose.data / fractions).warned(
            f"it holds a whole course of up to {peak:.3g} Gy, which was shared among {fractions} "
            "fractions. If the plan has another number, give the peak of a fraction as dose."
        )
    return dose
