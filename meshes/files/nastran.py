"""Nastran's bulk data, in small, large or free fields. Property numbers become groups."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array
from .raw import Content, blocks_of, by_value, left_out, spare_nodes
from .source import Source, check_labels, cut_short, numbers, rows_of

# For each card, the kind of its cells, and the fewest and the most nodes.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM", "CTUBE"), ("line", 2, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3, 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), ("quad", 4, 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 5, 13)),
    "CTRIA6": ("triangle", 3, 6),
    "CQUAD8": ("quad", 4, 8),
    "CQUAD": ("quad", 4, 9),
    "CQUAD9": ("quad", 4, 9),
    "CTETRA": ("tetrahedron", 4, 10),
    "CPENTA": ("prism", 6, 15),
    "CHEXA": ("hexahedron", 8, 20),
}
Card = list[str]


def _text(source: Source, depth: int = 0) -> str:
    if depth > 8:
        raise InputError("its files include each other in a circle. Remove that INCLUDE.")
    return re.sub(
        r"""(?im)^ *INCLUDE +('[^']*'|"[^"]*"|\S+)""",
        lambda found: _text(source.beside(re.sub(r"\s*\n\s*", "", found[1])), depth + 1),
        re.sub(r"\$.*", "", source.text()),
    )


def _cards(source: Source, warnings: list[Notice]) -> Iterator[Card]:
    """Each card's name and fields, with its continuations."""
    *before, bulk = re.split(r"(?im)^ *BEGIN\b.*", _text(source))
    if len(before) > 1:
        raise InputError("it has superelements, which are not supported. Export one bulk section.")
    bulk, *after = re.split(r"(?im)^ *ENDDATA", bulk)
    if before and not after:
        raise cut_short("it has no ENDDATA")
    if late := len(re.findall(rf"(?im)^({'|'.join(_ELEMENTS)})", "".join(after))):
        warnings.append(notice("elements-after-end", count=late))
    card: Card = []
    for line in filter(str.strip, bulk.upper().expandtabs(8).split("\n")):
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = [word.strip() for word in line.split(",")[1:]]
            if len(fields) == count + 1 and not fields[-1].isdecimal():
                fields.pop()  # the mark of a continuation
        else:
            fields = [line[k : k + 64 // count].strip() for k in range(8, 72, 64 // count)]
        if head and head[0] not in "+*":
            yield from filter(None, [card])
            card = [head.rstrip("*_ ")]
        if card:
            card += fields + [""] * (count - len(fields))
    yield from filter(None, [card])


def _reals(rows: list[Card]) -> Array:
    """A blank is zero, and 1.5-3 is 1.5E-3."""
    text = re.sub(r"(?<=[\d.])(?=[+-])", "E", ",".join(word or "0" for row in rows for word in row))
    return numbers(text.split(",")).reshape(len(rows), -1) if rows else np.zeros((0, 3))


def _in_basic(points: Array, number: int, systems: dict[int, Card]) -> Array:
    """Points of a coordinate system, in the basic one."""
    if not number:
        return points
    if number not in systems:
        raise InputError(f"its coordinate system {number} is no CORD2R, C or S. Export it without.")
    name, _, parent, *fields = systems[number]
    others = {key: card for key, card in systems.items() if key != number}
    a, b, c = _in_basic(_reals([fields[:9]]).reshape(3, 3), int(parent or 0), others)
    z, y = b - a, np.cross(b - a, c - a)
    axes = np.array([np.cross(y, z), y, z])
    r, first, second = points[:, 0], *np.radians(points[:, 1:].T)
    if name == "CORD2C":
        points = np.column_stack([r * np.cos(first), r * np.sin(first), points[:, 2]])
    elif name == "CORD2S":
        ring = r * np.sin(first)
        points = np.column_stack([ring * np.cos(second), ring * np.sin(second), r * np.cos(first)])
    return a + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))


def read_nastran(source: Source) -> Content:
    warnings: list[Notice] = []
    cards = list(_cards(source, warnings))
    if any(card[0].startswith("=") for card in cards):
        raise InputError("it repeats cards with '='. Export it with every card written out.")
    grids = [card for card in cards if card[0] == "GRID"]
    systems = {int(card[1]): card for card in cards if card[0] in ("CORD2R", "CORD2C", "CORD2S")}
    default = next((card[2] for card in cards if card[0] == "GRDSET"), "") or "0"
    labels = numbers([card[1] for card in grids], int)
    points = _reals([[*c, ""][3:6] for c in grids])
    frames = numbers([card[2] or default for card in grids], int)
    for number in np.unique(frames).tolist():
        points[frames == number] = _in_basic(points[frames == number], number, systems)
    check_labels(labels, points)
    elements = [card for card in cards if card[0] in _ELEMENTS]
    names = list(_ELEMENTS)
    cells = []
    for card in elements:
        _, corners, most = _ELEMENTS[card[0]]
        middles = [word for word in card[3 + corners : 3 + most] if word.strip("0")]
        cells.append(card[3 : 3 + corners] + middles)
    nodes = rows_of(labels, numbers([word for cell in cells for word in cell], int))
    groups = by_value(numbers([card[2] or "-1" for card in elements], int))
    groups.pop(("-1",), None)
    codes = np.array([names.index(card[0]) for card in elements], int)
    sizes = np.array([*map(len, cells)], int)
    content = Content(
        points, blocks_of(codes, sizes, nodes, groups, lambda k, _: _ELEMENTS[names[k]][0])
    )
    others = (card[0] for card in cards if card[0] not in _ELEMENTS)
    skipped = Counter(
        name for name in others if re.match(r"C(?!ORD|END)|SET\d|RB[AE]|PLOTEL", name)
    )
    content.warnings = warnings + left_out(skipped) + spare_nodes(content)
    return content
