"""The radii of the smooth disk or ball that a staircase of sites stands for."""

import math

import numpy as np

from ..rule import Rule
from ..shapes import disk_or_ball
from ..sites import Sites
from .meanfield import steady_mean_field

_GAP = 10.0  # lattice steps of free sites beside a reservoir, over which its field is fitted


def _electrostatic(lattice: str, dim: int, inner: float, outer: float) -> tuple[float, float]:
    """Where the harmonic function that the lattice's own approaches would reach 1, and 0."""
    shell = disk_or_ball(lattice, outer, inner, {"core": 1.0, "outer": 0.0})
    r = shell.distance()
    density = steady_mean_field(shell, Rule(0.5))
    away = np.abs(r - (inner + outer) / 2) < 0.3 * (outer - inner)
    slope, offset = np.polyfit(np.log(r[away]) if dim == 2 else 1 / r[away], density[away], 1)
    at = (np.array([1, 0]) - offset) / slope
    first, second = np.exp(at) if dim == 2 else 1 / at
    return float(first), float(second)


def effective_radii(sites: Sites) -> tuple[float, float]:
    """The radii of the smooth disk or ball that a staircase of sites stands for.

    A reservoir counts as the sphere that gives the same steady current at p = 1/2, and a wall as
    the sphere that holds as many sites.

    Args:
        sites: from `disk`, `ball` or `disk_or_ball`.

    Returns:
        The radius of the core and the outer radius, in lattice steps.

    Example:
        >>> # With sites 35.2 µm apart, a reservoir that is cut at 150 µm acts as one of 131 µm.
        >>> sites = lattice.disk(20, core=150 / 35.2, fixed={"core": 1})
        >>> core, radius = lattice.effective_radii(sites)
        >>> round(35.2 * core)
        131
    """
    if sites.radius is None:
        raise ValueError("Only a disk or a ball has radii.")
    name, dim = sites.structure.name, sites.structure.dimension

    def by_volume(radius: float) -> float:
        inside = disk_or_ball(name, radius)
        return (inside.measure / (math.pi if dim == 2 else 4 * math.pi / 3)) ** (1 / dim)

    core = by_volume(sites.core) if sites.core else 0.0
    if "core" in sites.fixed:
        core = _electrostatic(name, dim, sites.core, sites.core + _GAP)[0]
    if "outer" in sites.fixed:
        return core, _electrostatic(name, dim, max(sites.radius - _GAP, 0.5), sites.radius)[1]
    return core, by_volume(sites.radius)
