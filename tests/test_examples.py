"""The example in the docstring of each public name prints what it shows.

An example may assume `import numpy as np, femdiff, meshes, lattice` and
`from femdiff import figures`. It runs in a folder that holds only these files:

- `case.toml`: in lattice units, cells leave the full end `xmin` of a line of length 20, with a
  spacing of 0.1, until the time 100. It has p = 1/2, so D is 1/8.
- `assay.csv`: the density of a band of cells that spreads with D = 500 µm²/h, at 0, 12 and 24 h,
  with a little noise. `assay.toml` fits the diffusivity to it, from a first guess of 300.
- `white.nii` and `grey.nii`: a cube of tissue about the origin, 40 mm wide, in voxels of 2 mm. It
  is white matter below z = 16 mm, and grey above.
- `tumour.nii`: on the same voxels, a round tumour about the origin, with a core (label 1) of radius
  6 mm and oedema (label 2) out to 10 mm. In `later.nii` both radii are 4 mm larger.
- `patient.toml`: calibrates the model to those two scans, 50 days apart, and forecasts to day 60.
- `visits.csv`: the diameters of two patients at three visits each. `shared.toml` is their case.
- `plate.geo`: a gmsh script of a rectangle, 2 by 1, with the groups "plate" (1) and "left" (2).
"""

import doctest
import inspect

import numpy as np
import pytest

import femdiff
import lattice
import meshes
from femdiff import figures
from tests.helpers import save_image, write

TEXTS = {
    "case.toml": """
model.p = 0.5
domain = {shape = "box", size = [20], spacing = 0.1}
boundary.xmin = 1
time.end = 100
output.report = false
""",
    "assay.toml": """
units = {length = "um", time = "h"}
model = {p = 0.5, diffusivity = 300, capacity = 1}
domain = {shape = "box", size = [1000], spacing = 10}
fit.free = ["diffusivity"]
output.report = false
""",
    "patient.toml": """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.03}
domain = {white = "white.nii", grey = "grey.nii"}
time.end = 60
output.report = false
scan = [
    {time = 0, segmentation = "tumour.nii", core_labels = [1], oedema_labels = [2]},
    {time = 50, segmentation = "later.nii"},
]
""",
    "shared.toml": """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
output.report = false
""",
    "visits.csv": "patient,time,diameter\nA,0,30\nA,60,34\nA,120,38\nB,0,21\nB,90,25\nB,150,29\n",
    "plate.geo": """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Physical Surface("plate", 1) = {1};
Physical Curve("left", 2) = {4};
""",
}


def save_assay():
    time, x = (each.ravel() for each in np.meshgrid([0, 12, 24], np.arange(0, 1001, 20)))
    variance = 150**2 + 2 * 500 * time
    density = 0.8 * 150 / np.sqrt(variance) * np.exp(-(x**2) / (2 * variance))
    density *= np.random.default_rng(0).normal(1, 0.002, len(x))
    rows = [f"{t},{at},{value:.4f}" for t, at, value in zip(time, x, density, strict=True)]
    write("assay.csv", "\n".join(["time,position,density", *rows]))


def save_scans():
    affine = np.diag([2.0, 2, 2, 1])
    affine[:3, 3] = -23
    x, y, z = 2 * np.indices((24, 24, 24)) - 23
    radius, cube = np.sqrt(x**2 + y**2 + z**2), np.abs([x, y, z]).max(axis=0) < 20
    save_image("white.nii", cube & (z < 16), affine)
    save_image("grey.nii", cube & (z > 16), affine)
    for name, core in (("tumour.nii", 6), ("later.nii", 10)):
        save_image(name, np.select([radius < core, radius < core + 4], [1, 2]), affine)


@pytest.mark.parametrize(
    ("package", "name"),
    [
        pytest.param(package, name, id=f"{package.__name__}.{name}")
        for package in (femdiff, figures, meshes, lattice)
        for name in package.__all__
    ],
)
def test_example(package, name):
    for file, text in TEXTS.items():
        write(file, text)
    save_assay()
    save_scans()
    names = {"np": np, "femdiff": femdiff, "meshes": meshes, "lattice": lattice, "figures": figures}
    text = inspect.cleandoc(getattr(package, name).__doc__).partition("\nExample:\n")[2]
    example = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    assert any(line.want for line in example.examples), "It needs an example that prints something."
    report = []
    failed, _ = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not failed, "".join(report)
