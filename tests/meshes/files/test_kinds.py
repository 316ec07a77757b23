"""Each way in which a reader has dropped, moved or refused part of a whole file."""

from pathlib import Path

import numpy as np
import pytest

import femdiff
import meshes
from femdiff import InputError
from tests.helpers import cli, python, summary, write
from tests.meshes.files import samples
from tests.meshes.files.checks import box_of, load, said
from tests.meshes.files.samples import CORNERS, NODES, rows


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("C3D8", [[1, 2, 3, 3, 5, 6, 7, 7], [1, 3, 4, 4, 5, 7, 8, 8]]),
        ("C3D8", [[1, 2, 3, 4, 7, 7, 7, 7], [1, 5, 6, 2, 7, 7, 7, 7], [1, 4, 8, 5, 7, 7, 7, 7]]),
        ("CPS4", [[1, 2, 3, 3], [1, 3, 4, 4]]),
    ],
)
@pytest.mark.slow
def test_collapsed_cells_conduct_as_whole_ones(kind, cells, ranks):
    table = "".join(f"{k}, {str(cell)[1:-1]}\n" for k, cell in enumerate(cells, 1))
    sets = "*NSET, NSET=a\n1, 4, 5, 8\n*NSET, NSET=b\n2, 3, 6, 7\n"
    write("a.inp", f"*NODE\n{NODES}*ELEMENT, TYPE={kind}\n{table}{sets}")
    case = "model = {p = 0.5, diffusivity = 2}\ndomain.mesh = 'a.inp'\nboundary = {a = 1, b = 0}\n"
    cli("run", write("c.toml", case + "time.steady = true\noutput.report = false"), ranks=ranks)
    assert (summary("results/c")["flux"]["a"], summary("results/c")["mass"]) == pytest.approx(
        (2, 0.5)
    )


def test_twisted_overlapping_and_loose_cells_are_named():
    head = f"*NODE\n{NODES}*ELEMENT, TYPE="
    with pytest.raises(InputError, match="twisted"):
        load(write("a.inp", head + "C3D8\n1, 1,2,4,3,5,6,8,7\n"))
    fan = "C3D4\n1, 1,2,3,5\n2, 1,2,3,6\n3, 1,2,3,7\n*ELEMENT, TYPE=S3, ELSET=lid\n4, 4,8,5\n"
    assert said(load(write("a.inp", head + fan)), "overlap", "1 cells of dimension 2")
    assert said(load(write("a.inp", head + "C3D4\n1, 1,2,3,5\n")), "4 of its 8 nodes")


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_surface_that_branches_is_solved(ranks):
    fins = "".join(f"{k}, 1, 7, {k}\n" for k in (2, 3, 4, 5, 6, 8))
    write("a.inp", f"*NODE\n{NODES}*ELEMENT, TYPE=S3\n{fins}")
    case = "model.p = 0.5\ndomain.mesh = 'a.inp'\ninitial.value = 0.5\ntime.end = 1\n"
    cli("run", write("c.toml", case + "output.report = false"), ranks=ranks)
    assert summary("results/c")["mass"] == pytest.approx(0.5 * 6 * 0.5**0.5)


def test_nastran_fields_and_coordinate_systems():
    domain = load(write("a.nas", samples.BULK))
    assert domain.measure == pytest.approx(1) and domain.points == pytest.approx(CORNERS, abs=1e-12)
    assert domain.region(5).all() and domain.boundary(9).sum() == 4 and said(domain, "CONM2")
    with pytest.raises(InputError, match="no ENDDATA"):
        load(write("a.nas", samples.BULK.partition("CQUAD4")[0]))


def test_netgen_in_two_dimensions():
    script = """
from netgen.geom2d import SplineGeometry
shape = SplineGeometry()
shape.AddRectangle((0, 0), (2, 1), bcs=["wall", "outlet", "wall", "inlet"])
mesh = shape.GenerateMesh(maxh=0.5)
mesh.Save("a.vol"), mesh.Export("a.mesh", "Neutral Format")
"""
    python("-c", script)
    domain = load("a.vol")
    assert [load("a.mesh").measure, domain.measure] == pytest.approx([2, 2])
    assert box_of(domain, domain.boundary("inlet")) == [[0, 0], [0, 1]]
    assert np.array_equal(domain.boundary("wall"), np.isin(domain.points[:, 1], [0, 1]))


