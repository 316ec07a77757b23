"""Mesh files of every kind, each with a known answer."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI

import femdiff
import meshes
from femdiff import InputError, Model, PowerLaw, solve
from meshes.files.raw import Block
from meshes.files.reading import as_domain
from meshes.files.reduction import reduce
from meshes.mesher import gmsh_model
from meshes.parallel.libraries import load_h5py
from meshes.topology import faces_of
from tests.helpers import SHARED, cli, frames, long, python, write

load_h5py()
import meshio  # noqa: E402

PUBLIC = {
    "annulus.msh": 0.735267,
    "beams.msh": 0.12,
    "quadratic_sphere_tet.msh": 0.5054,
    "mixedtriquad.msh": 0.386444,
    "tagged_gmsh4.msh": 0.55,
    "insulated-2.2.msh": 27.85436,
}
SCRIPT = """
import json, sys, femdiff, meshes
for path in sys.argv[1:]:
    domain = meshes.read_mesh(path)
    law = femdiff.ContactLaw(1, diffusivity=domain.spacing**2)
    middle = domain.extent[:, 0].mean()
    result = femdiff.solve(femdiff.Model(law), domain, initial=lambda x: x[0] < middle, times=1)
    mass, low, high = (result.series[name] for name in ("mass", "min", "max"))
    assert all("straightened" in text or "split" in text for text in domain.warnings)
    if domain.comm.rank == 0:
        print(json.dumps([domain.measure, abs(mass / mass[0] - 1).max(), low.min(), high.max()]))
"""


@pytest.mark.skipif(not SHARED.exists(), reason="needs the public meshes")
@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("files", [PUBLIC, long({"brain-h3.0.stl": 447_058})])
@pytest.mark.slow
def test_public_meshes(files, ranks):
    lines = python("-c", SCRIPT, *(SHARED / "meshes" / name for name in files), ranks=ranks).stdout
    for line, exact in zip(lines.splitlines(), files.values(), strict=True):
        measure, drift, low, high = json.loads(line)
        assert measure == pytest.approx(exact, rel=1e-5) and drift < 1e-9 and 0 <= low < high <= 1


# Two unit squares side by side, in groups that overlap, with a point that is in no cell.
STRIP = """
Point(1) = {0,0,0,.3}; Point(2) = {1,0,0,.3}; Point(3) = {2,0,0,.3};
Point(4) = {2,1,0,.3}; Point(5) = {1,1,0,.3}; Point(6) = {0,1,0,.3}; Point(9) = {5,5,0};
Line(1) = {1,2}; Line(2) = {2,3}; Line(3) = {3,4}; Line(4) = {4,5}; Line(5) = {5,6};
Line(6) = {6,1}; Line(7) = {2,5};
Curve Loop(1) = {1,7,5,6}; Plane Surface(1) = {1};
Curve Loop(2) = {-2,7,-4,-3}; Plane Surface(2) = {2};  // turned the other way
Physical Curve("in", 11) = {6}; Physical Curve(12) = {3}; Physical Curve("ends", 13) = {3,6};
Physical Surface("all", 1) = {1,2}; Physical Surface("Slow", 2) = {2}; Physical Point("far") = {9};
"""


def saved_by_gmsh(name, script, **options):
    with gmsh_model() as gmsh:
        gmsh.merge(str(write("source.geo", script)))
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.model.mesh.generate(3)
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 7 * tags + 100)  # leaves gaps
        gmsh.write(name)
    return name


def series_flux(domain, inlet="in", outlet=12, slow="slow"):
    model = Model(PowerLaw(0), motility={slow: 0.25})
    return solve(model, domain, fixed={inlet: 1, outlet: 0}, steady=True).flux[str(inlet)]


@pytest.mark.parametrize(
    ("extra", "options", "cells"),
    [
        ("", {"MshFileVersion": 2.2}, "triangle"),
        ("", {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2}, "triangle"),
        ("", {"MshFileVersion": 4.1, "SaveAll": 1, "ElementOrder": 3}, "triangle"),
        ("Recombine Surface{2};", {"MshFileVersion": 4.1, "Binary": 1}, "triangle"),
        (
            "Recombine Surface{1,2};",
            {"RecombinationAlgorithm": 3, "ElementOrder": 2},
            "quadrilateral",
        ),
    ],
)
def test_gmsh_files(extra, options, cells):
    domain = meshes.read_mesh(saved_by_gmsh("strip.msh", STRIP + extra, **options))
    assert (domain.cell_type, domain.axes, domain.measure) == (cells, 2, pytest.approx(2))
    assert set(domain.boundaries) == {"in", "11", "12", "ends", "13"}
    assert series_flux(domain) == pytest.approx(0.2)
    assert any("straightened" in text for text in domain.warnings) == ("ElementOrder" in options)


CONVERTED = """
import meshes, numpy as np
from meshes.domain import titled
from meshes.files import reading
first = meshes.read_mesh("strip.geo", scale=10, spacing=1)
assert reading.is_plain(reading.Path("mesh/mesh.xdmf"))
for reading.LARGE in (1e9, 0):  # on one rank, and then in blocks
    again = meshes.read_mesh("mesh/mesh.xdmf")
    assert abs(again.measure - 200) < 1e-9 and not again.warnings, again.warnings
    assert (again.region("Slow") == (again.midpoints()[:, 0] > 10)).all()
    for kind in ("regions", "boundaries"):
        old, new = (titled(getattr(mesh, kind)) for mesh in (first, again))
        assert old and old.keys() - {"outer"} == new.keys() - {"outer"}, (old, new)
        assert all(np.array_equal(old[name], new[name]) for name in old)
