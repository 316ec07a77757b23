"""A DICOM RT structure set. Its contours have no grid, so those chosen get a fine one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image, Notes, Segment
from ..notices import notice
from ..parallel import Array
from .nrrd import LPS_TO_RAS
from .segments import label_map, segment_of

_FINEST = 0.25  # mm, of a pixel
_MOST_VOXELS = 2e7
_LEVEL = 0.05  # mm, within which two contours lie in one plane


def _contours(dataset: Any) -> dict[int, list[Array]]:
    """Each structure's closed contours, as rows of points in LPS."""
    found = {int(roi.ROINumber): list[Array]() for roi in dataset.StructureSetROISequence}
    for roi in dataset.get("ROIContourSequence", []):
        for contour in roi.get("ContourSequence", []):
            data = contour.ContourData  # bytes, if it is too long for its explicit type
            points = np.array(
                data.split(b"\\") if isinstance(data, bytes) else data, float
            ).reshape(-1, 3)
            if len(points) != int(contour.get("NumberOfContourPoints") or len(points)):
                raise InputError("a contour is cut short. Copy or export it again.")
            if not (np.abs(points) < 1e5).all():
                raise InputError("a contour has absurd coordinates. Export it again.")
            if contour.ContourGeometricType.startswith("CLOSED") and len(points) > 2:
                found[int(roi.ReferencedROINumber)].append(points)
    return found


def _normal(contours: list[Array]) -> Array:
    """Of the plane of the largest, averaged over all by their areas."""
    areas = np.array(
        [np.cross(c - c[0], np.roll(c, -1, axis=0) - c[0]).sum(axis=0) for c in contours]
    )
    normal = np.sign(areas @ areas[np.linalg.norm(areas, axis=1).argmax()]) @ areas
    return normal / (np.linalg.norm(normal) * np.sign(normal[np.abs(normal).argmax()]))


def _lie_across(contours: list[Array], normal: Array) -> bool:
    return all(np.ptp(contour @ normal) < 2 * _LEVEL for contour in contours)


def _planes(contours: list[Array], normal: Array) -> Array:
    heights = np.sort([(contour @ normal).mean() for contour in contours])
    return heights[np.diff(heights, prepend=-np.inf) > _LEVEL]


def _slabs(heights: Array, usual: float) -> tuple[Array, Array]:
    """The bottom and the top of the slice that each of a structure's planes stands for.

    A slice reaches halfway to the next, unless that gap is so wide that slices lie between. With
    too few planes to tell, it is no thicker than is `usual` in the file.
    """
    gaps = np.diff(heights)
    if len(gaps) < 2:
        half = gaps.min(initial=usual) / 2
        return heights - half, heights + half
    beside = np.pad(gaps, 1, mode="reflect")
    void = gaps > 1.5 * np.maximum(beside[:-2], beside[2:])
    below, above = (
        np.where(void, np.minimum(gaps, side), gaps) for side in (beside[2:], beside[:-2])
    )
    return heights - np.append(above[0], below) / 2, heights + np.append(above, below[-1]) / 2


def _layers(slabs: list[tuple[Array, Array]]) -> tuple[float, float, int]:
    """The bottom, the step and the number of layers of voxels: the slices, if they are even."""
    bottoms, tops = np.concatenate(slabs, axis=1)
    low, height = bottoms.min(), tops.max() - bottoms.min()
    count = max(round(height / np.median(tops - bottoms)), 1)
    edges = (np.append(bottoms, tops) - low) / height * count
    if np.abs(edges - edges.round()).max() > 0.1:
        count = math.ceil(height / _FINEST)
    return low, height / count, count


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


