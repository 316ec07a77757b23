"""VTK's files, which VTK itself reads: legacy and XML, in pieces, and in collections."""

import re
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import InputError
from ..notices import Notice, notice
from ..parallel import Array
from .frames import to_ras
from .polygons import face_kind, polyhedron_surface, with_cells
from .raw import (
    Block,
    Content,
    Groups,
    blocks_of,
    by_value,
    check_arrays,
    joined,
    mirrored,
    tag_array,
    welded,
)
from .source import Source, cut_short, ending_of

COLLECTIONS = ".pvtu", ".pvtp", ".pvti", ".pvts", ".pvtr", ".vtm", ".pvd"
DATASETS = ".vtk", ".vtu", ".vtp", ".vti", ".vts", ".vtr"
# VTK's codes of each kind of cell: linear, quadratic, Lagrange and Bézier. Corners come first.
_CODES = {
    "": (0,),
    "polyvertex": (1, 2),
    "polyline": (3, 4),
    "line": (21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "strip": (6,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetrahedron": (10, 24, 71, 78),
    "voxel": (11,),
    "hexahedron": (12, 25, 29, 33, 72, 79),
    "prism": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes}
_POLYGON, _CURVED_POLYGON, _POLYHEDRA = 7, 36, (15, 16, 41, 42)
_HIDDEN = 32  # in vtkGhostType


def _kind(code: int, size: int) -> str:
    if code in (_POLYGON, _CURVED_POLYGON):
        return face_kind(code, size) if code == _POLYGON else "curved polygon"
    return "" if code in _POLYHEDRA else _KINDS.get(code, f"VTK type {code}")


def _read(path: Path, legacy: bool) -> Any:
    """The file as an unstructured grid. VTK reports a fault only in its log, and carries on."""
    core, filters = (
        import_module(f"vtkmodules.vtk{name}") for name in ("CommonCore", "FiltersCore")
    )
    log = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(log)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    if legacy:
        reader = import_module("vtkmodules.vtkIOLegacy").vtkDataSetReader()
        for what in ("Scalars", "Fields"):
            getattr(reader, f"ReadAll{what}On")()
    else:
        reader = import_module("vtkmodules.vtkIOXML").vtkXMLGenericDataObjectReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutputDataObject(0)
    if faults := [
        line
        for line in log.GetOutput().split("\n")
        if line and not re.match(r".*: In .*line \d+", line)
    ]:
        raise ValueError(re.sub(r"^vtk\w+ \(\w+\): ", "", faults[0]).replace(str(path), path.name))
    if grid is None or not grid.IsA("vtkDataSet"):
        raise InputError("it holds no cells. Save the mesh as .vtu.")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    append = filters.vtkAppendFilter()
    append.SetOutputPointsPrecision(append.DOUBLE_PRECISION)
    append.AddInputData(grid)
    append.Update()
    append.GetOutput().SetFieldData(grid.GetFieldData())
    return append.GetOutput()


def _declared(data: bytes, legacy: bool) -> tuple[int, list[int]]:
    """The number of cells that the file announces, and the number of points in each piece."""
    if legacy:
        lists = (
            rb"(?im)^ *(?:CELLS|VERTICES|LINES|POLYGONS|TRIANGLE_STRIPS) +(\d+) +\d+\s+(OFFSETS)?"
        )
        return sum(max(int(n) - bool(offsets), 0) for n, offsets in re.findall(lists, data)), []
    head = data.partition(b"<AppendedData")[0]
    pieces = re.findall(rb"<Piece\b[^>]*>", head)
    cells, points = (
        [
            int(n)
            for piece in pieces
            for n in re.findall(rb"NumberOf(?:%b)\s*=\s*.\s*(\d+)" % what, piece)
        ]
        for what in (b"Cells|Verts|Lines|Strips|Polys", b"Points")
    )
    return sum(cells), points


def _arrays(fields: Any) -> dict[str, Any]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    found = (fields.GetAbstractArray(k) for k in range(fields.GetNumberOfArrays()))
    return {
        array.GetName() or "": vtk_to_numpy(array)
        if array.IsNumeric() and not array.IsA("vtkBitArray")
        else np.array([array.GetValue(k) for k in range(array.GetNumberOfValues())])
        for array in found
    }


def _groups(arrays: dict[str, Array], warnings: list[Notice]) -> Groups:
    groups = Groups()
    for name in [name for name, array in arrays.items() if array.dtype.kind == "U"]:
        titles = arrays.pop(name)
        groups |= {(t,): np.flatnonzero(titles == t) for t in np.unique(titles).tolist() if t}
    tags = tag_array(arrays, warnings)
    return groups | (by_value(arrays[tags].ravel()) if tags else {})


def _add_polyhedra(content: Content, grid: Any, rows: Array, groups: Groups) -> None:
    centers, cones = [], []
    for number, row in enumerate(rows.tolist(), len(content.points)):
        cell = grid.GetCell(row)
        if cell.GetCellType() == 41:  # the hull of its points
            from scipy.spatial import ConvexHull

            ids = np.array([cell.GetPointId(k) for k in range(cell.GetNumberOfPoints())])
            faces = list(ids[ConvexHull(content.points[ids]).simplices])
        else:
            sides = map(cell.GetFace, range(cell.GetNumberOfFaces()))
            faces = [np.array([*map(s.GetPointId, range(s.GetNumberOfPoints()))]) for s in sides]
        center, triangles = polyhedron_surface(content.points, faces)
        centers.append(center)
        cones.append(np.pad(triangles, ((0, 0), (0, 1)), constant_values=number))
    parents = rows.repeat([*map(len, cones)])
    content.blocks.append(
        with_cells(Block("", rows, groups), "tetrahedron", np.vstack(cones), parents)
    )
    content.points = np.vstack([content.points, centers])
    content.warnings.append(notice("split-polyhedra", count=len(rows)))


def _content(grid: Any) -> Content:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    if not grid.GetNumberOfCells():
        return Content(np.zeros((0, 3)), [])
    cells = grid.GetCells()
    arrays = _arrays(grid.GetCellData())
    codes = vtk_to_numpy(grid.GetCellTypes()).astype(int)
    nodes = vtk_to_numpy(cells.GetConnectivityArray())
    content = Content(vtk_to_numpy(grid.GetPoints().GetData()).astype(float), [])
    check_arrays(content.points, nodes, len(content.points))
    blank = arrays.get("vtkGhostType", 0 * codes) & _HIDDEN
    if hidden := int(np.count_nonzero(blank)):
        codes[blank > 0] = 0
        content.warnings.append(notice("hidden-cells", count=hidden))
    groups = _groups(arrays, content.warnings)
    sizes = np.diff(vtk_to_numpy(cells.GetOffsetsArray()))
    for block in blocks_of(codes, sizes, nodes.astype(np.int64), groups, _kind):
        if block.kind in ("pixel", "voxel"):  # their corners go by axis, not round a face
            order = [0, 1, 3, 2, 4, 5, 7, 6][: block.cells.shape[1]]
            block = Block(
                "quad" if block.kind == "pixel" else "hex", block.cells[:, order], block.groups
            )
        elif block.kind == "curved polygon":
            block = Block("polygon", block.cells[:, : block.cells.shape[1] // 2], block.groups)
            content.warnings.append(notice("curved-cells"))
        content.blocks.append(mirrored(block) if block.kind == "prism" else block)
    rows = np.flatnonzero(np.isin(codes, _POLYHEDRA))
    if len(rows):
        _add_polyhedra(content, grid, rows, groups)
    return content


def read_dataset(source: Source) -> Content:
    data = source.plain()
    legacy = not data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<")
    with source.alone(data) as path:
        grid = _read(path, legacy)
    count, sizes = _declared(data, legacy)
    if count and count != grid.GetNumberOfCells():
        raise cut_short(f"it announces {count} cells, but holds {grid.GetNumberOfCells()}")
    content = _content(grid)
    if len(sizes) > 1 and content.blocks:
        content = welded(content, sizes)
    space = np.ravel(_arrays(grid.GetFieldData()).get("SPACE", ""))[0]
    return to_ras(
        content, b"".join(data.split(b"\n", 2)[:2]) if legacy else f"SPACE={space}".encode()
    )


def read_collection(source: Source) -> Content:
    """All the pieces or blocks that a file lists. A named block becomes a group."""
    root = ElementTree.fromstring(source.data())
    pieces = []
    notes = []
    times = [*dict.fromkeys(entry.get("timestep") for entry in root.iter("DataSet"))]
    if len(times) > 1:
        notes.append(notice("several-time-steps", count=len(times)))

    def visit(parent: ElementTree.Element, names: list[str]) -> None:
        for entry in parent:
            own = [*names, *filter(None, [entry.get("name")])]
            file = entry.get("Source") or entry.get("file")
            if file and entry.get("timestep") in (None, *times[:1]):
                other = source.beside(file)
                if ending_of(other.path) == ending_of(source.path):
                    raise InputError(
                        f"it lists {file}, a collection of its own kind. Save it as .vtu."
                    )
                read = read_collection if ending_of(other.path) in COLLECTIONS[:5] else read_dataset
                pieces.append(read(other))
                for name in own:
                    pieces[-1].name_all(name)
            visit(entry, own)

    visit(root, [])
    content = joined(pieces, weld=True)
    content.warnings += notes
    return content
