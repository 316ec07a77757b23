"""What a reader finds in a file: points, and blocks of cells with their groups."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array

# Our name, the dimension and the number of vertices, by how the files' names for a kind begin.
_KINDS = {
    r"vertex|point|polyvertex": ("vertex", 0, 1),
    r"line|polyline|edge|curve|interval": ("interval", 1, 2),
    r"tri(?!hedron)": ("triangle", 2, 3),
    r"quad": ("quadrilateral", 2, 4),
    r"tet": ("tetrahedron", 3, 4),
    r"pyramid": ("pyramid", 3, 5),
    r"wedge|prism": ("prism", 3, 6),
    r"hex": ("hexahedron", 3, 8),
}
# Cell data that holds group numbers, most likely first. Failing these, any whole numbers serve.
_TAGS = r".*(physical|medit:ref|name_to_read|tag|region|subdomain|material|marker|label).*"
_NOT_TAGS = (
    r"gmsh:(geometrical|dim_tags|bounding_entities)|vtk.*|.*(partition|rank|original).*"
    r"|red|green|blue|alpha|flags"
)
_MOST_RUNS = 1000
Names = tuple[str, ...]  # of one group: its name if it has one, and its number
Groups = dict[Names, Array]


def kind_of(name: str) -> tuple[str, int, int]:
    for pattern, kind in _KINDS.items():
        if re.match(pattern, name.lower().removeprefix("vtk_lagrange_")):
            return kind
    raise InputError(f"cells of the kind '{name}' are not supported. Convert them to simplices.")


@dataclass
class Block:
    """Cells of one kind in VTK's order, corners first, with the rows that belong to each group."""

    kind: str
    cells: Array
    groups: Groups = field(default_factory=dict)


@dataclass
class Content:
    """All that a file holds. `warnings` names whatever the reader could not use.

    Attributes:
        outer: whether the whole boundary is named outer even if there are other boundaries.
    """

    points: Array
    blocks: list[Block]
    warnings: list[Notice] = field(default_factory=list)
    outer: bool = False

    def add_nodes(self, name: str, nodes: Array) -> None:
        """Add a set of nodes, which becomes a boundary."""
        self.blocks.append(Block("vertex", nodes.reshape(-1, 1), {(name,): np.arange(nodes.size)}))

    def name_all(self, name: str) -> None:
        """Make a group of all cells."""
        for block in self.blocks:
            block.groups[name,] = np.arange(len(block.cells))


@dataclass
class Raw:
    """Cells of one kind in VTK's order: all of them, or this rank's blocks."""

    cell_type: str
    points: Array
    cells: Array
    regions: Groups = field(default_factory=dict)  # a flag a cell
    boundaries: Groups = field(default_factory=dict)  # node numbers
    warnings: list[Notice] = field(default_factory=list)


def by_value(tags: Array, names: Mapping[int, str] | None = None) -> Groups:
    """The rows of each value of `tags`, under its name and its number."""
    values = np.unique(tags).astype(int).tolist()
    names = names or {}
    return {(*filter(None, [names.get(v)]), str(v)): np.flatnonzero(tags == v) for v in values}


def tag_array(arrays: Mapping[str, Array], warnings: list[Notice]) -> str | None:
    """Which of a file's cell arrays numbers its groups. Any rivals are named in `warnings`."""
    whole = [
        name
        for name, a in arrays.items()
        if a.size == len(a)
        and not re.fullmatch(_NOT_TAGS, name.lower())
        and (a == np.rint(a)).all()
        and len(np.unique(a)) <= 4096
    ]
    likely = [name for name in whole if re.fullmatch(_TAGS, name.lower())]
    integers = [name for name in whole if arrays[name].dtype.kind in "iu"]
    few = [name for name in whole if 1 < len(np.unique(arrays[name])) <= 64]
    chosen, *others = [*dict.fromkeys(likely + integers)] or few or [""]
    if others:
        warnings.append(notice("rival-group-arrays", chosen=chosen, others=others))
    return chosen or None


def left_out(counts: Mapping[str, int]) -> list[Notice]:
    """A warning for the entries of a file that are no cells of a mesh, by their kinds."""
    listed = ", ".join(f"{kind} ({count})" for kind, count in counts.items())
    return [notice("unsupported-entries", entries=listed)] if counts else []


