"""What a reader finds in a file, and its reduction to cells of one kind."""

import re
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..parallel import Array
from ..topology import faces_of, fingerprints, to_simplices

# Our name, the dimension and the number of vertices, by how the files' names for a kind begin.
_KINDS = {
    r"vertex|point|polyvertex": ("vertex", 0, 1),
    r"line|polyline|edge|curve": ("interval", 1, 2),
    r"tri": ("triangle", 2, 3),
    r"quad": ("quadrilateral", 2, 4),
    r"tet": ("tetrahedron", 3, 4),
    r"pyramid": ("pyramid", 3, 5),
    r"wedge|prism": ("prism", 3, 6),
    r"hex": ("hexahedron", 3, 8),
}
STRAIGHTENED = "The mesh has cells of higher order. Their edges were straightened."
Names = tuple[str, ...]  # of one group: its name if it has one, and its number


def kind_of(name: str) -> tuple[str, int, int]:
    for pattern, kind in _KINDS.items():
        if re.match(pattern, name.lower().removeprefix("vtk_lagrange_")):
            return kind
    raise InputError(f"cells of the kind '{name}' are not supported. Convert them to simplices.")


@dataclass
class Block:
    """Cells of one kind, with the rows that belong to each group."""

    kind: str
    cells: Array
    groups: dict[Names, Array] = field(default_factory=dict)


@dataclass
class Raw:
    """Cells of one kind in VTK's order: all of them, or this rank's blocks."""

    cell_type: str
    points: Array
    cells: Array
    regions: dict[Names, Array] = field(default_factory=dict)  # a flag a cell
    boundaries: dict[Names, Array] = field(default_factory=dict)  # node numbers
    warnings: list[str] = field(default_factory=list)


def by_value(tags: Array, names: dict[int, str]) -> dict[Names, Array]:
    """The rows of each value of `tags`, under its name and its number."""
    values = np.unique(tags).astype(int).tolist()
    return {(*filter(None, [names.get(v)]), str(v)): np.flatnonzero(tags == v) for v in values}


def check_arrays(points: Array, cells: Array, node_count: int) -> None:
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise InputError("some coordinates are missing or not finite. Export it again.")
    if cells.size and not 0 <= cells.min() <= cells.max() < node_count:
        raise InputError("some cells refer to nodes that do not exist. Export it again.")


def reduce(points: Array, blocks: list[Block]) -> Raw:
    """The cells of the highest dimension. Groups of a lower one become boundaries."""
    kinds = [(kind_of(block.kind), block) for block in blocks if len(block.cells)]
    top = max((dim for (_, dim, _), _ in kinds), default=0)
    if not top:
        raise InputError("it holds no cells. Mesh the geometry before you save it.")
    points, warnings = np.asarray(points, dtype=float), []
    types = {name for (name, dim, _), _ in kinds if dim == top}
    split = len(types) > 1 or bool(types & {"prism", "pyramid"})
    parts: list[Array] = []
    members: dict[Names, list[Array]] = {}
    sides: dict[Names, list[Array]] = {}
    for (name, dim, corners), block in kinds:
        cells = np.asarray(block.cells, dtype=np.int64)
        if cells.ndim != 2 or cells.shape[1] < corners:
            raise InputError(f"a {name} has too few nodes. Export it again.")
        check_arrays(points, cells, len(points))
        if dim == top and cells.shape[1] > corners:
            warnings = [STRAIGHTENED]
        cells = cells[:, :corners]
        if dim < top:
            for names, rows in block.groups.items():
                sides.setdefault(names, []).append(cells[rows].ravel())
            continue
        cells, parents = (
            to_simplices(name, cells, points) if split else (cells, np.arange(len(cells)))
        )
        for names, rows in block.groups.items():
            before = sum(map(len, parts))
            members.setdefault(names, []).append(before + np.flatnonzero(np.isin(parents, rows)))
        parts.append(cells)
    cell_type = ("triangle" if top == 2 else "tetrahedron") if split else min(types)
    if split:
        warnings.append(f"The mesh's cells ({', '.join(sorted(types))}) were split into simplices.")
    # MSH 2.2 lists a cell once for each group that it is in.
    cells = np.concatenate(parts)
    _, first, copy_of = np.unique(fingerprints(cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    regions = {n: np.isin(kept, first[copy_of[np.concatenate(r)]]) for n, r in members.items()}
    boundaries = {names: np.unique(np.concatenate(nodes)) for names, nodes in sides.items()}
    raw = Raw(cell_type, points, cells[kept], regions, boundaries, warnings)
    _look_over(raw)
    return raw


def _look_over(raw: Raw) -> None:
    if not raw.boundaries:
        faces, _, count = faces_of(raw.cell_type, raw.cells)
        raw.boundaries = {("outer",): np.unique(faces[count == 1])}
    used = raw.points[np.unique(raw.cells)]
    if twins := int((~np.diff(used[np.lexsort(used.T)], axis=0).any(axis=1)).sum()):
        raw.warnings.append(
            f"{twins} nodes of the mesh coincide with others, and cells cannot cross between them. "
            "Merge them, unless that is meant."
        )
