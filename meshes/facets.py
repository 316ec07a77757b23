"""Points that cover a named boundary, to measure distances from it."""

import itertools
import math

import numpy as np

from .cells import VTK_ORDER
from .domain import Domain
from .parallel import Array, gather
from .topology import FACES


def _cover(simplices: Array, spacing: float) -> list[Array]:
    """Points on segments or triangles, at most `spacing` apart along their edges."""
    edges = np.linalg.norm(simplices - np.roll(simplices, 1, axis=1), axis=2).max(axis=1)
    parts = np.maximum(np.ceil(edges / spacing), 1).astype(int)
    found = []
    for n in np.unique(parts).tolist():
        steps = itertools.product(range(n + 1), repeat=simplices.shape[1] - 1)
        weights = np.array([(*k, n - sum(k)) for k in steps if sum(k) <= n]) / n
        points = weights @ simplices[parts == n]
        found.append(points.reshape(math.prod(points.shape[:2]), -1))
    return found


def points_on(domain: Domain, name: str, spacing: float) -> Array:
    """On the boundary's nodes, and on each face that has no others. All ranks get them all."""
    flags = domain.boundary(name)
    cells = domain.touching(flags)
    order = VTK_ORDER[domain.cell_type]
    marked, corners = domain.at_vertices(flags, cells)[:, order], domain.corners(cells)[:, order]
    found = [domain.points[flags]]
    for face in FACES[domain.cell_type]:
        whole = corners[marked[:, face].all(axis=1)][:, face]
        for part in ([0, 1, 2], [0, 2, 3]) if len(face) == 4 else [list(range(len(face)))]:
            found += _cover(whole[:, part], spacing)
    return gather(domain.comm, np.concatenate(found))
