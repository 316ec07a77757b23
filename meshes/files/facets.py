"""Surfaces as STL, OBJ, OFF and PLY files."""

import re
import struct
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from ..parallel import Array
from .polygons import face_kind
from .raw import Block, Content, Groups, blocks_of, by_value, left_out, tag_array
from .source import Source, cut_short, numbers, take

_PLY_TYPES = {
    name: code
    for code, names in zip(
        "bBhHiIqQfd",
        "char/int8 uchar/uint8 short/int16 ushort/uint16 int/int32 uint/uint32 int64 uint64 "
        "float/float32 double/float64".split(),
        strict=True,
    )
    for name in names.split("/")
}


def _faces(faces: Sequence[Any], groups: Groups) -> list[Block]:
    if isinstance(faces, np.ndarray):
        return [Block(face_kind(0, faces.shape[1]), faces, groups)]
    sizes = np.array([*map(len, faces)], int)
    nodes = numbers([node for face in faces for node in face], int)
    return blocks_of(sizes, sizes, nodes, groups, face_kind)


def read_stl(source: Source) -> Content:
    data = source.data()
    groups = Groups()
    count = int.from_bytes(data[80:84], "little")
    padding = data[84 + 50 * count :]
    if len(data) >= 84 + 50 * count and (len(padding) < 50 or not padding.strip(b"\0 ")):
        corners = np.frombuffer(data, "3<f4,9<f4,<u2", count, 84)["f1"].astype(float)
    else:
        text = source.text()
        if not re.search(r"(?i)\bendsolid\b.*[\s\0]*\Z", text[-1000:]):
            raise InputError("it is cut short, or not an STL file. Copy or export it again.")
        solids = re.split(r"(?im)^[ \t]*solid\b(.*)", text)
        rows = [re.findall(r"(?i)\bvertex\s+(\S+)\s+(\S+)\s+(\S+)", body) for body in solids[::2]]
        facets = [len(re.findall(r"(?i)\bendfacet\b", body)) for body in solids[::2]]
        if [*map(len, rows)] != [3 * n for n in facets]:
            raise cut_short("some facets do not have three vertices")
        corners = numbers([row for part in rows for row in part])
        titles = np.repeat(["", *(name.strip() for name in solids[1::2])], facets)
        named = set(titles.tolist())
        if len(named) > 1:
            groups = {(name,): np.flatnonzero(titles == name) for name in sorted(named) if name}
    corners = corners.reshape(-1, 3) + 0.0
    _, first, place = np.unique(corners, axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))  # in the order of their first use
    return Content(
        corners[np.sort(first)], [Block("triangle", number[place].reshape(-1, 3), groups)]
    )


def read_obj(source: Source) -> Content:
    points = []
    faces = list[list[int]]()
    lines = []
    skipped = Counter[str]()
    members: dict[tuple[str, ...], list[int]] = {}
    current: dict[str, list[str]] = {"g": [], "o": [], "usemtl": []}
    for line in re.sub(r"\\ *\n", " ", source.text()).split("\n"):
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword == "v":
            points.append(words[:3])  # a weight or a colour may follow
        elif keyword in ("f", "fo", "l"):
            # A node may carry a texture and a normal, and a negative one counts from the last.
            nodes = [int(word.partition("/")[0]) for word in words]
            nodes = [k + len(points) if k < 0 else k - 1 for k in nodes]
            if len(nodes) < (2 if keyword == "l" else 3):
                raise cut_short(f"'{line[:40]}' has too few nodes")
            if keyword == "l":
                lines.append(Block("polyline", numbers([nodes], int)))
                continue
            for name in {name for names in current.values() for name in names}:
                members.setdefault((name,), []).append(len(faces))
            faces.append(nodes)
        elif keyword in current:
            current[keyword] = [" ".join(words)] if words and keyword != "g" else words
        elif keyword in ("p", "curv", "curv2", "surf"):
            skipped[f"'{keyword}' lines"] += 1
    groups = {names: np.array(rows) for names, rows in sorted(members.items())}
    return Content(numbers(points), _faces(faces, groups) + lines, left_out(skipped))


def read_off(source: Source) -> Content:
    text = re.sub(r"#.*", "", source.text()).lstrip()
    if not (header := re.match(r"(?:ST)?C?N?OFF(?![ \t]*BINARY)|(?=\d)", text)):
        raise InputError("it is no OFF file of text in three dimensions. Save it as PLY or STL.")
    counts, *rows = [words for line in text[header.end() :].split("\n") if (words := line.split())]
    nodes, count = map(int, counts[:2])
    if len(rows) != nodes + count:
        raise cut_short(f"it announces {nodes + count} vertices and faces, but holds {len(rows)}")
    faces = [take(row, 1, int(row[0]), "nodes of a face") for row in rows[nodes:]]
    return Content(numbers([row[:3] for row in rows[:nodes]]), _faces(faces, {}))


