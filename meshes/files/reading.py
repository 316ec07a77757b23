"""A mesh file as a domain."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from mpi4py import MPI

from .. import surfaces
from ..cells import DIMENSION, VTK_ORDER, cell_sizes, quality
from ..domain import Domain, Mesh
from ..errors import InputError, about_file, positive
from ..notices import code_of, notice
from ..parallel import (
    Array,
    Comm,
    Exchange,
    allreduce,
    block,
    buffered,
    gather,
    on_root,
    root_alone,
    scatter,
)
from ..parallel.isolation import isolated
from .companions import with_companions
from .cortex import is_freesurfer
from .formats import SURFACES, parse
from .polygons import triangulate
from .raw import Block, Raw
from .reduction import reduce
from .source import Source, ending_of
from .xdmf_blocks import is_plain, read_blocks

_FLAT = 1e-12  # the quality up to which a cell counts as flat
LARGE = 100e6  # bytes of XDMF, from which all ranks read at once


def read_mesh(
    path: str | Path,
    *,
    scale: float = 1.0,
    fill: bool | None = None,
    spacing: float | None = None,
    comm: Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh or a surface from a file, as a domain.

    The file's ending names its format, which may be that of gmsh, VTK, XDMF, Abaqus, STL or any
    other in docs/geometry.md. It may be compressed by gzip. Groups of the mesh's own dimension
    become regions, and lower ones become boundaries, by name and by number.

    Args:
        scale: the file's unit of length in the unit wanted, such as 1000 from metres to mm.
        fill: whether to fill a closed surface with tetrahedra. By default STL, PLY, OBJ, OFF, GIFTI
            and FreeSurfer files are filled, and in other files a surface is itself the domain.
        spacing: the largest size of a cell, in the unit wanted. It is only for what gmsh meshes
            here: a `.geo` script, or a surface that is filled.
        comm: the MPI ranks that share the domain.

    Example:
        >>> plate = meshes.read_mesh("plate.geo", scale=10, spacing=5)
        >>> round(plate.measure, 3), list(plate.regions), list(plate.boundaries)
        (200.0, ['plate', '1'], ['left', '2'])
    """
    path = Path(path)
    scale = positive("scale", scale)
    size = None if spacing is None else positive("spacing", spacing) / scale
    surface = on_root(comm, lambda: _is_surface(path))
    fill = surface if fill is None else fill
    ending = ending_of(path)
    if size and not (fill or ending == ".geo"):
        raise InputError(f"{path} is meshed already, so spacing has no effect. Remove it.")
    on_disk = on_root(comm, lambda: sum(file.stat().st_size for file in with_companions(path)))
    # A generous time for reading, after which a damaged file is taken to hang its reader.
    seconds = np.inf if ending == ".geo" else 10 + on_disk / 3e4
    if ending in (".xdmf", ".xmf") and on_disk >= LARGE and not fill:
        plain = on_root(comm, lambda: isolated(path, is_plain, path, seconds=seconds))
        if plain and (blocks := read_blocks(path, comm)):
            return as_domain(blocks, scale, comm)

    def read() -> Raw:
        raw = isolated(path, parse, path, size, seconds=seconds)
        return isolated(path, _filled, path, raw, size) if fill else raw

    raw = from_root(read, comm)
    with about_file(path):
        return as_domain(raw, scale, comm, ours=fill)


def _is_surface(path: Path) -> bool:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    return ending_of(path) in SURFACES or in_millimetres(path)


def in_millimetres(path: Path) -> bool:
    """Whether the file's format fixes its unit."""
    with about_file(path):
        return ending_of(path) == ".gii" or is_freesurfer(Source(path))


