"""The named groups of a mesh that we wrote, which lie in the HDF5 file of its cells.

XDMF's own sets would make ParaView show the mesh in pieces, and meshio refuse it. The attribute
`groups` lists the kind and the names of each group as JSON, and `groups/<k>` holds its members.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..domain import Domain, aliases
from ..parallel import Array, block
from .raw import Names

KEY = "groups"


def stored_form(domain: Domain) -> tuple[dict[str, str], dict[str, Array]]:
    """The attribute, and this rank's part of each dataset."""
    comm = domain.comm
    listed = []
    members = []
    for names in aliases(domain.regions):
        listed.append({"kind": "region", "names": names})
        first = block(domain.cell_count, comm).start
        members.append(first + np.flatnonzero(domain.regions[names[0]]))
    for names in aliases(domain.boundaries):
        listed.append({"kind": "boundary", "names": names})
        nodes = domain.boundaries[names[0]]
        members.append(nodes[block(len(nodes), comm)].astype(np.int64))
    return {KEY: json.dumps(listed)}, {f"{KEY}/{k}": rows for k, rows in enumerate(members)}


def has_groups(cells: Any) -> bool:
    """Whether this array is a dataset in such a file."""
    attributes = cells.file.attrs if hasattr(cells, "file") else {}
    return all(key in attributes for key in (KEY, "format", "cell_type"))


def stored_groups(cells: Any, kind: str) -> Iterator[tuple[Names, Any]]:
    """The names and the dataset of each group of a kind that lies beside these `cells`."""
    for k, group in enumerate(json.loads(cells.file.attrs[KEY]) if has_groups(cells) else ()):
        if group["kind"] == kind:
            yield tuple(group["names"]), cells.file[f"{KEY}/{k}"]