@dataclass(frozen=True, eq=False)
class Structures:
    """Contours by the number of their structure. Call it with some numbers for their mask."""

    contours: dict[int, list[Array]]
    thickness: float  # that is usual for a slice

    def __call__(self, numbers: Sequence[int]) -> Image:
        labels = self.draw(numbers)
        return labels.with_data((labels.data > 0).view(np.uint8))

    def draw(self, numbers: Sequence[int], most: float = _MOST_VOXELS) -> Image:
        """A map of labels in RAS, with the smallest structure on top."""
        chosen = {k: self.contours[k] for k in numbers if self.contours.get(k)}
        if not (every := [contour for own in chosen.values() for contour in own]):
            return Image(np.zeros((1, 1, 1), np.uint8), np.eye(4))
        normal = _normal(every)
        if not _lie_across(every, normal):
            raise InputError(
                f"The structures {[*chosen]} are not in parallel planes. Export a label map."
            )
        across = np.eye(3)[int(abs(normal[0]) > 0.7)]
        across = across - (across @ normal) * normal
        axes = np.array([across, np.cross(normal, across)]) / np.linalg.norm(across)
        planes = {k: _planes(own, normal) for k, own in chosen.items()}
        slabs = {k: _slabs(heights, self.thickness) for k, heights in planes.items()}
        low, step, count = _layers([*slabs.values()])
        points = np.concatenate(every) @ axes.T
        pixel = _FINEST
        sides = np.ptp(points, axis=0)
        while np.prod(sides / pixel + 3) * count > most:
            if step < pixel and count > 1:
                step, count = step * count / (count // 2), count // 2
            else:
                pixel *= 2
        corner = pixel * (np.floor(points.min(axis=0) / pixel) - 1)
        shape = np.ceil((points.max(axis=0) - corner) / pixel + 1).astype(int)
        middles = low + step * (np.arange(count) + 0.5)
        segments = {}
        for number, own in chosen.items():
            flags = np.zeros((*shape, count), bool)
            outlines = dict[int, list[Array]]()
            for contour in own:
                plane = int(np.abs(planes[number] - (contour @ normal).mean()).argmin())
                outlines.setdefault(plane, []).append((contour @ axes.T - corner) / pixel - 0.5)
            for plane, rings in outlines.items():
                layers = slice(*np.searchsorted(middles, [end[plane] for end in slabs[number]]))
                flags[:, :, layers] = _fill(rings, shape)[:, :, None]
            segments[number] = segment_of("", flags)
        affine = np.eye(4)
        affine[:3, :3] = np.column_stack([*(pixel * axes), step * normal])
        affine[:3, 3] = (corner + pixel / 2) @ axes + middles[0] * normal
        return Image(label_map((*shape, count), segments), LPS_TO_RAS @ affine)


def read_structures(dataset: Any) -> Image:
    """A coarse map of all structures, from which `select` draws any of them finely."""
    names = {
        int(roi.ROINumber): str(roi.get("ROIName", "")) for roi in dataset.StructureSetROISequence
    }
    listed = {int(roi.ReferencedROINumber) for roi in dataset.get("ROIContourSequence", [])}
    # Observations come last in the file. Without them, a structure with no entry may be lost.
    if "RTROIObservationsSequence" not in dataset and listed != set(names):
        raise InputError("it is cut short: some structures have no contours. Copy it again.")
    shift = max(0, 1 - min(names, default=1))  # 0 is no label
    contours = {k + shift: own for k, own in _contours(dataset).items()}
    level = []
    thickness = 1.0
    if any(contours.values()):
        normal = _normal(max(contours.values(), key=len))
        level = [k for k, own in contours.items() if own and _lie_across(own, normal)]
        gaps = [np.diff(_planes(contours[k], normal)) for k in level]
        if not (typical := [np.quantile(g, 0.5, method="lower") for g in gaps if len(g)]):
            raise InputError(
                "no structure has two parallel planes, to give a thickness. Export a label map."
            )
        thickness = float(
            np.median(
                [t for t, g in zip(typical, filter(len, gaps), strict=True) if len(g) > 1]
                or typical
            )
        )
    structures = Structures(contours, thickness)
    segments = {
        k + shift: Segment(name, (), np.array(bool(contours[k + shift])))
        for k, name in names.items()
    }
    overview = structures.draw(level, _MOST_VOXELS / 4)
    warnings = (notice("renumbered-structures", first=1 - shift, shift=shift),) if shift else ()
    return Image(
        overview.data, overview.affine, warnings=warnings, notes=Notes(segments, structures)
    )
