"""The rarer formats, which meshio reads. It can drop cells unasked, so they are counted apart."""

import io
import re
import struct
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..notices import notice
from ..parallel.libraries import load_h5py
from .raw import Block, Content, Groups, by_value, tag_array
from .source import Source

# Medit's codes for edges, faces and solids, of first and of second order.
_MEDIT_CELLS = 5, 6, 7, 8, 9, 10, 24, 25, 27, 30, 33, 49, 86, 87


def check_count(content: Content, declared: int) -> None:
    """Refuse a file of which the reader gave fewer cells than it announces."""
    if (found := sum(len(block.cells) for block in content.blocks)) < declared:
        raise InputError(
            f"it announces {declared} cells, but only {found} could be read. If it is complete, "
            "save it as .vtu or .msh."
        )


def _sum_of(pattern: str) -> Callable[[Path], int]:
    """Add up the numbers that a pattern captures. A match with no number counts once."""
    return lambda path: sum(
        int(n or 1) for n in re.findall(pattern, path.read_text("latin-1"), re.M | re.I)
    )


def _in_binary_medit(path: Path) -> int:
    data = path.read_bytes()
    order = "<" if data[0] else ">"
    version = struct.unpack_from(f"{order}i", data, 4)[0]
    layout = order + {3: "iqi", 4: "iqq"}.get(version, "iii")
    place = 8
    count = 0
    while place + struct.calcsize(layout) <= len(data):
        code, following, rows = struct.unpack_from(layout, data, place)
        if code in _MEDIT_CELLS:
            count += rows
        place = following if following > place else len(data)
    return count


def cells_in_med(path: Path) -> int:
    counts: list[int] = []

    def note(name: str, data: Any) -> None:
        if re.fullmatch(r"ENS_MAA/.*/MAI/\w+/NOD", name):
            counts.append(int(data.attrs["NBR"]))

    # From memory, since meshio leaves the file open with a lock of its own.
    with load_h5py().File(io.BytesIO(path.read_bytes())) as file:
        file.visititems(note)
    return sum(counts)


def _in_tetgen(path: Path) -> int:
    return int(re.sub("#.*", "", path.with_suffix(".ele").read_text("latin-1")).split()[0])


_COUNTS = {
    "avsucd": _sum_of(r"\A(?:\s*#.*\n)*\s*\d+\s+(\d+)"),
    "dolfin-xml": _sum_of(r"<(?:interval|triangle|tetrahedron)\s()"),
    "flac3d": _sum_of(r"^[ZF]\s+[A-Z]\d+\s()"),
    "med": cells_in_med,
    "medit": _in_binary_medit,
    "su2": _sum_of(r"^\s*(?:NELEM|MARKER_ELEMS)\s*=\s*(\d+)"),
    "tecplot": _sum_of(r"\b(?:E|ELEMENTS)\s*=\s*(\d+)"),
    "tetgen": _in_tetgen,
}


def meshio_format(name: str) -> str | None:
    import meshio

    endings = "".join(Path(name).suffixes[-2:]), Path(name).suffix
    return next(
        (
            meshio.extension_to_filetypes[e][0]
            for e in endings
            if e in meshio.extension_to_filetypes
        ),
        None,
    )


def _content(mesh: Any) -> Content:
    content = Content(np.asarray(mesh.points, dtype=float), [])
    arrays = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items()}
    tags = tag_array(arrays, content.warnings)
    labels = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    for k, cells in enumerate(mesh.cells):
        groups = Groups()
        if tags:
            names = {int(v[0]): n for n, v in labels.items() if len(v) == 2 and v[1] == cells.dim}
            groups = by_value(mesh.cell_data[tags][k].ravel(), names)
            for family, titles in getattr(mesh, "cell_tags", {}).items():  # MED's groups
                for title in titles if (str(family),) in groups else ():
                    rows = groups[str(family),]
                    groups[title,] = np.concatenate([groups.get((title,), rows[:0]), rows])
        for name, sets in mesh.cell_sets.items():
            if name not in labels and sets[k] is not None:
                groups[name,] = np.asarray(sets[k], dtype=int)
        content.blocks.append(
            Block(cells.type, cells.data, {n: r for n, r in groups.items() if len(r)})
        )
    for name, nodes in mesh.point_sets.items():
        content.add_nodes(name, np.asarray(nodes))
    if titles := [title for family in getattr(mesh, "point_tags", {}).values() for title in family]:
        content.warnings.append(notice("ignored-node-groups", groups=titles))
    return content


def read_with_meshio(source: Source, file_format: str) -> Content:
    load_h5py()
    import meshio

    with source.alone() as unpacked:
        path = unpacked if source.packed else source.path  # TetGen needs the file beside it
        try:
            content = _content(meshio.read(path, file_format))
        except ImportError as error:
            raise InputError(
                f"this format needs a further package: pip install {error.name}"
            ) from None
        except SystemExit:
            raise ValueError(f"meshio does not take it for the format {file_format}") from None
        if declared := file_format in _COUNTS and _COUNTS[file_format](path):
            check_count(content, declared)
            return content
    kinds = Counter[str]()
    for block in content.blocks:
        kinds[block.kind] += len(block.cells)
    found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
    content.warnings.append(notice("unchecked-format", found=found))
    return content
