"""Geometry of first-order cells, with vertices in DOLFINx's order.

On a quadrilateral or hexahedron, bit k of a vertex's number is its k-th reference coordinate.
"""

import itertools
import math
from functools import cache

import numpy as np

from .parallel import Array

DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
TENSOR_CELL = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}
# VTK, XDMF, gmsh and meshio go round a face instead. Each permutation is its own inverse.
VTK_ORDER = {
    "interval": [0, 1],
    "triangle": [0, 1, 2],
    "quadrilateral": [0, 1, 3, 2],
    "tetrahedron": [0, 1, 2, 3],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


def is_simplex(cell_type: str) -> bool:
    return cell_type not in ("quadrilateral", "hexahedron")


def reference_corners(dim: int) -> Array:
    """The vertices of the unit interval, square or cube."""
    return (np.arange(2**dim)[:, None] >> np.arange(dim)) & 1


def multilinear(xi: Array) -> Array:
    """The weight of each vertex at the reference points `xi`, of shape (n, dim)."""
    weights = np.ones((len(xi), 1))
    for x in xi.T:
        weights = np.hstack([weights * (1 - x[:, None]), weights * x[:, None]])
    return weights


@cache
def simplices(cell_type: str) -> Array:
    """Vertex numbers of simplices that fill a cell, equal in size if it is a parallelepiped."""
    dim = DIMENSION[cell_type]
    if is_simplex(cell_type):
        return np.arange(dim + 1)[None]
    paths = itertools.permutations(2**k for k in range(dim))
    return np.array([np.cumsum([0, *path]) for path in paths])


def spanned(edges: Array) -> Array:
    """Measure of the parallelotopes on `edges`, of shape (n, cell dimension, space dimension)."""
    if edges.shape[1:] == (3, 3):  # several times sooner than a factorisation of each
        (a, b, c), (d, e, f), (g, h, i) = edges.transpose(1, 2, 0)
        return np.abs(a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g))
    if edges.shape[1] == edges.shape[2]:
        return np.abs(np.linalg.det(edges))
    if edges.shape[1] == 2:  # the Gram determinant would lose half of a thin cell's digits
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))


def sphere_area(radius: Array, dim: int) -> Array:
    """The length of a circle (dim 2) or the area of a sphere (dim 3)."""
    return 2 * math.pi * (dim - 1) * radius ** (dim - 1)


def vertex_shares(cell_type: str, corners: Array, radial: int = 0) -> Array:
    """∫ φ_i over each cell, for each of its vertices i. A row sums to the cell's measure.

    With `radial` 2 or 3 the cells are intervals of radius and stand for rings or shells.
    """
    dim = DIMENSION[cell_type]
    if cell_type in ("triangle", "tetrahedron"):
        share = spanned(corners[:, 1:] - corners[:, :1]) / math.factorial(dim + 1)
        return np.repeat(share[:, None], dim + 1, axis=1)
    shares = np.zeros(corners.shape[:2])
    for xi in 0.5 + (reference_corners(dim) - 0.5) / math.sqrt(3):  # two-point Gauss
        phi = multilinear(xi[None])[0]
        slopes = multilinear(xi + np.eye(dim)) - phi
        weight = spanned(slopes @ corners) / 2**dim
        if radial:
            weight = weight * sphere_area(corners[:, :, 0] @ phi, radial)
        shares += weight[:, None] * phi
    return shares


def twisted(points: Array, cells: Array) -> Array:
    """A flag for each quadrilateral or hexahedron whose Jacobian changes sign within it."""
    dim = cells.shape[1].bit_length() - 1
    flags = []
    xis = 0.5 + (reference_corners(dim) - 0.5) / math.sqrt(3)
    slopes = [multilinear(xi + np.eye(dim)) - multilinear(xi[None]) for xi in xis]
    for batch in np.array_split(cells, len(cells) // 100_000 + 1):
        corners = points[batch] - points[batch[:, :1]]
        edges = np.array([slope @ corners for slope in slopes])
        mean = edges.mean(axis=0)
        signs = np.linalg.det(edges @ mean.transpose(0, 2, 1))  # also for a surface in 3D
        flat = spanned(mean) < 1e-9 * spanned(edges[0])  # a bow tie, whose halves cancel
        flags.append((signs.min(axis=0) < -1e-6 * np.abs(signs).max(axis=0)) | flat)
    return np.concatenate(flags)


def cell_sizes(cell_type: str, corners: Array) -> Array:
    """The mean edge length of each cell."""
    pairs = itertools.combinations(range(corners.shape[1]), 2)
    edges = [(i, j) for i, j in pairs if is_simplex(cell_type) or (i ^ j).bit_count() == 1]
    sides = (corners[:, i] - corners[:, j] for i, j in edges)
    lengths = (np.sqrt(np.einsum("ij,ij->i", side, side)) for side in sides)
    return sum(lengths, np.zeros(len(corners))) / len(edges)


def quality(cell_type: str, corners: Array) -> Array:
    """Each cell's measure over that of a regular one of its mean edge: 1 at best, 0 if flat."""
    dim = DIMENSION[cell_type]
    size = cell_sizes(cell_type, corners)
    regular = {"triangle": math.sqrt(3) / 4, "tetrahedron": math.sqrt(2) / 12}.get(cell_type, 1)
    return vertex_shares(cell_type, corners).sum(axis=1) / np.maximum(regular * size**dim, 1e-300)