class _PlyBody:
    """The values after a PLY header, in text or in binary, read one element at a time."""

    def __init__(self, data: bytes, order: str) -> None:
        self._text = not order
        # Text is turned into doubles, which hold its whole numbers too.
        self._data = numbers(data.split()).tobytes() if self._text else data
        self._order = order or "="
        self._place = 0

    def _code(self, name: str) -> str:
        return "d" if self._text else _PLY_TYPES[name]

    def _values(self, name: str, count: int = 1) -> tuple[Any, ...]:
        size = count * struct.calcsize(self._order + self._code(name))
        chunk = take(self._data, self._place, size, "bytes of values")
        self._place += size
        return struct.unpack(f"{self._order}{count}{self._code(name)}", chunk)

    def _row(self, properties: list[list[str]]) -> list[Any]:
        return [
            self._values(p[2], int(self._values(p[1])[0]))
            if p[0] == "list"
            else self._values(p[0])[0]
            for p in properties
        ]

    def element(self, count: int, properties: list[list[str]]) -> dict[str, Any]:
        """Each property's column: an array, or a list if the rows differ in length."""
        if not (count and properties):
            return {}
        start = self._place
        first = self._row(properties)
        fields = list[tuple[Any, ...]]()
        for (kind, *rest), value in zip(properties, first, strict=True):
            if kind == "list":
                fields.append((f"{rest[2]} count", self._order + self._code(rest[0])))
            code = self._code(rest[1] if kind == "list" else kind)
            fields.append((rest[-1], self._order + code, np.shape(value)))
        size = count * (self._place - start)
        if start + size <= len(self._data):
            table = np.frombuffer(self._data, fields, count, start)
            if not any(np.ptp(table[name]) for name, *_ in fields if name.endswith(" count")):
                self._place = start + size
                return {p[-1]: table[p[-1]] for p in properties}
        rows = [first, *(self._row(properties) for _ in range(count - 1))]
        return {p[-1]: [row[k] for row in rows] for k, p in enumerate(properties)}

    def finish(self) -> None:
        if self._data[self._place :].strip(b"" if self._text else b" \r\n\0"):
            raise cut_short("it holds more values than its header announces")


def read_ply(source: Source) -> Content:
    data = source.plain()
    if not (end := re.search(rb"\bend_header *(\r\n|\n|\r)", data)):
        raise cut_short("its header has no end")
    header = [line.split() for line in data[: end.start()].decode("latin-1").splitlines()]
    elements: list[tuple[str, int, list[list[str]]]] = []
    order = ""
    for keyword, *words in filter(None, header):
        if keyword == "format":
            order = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}[words[0]]
        elif keyword == "element":
            elements.append((words[0], max(int(words[1]), 0), []))
        elif keyword == "property":
            elements[-1][2].append(words)
    body = _PlyBody(data[end.end() :], order)
    content = Content(np.zeros((0, 3)), [])
    skipped = {}
    for name, count, properties in elements:
        columns = body.element(count, properties)
        types = {p[-1]: p[-2] for p in properties}
        nodes = next((columns[k] for k in ("vertex_indices", "vertex_index") if k in columns), None)
        if name == "vertex" and count:
            axes = [np.array(columns[x], _PLY_TYPES[types[x]]) for x in "xyz" if x in columns]
            content.points = np.column_stack(axes).astype(float)
        elif name == "face" and nodes is not None:
            scalars = [p[1] for p in properties if p[0] != "list"]
            arrays: dict[str, Array] = {
                k: np.array(columns[k], _PLY_TYPES[types[k]]) for k in scalars
            }
            tags = tag_array(arrays, content.warnings)
            content.blocks += _faces(nodes, by_value(arrays[tags]) if tags else {})
        elif name == "tristrips" and nodes is not None:
            for row in (np.array(row, int) for row in nodes):
                strips = (part[part >= 0] for part in np.split(row, np.flatnonzero(row < 0)))
                content.blocks += [
                    Block("strip", strip[None]) for strip in strips if len(strip) > 2
                ]
        elif count and name not in ("camera", "material"):
            skipped[f"'{name}' elements"] = count
    body.finish()
    content.warnings += left_out(skipped)
    return content
