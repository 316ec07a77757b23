"""Starting densities."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from meshes import Domain, Image, InputError
from meshes.domain import Sampler
from meshes.errors import choices, number, positive
from meshes.fields import Field
from meshes.grid import BATCH
from meshes.overlap import extents
from meshes.parallel import Array, allreduce, any_rank, gather, raise_on_all_ranks

from ..equation import Model
from ..fields import Function, evaluate, nodal_field
from .geodesics import along_surface

DIRECTIONS = ("x", "y", "z", "radius")
# In a brain with walls, a seed ends at this density, which a Gaussian has at so many widths.
_TRACE, _TRACE_REACH = 1e-30, 11.8
_SEEDS_REACH = 8  # widths


def position_along(points: Array, along: str, center: Sequence[float] | None = None) -> Array:
    """A coordinate of each point, or its distance from `center` (by default the origin)."""
    if along == "radius":
        squared = np.zeros(len(points))
        for first in range(0, len(points), BATCH):
            rows = slice(first, first + BATCH)
            for axis, x in enumerate(points[rows].T):
                squared[rows] += np.square(x if center is None else x - center[axis])
        return np.sqrt(squared, out=squared)
    known = (*DIRECTIONS[: points.shape[1]], "radius")
    if along not in known:
        raise InputError(f"This domain has no direction '{along}'. {choices(along, known)}")
    return points[:, DIRECTIONS.index(along)]


def center_in(domain: Domain, center: Sequence[float] | None) -> tuple[float, ...]:
    """A user's centre in the coordinates of `domain`; by default the origin."""
    point = np.zeros(domain.axes) if center is None else domain.positions([center])[0]
    if domain.radial and point.any():
        raise InputError(
            "center must be the origin when only the radius is solved. Drop center or radial."
        )
    return tuple(point.tolist())


def _is_shielded(domain: Domain, centers: Array, numbers: Array, nodes: Array) -> Array:
    """Whether the dura parts each node from the centre with that number.

    A seed ends there, since even its thin tail would grow beyond.
    """
    shielded = np.zeros(len(nodes), dtype=bool)
    if domain.tissue and (dura := domain.tissue.dura):
        beyond = np.flatnonzero(domain.sides[nodes] != dura.sides(centers)[numbers])
        shielded[beyond] = dura.parts(centers, numbers[beyond], domain.points[nodes[beyond]])
    return shielded


class Footprints(NamedTuple):
    """A row for each seed's `number` and `node` near it.

    It has the `offset` of the node from that seed, and the seed's `shape`: its ρ over its peak.
    """

    number: Array
    node: Array
    offset: Array
    shape: Array


class Start(ABC):
    """A starting density that needs to know the domain."""

    center: Sequence[float] | None = None

    @abstractmethod
    def on(self, domain: Domain, model: Model) -> Array:
        """The density at the domain's block of nodes."""


class Seed(Start):
    """A round tumour. On a curved surface or line, its distances run along that."""

    value: float
    _size_name: ClassVar[str]  # of the field that holds its size
    _reach: ClassVar[float]  # in sizes, beyond which only the spreading of an edge leaves any cells

    def __post_init__(self) -> None:
        positive(self._size_name, self.size)
        number("value", self.value, 0, 1)

    @property
    def size(self) -> float:
        return getattr(self, self._size_name)

    @abstractmethod
    def at(self, distance: Array, cell: Array | float) -> Array:
        """The density of cells of width `cell`, at a distance from the centre."""

    def on(self, domain: Domain, model: Model) -> Array:
        center = center_in(domain, self.center)
        in_core = np.linalg.norm(center) < (domain.core or 0)
        if not in_core and not Sampler(domain, center).inside[0]:
            own = domain.points[np.argsort(position_along(domain.points, "radius", center))[:1]]
            near = gather(domain.comm, own)
            nearest = near[np.argmin(position_along(near, "radius", center))]
            raise InputError(
                f"initial.center: the seed at {list(center)} is outside the tissue. Move it "
                f"inside; the nearest point of the domain is {nearest.round(3).tolist()}."
            )
        nodes, values = self._around(domain, np.array([center]))
        if not any_rank(domain.comm, values > 1e-6 * self.at(np.zeros(1), 1e-3 * self.size)):
            raise InputError(
                f"initial: the seed, of size {self.size:g}, reaches no node of the mesh (spacing "
                f"{domain.spacing:.3g}). Widen it, raise its value, or reduce the spacing."
            )
        density = np.zeros(len(domain.points))
        density[nodes] = values
        return density

    def _around(self, domain: Domain, center: Array) -> tuple[Array, Array]:
        """The nodes that it reaches, and its density at those."""
        cells = self._cell_widths(domain)
        least = 0.0
        reach = self.size * self._reach
        if domain.tissue and domain.tissue.dura:
            least = _TRACE
            reach = min(reach, self.size * _TRACE_REACH)
        if (along := along_surface(domain, center, reach)) is None:
            nodes = domain.nodes_near(center[0], reach + np.max(cells, initial=0))
            distance = position_along(domain.points[nodes], "radius", center[0])
        else:
            nodes = np.arange(len(domain.points))
            distance = along[0]
        values = self.at(distance, np.broadcast_to(cells, len(domain.points))[nodes])
        reached = values > least
        nodes, values = nodes[reached], values[reached]
        return nodes, values * ~_is_shielded(domain, center, np.zeros_like(nodes), nodes)

    def _cell_widths(self, domain: Domain) -> Array | float:
        return domain.spacing


