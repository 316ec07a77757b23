"""One solid in every format, by the format's own writer where one installs.

The solid is the box [0, 2] × [0, 1] × [0, 1] under a seeded affine map. Its halves are the regions
left (1) and right (2), and its ends the boundaries inlet (11) and outlet (12). The libraries carry
their own HDF5 and OpenCASCADE, so this runs as a program: writers.py SEED CELLS ORDER.
"""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np

GROUPS = {1: "left", 2: "right", 11: "inlet", 12: "outlet"}


def placement(seed):
    rng = np.random.default_rng(seed)
    return 3 * np.eye(3) + rng.uniform(-1, 1, (3, 3)), rng.uniform(-9, 9, 3)


def by_gmsh(seed, cells, order):
    import gmsh

    layers = "" if cells == "tet" else "Layers{2}; Recombine;"
    quads = {"hex": "1,2", "mixed": "2"}.get(cells)
    Path("solid.geo").write_text(f"""SetFactory("OpenCASCADE");
Rectangle(1) = {{0,0,0,1,1}}; Rectangle(2) = {{1,0,0,1,1}}; Coherence;
{"" if quads else "//"} Transfinite Curve{{:}} = 3; Transfinite Surface{{{quads}}};
{"" if quads else "//"} Recombine Surface{{{quads}}};
Extrude{{0,0,1}}{{Surface{{1,2}}; {layers}}}
Physical Volume("left", 1) = {{1}}; Physical Volume("right", 2) = {{2}};
Physical Surface("inlet", 11) = Surface In BoundingBox{{-1,-1,-1,0.1,2,2}};
Physical Surface("outlet", 12) = Surface In BoundingBox{{1.9,-1,-1,3,2,2}};
Mesh.MeshSizeMin = 0.7; Mesh.SecondOrderIncomplete = 1; Mesh.ElementOrder = {order};
""")
    gmsh.initialize()
    gmsh.open("solid.geo")
    Path("solid.geo").unlink()
    gmsh.model.mesh.generate(3)

    def save(name, **options):
        before = {key: gmsh.option.getNumber(f"Mesh.{key}") for key in options}
        for key, value in options.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)
        gmsh.write(name)
        for key, value in before.items():
            gmsh.option.setNumber(f"Mesh.{key}", value)

    gmsh.model.mesh.affineTransform(np.column_stack(placement(seed)).ravel().tolist())
    for version in (1, 2.2, 4.1):
        save(f"gmsh-{version}.msh", MshFileVersion=version)
    for version in (2.2, 4.1):
        save(f"gmsh-{version}-binary.msh", MshFileVersion=version, Binary=1)
        for binary in (0, 1):
            save(
                f"gmsh-{version}-parametric{binary}.msh",
                MshFileVersion=version,
                Binary=binary,
                SaveParametric=1,
            )
    for fields in range(3):
        save(f"gmsh-{fields}.bdf", BdfFieldFormat=fields, SaveElementTagType=2)
    save("gmsh.inp", SaveGroupsOfNodes=1)
    save("gmsh.vtk")
    save("gmsh-binary.vtk", Binary=1)
    save("gmsh.med")
    if order == 1 and cells in ("tet", "hex"):  # gmsh leaves prisms out of this format
        save("gmsh.mesh", SaveElementTagType=2)
    gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
    gmsh.model.mesh.partition(3)
    save("gmsh-partitioned.msh")
    gmsh.finalize()


