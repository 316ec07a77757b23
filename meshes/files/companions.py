"""The files that belong to a mesh or an image besides the one that is named."""

import re
from pathlib import Path

_PAIRS = (".hdr", ".img"), (".hdr.gz", ".img.gz"), (".node", ".ele")
_REFERENCES = {
    ".geo": r'\b(?:Include|Merge\w*)\s*"([^"]+)"',
    ".xdmf": r">\s*([^<>:\n]+\.(?:h5|hdf5?))\s*:",
}


def _named_by(path: Path) -> list[Path]:
    for pair in _PAIRS:
        for ending, other in (pair, pair[::-1]):
            if path.name.lower().endswith(ending):
                return [path.with_name(path.name[: -len(ending)] + other)]
    if pattern := _REFERENCES.get(path.suffix.lower().replace(".xmf", ".xdmf")):
        text = path.read_text("utf-8", "replace")
        return [path.parent / name for name in re.findall(pattern, text)]
    return []


def with_companions(path: Path) -> list[Path]:
    """`path`, then the other files that reading it takes in."""
    files = [path.resolve()]
    for file in files:
        for other in map(Path.resolve, _named_by(file)):
            if other.is_file() and other not in files:
                files.append(other)
    return files
