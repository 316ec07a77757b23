"""The automaton with growth and treatment, in meshes and in tissue."""

import signal
import time
from pathlib import Path

import meshio
import nibabel
import numpy as np
import pytest

import femdiff
from femdiff import InputError, read_case
from tests.cases import BRAIN, LINE, PATIENT, save_patient, save_phantom
from tests.helpers import cli, finish, frames, long, start, summary, table, write

BAR = """
model = {law = "hex", p = 0.5}
domain.mesh = "bar.msh"
regions.slow.motility = 0.25
boundary = {source = 1, sink = 0}
output.report = false
"""
SEED = """
model = {p = 0.9, diffusivity = 0.2, growth = 0.03, cell_size = 0.25}
domain = {shape = "disk", radius = 20, spacing = 0.5}
initial = {shape = "gaussian", center = [2, 1], width = 3, value = 0.7}
time = {end = 60, save = [20, 40]}
output = {probes = [[2, 1], [9, 1]], report = false}
automaton.replicas = 32
treatment = [
    {kind = "resection", time = 20, threshold = 0.4},
    {kind = "radiation", times = [30, 35], dose = 2, alpha = 0.2, margin = 1},
    {kind = "chemotherapy", times = [45], kill = 0.1, half_life = 3},
]
"""


def run(command, text, overrides=None, out="out"):
    return command(read_case(write("case.toml", text), overrides), out)


def save_bar(turn):
    """30 by 12, slow from 18 on, in triangles that are then turned in space."""
    x, y = np.meshgrid(np.arange(0, 31, 3.0), np.arange(0, 13, 3.0), indexing="ij")
    number, points = np.arange(x.size).reshape(x.shape), np.column_stack([x.ravel(), y.ravel()])
    a, b, c, d = (
        n.ravel() for n in (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:])
    )
    triangles = np.column_stack([a, b, c, a, c, d]).reshape(-1, 3)
    lines = np.concatenate([np.column_stack([row[:-1], row[1:]]) for row in number[[0, -1]]])
    tags = [np.repeat([1, 2], 4), 3 + (points[triangles, 0].mean(axis=1) > 18)]
    names = {"source": [1, 1], "sink": [2, 1], "fast": [3, 2], "slow": [4, 2]}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    cells = [("line", lines), ("triangle", triangles)]
    mesh = meshio.Mesh(points @ turn, cells, cell_data=data, field_data=names)
    meshio.write("bar.msh", mesh, "gmsh22", binary=False)


@pytest.mark.parametrize(
    "turn",
    [long([[0.8, 0.6, 0], [-0.6, 0.8, 0]]), [[2 / 3, 1 / 3, 2 / 3], [-2 / 3, 2 / 3, 1 / 3]]],
    ids=["level", "tilted"],
)
@pytest.mark.slow
def test_regions_of_a_mesh_conduct_in_series(turn):
    save_bar(np.array(turn))
    given = {"time.steady": True, "automaton.precision": 0.004, "model.cell_size": 1}
    found = run(femdiff.automaton, BAR, {**given, "model.diffusivity": 2})
    assert found.summary["measure"] == pytest.approx(360, rel=0.02)
    # The resistances are 18 and 4 × 12. Walls and reservoirs are half a step uncertain.
    assert found.flux["source"] == pytest.approx(2 * 12 / 66, rel=0.06)
    at = femdiff.load("out").averaged.sample(np.array([[9, 6], [24, 6]]) @ np.array(turn))
    assert at == pytest.approx([1 - 9 / 66, 24 / 66], abs=0.015)