"""


@pytest.mark.slow
def test_a_geo_file_in_other_units_with_regions():
    write("strip.geo", STRIP)
    case = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 1e-3}
domain = {mesh = "strip.geo", mesh_unit = "cm", spacing = 1}
regions = {all.motility = 0, 2 = {growth = "1 /week"}}
initial.value = 0.5
time.end = 7
"""
    done = cli("check", write("case.toml", case), "--out", "mesh", ranks=2)
    assert (
        "region Slow (2)" in done.stdout and "200 mm²" in done.stdout and "quality" in done.stdout
    )
    assert Path("mesh/mesh.png").exists()
    python("-c", CONVERTED, ranks=3)
    result = femdiff.run("case.toml")
    assert result.sample([[5, 5], [15, 5]]) == pytest.approx([0.5, 1 / (1 + np.exp(-1))], abs=1e-4)
    with pytest.raises(InputError, match=r"regions: .* no region 'slwo'. Did you mean 'Slow'"):
        femdiff.check(femdiff.read_case("case.toml", {"regions.slwo.growth": 1}))


@pytest.mark.parametrize(
    "line", ['SystemCall "touch ran";', 'Include "other.geo";', 'Printf("x") > "ran";']
)
def test_a_geo_file_may_not_run_commands(line):
    write("other.geo", 'System "touch ran";\n')
    with pytest.raises(InputError, match="runs a program or writes a file"):
        meshes.read_mesh(write("evil.geo", f"{STRIP}{line}\n"))
    with pytest.raises(InputError):
        meshes.read_mesh(write("evil.msh", f"{STRIP}{line}\n"))
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk", "m.xdmf", "m.inp", "m.msh"])
def test_files_that_meshio_writes(name):
    source = meshio.read(saved_by_gmsh("source.msh", STRIP + "Recombine Surface{2};"), "gmsh")
    blocks = [block for block in source.cells if block.dim]
    middles = [source.points[block.data].mean(axis=1)[:, 0] for block in blocks]
    tags = [
        (10 * (b.dim == 1) + 1 + (x > 1)).astype(int) for b, x in zip(blocks, middles, strict=True)
    ]
    mesh = meshio.Mesh(source.points, blocks, cell_data={"gmsh:physical": tags})
    if name == "m.inp":
        sets = {f"g{k}": [np.flatnonzero(t == k) for t in tags] for k in (2, 11, 12)}
        mesh = meshio.Mesh(source.points, blocks, cell_sets=sets)
    mesh.write(name, "gmsh22" if name == "m.msh" else None)
    groups = [f"g{k}" if name == "m.inp" else str(k) for k in (11, 12, 2)]
    assert series_flux(meshes.read_mesh(name), *groups) == pytest.approx(0.2)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.slow
def test_xdmf_from_dolfinx_with_its_tags(cell):
    script = f"""
from mpi4py import MPI
import dolfinx, femdiff, meshes, numpy as np
kind = dolfinx.mesh.CellType.{cell}
mesh = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [4, 2, 2], kind)
mesh.name = "any name"
mesh.topology.create_connectivity(2, 3)
with dolfinx.io.XDMFFile(mesh.comm, "box.xdmf", "w") as file:
    file.write_mesh(mesh)
    for dim, where in ((3, lambda x: x[0] > 0.9), (2, lambda x: abs(x[0] - 1) > 0.9)):
        found = dolfinx.mesh.locate_entities(mesh, dim, where)
        values = 5 + (dolfinx.mesh.compute_midpoints(mesh, dim, found)[:, 0] > 1).astype(np.int32)
        tags = dolfinx.mesh.meshtags(mesh, dim, found, values)
        tags.name = f"n{{dim}}"
        file.write_meshtags(tags, mesh.geometry)
model = femdiff.Model(femdiff.PowerLaw(0), motility={{6: 0.25}})
from meshes.files import reading
path = reading.Path("box.xdmf")
assert reading.is_plain(path) and reading.read_blocks(path, mesh.comm)
for reading.LARGE in (1e9, 0):  # on one rank, and then in blocks
    result = femdiff.solve(model, meshes.read_mesh("box.xdmf"), fixed={{5: 1, 6: 0}}, steady=True)
    assert abs(result.flux["5"] - 0.2) < 1e-9, result.flux
"""
    python("-c", script, ranks=2)
    assert meshes.read_mesh("box.xdmf").measure == pytest.approx(2)


