"""From all that a file holds to cells of one kind, with regions and boundaries."""

from collections import Counter

import numpy as np

from ..cells import DIMENSION, VTK_ORDER, twisted
from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array
from ..topology import faces_of, fingerprints, to_simplices
from .polygons import simplified, with_cells
from .raw import Block, Groups, Names, Raw, check_arrays, kind_of

_ENTITIES = "point", "curve", "surface"


def collapsed(cells: Array) -> Array:
    """A flag for each cell that lists a node twice, as a wedge that is stored as a brick does."""
    return ~np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)


def _by_dimension(points: Array, blocks: list[Block], warnings: list[Notice]) -> list[list[Block]]:
    """The blocks of each dimension up to the highest, with our names and only their corners."""
    found: dict[int, list[Block]] = {}
    curved = set()
    for block in (block for block in blocks if len(block.cells)):
        cells = np.asarray(block.cells, dtype=np.int64)
        if cells.ndim != 2:
            raise InputError(f"its {block.kind} cells are not a table of nodes. Export it again.")
        check_arrays(points[:0], cells, len(points))
        block = simplified(Block(block.kind, cells, block.groups), points)
        name, dim, corners = kind_of(block.kind)
        if block.cells.shape[1] < corners:
            raise InputError(f"a {name} has too few nodes. Export it again.")
        if len(block.cells):
            if block.cells.shape[1] > corners:
                curved.add(dim)
            found.setdefault(dim, []).append(Block(name, block.cells[:, :corners], block.groups))
    if not (top := max(found, default=0)):
        raise InputError("it holds no cells. Mesh the geometry before you save it.")
    if top in curved:
        warnings.append(notice("curved-cells"))
    return [found.get(dim, []) for dim in range(top + 1)]


def _check_twists(points: Array, blocks: list[Block], warnings: list[Notice]) -> None:
    bad = [
        block.cells[twisted(points, block.cells[:, VTK_ORDER[block.kind]])]
        for block in blocks
        if block.kind in ("quadrilateral", "hexahedron")
    ]
    if count := sum(map(len, bad)):
        place = points[np.concatenate(bad)[0]].mean(axis=0).round(3).tolist()
        if 2 * count > sum(len(block.cells) for block in blocks):
            raise InputError(
                f"{count} cells are twisted or far from convex, one near {place}. List each cell's "
                "nodes in the order of the format."
            )
        warnings.append(notice("twisted-cells", count=count, place=place))


def _of_one_kind(points: Array, blocks: list[Block], warnings: list[Notice]) -> list[Block]:
    kinds = {block.kind for block in blocks}
    if kinds <= {"interval", "triangle", "tetrahedron"}:
        return blocks
    kinds |= {f"collapsed {block.kind}" for block in blocks if collapsed(block.cells).any()}
    if kinds in ({"quadrilateral"}, {"hexahedron"}):
        return blocks
    warnings.append(notice("mixed-cells", kinds=", ".join(sorted(kinds))))
    parts = []
    for block in blocks:
        cells, parents = to_simplices(block.kind, block.cells, points)
        whole = ~collapsed(cells)
        kind = "triangle" if cells.shape[1] == 3 else "tetrahedron"
        parts.append(with_cells(block, kind, cells[whole], parents[whole]))
    return parts


def _gathered(members: list[tuple[Names, Array]]) -> Groups:
    """The members of each group. A name that several groups share stands for their union."""
    parts: dict[Names, list[Array]] = {}
    for names, rows in members:
        parts.setdefault(names, []).append(rows)
    uses = Counter(name for names in parts for name in names)
    groups = dict[Names, list[Array]]()
    for names, rows_list in parts.items():
        *words, last = names
        words = [
            f"name {word}" if word.isdecimal() and word != last and uses[word] > 1 else word
            for word in words
        ]
        own = tuple(dict.fromkeys([*(word for word in words if uses[word] < 2), last]))
        for key in (own, *((word,) for word in words if word not in own)):
            groups.setdefault(key, []).extend(rows_list)
    return {names: np.unique(np.concatenate(rows)) for names, rows in groups.items()}


def _boundaries(lower: list[list[Block]], used: Array, warnings: list[Notice]) -> Groups:
    """Groups of lower dimensions. One whose name a higher one has is renamed, as in "curve 1"."""
    boundaries = Groups()
    taken = dict[str, Array]()
    apart = []
    for dim, blocks in reversed(list(enumerate(lower))):
        members = [
            (names, b.cells[rows].ravel()) for b in blocks for names, rows in b.groups.items()
        ]
        for names, nodes in _gathered(members).items():
            nodes = nodes[used[nodes]]
            if not len(nodes):
                apart.append(names[0])
            elif not all(np.array_equal(taken.get(name, []), nodes) for name in names):
                names = tuple(f"{_ENTITIES[dim]} {n}" if n in taken else n for n in names)
                boundaries[names] = nodes
                taken.update(dict.fromkeys(names, nodes))
        if dim and (loose := sum(int((~used[b.cells]).any(axis=1).sum()) for b in blocks)):
            warnings.append(notice("loose-cells", count=loose, dim=dim, top=len(lower)))
    if apart:
        warnings.append(notice("detached-groups", groups=apart))
    return boundaries


def reduce(points: Array, blocks: list[Block], outer: bool = False) -> Raw:
    """The cells of the highest dimension. Groups of a lower one become boundaries."""
    points = np.asarray(points, dtype=float)
    warnings = list[Notice]()
    check_arrays(points, points[:0], 0)
    *lower, top = _by_dimension(points, blocks, warnings)
    _check_twists(points, top, warnings)
    top = _of_one_kind(points, top, warnings)
    firsts = np.cumsum([0, *(len(block.cells) for block in top)])
    members = [
        (n, k + rows) for b, k in zip(top, firsts, strict=False) for n, rows in b.groups.items()
    ]
    # MSH 2.2 lists a cell once for each group that it is in, and pieces repeat their ghost cells.
    cells = np.concatenate([block.cells for block in top])
    if not len(cells):
        raise InputError("every cell of it is flat. Check its nodes.")
    _, first, copy_of = np.unique(fingerprints(cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    used = np.zeros(len(points), dtype=bool)
    used[cells] = True
    regions = {n: np.isin(kept, first[copy_of[r]]) for n, r in _gathered(members).items() if len(r)}
    boundaries = _boundaries(lower, used, warnings)
    raw = Raw(top[0].kind, points, cells[kept], regions, boundaries, warnings)
    _look_over(raw, points[used], outer)
    return raw


def _look_over(raw: Raw, used: Array, outer: bool) -> None:
    faces, _, count = faces_of(raw.cell_type, raw.cells)
    if not raw.boundaries or (outer and not any("outer" in names for names in raw.boundaries)):
        raw.boundaries["outer",] = np.unique(faces[count == 1])
    if count.max() > 2 and np.count_nonzero(np.ptp(used, axis=0)) <= DIMENSION[raw.cell_type]:
        raw.warnings.append(
            notice(
                "overlapping-cells",
                count=(count > 2).sum(),
                place=raw.points[faces[count.argmax(), 0]].round(3).tolist(),
            )
        )
    if twins := int((~np.diff(used[np.lexsort(used.T)], axis=0).any(axis=1)).sum()):
        raw.warnings.append(notice("coincident-nodes", count=twins))
