"""Where each site of a tiled lattice lies among the bits, the tiles and the voxels.

The kernels see three axes. A plane lattice has a single plane along the middle one.
"""

import math
from typing import NamedTuple

import numpy as np

from ..sites import WALL, offset_rows, row_parts
from ..structure import Array
from ..tiled_sites import TiledSites

SIDES = {2: (32, 1, 64), 3: (16, 16, 16)}  # of a tile, in planes


class Tiling(NamedTuple):
    """A site (x, y, z) is bit (x − first + 1) plane + (y + 1) row + z + 1 of the band from `first`.

    Voxels are numbered with a rim of wall around them.
    """

    plane: int
    row: int
    cuts_x: Array  # the first plane of each tile, and the end. A band is two tiles thick.
    cuts_y: Array
    cuts_z: Array
    rows: Array  # [axis, index]: parts of the number of a site's row of `offsets`
    offsets: Array  # [row, direction]: bits from a site to a neighbour, then to their common ones
    steps: Array  # [class, direction, :, axis]: the same in indices
    voxels: Array  # [axis, index + 1]: parts of the number of a site's voxel
    runs: Array  # the stretches of a row within one word and one voxel: word, mask, part
    kinds: Array  # for each voxel
    levels: Array  # for each kind


def _three[T](parts: list[T], middle: T) -> list[T]:
    return parts if len(parts) == 3 else [parts[0], middle, parts[1]]


def _ragged(parts: list[Array]) -> Array:
    table = np.zeros((3, max(map(len, parts))), np.int64)
    for row, part in zip(table, parts, strict=True):
        row[: len(part)] = part
    return table


def _runs(parts: Array) -> Array:
    bits = np.arange(1, len(parts) + 1)
    starts = np.flatnonzero((np.diff(parts, prepend=-1) != 0) | (bits % 64 == 0))
    masks = np.add.reduceat(np.uint64(1) << (bits % 64).astype(np.uint64), starts)
    return np.column_stack([bits[starts] // 64, masks.view(np.int64), parts[starts]])


def tiling_of(sites: TiledSites) -> Tiling:
    cell = sites.structure
    padded = np.pad(sites.grid, 1, constant_values=WALL)
    planes = [len(numbers) for numbers in sites.voxels]
    solid = cell.dimension == 3
    row = 64 * math.ceil((planes[-1] + 2) / 64)
    plane = row * (planes[1] + 2) if solid else row
    tiles = [
        math.ceil(n / side)
        for n, side in zip(_three(planes, 1), SIDES[cell.dimension], strict=True)
    ]
    tiles[0] += tiles[0] % 2
    x, y, z = (np.arange(k + 1) * n // k for k, n in zip(tiles, _three(planes, 1), strict=True))
    voxels = []
    for numbers, wraps, stride in zip(sites.voxels, sites.periodic, padded.strides, strict=True):
        ends = numbers[[-1, 0]] if wraps else [-1, numbers[-1] + 1]
        voxels.append((np.concatenate([ends[:1], numbers, ends[1:]]) + 1) * stride)
    # Along x, a band's own copies of its neighbours' planes close the seam.
    rows = row_parts(cell, planes, [False, *sites.periodic[1:]])
    return Tiling(
        plane,
        row * solid,
        x,
        y,
        z,
        _ragged(_three(rows, np.zeros(1, int))),
        offset_rows(cell, planes, np.array([plane, row, 1] if solid else [plane, 1])),
        cell.steps if solid else np.ascontiguousarray(np.insert(cell.steps, 1, 0, axis=3)),
        _ragged(_three(voxels, np.zeros(3, int))),
        _runs(voxels[-1][1:-1]),
        padded.ravel(),
        sites.levels,
    )
