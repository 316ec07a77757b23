"""The images of a run in tissue."""

import itertools

import numpy as np

from meshes.parallel import Array, raise_on_all_ranks

from ..model.job import Output
from ..results.result import Result, fields_in
from ..storage.nifti import write_image, write_moved_maps
from .mass_effect import write_deformation


def write_images(result: Result, output: Output) -> Array:
    """Write the images in a result's folder, and return the last density's.

    The last time's are density.nii.gz and segmentation.nii.gz, and earlier ones end in -t<time>.
    A population's or a substance's is field-<name>.nii.gz.
    """
    domain = result.domain
    folder = result.folder
    assert domain.tissue and folder
    scan = domain.tissue.scan
    scored = output.follow_up_time or result.times[-1]

    def write(time: float, name: str, density: Array) -> None:
        ending = ".nii.gz" if time == result.times[-1] else f"-t{time:.12g}.nii.gz"
        write_image(folder / f"{f'field-{name}' if name else 'density'}{ending}", scan, density)
        if output.thresholds and time in (scored, result.times[-1]) and not name:
            labels = np.zeros_like(density, dtype=np.uint8)
            for threshold in output.thresholds:
                labels += density >= threshold
            write_image(folder / f"segmentation{ending}", scan, labels)

    comm = domain.comm
    images = list(itertools.product(result.times, [*fields_in(result.summary), ""]))
    mine = []
    for k, (time, name) in enumerate(images, 1):
        density = (result.of(name) if name else result).voxels(time)
        # Compressing takes longest, so ranks take an image each and then write at once.
        if (k - 1) % comm.size == comm.rank:
            mine.append((time, name, density))
        if k % comm.size == 0 or k == len(images):
            with raise_on_all_ranks(comm):
                if mine:
                    write(*mine.pop())
    if moved := result.frame().deformation:
        write_deformation(folder, domain, moved)
    if domain.tissue.registration:
        write_moved_maps(comm, folder, domain.tissue.registration)
    return density
