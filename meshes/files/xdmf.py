"""XDMF files, of which each rank reads its own blocks.

meshio reads only a file with a single grid. DOLFINx writes one for the mesh and one for each set of
tags, under any names.
"""

from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, parse

import numpy as np

from ..errors import InputError
from ..limits import check_size
from ..parallel import Array, Comm, block, together
from ..parallel.libraries import load_h5py
from ..topology import fingerprints
from .formats import tag_array
from .raw import STRAIGHTENED, Names, Raw, check_arrays, kind_of

_CHUNK = 1_000_000


class Unusual(Exception):
    """A layout that is left to meshio."""


class _File:
    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._folder, self._stack = path.parent, stack
        grids = parse(path).getroot().iter("Grid")
        self.grids = [grid for grid in grids if grid.find("Topology") is not None]

    def data(self, parent: Element | None) -> Any:
        """An array, or an HDF5 dataset that is read only where it is sliced."""
        item = None if parent is None else parent.find("DataItem")
        if item is None or item.get("Reference") or item.get("Format", "XML") not in ("HDF", "XML"):
            raise Unusual
        text = (item.text or "").strip()
        if item.get("Format") == "HDF":
            name, _, place = text.rpartition(":")
            if not (self._folder / name).is_file():
                raise InputError(f"its data file {name} is missing. Keep the two together.")
            file = load_h5py().File(self._folder / name, "r", locking=False)
            return self._stack.enter_context(file)[place]
        whole = "int" in item.get("NumberType", item.get("DataType", "")).lower()
        shape = [int(n) for n in item.attrib["Dimensions"].split()]
        return np.array(text.split(), dtype=np.int64 if whole else float).reshape(shape)

    def cells(self, grid: Element) -> tuple[tuple[str, int, int], Any]:
        topology = grid.find("Topology")
        assert topology is not None
        name, data = topology.get("TopologyType", topology.get("Type", "")), self.data(topology)
        if name.lower() == "mixed" or data.ndim != 2:
            raise Unusual
        if data.shape[1] < kind_of(name)[2]:
            raise InputError(f"a {name} has too few nodes. Export it again.")
        return kind_of(name), data

    def tags(self, grid: Element) -> Any:
        """The grid's group numbers, if it has any. Its first rows decide which array that is."""
        found = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        arrays = {attribute.get("Name", ""): self.data(attribute) for attribute in found}
        arrays.pop("white", None)  # of our own results
        name = tag_array({name: data[:10_000] for name, data in arrays.items()})
        if name is None and grid is not self.grids[0] and len(arrays) == 1:
            name = next(iter(arrays))
        return None if name is None else arrays[name]


def _read(file: _File, comm: Comm) -> Raw:
    grids = [(grid, *file.cells(grid)) for grid in file.grids]
    meshes = [entry for entry in grids if entry[0].find("Geometry") is not None and entry[1][1]]
    if not meshes:
        raise InputError("it holds no cells. Export it again.")
    main, (cell_type, top, corners), cells = max(meshes, key=lambda entry: entry[1][1])
    points = file.data(main.find("Geometry"))
    check_size(
        "NODES", max(len(points), len(cells) / 8) / comm.size, "nodes on one rank", "Use more ranks"
    )
    raw = Raw(
        cell_type,
        np.asarray(points[block(len(points), comm)], dtype=float),
        np.asarray(cells[block(len(cells), comm), :corners], dtype=np.int64),
        warnings=[STRAIGHTENED] if cells.shape[1] > corners else [],
    )
    check_arrays(raw.points, raw.cells, len(points))
    keys = fingerprints(raw.cells)
    for grid, (_, dim, corners), entities in grids:
        if (tags := file.tags(grid)) is None:
            continue
        if len(tags) != len(entities):
            raise InputError(f"the grid '{grid.get('Name')}' has not one tag for each cell.")
        for first in range(0, len(tags), _CHUNK):
            values = np.ravel(tags[first : first + _CHUNK])
            vertices = np.asarray(entities[first : first + _CHUNK, :corners], dtype=np.int64)
            check_arrays(raw.points[:0], vertices, len(points))
            for value in np.unique(values):
                name: Names = (str(int(value)),)
                _add(raw, name, dim == top, keys, vertices[values == value])
    return raw


def _add(raw: Raw, name: Names, region: bool, keys: Array, vertices: Array) -> None:
    if region:  # tags list their cells in an order of their own
        raw.regions[name] = raw.regions.get(name, False) | np.isin(keys, fingerprints(vertices))
    else:
        raw.boundaries[name] = np.union1d(raw.boundaries.get(name, vertices[:0, 0]), vertices)


def read_xdmf(path: Path, comm: Comm) -> Raw:
    """This rank's blocks. Raises `Unusual` on every rank for mixed cells or raw binary data."""
    with together(comm), ExitStack() as stack:
        try:
            raw = _read(_File(path, stack), comm)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (OSError, SyntaxError, LookupError, ValueError, TypeError, OverflowError) as error:
            raise InputError(
                f"{path}: not a readable XDMF file ({error}). Check that it and its .h5 file are "
                "complete."
            ) from None
    return raw
