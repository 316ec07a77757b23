"""XDMF files: single grids, collections, and the grids of tags that DOLFINx adds."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from ..errors import InputError
from ..parallel import Array
from ..parallel.libraries import load_h5py
from .polygons import face_kind
from .raw import Content, Groups, blocks_of, by_value, joined, kind_of, tag_array
from .source import Source, cut_short, numbers, take

# In a mixed topology, each code's kind and number of nodes. With 0, the number comes next.
_MIXED = {
    1: ("polyvertex", 0),
    2: ("polyline", 0),
    3: ("polygon", 0),
    34: ("edge", 3),
    4: ("triangle", 3),
    36: ("triangle", 6),
    5: ("quad", 4),
    37: ("quad", 8),
    35: ("quad", 9),
    6: ("tet", 4),
    38: ("tet", 10),
    7: ("pyramid", 5),
    39: ("pyramid", 13),
    8: ("wedge", 6),
    40: ("wedge", 15),
    41: ("wedge", 18),
    9: ("hex", 8),
    48: ("hex", 20),
    49: ("hex", 24),
    50: ("hex", 27),
}


def _unsupported(what: str) -> InputError:
    return InputError(f"{what} is not supported in XDMF. Save the mesh as .vtu.")


class Document:
    """The grids of a file that have cells, at the first of any times, and their arrays."""

    def __init__(self, source: Source, stack: ExitStack) -> None:
        self._source, self._stack, self.warnings = source, stack, list[str]()
        self._root = fromstring(source.data())
        for element in self._root.iter():
            if element.tag.endswith("include") and element.get("href"):
                raise _unsupported(f"including the file {element.get('href')}")
        self.grids = [grid for domain in self._root.iter("Domain") for grid in self._leaves(domain)]

    def _leaves(self, parent: Element) -> Iterator[Element]:
        grids = parent.findall("Grid")
        if parent.get("CollectionType", "").lower() == "temporal":
            places = {
                "".join(g.itertext()).strip() for grid in grids for g in grid.iter("Geometry")
            }
            if len(places) > 1:
                self.warnings.append(
                    f"It has {len(grids)} time steps. The mesh is that of the first."
                )
            grids = grids[:1]
        for grid in grids:
            yield from [grid] if grid.find("Topology") is not None else self._leaves(grid)

    def _resolved(self, element: Element) -> Element:
        """The element itself, or the one that it refers to."""
        if reference := element.get("Reference"):
            path = ((element.text or "") if reference == "XML" else reference).strip()
            found = self._root.find(path.removeprefix("/Xdmf/").lstrip("/"))
            if found is None or found.get("Reference"):
                raise cut_short(f"it refers to {path}, which it does not define")
            return found
        return element

    def geometry(self, grid: Element) -> Element:
        """The grid's own, or else the first in the file, which a grid of tags includes."""
        own = grid.find("Geometry")
        if own is None or (own.get("Reference") and not (own.text or "").strip()):
            own = next(self._root.iter("Geometry"), None)
        if own is None:
            raise cut_short("it has no Geometry")
        return self._resolved(own)

    def data(self, parent: Element, index: int = 0) -> Any:
        """An array, or an HDF5 dataset that is read only where it is sliced."""
        item = self._resolved(take(parent.findall("DataItem"), index, 1, "DataItem")[0])
        text, where = (item.text or "").strip(), item.get("Format", "XML")
        if item.get("ItemType", item.get("Type", "Uniform")).lower() != "uniform":
            raise _unsupported("a DataItem that is computed from others")
        if where == "HDF":
            name, _, place = text.rpartition(":")
            file = load_h5py().File(self._source.beside(name).path, "r", locking=False)
            return self._stack.enter_context(file)[place]
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        shape = [int(n) for n in item.attrib["Dimensions"].split()]
        if where == "Binary":
            size = 1 if "char" in kind else int(item.get("Precision", 4))
            code = {"Big": ">"}.get(item.get("Endian", ""), "<") + kind.replace("char", "i")[0]
            data = self._source.beside(text).data()
            values = np.frombuffer(
                data, f"{code}{size}", math.prod(shape), int(item.get("Seek", 0))
            )
        else:
            values = numbers(text.split(), float if kind == "float" else int)
        if values.size != math.prod(shape):
            raise cut_short(
                f"an array announces {math.prod(shape)} numbers, but holds {values.size}"
            )
        return values.reshape(shape)

    def points(self, geometry: Element) -> Array:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout in ("X_Y", "X_Y_Z"):
            return np.column_stack(
                [np.ravel(self.data(geometry, k)) for k in range(len(layout[::2]))]
            )
        if layout not in ("X", "XY", "XYZ"):
            raise _unsupported(f"the geometry {layout}")
        points = np.asarray(self.data(geometry), dtype=float)
        return (
            points if points.ndim == 2 and points.shape[1] <= 3 else points.reshape(-1, len(layout))
        )

    def topology(self, grid: Element) -> tuple[str, Element]:
        topology = self._resolved(grid.findall("Topology")[0])
        name = topology.get("TopologyType", topology.get("Type", "")).lower()
        if name.endswith("mesh") or topology.get("Order"):
            raise _unsupported(
                f"the topology {name}" if name.endswith("mesh") else "an Order of nodes"
            )
        return name, topology

    def tags(self, grid: Element, rows: int | None = None) -> Any:
        """The grid's group numbers, if it has any. Its first `rows` decide which array that is."""
        found = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        arrays = {attribute.get("Name", ""): self.data(attribute) for attribute in found}
        for name in ("white", "quality", "cavity"):  # of our own results
            arrays.pop(name, None)
        chosen = tag_array({name: data[:rows] for name, data in arrays.items()}, self.warnings)
        if chosen is None and self.geometry(grid) not in grid and len(arrays) == 1:
            chosen = next(iter(arrays))
        return None if chosen is None else arrays[chosen]


