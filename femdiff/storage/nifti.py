"""NIfTI files on the grid of a scan."""

from pathlib import Path

from meshes import Image
from meshes.parallel import Array

from .files import replacing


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
