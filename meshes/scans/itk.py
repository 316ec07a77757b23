"""Images and linear maps as SimpleITK takes them. Lengths are in mm, and frames stay in RAS."""

from typing import Any

import numpy as np
import SimpleITK as sitk

from ..image import Image
from ..parallel import Array


def as_itk(image: Image, data: Array | None = None) -> Any:
    data = image.data if data is None else data
    vectors = data.ndim == 4
    data = data.transpose(2, 1, 0, *range(3, data.ndim))
    made = sitk.GetImageFromArray(
        np.ascontiguousarray(data, float if vectors else np.float32), vectors
    )
    made.SetOrigin(image.affine[:3, 3].tolist())
    made.SetSpacing(image.voxel_size.tolist())
    made.SetDirection((image.steps.T / image.voxel_size).ravel().tolist())
    return made


def as_array(image: Any) -> Array:
    data = sitk.GetArrayFromImage(image)
    return data.transpose(2, 1, 0, *range(3, data.ndim))


def linear(matrix: Array) -> Any:
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())


def matrix_of(transform: Any) -> Array:
    origin, *ends = (np.array(transform.TransformPoint(p)) for p in np.eye(4, 3, -1).tolist())
    return np.vstack([np.column_stack([*(ends - origin), origin]), [0, 0, 0, 1]])


def onto(grid: Any, image: Any, transform: Any = None) -> Any:
    return sitk.Resample(image, grid, transform or sitk.Transform(), sitk.sitkLinear, 0.0)


def blurred(image: Any, width: float) -> Any:
    return sitk.SmoothingRecursiveGaussian(image, width)


def coarse(image: Image, data: Array, spacing: float) -> Any:
    """`data`, on `image`'s grid, thinned and blurred for samples that are `spacing` apart."""
    ratios = np.maximum((spacing / 2 / image.voxel_size + 0.01).astype(int), 1)
    return blurred(sitk.BinShrink(as_itk(image, data), ratios.tolist()), 0.4 * spacing)


def grid_around(brain: Image, spacing: float) -> Image:
    """Cubes along the world's axes, around a brain and 16 mm beyond."""
    points = brain.centers(np.argwhere(brain.data[::2, ::2, ::2]) * 2)
    low, high = points.min(axis=0) - 16, points.max(axis=0) + 16
    shape = np.ceil((high - low) / spacing).astype(int) + 1
    affine = np.diag([spacing] * 3 + [1.0])
    affine[:3, 3] = (low + high - spacing * (shape - 1)) / 2
    return Image(np.zeros(shape, np.float32), affine)
