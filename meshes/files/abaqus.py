"""Abaqus and CalculiX input files: parts, instances, sets and surfaces."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array
from ..topology import faces_of
from .raw import Block, Content, joined, kind_of, left_out, spare_nodes
from .source import Source, check_labels, cut_short, numbers, rows_of

# By the family of an element's type, whatever its physics: its kind for each number of nodes.
_FAMILIES = {
    r"(?:C|DC|DCC|AC|EC|EMC|FC|Q|QC|COH|GK)3D|SC|CSS": {
        **dict.fromkeys((4, 10), "tetrahedron"),
        **dict.fromkeys((5, 13), "pyramid"),
        **dict.fromkeys((6, 15), "prism"),
        **dict.fromkeys((8, 20, 27), "hexahedron"),
    },
    r"CP[SE]G?|(?:C|CG|DC|DCC|AC)AX|(?:DC|DCC|AC|COH|EMC)2D|(?:M|R|SFM|F)3D|DS|STRI|S": {
        **dict.fromkeys((3, 6), "triangle"),
        **dict.fromkeys((4, 8, 9), "quad"),
    },
    r"T[23]D|(?:DC|DCC|AC)1D|R2D|RB[23]D": dict.fromkeys((2, 3), "line"),
}
# The corners of the faces S1, S2, … of each kind.
_FACES = {
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetrahedron": "012 031 132 230",
    "pyramid": "0123 041 142 243 340",
    "prism": "012 354 0341 1452 2530",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_GENERATORS = "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT"
Rows = list[list[str]]
Options = dict[str, str]
Members = list[tuple[str, Array]]  # labels, each with its instance, or "" for the set's own part


@dataclass
class _Part:
    """A part, an instance of one, or the model outside them all. Names are in upper case."""

    labels: list[Array] = field(default_factory=list)
    points: list[Array] = field(default_factory=list)
    elements: list[tuple[str, Array]] = field(default_factory=list)  # a label and nodes a row
    sets: dict[tuple[str, str], Members] = field(default_factory=dict)  # by keyword and name
    surfaces: list[tuple[str, str, Members]] = field(default_factory=list)  # name, face, elements
    placement: Rows = field(default_factory=list)

    def copy(self, placement: Rows) -> "_Part":
        sets = {key: [*members] for key, members in self.sets.items()}
        lists = [*self.labels], [*self.points], [*self.elements]
        return _Part(*lists, sets, [*self.surfaces], placement)


def _lines(source: Source, depth: int = 0) -> Iterator[str]:
    """Those that count, with included files in their places."""
    if depth > 8:
        raise InputError("its files include each other in a circle. Remove that *INCLUDE.")
    lines = (line.strip() for line in source.text().split("\n"))
    text = "\n".join(line for line in lines if line and not line.startswith("**"))
    # A keyword's line goes on after a comma, if an option follows.
    for line in re.sub(r"(?m)^(\*.*,)\n(?=[A-Za-z][^\n,]*=)", r"\1", text).split("\n"):
        name = line[:1] == "*" and re.search(r'(?i),\s*INPUT\s*=\s*("[^"]*"|[^,]*)', line)
        if not re.match(r"(?i)\*\s*INCLUDE", line):
            yield line
        if name and re.match(r"(?i)\*\s*(INCLUDE|NODE|ELEMENT)\s*,", line):
            yield from _lines(source.beside(name[1]), depth + 1)


def _sections(source: Source) -> Iterator[tuple[str, Options, Rows]]:
    for section in ("\n" + "\n".join(_lines(source))).split("\n*")[1:]:
        head, *lines = section.split("\n")
        keyword, *pairs = (
            word.partition("=") for word in re.findall(r'(?:"[^"]*"|[^,])+', head + ", ")
        )
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield (
            keyword[0].replace(" ", "").upper(),
            options,
            [line.rstrip(", ").split(",") for line in lines],
        )


def _element_kind(name: str) -> tuple[str, int]:
    """The kind of cell and its number of nodes; "" for springs, masses and the like."""
    if beam := re.match(r"(?:B|PIPE)[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    for family, kinds in _FAMILIES.items():
        found = re.match(rf"(?:{family})(\d+)", name.replace("STRI65", "STRI6"))
        if found and int(found[1]) in kinds:
            return kinds[int(found[1])], int(found[1])
    return "", 0


def _element_table(rows: Rows, name: str, size: int) -> Array:
    widths = [len(row) for row in rows]
    if min(widths, default=size + 1) > size and (size < 10 or len(set(widths)) < 2):
        return numbers([row[: size + 1] for row in rows], int).reshape(-1, size + 1)
    ends = np.cumsum(widths)  # an element goes on over several lines
    if ends[-1] % (size + 1) or (ends % (size + 1) == 0).sum() != ends[-1] // (size + 1):
        raise cut_short(f"some {name} elements do not have {size} nodes")
    return numbers([word for row in rows for word in row], int).reshape(-1, size + 1)


def _coordinates(rows: Rows, system: str) -> Array:
    points = numbers(
        [[word.strip() or "0" for word in (*row[1:4], "", "", "")[:3]] for row in rows]
    )
    r, theta, z = points.reshape(-1, 3).T
    if system not in ("C", "S"):
        return points.reshape(-1, 3)
    if system == "S":  # the second angle is the latitude
        r, z = r * np.cos(np.radians(z)), r * np.sin(np.radians(z))
    return np.column_stack([r * np.cos(np.radians(theta)), r * np.sin(np.radians(theta)), z])


def _system(rows: Rows) -> tuple[Array, Array]:
    """The origin a and the axes of *SYSTEM, whose x points to b and whose x-y plane holds c."""
    first, second = ([word.strip() or "0" for word in row] for row in (*rows, [], [])[:2])
    a, b, c = numbers([*(first + ["0"] * 6)[:6], *(second + ["0"] * 3)[:3]]).reshape(3, 3)
    if len(first) < 4:
        return a, np.eye(3)
    z = np.cross(b - a, c - a) if second else np.array([0, 0, 1.0])
    y = np.cross(z, b - a)
    axes = np.array([np.cross(y, z), y, z])
    return a, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(points: Array, placement: Rows) -> Array:
    """An instance is shifted, and then turned about the axis from a to b."""
    shift, turn = (
        numbers([word.strip() or "0" for word in (*row, *[""] * 7)[:7]])
        for row in (*placement, [], [])[:2]
    )
    points = points + shift[:3]
    a, b = turn[:6].reshape(2, 3)
    angle = np.radians(turn[6])
    if not angle:
        return points
    axis = (b - a) / np.linalg.norm(b - a)
    arm = points - a
    along = np.outer(arm @ axis, axis)
    return a + along + np.cos(angle) * (arm - along) + np.sin(angle) * np.cross(axis, arm)


class _Model:
    """What the keywords so far have defined."""

    def __init__(self) -> None:
        self.top = self.part = _Part()
        self.parts, self.instances = dict[str, _Part](), dict[str, _Part]()
        self.spelling = dict[tuple[str, str], str]()
        self.used = set[str]()
        self.system = _system([])
        self.pending = list[tuple[_Part, str, str, Rows]]()
        self.skipped = Counter[str]()
        self.warnings = list[Notice]()

    def name(self, kind: str, text: str) -> str:
        self.spelling.setdefault((kind, text.upper()), text)
        return text.upper()

    def members(self, keyword: str, words: list[str], instance: str) -> Members:
        """The labels that entries stand for: numbers or other sets, perhaps of an instance."""
        words = [word.strip().strip('"').upper() for word in words]
        found = [(instance, numbers([word for word in words if word.isdecimal()], int))]
        for word in (word for word in words if word and not word.isdecimal()):
            owner, _, rest = word.partition(".")
            if owner not in self.instances or not rest:
                owner = instance
                rest = word
            if rest.isdecimal():
                found.append((owner, numbers([rest], int)))
            elif (keyword, rest) in (sets := self.instances.get(owner, self.part).sets):
                found += [(other or owner, labels) for other, labels in sets[keyword, rest]]
            else:
                raise cut_short(f"it refers to the {keyword} {word}, which it does not define")
        return _merged(found)

    def extend(self, keyword: str, name: str | None, members: Members) -> None:
        if name:
            self.part.sets.setdefault((keyword, self.name(keyword, name)), []).extend(members)

    def read(self, keyword: str, options: Options, rows: Rows) -> None:
        part = self.part
        name = self.name(keyword, options.get("NAME", ""))
        if keyword == "PART":
            self.part = self.parts[name] = _Part()
        elif keyword == "INSTANCE":
            original = options.get("PART", "").upper()
            if original not in self.parts or name in self.instances:
                raise InputError(
                    f"the instance {name} is repeated, or its part is missing. Mend that."
                )
            self.used.add(original)
            self.part = self.instances[name] = self.parts[original].copy(rows)
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            self.finish_part()
        elif keyword == "NODE":
            part.labels.append(numbers([row[0] for row in rows], int))
            local = _coordinates(rows, options.get("SYSTEM", "R").upper())
            part.points.append(self.system[0] + local @ self.system[1])
            self.extend("NSET", options.get("NSET"), [("", part.labels[-1])])
        elif keyword == "ELEMENT":
            self.read_elements(options.get("TYPE", "").upper(), options.get("ELSET"), rows)
        elif keyword in ("NSET", "ELSET"):
            self.read_set(keyword, options, rows)
        elif keyword == "SURFACE":
            self.pending.append((part, name, options.get("TYPE", "ELEMENT").upper(), rows))
        elif keyword in ("TIE", "CONTACTPAIR"):
            self.warnings.append(notice("ignored-ties"))
        elif keyword == "SYSTEM":
            self.system = _system(rows)
        elif keyword in _GENERATORS:
            raise InputError(
                f"*{keyword} is not supported. Write out the nodes and elements, as CAE does."
            )

    def finish_part(self) -> None:
        """Its surfaces come last, as they may name sets that follow them."""
        for part, name, kind, rows in self.pending:
            if part is self.part:
                self.read_surface(name, kind, rows)
        self.part = self.top

    def read_elements(self, name: str, elset: str | None, rows: Rows) -> None:
        kind, size = _element_kind(name)
        table = _element_table(rows, name, size)
        self.part.elements.append((kind, table))
        self.extend("ELSET", elset, [("", table[:, 0])])
        if not kind:
            self.skipped[f"{name} elements"] += len(rows)
        elif "AX" in name and name != "CAX4P":  # which is meshio's name for any quadrilateral
            self.warnings.append(notice("axisymmetric-elements"))

    def read_set(self, keyword: str, options: Options, rows: Rows) -> None:
        instance = options.get("INSTANCE", "").upper()
        if "GENERATE" in options:
            spans = numbers([(*row, "1")[:3] for row in rows], int).reshape(-1, 3)
            part = self.instances.get(instance, self.part)
            known = np.concatenate(
                [spans[:0, 0], *(part.labels if keyword == "NSET" else _labels(part))]
            )
            members = [
                (instance, known[(a <= known) & (known <= b) & ((known - a) % max(step, 1) == 0)])
                if b - a > 1e6
                else (instance, np.arange(a, b + 1, max(step, 1)))
                for a, b, step in spans
            ]
        elif keyword == "NSET" and "ELSET" in options:
            elements = self.members("ELSET", [options["ELSET"]], instance)
            self.part.surfaces.append((self.name("SURFACE", options["NSET"]), "ALL", elements))
            members = []
        else:
            members = self.members(keyword, [word for row in rows for word in row], instance)
        self.extend(keyword, options.get(keyword), members)

    def read_surface(self, name: str, kind: str, rows: Rows) -> None:
        if kind == "NODE":
            self.extend(
                "NSET",
                self.spelling["SURFACE", name],
                self.members("NSET", [row[0] for row in rows], ""),
            )
        elif kind == "ELEMENT" and rows and all(row[0].strip() for row in rows):
            entries: dict[str, list[str]] = {}
            for row in rows:
                entries.setdefault("".join(row[1:2]).strip().upper(), []).append(row[0])
            for face, words in entries.items():
                self.part.surfaces.append((name, face, self.members("ELSET", words, "")))
        else:
            self.skipped[f"the surface {self.spelling['SURFACE', name]}"] += 1


def _labels(part: _Part) -> list[Array]:
    return [table[:, 0] for _, table in part.elements]


def _merged(members: Members) -> Members:
    """One array for each instance, so that sets of sets stay small."""
    owners = dict.fromkeys(owner for owner, _ in members)
    return [(o, np.unique(np.concatenate([a for k, a in members if k == o]))) for o in owners]


class _Piece:
    """The cells of one instance, to which groups are then added by their labels."""

    def __init__(self, part: _Part) -> None:
        self._nodes = np.concatenate([np.zeros(0, int), *part.labels])
        points = np.concatenate([np.zeros((0, 3)), *part.points])
        check_labels(self._nodes, points)
        self.content = Content(_placed(points, part.placement), [])
        self._blocks = []
        for kind, table in part.elements:
            if kind:
                cells = rows_of(self._nodes, table[:, 1:])
                if kind == "line" and cells.shape[1] == 3:  # writers differ on which is the middle
                    a, b, c = points[cells].transpose(1, 0, 2)
                    cells = cells[
                        :, [0, 2, 1] if np.abs(c - a).sum() > np.abs(b - a).sum() else [0, 1, 2]
                    ]
                self.content.blocks.append(Block(kind, cells))
                self._blocks.append((table[:, 0], self.content.blocks[-1]))

    def add(self, name: str, what: str, labels: Array) -> bool:
        """`what` is NSET, ELSET or a face of elements. Returns whether there were any."""
        if what == "NSET":
            self.content.add_nodes(name, np.flatnonzero(np.isin(self._nodes, labels)))
            return bool(self.content.blocks[-1].cells.size)
        chosen = [(block, np.flatnonzero(np.isin(own, labels))) for own, block in self._blocks]
        for block, rows in (pair for pair in chosen if len(pair[1])):
            if what == "ELSET":
                block.groups[name,] = np.union1d(block.groups.get((name,), rows), rows)
            else:
                self.content.add_nodes(name, np.unique(self._face(block, rows, what)))
        return any(len(rows) for _, rows in chosen)

    def _face(self, block: Block, rows: Array, face: str) -> Array:
        if found := re.fullmatch(r"[SE](\d)", face):
            corners = _FACES.get(block.kind, "0 1").split()[int(found[1]) - 1]
            return block.cells[rows][:, [*map(int, corners)]]
        name, dim, count = kind_of(block.kind)
        if face or dim < 3:
            return block.cells[rows]
        if {b.kind for _, b in self._blocks if kind_of(b.kind)[1] == 3} - {name} or count in (5, 6):
            raise InputError("a surface of mixed solids names no faces. Add S1, S2 and so on.")
        solids = np.concatenate([b.cells[:, :count] for _, b in self._blocks if b.kind == name])
        faces, owners, shared = faces_of(name, solids)  # with no face named, those that are free
        return faces[(shared == 1) & np.isin(solids[owners], block.cells[rows]).all(axis=1)]


def read_abaqus(source: Source) -> Content:
    model = _Model()
    for section in _sections(source):
        model.read(*section)
    if model.part is not model.top:
        raise cut_short("a part or an instance has no end")
    model.finish_part()
    placed = model.instances or model.parts
    if unused := model.instances and sorted(set(model.parts) - model.used):
        model.warnings.append(notice("unplaced-parts", parts=unused))
    parts = {**placed, "": model.top}
    pieces = {key: _Piece(part) for key, part in parts.items()}
    found = dict[str, bool]()
    outermost = {*model.top.sets, *(("SURFACE", name) for name, *_ in model.top.surfaces)}
    for key, part in parts.items():
        groups = [(name, what, members) for (what, name), members in part.sets.items()]
        if key and len(placed) > 1 and ("ELSET", key) not in outermost:
            groups.append(("", "ELSET", [("", labels) for labels in _labels(part)]))
        for name, what, members in (*groups, *part.surfaces):
            entry = what if what in ("NSET", "ELSET") else "SURFACE", name
            own = [model.spelling[entry]] if name else []
            titles = [] if key and entry in outermost else own
            if key and (len(placed) > 1 or not titles):
                owner = model.spelling["INSTANCE" if model.instances else "PART", key]
                titles = [*titles, ".".join([owner, *own])]
            for title in titles:
                added = [
                    pieces[o or key].add(title, what, labels) for o, labels in _merged(members)
                ]
                found[title] = found.get(title, False) or any(added)
    if empty := [title for title, any_member in found.items() if not any_member]:
        model.warnings.append(notice("empty-sets", sets=empty))
    content = joined([piece.content for piece in pieces.values()], weld=False)
    warnings = [*dict.fromkeys(model.warnings), *left_out(model.skipped), *spare_nodes(content)]
    return replace(content, warnings=warnings, outer=True)