@dataclass(frozen=True)
class Gaussian(Seed):
    """A starting density in the shape of a bell, for the `initial` of `solve`.

    At a distance d from the centre, ρ = value · exp(−d² / (2 width²)). On a curved surface, d runs
    along the surface.

    Args:
        center: the position of the peak; by default the origin. It must lie in the domain, or in
            the core of a disk or ball.
        width: the standard deviation, a length.
        value: the density at the peak, from 0 to 1.

    Attributes:
        center: the position of the peak, as it was given.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(20, 0.5)
        >>> seed = femdiff.Gaussian(center=[10], width=2, value=0.5)
        >>> result = femdiff.solve(model, line, initial=seed, times=1)
        >>> print(round(result.mass, 3))  # value · width · √(2π)
        2.507
    """

    center: Sequence[float] | None = None
    width: float = 1.0
    value: float = 1.0

    _size_name = "width"
    _reach = 38

    def at(self, distance: Array, cell: Array | float) -> Array:
        # Cut at 1e-300, because arithmetic on subnormal numbers is slow.
        exponent = 0.5 * (distance / self.width) ** 2
        return self.value * np.exp(-exponent, where=exponent < 690, out=np.zeros(len(distance)))


@dataclass(frozen=True)
class Ball(Seed):
    """A starting density that is uniform within a ball, and zero outside it.

    The ball is a disk in 2D and an interval in 1D. Its edge is spread over one cell of the mesh,
    which keeps the mass. On a curved surface, its radius runs along the surface.

    Args:
        center: its centre; by default the origin. It must lie in the domain, or in the core of a
            disk or ball.
        radius: its radius, a length.
        value: the density inside, from 0 to 1.

    Example:
        >>> model, square = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box([10, 10], 0.2)
        >>> seed = femdiff.Ball(center=[5, 5], radius=3, value=0.5)
        >>> result = femdiff.solve(model, square, initial=seed, times=1)
        >>> print(round(result.mass, 1))  # value · π radius²
        14.1
    """

    center: Sequence[float] | None = None
    radius: float = 1.0
    value: float = 1.0

    _size_name = "radius"
    _reach = 1

    def at(self, distance: Array, cell: Array | float) -> Array:
        return self.value * np.clip(0.5 + (self.radius - distance) / cell, 0, 1)

    def _cell_widths(self, domain: Domain) -> Array | float:
        if domain.uniform:
            return domain.spacing
        return domain.lump(domain.sizes()) / domain.weights


