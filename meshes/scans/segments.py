"""Named structures that may overlap, as one image."""

from collections.abc import Mapping

import numpy as np

from ..image import Image, Segment
from ..parallel import Array


def segment_of(name: str, flags: Array) -> Segment:
    """Only the box around the flagged voxels is kept."""
    others = (1, 2), (0, 2), (0, 1)
    used = [np.flatnonzero(flags.any(axis=axes)) for axes in others]
    box = tuple(slice(i[0], i[-1] + 1) if len(i) else slice(0, 0) for i in used)
    return Segment(name, box, flags[box].copy())


def box_around(flags: Array, margin: Array | int = 0) -> tuple[slice, ...]:
    """The box of the flagged voxels, and of so many more along each axis."""
    tight = zip(segment_of("", flags).box, np.broadcast_to(margin, 3), strict=True)
    return tuple(slice(max(part.start - more, 0), part.stop + more) for part, more in tight)


def cropped(image: Image, box: tuple[slice, ...]) -> Image:
    """The voxels of a box, which stay where they are in the world."""
    affine = image.affine.copy()
    affine[:3, 3] = image.centers(np.array([part.start for part in box]))
    return Image(image.data[box], affine)


def label_map(shape: tuple[int, ...], segments: Mapping[int, Segment]) -> Array:
    """For each voxel, the number of the smallest segment that holds it."""
    labels = np.zeros(shape, np.result_type(np.uint8, *map(np.min_scalar_type, segments)))
    for number in sorted(segments, key=lambda k: -np.count_nonzero(segments[k].flags)):
        labels[segments[number].box][segments[number].flags] = number
    return labels