def _filled(path: Path, raw: Raw, size: float | None) -> Raw:
    """The solid inside a surface, whose groups become its boundaries."""
    from scipy.spatial import cKDTree

    with about_file(path):
        if DIMENSION[raw.cell_type] != 2 or raw.points.shape[1] != 3:
            raise InputError("it is no surface in 3D, so cannot be filled. Set fill = false.")
        triangles = (
            raw.cells if raw.cell_type == "triangle" else triangulate(raw.points, raw.cells)[0]
        )
        points, cells = surfaces.fill(raw.points, triangles, size)
    solid = reduce(points, [Block("tetrahedron", cells)])
    tree = cKDTree(points)
    # gmsh leaves flat cells on flat quadrilaterals, which are no fault of the file.
    solid.cells = solid.cells[quality("tetrahedron", points[solid.cells]) > _FLAT]
    groups = {names: np.unique(raw.cells[flags]) for names, flags in raw.regions.items()}
    for names, nodes in {**raw.boundaries, **groups}.items():
        if names != ("outer",) or names in groups:
            solid.boundaries[names] = np.unique(tree.query(raw.points[nodes])[1])
    moot = "coincident-nodes", "mixed-cells"
    solid.warnings += [text for text in raw.warnings if code_of(text) not in moot]
    return solid


def from_root(read: Callable[[], Raw], comm: Comm) -> Raw:
    """Blocks of what rank 0 reads."""
    whole = root_alone(comm, read, long=True)
    shared = whole and (whole.cell_type, list(whole.regions), whole.boundaries, whole.warnings)
    cell_type, names, boundaries, warnings = buffered(comm).bcast(shared)
    points, cells = (scatter(comm, getattr(whole, name, None)) for name in ("points", "cells"))
    regions = {name: scatter(comm, whole.regions[name] if whole else None) for name in names}
    return Raw(cell_type, points, cells, regions, boundaries, warnings)


def _even(values: Array, comm: Comm) -> Array:
    """Equal blocks, from consecutive slices of any lengths."""
    offsets = np.cumsum([0, *comm.allgather(len(values))])
    rows = block(int(offsets[-1]), comm)
    return Exchange(comm, np.arange(rows.start, rows.stop), offsets).pull(values)


def as_domain(raw: Raw, scale: float, comm: Comm, ours: bool = False) -> Domain:
    """Drop flat cells, nodes of no cell, and coordinates that are zero throughout.

    Cells that are `ours`, made here by gmsh, are none that a user could be asked to remesh.
    """
    cells = raw.cells[:, VTK_ORDER[raw.cell_type]]
    warnings = list(raw.warnings)
    dim = DIMENSION[raw.cell_type]
    if raw.points.shape[1] < dim:
        raise InputError(
            f"The mesh's {raw.cell_type} cells need {dim} coordinates. Export it again."
        )
    # A node of no cell, such as the centre of an arc, has no say in which coordinates are zero.
    draft = Mesh(comm, raw.cell_type, scale * raw.points, cells)
    reach = allreduce(comm, np.abs(draft.corners()).max(axis=(0, 1), initial=0), MPI.MAX)
    axes = max([dim, *(1 + np.flatnonzero(reach > 1e-10 * reach.max()))])
    corners = draft.corners()[:, :, :axes]
    shape = quality(raw.cell_type, corners) * (
        cell_sizes(raw.cell_type, corners) > 1e-14 * reach.max()
    )
    del corners
    sound = shape > _FLAT
    flat, thin = allreduce(comm, [(~sound).sum(), (sound & (shape < 1e-6)).sum()]).astype(int)
    if flat == draft.cell_count:
        raise InputError("Every cell of the mesh is flat. Check its coordinates.")
    if flat:
        warnings.append(notice("flat-cells", count=flat))
    if thin and not ours:
        warnings.append(notice("thin-cells", count=thin))
    cells = cells[sound]
    to_vertices = draft.to_nodes(cells.ravel())
    used = to_vertices.push(np.ones(cells.size)) > 0
    numbers = np.where(used, np.cumsum(used) - 1 + sum(comm.allgather(used.sum())[: comm.rank]), -1)
    points = _even(draft.points[used], comm)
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