@dataclass(frozen=True, eq=False)
class Seeds(Start):
    """A starting density that is the sum of several Gaussians of one width, cut off at 1.

    Args:
        centers: the position of each peak, one in a row.
        width: the standard deviation of each Gaussian, a length.
        values: the density at each peak, from 0 to 1.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(20, 0.5)
        >>> seeds = femdiff.Seeds(centers=[[5], [15]], width=1, values=[0.8, 0.3])
        >>> result = femdiff.solve(model, line, initial=seeds, times=1)
        >>> print(result.sample([[5], [10], [15]], time=0).round(3))
        [0.8 0.  0.3]
    """

    centers: Sequence[Sequence[float]] | Array
    width: float
    values: Sequence[float] | Array

    def __post_init__(self) -> None:
        positive("width", self.width)
        if not len(self.centers) or len(self.centers) != len(self.values):
            raise InputError("Seeds need at least one centre, and one value for each.")
        for value in self.values:
            number("values", value, 0, 1)

    @property
    def center(self) -> Sequence[float]:  # type: ignore[override]
        return np.average(self.centers, 0, np.add(self.values, 1e-300)).tolist()

    def footprints(self, domain: Domain) -> Footprints:
        """Collective."""
        centers = domain.positions(self.centers)
        reach = _SEEDS_REACH * self.width
        near = [domain.nodes_near(center, reach) for center in centers]
        numbers = np.repeat(np.arange(len(near)), [*map(len, near)])
        nodes = np.concatenate(near)
        offsets = domain.points[nodes] - centers[numbers]
        squares = np.einsum("nx,nx->n", offsets, offsets)
        if (along := along_surface(domain, centers, reach)) is not None:
            squares = along[numbers, nodes] ** 2
        kept = np.flatnonzero(squares < reach**2)
        kept = kept[~_is_shielded(domain, centers, numbers[kept], nodes[kept])]
        shapes = np.exp(-squares[kept] / (2 * self.width**2))
        return Footprints(numbers[kept], nodes[kept], offsets[kept], shapes)

    def each(self, domain: Domain) -> tuple[Array, Array, Array]:
        """The nodes near any seed, their offsets from each, and each one's ρ there over its peak.

        Collective. It is the `footprints` as dense arrays.
        """
        found = self.footprints(domain)
        nodes, places = np.unique(found.node, return_inverse=True)
        shapes = np.zeros((len(self.values), len(nodes)))
        shapes[found.number, places] = found.shape
        return nodes, domain.points[nodes] - domain.positions(self.centers)[:, None], shapes

    def density_of(self, found: Footprints, domain: Domain) -> Array:
        """Their sum, before it is cut off."""
        each = np.asarray(self.values)[found.number] * found.shape
        return np.bincount(found.node, each, len(domain.points)).astype(float, copy=False)

    def on(self, domain: Domain, model: Model) -> Array:
        found = self.footprints(domain)
        own = np.bincount(found.number, found.shape > 0.01, len(self.values))
        reached = allreduce(domain.comm, own)
        if not reached.all():
            lost = np.asarray(self.centers)[reached.argmin()].tolist()
            raise InputError(
                f"initial.centers: the seed at {lost} "
                "reaches no node of the tissue. Move it inside, widen it, or reduce the spacing."
            )
        return np.minimum(self.density_of(found, domain), 1)


@dataclass(frozen=True, eq=False)
class Tabulated(Start):
    """A starting density from a table of values along one direction.

    Straight lines join the rows, and the first and the last density continue beyond the table.

    Args:
        position: the coordinate of each row, a length. Any order will do.
        density: ρ at each position, from 0 to 1.
        along: the direction: "x", "y", "z" or "radius".
        center: the point from which a radius is measured; by default the origin.

    Example:
        >>> model, line = femdiff.Model(femdiff.ContactLaw(p=0.5)), meshes.box(4, 1)
        >>> ramp = femdiff.Tabulated(position=[1, 3], density=[1, 0])
        >>> print(femdiff.solve(model, line, initial=ramp, times=1).density(time=0))
        [1.  1.  0.5 0.  0. ]
    """

    position: Sequence[float] | Array
    density: Sequence[float] | Array
    along: str = "x"
    center: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not len(self.position) or len(self.position) != len(self.density):
            raise InputError("A profile needs one density for each position, and at least one.")
        if len(np.unique(self.position)) < len(self.position):
            raise InputError("A profile lists a position twice. Keep one density for each.")

    def at(self, position: Array) -> Array:
        order = np.argsort(self.position)
        return np.interp(position, np.take(self.position, order), np.take(self.density, order))

    def on(self, domain: Domain, model: Model) -> Array:
        return self.at(position_along(domain.points, self.along, center_in(domain, self.center)))


Initial = float | Function | Image | Start | Array | Field


def initial_density(initial: Initial, domain: Domain, model: Model) -> Array:
    """Any kind of start, as densities at the domain's block of nodes."""
    if isinstance(initial, Start):
        density = initial.on(domain, model)
    elif isinstance(initial, Image):
        # Spreading each cell's value over its nodes keeps ∫ρ, also at the edge of the tissue.
        check_range(initial.data, f"{initial.name}: the starting density")
        density = domain.lump(domain.cell_values(initial)) / domain.weights
        if not any_rank(domain.comm, density):
            raise InputError(
                f"{initial.name}: the starting density is zero in all of the tissue. "
                f"{extents(initial, domain.extent)} Check that the two are registered."
            )
    elif isinstance(initial, Field):
        density = initial.on_nodes("initial", domain)
    elif isinstance(initial, np.ndarray):
        density = nodal_field("initial", initial, domain).values
    elif callable(initial):
        with raise_on_all_ranks(domain.comm):
            density = evaluate("initial", initial, domain.points)
    else:
        density = np.full(len(domain.points), number("The starting density", initial, 0, 1))
    with raise_on_all_ranks(domain.comm):
        check_range(density, "The starting density")
    return np.clip(density, 0, 1)


def check_range(density: Array, name: str) -> None:
    bad = ~((density >= -1e-6) & (density <= 1 + 1e-6))
    if bad.any():
        raise InputError(
            f"{name} must lie between 0 and 1, but reaches {density[bad].max():g}. "
            "Give it as a fraction of the capacity."
        )
