"""Mesh files that are easy to misread. Each kind writes its files and case.toml where it runs."""

import itertools
from pathlib import Path

import nibabel
import numpy as np

from tests.faults.case import write_case
from tests.helpers import python, write
from tests.meshes.files.samples import CORNERS, TRIANGLES, rows

# Rows of CORNERS: a hexahedron as six tetrahedra, and as two wedges that repeat two nodes each.
TETRAHEDRA = [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]]
WEDGES = [[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]
CUBE = 10 * CORNERS + [20, 30, 0]  # the points of TRIANGLES
SQUARE = "Rectangle(1) = {0, 0, 0, 1, 1};"


def box(size=(10, 10, 10), start=0, step=5, split=TETRAHEDRA):
    """Points and cells of a box from x = `start`, in cubes of side `step` that are each split."""
    counts = np.array(size) // step
    points = step * np.array([*np.ndindex(*counts + 1)], float) + [start, 0, 0]
    cubes = np.array(
        [np.ravel_multi_index((CORNERS + k).T, counts + 1) for k in np.ndindex(*counts)]
    )
    return points, np.concatenate(cubes[:, split])


def two_boxes():
    return box(), box((20, 10, 10), start=15)


def mesh_file(name, text, **tables):
    write(name, text)
    write_case(domain={"mesh": name}, **tables)


def numbered(table, first=1):
    return rows([k, *row] for k, row in enumerate(table, first)).replace(" ", ", ")


def deck(points, cells, element="C3D4"):
    return f"*Node\n{numbered(points)}*Element, type={element}\n{numbered(cells + 1)}"


def assembly(*boxes, shift=""):
    """A part and an instance for each box. Every part numbers its nodes from 1."""
    parts = [f"*Part, name=p{k}\n{deck(*mesh)}*End Part\n" for k, mesh in enumerate(boxes)]
    placed = [f"*Instance, name=i{k}, part=p{k}\n{shift}*End Instance\n" for k in range(len(boxes))]
    return "".join([*parts, "*Assembly, name=all\n", *placed, "*End Assembly\n"])


def geo(script, **domain):
    write("a.geo", f'SetFactory("OpenCASCADE");\n{script}\n')
    write_case(domain={"mesh": "a.geo", **domain}, units=None, model={"p": 0.5})


def gmsh_cube(name, options=""):
    """A cube of side 10, saved by gmsh in a process of its own, since its libraries clash."""
    groups = 'Physical Volume("brain") = {1}; Physical Surface("left") = {1};'
    geo(f"Box(1) = {{0, 0, 0, 10, 10, 10}}; {groups} Mesh.MeshSizeMin = 5; {options}")
    python("-c", "import gmsh, sys; gmsh.initialize(sys.argv, run=True)", "a.geo", "-3", "-o", name)
    write_case(domain={"mesh": name})


def abaqus_dc3d4():
    """The elements are those of heat transfer."""
    mesh_file("a.inp", deck(*box(), "DC3D4"))


def abaqus_elset_misplaced():
    """Only the second block of elements, x > 20, names a set."""
    points, cells = box((30, 10, 10), step=10)
    tumour = f"*Element, type=C3D4, elset=tumour\n{numbered(cells[12:] + 1, 13)}"
    tables = {"regions": {"tumour": {"growth": 1}}, "initial": {"value": 0.1}, "time": {"end": 5}}
    mesh_file("a.inp", deck(points, cells[:12]) + tumour, **tables)


def abaqus_instance_offset():
    mesh_file("a.inp", assembly(box(), shift="40., 0., 0.\n"))


def abaqus_two_parts():
    mesh_file("a.inp", assembly(*two_boxes()))


def collapsed_hex_abort():
    """Steady linear diffusion along a bar of wedges that are stored as hexahedra."""
    points, cells = box((40, 10, 10), split=WEDGES)
    text = deck(points, cells, "C3D8")
    for name, x in (("left", 0), ("right", 40)):
        nodes = np.flatnonzero(points[:, 0] == x) + 1
        text += f"*Nset, nset={name}\n{', '.join(map(str, nodes))}\n"
    model = {"law": "power", "exponent": 0, "diffusivity": 0.13}
    ends = {"left": 1, "right": 0}
    mesh_file("a.inp", text, model=model, boundary=ends, initial=None, time={"steady": True})


def freesurfer_not_lia():
    """The axes of the surface's volume are RAS, where FreeSurfer's own are LIA."""
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "orig.mgz", "volume": [256] * 3}
    volume |= {"voxelsize": [1, 1, 1], "cras": [5, -18, 12]}
    volume |= {"xras": [1, 0, 0], "yras": [0, 1, 0], "zras": [0, 0, 1]}
    nibabel.freesurfer.write_geometry("lh.pial", CUBE, TRIANGLES, "cube", volume)
    write_case(domain={"mesh": "lh.pial"})


