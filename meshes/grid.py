"""Domains of equal cells: boxes, radii and the voxels of a scan."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from . import cells as geometry
from .domain import ALL, Cells, Domain
from .image import Image
from .parallel import Array, Comm, allreduce, block, gather, largest, once_a_host, smallest

BATCH = 20_000  # rows whose work fits the processor's cache


def _unravel(flat: Array, shape: tuple[int, ...]) -> list[Array]:
    """As `np.unravel_index`, which is several times slower."""
    indices = []
    for length in shape[:0:-1]:
        higher = flat // length
        indices.append(flat - higher * length)
        flat = higher
    return [flat, *indices[::-1]]


def _pair_sums(counts: Array) -> Array:
    """The sum over each block of 2 × 2 (× 2) entries."""
    for axis in range(counts.ndim):
        before = (slice(None),) * axis
        counts = counts[*before, 1:] + counts[*before, :-1]
    return counts


def _tables(mask: Array) -> tuple[Array, Array, Array, Array]:
    """The flat index of each cell and node, the cells around each node, and each corner's node."""
    around = _pair_sums(np.pad(mask, 1).view(np.uint8)).ravel()
    corners = np.flatnonzero(around > 0)
    numbers = np.zeros(len(around), np.int32 if len(corners) < 2**31 else np.int64)
    numbers[corners] = np.arange(len(corners), dtype=numbers.dtype)
    return np.flatnonzero(mask), corners, around[corners], numbers


