"""NRRD and MetaImage files, which SimpleITK reads: 3D Slicer's segmentations and tensors too."""

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..image import Image, Notes, Segment
from ..limits import check_size
from ..notices import notice
from ..parallel import Array
from .segments import label_map, segment_of

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
# The sign in RAS of each axis of NRRD's anatomical spaces.
_SPACES = {"ras": (1, 1, 1), "las": (-1, 1, 1), "lps": (-1, -1, 1)}
_TENSORS = r"(?i)3d-(masked-)?(symmetric-)?matrix"
_OFFSET = "segmentation_referenceimageextentoffset"  # which early releases of Slicer lack
_MILLIMETRES = {
    "": 1,
    "mm": 1,
    "cm": 10,
    "m": 1e3,
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "nm": 1e-6,
}


def read_itk(path: Path, reader_name: str = "MetaImageIO") -> Image:
    """ITK gives positions in LPS, and arrays with their axes reversed."""
    import SimpleITK

    reader = SimpleITK.ImageFileReader()
    reader.SetImageIO(reader_name)
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    count = math.prod(reader.GetSize()) * reader.GetNumberOfComponents()
    dim = reader.GetDimension()
    check_size("VOXELS", count, "values", "Check its header, crop it")
    image = reader.Execute()
    data = SimpleITK.GetArrayFromImage(image)
    data = data.transpose(*range(dim - 1, -1, -1), *range(dim, data.ndim))
    steps = np.reshape(image.GetDirection(), (dim, dim)) * image.GetSpacing()
    affine = np.eye(4)
    axes = min(dim, 3)
    if steps[axes:, :axes].any():
        raise InputError("its first three axes are not those of space. Save one 3D image.")
    affine[:axes, :axes], affine[:axes, 3] = steps[:axes, :axes], image.GetOrigin()[:axes]
    return Image(np.expand_dims(data, tuple(range(dim, 3))), LPS_TO_RAS @ affine)


def _header(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        text = re.split(rb"\r?\n\r?\n", file.read(1 << 22), maxsplit=1)[0].decode(errors="replace")
    return {
        key.lower(): value.strip() for key, value in re.findall(r"(?m)^([^#:\n]+):=? *(.*)", text)
    }


def _with_segments(image: Image, header: dict[str, str]) -> Image:
    """Slicer keeps overlapping segments in layers, whose label values may repeat."""
    layers = image.data.reshape(*image.shape, -1)
    found = list[tuple[int, Segment]]()
    while f"segment{len(found)}_id" in header or f"segment{len(found)}_name" in header:
        key = f"segment{len(found)}_"
        k = len(found)
        # Files from before 2020 name no values, and have a layer for each segment.
        value = header.get(f"{key}labelvalue")
        layer = layers[..., int(header.get(f"{key}layer", 0 if value else k))]
        flags = layer == int(value) if value else layer != 0
        found.append((int(value or 1), segment_of(header.get(f"{key}name", ""), flags)))
    segments = dict(found)
    warnings = image.warnings
    if len(segments) < len(found):
        segments = {k: segment for k, (_, segment) in enumerate(found, 1)}
        names = {k: segment.name for k, segment in segments.items()}
        warnings += (notice("renumbered-segments", names=names),)
    data = (
        layers[..., 0]
        if layers.shape[3] == 1 and len(dict(found)) == len(found)
        else label_map(image.shape, segments)
    )
    return replace(image, data=data, warnings=warnings, notes=Notes(segments))


def _with_tensors(image: Image, header: dict[str, str], signs: Array) -> Image:
    """Six components, xx xy xz yy yz zz, in the measurement frame."""
    data = image.data.reshape(*image.shape, -1)
    columns = {6: [0, 1, 2, 3, 4, 5], 7: [1, 2, 3, 4, 5, 6], 9: [0, 1, 2, 4, 5, 8]}[data.shape[3]]
    known = data[..., :1] >= 0.5 if data.shape[3] == 7 else True
    frame = re.findall(r"[^(),\s]+", header.get("measurement frame", "(1,0,0) (0,1,0) (0,0,1)"))
    axes = signs[:, None] * np.array(frame, float).reshape(3, 3).T
    return replace(image, data=data[..., columns] * known, notes=Notes(tensor_axes=axes))


def _read_as_list(path: Path) -> Image:
    """SimpleITK has no type for tensors, so it gets a copy whose header calls them a list."""
    head, *rest = re.split(rb"(\r?\n\r?\n)", path.read_bytes(), maxsplit=1)
    head = re.sub(_TENSORS.encode(), b"list", head)
    head = re.sub(
        rb"(?m)^(data ?file: *)(?=[^/ ])",
        lambda m: m[1] + bytes(path.resolve().parent) + b"/",
        head,
    )
    with tempfile.NamedTemporaryFile(suffix=path.suffix) as copy:
        copy.writelines([head, *rest])
        copy.flush()
        return read_itk(Path(copy.name), "NrrdImageIO")


def _undo_half_turn(affine: Array, header: dict[str, str]) -> None:
    """SimpleITK before 2.6 flips x in place of y when it takes the space LAS to LPS."""
    vectors = [v.split(",") for v in re.findall(r"\(([^)]*)\)", header["space directions"])]
    stated = (np.array(vectors, float) * _SPACES["las"]).T
    if np.sum(stated[:2] * affine[:2, : len(vectors)]) < 0:
        affine[:2] *= -1


def read_nrrd(path: Path) -> Image:
    header = _header(path)
    tensors = re.search(_TENSORS, header.get("kinds", ""))
    image = _read_as_list(path) if tensors else read_itk(path, "NrrdImageIO")
    words = header.get("space", "").lower().split("-")
    space = "".join(word[0] for word in words) if len(words) == 3 else words[0]
    early = "segmentation_extent" in header and _OFFSET not in header
    if early and header.get("space dimension") == "4":  # Slicer wrote its own RAS, unnamed
        image.affine[:2] *= -1
    elif space not in _SPACES or "space directions" not in header:
        image = replace(image, warnings=(notice("no-anatomical-space"),))
    elif space == "las":
        _undo_half_turn(image.affine, header)
    if early:  # the origin is that of the scan, and the array starts at this index in it
        first = np.array(header["segmentation_extent"].split()[:6:2], int)
        image.affine[:3, 3] = image.centers(first)
    units = {
        unit.lower().removesuffix("s")
        for unit in re.findall(r'"([^"]*)"', header.get("space units", '""'))
    }
    if len(units) != 1 or not units <= set(_MILLIMETRES):
        raise InputError(f"its space units are {sorted(units)}. Save it in millimetres.")
    image.affine[:3] *= _MILLIMETRES[units.pop()]
    if "segment0_id" in header or "segment0_name" in header:
        return _with_segments(image, header)
    if tensors:
        return _with_tensors(image, header, np.array(_SPACES.get(space, _SPACES["lps"])))
    return image
