"""Inputs of kinds that once gave a wrong answer, each with the answer that its geometry gives."""

import contextlib
import math
import os
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import femdiff
import meshes
from meshes.notices import code_of, notice
from tests.faults import mesh_inputs as mesh
from tests.faults import scan_inputs as scan
from tests.helpers import ROOT, python


def near(value):
    return pytest.approx(value, rel=1e-6, abs=1e-5)


def density():
    return meshes.read_image("out/density.nii.gz")


def center(image):
    places = image.centers(np.argwhere(np.ones_like(image.data)))
    return np.average(places, 0, image.data.ravel()).tolist()


# Each takes the description that `check` gives and the result of `run`.
READINGS = {
    "center": lambda *_: center(density()),
    "codes": lambda _, run: {*map(code_of, run.warnings)} & {*notice.entries},  # on the files
    "core": lambda *_: np.sum(density().data >= 0.8),
    "corner": lambda checked, _: [low for low, _ in checked["extent"]],
    "dice": lambda _, run: [part["dice"] for part in run.summary["follow_up"].values()],
    "ends": lambda _, run: run.sample([[0, 5, 5], [30, 5, 5]]).tolist(),
    "flux": lambda _, run: run.flux["left"],
    "mass": lambda _, run: run.summary["mass"],
    "measure": lambda checked, run: (checked | run.summary)["measure"],
    "nodes": lambda _, run: run.summary["nodes"],
    "reach_of_boundary_1": lambda _, run: run.points[run.domain.boundaries["1"], 0].max(),
    "removed": lambda _, run: run.summary["budget"]["removed"],
    "tumour": lambda *_: np.sum(density().data >= 0.16),
}
CUBE = {"measure": near(10**3)}
LOGISTIC = 1 / (1 + 9 * math.exp(-5))  # from 0.1, for 5 days at a rate of 1
# Equilateral triangles of side 0.01 in a unit square, by Euler's formula with 400 outer edges.
FINE_NODES = 2 / (math.sqrt(3) * 0.01**2) + 400 / 2 + 1
OUTSIDE = np.mean(~scan.BRAIN[scan.STRAY > 0])

# For each kind, the values of some READINGS, or words from its refusal.
EXPECTED = {
    mesh.abaqus_dc3d4: CUBE,
    mesh.abaqus_elset_misplaced: {"ends": pytest.approx([0.1, LOGISTIC], abs=0.005)},
    mesh.abaqus_instance_offset: {"corner": near([40, 0, 0])},
    mesh.abaqus_two_parts: {"measure": near(1000 + 2000)},
    mesh.collapsed_hex_abort: {"flux": near(0.13 * 10**2 / 40), "mass": near(40 * 10**2 / 2)},
    # The surface's (x, y, z) is the scanner's (−x, −z, y), moved by c_ras.
    mesh.freesurfer_not_lia: {"corner": near([-30 + 5, -10 - 18, 30 + 12])},
    mesh.geo_meshed_already: {"nodes": pytest.approx(FINE_NODES, rel=0.01)},
    mesh.geo_one_number_two_dimensions: {"reach_of_boundary_1": near(0)},
    mesh.geo_save_all: {"measure": near(1)},
    mesh.geo_scaling_factor: {"measure": near(1000**2)},
    mesh.gifti_gz: CUBE,
    mesh.gmsh_inp_order2: CUBE,
    mesh.gmsh_nastran: CUBE,
    mesh.gmsh22_parametric: CUBE,
    mesh.netgen_neutral: CUBE,
    mesh.obj_face_normals: CUBE,
    mesh.stl_slicer_lps: {"corner": near([20, 30, 0])},
    mesh.vtk_polydata: CUBE,
    mesh.vtu_two_pieces: {"measure": near(1000 + 2000)},
    mesh.xdmf_spatial_collection: {"measure": near(2)},
    scan.analyze_output_mirrored: {"center": near([3, -2, 1])},
    scan.contour_island: {"core": scan.FOCI.sum(), "codes": set()},
    scan.contours_overlap: {"codes": {"crossing-contours"}},
    scan.dicom_seg: {"core": scan.FOCI.sum(), "codes": set()},
    scan.dose_cgy_one_fraction: "cGy",
    scan.dose_record: {"mass": near(0.5 * scan.BRAIN.sum() * math.exp(-0.1 * 2 * 2))},
    scan.follow_up_no_tumour: {"dice": near([0, 0])},
    scan.frames_of_reference: {"codes": {"frames-of-reference"}},
    scan.mask_spline: {"removed": near(0.5 * np.sum(scan.RINGING >= 0.5))},
    scan.nrrd: {"tumour": np.sum(scan.TUMOUR > 0)},
    scan.rim_around_cavity: {"core": np.sum(scan.OPERATED == 3), "dice": near([1, 1])},
    scan.segmentation_outside_brain: f"{OUTSIDE:.0%} of it lies outside the tissue",
    scan.tilted_output: {"center": pytest.approx([3, -2, 1], abs=1e-3)},
}


def check_and_run():
    return femdiff.check("case.toml"), femdiff.run("case.toml", "out")


def verify(kind):
    """Solve the case in the current folder, which `kind` wrote."""
    expected = EXPECTED[kind]
    if isinstance(expected, str):
        with pytest.raises(femdiff.InputError, match=expected):
            check_and_run()
        return
    outcome = check_and_run()
    found = {key: READINGS[key](*outcome) for key in expected}
    assert found == expected, f"{kind.__name__}: found {found}, expected {expected}"


def verify_all_on_two_ranks():
    assert MPI.COMM_WORLD.size == 2
    for kind in EXPECTED:
        with contextlib.chdir(kind.__name__):
            verify(kind)


@pytest.mark.parametrize("kind", EXPECTED)
def test_each_kind_gives_its_answer(kind):
    kind()
    verify(kind)


@pytest.mark.slow
def test_every_kind_gives_its_answer_on_two_ranks(monkeypatch):
    for kind in EXPECTED:
        Path(kind.__name__).mkdir()
        with contextlib.chdir(kind.__name__):
            kind()
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    script = f"import {__name__} as tests; tests.verify_all_on_two_ranks()"
    python("-m", "mpi4py", "-c", script, ranks=2, timeout=600)  # a failure ends both ranks