class Grid(Domain):
    """The cells of a regular grid, or those of them that `mask` keeps.

    The corner with indices i lies at `origin + i @ steps`. Nodes and cells are numbered in C
    order, and each rank works out its own block. A mask's tables are kept once on each host.
    """

    uniform = True

    def __init__(
        self,
        comm: Comm,
        shape: tuple[int, ...],
        origin: Array,
        steps: Array,
        mask: Array | None = None,
        thickness: float = 0.0,
    ) -> None:
        self.shape, self._thickness = shape, thickness
        self.origin, self.steps, self.mask = origin, steps, mask
        self._corner_shape = tuple(n + 1 for n in shape)
        self._reference = geometry.reference_corners(len(shape))
        self._strides = np.ravel_multi_index(tuple(self._reference.T), self._corner_shape)
        self._numbers = None
        if mask is None:
            cell_count, node_count = math.prod(shape), math.prod(self._corner_shape)
            cells, nodes = block(cell_count, comm), block(node_count, comm)
            self._voxels = np.arange(cells.start, cells.stop)
            self._corners = np.arange(nodes.start, nodes.stop)
        else:
            voxels, corners, around, self._numbers = once_a_host(comm, lambda: _tables(mask))
            cell_count = len(voxels)
            node_count = len(corners)
            self._all_voxels = voxels
            self._voxels = voxels[block(cell_count, comm)]
            self._corners, self._cells_around = (
                table[block(node_count, comm)] for table in (corners, around)
            )
            self._first = corners[0]
        super().__init__(comm, geometry.TENSOR_CELL[len(shape)], node_count, cell_count)

    def _place(self, flat: Array, shape: tuple[int, ...]) -> Array:
        points = np.empty((self.axes, len(flat)))
        for first in range(0, len(flat), BATCH):
            rows = slice(first, first + BATCH)
            index = np.array(_unravel(flat[rows], shape), float)
            np.add(self.steps.T @ index, self.origin[:, None], out=points[:, rows])
        return points.T

    def _nodes_of(self, voxels: Array) -> Array:
        first = voxels.copy()
        step = 1
        for axis in range(len(self.shape) - 1, 0, -1):  # each row of corners is one longer
            first += voxels // math.prod(self.shape[axis:]) * step
            step *= self._corner_shape[axis]
        if self._numbers is None:
            return first[:, None] + self._strides
        nodes = np.empty((len(self._strides), len(first)), self._numbers.dtype)
        for row, stride in zip(nodes, self._strides, strict=True):
            self._numbers[stride:].take(first, out=row, mode="clip")
        return nodes.T

    @cached_property
    def points(self) -> Array:
        return self._place(self._corners, self._corner_shape)

    @property
    def corner_numbers(self) -> Array:
        """The flat index of each node of the block, among all corners of the grid's box."""
        return self._corners

    @property
    def axes(self) -> int:
        return len(self.origin)

    def connectivity(self, cells: Cells = ALL) -> Array:
        return self._nodes_of(self._voxels[cells])

    def corners(self, cells: Cells = ALL) -> Array:
        return self._place(self._voxels[cells], self.shape)[:, None] + self._reference @ self.steps

    def midpoints(self, cells: Cells = ALL) -> Array:
        return self._place(self._voxels[cells], self.shape) + self.steps.sum(axis=0) / 2

    @cached_property
    def _share(self) -> float:
        return float(geometry.spanned(self.steps[None])[0]) / len(self._reference)

    def shares(self, cells: Cells = ALL) -> Array:
        if self.radial:
            return super().shares(cells)
        return np.broadcast_to(self._share, (len(self._voxels[cells]), len(self._reference)))

    @cached_property
    def weights(self) -> Array:
        if self.mask is None:
            return self.lump(1.0)
        return self._share * self._cells_around

    @cached_property
    def spacing(self) -> float:
        return float(np.linalg.norm(self.steps, axis=1).mean())

    def sizes(self, cells: Cells = ALL) -> Array:
        return np.full(len(self._voxels[cells]), self.spacing)

    def touching(self, flags: Array) -> Array:
        # Only the layers along the first axis that hold a flag are looked at.
        layer = math.prod(self._corner_shape[1:])
        flagged = self._corners[flags]
        low, high = smallest(self.comm, flagged / layer), largest(self.comm, flagged / layer)
        if high < 0:
            return np.zeros(0, dtype=np.intp)
        first, end = max(int(low) - 1, 0), min(int(high) + 1, self.shape[0])
        corners = np.zeros((end + 1 - first, *self._corner_shape[1:]), dtype=bool)
        corners.ravel()[flagged - first * layer] = True
        self.comm.Allreduce(MPI.IN_PLACE, corners, MPI.LOR)
        ends = np.array([first, end]) * math.prod(self.shape[1:])
        rows = slice(*np.searchsorted(self._voxels, ends))
        near = _pair_sums(corners.view(np.uint8)).ravel()[self._voxels[rows] - ends[0]]
        return rows.start + np.flatnonzero(near)

    def nodes_near(self, center: Array, distance: float) -> Array:
        if self._numbers is None:
            return super().nodes_near(center, distance)
        inverse = np.linalg.pinv(self.steps)
        middle, half = (center - self.origin) @ inverse, distance * np.linalg.norm(inverse, axis=0)
        low, high = np.clip([middle - half, middle + half + 1], 0, self._corner_shape).astype(int)
        numbers = self._numbers.reshape(self._corner_shape)[tuple(map(slice, low, high))]
        rows = block(self.nodes, self.comm)
        # Corners that are no nodes have the number of the first node.
        own = numbers[(numbers >= max(rows.start, 1)) & (numbers < rows.stop)] - rows.start
        return np.append(0, own) if rows.start == 0 < rows.stop else own

    def step_along(self, axis: int | None) -> float:
        if axis is None:
            return self.spacing
        return float(np.abs(self.steps[:, axis]).max()) or self.spacing

    def blocks(self, factor: int) -> tuple[tuple[int, ...], Array]:
        """The shape of a grid `factor` times coarser, and the flat index there of each cell."""
        shape = tuple(n // factor + 1 for n in self.shape)
        return shape, self._coarse(self._voxels, self.shape, factor)

    def node_blocks(self, flags: Array, factor: int) -> Array:
        """The same index, for the flagged nodes."""
        return self._coarse(self._corners[flags], self._corner_shape, factor)

    def _coarse(self, flat: Array, shape: tuple[int, ...], factor: int) -> Array:
        counts = [n // factor + 1 for n in self.shape]
        starts = np.ravel_multi_index(tuple(np.indices(shape[:-1]) // factor), counts[:-1])
        rows = flat // shape[-1]
        return (starts.ravel() * counts[-1]).take(rows) + (flat - rows * shape[-1]) // factor

    def neighbours(self, route: Callable[[Array], Array]) -> Iterator[Array]:
        """The node before and then after some nodes, along each axis in turn; −1 for none.

        `route` takes a block of nodal values to those nodes. At the end of a row, the start of
        the next counts as the node after.
        """
        corners = route(self._corners)
        count = math.prod(self._corner_shape)
        for axis, sign in itertools.product(range(len(self.shape)), (-1, 1)):
            flat = corners + sign * math.prod(self._corner_shape[axis + 1 :])
            exists = (flat >= 0) & (flat < count)
            if self._numbers is None:
                yield np.where(exists, flat, -1)
            else:
                numbers: Array = self._numbers.take(flat, mode="clip")
                yield np.where(exists & ((numbers > 0) | (flat == self._first)), numbers, -1)

    @property
    def rectangular(self) -> bool:
        """Whether the edges of a cell are at right angles."""
        directions = self.steps / np.linalg.norm(self.steps, axis=1, keepdims=True)
        return bool(np.abs(directions @ directions.T - np.eye(len(directions))).max() < 1e-13)

    def description(self) -> dict[str, Any]:
        """What it takes to build this grid again, besides the mask."""
        return {
            "shape": self.shape,
            "origin": self.origin,
            "steps": self.steps,
            "thickness": self._thickness,
        }

    def face(self, axis: int, last: bool) -> Array:
        """The node numbers of one side of a grid without a mask."""
        ranges = [np.arange(n) for n in self._corner_shape]
        ranges[axis] = ranges[axis][[-1 if last else 0]]
        return np.ravel_multi_index(np.ix_(*ranges), self._corner_shape).ravel()

    def cell_values(self, image: Image, cells: Cells = ALL) -> Array:
        if image.has_voxels(self.shape, self.origin, self.steps):
            return image.data.reshape(-1, *image.data.shape[3:])[self._voxels[cells]]
        return super().cell_values(image, cells)

    def cell_means(self, values: Array) -> Array:
        """The mean of nodal values over each cell of the whole grid, in single precision."""
        means = np.zeros(self.shape, dtype=np.float32, order="F")
        used = values != 0
        places = _unravel(self._corners[used], self._corner_shape)
        first = allreduce(self.comm, [i.min(initial=2**40) - 1 for i in places], MPI.MIN).clip(0)
        last = np.minimum(
            allreduce(self.comm, [i.max(initial=-1) + 1 for i in places], MPI.MAX), self.shape
        )
        if (first < last).all():  # only the box around the values that are not zero
            first, last = first.astype(int), last.astype(int)
            corners = np.zeros(last - first + 1, np.float32)
            box = tuple(map(slice, first, last))
            corners[tuple(np.array(places) - first[:, None])] = values[used]
            self.comm.Allreduce(MPI.IN_PLACE, corners)
            kept = 1 if self.mask is None else self.mask[box]
            means[box] = _pair_sums(corners) * kept / np.float32(len(self._reference))
        return means

    def blank(self, image: Array, cells: Array) -> None:
        """Zero the flagged cells in an image of the whole grid."""
        image[np.unravel_index(gather(self.comm, self._voxels[cells]), self.shape)] = 0

    def locate(self, points: Array) -> tuple[Array, Array, Array, Array]:
        """As for any domain, but each rank answers for its share of the points."""
        nodes = np.zeros((len(points), len(self._reference)), dtype=np.int64)
        weights = np.zeros(nodes.shape)
        voxels = np.zeros(len(points), dtype=np.int64)
        outside = np.full(len(points), np.inf)
        todo = np.arange(len(points))[block(len(points), self.comm)]
        index = (points - self.origin) @ np.linalg.pinv(self.steps)
        if len(self.shape) < self.axes:  # a slice takes in the points within its thickness
            off = np.linalg.norm(index[todo] @ self.steps + self.origin - points[todo], axis=1)
            todo = todo[off <= 0.501 * self._thickness]
        # A point on a face belongs to the cells on both sides, of which one may be missing.
        for nudge in 1e-6 * (1 - 2 * self._reference):
            if not len(todo):
                break
            cell = np.floor(np.clip(index[todo] + nudge, -1, self.shape)).astype(np.int64)
            hit = ((cell >= 0) & (cell < self.shape)).all(axis=1)
            if self.mask is not None:
                hit[hit] = self.mask[tuple(cell[hit].T)]
            found, cell = todo[hit], cell[hit]
            voxels[found] = np.ravel_multi_index(tuple(cell.T), self.shape)
            nodes[found] = self._nodes_of(voxels[found])
            weights[found] = geometry.multilinear(np.clip(index[found] - cell, 0, 1))
            outside[found] = 0
            todo = todo[~hit]
        cells = voxels if self.mask is None else np.searchsorted(self._all_voxels, voxels)
        return cells, nodes, weights, outside
