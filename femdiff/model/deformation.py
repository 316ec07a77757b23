"""How a domain has moved: its point X now lies at x = X + u(X)."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meshes import Domain, Image
from meshes.domain import Cells, Mesh, Sampler
from meshes.grid import BATCH, Grid
from meshes.parallel import Array, allreduce

SHOWN = "displacement", "jacobian", "pressure"  # in the files of the saved times


def _corners(grid: Grid, points: Array) -> Any:
    """A sparse matrix, from all corners of the grid's box to the points, by trilinear weights."""
    from scipy import sparse

    index = ((points - grid.origin) @ np.linalg.inv(grid.steps)).clip(0, grid.shape)
    cell = np.minimum(index.astype(int), np.subtract(grid.shape, 1))
    within = (index - cell).T
    shape = np.add(grid.shape, 1)
    first = np.ravel_multi_index(tuple(cell.T), shape)
    columns, weights = np.empty((2, len(points), 8))
    for k, corner in enumerate(itertools.product((0, 1), repeat=3)):
        x, y, z = (t if far else 1 - t for t, far in zip(within, corner, strict=True))
        columns[:, k] = first + np.ravel_multi_index(corner, shape)
        weights[:, k] = x * y * z
    rows = np.arange(0, weights.size + 1, 8, dtype=np.int32)
    entries = weights.ravel(), columns.ravel().astype(np.int32), rows
    return sparse.csr_array(entries, shape=(len(points), shape.prod()))


