"""Mesh files that gmsh or meshio read. These run in a process of their own."""

import mmap
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..limits import check_nodes
from ..mesher import gmsh_model
from ..parallel import Array
from .raw import Block, Names, Raw, by_value, reduce

# Cell data that holds group numbers, most likely first. Failing these, any whole numbers serve.
_TAGS = r".*(physical|medit:ref|name_to_read|tag|region|subdomain|material|marker|label).*"
_NOT_TAGS = r"gmsh:(geometrical|dim_tags|bounding_entities)|vtk.*|.*(partition|rank|original).*"
_COMMANDS = (
    r"\b(\w*SystemCall|System|OnelabRun|Save|Print|CreateDir|RenameFile|Delete\s*\")|>>?\s*(\"|Str)"
)


def tag_array(arrays: dict[str, Array]) -> str | None:
    """Which of a file's cell arrays numbers its groups."""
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
    return next(iter(likely + integers), None)


def from_meshio(path: Path, file_format: str | None = None) -> Raw:
    import meshio

    mesh = meshio.read(path, file_format)
    tags = tag_array({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    labels = {name: np.ravel(value) for name, value in mesh.field_data.items()}
    blocks = []
    for k, cells in enumerate(mesh.cells):
        groups: dict[Names, Array] = {}
        if tags:
            names = {int(v[0]): n for n, v in labels.items() if len(v) == 2 and v[1] == cells.dim}
            groups = by_value(mesh.cell_data[tags][k].ravel(), names)
            if tags == "gmsh:physical":
                groups.pop(("0",), None)  # in no group
        for name, rows in mesh.cell_sets.items():
            if name not in labels and not name.startswith("gmsh:") and rows[k] is not None:
                groups[name,] = np.asarray(rows[k], dtype=int)
        blocks.append(Block(cells.type, cells.data, {n: r for n, r in groups.items() if len(r)}))
    for name, nodes in mesh.point_sets.items():
        blocks.append(Block("vertex", np.reshape(nodes, (-1, 1)), {(name,): np.arange(len(nodes))}))
    return reduce(mesh.points, blocks)


def _from_gmsh(gmsh: Any) -> Raw:
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    order, blocks = np.argsort(tags), []
    for dim, entity in model.getEntities():
        numbers = np.abs(model.getPhysicalGroupsForEntity(dim, entity)).tolist()
        names = [(*filter(None, [model.getPhysicalName(dim, n)]), str(n)) for n in numbers]
        for kind, elements, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            cells = np.searchsorted(tags[order], nodes).reshape(len(elements), -1)
            groups = dict.fromkeys(names, np.arange(len(elements)))
            blocks.append(Block(model.mesh.getElementProperties(kind)[0], cells, groups))
    return reduce(coordinates.reshape(-1, 3)[order], blocks)


def from_msh(path: Path) -> Raw:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        # gmsh would run anything else as a script.
        header = re.match(rb"\$(?:MeshFormat\s+(\d)|Comments)", data[:100])
        if not header:
            return from_meshio(path, "ansys")
        if data.rfind(b"$EndElements") < 0:
            raise InputError("it is cut short, or holds no cells. Copy or export it again.")
    if header[1] == b"2":  # gmsh would merge the groups of cells that share an entity
        return from_meshio(path, "gmsh")
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        return _from_gmsh(gmsh)


def _refuse_commands(path: Path, seen: set[Path]) -> None:
    """A geometry script has no need to start programs or to write files."""
    seen.add(path)
    text = re.sub(r'("[^"]*")|//[^\n]*|/\*.*?\*/', r"\1", path.read_text("latin-1"), flags=re.S)
    if found := re.search(_COMMANDS, text):
        raise InputError(
            f"'{found[0]}' runs a program or writes a file. Remove it, or give the .msh."
        )
    for argument in re.findall(r"\b(?:Include|Merge\w*)\b\s*([^;]*)", text):
        if not (name := re.fullmatch(r'"([^"]+)"\s*', argument)):
            raise InputError("Include and Merge need a plain file name here. Or give the .msh.")
        other = (path.parent / name[1]).resolve()
        if other.is_file() and other not in seen:
            _refuse_commands(other, seen)


def from_geo(path: Path, spacing: float | None) -> Raw:
    _refuse_commands(path.resolve(), set())
    with gmsh_model() as gmsh:
        gmsh.merge(str(path))
        if spacing:
            sides = np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0)
            check_nodes(sides.tolist(), spacing)
            gmsh.option.setNumber("Mesh.MeshSizeMax", spacing)
        dim = max(gmsh.model.getDimension(), 0)
        if spacing or not len(gmsh.model.mesh.getElements(dim)[0]):
            gmsh.model.mesh.generate(dim)
        # As when gmsh saves: with groups of the top dimension, what is in none is left out.
        if gmsh.model.getPhysicalGroups(dim):
            entities = gmsh.model.getEntities(dim)
            gmsh.model.removeEntities(
                [e for e in entities if not len(gmsh.model.getPhysicalGroupsForEntity(*e))]
            )
        return _from_gmsh(gmsh)


def from_gifti(path: Path) -> Raw:
    import nibabel

    points, triangles = nibabel.GiftiImage.from_filename(path).agg_data(("pointset", "triangle"))
    if not len(points) or not len(triangles):
        raise InputError("it holds values but no surface. Give the .surf.gii file.")
    return reduce(points, [Block("triangle", triangles)])


def from_freesurfer(path: Path) -> Raw:
    from nibabel.freesurfer.io import read_geometry

    points, triangles, *volume = read_geometry(path, read_metadata=True)
    offset = volume[0].get("cras", np.zeros(3))
    raw = reduce(points + offset, [Block("triangle", triangles)])
    if offset.any():
        raw.warnings.append(
            f"{path.name} was moved by its c_ras, {offset.tolist()}, to scanner space."
        )
    return raw


def is_freesurfer(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"\xff\xff\xfe"


def _check_stl(path: Path) -> None:
    """meshio reads the triangles of a text file up to wherever it was cut."""
    data = path.read_bytes()
    binary = len(data) == 84 + 50 * int.from_bytes(data[80:84], "little")
    if not binary and b"endsolid" not in data[-1000:].lower():
        raise InputError("it is cut short, or not an STL file. Copy or export it again.")


def parse(path: Path, spacing: float | None = None) -> Raw:
    """The content of any file, by its ending or its first bytes."""
    suffix = path.suffix.lower()
    try:
        if is_freesurfer(path):
            return from_freesurfer(path)
        if suffix == ".geo":
            return from_geo(path, spacing)
        if suffix == ".stl":
            _check_stl(path)
        readers = {".msh": from_msh, ".gii": from_gifti}
        return readers[suffix](path) if suffix in readers else from_meshio(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (Exception, SystemExit) as error:  # the libraries raise all kinds on a damaged file
        if "system library" in str(error):
            raise
        cause = " ".join(str(error).split())[:200] if isinstance(error, Exception) else ""
        raise InputError(
            f"{path}: not a readable mesh{f' ({cause})' if cause else ''}. Check that the file is "
            "complete and that its ending names its format."
        ) from None
