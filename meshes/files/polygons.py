"""Polygons, strips, chains and polyhedra, cut into simplices."""

import numpy as np

from ..errors import InputError
from ..parallel import Array
from .raw import Block, in_3d


def face_kind(_: int, corners: int) -> str:
    return {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}.get(corners, "polygon")


def _turns(corners: Array) -> Array:
    """At each corner of each polygon, the sine of its turn: positive where it is convex."""
    ahead = np.roll(corners, -1, axis=1) - corners
    centred = corners - corners[:, :1]
    normal = np.cross(centred, np.roll(centred, -1, axis=1)).sum(axis=1, keepdims=True)
    ahead, normal = (
        a / (np.linalg.norm(a, axis=2, keepdims=True) + 1e-300) for a in (ahead, normal)
    )
    return (np.cross(np.roll(ahead, 1, axis=1), ahead) * normal).sum(axis=2)


def _clip_ears(corners: Array) -> list[list[int]]:
    """The triangles of one simple polygon, convex or not."""
    centred = corners - corners.mean(axis=0)
    x, y = np.linalg.svd(centred, full_matrices=False)[2][:2] @ centred.T
    z = x + 1j * y
    area = (z.conj() * np.roll(z, -1)).imag.sum()
    z = z if area > 0 else z.conj()
    slack = 1e-9 * abs(area)
    ring = list(range(len(z)))
    triangles = []
    k = 1
    tried = 0
    while len(ring) > 3:
        ear = [ring[(k + step) % len(ring)] for step in (-1, 0, 1)]
        a = z[ear]
        sides = z[[ear[1], ear[2], ear[0]]] - z[ear]
        others = z[ring][~np.isin(z[ring], a), None]
        covers = ((sides.conj() * (others - a)).imag >= -slack).all(axis=1).any()
        if (sides[0].conj() * sides[1]).imag > slack and not covers:
            triangles.append(ear)
            ring.remove(ear[1])
            tried = 0
        else:
            tried += 1
        if tried > len(ring):
            if abs((z[ring].conj() * np.roll(z[ring], -1)).imag.sum()) <= slack:
                return triangles  # what is left is a line
            place = corners[0].round(3).tolist()
            raise InputError(f"the polygon at {place} crosses itself. Export it as triangles.")
        k += 1
    return [*triangles, ring]


def triangulate(points: Array, polygons: Array) -> tuple[Array, Array]:
    """Triangles that fill polygons of one size, and the polygon that each came from."""
    corners = in_3d(points[polygons.ravel()]).reshape(*polygons.shape, 3)
    size = polygons.shape[1]
    convex = (_turns(corners) > 1e-6).all(axis=1)
    fan = [[0, k, k + 1] for k in range(1, size - 1)]
    triangles = [polygons[convex][:, fan].reshape(-1, 3)]
    parents = [np.flatnonzero(convex).repeat(size - 2)]
    for row in np.flatnonzero(~convex):
        triangles.append(polygons[row][np.array(_clip_ears(corners[row]), int).reshape(-1, 3)])
        parents.append(np.full(len(triangles[-1]), row))
    return np.concatenate(triangles), np.concatenate(parents)


def with_cells(block: Block, kind: str, cells: Array, parents: Array) -> Block:
    """The parts of a block's cells, each in the groups of its parent."""
    groups = {names: np.flatnonzero(np.isin(parents, rows)) for names, rows in block.groups.items()}
    return Block(kind, cells, groups)


def simplified(block: Block, points: Array) -> Block:
    """A block of polygons, triangle strips, chains of lines or clouds of points, as simplices."""
    count, size = block.cells.shape
    if block.kind.startswith("polygon") and size > 2:
        return with_cells(block, "triangle", *triangulate(points, block.cells))
    parts = {"strip": ("triangle", 3), "polyline": ("line", 2), "polyvertex": ("vertex", 1)}
    kind, width = parts.get(block.kind.lower(), ("", 0))
    if not kind or size < width:
        return block
    cells = np.lib.stride_tricks.sliding_window_view(block.cells, width, axis=1).reshape(-1, width)
    parents = np.arange(count).repeat(size - width + 1)
    real = np.diff(np.sort(cells), axis=1).all(axis=1)  # a strip repeats a node to turn a corner
    return with_cells(block, kind, cells[real], parents[real])


def polyhedron_surface(points: Array, faces: list[Array]) -> tuple[Array, Array]:
    """A point inside a polyhedron, and the triangles whose cones from it fill the polyhedron."""
    triangles = []
    for face in faces:  # from the lowest node towards its lower neighbour, so that both sides agree
        ring = np.roll(face, -int(np.argmin(face)))
        ring = ring if ring[1] < ring[-1] else np.roll(ring[::-1], 1)
        triangles.append(triangulate(points, ring[None])[0])
    surface = np.concatenate(triangles)
    center = points[np.unique(surface)].mean(axis=0)
    rays = points[surface] - center
    a, b, c = (rays / (np.linalg.norm(rays, axis=2, keepdims=True) + 1e-300)).transpose(1, 0, 2)
    # The solid angles of the faces add up to 4π only if all of them can be seen from the centre.
    angles = np.arctan2(
        np.abs((a * np.cross(b, c)).sum(axis=1)), 1 + (a * b + b * c + c * a).sum(axis=1)
    )
    if not abs(angles.sum() - 2 * np.pi) < 1e-6:
        raise InputError(
            f"the polyhedron at {center.round(3).tolist()} is open, or too far from convex to be "
            "split. Export the mesh as tetrahedra."
        )
    return center, surface