def test_prisms_and_hexahedra_are_split_conformingly():
    script = (
        STRIP.split("Physical")[0]
        + "Recombine Surface{2}; Extrude{0,0,1}{Surface{1,2}; Layers{2}; Recombine;}\n"
    )
    domain = meshes.read_mesh(saved_by_gmsh("solid.msh", script))
    faces, _, count = faces_of("tetrahedron", domain.connectivity())
    a, b, c = domain.points[faces[count == 1]].transpose(1, 0, 2)
    assert domain.measure == pytest.approx(2) and count.max() == 2
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(10)


def test_an_interval_mesh():
    meshio.write_points_cells(
        "line.vtu", [[0.0, 0, 0], [3, 0, 0], [1, 0, 0]], {"line": [[1, 2], [0, 2]]}
    )
    domain = meshes.read_mesh("line.vtu")
    assert (domain.axes, domain.measure, domain.boundary("outer").tolist()) == (1, 3, [1, 1, 0])


def sphere(radius=1, center=(0, 0, 0), size=0.3):
    ball = meshes.ball(1, size)
    faces, _, count = faces_of("tetrahedron", ball.connectivity())
    used, triangles = np.unique(faces[count == 1], return_inverse=True)
    points, triangles = ball.points[used], triangles.reshape(-1, 3)
    volume = np.abs(np.linalg.det(points[triangles])).sum() / 6 * radius**3
    return radius * points + center, triangles.astype(np.int32), volume


def save_surface(name, *parts):
    first = np.cumsum([0, *(len(part[0]) for part in parts)])
    triangles = np.vstack([part[1] + k for part, k in zip(parts, first, strict=False)])
    meshio.write_points_cells(
        name, np.vstack([p[0] for p in parts]), {"triangle": triangles.astype(np.int32)}
    )
    return name


def test_diffusion_on_a_curved_surface():
    domain = meshes.read_mesh(save_surface("sphere.vtu", sphere(size=0.12)))
    result = solve(
        Model(PowerLaw(0)), domain, initial=lambda x: 0.5 + 0.4 * x[2], times=0.3, out="out"
    )
    exact = 0.5 + 0.4 * np.exp(-2 * 0.3) * domain.points[:, 2]
    assert result.density() == pytest.approx(exact, abs=2e-3)
    assert result.sample([0, 0.6, 0.8]) == pytest.approx(0.5 + 0.32 * np.exp(-0.6), abs=2e-3)
    assert frames("out")[1].type == "triangle"


@pytest.mark.parametrize("name", ["s.stl", "s.ply", "s.surf.gii", "lh.pial"])
@pytest.mark.slow
def test_closed_surfaces_are_filled(name):
    import nibabel

    points, triangles, volume = sphere()
    if name.endswith("gii"):
        arrays = [
            nibabel.gifti.GiftiDataArray(points.astype("f4"), "pointset"),
            nibabel.gifti.GiftiDataArray(triangles, "triangle"),
        ]
        nibabel.GiftiImage(darrays=arrays).to_filename(name)
    elif name == "lh.pial":
        info = {
            "head": [20],
            "valid": "1",
            "filename": "a",
            "volume": [9] * 3,
            "voxelsize": [1] * 3,
        }
        info |= dict(zip(("xras", "yras", "zras", "cras"), [*np.eye(3), [5, 0, 0]], strict=True))
        nibabel.freesurfer.write_geometry(name, points, triangles, volume_info=info)
    else:
        save_surface(name, (points, triangles))
    domain = meshes.read_mesh(name)
    assert domain.cell_type == "tetrahedron" and domain.measure == pytest.approx(volume)
    assert domain.boundary("outer").sum() == len(points)
    assert domain.extent[:, 0].mean() == pytest.approx(5 * (name == "lh.pial"), abs=0.05)


