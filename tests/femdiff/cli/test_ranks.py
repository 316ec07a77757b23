"""The commands under a real mpiexec."""

from pathlib import Path

import nibabel
import numpy as np
import pytest

import femdiff
from tests.cases import BRAIN, CASE, CASES, save_phantom
from tests.helpers import cli, frames, python, summary, table, write


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_one_and_two_ranks_agree(name):
    save_phantom()
    femdiff.run(femdiff.read_case(write("case.toml", CASES[name]), {"output.report": False}), "1")
    cli("run", "case.toml", "--out", 2, ranks=2)
    one, two = summary("1"), summary("2")
    assert (one["ranks"], two["ranks"]) == (1, 2)
    assert np.abs(frames("1")[3] - frames("2")[3]).max() < 1e-4
    for key in ("mass", "flux", "volumes", "measure"):
        assert two[key] == pytest.approx(one[key], rel=1e-5)
    for file in ("probes.csv", "profile.csv"):
        for column, values in table(f"1/{file}").items():
            assert table(f"2/{file}")[column] == pytest.approx(values, abs=1e-4)
    if name == "brain":
        images = [nibabel.load(f"{ranks}/density.nii.gz").get_fdata() for ranks in (1, 2)]
        assert np.abs(images[0] - images[1]).max() < 1e-4


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.colour=1", "Unknown key 'colour'"),
        ("model.p=1.5", "model.p"),
        ("model.growth=3 mm", "The unit 'mm' is wrong"),
        ("boundary.skull=0", "no boundary 'skull'"),
        ("initial.center=[-3,-3,1]", "outside the tissue"),  # in the ventricle
        ("domain.grey=absent.nii", "no file absent.nii"),
    ],
)
def test_bad_input_exits_2_with_one_message(setting, message, ranks):
    save_phantom()
    done = cli("run", write("case.toml", BRAIN), "--set", setting, ranks=ranks, status=2)
    assert done.stderr.startswith("error: case.toml: ") and message in done.stderr
    assert done.stderr.count("\n") == 1 and not done.stdout and not Path("results").exists()


@pytest.mark.parametrize("arguments", [["run", "absent.toml"], ["run"], ["demo", "gloima"]])
def test_bad_command_lines_give_one_message(arguments):
    done = cli(*arguments, ranks=2, status=2)
    assert done.stderr.startswith("error: ") and done.stderr.count("\n") == 1


def test_check_describes_and_writes_nothing():
    done = cli("check", write("case.toml", CASE), ranks=2)
    assert done.stdout.count("126 nodes, 100 cells") == 1 and "held at 1" in done.stdout
    assert [path.name for path in Path().iterdir()] == ["case.toml"]


@pytest.mark.slow
def test_glioma_demo():
    cli("demo", "glioma", "--set", "domain.spacing=4", "--set", "time.save=[]", ranks=2)
    assert nibabel.load("results/glioma/density.nii.gz").shape == (197, 233, 189)
    assert summary("results/glioma")["mass"] == pytest.approx(29_700, rel=0.25)
    assert Path("results/glioma/report.html").exists()


def test_h5py_survives_dolfinx_being_imported_first():
    script = """
from mpi4py import MPI
import dolfinx.fem.petsc, femdiff, meshes
model, quiet = femdiff.Model(femdiff.PowerLaw(0)), femdiff.Output(report=False)
result = femdiff.solve(model, meshes.box(2, 1), initial=0.25, times=1, out="out", output=quiet)
print(result.density())
"""
    assert "[0.25 0.25 0.25]" in python("-c", script).stdout
