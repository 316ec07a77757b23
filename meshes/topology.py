"""How cells meet: shared faces, repeated cells, and splitting into simplices.

Vertices here are in VTK's order, which goes round each face.
"""

import numpy as np

from .parallel import Array
from .parallel.exchange import splitmix64

FACES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "prism": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        [0, 1, 2, 3],
        [4, 5, 6, 7],
        [0, 1, 5, 4],
        [1, 2, 6, 5],
        [2, 3, 7, 6],
        [3, 0, 4, 7],
    ],
}


def fingerprints(cells: Array) -> Array:
    """A 64-bit hash of each row's set of vertices. Two of 1e8 rows collide once in 4000 meshes."""
    total = np.zeros(len(cells), dtype=np.uint64)
    for column in cells.T:
        total += splitmix64(column)
    return total


def faces_of(cell_type: str, cells: Array) -> tuple[Array, Array, Array]:
    """Each distinct face: its vertices, one of its cells, and how many cells share it."""
    pattern = np.array(FACES[cell_type])
    keys = np.concatenate([fingerprints(cells[:, face]) for face in pattern])
    _, first, count = np.unique(keys, return_index=True, return_counts=True)
    face, cell = np.divmod(first, len(cells))
    return cells[cell[:, None], pattern[face]], cell, count


def to_simplices(cell_type: str, cells: Array, points: Array) -> tuple[Array, Array]:
    """Triangles or tetrahedra that fill `cells`, and the cell that each came from."""
    if cell_type in ("triangle", "tetrahedron"):
        return cells, np.arange(len(cells))
    if cell_type == "quadrilateral":
        # In a concave one, the diagonal that lies outside gives triangles of more area.
        cuts = cells[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
        corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[cuts]
        normals = np.cross(
            corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
        )
        area = np.linalg.norm(normals, axis=-1).sum(axis=-1)
        second = area[:, 1] < area[:, 0] * (1 - 1e-9)
        chosen = cuts[np.arange(len(cells)), second.astype(int)]
        return chosen.reshape(-1, 3), np.repeat(np.arange(len(cells)), 2)
    # Cones from a cell's lowest-numbered vertex, on faces cut from theirs. Neighbours cut alike.
    apex = cells.min(axis=1)
    pieces = []
    parents = []
    for face in FACES[cell_type]:
        opposite = np.flatnonzero((cells[:, face] != apex[:, None]).all(axis=1))
        ring = cells[opposite][:, face]
        turned = (ring.argmin(axis=1)[:, None] + np.arange(len(face))) % len(face)
        ring = np.take_along_axis(ring, turned, axis=1)
        for k in range(1, len(face) - 1):
            pieces.append(np.column_stack([apex[opposite], ring[:, [0, k, k + 1]]]))
            parents.append(opposite)
    return np.concatenate(pieces), np.concatenate(parents)
