"""A mesh file as a domain."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import surfaces
from ..cells import DIMENSION, VTK_ORDER
from ..domain import Domain, Mesh
from ..errors import InputError, positive
from ..parallel import Array, Comm, Exchange, block, gather, on_root, scatter, together, total
from ..parallel.isolation import isolated
from .companions import with_companions
from .formats import is_freesurfer, parse
from .raw import Block, Raw, reduce
from .xdmf import Unusual, read_xdmf

SURFACES = (".stl", ".ply", ".gii", ".obj", ".off")


def read_mesh(
    path: str | Path,
    *,
    scale: float = 1.0,
    fill: bool | None = None,
    spacing: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a gmsh (.msh, .geo), XDMF or VTU file, any other that meshio knows, or a surface.

    Groups of the mesh's dimension become regions, and lower ones boundaries, by name and by number.

    Args:
        scale: the file's unit of length, in the unit wanted.
        fill: whether to fill a closed surface with tetrahedra. By default STL, PLY, OBJ, OFF, GIFTI
            and FreeSurfer files are filled, and in other files a surface is itself the domain.
        spacing: the largest edge, for what gmsh meshes here: a .geo file, or a filled surface.
    """
    path, scale = Path(path), positive("scale", scale)
    size = None if spacing is None else positive("spacing", spacing) / scale
    surface = on_root(comm, lambda: _is_surface(path))
    fill, script = surface if fill is None else fill, path.suffix.lower() == ".geo"
    if size and not (fill or script):
        raise InputError(f"{path} is meshed already, so spacing has no effect. Remove it.")
    if path.suffix.lower() in (".xdmf", ".xmf") and not fill:
        with suppress(Unusual):
            return as_domain(read_xdmf(path, comm), scale, comm)

    def read() -> Raw:
        size_on_disk = sum(file.stat().st_size for file in with_companions(path))
        raw = isolated(
            path, parse, path, size, seconds=np.inf if script else 4 + size_on_disk / 3e5
        )
        return isolated(path, _filled, path, raw, size) if fill else raw

    return as_domain(from_root(read, comm), scale, comm)


def _is_surface(path: Path) -> bool:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    return path.suffix.lower() in SURFACES or is_freesurfer(path)


def in_millimetres(path: Path) -> bool:
    """Whether the file's format fixes its unit."""
    return path.suffix.lower() == ".gii" or is_freesurfer(path)


def _filled(path: Path, raw: Raw, size: float | None) -> Raw:
    if DIMENSION[raw.cell_type] != 2 or raw.points.shape[1] != 3:
        raise InputError(f"{path}: it is no surface in 3D, so cannot be filled. Set fill = false.")
    triangles = raw.cells if raw.cell_type == "triangle" else raw.cells[:, [[0, 1, 2], [0, 2, 3]]]
    try:
        points, cells = surfaces.fill(raw.points, triangles.reshape(-1, 3), size)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    solid = reduce(points, [Block("tetrahedron", cells)])
    solid.warnings += [text for text in raw.warnings if "coincide" not in text]  # now welded
    return solid


def from_root(read: Callable[[], Raw], comm: Comm) -> Raw:
    """Blocks of what rank 0 reads."""
    whole = None
    with together(comm):
        if comm.rank == 0:
            whole = read()
    shared = whole and (whole.cell_type, list(whole.regions), whole.boundaries, whole.warnings)
    cell_type, names, boundaries, warnings = comm.bcast(shared)
    points, cells = (scatter(comm, getattr(whole, name, None)) for name in ("points", "cells"))
    regions = {name: scatter(comm, whole.regions[name] if whole else None) for name in names}
    return Raw(cell_type, points, cells, regions, boundaries, warnings)


def _even(values: Array, comm: Comm) -> Array:
    """Equal blocks, from consecutive slices of any lengths."""
    offsets = np.cumsum([0, *comm.allgather(len(values))])
    rows = block(int(offsets[-1]), comm)
    return Exchange(comm, np.arange(rows.start, rows.stop), offsets).pull(values)


def as_domain(raw: Raw, scale: float, comm: Comm) -> Domain:
    """Drop flat cells, nodes of no cell, and coordinates that are zero throughout."""
    cells, warnings = raw.cells[:, VTK_ORDER[raw.cell_type]], list(raw.warnings)
    dim = DIMENSION[raw.cell_type]
    if raw.points.shape[1] < dim:
        raise InputError(
            f"The mesh's {raw.cell_type} cells need {dim} coordinates. Export it again."
        )
    draft = Mesh(comm, raw.cell_type, scale * raw.points, cells)
    sound = draft.quality() > 1e-12
    if flat := int(total(comm, (~sound).sum())):
        if flat == draft.cell_count:
            raise InputError("Every cell of the mesh is flat. Check its coordinates.")
        warnings.append(f"{flat} flat cells were left out of the mesh.")
    cells = cells[sound]
    to_vertices = draft.to_nodes(cells.ravel())
    used = to_vertices.push(np.ones(cells.size)) > 0
    numbers = np.where(used, np.cumsum(used) - 1 + sum(comm.allgather(used.sum())[: comm.rank]), -1)
    points = _even(draft.points[used], comm)
    reach = total(comm, np.abs(points).max(axis=0, initial=0), MPI.MAX)
    axes = max(dim, 1 + np.flatnonzero(reach > 1e-10 * reach.max())[-1])
    cells = _even(to_vertices.pull(numbers).reshape(cells.shape), comm)
    domain = Mesh(comm, raw.cell_type, points[:, :axes], cells)
    for names, flags in raw.regions.items():
        domain.regions.update(dict.fromkeys(names, _even(flags[sound], comm)))
    for names, nodes in raw.boundaries.items():
        nodes = gather(comm, draft.to_nodes(nodes[block(len(nodes), comm)]).pull(numbers))
        if (nodes >= 0).any():
            domain.boundaries.update(dict.fromkeys(names, nodes[nodes >= 0]))
    domain.warnings = warnings
    return domain
