"""The mass effect in case files: its results, restarts and error estimate."""

import nibabel
import numpy as np
import pytest

import femdiff
from femdiff import InputError, read_case
from femdiff.commands.demo import DEMOS
from tests.femdiff.storage.test_restart import assert_same, kill_at
from tests.helpers import cli, summary, table, write

COMMON = """
units = {length = "mm", time = "day"}
model = {p = 0.9, diffusivity = 0.3, growth = 0.05}
time = {end = 150, save = [70], checkpoint_every = 0}
solver.estimate_error = false
output.report = false
treatment = [
    {kind = "resection", time = 100, threshold = 0.5},
    {kind = "radiation", times = [110, 120], dose = 2, alpha = 0.05, margin = 5},
]
"""
CASES = {
    "gel": """
    domain = {shape = "box", size = [90, 70], spacing = 1}
    initial = {shape = "gaussian", center = [40, 30], width = 3, value = 0.5}
    mechanics = {swelling = 1, held = "xmin", young = {tumour = 5000}}
    output.probes = [[52, 35]]
    """,
    "brain": """
    domain = {atlas = "mni152", spacing = 4}
    initial = {shape = "gaussian", center = [26, 5, 28], width = 5, value = 0.5}
    mechanics = {swelling = 1, spacing = "1 cm"}
    output.probes = [[10, 5, 28]]
    """,
}


@pytest.fixture(scope="module")
def wholes(tmp_path_factory):
    folders = {name: tmp_path_factory.mktemp(name) for name in CASES}
    for name, folder in folders.items():
        keys = {"time.checkpoint_every": 600, "output.report": True}
        femdiff.run(read_case(write(folder / "case.toml", COMMON + CASES[name]), keys), folder)
    return folders


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_files_hold_the_deformation(name, wholes):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

    folder = wholes[name]
    result, found = femdiff.load(folder), summary(folder)
    assert found["format"] == 2 and found["budget"]["error"] < 1e-12
    assert "Mass effect" in (folder / "report.html").read_text()
    assert result.frame().masses(result.domain).sum() == pytest.approx(result.mass, rel=1e-9)
    probe = table(folder / "probes.csv")["probe_1"][-1]
    assert result.sample(found["case"]["output"]["probes"]) == pytest.approx(probe)
    reader = vtkXdmfReader()
    reader.SetFileName(str(folder / ("mechanics.xdmf" if name == "brain" else "density.xdmf")))
    reader.UpdateTimeStep(150)
    vectors = vtk_to_numpy(reader.GetOutputDataObject(0).GetPointData().GetArray("displacement"))
    reach = np.linalg.norm(vectors, axis=1).max()
    assert vectors.shape[1] == 3 and reach == pytest.approx(found["mechanics"]["displacement"])


@pytest.mark.slow
def test_the_displacement_is_a_transform_in_simpleitk(wholes):
    import SimpleITK as sitk

    folder = wholes["brain"]
    result = femdiff.load(folder)
    forward, inverse = (
        sitk.DisplacementFieldTransform(sitk.ReadImage(folder / f"displacement{ending}.nii.gz"))
        for ending in ("", "-inverse")
    )
    moved = result.frame().deformation.on_nodes["displacement"]
    far = np.linalg.norm(moved, axis=1).argsort()[-50:]
    before, after = result.points[far] * [-1, -1, 1], (result.points + moved)[far] * [-1, -1, 1]
    assert np.linalg.norm(after - before, axis=1).min() > 2
    assert np.array([*map(forward.TransformPoint, before)]) == pytest.approx(after, abs=1e-3)
    assert np.array([*map(inverse.TransformPoint, after)]) == pytest.approx(before, abs=0.4)
    density = nibabel.load(folder / "density.nii.gz").get_fdata()
    assert density.sum() == pytest.approx(result.mass, rel=0.03)


@pytest.mark.parametrize(
    ("name", "first", "second", "step"), [("gel", 2, 1, 25), ("brain", 1, 2, 40)]
)
@pytest.mark.slow
def test_killed_and_resumed_on_other_ranks(name, first, second, step, wholes):
    case = write("case.toml", COMMON + CASES[name])
    kill_at(step, case, first)
    changed = cli("run", case, "--out=out", "--restart", "--set=mechanics.swelling=2", status=2)
    assert "mechanics.swelling was" in changed.stderr
    assert "resuming" in cli("run", case, "--out", "out", "--restart", ranks=second).stderr
    assert_same("out", wholes[name])


@pytest.mark.parametrize(
    ("command", "keys", "message"),
    [
        ("run", {"mechanics.swelling": None}, "mechanics.swelling: This is missing"),
        ("run", {"mechanics.young": "soft"}, "mechanics.young"),
        ("run", {"mechanics.held": "outer"}, "held by its skull"),
        ("run", {"mechanics.spacing": 2}, "finer than the domain's"),
        ("run", {"substance": [{"name": "air", "diffusivity": 1}]}, "cannot move substances"),
        ("run", {"output.plan_margin": 15}, "plans of radiotherapy"),
        ("automaton", {"model.cell_size": 4}, "tissue that moves"),
    ],
)
def test_refusals(command, keys, message):
    path = write("case.toml", COMMON + CASES["brain"])
    with pytest.raises(InputError, match=message):
        getattr(femdiff, command)(read_case(path, keys))


@pytest.mark.slow
def test_the_demo_shifts_the_midline():
    found = femdiff.demo("mass-effect", "out", overrides={"solver.estimate_error": False}).summary
    assert found["volumes"]["0.16"] == pytest.approx(60_000, rel=0.05)
    assert found["mechanics"]["midline_shift"] > 5 and found["mechanics"]["least_jacobian"] > 0.5


@pytest.mark.long
def test_the_estimate_covers_a_finer_grid_and_a_shorter_interval():
    def run(**keys):
        keys = {f"mechanics.{key}": value for key, value in keys.items()} | {"output.report": False}
        return femdiff.run(read_case(DEMOS / "mass-effect.toml", keys), overwrite=True).summary

    usual = run()
    for other in run(interval=16), run(spacing=2.5):
        for key, error in usual["errors"]["mechanics"].items():
            assert usual["mechanics"][key] == pytest.approx(
                other["mechanics"][key], rel=min(error, 0.1)
            )
        assert usual["mass"] == pytest.approx(other["mass"], rel=usual["errors"]["mass"])