@pytest.mark.parametrize("tiled", [False, long(True)])
@pytest.mark.slow
def test_treatments_act_on_cells_as_on_the_equation(tiled):
    size = {"automaton.tiled": tiled, "automaton.replicas": 128 if tiled else 512}
    found = run(femdiff.compare, SEED, {**size, "output.thresholds": [0.05, 0.8]})
    fem, cells = found.fem, found.automaton
    assert found.verdict != "disagree" and found.summary["warnings"] == []
    assert cells.summary["sites"] == pytest.approx(np.pi * 400 * 2 / 3**0.5 * 16, rel=0.01)
    for saved in fem.times:
        ours, theirs = (r.series["mass"][r.series["time"] == saved][-1] for r in (cells, fem))
        assert ours == pytest.approx(theirs, rel=0.03)
    assert (cells.averaged.frame().cavity == fem.frame().cavity).all()
    assert table("out/automaton/probes.csv")["probe_1"].round(1).tolist() == [0.7, 0, 0, 0]
    assert cells.summary["volumes"] == pytest.approx(fem.summary["volumes"], rel=0.06)
    assert found.summary["dice"]["0.05"] > 0.95 and found.summary["dice"]["0.8"] is None


def test_doses_kill_their_share():
    courses = [
        {"kind": "radiation", "times": [0, 3], "dose": 2, "alpha": 0.1, "beta": 0.01},
        {"kind": "chemotherapy", "times": [1, 6], "kill": 0.3, "half_life": 2},
    ]
    given = {"initial.value": 0.9, "treatment": courses, "time": {"end": 9, "save": [5]}}
    found = run(femdiff.automaton, LINE, given)
    drug = 0.3 * 2 / np.log(2) * np.array([0, 1 - 2**-2, 2 - 2**-4 - 2**-1.5])
    assert found.averaged.profile().density.mean(axis=1) == pytest.approx(
        0.9 * np.exp(-np.array([0, 0.48, 0.48]) - drug), abs=0.002
    )


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("shape", ["disk", "radial", long("ball")])
@pytest.mark.slow
def test_a_core_feeds_a_mesh_of_sites(shape, tiled):
    domain = {"shape": shape.replace("radial", "disk"), "radial": shape == "radial"}
    given = {
        "domain": {**domain, "radius": 20, "core": 10, "spacing": 1},
        "boundary.core": 1,
        "time.end": 100,
        "automaton": {"tiled": tiled, "replicas": 32},
        "treatment": [{"kind": "radiation", "times": [50], "dose": 2, "alpha": 0.1}],
    }
    masses = run(femdiff.compare, LINE, given).summary["masses"]
    assert masses["automaton"] == pytest.approx(masses["fem"], rel=0.1)


@pytest.mark.slow
def test_a_brain_on_any_ranks():
    save_phantom()
    given = "model.cell_size=0.5", "automaton.replicas=8", "domain.spacing=0.75"
    given += "time={end=50, save=[25]}", "initial.width=3", "initial.value=0.9"
    for ranks in (1, 2):
        sets = (f"--set={text}" for text in (*given, f"output.report={str(ranks == 2).lower()}"))
        cli("compare", write("case.toml", BRAIN), *sets, "--out", ranks, ranks=ranks)
    one, two = (femdiff.load(f"{ranks}/automaton") for ranks in (1, 2))
    assert one.mass == two.mass and one.averaged.density() == pytest.approx(two.averaged.density())
    found = summary("2")
    assert found["masses"]["automaton"] == pytest.approx(found["masses"]["fem"], rel=0.05)
    assert found["dice"]["0.16"] > 0.9 and found["warnings"] == []
    image = nibabel.load("2/automaton/density.nii.gz")
    assert image.get_fdata().sum() * 1.5**3 == pytest.approx(two.mass, rel=0.02)
    assert frames("2/automaton")[3].shape == (3, two.averaged.domain.nodes)
    assert Path("2/automaton/sites.xdmf").exists()
    assert Path("2/report.html").read_text().count("data:image/") == 4