def legacy(points, lists, title="a mesh", kind="POLYDATA"):
    head = (
        f"# vtk DataFile Version 3.0\n{title}\nASCII\nDATASET {kind}\nPOINTS {len(points)} double\n"
    )
    parts = (
        f"{name} {len(cells)} {sum(len(c) + 1 for c in cells)}\n{rows([len(c), *c] for c in cells)}"
        for name, cells in lists.items()
    )
    return head + rows(points) + "".join(parts)


def prism_on(sides):
    turns = 2 * np.pi * np.arange(sides) / sides
    points = [[np.cos(t), np.sin(t), z] for z in (0, 1) for t in turns]
    return points, [*range(2 * sides)], sides / 2 * np.sin(2 * np.pi / sides)


BY_AXIS = [0, 1, 3, 2, 4, 5, 7, 6]
LINEAR = {  # VTK's code: points, nodes, measure
    3: (CORNERS, [0, 6], 3**0.5),
    4: (CORNERS, [0, 1, 2, 6], 3),
    5: (CORNERS, [0, 1, 2], 0.5),
    6: (CORNERS, [0, 4, 1, 5, 2, 6], 2),
    7: (samples.ELL_POINTS, [*range(6)], 3),
    8: (CORNERS, BY_AXIS[:4], 1),
    9: (CORNERS, [0, 1, 2, 3], 1),
    10: (CORNERS, [0, 1, 2, 5], 1 / 6),
    11: (CORNERS, BY_AXIS, 1),
    12: (CORNERS, [*range(8)], 1),
    13: (CORNERS, [0, 2, 1, 4, 6, 5], 0.5),
    14: (CORNERS, [0, 1, 2, 3, 6], 1 / 3),
    15: prism_on(5),
    16: prism_on(6),
    41: (CORNERS, [*range(8)], 1),
    42: (CORNERS, [6, *np.pad(samples.QUADS, ((0, 0), (1, 0)), constant_values=4).ravel()], 1),
}


@pytest.mark.parametrize("code", LINEAR)
def test_every_linear_vtk_cell(code):
    points, nodes, measure = LINEAR[code]
    text = legacy(points, {"CELLS": [nodes, nodes[1:2], nodes[1:2] * 2]}, kind="UNSTRUCTURED_GRID")
    tags = "CELL_DATA 3\nSCALARS region int\nLOOKUP_TABLE default\n7 8 8\n"
    domain = load(write("a.vtk", f"{text}CELL_TYPES 3\n{code} 1 2\n{tags}"))
    assert domain.measure == pytest.approx(measure)
    assert domain.region(7).all() and domain.boundary(8).sum() == 1


@pytest.mark.slow
def test_vtk_polydata_with_strips_in_slicers_frame():
    lists = {"POLYGONS": samples.QUADS[:2], "TRIANGLE_STRIPS": [[0, 4, 1, 5, 2, 6, 3, 7, 0, 4]]}
    write("a.vtk", legacy(CORNERS + 2, lists, "3D Slicer output. SPACE=LPS"))
    script = """
from vtkmodules import vtkCommonCore as core, vtkIOLegacy as old, vtkIOXML as xml
reader, space = old.vtkPolyDataReader(file_name="a.vtk"), core.vtkStringArray(name="SPACE")
reader.Update(), space.InsertNextValue("LPS"), reader.GetOutput().GetFieldData().AddArray(space)
xml.vtkXMLPolyDataWriter(file_name="a.vtp", input_data=reader.GetOutput()).Write()
"""
    exec(script, {})
    for name in ("a.vtk", "a.vtp"):
        domain = meshes.read_mesh(name, fill=True)
        assert domain.measure == pytest.approx(1) and said(domain, "LPS")
        assert box_of(domain) == [[-3, -3, 2], [-2, -2, 3]]


def test_a_structured_vtk_grid_and_a_rival_array():
    text = "# vtk DataFile Version 3.0\nx\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\n"
    text += (
        "ORIGIN 1 0 0\nSPACING 2 1 1\nCELL_DATA 2\nFIELD f 2\nlobe 1 2 int\n5 6\ntag 1 2 int\n1 2\n"
    )
    domain = load(write("a.vtk", text))
    assert box_of(domain) == [[1, 0, 0], [5, 1, 1]] and list(domain.regions) == ["1", "2"]
    assert said(domain, "lobe")


