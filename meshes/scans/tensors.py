"""Diffusion tensors, brought to world axes and to trace 3."""

from dataclasses import replace

import numpy as np

from ..errors import InputError, choices
from ..image import Image
from ..notices import Notice, notice
from ..parallel import Array

# Each tool's shape of a voxel's value, order of components, and frame.
_CONVENTIONS = {
    "fsl": ((6,), "xx xy xz yy yz zz", "fsl"),
    "mrtrix": ((6,), "xx yy zz xy xz yz", "world"),
    "ants": ((1, 6), "xx xy yy xz yz zz", "voxel"),
    "dipy": ((1, 6), "xx xy yy xz yz zz", "fsl"),
}
FRAMES = {
    "fsl": "that of FSL's bvecs: voxel axes, x flipped where the affine's determinant is positive",
    "voxel": "that of the voxel axes",
    "world": "that of the world axes",
}
_ROWS, _COLUMNS = np.triu_indices(3)  # our own order is FSL's
_SQUARE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])
_IDENTITY = np.eye(3)[_ROWS, _COLUMNS]
_FLOOR = 0.01  # of the largest eigenvalue, for a repaired tensor


def as_matrices(components: Array) -> Array:
    """Tensors of trace 3, from rows of six components. Zero becomes the identity."""
    trace = components[:, [0, 3, 5]].sum(axis=1, keepdims=True, dtype=float)
    unit = np.where(trace > 0, 3 * components / np.where(trace > 0, trace, 1), _IDENTITY)
    return unit[:, _SQUARE]


def _axes(image: Image, frame: str) -> Array:
    """The world direction of each of a frame's axes, as columns."""
    if frame == "world":
        return np.eye(3)
    left, _, right = np.linalg.svd(image.steps.T / image.voxel_size)  # the nearest without shear
    axes = left @ right
    return axes * [-1, 1, 1] if frame == "fsl" and np.linalg.det(axes) > 0 else axes


def _definite(components: Array) -> Array:
    xx, xy, xz, yy, yz, zz = components.T.astype(float)
    minor = xx * yy - xy * xy
    return (xx > 0) & (minor > 0) & (minor * zz + 2 * xy * xz * yz > xx * yz * yz + yy * xz * xz)


def _layout(
    image: Image, convention: str | None, frame: str | None
) -> tuple[str, Array, list[Notice]]:
    """The order of the components, the world direction of their axes, and what was assumed."""
    if convention is not None and convention not in _CONVENTIONS:
        raise InputError(
            f"tensor_convention cannot be '{convention}'. {choices(convention, _CONVENTIONS)}"
        )
    if frame is not None and frame not in FRAMES:
        raise InputError(f"tensor_frame cannot be '{frame}'. {choices(frame, FRAMES)}")
    if (stated := image.notes.tensor_axes) is not None:
        unused = notice("unused-tensor-convention", name=image.name)
        return (
            _CONVENTIONS["fsl"][1],
            _axes(image, frame) if frame else stated,
            [unused] if convention else [],
        )
    if convention is None:
        raise InputError(
            "tensor needs the key 'tensor_convention' (fsl, mrtrix, ants or dipy), since the shape "
            f"of {image.name} does not tell. Add it."
        )
    shape, order, usual = _CONVENTIONS[convention]
    if image.data.shape[3:] != shape:
        raise InputError(
            f"{image.name}: its shape is {image.data.shape}, but {convention} writes "
            f"(X, Y, Z, {', '.join(map(str, shape))}). Check tensor_convention."
        )
    assumed = []
    if convention == "dipy" and not frame:
        assumed.append(notice("assumed-tensor-frame", name=image.name, frame=FRAMES[usual]))
    return order, _axes(image, frame or usual), assumed


def world_tensors(image: Image, convention: str | None, frame: str | None, tissue: Image) -> Image:
    """Positive definite tensors in world axes, with warnings of what was assumed or repaired."""
    order, axes, assumed = _layout(image, convention, frame)
    warnings = [*image.warnings, *assumed]
    basis = np.zeros((6, 3, 3))
    for k, pair in enumerate(order.split()):
        i, j = map("xyz".index, pair)
        basis[k, i, j] = basis[k, j, i] = 1
    to_world = (axes @ basis @ axes.T)[:, _ROWS, _COLUMNS]
    data = (image.data.reshape(-1, 6) @ to_world.astype(np.float32)).astype(np.float32, copy=False)
    given = np.flatnonzero(data.any(axis=1))
    broken = given[~_definite(data[given])]
    values, vectors = np.linalg.eigh(data[broken][:, _SQUARE].astype(float))
    values = np.maximum(values, _FLOOR * np.maximum(values[:, -1:], 0))
    data[broken] = np.einsum("nik,nk,njk->nij", vectors, values, vectors)[:, _ROWS, _COLUMNS]
    # Scaled before any interpolation, or the large tensors of fluid would outweigh the tissue's.
    data[given] = as_matrices(data[given])[:, _ROWS, _COLUMNS]
    result = image.with_data(data.reshape(*image.shape, 6))

    def in_tissue(voxels: Array) -> int:
        centers = image.centers(np.column_stack(np.unravel_index(voxels, image.shape)))
        return int(tissue.at(centers, nearest=True).sum())

    if count := in_tissue(broken):
        hint = (
            " So many suggest a wrong tensor_convention." if count > 0.2 * in_tissue(given) else ""
        )
        warnings.append(
            notice("repaired-tensors", name=image.name, count=count, floor=_FLOOR, hint=hint)
        )
    covered = image.with_data(result.data.any(axis=3)).at(
        tissue.centers(np.argwhere(tissue.data)), True
    )
    if not covered.any():
        raise InputError(f"{image.name}: no tensor lies in the tissue. Register it to the maps.")
    if missing := int((covered == 0).sum()):
        warnings.append(notice("missing-tensors", name=image.name, count=missing))
    return replace(result, warnings=tuple(warnings))
