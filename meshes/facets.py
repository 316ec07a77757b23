"""The faces of a named boundary: their measure, and points that cover them."""

import itertools
import math

import numpy as np

from .cells import VTK_ORDER, sphere_area, vertex_shares
from .domain import Domain, named
from .errors import InputError
from .parallel import Array, block, gather
from .topology import FACES, fingerprints

_FACE_TYPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}


def _faces(domain: Domain, flags: Array) -> tuple[Array, Array]:
    """The nodes and the corners of each face of this rank's cells that has only flagged nodes."""
    cells = domain.touching(flags)
    pattern = np.take(VTK_ORDER[domain.cell_type], FACES[domain.cell_type])
    whole = domain.at_vertices(flags, cells)[:, pattern].all(axis=2)
    return domain.connectivity(cells)[:, pattern][whole], domain.corners(cells)[:, pattern][whole]


def boundary_weights(domain: Domain, name: str) -> Array:
    """∫ φ_i over a boundary, at the block's nodes.

    Most boundaries are known only by their nodes. A face between two cells then counts only if it
    has a node that no outer face has, since otherwise it merely cuts a corner.
    """
    nodes, corners = (gather(domain.comm, part) for part in _faces(domain, domain.boundary(name)))
    keys, first, count = np.unique(fingerprints(nodes), return_index=True, return_counts=True)
    if not len(first):
        raise InputError(f"The boundary '{name}' has no faces for a flux. Give it a density.")
    outer = count == 1
    kept = first[outer | ~np.isin(nodes[first], nodes[first[outer]]).all(axis=1)]
    for known, faces in domain.faces.items():
        if domain.boundaries[known] is named(domain.boundaries, name, "boundary"):
            kept = first[np.isin(keys, faces)]
    nodes, corners = nodes[kept], corners[kept]
    shares = sphere_area(corners[..., 0], domain.radial) if domain.radial else np.ones(nodes.shape)
    if kind := _FACE_TYPES.get(nodes.shape[1]):
        order = VTK_ORDER[kind]
        shares = vertex_shares(kind, corners[:, order])[:, order]
    rows = block(domain.nodes, domain.comm)
    own = (nodes >= rows.start) & (nodes < rows.stop)
    return np.bincount(nodes[own] - rows.start, shares[own], len(domain.points)).astype(float)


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
    corners = _faces(domain, flags)[1]
    count = corners.shape[1]
    found = [domain.points[flags]]
    for part in ([0, 1, 2], [0, 2, 3]) if count == 4 else [list(range(count))]:
        found += _cover(corners[:, part], spacing)
    return gather(domain.comm, np.concatenate(found))
