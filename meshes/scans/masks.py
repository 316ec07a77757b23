"""Masks and doses, which resampling has often blurred or made ring."""

import itertools
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..image import Image, Notes
from ..notices import notice
from ..parallel import Array
from .segments import segment_of

_HEIGHTS = 1, 100, 255  # that masks usually have


def _plateaus(data: Array) -> list[int]:
    """The whole numbers but 0 that fill regions, and do not only mark the slope of an edge."""
    margins = [(int(length > 1),) * 2 for length in data.shape]
    data = np.pad(data[segment_of("", data != 0).box].astype(np.float32), margins)
    level = (np.abs(data - np.rint(data)) < 0.05) & (data > 0.5)
    for axis, shift in itertools.product(range(3), (-1, 1)):
        level &= np.abs(data - np.roll(data, shift, axis)) < 0.05
    values, counts = np.unique(np.rint(data[level]), return_counts=True)
    return values[counts > max(4, 0.002 * (data > 0.5).sum())].astype(int).tolist()


def as_mask(image: Image) -> Image:
    """1 where it is not zero, or above half its height if it was interpolated; else 0."""
    data = image.data
    names = [s.name for s in image.notes.segments.values() if s.flags.any()]
    if len(names) > 1:
        raise InputError(
            f"{image.name} holds the structures {names}. Choose with mask_labels, or in Python "
            "with image.select."
        )
    if image.notes.draw:
        return image.select(names)
    peak = float(data.max())
    values = np.unique(data[data != 0]).astype(float)
    whole = peak > 0.5 and bool((np.abs(values - np.rint(values)) <= 0.01).all())
    labels = np.setdiff1d(np.rint(values), [0]) if whole else values
    plain = image.with_data(
        ((np.rint(data) if whole and data.dtype.kind == "f" else data) != 0).view(np.uint8)
    )
    if peak <= 0 or len(labels) < 2:
        return plain
    # A spline overshoots the height, which most of the inside keeps.
    usual = (height for height in _HEIGHTS if 0.9 * height <= peak <= 1.5 * height)
    height = next(usual, float(np.median(data[data >= peak / 2])))
    regions = _plateaus(data)
    if whole and (
        any(value < height for value in regions) or len(regions) > 1 or labels.min() >= height / 2
    ):
        return plain  # a map of labels
    if whole and len(labels) < 5 and peak not in _HEIGHTS:
        return plain.warned(
            notice("ambiguous-mask", values=labels.astype(int).tolist(), cut=height / 2)
        )
    if len(regions) > 1 and not whole:
        raise InputError(
            f"{image.name} seems to be a map of several labels that was interpolated. Resample it "
            "again with the nearest neighbour."
        )
    return image.with_data((data >= height / 2).view(np.uint8)).warned(
        notice("interpolated-mask", cut=height / 2)
    )


def as_dose(image: Image, fractions: int | None) -> Image:
    """The dose of one of so many `fractions`, in Gy; or with None, its shape alone."""
    low = float(image.data.min())
    peak = float(image.data.max())
    stated = image.notes.dose
    if stated == "error":
        raise InputError(
            f"{image.name} has the DoseType ERROR: it is the difference between a desired and a "
            "planned dose, which no patient receives. Export the plan's physical dose."
        )
    if low < -0.25 * peak or not peak > 0:
        raise InputError(
            f"{image.name}: its values run from {low:g} to {peak:g}, which is no dose. Check it."
        )
    if stated == "relative" and fractions:
        raise InputError(
            f"{image.name} holds a relative dose. Set the treatment's dose to the highest dose of "
            "one fraction, in Gy."
        )
    dose = replace(image, data=np.maximum(image.data, 0), notes=Notes())
    if fractions and (kind := image.notes.unknown_summation):
        dose = dose.warned(notice("unknown-summation", kind=kind))
    if low < -1e-3 * peak:
        dose = dose.warned(notice("negative-dose", lowest=low))
    if stated == "course" and fractions and fractions > 1:
        dose = dose.with_data(dose.data / fractions).warned(
            notice("whole-course-dose", peak=peak, fractions=fractions)
        )
    return dose
