"""Scans: voxel values with the affine that places them in the world."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .errors import InputError
from .limits import check_size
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

    def middle(self) -> list[float]:
        """The mean position of the voxels that are not zero."""
        return self.centers(np.argwhere(self.data).mean(axis=0)).tolist()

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

    def on_grid_of(self, other: "Image", nearest: bool = False) -> "Image":
        """The values at the centres of another image's voxels."""
        if self.has_voxels(other.shape, other.origin, other.steps):
            return replace(self, affine=other.affine)
        from scipy.ndimage import affine_transform

        matrix = np.linalg.solve(self.affine, other.affine)
        # Rounded, so that a grid that is only flipped or permuted keeps its very values.
        matrix = np.where(np.abs(matrix - matrix.round()) < 1e-4, matrix.round(), matrix)
        order = 0 if nearest else 1
        data = affine_transform(
            self.data, matrix, 0, other.shape, order=order, mode="grid-constant"
        )
        return replace(self, data=data, affine=other.affine, header=other.header)

    def resampled(self, spacing: float) -> "Image":
        """Averages over cubes of side `spacing`, laid along the image's axes from its corner."""
        data, ratios = self.data, np.where(np.equal(self.shape, 1), 1, spacing / self.voxel_size)
        with np.errstate(over="ignore"):
            count = float(np.prod(np.divide(self.shape, ratios)))
        check_size("VOXELS", count, "voxels", "Use a larger spacing")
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


def _placement(scan: Any, name: str) -> tuple[Array, list[str]]:
    """The affine in millimetres, and what is doubtful about it."""
    import nibabel

    header, affine, warnings = scan.header, np.array(scan.affine, dtype=float), []
    if isinstance(header, nibabel.Nifti1Header):
        sform, qform = (header[f"{form}_code"] > 0 for form in ("sform", "qform"))
        if sform and qform and not np.allclose(header.get_qform(), affine, rtol=1e-3, atol=1e-2):
            warnings.append(f"{name}: its qform and sform disagree. The sform was used.")
        if not (sform or qform):
            warnings.append(
                f"{name} has neither sform nor qform. It was centred on the origin, with its "
                "first axis running from right to left."
            )
        affine[:3] *= {"meter": 1e3, "micron": 1e-3}.get(header.get_xyzt_units()[0], 1)
    if not (np.isfinite(affine).all() and np.linalg.cond(affine[:3, :3]) < 1e8):
        raise InputError(
            f"{name}: its affine is singular, so voxels have no size. Mend the header."
        )
    return affine, warnings


def _check_claim(path: Path, scan: Any) -> None:
    """Before nibabel sets aside whatever the header asks for."""
    count = math.prod(map(int, scan.shape))
    check_size("VOXELS", count, f"values in {path}", "Check its header, crop it")
    packed = path.suffix.lower() in (".gz", ".mgz")
    room = Path(scan.file_map["image"].filename).stat().st_size * (1040 if packed else 1)
    if count * scan.get_data_dtype().itemsize > room and path.suffix.lower() not in (
        ".bz2",
        ".zst",
    ):
        raise InputError(
            f"{path}: too short for the shape {scan.shape} in its header. Copy it again."
        )


def read_image(path: str | Path, millimetre: float = 1.0, components: bool = False) -> Image:
    """Read a NIfTI or MGZ file. Values that are not finite become zero, with a warning.

    Args:
        millimetre: one millimetre in the unit of length wanted.
        components: whether a voxel may hold several values.
    """
    import nibabel

    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    try:
        scan: Any = nibabel.load(path, mmap=False)
        affine, warnings = _placement(scan, str(path))
        shape = (*map(int, scan.shape), 1, 1)[: max(3, len(scan.shape))]
        if not components and math.prod(shape[3:]) > 1:
            raise InputError(f"{path}: expected one 3D image, but its shape is {shape}. Split it.")
        _check_claim(path, scan)
        data = np.asanyarray(scan.dataobj).reshape(shape if components else shape[:3])
        if data.dtype.kind not in "biuf" or not data.size:
            raise InputError(f"{path}: its voxels hold no plain numbers. Export it again.")
    except InputError:
        raise
    except Exception as error:  # nibabel, gzip and zlib each have their own for a damaged file
        cause = " ".join(str(error).split())
        raise InputError(
            f"{path}: not a readable NIfTI or MGZ image ({cause}). Export or copy it again."
        ) from None
    kind = np.float32 if data.dtype.kind == "f" else data.dtype.newbyteorder("=")
    data = np.ascontiguousarray(data, dtype=kind)
    if data.dtype.kind == "f" and (blank := ~np.isfinite(data)).any():
        data[blank] = 0
        warnings.append(f"{path}: {blank.sum()} values are NaN or infinite, and count as zero.")
    affine[:3] *= millimetre
    return Image(data, affine, str(path), scan.header, tuple(warnings))