def test_cavities_and_islands():
    parts = sphere(3), sphere(2), sphere(1), sphere(1, (5, 0, 0))
    domain = meshes.read_mesh(save_surface("nested.stl", *parts))
    assert domain.measure == pytest.approx(parts[0][2] - parts[1][2] + parts[2][2] + parts[3][2])


@pytest.mark.slow
def test_open_and_crossing_surfaces_are_refused():
    points, triangles, _ = sphere()
    with pytest.raises(InputError, match=r"open.stl: the surface is open: 3 edges"):
        meshes.read_mesh(save_surface("open.stl", (points, triangles[1:])))
    assert meshes.read_mesh("open.stl", fill=False).dimension == 2
    with pytest.raises(InputError, match=r"crossed.stl: the surface intersects itself"):
        meshes.read_mesh(save_surface("crossed.stl", sphere(), sphere(1, (0.7, 0.1, 0))))
    points[0] *= -1.5
    with pytest.raises(InputError, match="intersects itself"):
        meshes.read_mesh(save_surface("folded.stl", (points, triangles)))


def damaged(name):
    if name.endswith(".msh"):
        saved_by_gmsh(
            name, STRIP, Binary=int("binary" in name), MshFileVersion=2.2 if "2" in name else 4.1
        )
    elif name != "words.geo":
        save_surface(name, sphere())
    target = Path(name.replace(".xdmf", ".h5"))
    data = b"This is no geometry.\n" * 2 if name == "words.geo" else target.read_bytes()
    cut = data[: 60 if "header" in name else len(data) // 2]
    target.write_bytes(cut + (b"\n$EndElements\n" if "ended" in name else b""))
    return name


@pytest.mark.parametrize(
    "name",
    [
        "a.msh",
        "2ended.msh",
        "binary-ended.msh",
        "a.vtu",
        "a.xdmf",
        "a.stl",
        "header.ply",
        "words.geo",
    ],
)
@pytest.mark.slow
def test_a_damaged_file_exits_2_on_two_ranks(name):
    case = write("case.toml", f"model.p = 1\ntime.end = 1\ndomain.mesh = '{damaged(name)}'")
    done = cli("run", case, ranks=2, status=2, timeout=60)
    assert name in done.stderr and done.stderr.count("\n") == 1


@given(st.integers(0, 2**32), st.integers(2, 3), st.integers(0, 5))
def test_numbering_orientation_and_repeats_do_not_matter(seed, dim, orphans):
    rng, grid = np.random.default_rng(seed), meshes.box([3, 2, 1][:dim], 1)
    cells = grid.connectivity()[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    mirrored = rng.random(len(cells)) < 0.5
    cells[mirrored] = cells[mirrored][:, [1, 0, 3, 2, 5, 4, 7, 6][: 2**dim]]
    numbers = rng.permutation(grid.nodes + orphans)
    points = rng.random((len(numbers), 3))
    points[numbers[: grid.nodes]] = np.pad(grid.points, ((0, 0), (0, 3 - dim)))
    twice = rng.choice(len(cells), 3, replace=False)
    kind = "quad" if dim == 2 else "hexahedron"
    blocks = [
        Block(kind, numbers[cells]),
        Block(kind, numbers[cells[twice]], {("again",): np.arange(3)}),
    ]
    domain = as_domain(reduce(points, blocks), 2.0, MPI.COMM_SELF)
    assert (domain.axes, domain.nodes) == (dim, grid.nodes)
    assert domain.measure == pytest.approx(6 * 2**dim)
    found = domain.midpoints(domain.region("again")) / 2
    assert sorted(found.tolist()) == sorted(grid.midpoints(twice).tolist())


@pytest.mark.long
def test_spheroid_on_graded_tetrahedra():
    octant = """SetFactory("OpenCASCADE");
Sphere(1) = {0,0,0, 900, 0, Pi/2, Pi/2}; Sphere(2) = {0,0,0, 150};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume(1) = {3}; Physical Surface("core") = Surface In BoundingBox{-9,-9,-9,170,170,170};
Field[1] = MathEval; Field[1].F = "Sqrt(x*x+y*y+z*z) / 42"; Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0; Mesh.Algorithm3D = 10;
"""
    domain, law = (
        meshes.read_mesh(write("octant.geo", octant)),
        femdiff.ContactLaw(0.95, "fcc", 1240),
    )
    result = solve(Model(law), domain, fixed={"core": 1}, times=[12, 36])
    profile = result.profile("radius")
    assert profile.at([200, 300, 400], 12) == pytest.approx([0.6662, 0.3209, 0.1243], abs=3e-3)
    assert profile.at([200, 300, 400], 36) == pytest.approx([0.7180, 0.4279, 0.2666], abs=3e-3)
    assert 8 * result.mass == pytest.approx(2.252e8, rel=3e-3)