@pytest.mark.slow
def test_a_patients_start_and_follow_up():
    labels = save_patient()
    given = {"model.cell_size": 0.8, "follow_up.segmentation": "tumour.nii", "time.end": 0.01}
    found = run(femdiff.automaton, PATIENT, {**given, "automaton.replicas": 64})
    assert found.summary["follow_up"]["tumour"]["dice"] > 0.9
    assert found.summary["volumes"]["0.16"] == pytest.approx((labels > 0).sum(), rel=0.12)


@pytest.mark.parametrize(("p", "pulled"), [(0.3, True), (0.95, False)])
@pytest.mark.slow
def test_a_pulled_front_is_a_finding(p, pulled):
    given = {
        "model": {"p": p, "growth": 0.01},
        "domain": {"shape": "box", "size": [160], "spacing": 0.25},
        "boundary.xmin": 1,
        "time.end": 1200,
        "automaton.replicas": 256,
    }
    found = run(femdiff.compare, LINE, given).summary
    assert found["front"]["pulled"] == pulled
    assert (found["front"]["ratio"] < 0.98) if pulled else abs(found["front"]["ratio"] - 1) < 0.04
    assert ["is pulled" in text for text in found["findings"]].count(True) == pulled


@pytest.mark.slow
def test_disorder_is_a_finding_until_the_equation_has_its_table():
    disorder = {"astrocytes": 0.4, "astrocyte_weight": 4}
    given = {"boundary.xmin": 1, "time.end": 100, "domain.size": [30], "domain.spacing": 0.25}
    given["automaton"] = {**disorder, "replicas": 128}
    plain = run(femdiff.compare, LINE, given)
    assert plain.verdict == "disagree" and "astrocytes" in plain.summary["findings"][0]
    femdiff.diffusivity(p=0.5, out="d.csv", **disorder)
    given["model"] = {"law": "table", "file": "d.csv", "p": 0.5}
    told = run(femdiff.compare, LINE, given, "told").summary
    assert told["max_difference"] < plain.summary["max_difference"] / 2
    assert not any("astrocytes" in text for text in told["findings"])


@pytest.mark.slow
def test_tiles_resume_on_other_ranks():
    text = SEED.replace("replicas = 32", "replicas = 2\nautomaton.tiled = true")
    given = write("case.toml", text), "--set=model.cell_size=0.2", "--set=time.checkpoint_every=0.5"
    cli("automaton", *given, "--out", "whole")
    process, deadline = start("-m", "femdiff", "automaton", *given, "--out=out"), time.time() + 120
    while not list(Path("out").glob("checkpoints/checkpoint-*")) and time.time() < deadline:
        time.sleep(0.02)
    process.send_signal(signal.SIGUSR1)
    assert "--restart" in finish(process, 120).stderr
    cli("automaton", *given, "--out=out", "--restart", ranks=2)
    assert Path("out/series.csv").read_text() == Path("whole/series.csv").read_text()
    assert frames("out")[3] == pytest.approx(frames("whole")[3], abs=1e-12)


def test_sites_too_few_for_the_tissue_are_warned_of():
    save_phantom()
    given = {"model.cell_size": 2, "automaton.replicas": 1, "output.report": False}
    assert "cross sulci" in run(femdiff.automaton, BRAIN, given).warnings[0]


def test_tensors_and_curved_surfaces_are_refused_by_name():
    save_phantom()
    given = {"domain.tensor": "white.nii.gz", "domain.tensor_convention": "fsl"}
    with pytest.raises(InputError, match=r"domain\.tensor: .* diffusion tensors"):
        run(femdiff.automaton, BRAIN, given)
    roof = [[0, 0, 0], [9, 0, 0], [0, 9, 0], [9, 9, 5.0]], [("triangle", [[0, 1, 2], [1, 2, 3]])]
    meshio.write("roof.vtu", meshio.Mesh(*roof))
    with pytest.raises(InputError, match="curved surface"):
        run(femdiff.automaton, LINE, {"domain": {"mesh": "roof.vtu"}})
    assert not Path("out").exists()
