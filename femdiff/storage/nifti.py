"""NIfTI files on the grid of a scan."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meshes import Image
from meshes.parallel import Array, Comm, shared_out
from meshes.tissue import Registration

from .files import replacing


def as_nifti(scan: Image, data: Array) -> Any:
    """`data` as a nibabel image on the grid of `scan`, in RAS. NIfTI keeps codes and unit."""
    import nibabel

    header = scan.header
    affine = scan.affine / [*[[scan.millimetre]] * 3, [1]]
    nifti = isinstance(header, nibabel.Nifti1Header)
    image = nibabel.Nifti1Image(data, header.get_best_affine() if nifti else affine)
    image.header.set_xyzt_units(header.get_xyzt_units()[0] if nifti else "mm")
    codes = [int(header[f"{form}_code"]) if nifti else 1 for form in ("sform", "qform")]
    # Programs differ on which form they trust, so both tell the same. A qform cannot shear.
    directions = scan.steps / scan.voxel_size[:, None]
    square = np.allclose(directions @ directions.T, np.eye(3), atol=1e-4)
    affine = image.affine.copy()
    image.set_sform(affine, codes[0])
    image.set_qform(affine, codes[1] if square else 0)
    return image


def write_image(path: Path, scan: Image, data: Array) -> None:
    with replacing(path) as temporary:
        as_nifti(scan, data).to_filename(temporary)


def write_shared(comm: Comm, scan: Image, images: Mapping[Path, Array]) -> None:
    """Several images that every rank holds. The ranks take one each."""
    shared_out(comm, [partial(write_image, path, scan, data) for path, data in images.items()])


def write_moved_maps(comm: Comm, folder: Path, moved: Registration) -> None:
    maps = {"white": moved.white.data, "grey": moved.grey.data}
    write_shared(comm, moved.brain, {folder / f"registered-{k}.nii.gz": v for k, v in maps.items()})