def spare_nodes(content: Content) -> list[Notice]:
    """A warning of many nodes in no cell: in a format with no counts, all that shows a cut."""
    spare = np.ones(len(content.points), dtype=bool)
    for block in content.blocks:
        spare[block.cells] &= block.kind == "vertex"
    if spare.sum() <= max(2, 0.02 * len(spare)):
        return []
    return [notice("unused-nodes", count=spare.sum(), total=len(spare))]


def blocks_of(
    codes: Array, sizes: Array, nodes: Array, groups: Groups, kind: Callable[[int, int], str]
) -> list[Block]:
    """Blocks from cells of mixed kinds, whose `nodes` are laid end to end.

    `kind` names a cell by its code and its number of nodes, or gives "" for one to pass over.
    """
    if sizes.min(initial=0) < 0 or sizes.sum() != len(nodes) or len(sizes) != len(codes):
        raise InputError("its cells do not match their lists of nodes. Export it again.")
    starts = np.cumsum(sizes) - sizes
    keys = codes.astype(np.int64) << 32 | sizes
    runs = np.split(np.arange(len(keys)), np.flatnonzero(np.diff(keys)) + 1) if len(keys) else []
    if len(runs) > _MOST_RUNS:  # otherwise the cells keep the file's order
        runs = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    run_of = np.zeros(len(keys), int)
    row_of = np.zeros(len(keys), int)
    blocks = []
    for k, rows in enumerate(runs):
        run_of[rows] = k
        row_of[rows] = np.arange(len(rows))
        size = int(sizes[rows[0]])
        cells = nodes[starts[rows, None] + np.arange(size)]
        blocks.append(Block(kind(int(codes[rows[0]]), size), cells))
    for names, rows in groups.items():
        for k in np.unique(run_of[rows]):
            blocks[k].groups[names] = row_of[rows[run_of[rows] == k]]
    return [block for block in blocks if block.kind]


def check_arrays(points: Array, cells: Array, node_count: int) -> None:
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not (np.abs(points) < 1e20).all():
        raise InputError("some coordinates are missing, absurd or not finite. Export it again.")
    if cells.size and not 0 <= cells.min() <= cells.max() < node_count:
        raise InputError("some cells refer to nodes that do not exist. Export it again.")


def mirrored(block: Block) -> Block:
    """A solid with its corners the other way round, as VTK's prisms and Netgen's solids need.

    That decides the order of the tetrahedra that it is split into, on which checkpoints rely.
    """
    orders = {
        "prism": [0, 2, 1, 3, 5, 4],
        "pyramid": [0, 3, 2, 1, 4],
        "hex": [0, 3, 2, 1, 4, 7, 6, 5],
    }
    order = orders.get(block.kind, [])
    return (
        replace(block, cells=block.cells[:, order]) if len(order) == block.cells.shape[1] else block
    )


def in_3d(points: Array) -> Array:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def joined(pieces: Sequence[Content], weld: bool) -> Content:
    """Pieces with nodes of their own, as one. With `weld`, they share the nodes that coincide."""
    if len(pieces) == 1:
        return pieces[0]
    for piece in pieces:
        for block in piece.blocks:
            check_arrays(piece.points, block.cells, len(piece.points))
    sizes = [len(piece.points) for piece in pieces]
    points = np.vstack([np.zeros((0, 3)), *(in_3d(piece.points) for piece in pieces)])
    blocks = [
        replace(block, cells=block.cells + first)
        for piece, first in zip(pieces, np.cumsum([0, *sizes]), strict=False)
        for block in piece.blocks
    ]
    warnings = [*dict.fromkeys(text for piece in pieces for text in piece.warnings)]
    whole = Content(points, blocks, warnings)
    return welded(whole, sizes) if weld else whole


def welded(content: Content, sizes: Sequence[int]) -> Content:
    """Join pieces, which have the next `sizes` points each, where they have a node in one place."""
    points = content.points + 0.0
    piece = np.repeat(np.arange(len(sizes)), sizes)
    piece = np.pad(piece, (0, len(points) - len(piece)))
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    shared = np.bincount(place, piece != piece[first[place]])[place] > 0
    number = np.where(shared, first[place], np.arange(len(points)))
    for block in content.blocks:
        check_arrays(points[:0], block.cells, len(points))
        block.cells = number[block.cells]
    return content
