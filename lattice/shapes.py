"""Boxes, cylinders, disks and balls of sites. Lengths are in lattice steps."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from .sites import FREE, RESERVOIR, WALL, Sites, grid_coordinate
from .structure import AXES, Array, Structure, structure
from .tiled_sites import TiledSites, plane_coordinates

Fixed = Mapping[str, float] | None


def _known(names: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ValueError(f"There is no {kind} '{name}'. Choose from: {', '.join(known)}.")


def most_sites(tiled: bool = False) -> float:
    """How many a lattice may have, counting those of the box around it."""
    return float(os.environ.get("FEMDIFF_MAX_SITES", 3e8)) * (100 if tiled else 1)


def _check_size(lengths: Sequence[float], site_volume: float, tiled: bool = False) -> None:
    count = math.prod(lengths) / site_volume
    limit = most_sites(tiled)
    if count > limit:
        raise ValueError(
            f"That makes about {count:.2g} sites, over the limit of {limit:.2g}. Use a smaller "
            "domain or larger cells, or raise the environment variable FEMDIFF_MAX_SITES."
        )


def _planes(
    cell: Structure,
    size: Sequence[float],
    fixed: Mapping[str, float],
    periodic: Sequence[str],
    tiled: bool,
) -> tuple[list[int], Array, Array, list[bool]]:
    """Along each axis of a box: its planes, its extent, its origin, and whether it wraps around."""
    axes = list(AXES[: cell.dimension])
    if len(size) != cell.dimension or not all(0 < length < math.inf for length in size):
        raise ValueError(f"A box on {cell.name} needs {cell.dimension} lengths greater than 0.")
    _check_size([length + 2 for length in size], cell.site_volume, tiled)
    _known(periodic, axes, "axis")
    _known(fixed, [axis + side for axis in axes for side in ("min", "max")], "boundary")
    shape, extent, origin = [], [], []
    mean_shift = np.array(cell.shifts, dtype=float).mean(axis=0)
    for axis, (name, length, pitch) in enumerate(zip(axes, size, cell.pitch, strict=True)):
        ends = [name + side in fixed for side in ("min", "max")]
        # Classes alternate along all axes but the last, so a period holds an even number of planes.
        multiple = 2 if name in periodic and axis < cell.dimension - 1 else 1
        count = multiple * math.floor((length / pitch + sum(ends) / 2) / multiple + 0.5 + 1e-6)
        if name in periodic and any(ends):
            raise ValueError(f"The axis {name} is both periodic and fixed. Choose one.")
        if name in periodic and count * pitch <= 3:
            raise ValueError(f"The periodic axis {name} must be longer than 3 lattice steps.")
        shape.append(max(count, 1))
        extent.append((shape[-1] - sum(ends) / 2) * pitch)
        origin.append(((0 if ends[0] else 0.5) - mean_shift[axis]) * pitch)
    return shape, np.array(extent), np.array(origin), [name in periodic for name in axes]


def _faces(shape: Sequence[int], fixed: Mapping[str, float]) -> Array:
    kinds = np.full(shape, FREE, dtype=np.uint8)
    for k, name in reversed(list(enumerate(fixed))):  # an edge belongs to the first that is listed
        np.moveaxis(kinds, AXES.index(name[0]), 0)[0 if "min" in name else -1] = RESERVOIR + k
    return kinds


def box(
    lattice: str, size: Sequence[float], fixed: Fixed = None, periodic: Sequence[str] = ()
) -> Sites:
    """The sites of a box from the origin, with as many planes as come closest to its size.

    A side is a closed wall, half a plane beyond the last sites, unless it is fixed or periodic.

    Args:
        lattice: "hex" in 2D, or "fcc" or "hcp" in 3D.
        size: the length along each of the lattice's axes, in lattice steps.
        fixed: the density of each side that is a reservoir, by its name from "xmin" to "zmax". A
            reservoir is one plane of sites, which lies on the boundary.
        periodic: the axes that wrap around, among "x", "y" and "z". Each must be longer than 3.

    Example:
        >>> sites = lattice.box("hex", [8.7, 5], periodic=["y"])  # 10 rows, √3/2 apart, of 5 sites
        >>> len(sites.points), round(sites.measure, 1)
        (50, 43.3)
    """
    cell = structure(lattice)
    fixed = dict(fixed or {})
    shape, extent, origin, wraps = _planes(cell, size, fixed, periodic, tiled=False)
    sites = Sites(cell, _faces(shape, fixed), origin, wraps, fixed)
    sites.size = extent
    return sites


def tiled_box(
    lattice: str,
    size: Sequence[float],
    fixed: Fixed = None,
    periodic: Sequence[str] = (),
    voxel: float | Sequence[float] = 16.0,
) -> TiledSites:
    """The sites of `box` at one bit each, for a few replicas of a huge lattice.

    The sites are grouped in voxels, and a reservoir's plane has voxels of its own. Whatever is
    given or measured on each site of other lattices is here on each voxel. Only `simulate` runs on
    a tiled box, and without `cells` or `pairs`.

    Args:
        lattice, size, fixed, periodic: as for `box`.
        voxel: the side of a voxel in lattice steps, or one side for each axis.

    Example:
        >>> sites = lattice.tiled_box("hex", [200, 200], voxel=50)
        >>> run = lattice.simulate(sites, lattice.Rule(p=0.8), times=5, initial=0.3)
        >>> print(run.density.shape, run.density[-1].mean().round(1))  # 2 times, 4 × 4 voxels
        (2, 16) 0.3
    """
    cell = structure(lattice)
    fixed = dict(fixed or {})
    shape, extent, origin, wraps = _planes(cell, size, fixed, periodic, tiled=True)
    if np.shape(voxel) not in ((), (len(shape),)) or not np.all(np.greater(voxel, 0)):
        raise ValueError("voxel must be a length greater than 0, or one for each axis.")
    voxels = []
    for axis, side in enumerate(np.broadcast_to(voxel, len(shape))):
        starts = np.diff(plane_coordinates(cell, shape[axis], origin, axis) / side // 1) > 0
        starts[:1] |= AXES[axis] + "min" in fixed
        starts[-1:] |= AXES[axis] + "max" in fixed
        voxels.append(np.append(0, np.cumsum(starts)))
    counts = [int(numbers[-1]) + 1 for numbers in voxels]
    if math.prod(counts) > most_sites():
        raise ValueError(f"That makes {math.prod(counts):.2g} voxels. Use larger ones.")
    sites = TiledSites(cell, _faces(counts, fixed), origin, wraps, fixed, voxels)
    sites.size = extent
    return sites


def cylinder(rings: int, around: int) -> Sites:
    """The cylinder of Deroulers et al. (2009): rings of hex between a full and an empty reservoir.

    The first ring is the full reservoir "xmin", and the last is the empty one, "xmax". The rings
    lie √3/2 apart along x, and y wraps around.

    Args:
        rings: the number of rings, with the two reservoirs.
        around: the number of sites in a ring, at least 4.

    Example:
        >>> sites = lattice.cylinder(rings=6, around=10)
        >>> print(len(sites.points), sites.free.sum())
        60 40
    """
    size = [(rings - 1) * math.sqrt(3) / 2, around]
    return box("hex", size, {"xmin": 1, "xmax": 0}, ["y"])


def disk(radius: float, *, core: float = 0.0, fixed: Fixed = None) -> Sites:
    """The sites of hex in a disk about the origin, with or without a round hole.

    The free sites are those whose distance r from the origin has core < r ≤ radius.

    Args:
        radius: the outer radius, in lattice steps.
        core: the radius of the hole, or 0 for a disk that has none and keeps its central site.
        fixed: the density of "core" or "outer", which makes that boundary a reservoir. Otherwise
            it is a closed wall.

    Example:
        >>> sites = lattice.disk(2, core=1, fixed={"core": 1})
        >>> print((~sites.free).sum(), sites.free.sum())  # a hexagon, and the ring around it
        7 12
    """
    return disk_or_ball("hex", radius, core, fixed)


def ball(lattice: str, radius: float, *, core: float = 0.0, fixed: Fixed = None) -> Sites:
    """The sites of a 3D lattice in a ball about the origin, with or without a round hole.

    Args:
        lattice: "fcc" or "hcp".
        radius, core, fixed: as for `disk`.

    Example:
        >>> len(lattice.ball("fcc", radius=1).points)  # a site and its 12 neighbours
        13
    """
    if structure(lattice).dimension != 3:
        raise ValueError(f"A ball needs fcc or hcp, not {lattice}.")
    return disk_or_ball(lattice, radius, core, fixed)


def disk_or_ball(lattice: str, radius: float, core: float = 0.0, fixed: Fixed = None) -> Sites:
    """The sites of `disk` or of `ball`, whichever suits the lattice.

    Args:
        lattice: "hex" for a disk, or "fcc" or "hcp" for a ball.
        radius, core, fixed: as for `disk`.

    Example:
        >>> [len(lattice.disk_or_ball(name, radius=1).points) for name in ("hex", "fcc", "hcp")]
        [7, 13, 13]
    """
    cell = structure(lattice)
    fixed = dict(fixed or {})
    if not 0 <= core < radius < math.inf:
        raise ValueError("The core must be at least 0, and smaller than the radius.")
    _known(fixed, ["core", "outer"] if core else ["outer"], "boundary")
    _check_size([2 * radius] * cell.dimension, cell.site_volume)
    half = 2 * np.ceil((radius + 2) / cell.pitch / 2).astype(int)  # even: a site at the origin
    shape = (2 * half + 1).tolist()
    origin = -half * cell.pitch
    squared = np.zeros(shape)
    for axis in range(cell.dimension):
        squared += grid_coordinate(cell, shape, origin, axis) ** 2
    squared -= 1e-9  # so that rounding cannot split a shell of sites that lies on a boundary
    kind = {name: RESERVOIR + k for k, name in enumerate(fixed)}
    kinds = np.full(shape, WALL, dtype=np.uint8)
    kinds[squared < (radius + 1) ** 2] = kind.get("outer", WALL)
    kinds[squared < radius**2] = FREE
    if core:
        kinds[squared < core**2] = kind.get("core", WALL)
    sites = Sites(cell, kinds, origin, [False] * cell.dimension, fixed)
    sites.radius, sites.core = radius, core
    return sites
