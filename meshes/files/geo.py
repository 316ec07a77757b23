"""gmsh's geometry scripts, which are meshed on reading."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..cells import cell_sizes
from ..errors import InputError
from ..limits import check_nodes
from ..mesher import gmsh_model
from ..notices import notice
from .msh import model_content
from .raw import Content
from .source import Source

# As gmsh's own lexer: comments, strings in either quotes, numbers, names, and single signs.
_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?(?:\*/|\Z)|("[^"]*"?|'[^']*'?|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"""
    r"|[A-Za-z_]\w*|>>|\S)",
    re.S | re.A,
)
_COMMANDS = r"\w*SystemCall|System|OnelabRun|Save|Print|CreateDir|RenameFile"
_OPTIONS = r"(Log|Error)FileName|CommandLine|Executable\d*|TextEditor"
# gmsh reads these as data. It runs any other file as a script.
_DATA = ".step .stp .iges .igs .stl .unv .vtk .mesh .med .bdf .nas .ply .off .wrl .xao".split()
_COMPOUNDS = 100_000  # what gmsh adds to a tag for a compound
_ENTITIES = "Point", "Curve", "Surface", "Volume"


def _refuse(word: str) -> InputError:
    return InputError(f"'{word}' runs a program or writes a file. Remove it, or give the .msh.")


def _named_files(text: str) -> Iterator[tuple[str, str]]:
    """Each Include or Merge with its file. Statements that act on the system are refused."""
    tokens = [token for token in _TOKEN.findall(text) if token] + [";", ";"]
    if "\0" in text or any(len(token) > 1000 for token in tokens):  # where gmsh ends a string
        raise InputError("gmsh needs UTF-8, and no string of over 1000 letters. Save it so.")
    printing = False
    depth = 0
    for k, word in enumerate(tokens[:-2]):
        after = tokens[k + 1]
        has_argument = bool(re.match(r"""["'(A-Za-z_]""", after))
        printing = word == "Printf" or (printing and word != ";")
        if (
            (has_argument and re.fullmatch(_COMMANDS, word))
            or (word == "Delete" and after[0] in "\"'")
            or (word == "=" and after == "ExternalProcess")
            or (tokens[k - 1] == "." and re.fullmatch(_OPTIONS, word))
        ):
            raise _refuse(after if word == "=" else word)
        if printing and word == ")" and after in (">", ">>") and _closes_printf(tokens, k):
            raise _refuse(f"Printf(…) {after}")
        depth += {"If": 1, "EndIf": -1}.get(word, 0)
        if (word == "Exit" and not depth) or (word == "Sleep" and after not in "=,;)}+*/"):
            raise InputError(f"'{word}' would stop the mesher. Remove it.")
        if has_argument and word in ("Include", "Merge", "MergeWithBoundingBox"):
            if after[0] not in "\"'" or tokens[k + 2] != ";":
                raise InputError("Include and Merge need a plain file name here. Or give the .msh.")
            yield word, after[1:-1]


def _closes_printf(tokens: list[str], last: int) -> bool:
    depth = 0
    for k in range(last, 0, -1):
        depth += {")": 1, "(": -1}.get(tokens[k], 0)
        if not depth:
            return tokens[k - 1] == "Printf"
    return False


def check_script(path: Path, merged: bool = True, seen: frozenset[Path] = frozenset()) -> None:
    """Refuse a script that, itself or through the files it names, runs programs or writes files."""
    if path.resolve() in seen:
        raise InputError(f"{path.name} includes itself. Remove that line.")
    source = Source(path)
    seen = seen | {path.resolve()}
    if source.packed or path.suffix == ".gz":
        raise InputError(f"gmsh cannot read {path.name} as it is. Unpack it with gunzip.")
    endings = [*_DATA, *map(str.upper, _DATA), ".brep"]
    if not (merged and (path.suffix in endings or source.data(11) == b"$MeshFormat")):
        for word, name in _named_files(source.data().decode("latin-1")):
            name = name.encode("latin-1").decode(errors="surrogateescape")
            other = path.parent / name
            if os.path.isfile(other):  # gmsh complains if it needs it
                check_script(other, word != "Include", seen)
    if merged and (options := path.with_name(f"{path.name}.opt")).is_file():
        check_script(options, True, seen)


def _mesh(gmsh: Any, dim: int, spacing: float | None) -> None:
    model, option = gmsh.model, gmsh.option
    if spacing:
        sides = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0)
        check_nodes(sides.tolist(), spacing)
        option.setNumber(
            "Mesh.MeshSizeMax", spacing / max(option.getNumber("Mesh.MeshSizeFactor"), 1)
        )
        if drawn := [
            e for e in model.getEntities() if not model.getType(*e).startswith("Discrete")
        ]:
            model.mesh.clear([] if len(drawn) == len(model.getEntities()) else drawn[::-1])
    if not all(len(model.mesh.getElementTypes(*entity)) for entity in model.getEntities(dim)):
        model.mesh.generate(dim)


def _dimension(gmsh: Any) -> int:
    """Of the domain. A solid with groups of surfaces and none of volumes is saved as those."""
    model = gmsh.model
    only_surfaces = model.getPhysicalGroups(2) and not model.getPhysicalGroups(3)
    if only_surfaces and not gmsh.option.getNumber("Mesh.SaveAll"):
        return 2
    return max(model.getDimension(), 0)


def read_geo(source: Source, spacing: float | None = None) -> Content:
    """The mesh that `gmsh file.geo` saves, with cells no wider than any `spacing`."""
    check_script(source.path)
    with gmsh_model() as gmsh:
        gmsh.merge(str(source.path))
        gmsh.option.setNumber("General.AbortOnError", 2)
        if error := gmsh.logger.getLastError():
            raise InputError(f"gmsh says '{error}'. Mend the script.")
        model = gmsh.model
        scale = gmsh.option.getNumber("Mesh.ScalingFactor")
        dim = _dimension(gmsh)
        _mesh(gmsh, dim, spacing and spacing / abs(scale))
        # As when gmsh saves: with groups of the top dimension, what is in none is left out.
        entities = model.getEntities()
        grouped = [e for e in entities if len(model.getPhysicalGroupsForEntity(*e))]
        whole = gmsh.option.getNumber("Mesh.SaveAll") or not model.getPhysicalGroups(dim)
        solid = [e for e in entities if e[0] >= min(dim, 2) or e in grouped]  # but no guide lines
        content = model_content(gmsh, solid if whole else grouped)
        tops = [e for e in entities if e[0] == dim and not model.getType(*e).startswith("Ghost")]
        meshed = [e for e in tops if len(model.mesh.getElementTypes(*e))]
        unsaved = [e[1] for e in meshed if not (whole or e in grouped)]
        # Compounds and partitions hand their cells to entities of gmsh's own making.
        handed = model.getNumberOfPartitions() or any(tag > _COMPOUNDS for _, tag in tops)
        unmeshed = [e[1] for e in tops if not (e in meshed or handed)]
    if dim and unsaved:
        content.warnings.append(notice("no-physical-group", entity=_ENTITIES[dim], tags=unsaved))
    if dim and unmeshed:
        content.warnings.append(notice("unmeshed-geometry", entity=_ENTITIES[dim], tags=unmeshed))
    content.points = scale * content.points
    if spacing and content.blocks:
        edges = content.points[content.blocks[-1].cells[:, :2]]
        if (size := cell_sizes("interval", edges).mean()) > 2 * spacing:
            content.warnings.append(notice("spacing-overridden", ratio=size / spacing))
    return content
