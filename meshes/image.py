"""Voxel values with the affine that places them in the world."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .errors import InputError, about_file, choices
from .limits import check_size
from .notices import Notice, prefixed
from .parallel import Array

Label = int | str  # a number, or the name of a segment


@dataclass(frozen=True, eq=False)
class Segment:
    """A named structure: a flag for each voxel of a box within its image."""

    name: str
    box: tuple[slice, ...]
    flags: Array


@dataclass(frozen=True, eq=False)
class Notes:
    """What a file says of its values.

    Attributes:
        segments: its structures by number. They may overlap, and `data` then shows the smallest.
        draw: for a radiotherapy plan's structures, draws a mask of some on its own grid, in mm.
        tensor_axes: the world direction of each axis of its tensors, as columns.
        dose: "course" or "fraction" for a dose in Gy, or else "relative" or "error".
        unknown_summation: a DoseSummationType outside the standard, which was taken for a course.
        alignment: the figures of the rigid map that brought it here from another visit's frame.
    """

    segments: Mapping[int, Segment] = field(default_factory=dict)
    draw: Callable[[Sequence[int]], "Image"] | None = None
    tensor_axes: Array | None = None
    dose: str | None = None
    unknown_summation: str | None = None
    alignment: Mapping[str, float] | None = None


def _along(weights: Array, data: Array, axis: int) -> Array:
    """A banded matrix times one axis of `data`, in strips that leave out most of its zeros."""
    shape = list(data.shape)
    rows = data.reshape(math.prod(shape[:axis]), shape[axis], -1)
    out = np.empty((len(rows), len(weights), rows.shape[2]), np.result_type(weights, data))
    for first in range(0, len(weights), 16):
        strip = slice(first, first + 16)
        used = np.flatnonzero(weights[strip].any(axis=0))
        band = slice(used[0], used[-1] + 1)
        if rows.shape[2] == 1:
            np.matmul(rows[:, band, 0], weights[strip, band].T, out=out[:, strip, 0])
        else:
            np.matmul(weights[strip, band], rows[:, band], out=out[:, strip])
    shape[axis] = len(weights)
    return out.reshape(shape)


def _interpolated(data: Array, matrix: Array, shape: tuple[int, ...], nearest: bool) -> Array:
    """At the indices that an affine `matrix` gives for each voxel of a shape; zero beyond."""
    scales = matrix.diagonal()[:3]
    is_aligned = data.ndim == 3 and np.array_equal(matrix[:3, :3], np.diag(scales))
    if not (is_aligned and (nearest or data.dtype.kind == "f")):
        from scipy.ndimage import affine_transform

        order = 0 if nearest else 1
        return affine_transform(data, matrix, 0, shape, order=order, mode="grid-constant")

    def take(values: Array, indices: Array, axis: int) -> Array:
        taken = values.take(indices.astype(int), axis, mode="clip")
        np.moveaxis(taken, axis, 0)[(indices < 0) | (indices >= values.shape[axis])] = 0
        return taken

    found = data
    for axis, length in enumerate(shape):
        places = scales[axis] * np.arange(length) + matrix[axis, 3]
        below, shares = np.divmod(places + 0.5 if nearest else places, 1)
        if nearest or not shares.any():
            found = take(found, below, axis)
        else:
            shares = shares.reshape(-1, *[1] * (2 - axis))
            found = (1 - shares) * take(found, below, axis) + shares * take(found, below + 1, axis)
    return found.astype(data.dtype, copy=False)


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D image, such as a scan: the values of its voxels, and where they lie in the world.

    Get one from `read_image`, or make one from an array.

    Args:
        data: the values, with three axes. Any further axes hold the components of each value.
        affine: the 4 × 4 matrix that takes a voxel's indices to the position of its centre.
        name: what messages call the image.
        header, warnings, notes, frame_uid: what `read_image` found in the file. Leave them out.
        millimetre: one millimetre in the unit of length of `affine`.

    Attributes:
        data: the array of values.
        affine: the matrix from indices to positions.

    Methods:
        at: the values at any points.
        select: a mask of some labels or segments.
        centers: the positions of voxels.
        with_data: an image of other values on the same voxels.
        on_grid_of: the image on the voxels of another.

    Example:
        >>> data = np.array([0.0, 10.0, 20.0]).reshape(3, 1, 1)
        >>> image = meshes.Image(data, affine=np.diag([2, 2, 2, 1]))  # voxels of 2 mm
        >>> print(image.at(np.array([[3, 0, 0]])), image.select([10]).data.ravel())
        [15.] [0 1 0]
    """

    data: Array
    affine: Array
    name: str = "the image"
    header: Any = None  # of the file, so that results can be written on the same grid
    warnings: tuple[Notice, ...] = field(default=())
    millimetre: float = 1.0  # in the unit of `affine`
    notes: Notes = field(default_factory=Notes)
    frame_uid: str | None = None  # DICOM's name for the frame of reference of `affine`

    def __repr__(self) -> str:
        return f"Image({self.name!r}, {' × '.join(map(str, self.data.shape))} voxels)"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[:3]

    @property
    def steps(self) -> Array:
        """The edges of a voxel, as rows."""
        return self.affine[:3, :3].T

    @property
    def origin(self) -> Array:
        """The outer corner of the first voxel."""
        return self.affine[:3, 3] - self.steps.sum(axis=0) / 2

    @property
    def voxel_size(self) -> Array:
        return np.linalg.norm(self.steps, axis=1)

    @property
    def voxel_volume(self) -> float:
        return abs(float(np.linalg.det(self.steps)))

    def volume(self) -> float:
        """Of the voxels that are not zero."""
        return int(np.count_nonzero(self.data)) * self.voxel_volume

    def has_voxels(self, shape: tuple[int, ...], origin: Array, steps: Array) -> bool:
        """Whether the image's voxels are the cells of that grid, to single precision."""
        slack = 1e-3 * self.voxel_size.min()
        return (
            shape == self.shape
            and bool(np.abs(origin - self.origin).max() < slack)
            and bool(np.abs(steps - self.steps).max() * max(shape) < slack)
        )

    def indices(self, points: Array) -> Array:
        """Fractional voxel indices of world points."""
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        return (points - self.affine[:3, 3]) @ np.linalg.inv(self.steps)

    def centers(self, indices: Array) -> Array:
        """The positions of the centres of voxels, from an array of their indices, one in a row."""
        return indices @ self.steps + self.affine[:3, 3]

    def all_centers(self) -> Array:
        """Those of every voxel, in the order of the flattened data."""
        return self.centers(np.argwhere(np.ones(self.shape, bool)))

    def middle(self) -> list[float]:
        """The mean position of the voxels that are not zero."""
        return self.centers(np.argwhere(self.data).mean(axis=0)).tolist()

    def at(self, points: Array, nearest: bool = False) -> Array:
        """The values at any points, by linear interpolation; zero beyond the image.

        Args:
            points: an array of positions in the world, one in a row.
            nearest: whether to take the nearest voxel's value instead, as labels need.
        """
        from scipy.ndimage import map_coordinates

        index = self.indices(points)
        within = ((index >= -0.501) & (index <= np.subtract(self.shape, 0.499))).all(axis=1)
        components = np.moveaxis(self.data.reshape(*self.shape, -1), 3, 0)
        values = np.zeros((len(points), len(components)))
        for k, component in enumerate(components):
            values[within, k] = map_coordinates(
                component, index[within].T, float, order=0 if nearest else 1, mode="nearest"
            )
        return values.reshape(len(points), *self.data.shape[3:])

    def with_data(self, data: Array) -> "Image":
        """An image with these values on the same voxels. It has no named segments."""
        return replace(self, data=data, notes=Notes())

    def scaled(self, factor: float) -> "Image":
        """The same in a unit of length that is `factor` times smaller."""
        affine = np.diag([factor] * 3 + [1.0]) @ self.affine
        return replace(self, affine=affine, millimetre=self.millimetre * factor)

    def warned(self, text: Notice) -> "Image":
        return replace(self, warnings=(*self.warnings, prefixed(self.name, text)))

    def label_numbers(self, labels: Sequence[Label]) -> list[int]:
        """The numbers of labels, which may be given by the names of the file's segments."""
        names = {k: s.name for k, s in self.notes.segments.items()}
        numbers = []
        for label in labels:
            if not isinstance(label, str):
                numbers.append(label)
            elif found := [k for k in names if names[k].casefold() == label.strip().casefold()]:
                numbers += found
            else:
                remedy = choices(label, names.values()) if names else "Give its labels as numbers."
                raise InputError(f"{self.name} has no segment named '{label}'. {remedy}")
        return numbers

    def select(self, labels: Sequence[Label]) -> "Image":
        """A mask of the voxels that have one of the labels, by number or by a segment's name."""
        numbers = self.label_numbers(labels)
        data = self.data
        if self.notes.draw:
            with about_file(self.name):
                drawn = self.notes.draw(numbers)
            return replace(
                self.with_data(drawn.data),
                affine=np.diag([self.millimetre] * 3 + [1]) @ drawn.affine,
                warnings=(*self.warnings, *(prefixed(self.name, text) for text in drawn.warnings)),
                frame_uid=drawn.frame_uid,
            )
        if data.dtype.kind == "f":
            data = np.rint(data)
            if (np.abs(data - self.data) > 0.01).any():
                raise InputError(
                    f"{self.name}: a label map holds whole numbers, but this does not. If it was "
                    "resampled, do that again with the nearest neighbour."
                )
        flags = np.isin(data, numbers)
        for segment in filter(None, map(self.notes.segments.get, numbers)):
            flags[segment.box] |= segment.flags
        return self.with_data(flags.view(np.uint8))

    def absent_labels(self, labels: Sequence[Label], keys: str = "the labels") -> str:
        """A message on any labels that no voxel has, which asks to correct the `keys`."""
        segments = {k: s.name for k, s in self.notes.segments.items() if s.flags.any()}
        present = sorted({*np.rint(np.unique(self.data)).astype(int).tolist(), *segments})
        if absent := sorted(set(self.label_numbers(labels)) - set(present)):
            listed = segments or present[:40]
            return (
                f"{self.name} has no voxel with the labels {absent}; it has {listed}. "
                f"Correct {keys}."
            )
        return ""

    def on_grid_of(self, other: "Image", nearest: bool = False) -> "Image":
        """The image on the voxels of another, by linear interpolation at their centres.

        Args:
            nearest: whether to take the nearest voxel's value instead, as labels need.
        """
        if self.has_voxels(other.shape, other.origin, other.steps):
            return replace(self, affine=other.affine)
        matrix = np.linalg.solve(self.affine, other.affine)
        # Rounded, so that a grid that is only flipped or permuted keeps its very values.
        matrix = np.where(np.abs(matrix - matrix.round()) < 1e-4, matrix.round(), matrix)
        data = _interpolated(self.data, matrix, other.shape, nearest)
        return replace(self.with_data(data), affine=other.affine, header=other.header)

    def resampled(self, spacing: float | Array) -> "Image":
        """Averages over voxels of sides `spacing`, laid along the image's axes from its corner."""
        data = self.data
        ratios = np.where(np.equal(self.shape, 1), 1, spacing / self.voxel_size)
        with np.errstate(over="ignore"):
            count = float(np.prod(np.divide(self.shape, ratios)))
        check_size("VOXELS", count, "voxels", "Use a larger spacing")
        for axis, ratio in enumerate(ratios):
            edges = ratio * np.arange(int(np.ceil(data.shape[axis] / ratio - 1e-6)) + 1)[:, None]
            old = np.arange(data.shape[axis])
            overlap = np.minimum(edges[1:], old + 1) - np.maximum(edges[:-1], old)
            weights = (np.maximum(overlap, 0) / ratio).astype(np.float32)
            data = _along(weights, data, axis)
        affine = np.eye(4)
        affine[:3, :3] = self.affine[:3, :3] * ratios
        affine[:3, 3] = self.origin + affine[:3, :3].sum(axis=1) / 2
        return Image(np.ascontiguousarray(data), affine, self.name)
