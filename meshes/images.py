"""Scans: voxel values with the affine that places them in the world."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .parallel import Array


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D image. `affine` takes a voxel's indices to the world position of its centre.

    Any further axes of `data` hold the components of each voxel's value.
    """

    data: Array
    affine: Array
    name: str = "the image"
    header: Any = None  # of the file, so that results can be written on the same grid
    warnings: tuple[str, ...] = field(default=())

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
        """World positions of voxels, given one a row."""
        return indices @ self.steps + self.affine[:3, 3]

    def at(self, points: Array, nearest: bool = False) -> Array:
        """Values at world points, by linear interpolation; zero beyond the image."""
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
        return replace(self, data=data)

    def resampled(self, spacing: float) -> "Image":
        """Averages over cubes of side `spacing`, laid along the image's axes from its corner."""
        data, ratios = self.data, spacing / self.voxel_size
        for axis, ratio in enumerate(ratios):
            edges = ratio * np.arange(int(np.ceil(data.shape[axis] / ratio - 1e-6)) + 1)[:, None]
            old = np.arange(data.shape[axis])
            overlap = np.minimum(edges[1:], old + 1) - np.maximum(edges[:-1], old)
            weights = (np.maximum(overlap, 0) / ratio).astype(np.float32)
            data = np.moveaxis(np.tensordot(weights, data, (1, axis)), 0, axis)
        affine = np.eye(4)
        affine[:3, :3] = self.affine[:3, :3] * ratios
        affine[:3, 3] = self.origin + affine[:3, :3].sum(axis=1) / 2
        return Image(np.ascontiguousarray(data), affine, self.name)


def read_image(path: str | Path, millimetre: float = 1.0) -> Image:
    """Read a NIfTI or MGZ file. `millimetre` is one millimetre in the unit of length wanted."""
    import nibabel

    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        scan: Any = nibabel.load(path)
        data = np.ascontiguousarray(np.asanyarray(scan.dataobj))
    except Exception as error:  # nibabel, gzip and zlib each have their own for a damaged file
        raise InputError(
            f"{path}: not a readable NIfTI or MGZ image ({error}). Export or copy it again."
        ) from None
    if data.ndim != 3:
        raise InputError(f"{path}: expected a 3D image, but its shape is {data.shape}.")
    affine = np.diag([millimetre] * 3 + [1]) @ scan.affine
    return Image(data, affine, str(path), scan.header)
