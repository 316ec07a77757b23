"""A DICOM segmentation (SEG), which highdicom reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image, Notes
from ..limits import check_size
from ..notices import Notice, notice
from ..parallel import Array
from ..text import significant
from .dicom_files import attribute
from .nrrd import LPS_TO_RAS
from .segments import label_map, segment_of
from .slabs import THICKEST, fits, least_gap, planes_of

_SLACK = 0.1  # of a voxel, by which a frame may lie off the grid


def _of_frames(part: Any, sequence: str, name: str) -> list[Any]:
    return [attribute(part, k, sequence, name) for k in range(int(part.get("NumberOfFrames") or 1))]


def _spacing(dataset: Any, planes: Array, warnings: list[Notice]) -> float:
    """Empty frames are left out as a rule, so the gaps between the rest may all be too wide."""
    stated, thickness = (
        abs(float(attribute(dataset, 0, "PixelMeasuresSequence", name, 0)))
        for name in ("SpacingBetweenSlices", "SliceThickness")
    )
    if fits(planes, stated):
        return stated
    step = least_gap(planes)
    if fits(planes, thickness):
        if not 1.5 * thickness < step <= THICKEST:  # else the scan may have had gaps
            return thickness
        step = thickness
    elif len(planes) == 1:
        raise InputError("it has one plane, and states no thickness. Export it as NRRD or NIfTI.")
    elif thickness and len(planes) > 2 and np.diff(planes).max() < 1.5 * step:
        return step
    sizes = [significant(step, 2)]
    warnings.append(notice("guessed-slices", name="its segments", count=len(planes), sizes=sizes))
    return step


def _grid(dataset: Any, positions: Array, warnings: list[Notice]) -> Array:
    """The affine in LPS of a grid for frames at these positions. A tilted gantry shears it."""
    axes = attribute(dataset, 0, "PlaneOrientationSequence", "ImageOrientationPatient")
    axes = np.array(axes, float).reshape(2, 3)
    sizes = np.array(attribute(dataset, 0, "PixelMeasuresSequence", "PixelSpacing"), float)
    normal = np.cross(*axes) / np.linalg.norm(np.cross(*axes))
    heights = positions @ normal
    planes = planes_of(heights, 0.01)
    spacing = _spacing(dataset, planes, warnings)
    first, last = positions[[heights.argmin(), heights.argmax()]]
    steps = np.rint(np.diff(planes) / spacing).sum()  # a rounded spacing adds up over many slices
    across = (last - first) / steps if steps else spacing * normal
    return np.vstack([np.column_stack([*axes * sizes[::-1, None], across, first]), [0, 0, 0, 1]])


def _opened(dataset: Any, slices: Array) -> Any:
    """As highdicom's object. That takes no lean or rounding, so each frame is put at its index."""
    import highdicom

    shared = dataset.SharedFunctionalGroupsSequence[0]
    axes = np.array(_of_frames(dataset, "PlaneOrientationSequence", "ImageOrientationPatient"))
    sizes = np.array(_of_frames(dataset, "PixelMeasuresSequence", "PixelSpacing"))
    if not (np.allclose(axes, axes[0], atol=1e-3) and np.allclose(sizes, sizes[0], rtol=1e-3)):
        raise InputError("its frames differ in size or direction. Export it as NRRD or NIfTI.")
    shared.pop("PlanePositionSequence", None)
    shared.PixelMeasuresSequence = highdicom.PixelMeasuresSequence((1, 1), 1, 1)
    shared.PlaneOrientationSequence = highdicom.PlaneOrientationSequence(
        "PATIENT",
        (0, 1, 0, 1, 0, 0),  # its slices then run upwards
    )
    for group, k in zip(dataset.PerFrameFunctionalGroupsSequence, slices.tolist(), strict=True):
        group.pop("PixelMeasuresSequence", None)
        group.pop("PlaneOrientationSequence", None)
        group.PlanePositionSequence = highdicom.PlanePositionSequence("PATIENT", (0, 0, k))
    return highdicom.seg.Segmentation.from_dataset(dataset, copy=False)


def _strays(parts: Sequence[Any], listed: set[int]) -> list[Notice]:
    if parts[0].SegmentationType == "LABELMAP":
        kind = "voxels"
        used = [np.unique(part.pixel_array) for part in parts]
    else:
        keys = "SegmentIdentificationSequence", "ReferencedSegmentNumber"
        kind = "frames"
        used = [np.array(_of_frames(part, *keys)) for part in parts]
    numbers = ", ".join(map(str, np.setdiff1d(np.concatenate(used), [0, *listed])))
    return [notice("stray-parts", parts=f"some {kind}", numbers=numbers)] if numbers else []


def read_seg(datasets: Sequence[Any]) -> Image:
    """From one file, or from the parts of a concatenation."""
    warnings = list[Notice]()
    positions = [
        np.array(_of_frames(dataset, "PlanePositionSequence", "ImagePositionPatient"), float)
        for dataset in datasets
    ]
    affine = _grid(datasets[0], np.concatenate(positions), warnings)
    indices = [np.linalg.solve(affine[:3, :3], (own - affine[:3, 3]).T).T for own in positions]
    every = np.concatenate(indices)
    if not np.abs(every - every.round() * [0, 0, 1]).max() <= _SLACK:
        raise InputError("its frames do not lie on one even grid. Export it as NRRD or NIfTI.")
    shape = int(datasets[0].Columns), int(datasets[0].Rows), round(every[:, 2].max()) + 1
    check_size("VOXELS", np.prod(shape, dtype=float), "values", "Check its header, crop it")
    slices = [np.rint(own[:, 2]).astype(int) for own in indices]
    parts = [*map(_opened, datasets, slices)]
    names = {int(each.SegmentNumber): str(each.SegmentLabel) for each in parts[0].SegmentSequence}
    if len(names) < len(parts[0].SegmentSequence):
        raise InputError("two of its segments share a number. Export it again.")
    warnings += _strays(parts, set(names))
    segments = {}
    for number in filter(None, parts[0].segment_numbers):  # 0 is a label map's background
        flags = np.zeros(shape, bool)
        blurred = False
        for part, own in zip(parts, slices, strict=True):
            values = part.get_volume(segment_numbers=[number]).array[..., 0].T
            flags[:, :, own.min() : own.max() + 1] |= values >= 0.5
            blurred |= values.dtype.kind == "f" and bool(((values > 0) & (values < 1)).any())
        if blurred:
            warnings.append(notice("fractional-segment", name=names[number]))
        segments[int(number)] = segment_of(names[number], flags)
    labels = label_map(shape, segments)
    return Image(labels, LPS_TO_RAS @ affine, warnings=tuple(warnings), notes=Notes(segments))
