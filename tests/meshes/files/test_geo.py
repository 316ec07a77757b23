"""gmsh's scripts, and the guard against those that act on the system."""

import math
import re
import subprocess
import sys
from pathlib import Path

import pytest

import meshes
from femdiff import InputError
from meshes.files.geo import check_script
from tests.helpers import write
from tests.meshes.files import samples
from tests.meshes.files.checks import box_of, load, said
from tests.meshes.files.samples import CORNERS, TRIANGLES


@pytest.mark.parametrize(
    "script",
    [
        samples.GEO,
        "Box(1) = {0,0,0,1,2,1}; Mesh.ScalingFactor = 1000; Mesh.MeshSizeFactor = 2;",
        "Disk(1) = {0,0,0,1}; Mesh 2; RefineMesh;",
        "Disk(1) = {0,0,0,1}; Disk(2) = {3,0,0,1}; Physical Surface(1) = {2};",
        "Disk(1) = {0,0,0,1}; Disk(2) = {3,0,0,1}; Physical Surface(1) = {2}; Mesh.SaveAll = 1;",
        'Sphere(1) = {0,0,0,1}; Physical Surface("skin") = {1};',
        "Sphere(1) = {0,0,0,1}; Physical Surface(1) = {1}; Mesh.SaveAll = 1;",
        "Torus(1) = {0,0,0,2,1}; Physical Surface(1) = {1}; Mesh 3;",
        "Box(1) = {0,0,0,1,1,1}; Physical Volume(1) = 1;"
        "Physical Surface(1) = 1; Physical Curve(1) = 5;",
    ],
)
def test_a_script_gives_what_the_gmsh_program_gives(script):
    write("a.geo", f'SetFactory("OpenCASCADE");\n{script}\n')
    write("a.geo.opt", "Mesh.MeshSizeMin = 0.25;\n")
    program = [sys.executable, Path(sys.executable).with_name("gmsh")]
    how = "-save" if re.search("Mesh [23]", script) else "-3"
    subprocess.run(
        [*program, "a.geo", how, "-o", "a.msh"], check=True, capture_output=True, timeout=60
    )
    ours, theirs = meshes.read_mesh("a.geo"), load("a.msh")
    assert (ours.nodes, ours.cell_count) == (theirs.nodes, theirs.cell_count)
    assert ours.measure == pytest.approx(theirs.measure) and ours.extent == pytest.approx(
        theirs.extent
    )
    assert said(ours, *["Surface [1] is in no physical group"] * script.endswith("{2};"))
    for domain in (ours, theirs) if "Curve" in script else ():
        assert box_of(domain, domain.boundary(1)) == [[0, 0, 0], [0, 1, 1]]
        assert (domain.points[domain.boundary("curve 1"), 0] == 1).all()


def test_groups_of_surfaces_alone_give_a_surface_and_groups_of_curves_give_boundaries():
    head = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.2;'
    tube = write("a.geo", head + "Cylinder(1) = {0,0,0, 0,0,2, 1}; Physical Surface(7) = {1};\n")
    domain = meshes.read_mesh(tube)
    assert domain.dimension == 2 and domain.measure == pytest.approx(4 * math.pi, rel=0.01)
    assert said(domain, "Surface [2, 3] is in no physical group")
    shell = write("a.geo", head + "Box(1) = {0,0,0,1,2,1}; Physical Surface(7) = {1:6};\n")
    assert meshes.read_mesh(shell, fill=False).measure == pytest.approx(10)
    solid = meshes.read_mesh(shell, fill=True)
    assert solid.measure == pytest.approx(2) and "7" in solid.boundaries
    plate = write("a.geo", head + "Rectangle(1) = {0,0,0,3,1}; Physical Curve(7) = {1};\n")
    assert meshes.read_mesh(plate).measure == pytest.approx(3)


def test_spacing_holds_in_a_script_that_meshes_or_scales_itself():
    square = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,1,1}; Mesh.ScalingFactor = 10;'
    domain = meshes.read_mesh(write("a.geo", f"{square} Mesh 2;\n"), spacing=0.25)
    assert domain.spacing == pytest.approx(0.25, rel=0.05) and said(domain)
    fixed = write("a.geo", square + "Transfinite Curve{:} = 3; Transfinite Surface{1};\n")
    assert said(meshes.read_mesh(fixed, spacing=0.25), "fixes its own cells")


@pytest.mark.parametrize(
    "line",
    [
        'NonBlockingSystemCall /* */ "touch ran";',
        "x = '\"'; System 'touch ran'; y = '\"';",
        'x = "//"; SystemCall x;',
        'If (1) Save "ran.msh"; EndIf',
        'Save View[0] "ran";',
        'Print StrCat("ran", ".png");',
        'name = "ran"; Printf("%g", (1)) >> name;',
        'OnelabRun("a", "touch ran");',
        'CreateDir "ran";',
        'Delete "kept";',
        'Field[1] = ExternalProcess; Field[1].CommandLine = "touch ran";',
        'General.LogFileName = "ran";',
        "Merge 'other.txt';",
        'Include "other.stl";',
        'Merge "model.stl";',
    ],
)
def test_the_guard_refuses(line):
    for name in ("other.txt", "other.stl", "model.stl.opt"):
        write(name, 'System "touch ran";\n')
    write("model.stl", samples.STL)
    with pytest.raises(InputError, match="runs a program or writes a file"):
        check_script(write("a.geo", line + "\n"))


def test_a_script_beside_a_msh_file_is_not_run():
    (
        write("a.geo", 'Merge "System.stl";\n'),
        write("System.stl", samples.stl("System 1", CORNERS[TRIANGLES])),
    )
    assert meshes.read_mesh("a.geo").measure == pytest.approx(6)
    subprocess.run(
        [sys.executable, Path(sys.executable).with_name("gmsh"), "a.geo", "-2"],
        check=True,
        timeout=60,
    )
    write("a.msh.opt", 'System "touch ran";\n')
    assert meshes.read_mesh("a.msh").measure == pytest.approx(6) and not Path("ran").exists()


def test_compounds_and_optional_includes_raise_no_warning():
    script = """SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,1,1}; Rectangle(2) = {1,0,0,1,1};
Coherence; Compound Surface{1,2}; Physical Surface(1) = {1,2};
If (FileExists("local.geo")) Include "local.geo"; Exit; EndIf
"""
    domain = meshes.read_mesh(write("a.geo", script))
    assert domain.measure == pytest.approx(2) and said(domain)
    with pytest.raises(InputError, match=r"gone\.geo"):
        meshes.read_mesh(write("a.geo", script + 'Include "gone.geo";\n'))
