"""NIfTI, Analyze, MGZ and MINC images, which nibabel reads."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..image import Image
from ..limits import check_size
from ..notices import Notice, notice
from ..parallel import Array
from ..parallel.libraries import load, load_h5py

# The directions of the voxel axes for each value of Analyze's `orient`. nibabel takes all as 0.
_ANALYZE = "LAS", "LSA", "ASL", "LPS", "LIA", "AIL"


def _nifti_affine(scan: Any, warnings: list[Notice]) -> Array:
    header = scan.header
    affine = np.array(scan.affine, dtype=float)
    sform, qform = (header[f"{form}_code"] > 0 for form in ("sform", "qform"))
    if sform and qform and not np.allclose(header.get_qform(), affine, rtol=1e-3, atol=1e-2):
        warnings.append(notice("qform-sform"))
    if not (sform or qform):
        warnings.append(notice("no-affine"))
    affine[:3] *= {"meter": 1e3, "micron": 1e-3}.get(header.get_xyzt_units()[0], 1)
    return affine


def _analyze_affine(scan: Any, warnings: list[Notice]) -> Array:
    affine = np.array(scan.affine, dtype=float)
    if (spm := scan.file_map.get("mat")) and Path(spm.filename).is_file():
        return affine
    orient = (bytes(scan.header["orient"].item()) or b"\0")[0] % ord("0")
    codes = _ANALYZE[orient if orient < len(_ANALYZE) else 0]
    axes = np.array([np.eye(3)["RASLPI".index(c) % 3] * (1 if c in "RAS" else -1) for c in codes])
    affine[:3] = axes.T @ np.diag([-1, 1, 1]) @ affine[:3]
    warnings.append(notice("guessed-orientation", directions=codes))
    return affine


def _check_claim(path: Path, scan: Any) -> None:
    """Before nibabel sets aside whatever the header asks for."""
    count = math.prod(map(int, scan.shape))
    check_size("VOXELS", count, "values", "Check its header, crop it")
    file = Path(scan.file_map["image"].filename)
    room = file.stat().st_size * (1040 if file.suffix.lower() in (".gz", ".mgz") else 1)
    plain = path.suffix.lower() not in (".bz2", ".zst", ".mnc")
    if plain and count * scan.get_data_dtype().itemsize > room:
        raise InputError(f"too short for the shape {scan.shape} in its header. Copy it again.")


def read_nifti(path: Path) -> Image:
    if minc := ".mnc" in path.name.lower():
        load_h5py()
    nibabel = load("nibabel")
    scan: Any = nibabel.load(path, mmap=False)
    _check_claim(path, scan)
    return from_nibabel(scan, minc)


def from_nibabel(scan: Any, minc: bool = False) -> Image:
    nibabel = load("nibabel")
    warnings: list[Notice] = []
    if isinstance(scan.header, nibabel.Nifti1Header):
        affine = _nifti_affine(scan, warnings)
    elif isinstance(scan.header, nibabel.AnalyzeHeader):
        affine = _analyze_affine(scan, warnings)
    else:
        affine = np.array(scan.affine, dtype=float)
    data = np.asanyarray(scan.dataobj)
    if minc and data.ndim == 4:  # time comes first there
        data = np.moveaxis(data, 0, 3)
    return Image(data, affine, header=None if minc else scan.header, warnings=tuple(warnings))
