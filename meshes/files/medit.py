"""Medit's .mesh files, as Mmg, FreeFEM, CGAL and gmsh write them. References become groups."""

import re

import numpy as np

from ..notices import notice
from .raw import Block, Content, by_value, kind_of, left_out
from .source import cut_short, numbers

_CELLS = (
    r"(edges|triangles|quadrilaterals|tetrah?edra|pyramids|prisms|pentah?edra|hexah?edra)([pq]\d)?"
)
# What only guides a remesher.
_HINTS = (
    r"mesh.*|dimension|end|corners|ridges|required.*|normal.*|tangent.*|.*geom.*|.*ordering"
    r"|identifier|boundingbox|angle.*|subdomain.*"
)


def read_medit(text: str) -> Content:
    _, *parts = re.split(r"(?<!\S)([a-z]\w+)(?!\S)", re.sub(r'#.*|"[^"]*"', " ", text).lower())
    sections = [(name, body.split()) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    dim = next((int(words[0]) for name, words in sections if name == "dimension"), 3)
    content = Content(np.zeros((0, 3)), [])
    skipped = {}
    marks = np.zeros(0)
    for name, (first, *words) in ((name, words or ["0"]) for name, words in sections):
        if not (name == "vertices" or re.fullmatch(_CELLS, name)):
            if not re.fullmatch(_HINTS, name) and first != "0":
                skipped[name] = int(first)
            continue
        kind = re.sub("penta.*", "prism", name)
        count = int(first)
        width = 1 + (dim if name == "vertices" else kind_of(kind)[2])
        if name[-1].isdigit():  # of higher order
            width = max(width, len(words) // max(count, 1))
        if len(words) != count * width:
            raise cut_short(f"it announces {count} {name}, but holds {len(words) / width:g}")
        table = numbers(words, float if name == "vertices" else int).reshape(count, width)
        if name != "vertices":
            content.blocks.append(Block(kind, table[:, :-1] - 1, by_value(table[:, -1])))
        elif len(content.points):
            raise cut_short("it holds two meshes, one after the other")
        else:
            content.points, marks = table[:, :-1], table[:, -1]
    # Where faces or edges are listed, the references of vertices only repeat theirs.
    if (
        len({kind_of(b.kind)[1] for b in content.blocks if len(b.cells)}) == 1
        and len(np.unique(marks)) > 1
    ):
        content.blocks.append(Block("vertex", np.arange(len(marks))[:, None], by_value(marks)))
        content.outer = True
    content.warnings = left_out(skipped)
    if "end" not in dict(sections):
        content.warnings.append(notice("missing-end"))
    return content