def by_vtk():
    from vtkmodules import vtkCommonDataModel as model
    from vtkmodules import vtkFiltersCore as filters
    from vtkmodules import vtkIOLegacy as legacy
    from vtkmodules import vtkIOXML as xml
    from vtkmodules.util.numpy_support import vtk_to_numpy

    reader = legacy.vtkUnstructuredGridReader(file_name="gmsh-binary.vtk")
    reader.Update()
    grid = reader.GetOutput()

    def save(writer, name, data, **settings):
        writer(file_name=name, input_data=data, **settings).Write()

    def part(rows):
        extract = filters.vtkExtractCells(input_data=grid)
        extract.SetCellIds(rows.tolist(), len(rows))
        extract.Update()
        return extract.GetOutput()

    for version, binary in ((42, 1), (51, 1), (51, 2)):
        settings = {"file_version": version, "file_type": binary}
        save(legacy.vtkUnstructuredGridWriter, f"vtk-{version}-{binary}.vtk", grid, **settings)
    write = xml.vtkXMLUnstructuredGridWriter
    save(write, "vtk-lz4.vtu", grid, compressor_type=2, encode_appended_data=False)
    save(write, "vtk-inline.vtu", grid, data_mode=1, header_type=64)
    count, texts = grid.GetNumberOfCells(), []
    for k, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(count), 3)):
        save(write, f"parts/{k}.vtu", part(np.union1d(rows, [count - 1])), data_mode=0)  # a ghost
        texts.append(Path(f"parts/{k}.vtu").read_text())
    bodies = "".join(text[text.index("<Piece") : text.index("</Piece>") + 8] for text in texts)
    head = texts[0][: texts[0].index("<Piece")]
    Path("pieces.vtu").write_text(f"{head}{bodies}</UnstructuredGrid></VTKFile>")
    listed = "".join(f'<Piece Source="parts/{k}.vtu"/>' for k in range(3))
    Path("pieces.pvtu").write_text(
        f"<VTKFile><PUnstructuredGrid>{listed}</PUnstructuredGrid></VTKFile>"
    )
    Path("pieces.pvd").write_text(
        '<VTKFile><Collection><DataSet timestep="0" file="pieces.pvtu"/></Collection></VTKFile>'
    )
    tags, blocks = vtk_to_numpy(grid.GetCellData().GetArray(0)), model.vtkMultiBlockDataSet()
    for k, (tag, name) in enumerate(GROUPS.items()):
        blocks.SetBlock(k, part(np.flatnonzero(tags == tag)))
        blocks.GetMetaData(k).Set(blocks.NAME(), name)
    save(xml.vtkXMLMultiBlockDataWriter, "blocks.vtm", blocks)


def by_meshio():
    import meshio

    source = meshio.read("gmsh-2.2.msh", "gmsh")
    tags = source.cell_data["gmsh:physical"]
    mesh = meshio.Mesh(source.points, source.cells, cell_data={"medit:ref": tags})
    for name in ("xdmf", "vtu", "mesh", "meshb", "vol", "vol.gz", "avs"):
        mesh.write(f"meshio.{name}")
    mesh.write("meshio-binary.xdmf", data_format="Binary")
    sets = {name: [np.flatnonzero(t == tag) for t in tags] for tag, name in GROUPS.items()}
    meshio.Mesh(source.points, source.cells, cell_sets=sets).write("meshio.inp")
    grids = []
    for k, block in enumerate(source.cells):  # each with points of its own
        used, rows = np.unique(block.data, return_inverse=True)
        part = {block.type: rows.reshape(block.data.shape)}
        meshio.Mesh(source.points[used], part, cell_data={"tag": [tags[k]]}).write(f"part{k}.xmf")
        text = Path(f"part{k}.xmf").read_text()
        grids.append(text[text.index("<Grid") : text.index("</Domain>")])
        Path(f"part{k}.xmf").unlink()
    Path("collection.xdmf").write_text(
        '<Xdmf><Domain><Grid GridType="Collection" CollectionType="Spatial">'
        f"{''.join(grids)}</Grid></Domain></Xdmf>"
    )


def by_netgen(seed, order):
    from netgen import occ

    left, right = (occ.Box((k, 0, 0), (k + 1, 1, 1)).mat(GROUPS[k + 1]) for k in (0, 1))
    left.faces.Min(occ.X).name, right.faces.Max(occ.X).name = "inlet", "outlet"
    mesh = occ.OCCGeometry(occ.Glue([left, right])).GenerateMesh(maxh=0.7)
    if order == 2:
        mesh.SecondOrder()
    matrix, offset = placement(seed)
    mesh.Coordinates()[:] = mesh.Coordinates() @ matrix.T + offset
    mesh.Save("netgen.vol")
    mesh.Save("netgen.vol.gz")
    mesh.Export("netgen-neutral.mesh", "Neutral Format")


if __name__ == "__main__":
    seed, cells, order = int(sys.argv[1]), sys.argv[2], int(sys.argv[3])
    if cells == "netgen":
        by_netgen(seed, order)
        sys.exit()
    Path("parts").mkdir()
    by_gmsh(seed, cells, order)
    by_vtk()
    if order == 1:
        by_meshio()
    if cells == "tet":
        subprocess.run([sys.executable, __file__, str(seed), "netgen", str(order)], check=True)
    for name in ("gmsh-4.1.msh", "gmsh.inp", "gmsh-1.bdf", "vtk-lz4.vtu"):
        Path(f"{name.upper()}.gz").write_bytes(gzip.compress(Path(name).read_bytes()))
