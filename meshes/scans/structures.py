"""A DICOM RT structure set. Its contours have no grid, so those chosen get a fine one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image, Notes, Segment
from ..notices import Notice, message_of, notice
from .contours import Roi, read_rois
from .nrrd import LPS_TO_RAS
from .segments import label_map, segment_of
from .slabs import Slabs
from .stacks import Stack, stacks_of, unused_contours

_FINEST = 0.25  # mm, of a pixel
_MOST_VOXELS = 2e7


def _layers(slabs: Sequence[Slabs]) -> tuple[float, float, int]:
    """The bottom, the step and the number of layers of voxels: the slices, if they are even."""
    bottoms, tops = np.concatenate([(each.bottoms, each.tops) for each in slabs], axis=1)
    low, height = bottoms.min(), tops.max() - bottoms.min()
    count = max(round(height / np.median(tops - bottoms)), 1)
    edges = (np.append(bottoms, tops) - low) / height * count
    if np.abs(edges - edges.round()).max() > 0.1:
        count = math.ceil(height / min(_FINEST, (tops - bottoms).min()))
    return low, height / count, count


def _draw(stacks: Mapping[int, Stack], most: float) -> Image:
    """A map of labels in RAS, with the smallest structure on top. The stacks share their axes."""
    if not stacks:
        return Image(np.zeros((1, 1, 1), np.uint8), np.eye(4))
    axes = next(iter(stacks.values())).axes
    low, step, count = _layers([stack.slabs for stack in stacks.values()])
    planes = [plane for stack in stacks.values() for plane in stack.outlines]
    points = np.concatenate([ring for plane in planes for ring in plane.rings])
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
    for number, stack in stacks.items():
        flags = np.zeros((*shape, count), bool)
        firsts, lasts = np.searchsorted(middles, [stack.slabs.bottoms, stack.slabs.tops])
        for plane, first, last in zip(stack.outlines, firsts, lasts, strict=True):
            flags[:, :, first:last] = plane.filled(corner, pixel, shape)[:, :, None]
        segments[number] = segment_of("", flags)
    affine = np.eye(4)
    affine[:3, :3] = axes.T * [pixel, pixel, step]
    affine[:3, 3] = np.append(corner + pixel / 2, middles[0]) @ axes
    return Image(label_map((*shape, count), segments), LPS_TO_RAS @ affine)


@dataclass(frozen=True, eq=False)
class Structures:
    """A plan's structures by their numbers. Call it with some numbers for their mask.

    A structure's warnings and faults count only when it is chosen, since a plan holds many others.
    """

    stacks: Mapping[int, Stack]  # of those that enclose something
    faults: Mapping[int, str]
    warnings: Mapping[int, Sequence[Notice]]
    names: Mapping[int, str]
    frame_uids: Mapping[int, str | None]

    def __call__(self, numbers: Sequence[int]) -> Image:
        for number in numbers:
            if number in self.faults:
                raise InputError(self.faults[number])
        chosen = {k: self.stacks[k] for k in numbers if k in self.stacks}
        warnings = [text for k in numbers for text in self.warnings.get(k, ())]
        if warnings and not chosen:
            raise InputError(message_of(warnings[0]))
        if len({stack.axes.tobytes() for stack in chosen.values()}) > 1:
            names = [self.names[k] for k in chosen]
            raise InputError(
                f"The structures {names} are not in parallel planes. Export a label map."
            )
        frames = {self.frame_uids[k]: self.names[k] for k in chosen if self.frame_uids[k]}
        if len(frames) > 1:
            first, second, *_ = (f"'{name}'" for name in frames.values())
            warnings.append(notice("frames-of-reference", first=first, second=second))
        labels = _draw(chosen, _MOST_VOXELS)
        mask = (labels.data > 0).view(np.uint8)
        frame = next(iter(frames), None)
        return Image(mask, labels.affine, warnings=tuple(warnings), frame_uid=frame)


def _structures(rois: Mapping[int, Roi]) -> Structures:
    stacks, faults = stacks_of(rois)
    return Structures(
        {k: stack for k, stack in stacks.items() if any(plane.rings for plane in stack.outlines)},
        faults,
        {k: stacks[k].warnings if k in stacks else unused_contours(rois[k]) for k in rois},
        {k: roi.name for k, roi in rois.items()},
        {k: roi.frame_uid for k, roi in rois.items()},
    )


def read_structures(dataset: Any) -> Image:
    """A coarse map of the structures, from which `select` draws any of them finely."""
    rois, warnings = read_rois(dataset)
    structures = _structures(rois)
    stacks, faults = structures.stacks, structures.faults
    if faults and not stacks:
        raise InputError(next(iter(faults.values())))
    segments = {
        k: Segment(roi.name, (), np.array(k in stacks or k in faults)) for k, roi in rois.items()
    }
    tallest = max(stacks.values(), key=lambda stack: len(stack.outlines), default=None)
    level = {k: stack for k, stack in stacks.items() if tallest and stack.axes is tallest.axes}
    frames = {rois[k].frame_uid for k in stacks}
    return replace(
        _draw(level, _MOST_VOXELS / 4),
        warnings=tuple(warnings),
        notes=Notes(segments, structures),
        frame_uid=frames.pop() if len(frames) == 1 else None,
    )
