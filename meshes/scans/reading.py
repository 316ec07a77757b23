"""Reading an image file of any format, with its voxels placed in the RAS world."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError, about_file
from ..files.companions import with_companions
from ..image import Image
from ..notices import notice, prefixed
from ..parallel.isolation import isolated
from .dicom import read_dicom
from .dicom_files import is_dicom, series_files
from .nifti import from_nibabel, read_nifti
from .nrrd import read_itk, read_nrrd
from .pictures import is_picture

Scan = str | Path | Image
_READERS: dict[str, Callable[[Path], Image]] = {
    ".nrrd": read_nrrd,
    ".nhdr": read_nrrd,
    ".mha": read_itk,
    ".mhd": read_itk,
}


def _reader(path: Path) -> Callable[[Path], Image]:
    return read_dicom if is_dicom(path) else _READERS.get(path.suffix.lower(), read_nifti)


def _checked(image: Image, components: bool) -> Image:
    shape = (*image.data.shape, 1, 1)[: max(3, image.data.ndim)]
    if not components and math.prod(shape[3:]) > 1:
        raise InputError(f"expected one 3D image, but its shape is {shape}. Split it.")
    data = image.data.reshape(shape if components else shape[:3])
    if data.dtype.kind not in "biuf" or not data.size:
        raise InputError("its voxels hold no plain numbers. Export it again.")
    if not (np.isfinite(image.affine).all() and np.linalg.cond(image.affine[:3, :3]) < 1e8):
        raise InputError("its affine is singular, so voxels have no size. Mend the header.")
    kind = np.float32 if data.dtype.kind == "f" else data.dtype.newbyteorder("=")
    data = np.ascontiguousarray(data, dtype=kind)
    texts = image.warnings
    if data.dtype.kind == "f" and (blank := ~np.isfinite(data)).any():
        data = np.where(blank, np.float32(0), data)
        texts += (notice("non-finite-voxels", count=blank.sum()),)
    return replace(image, data=data, warnings=texts)


def parse(path: Path, components: bool = False) -> Image:
    """The image in millimetres, read in this very process."""
    with about_file(path):
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                image = _checked(_reader(path)(path), components)
        except InputError:
            raise
        except MemoryError:
            raise InputError("it asks for more memory than there is. Check its header.") from None
        except Exception as error:  # each library has its own for a file that it cannot read
            cause = " ".join(str(error).strip().split("\n")[-1].split())[:200]
            raise InputError(
                f"it cannot be read as NIfTI, Analyze, MGZ, MINC, NRRD, MetaImage or DICOM "
                f"({cause}). Check that it is complete. If it is, convert it to NIfTI."
            ) from None
    return replace(
        image, name=str(path), warnings=tuple(prefixed(path, text) for text in image.warnings)
    )


def read_image(path: str | Path, millimetre: float = 1.0, components: bool = False) -> Image:
    """Read a NIfTI, Analyze, MGZ, MINC, NRRD, MetaImage or DICOM image.

    Positions are in the RAS frame, where x points to the patient's right, y forwards and z upwards.
    An RT dose, an RT structure set and a DICOM segmentation are images too. Values that are not
    finite become zero, with a warning.

    Args:
        path: the file, or a nibabel image. For a DICOM series, give its folder or any one of its
            files.
        millimetre: one millimetre in the unit of length wanted, such as 0.1 for centimetres.
        components: whether a voxel may hold several values, as it does for a tensor.

    Example:
        >>> image = meshes.read_image("tumour.nii")
        >>> points = np.array([[0, 0, 0], [8, 0, 0], [15, 0, 0]])  # core, oedema, healthy
        >>> print(image.data.shape, image.at(points, nearest=True))
        (24, 24, 24) [1. 2. 0.]
    """
    if is_nibabel(path):
        return _checked(from_nibabel(path), components).scaled(millimetre)
    path = Path(path)
    if not (path.is_file() or path.is_dir()):
        raise InputError(f"{path}: no such file. Check the path.")
    if is_picture(path):
        raise InputError(
            f"{path}: a PNG or TIFF has no place in a scanner's frame. It can serve only as a "
            "case's initial.image, or as the data of a fit. Otherwise convert it to NIfTI."
        )
    if _reader(path) is read_nifti and ".mnc" not in path.name.lower():
        image = parse(path, components)
    else:  # ITK and HDF5 can crash on a damaged file
        image = isolated(path, parse, path, components, seconds=600)
    return image.scaled(millimetre)


def is_nibabel(scan: object) -> bool:
    return hasattr(scan, "dataobj") and hasattr(scan, "affine")


def as_image(scan: Scan, millimetre: float = 1.0, components: bool = False) -> Image:
    return scan if isinstance(scan, Image) else read_image(scan, millimetre, components)


def files_behind(path: Path) -> list[Path]:
    """All files that reading a mesh or an image takes in."""
    if not is_dicom(path):
        return with_companions(path)
    try:
        return series_files(path)
    except Exception:  # reading it will name the cause
        return []
