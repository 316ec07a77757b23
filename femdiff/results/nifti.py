"""The density as an image, on the grid of the scan that the domain came from."""

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import Domain, Image
from meshes.domain import Sampler
from meshes.grid import Grid
from meshes.parallel import Array, on_root, together, total

from ..model.frame import Frame
from ..problem import Output
from .folder import replacing
from .overlap import layer_of, scores
from .result import Result

_NEGLIGIBLE = 1e-12
_BATCH = 200_000


def rasterize(domain: Domain, scan: Image, frame: Frame) -> Array:
    """ρ at the centre of each voxel that `scan` flags, and zero elsewhere.

    Where the voxels are the cells, that is the mean of ρ over each, so the image keeps ∫ρ.
    """
    if isinstance(domain, Grid) and scan.has_voxels(domain.shape, domain.origin, domain.steps):
        image = domain.cell_means(np.where(frame.density > _NEGLIGIBLE, frame.density, 0))
        if frame.cavity is not None:
            domain.blank(image, frame.cavity)
        return image
    image = np.zeros(scan.shape, dtype=np.float32, order="F")  # as in the file
    occupied = domain.points[frame.density > _NEGLIGIBLE].T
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
        image[tuple(batch.T)] = np.nan_to_num(frame.at(Sampler(domain, scan.centers(batch))))
    return image


def _cavity(domain: Domain, scan: Image, cells: Array | None) -> Array:
    """A flag for each voxel whose centre lies in one of the flagged cells."""
    if cells is None:
        return np.zeros(scan.shape, dtype=bool)
    marked = 1.0 * (domain.lump(1.0, cells) > 0)
    whole, opened = (rasterize(domain, scan, Frame(marked, each)) for each in (None, cells))
    return whole > opened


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


def write_images(result: Result, output: Output) -> dict[str, Any]:
    """Write the images, if there is a folder. Returns any scores against a follow-up scan.

    The last time's are density.nii.gz and segmentation.nii.gz, and earlier ones end in -t<time>.
    """
    domain, folder, found = result.domain, result.folder, dict[str, Any]()
    assert domain.tissue is not None
    scan, scored = domain.tissue.scan, output.follow_up_time or result.times[-1]

    def write(time: float, density: Array) -> None:
        assert folder
        ending = ".nii.gz" if time == result.times[-1] else f"-t{time:.12g}.nii.gz"
        write_image(folder / f"density{ending}", scan, density)
        if output.thresholds and time in (scored, result.times[-1]):
            labels = np.zeros_like(density, dtype=np.uint8)
            for threshold in output.thresholds:
                labels += density >= threshold
            write_image(folder / f"segmentation{ending}", scan, labels)

    comm, times, mine = domain.comm, result.times if folder else [scored], []
    for k, time in enumerate(times):
        frame = result.frame(time)
        density = rasterize(domain, scan, frame)
        # Compressing takes longest, so ranks take a time each and then write at once.
        if folder and k % comm.size == comm.rank:
            mine.append((time, density))
        if (k + 1) % comm.size == 0 or time == times[-1]:
            with together(comm):
                if mine:
                    write(*mine.pop())
        if output.follow_up and time == scored:
            cavity = _cavity(domain, scan, frame.cavity)
            score = partial(scores, density, scan, output.follow_up, layer_of(domain, scan), cavity)
            found.update(follow_up=on_root(domain.comm, score), follow_up_time=time)
    return found
