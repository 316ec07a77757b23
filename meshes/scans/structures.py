"""A DICOM RT structure set, whose contours are filled on a fine grid of their own."""

import math
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image, Notes, Segment
from ..limits import check_size
from ..parallel import Array
from .nrrd import LPS_TO_RAS
from .segments import label_map

_FINEST, _MOST_PIXELS = 0.25, 1024  # mm, and along a side
_LEVEL = 0.05  # mm, within which two contours lie in one plane


def _contours(dataset: Any) -> dict[int, list[Array]]:
    """Each structure's closed contours, as rows of points in LPS."""
    found = {int(roi.ROINumber): list[Array]() for roi in dataset.StructureSetROISequence}
    for roi in dataset.get("ROIContourSequence", []):
        for contour in roi.get("ContourSequence", []):
            points = np.array(contour.ContourData, float).reshape(-1, 3)
            if len(points) != int(contour.get("NumberOfContourPoints") or len(points)):
                raise InputError("a contour is cut short. Copy or export it again.")
            if contour.ContourGeometricType.startswith("CLOSED") and len(points) > 2:
                found[int(roi.ReferencedROINumber)].append(points)
    return found


def _axes(contours: list[Array]) -> Array:
    """Two directions in the planes of the contours, and their normal."""
    areas = np.array(
        [np.cross(c - c[0], np.roll(c, -1, axis=0) - c[0]).sum(axis=0) for c in contours]
    )
    normal = np.sign(areas @ areas[np.linalg.norm(areas, axis=1).argmax()]) @ areas
    normal /= np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()])
    if not all(np.ptp(contour @ normal) < 2 * _LEVEL for contour in contours):
        raise InputError("its contours do not lie in parallel planes. Export them as a label map.")
    across = np.eye(3)[int(abs(normal[0]) > 0.7)]
    across = across - (across @ normal) * normal
    across /= np.linalg.norm(across)
    return np.array([across, np.cross(normal, across), normal])


def _slabs(heights: Array) -> tuple[Array, Array, float]:
    """The bottom and the top of the slice that each plane stands for, and a step that fits them.

    A slice reaches halfway to the next, unless that gap is so wide that slices lie between.
    """
    if len(heights) < 2:
        raise InputError("its contours lie in one plane, so have no thickness. Export a label map.")
    gaps = np.diff(heights)
    beside = np.pad(gaps, 1, mode="reflect")
    void = gaps > 1.5 * np.maximum(beside[:-2], beside[2:])
    below, above = (
        np.where(void, np.minimum(gaps, side), gaps) for side in (beside[2:], beside[:-2])
    )
    below, above = np.append(above[0], below), np.append(above, below[-1])
    step = np.median(gaps[gaps < gaps.min() + _LEVEL])
    step = np.ptp(heights) / round(np.ptp(heights) / step)
    fits = (
        np.ptp(np.append(below, above)) < _LEVEL
        and np.ptp((heights - heights[0] + step / 2) % step) < 2 * _LEVEL
    )
    return heights - below / 2, heights + above / 2, step if fits else step / 4


def _fill(outlines: list[Array], shape: Array) -> Array:
    """The pixels with an odd number of edges to their left, so that an inner contour is a hole."""
    crossings = np.zeros(shape + 1, dtype=np.uint8)
    for start in outlines:
        end = np.roll(start, -1, axis=0)
        low, high = np.ceil(np.sort([start[:, 1], end[:, 1]], axis=0)).astype(int)
        edge = np.repeat(np.arange(len(start)), high - low)
        row = high[edge] - np.cumsum(high - low)[edge] + np.arange(len(edge))
        (x, y), (dx, dy) = start[edge].T, (end - start)[edge].T
        np.add.at(crossings, (np.ceil(x + (row - y) * dx / dy).astype(int), row), 1)
    return np.cumsum(crossings, axis=0, dtype=np.uint8)[:-1, :-1] % 2 > 0


def _segment(name: str, planes: dict[int, list[Array]], plane_of: Array) -> Segment:
    """`planes` has outlines in pixels, and `plane_of` the plane that each layer of voxels shows."""
    layers = np.flatnonzero(np.isin(plane_of, list(planes)))
    if not len(layers):
        return Segment(name, (slice(0, 0),) * 3, np.zeros((0, 0, 0), bool))
    points = np.concatenate([outline for outlines in planes.values() for outline in outlines])
    first, last = np.floor(points.min(axis=0)).astype(int), np.ceil(points.max(axis=0)).astype(int)
    flags = np.zeros((*(last - first), layers[-1] + 1 - layers[0]), bool)
    for plane, outlines in planes.items():
        filled = _fill([outline - first for outline in outlines], last - first)
        flags[:, :, plane_of[layers[0] : layers[-1] + 1] == plane] = filled[:, :, None]
    return Segment(name, (*map(slice, first, last), slice(layers[0], layers[-1] + 1)), flags)


def read_structures(dataset: Any) -> Image:
    names = {
        int(roi.ROINumber): str(roi.get("ROIName", "")) for roi in dataset.StructureSetROISequence
    }
    contours, shift = _contours(dataset), max(0, 1 - min(names, default=1))  # 0 is no label
    listed = {int(roi.ReferencedROINumber) for roi in dataset.get("ROIContourSequence", [])}
    # Observations come last in the file. Without them, a structure with no entry may be lost.
    if "RTROIObservationsSequence" not in dataset and listed != set(names):
        raise InputError("it is cut short: some structures have no contours. Copy it again.")
    if not (every := [contour for own in contours.values() for contour in own]):
        segments = {k + shift: _segment(name, {}, np.zeros(0)) for k, name in names.items()}
        return Image(np.zeros((1, 1, 1), np.uint8), np.eye(4), notes=Notes(segments, True))
    axes = _axes(every)
    points = np.concatenate(every) @ axes.T
    heights = np.sort([(contour @ axes[2]).mean() for contour in every])
    heights = heights[np.diff(heights, prepend=-np.inf) > _LEVEL]
    bottoms, tops, step = _slabs(heights)
    pixel = max(
        _FINEST, 2.0 ** math.ceil(math.log2(np.ptp(points[:, :2], axis=0).max() / _MOST_PIXELS))
    )
    corner = pixel * (np.floor(points[:, :2].min(axis=0) / pixel) - 1)
    shape = (
        *np.ceil((points[:, :2].max(axis=0) - corner) / pixel + 1),
        round((tops[-1] - bottoms[0]) / step),
    )
    check_size("VOXELS", math.prod(shape), "voxels", "Export it as a label map")
    middles = bottoms[0] + step * (np.arange(shape[2]) + 0.5)
    plane_of = np.searchsorted(bottoms, middles, side="right") - 1
    plane_of[middles > tops[plane_of]] = -1
    segments = {}
    for number, name in names.items():
        planes: dict[int, list[Array]] = {}
        for contour in (contour @ axes.T for contour in contours[number]):
            plane = int(np.abs(heights - contour[:, 2].mean()).argmin())
            planes.setdefault(plane, []).append((contour[:, :2] - corner) / pixel - 0.5)
        segments[number + shift] = _segment(name, planes, plane_of)
    affine = np.eye(4)
    affine[:3] = axes.T @ np.column_stack(
        [np.diag([pixel, pixel, step]), [*(corner + pixel / 2), middles[0]]]
    )
    labels = label_map(tuple(map(int, shape)), segments)
    warnings = (f"its ROI numbers start at {1 - shift}, so each was raised by {shift}.",) * bool(
        shift
    )
    return Image(labels, LPS_TO_RAS @ affine, warnings=warnings, notes=Notes(segments, True))