def geo_meshed_already():
    """The script makes a coarse mesh itself, and the case asks for a fine one."""
    geo(f"{SQUARE}\nMesh 2;", spacing=0.01)


def geo_one_number_two_dimensions():
    """Group 1 is both the face x = 0 and an edge of the opposite face."""
    groups = "Physical Volume(1) = {1}; Physical Surface(1) = {1}; Physical Curve(1) = {5};"
    geo(f"Box(1) = {{0, 0, 0, 1, 1, 1}};\n{groups}")


def geo_save_all():
    """The option's name starts like the command that writes a file."""
    geo(f"{SQUARE}\nMesh.SaveAll = 1;")


def geo_scaling_factor():
    """Gmsh applies the factor only when it saves."""
    geo(f"{SQUARE}\nMesh.ScalingFactor = 1000;")


def gifti_gz():
    arrays = [
        nibabel.gifti.GiftiDataArray(CUBE.astype("f4"), "pointset"),
        nibabel.gifti.GiftiDataArray(TRIANGLES.astype("i4"), "triangle"),
    ]
    nibabel.save(nibabel.GiftiImage(darrays=arrays), "lh.gii.gz")
    write_case(domain={"mesh": "lh.gii.gz"})


def gmsh_inp_order2():
    """The faces are CPS6 elements, beside the C3D10 cells."""
    gmsh_cube("a.inp", "Mesh.ElementOrder = 2;")


def gmsh_nastran():
    """Gmsh writes no BEGIN BULK."""
    gmsh_cube("a.bdf")


def gmsh22_parametric():
    """The points are under $ParametricNodes."""
    gmsh_cube("a.msh", "Mesh.MshFileVersion = 2.2; Mesh.SaveParametric = 1;")


def netgen_neutral():
    """Points, cells and outer faces, under the ending that Medit uses too."""
    points, cells = box()
    faces = np.concatenate(cells[:, [*itertools.combinations(range(4), 3)]])
    faces, uses = np.unique(np.sort(faces), axis=0, return_counts=True)
    tables = (points, " "), (cells + 1, " 1 "), (faces[uses == 1] + 1, " 1 ")
    mesh_file("a.mesh", "".join(f"{len(table)}\n{rows(table, lead)}" for table, lead in tables))


def obj_face_normals():
    """There is a normal for each face, and so more normals than points."""
    a, b, c = CORNERS[TRIANGLES.T]
    faces = [[f"{node}//{k}" for node in face] for k, face in enumerate(TRIANGLES + 1, 1)]
    mesh_file("a.obj", rows(CUBE, "v ") + rows(np.cross(b - a, c - a), "vn ") + rows(faces, "f "))


def stl_slicer_lps():
    """A binary file whose header says that x and y are reversed."""
    facets = np.zeros(12, [("normal", "<f4", 3), ("points", "<f4", (3, 3)), ("spare", "<u2")])
    facets["points"] = CUBE[TRIANGLES] * [-1, -1, 1]
    head = b"SPACE=LPS".ljust(80) + len(facets).to_bytes(4, "little")
    Path("a.stl").write_bytes(head + facets.tobytes())
    write_case(domain={"mesh": "a.stl"})


def vtk_polydata():
    head = "# vtk DataFile Version 3.0\ncube\nASCII\nDATASET POLYDATA\n"
    write("a.vtk", f"{head}POINTS 8 float\n{rows(CUBE)}POLYGONS 12 48\n{rows(TRIANGLES, '3 ')}")
    write_case(domain={"mesh": "a.vtk", "fill": True})


def vtu_two_pieces():
    pieces = "".join(
        f"""<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points>
<DataArray type="Float64" Name="Points" NumberOfComponents="3" format="ascii">
{rows(points)}</DataArray></Points><Cells>
<DataArray type="Int64" Name="connectivity" format="ascii">{rows(cells)}</DataArray>
<DataArray type="Int64" Name="offsets" format="ascii">
{rows([range(4, cells.size + 1, 4)])}</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">{"10 " * len(cells)}</DataArray>
</Cells></Piece>"""
        for points, cells in two_boxes()
    )
    head = '<VTKFile type="UnstructuredGrid" version="0.1">'
    mesh_file("a.vtu", f"{head}<UnstructuredGrid>{pieces}</UnstructuredGrid></VTKFile>")


def xdmf_spatial_collection():
    """Two unit squares side by side, each a grid of its own."""
    grids = "".join(
        f"""<Grid GridType="Uniform"><Topology TopologyType="Triangle" NumberOfElements="2">
<DataItem Dimensions="2 3" NumberType="Int">0 1 2 0 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="4 2">{x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem>
</Geometry></Grid>"""
        for x in (0, 1)
    )
    collection = f'<Grid GridType="Collection" CollectionType="Spatial">{grids}</Grid>'
    mesh_file("a.xdmf", f'<Xdmf Version="3.0"><Domain>{collection}</Domain></Xdmf>')
