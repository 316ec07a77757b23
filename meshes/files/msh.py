"""gmsh's .msh files, MED files, and the mesh of a gmsh model."""

import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..mesher import gmsh_model
from ..notices import notice
from ..parallel import Array
from .others import cells_in_med, check_count, read_with_meshio
from .raw import Block, Content, Groups, blocks_of, by_value
from .source import Source, check_labels, cut_short, numbers, rows_of, take

_Width = Callable[[list[bytes]], int]  # the words of a node or an element, from its first five


def model_content(gmsh: Any, entities: list[tuple[int, int]] | None = None) -> Content:
    """The cells of some or all entities of the current model, with their physical groups."""
    model = gmsh.model
    blocks = []
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    ordered = tags[order]
    for dim, entity in model.getEntities() if entities is None else entities:
        if model.getType(dim, entity).startswith("Ghost"):
            continue
        groups = np.abs(model.getPhysicalGroupsForEntity(dim, entity)).tolist()
        if model.getParent(dim, entity)[0] > dim:  # a cut between partitions
            groups = []
        names = [(*filter(None, [model.getPhysicalName(dim, n).strip()]), str(n)) for n in groups]
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            cells = np.searchsorted(ordered, nodes).reshape(len(elements), -1)
            members = dict.fromkeys(names, np.arange(len(elements)))
            blocks.append(Block(model.mesh.getElementProperties(kind)[0], cells, members))
    return Content(coordinates.reshape(-1, 3)[order], blocks)


def _sections(data: bytes, name: bytes) -> list[tuple[int, bytes]]:
    """The count at the head of each section of that name, and what follows it."""
    found = []
    for head in re.finditer(rb"\n\$%b *\r?\n\s*(\d+)(?: *\r?\n|[ \t])" % name, data):
        if (end := data.find(b"$End", head.end() - 1)) >= 0:
            end = data.find(b"$End" + name, end)
        if end < 0:
            raise cut_short(f"its section ${name.decode()} has no end")
        found.append((int(head[1]), data[head.end() : end]))
    return found


def _split(count: int, words: list[bytes], what: str, width: _Width) -> list[list[bytes]]:
    records: list[list[bytes]] = []
    place = 0
    while place < len(words):
        head = words[place : place + 5]
        size = width(head) if len(head) > 3 else 4
        if size < 4 or place + size > len(words):
            raise cut_short(f"it announces {count} {what}, but holds {len(records)} whole ones")
        records.append(words[place : place + size])
        place += size
    if len(records) != count:
        raise cut_short(f"it announces {count} {what}, but holds {len(records)}")
    return records


def _records(count: int, body: bytes, what: str, width: _Width) -> list[list[bytes]]:
    """The words of each node or element. Like gmsh, this takes no notice of where lines end.

    If that fails and there is a line for each, the lines tell what is extra or missing.
    """
    try:
        return _split(count, body.split(), what, width)
    except Exception:  # also gmsh's, for a word out of step that is no type of element
        lines = [words for line in body.split(b"\n") if (words := line.split())]
        if len(lines) != count:
            raise
        return lines


def _parametric_width(head: list[bytes]) -> int:
    """A node is followed by its entity's dimension and number, and by 0 to 2 parameters."""
    return 6 + {b"1": 1, b"2": 2}.get(head[-1], 0)


def _nodes(data: bytes, order: str) -> tuple[Array, Array]:
    """The labels and the coordinates. `order` is that of the bytes, or empty for text."""
    labels: list[Array] = [np.zeros(0, int)]
    points: list[Array] = [np.zeros((0, 3))]
    for name in (b"Nodes", b"ParametricNodes"):
        for count, body in _sections(data, name):
            if not order:
                width = _parametric_width if name == b"ParametricNodes" else lambda _: 4
                rows = [words[:4] for words in _records(count, body, "nodes", width)]
                labels.append(numbers([row[0] for row in rows], int))
                points.append(numbers([row[1:] for row in rows]).reshape(count, 3))
                continue
            if name == b"ParametricNodes":  # each is followed by its entity, and 0 to 2 parameters
                records = []
                place = 0
                for _ in range(count):
                    records.append(body[place : place + 28])
                    dim = struct.unpack_from(f"{order}i", body, place + 28)[0]
                    place += 36 + {1: 8, 2: 16}.get(dim, 0)
                body = b"".join(records)
            table = np.frombuffer(
                take(body, 0, 28 * count, "bytes of nodes"), f"{order}i4,3{order}f8"
            )
            labels.append(table["f0"].astype(int))
            points.append(table["f1"].astype(float))
    return np.concatenate(labels), np.concatenate(points)


