"""What a brain's mechanics needs to know: the room in the skull, the ventricles and the midline."""

import itertools
from dataclasses import dataclass

import numpy as np

from meshes import Domain, Image
from meshes.grid import Grid
from meshes.parallel import Array, on_root
from meshes.tissue import Tissue

from .deformation import restrict

# In mm.
_VOXEL = 2.0
_CLOSING = 6.0  # the radius of the sulci and fissures that count as inside the skull
_DEPTH = 24.0  # below the brain's outline, of the ventricles' fluid
_LEAST_VENTRICLE = 1500.0  # mm³


@dataclass(frozen=True, eq=False)
class Skull:
    """A `grid` of the brain with its fluid.

    Attributes:
        solid, ventricles: the fraction of tissue and of those, on the grid's block of cells.
        dura: the area of the falx and the tentorium that each of its block of nodes stands for.
        per_mass: at those nodes, the density that a unit of the domain's mass gives. It allows
            for how many of the domain's nodes happen to lie near.
        midline: points on the surface between the hemispheres, the same on every rank.
    """

    grid: Grid
    solid: Array
    ventricles: Array
    dura: Array
    per_mass: Array
    midline: Array


def anatomy(tissue: Tissue) -> tuple[Image, Image, Image]:
    """On small voxels: the fractions of the skull's inside, of tissue, and of the ventricles."""
    from scipy import ndimage

    mm = tissue.scan.millimetre
    white, grey = (each.resampled(_VOXEL * mm) for each in (tissue.white, tissue.grey))
    solid = (white.data + grey.data).clip(0, 1)
    pad = int(_CLOSING / _VOXEL) + 2
    away = ndimage.distance_transform_edt(np.pad(solid < 0.5, pad, constant_values=True), _VOXEL)
    depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(away <= _CLOSING), _VOXEL)
    depth = depth[(slice(pad, -pad),) * 3] - _CLOSING
    # A ventricle is deep fluid with largely white walls, unlike fissures and cisterns.
    fluid = (solid < 0.5) & (depth > _DEPTH)
    fluid &= ndimage.gaussian_filter(white.data, 1.5) > 0.2 * ndimage.gaussian_filter(solid, 1.5)
    labels, count = ndimage.label(fluid)
    is_large = np.bincount(labels[fluid], minlength=count + 1) * _VOXEL**3 >= _LEAST_VENTRICLE
    near = ndimage.binary_dilation(is_large[labels], iterations=2, mask=solid < 0.5)
    ventricles = ndimage.binary_dilation(near) * (1 - solid)
    return white.with_data(1.0 * (depth > 0)), white.with_data(solid), white.with_data(ventricles)


def _between_sides(tissue: Tissue, points: Array, inside: Array) -> tuple[Array, Array]:
    """Between neighbours in a box of points: where the dura lies, and where the midline does."""
    dura = tissue.dura
    flat = points.reshape(-1, 3)
    if dura is None:
        middle = flat[inside.ravel(), 0].mean()
        plane = np.argmin(np.abs(points[:, 0, 0, 0] - middle))
        return np.zeros((0, 3)), points[plane][inside[plane]] * [0, 1, 1] + [middle, 0, 0]
    sides = dura.sides(flat).reshape(inside.shape) * inside
    middles = []
    products = []
    for axis in range(3):
        own, places = np.moveaxis(sides, axis, 0), np.moveaxis(points, axis, 0)
        parted = (own[1:] != own[:-1]) & (own[1:] * own[:-1] > 0)
        middles.append((places[1:][parted] + places[:-1][parted]) / 2)
        products.append((own[1:] * own[:-1])[parted])
    found = np.concatenate(middles)
    return found[~dura.is_open(found)], found[np.concatenate(products) == 2]


def _sampled(tissue: Tissue, spacing: float) -> tuple[Array, list[Array], Array, Array, float]:
    """The grid's origin and three fractions; points of the dura and midline, and their area."""
    images = anatomy(tissue)
    voxels = np.argwhere(images[0].data)
    corners = images[0].centers(
        np.array([*itertools.product(*zip(voxels.min(0), voxels.max(0), strict=True))])
    )
    first = np.floor(corners.min(axis=0) / spacing - 0.5)
    shape = (np.ceil(corners.max(axis=0) / spacing + 0.5) - first).astype(int)
    parts = 2 * int(np.ceil(spacing / (3 * _VOXEL * tissue.scan.millimetre)))
    points = spacing * (first + (np.moveaxis(np.indices(parts * shape), 0, 3) + 0.5) / parts)
    fine = [image.at(points.reshape(-1, 3)).reshape(points.shape[:3]) for image in images]
    fractions = [
        each.reshape(np.column_stack([shape, [parts] * 3]).ravel()).mean((1, 3, 5)) for each in fine
    ]
    return (
        spacing * first,
        fractions,
        *_between_sides(tissue, points, fine[0] > 0.5),
        (spacing / parts) ** 2,
    )


def skull_of(domain: Domain, spacing: float) -> Skull:
    """The grid has nodes on the world's planes, and so on an atlas's falx."""
    tissue = domain.tissue
    comm = domain.comm
    assert tissue
    origin, (inside, *fractions), walls, midline, area = on_root(
        comm, lambda: _sampled(tissue, spacing)
    )
    mask = inside >= 0.5
    grid = Grid(comm, mask.shape, origin, spacing * np.eye(3), mask)
    cells = tuple(((grid.midpoints() - origin) // spacing).astype(int).T)
    solid, ventricles = (each[cells] for each in fractions)
    solid = (solid / inside[cells]).clip(max=1)
    dura = restrict(grid, np.full(len(walls), area / comm.size), walls)
    near = restrict(grid, domain.weights, domain.points)
    per_mass = grid.lump(solid) / grid.weights / np.where(near > 0, near, np.inf)
    return Skull(grid, solid, ventricles, dura, per_mass, midline)
