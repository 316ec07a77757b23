"""NIfTI files on the grid of a scan."""

import itertools
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Image
from meshes.parallel import Array, Comm, shared_out
from meshes.tissue import Registration

from .files import replacing

_PLACING = (
    "sform_code srow_x srow_y srow_z qform_code quatern_b quatern_c quatern_d qoffset_x qoffset_y "
    "qoffset_z"
).split()


def _without_shear(image: Image) -> Image:
    """On voxels with right angles, as ITK needs. A tilted gantry's slices keep their planes."""
    axes, sides = np.linalg.qr(image.steps.T)
    affine = image.affine.copy()
    affine[:3, :3] = axes * sides.diagonal()
    corners = np.array([*itertools.product(*((0, length - 1) for length in image.shape))])
    places = Image(image.data, affine).indices(image.centers(corners))
    if np.abs(places - corners).max() < 0.05:  # from rounding in the header
        return Image(image.data, affine)
    low, high = np.floor(places.min(axis=0) + 1e-3), np.ceil(places.max(axis=0) - 1e-3)
    affine[:3, 3] += affine[:3, :3] @ low
    grid = Image(np.empty((high - low + 1).astype(int), bool), affine)
    if image.data.dtype.kind == "f":
        return image.on_grid_of(grid)
    # Labels halfway between two voxels must all go the same way, whatever the rounding.
    nudged = Image(
        image.data, image.affine @ (np.eye(4) + np.outer([1e-3] * 3 + [0], [0, 0, 0, 1]))
    )
    return nudged.on_grid_of(grid, nearest=True)


def as_nifti(scan: Image, data: Array) -> Any:
    """`data` on the grid of `scan` as a nibabel image, which lies on that scan in any viewer."""
    import nibabel

    if isinstance(scan.header, nibabel.Nifti1Header):
        # Programs differ on which of the two forms they trust, so both stay as they were.
        header = nibabel.Nifti1Header()
        header.set_data_dtype(data.dtype)
        header.set_data_shape(data.shape)
        header.set_xyzt_units(scan.header.get_xyzt_units()[0])
        header["pixdim"][:4] = scan.header["pixdim"][:4]
        for key in _PLACING:
            header[key] = scan.header[key]
        return nibabel.Nifti1Image(data, header.get_best_affine(), header)
    square = _without_shear(Image(data, scan.scaled(1 / scan.millimetre).affine))
    image = nibabel.Nifti1Image(square.data, square.affine)
    image.header.set_xyzt_units("mm")
    image.set_sform(square.affine, 1)
    image.set_qform(square.affine, 1)
    return image


def write_image(path: Path, scan: Image, data: Array) -> None:
    with replacing(path) as temporary:
        as_nifti(scan, data).to_filename(temporary)


def write_vectors(path: Path, grid: Image, vectors: Array) -> None:
    """Lengths [i, j, k, axis] as ITK reads a field of displacements: in mm, and in LPS."""
    import nibabel

    data = vectors[:, :, :, None] * [-1, -1, 1] / grid.millimetre
    image = nibabel.Nifti1Image(data, grid.scaled(1 / grid.millimetre).affine)
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    with replacing(path) as temporary:
        image.to_filename(temporary)


def write_shared(comm: Comm, scan: Image, images: Mapping[Path, Array]) -> None:
    """Several images that every rank holds. The ranks take one each."""
    shared_out(comm, [partial(write_image, path, scan, data) for path, data in images.items()])


def write_moved_maps(comm: Comm, folder: Path, moved: Registration) -> None:
    maps = {"white": moved.white.data, "grey": moved.grey.data}
    write_shared(comm, moved.brain, {folder / f"registered-{k}.nii.gz": v for k, v in maps.items()})
