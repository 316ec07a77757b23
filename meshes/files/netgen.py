"""Netgen's own .vol files, and its neutral format."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .raw import Block, Content, blocks_of, by_value, kind_of, mirrored
from .source import Source, cut_short, numbers, take

# For each dimension, the kind of a cell by its number of nodes.
_KINDS = {
    0: {1: "vertex"},
    1: {2: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"},
    3: {
        4: "tet",
        10: "tet",
        5: "pyramid",
        13: "pyramid",
        6: "prism",
        12: "prism",
        15: "prism",
        8: "hex",
        20: "hex",
    },
}
Rows = list[list[str]]


def _rows(text: str) -> Rows:
    return [words for line in text.split("\n") if (words := line.split()) and words[0][0] != "#"]


def _blocks(
    dim: int, cells: Rows, tags: Sequence[str | int], names: Mapping[int, str]
) -> list[Block]:
    sizes = np.array([*map(len, cells)], int)
    if odd := set(sizes.tolist()) - set(_KINDS[dim]):
        raise cut_short(f"a cell of dimension {dim} has {min(odd)} nodes")
    nodes = numbers([word for cell in cells for word in cell], int) - 1
    groups = by_value(numbers(tags, int), names)
    blocks = blocks_of(sizes, sizes, nodes, groups, lambda size, _: _KINDS[dim][size])
    return [*map(mirrored, blocks)]


def read_neutral(text: str) -> Content:
    """Points, then cells and then their boundary, each after its count and led by its group."""
    rows = _rows(text)
    tables = list[Rows]()
    place = 0
    while place < len(rows):
        if len(rows[place]) > 1 or len(tables) == 3:
            raise cut_short("it holds more rows than it announces")
        tables.append(take(rows, place + 1, int(rows[place][0]), "rows"))
        place += 1 + len(tables[-1])
    content = Content(numbers(tables[0]), [])
    top = content.points.shape[-1]
    for dim, table in zip((top, top - 1), tables[1:], strict=False):
        content.blocks += _blocks(dim, [row[1:] for row in table], [row[0] for row in table], {})
    return content


def _sections(rows: Rows) -> dict[str, Rows]:
    """The rows under each keyword, after their count."""
    heads = [k for k, row in enumerate(rows) if len(row) == 1 and row[0][0].isalpha()]
    sections = {}
    for first, last in zip(heads, [*heads[1:], len(rows)], strict=True):
        name = re.sub(r"(gi|uv)$", "", rows[first][0])
        body = rows[first + 1 : last]
        counted = re.match(
            "point(s|el)|materials|bcnames|cd.names|edgeseg|surfaceel|volumeel", name
        )
        if counted and (not body or body.pop(0) != [str(len(body))]):
            raise cut_short(f"its {name} are not as many as it announces")
        sections[name] = body
    return sections


def read_vol(source: Source) -> Content:
    sections = _sections(_rows(source.text().partition("\nendmesh")[0]))
    if "points" not in sections:
        raise cut_short("it has no points")
    top = int(sections.get("dimension", [["3"]])[0][0])
    points = numbers(sections["points"])
    names = {
        dim: {int(row[0]): " ".join(row[1:]) for row in sections.get(key, [])}
        for dim, key in zip(
            range(top, -1, -1), ("materials", "bcnames", "cd2names", "cd3names"), strict=False
        )
    }
    content = Content(points, [])
    for dim, key, tag, count in ((3, "volumeelements", 0, 1), (2, "surfaceelements", 1, 4)):
        table = sections.get(key, [])
        cells = [take(row, count + 1, int(row[count]), "nodes of a cell") for row in table]
        content.blocks += _blocks(dim, cells, [row[tag] for row in table], names.get(dim, {}))
    for key in ("edgesegments", "edgesegmentsgi2", "edgesegmentsgi3"):
        table = sections.get(key, [])
        newest = key.endswith("3")
        cells = [row[:2] if newest else row[2:4] for row in table]
        tags = [int(row[6]) + 1 if newest else int(row[0 if top < 3 else -4]) for row in table]
        content.blocks += _blocks(1, cells, tags, names.get(1, {}))
    table = sections.get("pointelements", [])
    content.blocks += _blocks(0, [row[:1] for row in table], [row[1] for row in table], names[0])
    for block in content.blocks:
        if kind_of(block.kind)[1] < top - 1:  # every edge and corner has a number, and few a name
            block.groups = {
                n: r for n, r in block.groups.items() if len(n) > 1 and n[0] != "default"
            }
    return content
