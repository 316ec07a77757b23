"""Writes format1.tar.gz in the working directory, with the release a324c1f on the path.

The archive holds a case of each kind with its inputs and results. Under `later` it also holds what
that release makes of each finite-element case at twice its end.
"""

import shutil
import tarfile
from pathlib import Path

import gmsh
import nibabel
import numpy as np

import femdiff
from meshes.parallel.libraries import load_h5py

load_h5py()
import meshio  # noqa: E402

COMMON = 'units = {length = "mm", time = "day"}\noutput = {report = false}\n'
GROWING = COMMON + "model = {p = 0.9, diffusivity = 0.2, growth = 0.05}\n"
SURGERY = 'treatment = {kind = "resection", time = 1, threshold = 0.7}\n'
SEED = 'initial = {shape = "gaussian", center = [1, 1, 1], width = 2, value = 0.9}\n'
MESHES = ["two.msh", "four.msh", "a.vtu", "a.vtk", "a.inp", "a.mesh", "a.bdf", "a.xdmf"]
LATTICE = """model = {law = "hex", p = 0.8}
domain = {shape = "box", size = [6.93, 4], spacing = 1}
boundary = {xmin = 1, xmax = 0}
time = {end = 20, checkpoint_every = 0}
automaton = {periodic = ["y"], replicas = 2000}
output.report = false
"""
FIT = """model = {p = 0.5, diffusivity = 0.5, capacity = 1}
domain = {shape = "box", size = [10], spacing = 1}
fit.free = ["diffusivity"]
output.report = false
"""


def write_meshes():
    gmsh.initialize()
    gmsh.model.occ.addBox(0, 0, 0, 4, 3, 2)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], 7, "solid")
    gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
    gmsh.model.mesh.generate(3)
    gmsh.write("four.msh")
    gmsh.option.setNumber("Mesh.MshFileVersion", 2.2)
    gmsh.write("two.msh")
    source = meshio.read("two.msh", "gmsh")
    order = np.random.default_rng(0).permutation(len(source.points))
    cells = np.argsort(order)[source.cells_dict["tetra"]]
    for name in MESHES[2:]:
        meshio.write_points_cells(name, source.points[order], {"tetra": cells})


def write_scans():
    radius = np.linalg.norm(np.indices((9, 10, 8)).T - [4, 5, 4], axis=-1).T
    affine = nibabel.affines.from_matvec(np.diag([-1.5, 1.5, 2]), [5, -3, 1])
    maps = {"white": radius < 3, "grey": (radius >= 3) & (radius < 4.5)}
    for name, data in {**maps, "tumour": (radius < 1.5) + 1 * (radius < 2.5)}.items():
        nibabel.save(nibabel.Nifti1Image(data.astype("f4"), affine), f"{name}.nii.gz")
    for name, data in maps.items():
        nibabel.save(nibabel.Spm2AnalyzeImage(data.astype("f4"), affine), f"{name}.img")


def case(name, text):
    Path(f"{name}.toml").write_text(text)
    return f"{name}.toml"


def main():
    write_meshes()
    write_scans()
    cases = {name.replace(".", "-"): f'domain.mesh = "{name}"\n{SEED}' for name in MESHES}
    cases["brain"] = (
        'domain = {white = "white.nii.gz", grey = "grey.nii.gz"}\n'
        'initial = {segmentation = "tumour.nii.gz", core_labels = [2], oedema_labels = [1]}\n'
    )
    cases["analyze"] = 'domain = {white = "white.img", grey = "grey.img"}\ninitial.value = 0.3\n'
    Path("later").mkdir()
    for name, text in cases.items():
        path = case(name, f"{GROWING}{text}{SURGERY * (name != 'analyze')}time.end = 2\n")
        femdiff.run(path, f"fem/{name}")
        shutil.copytree(f"fem/{name}", "longer")
        longer = femdiff.run(femdiff.read_case(path, {"time.end": 4}), "longer", restart=True)
        np.save(f"later/{name}.npy", longer.density())
        shutil.rmtree("longer")
    femdiff.compare(case("lattice", LATTICE), "compare")
    femdiff.automaton("lattice.toml", "automaton")
    max(Path("automaton/checkpoints").glob("*.h5")).unlink()  # the one before is from mid-run
    femdiff.sweep("lattice.toml", {"model.p": [0.5, 1]}, "sweep")
    femdiff.run(femdiff.read_case("lattice.toml", {"time": {"steady": True}}), "steady")
    wave = [
        (t, x, 0.5 + 0.3 * np.exp(-0.1 * t) * np.cos(0.1 * np.pi * x))
        for t in (0, 2)
        for x in range(11)
    ]
    Path("data.csv").write_text("".join(f"{t},{x},{rho:.3f}\n" for t, x, rho in wave))
    femdiff.fit(case("fit", FIT), "data.csv", "fit")
    files = sorted(Path().iterdir())
    with tarfile.open("format1.tar.gz", "w:gz") as archive:
        for file in files:
            archive.add(file)


if __name__ == "__main__":
    main()
