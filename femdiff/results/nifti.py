"""The density as an image, on the grid of the scan that the domain came from."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from meshes import Domain, Image
from meshes.domain import Sampler
from meshes.parallel import Array, on_root, total

from .folder import replacing
from .result import Result

_NEGLIGIBLE = 1e-20
_BATCH = 200_000


def rasterize(domain: Domain, scan: Image, density: Array) -> Array:
    """ρ at the centre of each voxel that `scan` flags, and zero elsewhere.

    Where the voxels are the cells, that is the mean of ρ over each, so the image keeps ∫ρ.
    """
    image = np.zeros(scan.shape, dtype=np.float32)
    occupied = domain.points[density > _NEGLIGIBLE].T
    low = total(domain.comm, [x.min(initial=np.inf) for x in occupied], MPI.MIN)
    high = total(domain.comm, [x.max(initial=-np.inf) for x in occupied], MPI.MAX)
    if np.isinf(low).any():
        return image
    reach = domain.spacing * (1 if domain.uniform else 4)
    box = scan.indices(np.array([*itertools.product(*zip(low - reach, high + reach, strict=True))]))
    first = np.maximum(np.floor(box.min(axis=0)).astype(int), 0)
    last = np.maximum(np.ceil(box.max(axis=0)).astype(int) + 1, 0)
    voxels = first + np.argwhere(scan.data[tuple(map(slice, first, last))])
    for batch in np.array_split(voxels, len(voxels) // _BATCH + 1):
        image[tuple(batch.T)] = np.nan_to_num(Sampler(domain, scan.centers(batch))(density))
    return image


def write_image(path: Path, scan: Image, data: Array) -> None:
    """Save `data` with the affine, and the codes that say what it refers to, of `scan`'s file."""
    import nibabel

    header = scan.header
    image = nibabel.Nifti1Image(data, scan.affine if header is None else header.get_best_affine())
    image.header.set_xyzt_units("mm")
    if isinstance(header, nibabel.Nifti1Header):
        image.set_qform(*header.get_qform(coded=True))
        image.set_sform(*header.get_sform(coded=True))
        image.header.set_zooms(header.get_zooms()[:3])
        image.header.set_xyzt_units(header.get_xyzt_units()[0])
    with replacing(path) as temporary:
        nibabel.save(image, temporary)


def write_densities(result: Result, folder: Path) -> None:
    """density.nii.gz for the last time, and density-t<time>.nii.gz for each earlier one."""
    domain = result.domain
    assert domain.tissue is not None
    scan = domain.tissue.scan
    for time in result.times:
        name = "density.nii.gz" if time == result.times[-1] else f"density-t{time:.12g}.nii.gz"
        data = rasterize(domain, scan, result.local_density(time))
        on_root(domain.comm, partial(write_image, folder / name, scan, data))
