"""Pictures of a lattice."""

from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection

from lattice import Sites
from meshes.parallel import Array

_MOST = 100_000  # sites drawn


def visible(sites: Sites) -> Array:
    """The sites to draw: in 3D, a slab across the middle of z."""
    shown = np.arange(len(sites))
    if sites.structure.dimension == 3:
        shown = np.flatnonzero(sites.plane(2) == sites.grid.shape[2] // 2)
    return shown[:: len(shown) // _MOST + 1]


def around(sites: Sites, density: Array) -> Array:
    """The sites to draw of a large domain: a square around its cells, in one plane across z."""
    weights = density if density.any() else np.ones(len(sites))
    shown = np.arange(len(sites))
    if sites.structure.dimension == 3:
        shown = np.flatnonzero(sites.plane(2) == np.bincount(sites.plane(2), weights).argmax())
    points = sites.points[shown, :2]
    weights = weights[shown]
    distance = np.abs(points - weights @ points / weights.sum()).max(axis=1)
    nearest = np.argsort(distance)[:_MOST]
    return shown[nearest[distance[nearest] <= 1.1 * distance[weights > 0].max() + 2]]


def draw_sites(ax: Any, points: Array, values: Array, size: float, cmap: str = "inferno") -> Any:
    """Draw a disk for each site of a lattice, coloured by a value from 0 to 1.

    Args:
        ax: the matplotlib axes to draw on. Their limits are set to show all the sites.
        points: the position of each site, one in a row. Only x and y are used.
        values: the value on each site, such as its mean density.
        size: the diameter of a disk, in the unit of `points`.
        cmap: the name of a matplotlib colour map.

    Returns:
        The matplotlib collection of the disks, for a colour bar or an animation.

    Example:
        >>> sites, ax = lattice.disk(1), figures.new_figure(3, 3).subplots()
        >>> disks = figures.draw_sites(ax, sites.points, 1 - sites.distance() / 2, size=1)
        >>> print(disks.get_array().round(2))
        [0.5 0.5 0.5 1.  0.5 0.5 0.5]
    """
    disks = EllipseCollection(
        size, size, 0, units="xy", offsets=points[:, :2], offset_transform=ax.transData, cmap=cmap
    )
    disks.set_array(values.astype(float))
    disks.set_clim(0, 1)
    ax.add_collection(disks)
    low, high = points.min(axis=0) - size, points.max(axis=0) + size
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return disks


def draw_cells(ax: Any, points: Array, full: Array, free: Array, size: float) -> Any:
    """Draw one configuration of a lattice, with cells in blue and empty sites pale.

    The cells of reservoirs are darker than the others.

    Args:
        ax, points, size: as for `draw_sites`.
        full: a flag for each site that holds a cell, such as a row of an ensemble's `snapshots`.
        free: a flag for each site that is not in a reservoir.

    Returns:
        The matplotlib collection of the disks. To show another configuration, give its
        `cell_shades` to the collection's `set_array`.

    Example:
        >>> sites, ax = lattice.cylinder(rings=8, around=8), figures.new_figure(3, 3).subplots()
        >>> run = lattice.simulate(sites, lattice.Rule(p=0.8), times=50, replicas=1)
        >>> disks = figures.draw_cells(ax, sites.points, run.snapshots[-1], sites.free, size=1)
        >>> len(disks.get_offsets())  # a disk for each site
        64
    """
    return draw_sites(ax, points, cell_shades(full, free), size, "Blues")


def cell_shades(full: Array, free: Array) -> Array:
    """The shade, from 0 to 1, in which `draw_cells` draws each site.

    Args:
        full: a flag for each site that holds a cell.
        free: a flag for each site that is not in a reservoir.

    Example:
        >>> # These are an empty site, a cell, and a cell in a reservoir.
        >>> full, free = np.array([False, True, True]), np.array([True, True, False])
        >>> print(figures.cell_shades(full, free))
        [0.06 0.65 1.  ]
    """
    return np.where(full, np.where(free, 0.65, 1.0), 0.06)