def interpolate(grid: Grid, values: Array, points: Array) -> Array:
    """A block of nodal values at any points of this rank's, fading to zero beyond the grid."""
    box = np.zeros((np.add(grid.shape, 1).prod(), np.prod(values.shape[1:], dtype=int)))
    box[grid.corner_numbers] = values.reshape(len(values), box.shape[1])
    box = allreduce(grid.comm, box)
    batches = np.array_split(points, len(points) // BATCH + 1)
    found = np.concatenate([_corners(grid, batch) @ box for batch in batches])
    return found.reshape(len(points), *values.shape[1:])


def restrict(grid: Grid, amounts: Array, points: Array) -> Array:
    """The transpose: the amounts at all ranks' points, shared among a block of nodes."""
    used = np.flatnonzero(amounts)
    box = np.zeros(np.add(grid.shape, 1).prod())
    for batch in np.array_split(used, len(used) // BATCH + 1):
        box += _corners(grid, points[batch]).T @ amounts[batch]
    return allreduce(grid.comm, box)[grid.corner_numbers]


@dataclass(frozen=True, eq=False)
class Deformation:
    """Of a `domain`, by arrays on the block of nodes of a `mesh`. Methods are collective.

    That is the domain itself, or for a brain a grid of its own.

    Attributes:
        arrays: the `displacement` u, the `jacobian` J and the `pressure`. A run that goes on also
            needs the `start`, which is m₀, and the `distortion` √J U⁻¹ − I, where F = R U.
    """

    domain: Domain
    mesh: Domain
    arrays: Mapping[str, Array] = field(repr=False)

    @classmethod
    def at_rest(cls, domain: Domain, mesh: Domain, start: Array) -> "Deformation":
        count, axes = mesh.points.shape
        arrays = {"displacement": np.zeros((count, axes)), "jacobian": np.ones(count)}
        arrays |= {"pressure": np.zeros(count), "distortion": np.zeros((count, axes, axes))}
        return cls(domain, mesh, arrays | {"start": start})

    @cached_property
    def reach(self) -> float:
        """The largest |u|."""
        lengths = np.linalg.norm(self.arrays["displacement"], axis=1)
        return max(self.mesh.comm.allgather(float(lengths.max(initial=0))))

    def at(self, name: str, points: Array) -> Array:
        """In a brain: one of the arrays at any starting points of this rank's."""
        assert isinstance(self.mesh, Grid)
        rest = float(name == "jacobian")
        return rest + interpolate(self.mesh, self.arrays[name] - rest, points)

    def on_cells(self, name: str, cells: Cells) -> Array:
        if self.mesh is not self.domain:
            return self.at(name, self.domain.midpoints(cells))
        nodes = self.domain.connectivity(cells)
        values = self.domain.to_nodes(nodes.ravel()).pull(self.arrays[name])
        return values.reshape(*nodes.shape, *values.shape[1:]).mean(axis=1)

    @cached_property
    def on_nodes(self) -> dict[str, Array]:
        """Those that are `SHOWN`, on the domain's block of nodes."""
        if self.mesh is self.domain:
            return {name: self.arrays[name] for name in SHOWN}
        assert isinstance(self.mesh, Grid)
        displacement, jacobian, pressure = (self.arrays[name] for name in SHOWN)
        stacked = np.column_stack([displacement, jacobian - 1, pressure])
        found = np.zeros((len(self.domain.points), 5))
        if self.reach:
            found = interpolate(self.mesh, stacked, self.domain.points)
        return dict(zip(SHOWN, (found[:, :3], 1 + found[:, 3], found[:, 4]), strict=True))

    @cached_property
    def _moved(self) -> Domain:
        mesh = self.mesh
        points = mesh.points + self.arrays["displacement"]
        moved = Mesh(mesh.comm, mesh.cell_type, points, mesh.connectivity())
        moved.radial = mesh.radial
        return moved

    @property
    def extent(self) -> Array:
        """The lowest and the highest coordinates that the domain reaches now."""
        return self._moved.extent if self.mesh is self.domain else self.domain.extent

    def cell_volumes(self) -> Array:
        """Of the mesh's block of cells, as they are now."""
        return self._moved.shares().sum(axis=1)

    def origins(self, given: ArrayLike) -> Array:
        """Where the tissue that is now at these points has started. All ranks give the same."""
        points = self.domain.positions(given)
        if not (self.reach and len(points)):
            return points
        sampler = Sampler(self._moved, points)
        back = np.column_stack([sampler(u) for u in self.arrays["displacement"].T])
        # What lies beyond a brain's grid has not moved, and beyond another mesh there is nothing.
        far = 10 * np.abs(self.domain.extent).max() if self.mesh is self.domain else 0.0
        return np.where(np.isnan(back), far or points, points - back)

    def lattice(self) -> Image:
        """Of a brain: an empty image whose voxels lie at the grid's nodes, and halfway between."""
        assert isinstance(self.mesh, Grid)
        affine = np.eye(4)
        affine[:3] = np.column_stack([self.mesh.steps.T / 2, self.mesh.origin])
        return Image(np.zeros(2 * np.array(self.mesh.shape) + 1, bool), affine)

    @cached_property
    def inverse(self) -> Image:
        """Of a brain: X − x on the `lattice`."""
        lattice = self.lattice()
        points = lattice.all_centers()
        back = self.origins(points) - points
        return lattice.with_data(back.reshape(*lattice.shape, 3))

    def warp(self, grid: Image, values: Array) -> Array:
        """In a brain: an image of the starting tissue on that grid, as it lies now."""
        from scipy import ndimage

        from meshes.scans.segments import box_around, cropped

        flags = values > 1e-6 * values.max()
        if not (self.reach and flags.any()):
            return values
        box = box_around(flags, np.ceil(self.reach / grid.voxel_size).astype(int) + 1)
        near = cropped(grid, box)
        shifts = self.inverse.data @ np.linalg.inv(grid.steps)  # in voxels
        indices = np.indices(near.shape, np.float32)
        for index, shift in zip(indices, np.moveaxis(shifts, 3, 0), strict=True):
            index += self.inverse.with_data(shift.astype(np.float32)).on_grid_of(near).data
        moved = np.zeros_like(values)
        moved[box] = ndimage.map_coordinates(values[box], indices, order=1)
        return moved
