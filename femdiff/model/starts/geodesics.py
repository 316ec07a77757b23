"""Distances along a curved surface or line."""

import numpy as np

from meshes import Domain
from meshes.cells import DIMENSION, simplices
from meshes.parallel import Array, buffered, root_alone, scatter

_FLAT = 1e-4  # of a cell's width, as for the automaton
_SETTLED = 1e-6  # of a path's length: smaller gains are not passed on


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...x,...x->...", a, b)


def _length(vectors: Array) -> Array:
    return np.sqrt(_dot(vectors, vectors))


def _nearest(corners: Array, center: Array) -> tuple[int, Array]:
    """The segment or triangle that comes nearest to `center`, and the point where it does."""
    edges = np.roll(corners, -1, axis=1) - corners
    offsets = center - corners
    shares = np.clip(_dot(offsets, edges) / _dot(edges, edges), 0, 1)
    feet = corners + shares[..., None] * edges
    if corners.shape[1] == 3:
        normals = np.cross(edges[:, 0], edges[:, 1])
        above = (_dot(np.cross(edges, offsets), normals[:, None]) > 0).all(axis=1)
        heights = _dot(offsets[above, 0], normals[above]) / _dot(normals, normals)[above]
        feet[above, 0] = center - heights[:, None] * normals[above]
    cell, side = np.unravel_index(_length(feet - center).argmin(), feet.shape[:2])
    return int(cell), feet[cell, side]


class _Paths:
    """The shortest paths over segments or triangles.

    Each vertex of a cell is a *target*, which is reached from the cell's other vertices.
    """

    def __init__(self, points: Array, cells: Array) -> None:
        self._points = points
        self._cells = cells
        turns = [np.roll(cells, k, axis=1) for k in range(cells.shape[1])]
        rows = np.concatenate(turns)
        self._target = rows[:, 0]
        self._first = rows[:, 1]
        self._second = rows[:, -1]
        to_target = points[self._target] - points[self._first]
        base = points[self._second] - points[self._first]
        self._sides = _length(to_target), _length(to_target - base)
        self._base = _length(base)
        # The target in a plane whose x axis runs from the first vertex through the second.
        self._x = _dot(to_target, base) / np.where(self._base > 0, self._base, 1)
        self._y = np.sqrt(np.maximum(self._sides[0] ** 2 - self._x**2, 0))
        ends = np.concatenate([self._first, self._second])
        order = np.argsort(ends, kind="stable")
        self._rows = order % len(rows)
        self._offsets = np.searchsorted(ends[order], np.arange(len(points) + 1))

    def _leaving(self, nodes: Array) -> Array:
        """The rows whose targets are reached from any of the `nodes`."""
        counts = self._offsets[nodes + 1] - self._offsets[nodes]
        starts = self._offsets[nodes] - np.cumsum(counts) + counts
        return self._rows[np.repeat(starts, counts) + np.arange(counts.sum())]

    def _arrivals(self, distance: Array, rows: Array) -> Array:
        """Along an edge, or across the cell from a source that is unfolded into its plane.

        Paths along edges alone would be up to 41% too long, however fine the mesh.
        """
        a, b = distance[self._first[rows]], distance[self._second[rows]]
        base, x, y = self._base[rows], self._x[rows], self._y[rows]
        along_edge = np.minimum(a + self._sides[0][rows], b + self._sides[1][rows])
        with np.errstate(invalid="ignore", divide="ignore"):  # NaN where there is no such source
            along = (a**2 - b**2 + base**2) / (2 * base)
            behind = np.sqrt(np.maximum(a**2 - along**2, 0))
            crossing = along + (x - along) * behind / (behind + y)
            across = np.hypot(x - along, y + behind)
        return np.where((crossing >= 0) & (crossing <= base), across, along_edge)

    def distances(self, center: Array, reach: float) -> Array:
        points = self._points
        cell, foot = _nearest(points[self._cells], center)
        straight = _length(points - foot)
        distance = np.full(len(points), np.inf)
        moved = self._cells[cell]
        distance[moved] = straight[moved]
        while len(moved):
            rows = self._leaving(moved)
            targets = self._target[rows]
            arrivals = np.maximum(self._arrivals(distance, rows), straight[targets])
            sooner = arrivals < distance[targets] * (1 - _SETTLED)
            np.minimum.at(distance, targets[sooner], arrivals[sooner])
            moved = np.unique(targets[sooner & (arrivals < reach)])
        return np.hypot(distance, _length(center - foot))


def along_surface(domain: Domain, centers: Array, reach: float) -> Array | None:
    """The distance from each centre to each node of the block; None unless the domain is curved.

    It is infinite on other pieces of the domain, and may be so beyond `reach`. Collective.
    """
    comm = domain.comm
    dim = DIMENSION[domain.cell_type]
    if domain.uniform or dim == domain.axes:
        return None
    spacing = domain.spacing
    blocks = buffered(comm).gather((domain.points, domain.connectivity()))

    def measure() -> Array | None:
        points, cells = (np.concatenate(part) for part in zip(*blocks, strict=True))
        offsets = points - points.mean(axis=0)
        normals = np.linalg.eigh(offsets.T @ offsets)[1][:, :-dim]
        if np.abs(offsets @ normals).max() <= _FLAT * spacing:
            return None
        cells = cells[:, simplices(domain.cell_type)].reshape(-1, dim + 1)
        longest = _length(points[cells] - points[np.roll(cells, 1, axis=1)]).max()
        paths = _Paths(points, cells)
        return np.column_stack([paths.distances(c, reach + 2 * longest) for c in centers])

    distances = root_alone(comm, measure)
    return scatter(comm, distances).T if comm.bcast(distances is not None) else None
