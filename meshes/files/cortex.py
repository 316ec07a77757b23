"""Cortical surfaces from FreeSurfer and GIFTI files, moved to the scanner's frame."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..notices import notice
from ..parallel import Array
from .raw import Block, Content, joined
from .source import Source

# FreeSurfer's surface coordinates are those that a volume would have, were its voxel axes these
# (left, inferior, anterior) and its centre the origin.
_SURFACE_AXES = np.array([[-1, 0, 0], [0, 0, -1], [0, 1, 0]])
_UNKNOWN, _SCANNER, _ALIGNED = 0, 1, 2  # NIfTI's codes for spaces


def is_freesurfer(source: Source) -> bool:
    return source.data(3) in (b"\xff\xff\xfe", b"\xff\xff\xff", b"\xff\xff\xfd")


def _to_scanner(content: Content, axes: Array, center: Array) -> None:
    """`axes` has the world direction of each voxel axis of the surface's volume, as rows."""
    if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-2):
        raise InputError("the axes of its volume geometry are not at right angles. Mend them.")
    turned = not np.allclose(axes, _SURFACE_AXES, atol=1e-6)
    content.points = content.points @ _SURFACE_AXES.T @ axes + center
    if turned or center.any():
        also = "turned by its volume geometry and " if turned else ""
        content.warnings.append(notice("shifted-surface", turned=also, shift=center.tolist()))


def read_freesurfer(source: Source) -> Content:
    from nibabel.freesurfer.io import read_geometry

    with source.alone() as path, warnings.catch_warnings(action="ignore"):
        points, triangles, *found = read_geometry(path, read_metadata=True)
    content = Content(points, [Block("triangle", triangles)])
    volume = found[0]
    in_scanner = np.array([2, 1], ">i4").tobytes()  # the tag useRealRAS, set
    if volume.get("valid", "").startswith("1"):
        _to_scanner(content, np.array([volume[f"{x}ras"] for x in "xyz"]), volume["cras"])
    elif np.array(triangles[-1:], ">i4").tobytes() + in_scanner not in source.data():
        content.warnings.append(notice("no-volume-geometry"))
    return content


def _place(content: Content, system: Any, meta: Mapping[str, str]) -> None:
    """Apply a GIFTI array's transform or volume geometry, whichever leads to the scanner."""
    matrix = np.reshape(system.xform, (4, 4)).astype(float)
    moves = matrix.any() and not np.allclose(matrix, np.eye(4), atol=1e-6)
    to_scan = moves and system.xformspace in (_SCANNER, _ALIGNED)
    center = np.array([float(meta.get(f"VolGeomC_{x}", 0)) for x in "RAS"])
    if system.dataspace == _UNKNOWN and "VolGeomC_R" in meta and not to_scan:
        axes = [
            [
                float(meta.get(f"VolGeom{axis}_{x}", usual))
                for x, usual in zip("RAS", row, strict=True)
            ]
            for axis, row in zip("XYZ", _SURFACE_AXES, strict=True)
        ]
        _to_scanner(content, np.array(axes), center)
    elif to_scan or (moves and system.dataspace != _SCANNER):
        content.points = content.points @ matrix[:3, :3].T + matrix[:3, 3]
        content.warnings.append(notice("transformed-surface", matrix=matrix[:3].tolist()))
    elif moves:
        content.warnings.append(notice("unused-transform"))
    elif center.any() and system.dataspace != _SCANNER:
        content.warnings.append(notice("unused-shift", shift=center.tolist()))


def read_gifti(source: Source) -> Content:
    import nibabel

    with source.alone() as path:
        image = nibabel.GiftiImage.from_filename(path if source.packed else source.path, mmap=False)
    nodes, faces = (image.get_arrays_from_intent(intent) for intent in ("pointset", "triangle"))
    if not nodes or len(nodes) != len(faces):
        raise InputError(
            "it holds values, or several shapes, but not one surface. Give a .surf.gii."
        )
    pieces = []
    for points, triangles in zip(nodes, faces, strict=True):
        pieces.append(Content(points.data.astype(float), [Block("triangle", triangles.data)]))
        _place(pieces[-1], points.coordsys, {**image.meta, **points.meta})
    return joined(pieces, weld=False)
