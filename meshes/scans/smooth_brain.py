"""A smooth, graded mesh of tetrahedra for a brain."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import surfaces
from ..domain import Coarsening, Domain
from ..errors import InputError, number, positive
from ..files.raw import Raw
from ..files.reading import as_domain, from_root
from ..image import Image
from ..limits import check_nodes, check_size
from ..notices import notice
from ..parallel import Array, Comm, buffered
from ..parallel.isolation import isolated
from ..tissue import Tissue

_GRADE = 0.15  # the growth of the edge length with distance
_MARGIN = 0.08  # of the tissue fraction: keeps vertices off the grid's, where triangles degenerate
_SPECK = 60  # triangles: a smaller island or cavity is dropped
_VOLUME = 0.1  # the change that gets a warning; the atlas stays within 3% up to edges of 16 mm


@dataclass(frozen=True)
class Grading:
    """Edges of `spacing` within `radius` of `center`, growing to `far` beyond it."""

    center: Array
    radius: float
    spacing: float
    far: float

    def size(self, distance: Array) -> Array:
        return np.clip(self.spacing + _GRADE * (distance - self.radius), self.spacing, self.far)

    def formula(self) -> str:
        squares = "+".join(f"({x}-({c:.12f}))^2" for x, c in zip("xyz", self.center, strict=True))
        grown = f"{self.spacing:.12f}+{_GRADE}*(Sqrt({squares})-{self.radius:.12f})"
        return f"Min({self.far:.12f},Max({self.spacing:.12f},{grown}))"


def _stretched(offsets: Array, old: Array, new: Array) -> Array:
    """Move points along their rays from the origin, taking the distances `old` to `new`."""
    distance = np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-12)
    return offsets * (np.interp(distance, old, new) / distance)


def _with_margin(fraction: Image, threshold: float, width: float) -> Image:
    """With an empty margin of about that `width`, if the tissue touches the edge of the image.

    A cut through tissue is a jump that the smoothing does not see, and the outline would land far
    from it. Any other image stays as it is, since checkpoints rely on its mesh.
    """
    if all(fraction.data.take([0, -1], axis).max() < threshold for axis in range(3)):
        return fraction
    voxels = np.minimum(np.ceil(width / fraction.voxel_size) + 1, fraction.shape).astype(int)
    affine = fraction.affine.copy()
    affine[:3, 3] = fraction.centers(-voxels)
    return Image(np.pad(fraction.data, [(n, n) for n in voxels]), affine)


def _outline(fraction: Image, threshold: float, grading: Grading) -> tuple[Array, Array]:
    """The level surface, by marching cubes on a grid that is stretched to the edge lengths."""
    from scipy.ndimage import gaussian_filter
    from skimage.measure import marching_cubes

    tissue = fraction.centers(np.argwhere(fraction.data >= threshold)) - grading.center
    distance = np.linspace(0, 4 * np.abs(tissue).max() + 20 * grading.far, 4000)
    steps = np.cumulative_sum(distance[1] / grading.size(distance[1:]), include_initial=True)
    index = _stretched(tissue, distance, steps)
    first, last = np.floor(index.min(axis=0)) - 3, np.ceil(index.max(axis=0)) + 3
    shape = (last - first + 1).astype(int)
    check_size("VOXELS", 20 * float(shape.prod(dtype=float)), "values", "Use a larger spacing")
    offsets = _stretched(np.indices(shape).reshape(3, -1).T + first, steps, distance)
    # Smoothed in step with the grid, which would otherwise turn thin folds into specks.
    near, far = (
        fraction.with_data(
            gaussian_filter(fraction.data, np.maximum(0.35 * h / fraction.voxel_size, 0.5))
        ).at(offsets + grading.center)
        for h in (grading.spacing, grading.far)
    )
    blend = np.interp(
        grading.size(np.linalg.norm(offsets, axis=1)), [grading.spacing, grading.far + 1e-9], [0, 1]
    )
    level = (near + blend * (far - near) - threshold).reshape(shape)
    level = np.pad(np.copysign(np.maximum(np.abs(level), _MARGIN), level), 1, constant_values=-1)
    if level.max() < 0:
        raise InputError("The spacing is too coarse for the tissue. Reduce it.")
    # A fixed ripple settles the ties that a saddle of equal values leaves marching cubes with.
    level *= np.random.default_rng(0).uniform(0.99, 1.01, level.shape)
    vertices, triangles, *_ = marching_cubes(level, 0.0)
    parts = surfaces.shells(triangles.astype(np.int64))
    least = min(_SPECK, max(map(len, parts)))
    triangles = np.concatenate([part for part in parts if len(part) >= least])
    return _stretched(vertices + first - 1.0, steps, distance) + grading.center, triangles


def _relaxed(points: Array, triangles: Array) -> tuple[Array, bool]:
    """Taubin's smoothing, which evens out the triangles without shrinking the surface.

    Returns the points, and whether they were found free of crossings.
    """
    from scipy.sparse import coo_array

    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    near = coo_array((np.ones(triangles.size), ends), shape=(len(points),) * 2).tocsr()
    near = near + near.T
    count = np.maximum(near.sum(axis=1), 1)[:, None]
    moved = points.copy()
    for factor in (0.5, -0.52) * 10:
        moved += factor * (near @ moved / count - moved)
    for _ in range(10):  # thin folds may have been pushed through each other
        crossed = triangles[surfaces.crossings(moved, triangles)]
        if not len(crossed):
            return moved, True
        moved[crossed] = points[crossed]
    return points, False


def _mesh(fraction: Image, threshold: float, grading: Grading) -> Raw:
    try:
        points, triangles = _outline(fraction, threshold, grading)
        points, checked = _relaxed(points, triangles)
        points, cells = surfaces.fill(points, triangles, grading.formula(), checked)
    except InputError as error:
        raise InputError(f"The brain could not be meshed: {error} Or change the spacing.") from None
    return Raw("tetrahedron", points, cells)


def _raw(tissue: Tissue, grading: Grading, margin: bool = True) -> Raw:
    fraction = Image(tissue.white.data + tissue.grey.data, tissue.white.affine)
    # A resampled atlas touches with its stem alone, and keeps its mesh.
    if margin and not tissue.generic:
        fraction = _with_margin(fraction, tissue.threshold, grading.far)
    return isolated(tissue.white.name, _mesh, fraction, tissue.threshold, grading)


def _domain(
    tissue: Tissue, grading: Grading, comm: Comm, ready: Raw | None = None, margin: bool = True
) -> Domain:
    raw = from_root(lambda: ready or _raw(tissue, grading, margin), comm)
    domain = as_domain(raw, 1.0, comm, ours=True)
    domain.tissue = tissue
    return domain


def _to_root(raw: Raw | None, comm: Comm) -> Raw | None:
    """What rank 1 holds, on rank 0 alone."""
    if comm.rank == 1:
        buffered(comm).send(raw, 0)
    return buffered(comm).recv(source=1) if comm.rank == 0 and comm.size > 1 else None


def smooth_brain(
    brain: Domain,
    spacing: float | None = None,
    *,
    fine_center: Sequence[float] | None = None,
    fine_radius: float | None = None,
    far_spacing: float | None = None,
) -> Domain:
    """A mesh of tetrahedra inside the smooth outline of a brain's tissue.

    The mesh can be fine around a tumour and coarser away from it, where narrow fissures then close.

    Args:
        brain: a 3D domain from `brain`, whose tissue maps the new one keeps.
        spacing: about how long the edges are; by default 1.5 voxels.
        fine_center: the centre of the fine part. Without one, the edges are alike throughout.
        fine_radius: the radius of the fine part; by default 25 times `spacing`.
        far_spacing: the length to which the edges grow beyond it; by default 4 times `spacing`.

    Example:
        >>> # The cube loses its corners, and has fewer nodes.
        >>> voxels = meshes.brain("white.nii", "grey.nii")
        >>> smooth = meshes.smooth_brain(voxels, spacing=4)
        >>> print(round(smooth.measure / voxels.measure, 1), smooth.nodes < voxels.nodes)
        0.9 True
    """
    tissue = brain.tissue
    if tissue is None or brain.dimension != 3:
        raise InputError("A smooth mesh needs a 3D brain from tissue maps, not a slice of one.")
    spacing = positive("spacing", 1.5 * brain.spacing if spacing is None else spacing)
    if fine_center is None:
        if fine_radius is not None or far_spacing is not None:
            raise InputError("fine_radius and far_spacing need a fine_center. Give one.")
        grading = Grading(brain.extent.mean(axis=0), 0.0, spacing, spacing)
    else:
        radius = number("fine_radius", 25 * spacing if fine_radius is None else fine_radius, 0)
        far = number("far_spacing", 4 * spacing if far_spacing is None else far_spacing, spacing)
        grading = Grading(brain.positions(fine_center)[0], radius, spacing, far)
    check_nodes([brain.measure ** (1 / 3)] * 3, grading.far)
    check_nodes([min(2 * grading.radius, brain.measure ** (1 / 3))] * 3, spacing)
    comm = brain.comm
    spare = None
    wider = replace(grading, spacing=2 * grading.spacing, far=2 * grading.far)
    if comm.rank == 1:  # which would otherwise wait for the first
        with suppress(Exception):  # whatever it is comes up again if the mesh is wanted
            spare = _raw(tissue, wider)
    domain = _domain(tissue, grading, comm)
    domain.warnings = brain.warnings + domain.warnings
    share = domain.measure / brain.measure
    if abs(share - 1) > _VOLUME:
        domain.warnings.append(notice("smooth-volume-differs", share=share))
    spare = _to_root(spare, comm)
    domain.coarsening = Coarsening(spacing, partial(_domain, tissue, wider, comm, spare))
    domain.legacy_mesh = partial(_domain, tissue, grading, comm, margin=False)
    return domain
