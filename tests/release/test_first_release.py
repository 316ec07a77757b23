"""What was written with release 0.1 (a324c1f), or by it, still works.

a324c1f.tar.gz is `git archive` of its demos and manual. Its own code made format1.tar.gz through
write_format1.py.
"""

import runpy
from pathlib import Path

import nibabel
import numpy as np
import pytest
from mpi4py import MPI

import femdiff
from tests.helpers import cli, long, table, write
from tests.manual import follow
from tests.release.archives import unpack

STORED = "two-msh four-msh a-vtu a-vtk a-inp a-mesh a-bdf a-xdmf brain analyze".split()


@pytest.mark.parametrize(
    ("name", "settings", "made"),
    [
        ("infiltration", {"spacing": 4}, "report.html"),
        ("trust", {"cluster": 4}, "trust.png"),
        ("paper", {"sizes": "tiny"}, "cells.gif"),
        ("calibration", {"core": "effective"}, "synthetic-fit/report.html"),
    ],
)
@pytest.mark.slow
def test_demo_scripts(name, settings, made):
    unpack("a324c1f", "old")
    main = runpy.run_path(f"old/demos/{name}.py")["main"]
    assert main(Path(), progress=False, comm=MPI.COMM_WORLD, **settings) and Path(made).exists()


@pytest.mark.parametrize(
    ("name", "spacing", "mass"),
    [
        ("spheroid", 20, 4.44e5),
        ("cylinder", 1, None),
        ("glioma", 2, 29_875),
        ("treated", 4, None),
        long("glioma", 1, 29_689),
    ],
)
def test_demo_cases(name, spacing, mass):
    unpack("a324c1f", "old")
    keys = {"domain.spacing": spacing, "output.report": False}
    result = femdiff.run(femdiff.read_case(f"old/demos/{name}.toml", keys))
    assert result.summary["finished"] and (not mass or result.mass == pytest.approx(mass, rel=3e-3))


@pytest.mark.parametrize(
    "page",
    ["python", "patients", "fitting", "getting-started", "automaton", "diffusivity", "clusters"],
)
@pytest.mark.slow
def test_documented_scripts(page):
    unpack("a324c1f", "old")
    follow(Path(f"old/docs/{page}.md"))


@pytest.mark.parametrize("name", STORED)
def test_a_stored_run_opens_and_resumes(name):
    unpack("format1")
    stored = femdiff.load(f"fem/{name}")
    assert stored.times == [0, 2]
    assert stored.frame().masses(stored.domain).sum() == pytest.approx(stored.mass)
    if name in ("brain", "four-msh"):
        cli("run", f"{name}.toml", "--set=time.end=4", f"--out=fem/{name}", "--restart", ranks=2)
    else:
        femdiff.run(femdiff.read_case(f"{name}.toml", {"time.end": 4}), stored.folder, restart=True)
    resumed = femdiff.load(stored.folder)
    assert resumed.times == [0, 2, 4]
    assert resumed.density() == pytest.approx(np.load(f"later/{name}.npy"), abs=1e-4)


EDGE = """units = {length = "mm", time = "day"}
model = {p = 0.9, diffusivity = 0.2, growth = 0.05}
domain = {labels = "cube.nii", white_labels = [1], grey_labels = [2], smooth = true, spacing = 3}
initial = {shape = "gaussian", center = [2, 10, 10], width = 4, value = 0.5}
time = {end = 2}
output = {report = false}
"""


@pytest.mark.slow
def test_a_smooth_brain_that_touched_the_edge_resumes_on_its_old_mesh(monkeypatch):
    nibabel.save(nibabel.Nifti1Image(np.ones((20, 20, 20), np.uint8), np.eye(4)), "cube.nii")
    later = femdiff.read_case(case := write("case.toml", EDGE), {"time.end": 4, "time.save": [2]})
    with monkeypatch.context() as release:  # which added no margin to the image
        release.setattr("meshes.scans.smooth_brain._with_margin", lambda image, *_: image)
        femdiff.run(case, "old")
        expected = femdiff.run(later, "whole").density()
    assert femdiff.check(case)["nodes"] != len(expected)
    cli("run", case, "--set=time.end=4", "--out=old", "--restart", ranks=2)
    resumed = femdiff.load("old")
    assert resumed.density() == pytest.approx(expected, abs=1e-6)
    assert any("mesh of release 0.1" in text for text in resumed.warnings)


def test_stored_studies_open_and_resume():
    unpack("format1")
    assert femdiff.load("steady").times == [np.inf]
    assert femdiff.load("compare").summary["verdict"] in ("agree", "disagree", "inconclusive")
    assert femdiff.load("fit").summary["parameters"]["diffusivity"] == pytest.approx(1, abs=0.05)
    before = femdiff.load("automaton").profile().density
    assert np.array_equal(before.ravel(), table("compare/comparison.csv")["automaton"])
    resumed = femdiff.automaton("lattice.toml", "automaton", restart=True)
    assert resumed.profile().density == pytest.approx(before, abs=1e-12)
    assert femdiff.compare("lattice.toml", "compare", restart=True).summary["finished"]
    extended = femdiff.sweep("lattice.toml", {"model.p": [0.5, 0.7, 1]}, "sweep")
    assert extended.summary["conclusion"] == "Made 1 runs and skipped 2."
