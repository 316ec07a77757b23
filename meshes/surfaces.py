"""Filling closed surfaces with tetrahedra."""

import itertools

import numpy as np

from .errors import InputError
from .limits import check_nodes
from .mesher import gmsh_model, simplex_mesh
from .parallel import Array
from .topology import faces_of

_REMEDY = "Repair it in a mesh editor"


def _place(point: Array) -> str:
    return f"near {np.round(point, 3).tolist()}"


def weld(points: Array, triangles: Array) -> tuple[Array, Array]:
    """Merge coinciding vertices, and drop unused ones and triangles that collapse."""
    points, triangles = np.unique(points[triangles.ravel()] + 0.0, axis=0, return_inverse=True)
    triangles = triangles.reshape(-1, 3)
    return points, triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]


def check_closed(points: Array, triangles: Array) -> None:
    edges, _, count = faces_of("triangle", triangles)
    if (rim := edges[count == 1]).size:
        raise InputError(
            f"the surface is open: {len(rim)} edges border holes, one {_place(points[rim[0, 0]])}. "
            f"{_REMEDY}, or solve on the surface itself with fill = false."
        )
    if (seam := edges[count > 2]).size:
        raise InputError(
            f"the surface branches: {len(seam)} edges have more than two triangles, one "
            f"{_place(points[seam[0, 0]])}. {_REMEDY}."
        )


def _volumes(a: Array, b: Array, c: Array) -> Array:
    return np.einsum("...i,...i", a, np.cross(b, c))


def _pierces(first: Array, second: Array) -> Array:
    """Whether an edge of each first triangle passes through the inside of the second."""
    normal = np.cross(second[:, 1] - second[:, 0], second[:, 2] - second[:, 0])
    height = np.einsum("nvi,ni->nv", first - second[:, :1], normal)
    height[np.abs(height) <= 1e-9 * np.linalg.norm(normal, axis=1)[:, None] ** 1.5] = 0
    hit = np.zeros(len(first), dtype=bool)
    for i, j in ((0, 1), (1, 2), (2, 0)):
        k = np.flatnonzero(height[:, i] * height[:, j] < 0)
        around = second[k] - first[k, i, None]
        turns = _volumes((first[k, j] - first[k, i])[:, None], around, np.roll(around, 1, axis=1))
        hit[k] |= (turns >= 0).all(axis=1) | (turns <= 0).all(axis=1)
    return hit


def crossings(points: Array, triangles: Array) -> Array:
    """The triangles that cut through another."""
    from scipy.spatial import cKDTree

    corners = points[triangles]
    centers = corners.mean(axis=1)
    reach = np.linalg.norm(corners - centers[:, None], axis=2).max(axis=1)
    low, high = corners.min(axis=1), corners.max(axis=1)
    # Sorted into sizes, so that one large triangle does not make every pair a candidate.
    size = np.floor(np.log2(reach + 1e-300) * 2)
    classes = [np.flatnonzero(size == level) for level in np.unique(size)]
    trees = [(rows, cKDTree(centers[rows]), reach[rows].max()) for rows in classes]
    found = [np.zeros(0, dtype=int)]
    for (rows, tree, r), (others, other, s) in itertools.combinations_with_replacement(trees, 2):
        near = tree.sparse_distance_matrix(other, r + s, output_type="ndarray")
        for batch in np.array_split(near, len(near) // 500_000 + 1):
            a, b = rows[batch["i"]], others[batch["j"]]
            if r == s:
                a, b = a[a < b], b[a < b]
            for least, most in zip(low.T, high.T, strict=True):
                keep = np.flatnonzero((least[a] <= most[b]) & (least[b] <= most[a]))
                a, b = a[keep], b[keep]
            hit = _pierces(corners[a], corners[b]) | _pierces(corners[b], corners[a])
            found += [a[hit], b[hit]]
    return np.unique(np.concatenate(found))


def shells(triangles: Array) -> list[Array]:
    """The triangles of each connected part."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    graph = coo_array((np.ones(triangles.size, bool), ends), shape=(triangles.max() + 1,) * 2)
    part = connected_components(graph, directed=False)[1][triangles[:, 0]]
    order = np.argsort(part, kind="stable")
    return np.split(triangles[order], np.flatnonzero(np.diff(part[order])) + 1)


def _encloses(corners: Array, point: Array) -> bool:
    """Whether a closed surface holds `point`, by the parity of the hits of a ray from it."""
    ray = np.array([0.5773, 0.6180, 0.5337])
    around = corners - point
    turns = _volumes(ray, around, np.roll(around, -1, axis=1))
    side = _volumes(around[:, 0], around[:, 1], around[:, 2])
    return bool((turns * side[:, None] > 0).all(axis=1).sum() % 2)


def _solids(points: Array, parts: list[Array]) -> list[list[int]]:
    """Each solid's outer shell, then the shells of its cavities."""
    corners = [points[part] for part in parts]
    boxes = [(c.min(axis=(0, 1)), c.max(axis=(0, 1))) for c in corners]
    around = [
        {
            k
            for k, (low, high) in enumerate(boxes)
            if k != own
            and (low < c[0, 0]).all()
            and (c[0, 0] < high).all()
            and _encloses(corners[k], c[0, 0])
        }
        for own, c in enumerate(corners)
    ]
    return [
        [k, *(j for j, others in enumerate(around) if others == outside | {k})]
        for k, outside in enumerate(around)
        if len(outside) % 2 == 0
    ]


def fill(
    points: Array, triangles: Array, size: float | str | None = None, checked: bool = False
) -> tuple[Array, Array]:
    """Points and tetrahedra inside closed surfaces, which are kept as they are.

    `size` is the largest edge wanted, or a gmsh formula for it; by default that of the surface.
    A surface that was `checked` for crossings is not checked again.
    """
    if isinstance(size, float):
        check_nodes(np.ptp(points, axis=0).tolist(), 1.3 * size)
    points, triangles = weld(points, triangles)
    check_closed(points, triangles)
    if not checked and len(crossed := crossings(points, triangles)):
        raise InputError(
            f"the surface intersects itself: {len(crossed)} triangles cross others, one "
            f"{_place(points[triangles[crossed[0], 0]])}. {_REMEDY}."
        )
    parts = shells(triangles)
    with gmsh_model() as gmsh:
        model = gmsh.model
        for tag, part in enumerate(parts, 1):
            nodes = np.unique(part)
            model.addDiscreteEntity(2, tag)
            model.mesh.addNodes(2, tag, nodes + 1, points[nodes].ravel())
            model.mesh.addElementsByType(tag, 2, [], part.ravel() + 1)
        for solid in _solids(points, parts):
            model.geo.addVolume([model.geo.addSurfaceLoop([k + 1]) for k in solid])
        model.geo.synchronize()
        if isinstance(size, str):
            field = model.mesh.field.add("MathEval")
            model.mesh.field.setString(field, "F", size)
            model.mesh.field.setAsBackgroundMesh(field)
        elif size:
            gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", int(not size))
        gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT
        gmsh.option.setNumber("Mesh.OptimizeThreshold", 0.2)  # its own 0.3 takes four times as long
        try:
            model.mesh.generate(3)
        except Exception as error:  # gmsh raises nothing more specific
            raise InputError(f"gmsh cannot fill the surface ({error}). {_REMEDY}.") from None
        points, cells = simplex_mesh(gmsh, 3)
    if not len(cells):
        raise InputError(f"gmsh found no volume inside the surface. {_REMEDY}.")
    return points, cells
