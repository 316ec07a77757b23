"""The density as an image, on the grid of the scan that the domain came from."""

import itertools
from functools import reduce

import numpy as np
from mpi4py import MPI

from meshes import Domain, Image
from meshes.cells import simplices
from meshes.domain import Sampler
from meshes.grid import Grid
from meshes.locate import MARGIN
from meshes.parallel import Array, allreduce, gather, raise_on_all_ranks

from ..model.frame import Frame, sample_by_side
from ..native import loops

_NEGLIGIBLE = 1e-12
_FAINT = 1e-4
_BATCH = 200_000


def _painted(
    domain: Domain, scan: Image, frame: Frame, first: Array, shape: tuple[int, ...]
) -> Array:
    """ρ in a box of voxels, cell by cell, which is far sooner than finding each voxel's cell."""
    values = domain.at_vertices(frame.density)
    split = simplices(domain.cell_type)
    cells = np.flatnonzero(reduce(np.maximum, values.T) > _NEGLIGIBLE)
    if frame.cavity is not None:
        values[frame.cavity] = 0
    entries = np.full(shape, 2**62, np.int64)  # farther than any cell, with the value 0
    with raise_on_all_ranks(domain.comm):
        for batch in np.array_split(cells, len(cells) * len(split) // _BATCH + 1):
            corners = scan.indices(domain.corners(batch)[:, split].reshape(-1, 3)) - first
            simplex = np.ascontiguousarray(corners), np.ascontiguousarray(values[batch][:, split])
            loops(__file__).paint(len(corners) // 4, *simplex, MARGIN, np.array(shape), entries)
    domain.comm.Allreduce(MPI.IN_PLACE, entries, MPI.MIN)
    return entries.astype(np.uint32).view(np.float32)


def _part_at_walls(domain: Domain, scan: Image, frame: Frame, image: Array) -> None:
    """Sample anew, each from its own side, the voxels in cells that the dura runs through."""
    if domain.walls is None:
        return
    cells = domain.touching(frame.density > _FAINT)
    corners = domain.corners(cells[domain.walls[cells]]).reshape(-1, domain.axes)
    indices = gather(domain.comm, scan.indices(corners))
    if not len(indices):
        return
    first = np.maximum(indices.min(axis=0), 0).astype(int)
    box = tuple(map(slice, first, indices.max(axis=0).astype(int) + 2))
    voxels = first + np.argwhere(image[box] > 0)
    sampler = Sampler(domain, scan.centers(voxels))
    walled = sampler.in_cells(domain.walls)
    values = sample_by_side(domain, sampler, scan.centers(voxels), frame.density)
    image[tuple(voxels[walled].T)] = values[walled]


def rasterize(domain: Domain, scan: Image, frame: Frame) -> Array:
    """ρ at the centre of each voxel that `scan` flags, and zero elsewhere.

    Where the voxels are the cells, that is the mean of ρ over each, so the image keeps ∫ρ.
    """
    if frame.deformation:
        return frame.deformation.warp(scan, rasterize(domain, scan, Frame(*frame)))
    if isinstance(domain, Grid) and scan.has_voxels(domain.shape, domain.origin, domain.steps):
        image = domain.cell_means(np.where(frame.density > _NEGLIGIBLE, frame.density, 0))
        if frame.cavity is not None:
            domain.blank(image, frame.cavity)
        return image
    image = _interpolated(domain, scan, frame)
    _part_at_walls(domain, scan, frame, image)
    return image


def _aligned(grid: Grid, scan: Image, crop: tuple[slice, ...]) -> list[Array] | None:
    """The grid's coordinates of those voxels along each axis, if they all lie inside its cells."""
    if len(grid.shape) != 3:
        return None
    corner, *others = (scan.centers(np.eye(4, 3, -1)) - grid.origin) @ np.linalg.inv(grid.steps)
    steps = np.subtract(others, corner)
    ranges = [np.arange(count)[part] for count, part in zip(scan.shape, crop, strict=True)]
    axes = [x + step * own for x, step, own in zip(corner, np.diag(steps), ranges, strict=True)]
    is_turned = np.abs(steps - np.diag(np.diag(steps))).max() > 1e-12
    on_faces = any((np.abs(x - np.rint(x)) < 1e-5).any() for x in axes)
    return None if is_turned or on_faces or not all(map(len, axes)) else axes


def _in_box(grid: Grid, density: Array, first: Array, shape: Array) -> Array:
    """ρ at a box of the grid's corners, on every rank."""
    values = np.zeros(shape)
    nodes = np.flatnonzero(density)
    for batch in np.array_split(nodes, len(nodes) // _BATCH + 1):
        places = (
            np.unravel_index(grid.corner_numbers[batch], np.add(grid.shape, 1)) - first[:, None]
        )
        inside = ((places >= 0) & (places < shape[:, None])).all(axis=0)
        values[tuple(places[:, inside])] = density[batch[inside]]
    grid.comm.Allreduce(MPI.IN_PLACE, values)
    return values


def _axis_by_axis(grid: Grid, axes: list[Array], frame: Frame) -> Array:
    """Trilinear interpolation at those coordinates, which is far sooner than point by point."""
    cells = [np.floor(x).astype(int) for x in axes]
    nearest = [own.clip(0, count - 1) for own, count in zip(cells, grid.shape, strict=True)]
    first = np.array([own.min() for own in nearest])
    values = _in_box(grid, frame.density, first, np.array([np.ptp(own) + 2 for own in nearest]))
    is_open = np.ones(grid.shape, bool) if grid.mask is None else grid.mask.copy()
    if frame.cavity is not None:
        grid.blank(is_open, frame.cavity)
    is_open = np.pad(is_open, 1)
    for axis, x in enumerate(axes):
        is_open = is_open.take((cells[axis] + 1).clip(0, grid.shape[axis] + 1), axis)
        rise = values.take(nearest[axis] - first[axis] + 1, axis)
        values = values.take(nearest[axis] - first[axis], axis)
        rise -= values
        rise *= (x - nearest[axis]).reshape(-1, *[1] * (2 - axis))
        values += rise
    return np.where(is_open, values, 0)


def _interpolated(domain: Domain, scan: Image, frame: Frame) -> Array:
    image = np.zeros(scan.shape, dtype=np.float32, order="F")  # as in the file
    occupied = domain.points[frame.density > _NEGLIGIBLE].T
    low = allreduce(domain.comm, [x.min(initial=np.inf) for x in occupied], MPI.MIN)
    high = allreduce(domain.comm, [x.max(initial=-np.inf) for x in occupied], MPI.MAX)
    if np.isinf(low).any():
        return image
    reach = domain.spacing * (1 if domain.uniform else 4)
    box = scan.indices(np.array([*itertools.product(*zip(low - reach, high + reach, strict=True))]))
    first = np.maximum(np.floor(box.min(axis=0)).astype(int), 0)
    last = np.maximum(np.ceil(box.max(axis=0)).astype(int) + 1, 0)
    crop = tuple(map(slice, first, last))
    if not domain.uniform and domain.dimension == 3:
        image[crop] = _painted(domain, scan, frame, first, image[crop].shape) * (
            scan.data[crop] > 0
        )
        return image
    if isinstance(domain, Grid) and (axes := _aligned(domain, scan, crop)):
        image[crop] = _axis_by_axis(domain, axes, frame) * (scan.data[crop] != 0)
        return image
    voxels = first + np.argwhere(scan.data[crop])
    for batch in np.array_split(voxels, len(voxels) // _BATCH + 1):
        image[tuple(batch.T)] = np.nan_to_num(frame.at(Sampler(domain, scan.centers(batch))))
    return image


def cavity_voxels(domain: Domain, scan: Image, cells: Array | None) -> Array:
    """A flag for each voxel whose centre lies in one of the flagged cells."""
    if cells is None:
        return np.zeros(scan.shape, dtype=bool)
    marked = 1.0 * (domain.lump(1.0, cells) > 0)
    whole, opened = (rasterize(domain, scan, Frame(marked, each)) for each in (None, cells))
    return whole > opened