def test_xdmf_with_mixed_cells_references_and_sets():
    domain = load(write("a.xdmf", samples.XDMF))
    assert domain.measure == pytest.approx(2) and domain.shares(
        domain.region(7)
    ).sum() == pytest.approx(1)
    assert [domain.points[domain.boundary(k), 0].tolist() for k in (9, "far")] == [[0, 0], [2, 2]]


def test_a_format_with_no_count_says_so_and_a_short_count_is_refused():
    zone = (
        "ZONE NODES=3, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETRIANGLE\n0 0\n1 0\n0 1\n1 2 3\n"
    )
    assert said(load(write("a.tec", f'VARIABLES = "X", "Y"\n{zone}')))
    with pytest.raises(InputError, match="announces 2 cells, but only 1"):
        load(write("a.tec", f'VARIABLES = "X", "Y"\n{zone}{zone}'))
    assert said(load(write("a.wkt", "TIN (((0 0 0, 1 0 0, 0 1 0, 0 0 0)))")), "1 triangle")
    with pytest.raises(InputError, match=r"Merge it in a \.geo"):
        load(write("a.step", "ISO-10303-21;"))


def test_check_refuses_the_petsc_options_that_run_would():
    text = "model.p = 1\ndomain = {shape = 'box', size = 1, spacing = 0.1}\ntime.end = 1\n"
    for command in (femdiff.check, femdiff.run):
        with pytest.raises(InputError, match="PETSc failed"):
            command(write("c.toml", text + "petsc.pc_type = 'nonsense'"))


def test_xdmf_with_two_meshes_and_two_sets_of_tags():
    def grid(name, cells, geometry, tag=""):
        tags = f'<Attribute Name="{name}" Center="Cell">{item("1", tag)}</Attribute>' * bool(tag)
        topology = (
            f'<Topology TopologyType="Triangle">{item(f"{len(cells) // 5} 3", cells)}</Topology>'
        )
        return f'<Grid Name="{name}">{topology}{geometry}{tags}</Grid>'

    def item(shape, text, more='NumberType="Int"'):
        return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'

    np.array([CORNERS[:4, :2], CORNERS[:4, :2] + 5], "<f8").tofile("x.bin")
    raw = (item("4 2", "x.bin", f'Format="Binary" Precision="8" Seek="{k}"') for k in (0, 64))
    first, second = (f'<Geometry GeometryType="XY">{data}</Geometry>' for data in raw)
    borrowed = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='b']/Geometry)"/>"""
    grids = grid("a", "0 1 2 0 2 3", first) + grid("b", "0 1 2 0 2 3", second)
    grids += grid("tissue", "0 1 2", borrowed, "1") + grid("tumour", "0 2 3", borrowed, "1")
    domain = load(write("a.xdmf", f'<Xdmf xmlns:xi="x"><Domain>{grids}</Domain></Xdmf>'))
    assert domain.measure == pytest.approx(2) and said(domain, "'tumour 1'")
    found = [domain.midpoints(domain.region(name))[0] for name in (1, "tumour 1")]
    assert np.array(found) == pytest.approx(5 + np.array([[2, 1], [1, 2]]) / 3)


def test_what_follows_the_end_or_marks_only_nodes():
    assert said(
        load(write("a.bdf", samples.BULK + "CTETRA,9,1,1,2,3,5\n")), "CONM2", "follow an ENDDATA"
    )
    marked = rows([*point, point[2] + 3] for point in CORNERS)
    text = f"MeshVersionFormatted 2\nDimension 3\nVertices 8\n{marked}"
    text += "Hexahedra 1\n1 2 3 4 5 6 7 8 1\nEnd"
    domain = load(write("a.mesh", text))
    assert np.array_equal(domain.boundary(4), CORNERS[:, 2]) and domain.boundary("outer").all()


@pytest.mark.parametrize(("encoding", "newline"), [("utf-16", "\r\n"), ("utf-8-sig", "\r")])
def test_formats_that_may_be_binary_as_an_editor_saves_them(encoding, newline):
    nodes = f"$Nodes\n1 3 1 3\n2 1 0 3\n1\n2\n3\n{rows(CORNERS[:3])}$EndNodes\n"
    msh = f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n{nodes}$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n"
    for name, text, area in (
        ("a.msh", msh + "$EndElements\n", 0.5),
        ("a.vtk", legacy(CORNERS, {"POLYGONS": samples.QUADS}), 6),
        ("a.ply", samples.ply("ascii").decode(), 22),
    ):
        Path(name).write_bytes(text.replace("\n", newline).encode(encoding))
        assert load(name).measure == pytest.approx(area)
