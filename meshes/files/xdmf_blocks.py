"""A large XDMF file of one grid, of which each rank reads its own blocks."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ..errors import about_file
from ..limits import check_size
from ..notices import notice
from ..parallel import Array, Comm, allreduce, block, raise_on_all_ranks
from ..topology import fingerprints
from .groups import stored_groups
from .raw import Names, Raw, check_arrays, kind_of
from .reduction import collapsed
from .source import Source
from .xdmf import Document

_CHUNK = 1_000_000


def _tags(document: Document, grid: Element) -> Any:
    return (document.tags(grid, 10_000) or [None])[-1]


def _is_plain(document: Document) -> bool:
    main = document.grids[0]
    top = kind_of(document.topology(main)[0])[1]
    points = document.data(document.geometry(main))
    for first in range(0, len(points), _CHUNK):
        check_arrays(points[first : first + _CHUNK], np.zeros(0), 0)
    # Only the other reader tells apart two sets of tags that may share a number.
    tagged = [g for g in document.grids if _tags(document, g) is not None]
    kinds = [kind_of(document.topology(grid)[0])[1] == top for grid in tagged]
    if len(set(kinds)) < len(kinds) or document.parts:
        return False
    for grid in document.grids:
        name, topology = document.topology(grid)
        kind, dim, corners = kind_of(name)
        cells = document.data(topology)
        tags = _tags(document, grid)
        if (
            document.geometry(grid) is not document.geometry(main)
            or dim > top
            or (grid is main and (not dim or kind in ("prism", "pyramid")))
            or (grid is not main and tags is None)
            or cells.shape[1] < corners
            or (name == "polyline" and cells.shape[1] > 2)
            or int(topology.get("NumberOfElements", len(cells))) != len(cells)
            or (tags is not None and tags.size != len(cells))
            or int(topology.get("BaseOffset", 0))
            or grid.findall("Set")
        ):
            return False
        for first in range(0, len(cells), _CHUNK):
            rows = slice(first, first + _CHUNK)
            check_arrays(points[:0], cells[rows], len(points))
            if collapsed(cells[rows]).any() or not (tags is None or np.isfinite(tags[rows]).all()):
                return False
    return True


def is_plain(path: Path) -> bool:
    """Whether it is one sound grid of one kind of cell, with any grids of tags.

    This reads all of the data, so that a file that crashes HDF5 does it here, in its own process.
    """
    try:
        with ExitStack() as stack:
            return _is_plain(Document(Source(path), stack))
    except Exception:  # the reader of whole files names the cause
        return False


def _read(document: Document, comm: Comm) -> tuple[Raw, int]:
    """This rank's blocks, and its share of the number of tagged cells that the mesh lacks."""
    main = document.grids[0]
    lacking = 0
    name, topology = document.topology(main)
    cell_type, top, corners = kind_of(name)
    cells = document.data(topology)
    points = document.data(document.geometry(main))
    check_size(
        "NODES", max(len(points), len(cells) / 8) / comm.size, "nodes on one rank", "Use more ranks"
    )
    raw = Raw(
        cell_type,
        np.asarray(points[block(len(points), comm)], dtype=float),
        np.asarray(cells[block(len(cells), comm), :corners], dtype=np.int64),
        warnings=[notice("curved-cells")] if cells.shape[1] > corners else [],
    )
    _add_stored(raw, cells, block(len(cells), comm))
    keys = fingerprints(raw.cells)
    for grid in document.grids:
        name, topology = document.topology(grid)
        _, dim, corners = kind_of(name)
        entities = document.data(topology)
        tags = _tags(document, grid)
        for first in range(0, 0 if tags is None else len(tags), _CHUNK):
            values = np.ravel(tags[first : first + _CHUNK])
            vertices = np.asarray(entities[first : first + _CHUNK, :corners], dtype=np.int64)
            if dim == top:
                if comm.rank == 0:
                    lacking += len(vertices)
                lacking -= int(np.isin(keys, fingerprints(vertices)).sum())
            for value in np.unique(values):
                _add(raw, (str(int(value)),), dim == top, keys, vertices[values == value])
    raw.warnings += document.warnings
    return raw, lacking


def _add_stored(raw: Raw, cells: Any, mine: slice) -> None:
    for names, members in stored_groups(cells, "region"):
        raw.regions[names] = np.zeros(len(raw.cells), bool)
        for first in range(0, len(members), _CHUNK):
            rows = members[first : first + _CHUNK]
            raw.regions[names][rows[(rows >= mine.start) & (rows < mine.stop)] - mine.start] = True
    raw.boundaries.update({names: nodes[:] for names, nodes in stored_groups(cells, "boundary")})


def _add(raw: Raw, name: Names, region: bool, keys: Array, vertices: Array) -> None:
    if region:  # tags list their cells in an order of their own
        raw.regions[name] = raw.regions.get(name, False) | np.isin(keys, fingerprints(vertices))
    else:
        raw.boundaries[name] = np.union1d(raw.boundaries.get(name, vertices[:0, 0]), vertices)


def read_blocks(path: Path, comm: Comm) -> Raw | None:
    """This rank's blocks of a file that `is_plain`; None if its grids prove to be several parts."""
    with raise_on_all_ranks(comm), about_file(path), ExitStack() as stack:
        raw, lacking = _read(Document(Source(path), stack), comm)
    return None if allreduce(comm, lacking) else raw
