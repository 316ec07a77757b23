"""Reading an image file, and placing its voxels in the world."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image
from ..limits import check_size
from ..parallel import Array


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


Scan = str | Path | Image


def as_image(scan: Scan, millimetre: float = 1.0, components: bool = False) -> Image:
    return scan if isinstance(scan, Image) else read_image(scan, millimetre, components)
