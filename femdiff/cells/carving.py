"""The sites of a lattice that lie in a domain, and its reservoirs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import lattice
from lattice.structure import structure
from meshes import Domain, InputError
from meshes.domain import Sampler
from meshes.facets import points_on
from meshes.grid import Grid
from meshes.parallel import Array, allreduce, largest, smallest

_MOST_LISTED = 6e6  # sites in the box around a domain, beyond which it is tiled
_MOST_VOXELS = 4e6
_REACH = 0.54  # steps. Of a bond that crosses a boundary, one end lies within half a step of it.
_BATCH = 1_000_000


@dataclass(frozen=True)
class Carving:
    """Sites in a domain.

    Attributes:
        places: where they lie in space.
        points: where each reads the domain. For a site just outside, that is on the boundary.
        side: the longest side of a voxel, or else a lattice step.
        depth: the section of a slab, in steps; otherwise 1.
    """

    sites: lattice.Sites
    places: Array
    points: Array
    side: float
    depth: float


def _has_voxels(domain: Domain) -> bool:
    return isinstance(domain, Grid) and domain.rectangular and not domain.radial


def _axes(domain: Domain) -> Array:
    """A unit vector for each dimension: the edges of a grid's cells, or any that span the mesh."""
    if isinstance(domain, Grid) and _has_voxels(domain):
        return domain.steps / np.linalg.norm(domain.steps, axis=1, keepdims=True)
    if domain.dimension >= domain.axes:
        return np.eye(domain.dimension)
    offsets = domain.points - allreduce(domain.comm, domain.points.sum(axis=0)) / domain.nodes
    vectors = np.linalg.eigh(allreduce(domain.comm, offsets.T @ offsets))[1].T[::-1]
    if (
        largest(domain.comm, np.abs(offsets @ vectors[domain.dimension :].T))
        > 1e-4 * domain.spacing
    ):
        raise InputError(
            "the automaton cannot represent a curved surface or line. Use a flat or a solid mesh, "
            "or `femdiff run`."
        )
    level = np.flatnonzero(np.ptp(domain.extent, axis=0) > 1e-4 * domain.spacing)
    return (
        np.eye(domain.axes)[level]
        if len(level) == domain.dimension
        else vectors[: domain.dimension]
    )


def _bounds(domain: Domain, axes: Array) -> tuple[Array, Array]:
    """A corner of the box around the domain, and its lengths along the `axes`."""
    if domain.radial:
        return np.full(len(axes), -domain.extent[1, 0]), np.full(len(axes), 2 * domain.extent[1, 0])
    middle = allreduce(domain.comm, domain.points.sum(axis=0)) / domain.nodes
    # A mean is rounded differently on each number of ranks, so it only says where a plane lies.
    off = np.round(middle - middle @ axes.T @ axes, 9)
    along = axes @ domain.points.T
    low, high = (np.array([end(domain.comm, x) for x in along]) for end in (smallest, largest))
    return low @ axes + off, high - low


def _voxel(domain: Domain, size: Array, step: float) -> Array:
    """The sides of a tiled lattice's voxels: a grid's own cells, or else well below a cell."""
    if isinstance(domain, Grid) and _has_voxels(domain):
        return np.maximum(np.linalg.norm(domain.steps, axis=1), step)
    affordable = (math.prod(size) / _MOST_VOXELS) ** (1 / len(size))
    return np.full(len(size), max(domain.spacing / 4, affordable, step))


def _within(domain: Domain, points: Array) -> Array:
    batches = np.array_split(points, len(points) // _BATCH + 1)
    return np.concatenate([Sampler(domain, batch).within for batch in batches])


def carve(
    domain: Domain,
    name: str,
    step: float,
    fixed: Mapping[str, float],
    slab: tuple[list[float], list[str]],
    tiled: bool | None,
    box: Sequence[str] | None,
) -> Carving:
    """Fill a domain with the lattice `name`, whose sites are `step` apart. Collective.

    Args:
        slab: the lengths and names of the lattice's further axes.
        tiled: None leaves that to the size.
        box: the periodic axes, if the domain is a box. Its reservoirs are then planes of sites.
    """
    from scipy.spatial import cKDTree

    axes = _axes(domain)
    dim = domain.dimension
    corner, size = _bounds(domain, axes)
    if tiled is None:
        tiled = math.prod([*size / step, *slab[0]]) / structure(name).site_volume > _MOST_LISTED
    sides = _voxel(domain, size, step) if tiled else np.full(dim, step)
    if fixed and box is None:  # room for the reservoirs
        corner = corner - sides @ axes
        size = size + 2 * sides
    given = name, [*size / step, *slab[0]], None if box is None else fixed, [*(box or ()), *slab[1]]
    voxel = [*sides / step, *(2 * length for length in slab[0])]
    sites = lattice.tiled_box(*given, voxel) if tiled else lattice.box(*given)
    assert sites.size is not None
    places = corner + step * sites.points[:, :dim] @ axes
    depth = math.prod(sites.size[dim:])
    if box is not None:
        return Carving(sites, places, places.clip(*domain.extent), sides.max(), depth)
    points = domain.positions(places)
    inside = _within(domain, points)
    reservoirs = {}
    # Whole cells of a grid are not given up to a reservoir, which then lies outside them.
    coarse = _has_voxels(domain) and sides.max() > step
    reach = _REACH * (sides.max() + step * coarse)
    moved = points.copy()
    for boundary, density in fixed.items():
        tree = cKDTree(points_on(domain, boundary, sides.min() / 4))
        distance, nearest = tree.query(points, distance_upper_bound=reach)
        near = np.isfinite(distance) & ~(inside & coarse)
        moved[near & ~inside] = tree.data[nearest[near & ~inside]]
        reservoirs[boundary] = density, near
    kept = np.any([inside, *(near for _, near in reservoirs.values())], axis=0)
    return Carving(sites.carve(inside, reservoirs), places[kept], moved[kept], sides.max(), depth)
