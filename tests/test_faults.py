"""Reported inputs that once gave a wrong answer, each with its right one."""

import json

import pytest

from tests.helpers import SHARED, long, python

pytestmark = pytest.mark.skipif(not SHARED.exists(), reason="needs the shared inputs")

SCRIPT = """
import json, sys, femdiff, meshes, numpy as np
from mpi4py import MPI
found = {}
for folder in sys.argv[1:]:
    name = folder.rpartition("/")[2]
    try:
        checked = femdiff.check(f"{folder}/case.toml")
        result = femdiff.run(f"{folder}/case.toml", name)
    except femdiff.InputError as error:
        found[name] = {"error": str(error)}
        continue
    found[name] = checked | result.summary | {"corner": np.array(checked["extent"])[:, 0].tolist()}
    found[name] |= result.summary["budget"] or result.flux
    found[name]["dice"] = [part["dice"] for part in result.summary.get("follow_up", {}).values()]
    if name == "abaqus-elset-misplaced":
        found[name]["probes"] = result.sample([[0, 5, 5], [30, 5, 5]]).tolist()
    if name == "geo-one-number-two-dimensions":
        found[name]["far"] = float(result.points[result.domain.boundaries["1"], 0].max())
    if "scans" in folder:
        image = meshes.read_image(f"{name}/density.nii.gz")
        places = image.centers(np.argwhere(image.data >= 0))
        found[name]["center"] = np.average(places, 0, image.data.ravel()).tolist()
        found[name]["tumour"] = int((image.data >= 0.16).sum())
        found[name]["core"] = int((image.data >= 0.8).sum())
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""
CUBES = """abaqus-dc3d4 gifti-gz gmsh-inp-order2 gmsh-nastran gmsh22-parametric netgen-neutral
obj-face-normals vtk-polydata"""
EXPECTED = {
    **{name: {"measure": 1000} for name in CUBES.split()},
    "abaqus-elset-misplaced": {"probes": pytest.approx([0.10, 0.94], abs=0.005)},
    "abaqus-instance-offset": {"corner": [40, 0, 0]},
    "abaqus-two-parts": {"measure": 3000},
    "collapsed-hex-abort": {"left": 0.325, "mass": 2000},
    "freesurfer-not-lia": {"corner": [-25, -28, 42]},
    "geo-meshed-already": {"nodes": pytest.approx(11_800, rel=0.01)},
    "geo-one-number-two-dimensions": {"far": 0},
    "geo-save-all": {"measure": 1},
    "geo-scaling-factor": {"measure": 1e6},
    "stl-slicer-lps": {"corner": [20, 30, 0]},
    "vtu-two-pieces": {"measure": 3000},
    "xdmf-spatial-collection": {"measure": 2},
    "analyze-output-mirrored": {"center": [3, -2, 1]},
    "dose-cgy-one-fraction": {"error": "cGy"},
    "follow-up-no-tumour": {"dice": [0, 0]},
    "mask-spline": {"removed": 267},  # 534 voxels reach half its height, of the 552 that it had
    "nrrd": {"tumour": 2176},
    "rim-around-cavity": {"core": 2504, "dice": [1, 1]},
    "segmentation-outside-brain": {"error": "98% of it lies outside the tissue"},
}


@pytest.mark.parametrize("ranks", [1, long(2)])
@pytest.mark.slow
def test_each_reported_input_gives_its_value(ranks):
    folders = [
        f
        for kind in ("meshes", "scans")
        for f in (SHARED / "faults" / kind).iterdir()
        if f.name in EXPECTED
    ]
    found = json.loads(python("-c", SCRIPT, *folders, ranks=ranks, timeout=600).stdout)
    for name, values in EXPECTED.items():
        for key, value in values.items():
            if isinstance(value, int | float | list):
                value = pytest.approx(value, rel=1e-6, abs=1e-5)
            assert value in found[name][key] if key == "error" else found[name][key] == value, name