def _mixed(words: list[int]) -> tuple[Array, Array, Array]:
    codes, sizes, nodes, place = [], [], [], 0
    while place < len(words):
        if (code := words[place]) not in _MIXED:
            raise _unsupported(f"the cell type {code}")
        counted = not _MIXED[code][1]
        size = take(words, place + 1, 1, "cells")[0] if counted else _MIXED[code][1]
        nodes += take(words, place + 1 + counted, size, "nodes of a cell")
        codes.append(code)
        sizes.append(size)
        place += 1 + counted + size
    return np.array(codes, int), np.array(sizes, int), np.array(nodes, int)


def _add_grid(content: Content, document: Document, grid: Element) -> None:
    name, topology = document.topology(grid)
    nodes = np.asarray(document.data(topology)).astype(np.int64)
    if name == "mixed":
        codes, sizes, nodes = _mixed(nodes.ravel().tolist())
    else:
        usual = (
            name.rpartition("_")[2] if "_" in name else 3 if name == "polygon" else kind_of(name)[2]
        )
        width = (
            nodes.shape[1]
            if nodes.ndim == 2 and nodes.shape[1] > 1
            else int(topology.get("NodesPerElement", usual))
        )
        codes = sizes = np.full(nodes.size // width, width)
    if (count := topology.get("NumberOfElements")) and int(count) != len(sizes):
        raise cut_short(f"it announces {count} cells, but holds {len(sizes)}")
    groups = Groups()
    if (tags := document.tags(grid)) is not None:
        if tags.size != len(sizes):
            raise InputError(f"the grid '{grid.get('Name')}' has not one tag for each cell.")
        groups = by_value(np.ravel(tags))
    for group in grid.findall("Set"):
        title, members = group.get("Name", "set"), np.ravel(document.data(group)).astype(int)
        if (what := group.get("SetType", group.get("Type", "Node"))) == "Node":
            content.add_nodes(title, members)
        elif what == "Cell" and ((members >= 0) & (members < len(sizes))).all():
            groups[title,] = members
        else:
            content.warnings.append(f"The set '{title}' was left out. Give its cells or its nodes.")

    def kind(code: int, size: int) -> str:
        found = _MIXED[code][0] if name == "mixed" else name
        return face_kind(code, size) if found == "polygon" else found

    nodes = nodes.ravel() - int(topology.get("BaseOffset", 0))
    content.blocks += blocks_of(codes, sizes, nodes, groups, kind)


def read_xdmf(source: Source) -> Content:
    with ExitStack() as stack:
        document, pieces = Document(source, stack), dict[str, Content]()
        for grid in document.grids:
            geometry = document.geometry(grid)
            if (key := "".join(geometry.itertext()).strip()) not in pieces:
                pieces[key] = Content(document.points(geometry), [])
            _add_grid(pieces[key], document, grid)
    content = joined([*pieces.values()], weld=True)
    content.warnings += document.warnings
    return content
