"""XDMF files: single grids, collections, and the grids of tags that DOLFINx adds."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array
from ..parallel.libraries import load_h5py
from .groups import has_groups, stored_groups
from .polygons import face_kind
from .raw import Block, Content, blocks_of, by_value, joined, kind_of, tag_array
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
        self._source = source
        self._stack = stack
        self.warnings = list[Notice]()
        self._root = fromstring(source.data())
        self.parts: list[Element] = []  # the grids of spatial collections
        self._included: set[tuple[Element, Element]] = set()  # each with the parent that took it
        for parent in list(self._root.iter()):
            for include in [child for child in parent if child.tag.endswith("include")]:
                parent.remove(include)
                for target in self._targets(include):
                    parent.append(target)
                    self._included.add((parent, target))
        grids = [grid for domain in self._root.iter("Domain") for grid in self._leaves(domain)]
        self.grids = [g for g in grids if not self._borrows(g, "Topology") or self.tags(g, 10_000)]

    def _find(self, path: str) -> list[Element]:
        path = re.sub(r"^/Xdmf/|^/(?=/)", "./", path.strip())
        if not (found := self._root.findall(path)):
            raise cut_short(f"it refers to {path}, which it does not define")
        return found

    def _targets(self, include: Element) -> list[Element]:
        """The Topology, the Geometry or both, that an xi:include points to."""
        pointer = re.fullmatch(r"xpointer\((.*?)(/\*\[self::.*)?\)", include.get("xpointer", ""))
        if include.get("href") or not pointer:
            raise _unsupported(f"including {include.get('href') or include.get('xpointer')}")
        found = self._find(pointer[1])[0]
        parts = [child for child in found if child.tag in pointer[2]] if pointer[2] else [found]
        return [part for part in parts if part.tag in ("Topology", "Geometry", "Attribute")]

    def _borrows(self, grid: Element, tag: str) -> bool:
        own = grid.find(tag)
        return own is None or (grid, own) in self._included or bool(own.get("Reference"))

    def _leaves(self, parent: Element) -> Iterator[Element]:
        grids = parent.findall("Grid")
        if parent.get("CollectionType", "").lower() == "temporal":
            places = {self.identity(g) for grid in grids for g in grid.iter("Geometry")}
            if len(places) > 1:
                self.warnings.append(notice("several-time-steps", count=len(grids)))
            grids = grids[:1]
        elif parent.tag == "Grid" and len({grid.get("Name") for grid in grids}) > 1:
            self.parts += grids
        for grid in grids:
            yield from [grid] if grid.find("Topology") is not None else self._leaves(grid)

    def _resolved(self, element: Element) -> Element:
        """The element itself, or the one that it refers to."""
        if reference := element.get("Reference"):
            return self._find((element.text or "") if reference == "XML" else reference)[0]
        return element

    def geometry(self, grid: Element) -> Element:
        if (own := grid.find("Geometry")) is None:
            raise cut_short(f"the grid '{grid.get('Name')}' has no Geometry")
        return self._resolved(own)

    def identity(self, geometry: Element) -> tuple[object, ...]:
        """The same for geometries that name the same data."""
        items = map(self._resolved, self._resolved(geometry).findall("DataItem"))
        return tuple(((item.text or "").strip(), item.get("Seek")) for item in items)

    def data(self, parent: Element, index: int = 0) -> Any:
        """An array, or an HDF5 dataset that is read only where it is sliced."""
        item = self._resolved(take(parent.findall("DataItem"), index, 1, "DataItem")[0])
        text = (item.text or "").strip()
        where = item.get("Format", "XML")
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

    def tags(self, grid: Element, rows: int | None = None) -> tuple[str, Any] | None:
        """The name and the values of any array of group numbers. Its first `rows` decide."""
        cells = grid.find("Topology/DataItem[@Format='HDF']/..")
        if cells is not None and has_groups(self.data(cells)):
            return None
        found = [a for a in grid.findall("Attribute") if a.get("Center", "").lower() == "cell"]
        arrays = {attribute.get("Name", ""): self.data(attribute) for attribute in found}
        for name in ("white", "quality", "cavity"):  # of our own results
            arrays.pop(name, None)
        chosen = tag_array({name: data[:rows] for name, data in arrays.items()}, self.warnings)
        of_tags = self._borrows(grid, "Geometry") and not self._borrows(grid, "Topology")
        if chosen is None and of_tags and len(arrays) == 1:
            chosen = next(iter(arrays))
        return None if chosen is None else (chosen, arrays[chosen])


def _mixed(words: list[int]) -> tuple[Array, Array, Array]:
    codes = []
    sizes = []
    nodes = []
    place = 0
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


def _add_grid(
    content: Content, document: Document, grid: Element, owners: dict[object, str]
) -> None:
    """`owners` notes which array of tags first used each number, in each dimension."""
    name, topology = document.topology(grid)
    stored = document.data(topology)
    nodes = np.asarray(stored).astype(np.int64)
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
    content.outer |= has_groups(stored)
    groups = {names: rows[:] for names, rows in stored_groups(stored, "region")}
    for names, members in stored_groups(stored, "boundary"):
        content.blocks.append(
            Block("vertex", members[:].reshape(-1, 1), {names: np.arange(len(members))})
        )
    if tags := document.tags(grid):
        if tags[1].size != len(sizes):
            raise InputError(f"the grid '{grid.get('Name')}' has not one tag for each cell.")
        dim = name if name in ("mixed", "polygon") else kind_of(name)[1]
        for (number,), rows in by_value(np.ravel(tags[1])).items():
            owner = owners.setdefault((dim, number), tags[0])
            if owner != tags[0]:
                document.warnings.append(
                    notice("group-number-clash", first=owner, second=tags[0], number=number)
                )
            groups[number if owner == tags[0] else f"{tags[0]} {number}",] = rows
    if grid in document.parts and grid.get("Name"):
        groups[grid.attrib["Name"],] = np.arange(len(sizes))
    for group in grid.findall("Set"):
        title = group.get("Name", "set")
        members = np.ravel(document.data(group)).astype(int)
        if (what := group.get("SetType", group.get("Type", "Node"))) == "Node":
            content.add_nodes(title, members)
        elif what == "Cell" and ((members >= 0) & (members < len(sizes))).all():
            groups[title,] = members
        else:
            content.warnings.append(notice("unusable-set", name=title))

    def kind(code: int, size: int) -> str:
        found = _MIXED[code][0] if name == "mixed" else name
        return face_kind(code, size) if found == "polygon" else found

    nodes = nodes.ravel() - int(topology.get("BaseOffset", 0))
    content.blocks += blocks_of(codes, sizes, nodes, groups, kind)


def read_xdmf(source: Source) -> Content:
    with ExitStack() as stack:
        document = Document(source, stack)
        pieces = dict[object, Content]()
        owners: dict[object, str] = {}
        for grid in document.grids:
            geometry = document.geometry(grid)
            if (key := document.identity(geometry)) not in pieces:
                pieces[key] = Content(document.points(geometry), [])
            _add_grid(pieces[key], document, grid, owners)
    content = joined([*pieces.values()], weld=True)
    content.warnings += document.warnings
    return content
