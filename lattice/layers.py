"""Planes or shells of sites, over which a profile is averaged."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from .sites import Sites
from .structure import AXES, Array


class Layers:
    """The planes or shells of sites over which a profile is averaged.

    Args:
        along: "x", "y" or "z" for the lattice's planes across that axis, or "radius" for shells
            one step thick. By default it is the radius for a disk or ball, and otherwise x.
        center: the centre of the shells, in lattice steps; by default the origin.

    Attributes:
        position: the mean coordinate of each layer's sites, in lattice steps.

    Example:
        >>> rings = lattice.Layers(lattice.cylinder(rings=4, around=8))
        >>> print(rings.position.round(3))  # √3/2 apart
        [0.    0.866 1.732 2.598]
    """

    def __init__(
        self, sites: Sites, along: str | None = None, center: Sequence[float] | None = None
    ) -> None:
        self.along = along = along or ("x" if sites.radius is None else "radius")
        known = [*AXES[: sites.structure.dimension], "radius"]
        if along not in known:
            raise ValueError(f"There is no direction '{along}'. Choose from: {', '.join(known)}.")
        self._weights = weights = sites.weights
        if along == "radius":
            coordinate = sites.distance(center)
            layer = (coordinate - coordinate[weights > 0].min() + 1e-9).clip(0).astype(np.int32)
        else:
            coordinate, layer = sites.coordinate(AXES.index(along)), sites.plane(AXES.index(along))
        self._gather(coordinate, layer)

    @classmethod
    def of(cls, sites: Sites, along: str, coordinate: Array, width: float) -> Self:
        """Layers of that `width` in any `coordinate` of the sites, which is named `along`."""
        layers = cls.__new__(cls)
        layers.along = along
        layers._weights = sites.weights
        lowest = coordinate[sites.weights > 0].min()
        layers._gather(coordinate, ((coordinate - lowest) / width + 1e-9).clip(0).astype(np.int32))
        return layers

    def _gather(self, coordinate: Array, layer: Array) -> None:
        """Set `index`, the layer of each site, which is −1 for a site outside the domain."""
        weights = self._weights
        sizes = np.bincount(layer, weights)
        self.index = (np.cumsum(sizes > 0, dtype=np.int32) - 1)[layer]
        self.index[weights == 0] = -1
        self.sizes = sizes[sizes > 0]
        self.position = self.mean(coordinate).round(12)

    def mean(self, values: Array) -> Array:
        """The mean over each layer of a value on each site."""
        return np.bincount(self.index + 1, self._weights * values)[1:] / self.sizes
