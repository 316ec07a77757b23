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
    points, weights = sites.points[shown, :2], weights[shown]
    distance = np.abs(points - weights @ points / weights.sum()).max(axis=1)
    nearest = np.argsort(distance)[:_MOST]
    return shown[nearest[distance[nearest] <= 1.1 * distance[weights > 0].max() + 2]]


def draw_sites(ax: Any, points: Array, values: Array, size: float, cmap: str = "inferno") -> Any:
    """A disk of diameter `size` for each site, coloured by a value from 0 to 1."""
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
    """One configuration: cells in blue, those of reservoirs darker, and empty sites pale."""
    return draw_sites(ax, points, cell_shades(full, free), size, "Blues")


def cell_shades(full: Array, free: Array) -> Array:
    return np.where(full, np.where(free, 0.65, 1.0), 0.06)
