"""A finite piece of a lattice, with its walls and reservoirs."""

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .structure import AXES, Array, Structure

# What a place in the array is. Reservoir k is RESERVOIR + k.
WALL, FREE, RESERVOIR = 0, 1, 2
SPECIAL = 128  # in an entry: the site is, or touches, a wall or a reservoir

Density = float | Callable[[Array], ArrayLike] | Array


class Tables(NamedTuple):
    """The lattice as the kernels read it: an array of places, with a rim of wall around it."""

    entries: Array  # for each site: its place << 8, SPECIAL, and its row of `offsets`
    offsets: Array  # [row, direction]: from a place to its neighbour, then to their common ones
    kinds: Array  # for each place
    levels: Array  # for each kind: the density of that reservoir


class Sites:
    """A finite piece of a lattice, with its walls and reservoirs.

    Get one from `box`, `tiled_box`, `cylinder`, `disk`, `ball` or `disk_or_ball`. A site holds at
    most one cell. A reservoir is a set of sites that is held at a fixed density, and all other
    sites are free. Lengths are in lattice steps, the distance between neighbouring sites.

    Attributes:
        points: the position of each site, one in a row.
        free: a flag for each site that is not in a reservoir.
        bonds: a row for each pair of neighbours, with the numbers of its two sites and then those
            of their common neighbours. A neighbour beyond a wall has the number −1.
        measure: the area or volume that the sites stand for.

    Methods:
        plane: the number of each site's plane across an axis.
        distance: the distance of each site from a point.
        carve: some of the sites, as a lattice of any shape.

    Example:
        >>> disk = lattice.disk(2)
        >>> hexagon = disk.carve(disk.distance() < 1.5)
        >>> len(disk.points), len(hexagon.points), len(hexagon.bonds)
        (19, 7, 12)
    """

    def __init__(
        self,
        structure: Structure,
        kinds: Array,
        origin: Array,
        periodic: Sequence[bool],
        fixed: Mapping[str, float],
    ) -> None:
        """For the functions of shapes.py.

        Attributes:
            fixed: the density of each reservoir.
            counts: how many sites each entry stands for, which is 1 unless the lattice is tiled.
            size: of a box: the extent of the continuum that these sites stand for.
            radius, core: of a disk or ball, as they were asked for.
        """
        self.structure = structure
        self.origin = origin
        self.periodic = tuple(periodic)
        self._mark(kinds, fixed)

    def _mark(self, kinds: Array, fixed: Mapping[str, float]) -> None:
        self.fixed = {name: float(density) for name, density in fixed.items()}
        for name, density in self.fixed.items():
            if not 0 <= density <= 1:
                raise ValueError(f"The density on '{name}' must lie between 0 and 1.")
        if not (kinds == FREE).any():
            raise ValueError("The domain holds no free site. Make it several lattice steps wide.")
        self.grid = kinds
        self.kind = kinds[kinds != WALL]
        self.levels = np.array([0.0] * RESERVOIR + list(self.fixed.values()))
        self.size: Array | None = None
        self.radius: float | None = None
        self.core = 0.0

    def __len__(self) -> int:
        return len(self.kind)

    def carve(
        self, inside: ArrayLike, reservoirs: Mapping[str, tuple[float, ArrayLike]] | None = None
    ) -> Self:
        """A new lattice of any shape: some of these sites, in their order, with walls around them.

        Args:
            inside: a flag for each site that is kept.
            reservoirs: for each new reservoir by its name, its density and a flag for each of its
                sites, which need not be `inside`. A site belongs to the first that flags it.
                Earlier reservoirs are not kept.
        """
        given = dict(reservoirs or {})
        inside, *held = flags = [np.asarray(f) for f in (inside, *(f for _, f in given.values()))]
        if any(f.shape != (len(self),) or f.dtype != bool for f in flags):
            raise ValueError(f"Give a flag, true or false, for each of the {len(self)} sites.")
        if len(given) > 250:
            raise ValueError("A lattice can have at most 250 reservoirs. Join some.")
        kind = np.where(inside, np.uint8(FREE), np.uint8(WALL))
        for k in reversed(range(len(held))):
            kind[held[k]] = RESERVOIR + k
        grid = self.grid.copy()
        carved = copy.copy(self)
        grid[grid != WALL] = kind
        for name in ("points", "tables", "bonds"):
            vars(carved).pop(name, None)
        carved._mark(grid, {name: density for name, (density, _) in given.items()})
        carved.weights = (self.counts * inside)[kind != WALL].astype(np.float32)
        return carved

    @property
    def counts(self) -> Array | int:
        return 1

    @property
    def free(self) -> Array:
        """A flag for each site that is not in a reservoir."""
        return self.kind == FREE

    def _of_sites(self, values: Array) -> Array:
        return np.broadcast_to(values, self.grid.shape)[self.grid != WALL]

    def _indices(self) -> tuple[Array, ...]:
        return np.ix_(*map(np.arange, self.grid.shape))

    def plane(self, axis: int) -> Array:
        """The number of each site's plane across an axis, which is 0 for x, 1 for y or 2 for z."""
        return self._of_sites(self._indices()[axis].astype(np.int32))

    def coordinate(self, axis: int) -> Array:
        return self._of_sites(grid_coordinate(self.structure, self.grid.shape, self.origin, axis))

    @cached_property
    def points(self) -> Array:
        """The position of each site, one row a site."""
        points = np.empty((len(self), self.structure.dimension))
        for axis in range(self.structure.dimension):
            points[:, axis] = self.coordinate(axis)
        return points

    def distance(self, center: Sequence[float] | None = None) -> Array:
        """The distance of each site from `center` or the origin, in lattice steps."""
        squared = np.zeros(len(self))
        for axis in range(self.structure.dimension):
            squared += (self.coordinate(axis) - (center[axis] if center else 0)) ** 2
        return np.sqrt(squared, out=squared)

    @cached_property
    def weights(self) -> Array:
        """The part of each site that lies in the domain.

        A box ends in the middle of a reservoir's plane. Those of a disk or ball lie outside it.
        """
        weights = self.free.astype(np.float32)
        if self.size is not None:
            weights[:] = 1
            for axis, name in enumerate(AXES[: self.structure.dimension]):
                for side, plane in (("min", 0), ("max", self.grid.shape[axis] - 1)):
                    if name + side in self.fixed:
                        weights[self.plane(axis) == plane] /= 2
        weights *= self.counts
        return weights

    @property
    def measure(self) -> float:
        return float(self.weights.sum(dtype=float)) * self.structure.site_volume

    def density(self, initial: Density) -> Array:
        """A density for each site, from a number, an array, or a function of x[0], x[1] …"""
        return self.values("density", initial, 1)

    def values(self, name: str, given: Density, most: float = np.inf) -> Array:
        """As `density`, for any quantity that lies between 0 and `most`."""
        values = np.asarray(given(self.points.T) if callable(given) else given, dtype=float)
        within = np.isfinite(values) & (values >= 0) & (values <= most)
        if values.shape not in ((), (len(self),)) or not within.all():
            limits = "of at least 0" if most == np.inf else f"between 0 and {most}"
            raise ValueError(f"Give a {name} {limits}, or one for each of {len(self)} sites.")
        return np.broadcast_to(values, len(self))

    def with_reservoirs(self, density: Array) -> Array:
        """`density`, with each reservoir's own at its sites."""
        return np.where(self.free, density, self.levels[self.kind])

    @cached_property
    def tables(self) -> Tables:
        padded = np.pad(self.grid, 1)
        shape = self.grid.shape
        row = reduce(np.add.outer, row_parts(self.structure, shape, self.periodic))
        entries = np.flatnonzero(padded)
        entries <<= 8
        entries |= self._of_sites(row | self._special() * np.uint8(SPECIAL))
        offsets = offset_rows(self.structure, shape, np.array(padded.strides) // padded.itemsize)
        return Tables(entries, offsets, padded.ravel(), self.levels)

    def _special(self) -> Array:
        """The places with anything but free sites in the block of 3 × 3 (× 3) around them."""
        flags = self.grid != FREE
        for axis, periodic in enumerate(self.periodic):
            flags = flags | np.roll(flags, 1, axis) | np.roll(flags, -1, axis)
            if not periodic:
                np.moveaxis(flags, axis, 0)[[0, -1]] = True
        return flags

    @cached_property
    def bonds(self) -> Array:
        """A row for each bond: its two sites, then their common neighbours, with −1 for a wall."""
        entries, offsets, kinds, _ = self.tables
        places = entries >> 8
        own = np.arange(len(self), dtype=np.int32)
        site = np.full(len(kinds), -1, dtype=np.int32)
        site[places] = own
        rows = []
        for direction in range(self.structure.neighbours):
            others = site[places[:, None] + offsets[entries & (SPECIAL - 1), direction]]
            rows.append(np.column_stack([own, others])[others[:, 0] > own])
        return np.concatenate(rows)


def offset_rows(cell: Structure, shape: Sequence[int], strides: Array) -> Array:
    """A row of offsets for each class of site, and each side of a periodic seam that it is on."""
    rows = []
    for side in map(np.array, itertools.product(range(3), repeat=cell.dimension)):
        across = ((side == 1) & (cell.steps < 0)) | ((side == 2) & (cell.steps > 0))
        rows.append((cell.steps - across * cell.steps * shape) @ strides)
    return np.concatenate(rows)


def row_parts(cell: Structure, shape: Sequence[int], periodic: Sequence[bool]) -> list[Array]:
    """For each axis, a number for each plane. A site's row of offsets is the sum of its planes'."""
    parts = []
    for axis, index in enumerate(map(np.arange, shape)):
        later = cell.dimension - 1 - axis
        seam = periodic[axis] * ((index == 0) + 2 * (index == index[-1]))
        parts.append((index % 2 << axis) * (later > 0) + seam * 3**later * len(cell.bonds))
    return [part.astype(np.uint8) for part in parts]


def grid_coordinate(cell: Structure, shape: Sequence[int], origin: Array, axis: int) -> Array:
    """One coordinate of every place of a grid, in a shape that broadcasts to it."""
    index = np.ix_(*map(np.arange, shape))
    shift = np.array(cell.shifts, dtype=float)[cell.class_of(index), axis]
    return origin[axis] + (index[axis] + shift) * cell.pitch[axis]
