"""The files that belong to a mesh or an image besides the one that is named."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import InputError
from .source import Source, ending_of
from .vtk import COLLECTIONS

_PAIRS = (".hdr", ".img"), (".hdr.gz", ".img.gz"), (".node", ".ele")
_XDMF = r">\s*([^<>:\n]+\.(?:h5|hdf5?))\s*:|Binary[^<>]*>\s*([^<>\n]+?)\s*<"
_REFERENCES = {
    ".geo": r"""\b(?:Include|Merge\w*|ShapeFromFile\s*[(\[])\s*["']([^"']+)["']""",
    ".inp": r'(?im)^\*.*,\s*INPUT\s*=\s*"?([^",\n]+)',
    ".mhd": r"(?m)^ElementDataFile\s*=\s*(.+)",
    ".nhdr": r"(?m)^data ?file:\s*(.+)",
    **dict.fromkeys((".xdmf", ".xmf"), _XDMF),
    **dict.fromkeys((".bdf", ".nas", ".fem", ".dat"), r"""(?im)^ *INCLUDE +["']?([^"'\n]+)"""),
    **dict.fromkeys(COLLECTIONS, r"""\b(?:Source|file)\s*=\s*["']([^"']+)"""),
}


def _named_by(path: Path, home: Path) -> list[Path]:
    for pair in _PAIRS:
        for ending, other in (pair, pair[::-1]):
            if path.name.lower().endswith(ending):
                stem = path.name[: -len(ending)]
                return [path.with_name(stem + other), path.with_name(f"{stem}.mat")]  # SPM's affine
    if pattern := _REFERENCES.get(ending_of(path)):
        with suppress(InputError):  # its reader will name the cause
            names = (
                found[found.lastindex or 0] for found in re.finditer(pattern, Source(path).text())
            )
            return [
                *(folder / name.strip() for name in names for folder in (path.parent, home)),
                Path(f"{path}.opt"),
            ]
    return []


def with_companions(path: Path) -> list[Path]:
    """`path`, then the other files that reading it takes in."""
    files = [path.resolve()]
    for file in files:
        for other in filter(os.path.isfile, _named_by(file, files[0].parent)):
            if other.resolve() not in files:
                files.append(other.resolve())
    return files