def _elements(count: int, body: bytes, order: str, sizes: Any) -> list[tuple[int, int, Any]]:
    """The type, the physical group and the nodes of each element."""
    if not order:
        records = _records(count, body, "elements", lambda h: 3 + int(h[2]) + sizes(int(h[1])))
        rows = [[*map(int, words)] for words in records]
        return [(row[1], row[3] if row[2] else 0, row[3 + row[2] :]) for row in rows]
    words = np.frombuffer(body, f"{order}i4", len(body) // 4).tolist()
    elements: list[tuple[int, int, Any]] = []
    place = 0
    while len(elements) < count:
        code, run, tags = take(words, place, 3, "elements")
        width = 1 + max(tags, 0) + sizes(code)
        table = take(words, place + 3, run * width, "elements")
        for row in (table[k : k + width] for k in range(0, len(table), width)):
            elements.append((code, row[1] if tags else 0, row[1 + tags :]))
        place += 3 + run * width
    if len(elements) > count or place < len(words):
        raise cut_short(f"it holds more elements than the {count} that it announces")
    return elements


def _version_2(data: bytes, order: str, gmsh: Any) -> Content:
    """gmsh's own reader would merge the groups of cells that share an entity."""
    known: dict[int, tuple[Any, ...]] = {}

    def about(code: int) -> tuple[Any, ...]:
        return known.get(code) or known.setdefault(code, gmsh.model.mesh.getElementProperties(code))

    def kind(code: int, size: int) -> str:
        if size != about(code)[3]:
            raise cut_short(f"a {about(code)[0]} has {size} nodes")
        return about(code)[0]

    labels, points = _nodes(data, order)
    check_labels(labels, points)
    elements = [
        element
        for section in _sections(data, b"Elements")
        for element in _elements(*section, order, lambda code: about(code)[3])
    ]
    codes, tags = (np.array([element[k] for element in elements], int) for k in (0, 1))
    sizes = np.array([len(element[2]) for element in elements], int)
    nodes = rows_of(labels, np.array([node for element in elements for node in element[2]], int))
    listed = b"".join(body for _, body in _sections(data, b"PhysicalNames"))
    titles = re.findall(r'(\d) +(\d+) +"(.*)"', listed.decode(errors="replace"))
    dims = np.array([about(code)[1] for code in codes.tolist()], int)
    groups = Groups()
    for dim in range(4):
        names = {int(tag): name for d, tag, name in titles if int(d) == dim}
        for key, rows in by_value(np.where(dims == dim, np.abs(tags), 0), names).items():
            if key[-1] != "0":  # in no group
                groups[key] = np.concatenate([groups.get(key, rows[:0]), rows])
    return Content(points, blocks_of(codes, sizes, nodes, groups, kind))


def _declared(data: bytes, order: str) -> int:
    """The number of elements that the headers of a file of version 4 announce."""
    heads = [data[head.end() :][:80] for head in re.finditer(rb"\n\$Elements *\r?\n", data)]
    return sum(
        struct.unpack_from(f"{order}2Q", h)[1] if order else int(h.split()[1]) for h in heads
    )


def read_msh(source: Source) -> Content:
    data = source.plain()
    header = re.search(rb"\$MeshFormat\s+(\d)\S*\s+(\d)\s+\d+ *\r?\n(.{4})", data[:10_000], re.S)
    if not (header or data.startswith(b"$NO")):
        return read_with_meshio(source, "ansys")
    if header and b"$EndElements" not in data:
        raise InputError("it is cut short, or holds no cells. Copy or export it again.")
    order = "" if not header or header[2] == b"0" else "<" if header[3][0] else ">"
    with gmsh_model() as gmsh:
        if header and header[1] == b"2":
            return _version_2(data, order, gmsh)
        # gmsh would run a file with another beginning as a script, and also an .opt file beside it.
        with source.alone(data[header.start() if header else 0 :]) as path:
            gmsh.merge(str(path))
        content = model_content(gmsh)
        model = gmsh.model
        there = {
            p for e in model.getEntities(model.getDimension()) for p in model.getPartitions(*e)
        }
        parts = model.getNumberOfPartitions()
        if 0 < len(there) < parts:
            content.warnings.append(notice("missing-partitions", count=len(there), total=parts))
    if header and header[1] == b"4":
        check_count(content, _declared(data, order))
    return content


def read_med(source: Source) -> Content:
    try:
        return read_with_meshio(source, "med")
    except Exception:  # meshio lacks some cells of second order, and gmsh numbers nodes otherwise
        with gmsh_model() as gmsh, source.alone() as path:
            gmsh.merge(str(path))
            content = model_content(gmsh)
            check_count(content, cells_in_med(path))
        return content
