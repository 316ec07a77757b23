"""Boxes, disks and balls."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from .domain import Coarsening, Domain, Mesh
from .errors import InputError, number, positive
from .grid import Grid
from .limits import check_nodes
from .mesher import gmsh_model, simplex_mesh
from .parallel import Array, Comm, buffered, root_alone

_FEWEST = 4  # cells across a shape that can still be made coarser
_GRADE = 0.15  # of the edges near a core, over their distance from the centre


def _divisions(length: float, spacing: float) -> int:
    return max(1, math.ceil(length / spacing - 1e-9))


def box(size: float | Sequence[float], spacing: float, comm: Comm = MPI.COMM_WORLD) -> Domain:
    """An interval, a rectangle or a cuboid with one corner at the origin, in equal cells.

    Its boundaries are "xmin" and "xmax", and likewise for y and z if it has those axes.

    Args:
        size: the lengths of its one, two or three sides.
        spacing: the largest width of a cell, a length.
        comm: the MPI ranks that share the domain.

    Example:
        >>> plate = meshes.box([4, 2], spacing=0.5)
        >>> plate.cell_count, plate.measure, list(plate.boundaries)
        (32, 8.0, ['xmin', 'xmax', 'ymin', 'ymax'])
    """
    lengths = [positive("size", length) for length in np.atleast_1d(size).tolist()]
    if not 1 <= len(lengths) <= 3:
        raise InputError(f"size must hold one, two or three lengths, not {len(lengths)}.")
    check_nodes(lengths, positive("spacing", spacing), comm.size)
    shape = tuple(_divisions(length, spacing) for length in lengths)
    grid = Grid(comm, shape, np.zeros(len(shape)), np.diag(np.divide(lengths, shape)))
    for axis, name in enumerate("xyz"[: len(shape)]):
        grid.boundaries[f"{name}min"] = grid.face(axis, last=False)
        grid.boundaries[f"{name}max"] = grid.face(axis, last=True)
    if min(shape) >= _FEWEST:
        ratio = min(_divisions(each, spacing) / _divisions(each, 2 * spacing) for each in lengths)
        grid.coarsening = Coarsening(spacing, partial(box, lengths, 2 * spacing, comm), ratio)
    return grid


def disk(
    radius: float,
    spacing: float,
    *,
    core: float = 0.0,
    radial: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A disk of triangles about the origin, with or without a round hole.

    Its boundaries are "outer" and, if it has a hole, "core". Cells are smaller near a small hole.

    Args:
        radius: its outer radius, a length.
        spacing: the length of a cell's edge.
        core: the radius of the hole, or 0 for none.
        radial: whether to mesh only the radius, which is far faster for a round problem.
        comm: the MPI ranks that share the domain.

    Example:
        >>> dish = meshes.disk(radius=2, spacing=0.1, core=1)
        >>> round(dish.measure / np.pi, 2), list(dish.boundaries)  # 2² − 1²
        (3.0, ['outer', 'core'])
    """
    return _round(2, radius, spacing, core, radial, comm)


def ball(
    radius: float,
    spacing: float,
    *,
    core: float = 0.0,
    radial: bool = False,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """A ball of tetrahedra about the origin, with or without a round hole.

    Its boundaries are "outer" and, if it has a hole, "core". Tetrahedra converge slowly near a
    hole, so prefer `radial` for a round problem.

    Args:
        radius, core, radial, comm: as for `disk`.
        spacing: the size of a cell, a length. The edges of tetrahedra are about 1.4 times as long.

    Example:
        >>> sphere = meshes.ball(radius=3, spacing=0.1, radial=True)
        >>> sphere.nodes, round(sphere.measure / np.pi, 2)  # 4/3 · 3³
        (31, 36.0)
    """
    return _round(3, radius, spacing, core, radial, comm)


def _round(
    dim: int,
    radius: float,
    spacing: float,
    core: float,
    radial: bool,
    comm: Comm,
    grade: float = _GRADE,
) -> Domain:
    radius, spacing = positive("radius", radius), positive("spacing", spacing)
    if number("core", core, 0) >= radius:
        raise InputError(f"core ({core:g}) must be smaller than radius ({radius:g}).")
    check_nodes([radius - core] if radial else [1.7 * radius] * dim, spacing)
    domain: Domain
    if radial:
        count = _divisions(radius - core, spacing)
        domain = Grid(comm, (count,), np.array([core], float), np.array([[radius - core]]) / count)
        domain.radial = dim
        boundaries = {"outer": np.array([count]), "core": np.array([0])}
    else:
        made = root_alone(comm, lambda: _mesh_round(dim, radius, spacing, core, grade))
        points, cells, boundaries = made or (None, None, {})
        domain = Mesh.from_root(comm, "triangle" if dim == 2 else "tetrahedron", points, cells)
        boundaries = buffered(comm).bcast(boundaries)
    domain.boundaries = {k: nodes for k, nodes in boundaries.items() if core or k != "core"}
    domain.core = float(core)
    if (across := _divisions(radius - core if radial else 0.8 * radius, spacing)) >= _FEWEST:
        ratio = across / _divisions(radius - core, 2 * spacing) if radial else 2.0
        wider = dim, radius, 2 * spacing, core, radial, comm, 2 * grade
        domain.coarsening = Coarsening(spacing, partial(_round, *wider), ratio)
    return domain


def _mesh_round(
    dim: int, radius: float, spacing: float, core: float, grade: float
) -> tuple[Array, Array, dict[str, Array]]:
    # Meshed at unit radius, because OpenCASCADE's tolerances are absolute.
    with gmsh_model() as gmsh:
        occ = gmsh.model.occ

        def solid(r: float) -> list[tuple[int, int]]:
            return [(dim, occ.addDisk(0, 0, 0, r, r) if dim == 2 else occ.addSphere(0, 0, 0, r))]

        shape = solid(1)
        if core:
            occ.cut(shape, solid(core / radius))
            # The density bends on the scale of the radius, so cells shrink towards a small core.
            field = gmsh.model.mesh.field
            grading = field.add("MathEval")
            field.setString(
                grading, "F", f"{grade} * Max(Sqrt(x^2 + y^2 + z^2), {core / radius:.12f})"
            )
            field.setAsBackgroundMesh(grading)
        occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMax", min(spacing / radius, 0.4))
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.option.setNumber("Mesh.Algorithm3D", 10)  # HXT
        gmsh.model.mesh.generate(dim)
        points, cells = simplex_mesh(gmsh, dim)
    r = np.linalg.norm(points, axis=1)
    on = {"outer": np.abs(r - 1) < 1e-9, "core": np.abs(r - core / radius) < 1e-9}
    return radius * points[:, :dim], cells, {k: np.flatnonzero(v) for k, v in on.items()}
