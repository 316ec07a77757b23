"""Calibrations on a phantom, whose scans femdiff itself made."""

import json
import shutil
import signal
import subprocess
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest
from mpi4py import MPI

import femdiff
import meshes
from femdiff import InputError, read_case
from femdiff.inference.patients.calibration import Calibrator
from tests.helpers import (
    SHARED,
    SIGNALLED,
    cli,
    finish,
    phantom,
    python,
    save_image,
    start,
    summary,
    table,
    write,
)

HEAD = """
units = {length = "mm", time = "day"}
model = {p = 0.8, diffusivity = 0.3, growth = 0.02}
domain = {white = "white.nii", grey = "grey.nii"}
solver.estimate_error = false
calibrate.prior = "none"
"""
FIRST = """
[[scan]]
time = 2026-03-02
segmentation = "0.nii"
core_labels = [1]
oedema_labels = [2]
"""
LATER = """
[[scan]]
time = 2026-04-11
segmentation = "40.nii"

[[scan]]
time = 2026-06-10
segmentation = "100.nii"

[[treatment]]
kind = "radiation"
start = 2026-04-13
fractions = 10
weekdays = true
dose = 2
alpha = 0.01
"""
QUIET = {"output.report": False}
TRUE = {"diffusivity": 0.1, "growth": 0.03, "treatment.1.alpha": 0.04}


@pytest.fixture(scope="module")
def grown():
    white, grey, affine = phantom((40, 44, 38), 2)
    brain = meshes.brain(meshes.Image(white, affine), meshes.Image(grey, affine))
    model = femdiff.Model(femdiff.ContactLaw(0.8, "fcc", 0.1), 0.03)
    dose = femdiff.Radiation(femdiff.schedule(282, 10, weekdays=True), 2, alpha=0.04)
    seeds = femdiff.Seeds([[14, -8, 3], [12, 1, 5]], 2, [0.4, 0.2])
    result = femdiff.solve(model, brain, initial=seeds, treatments=dose, times=[240, 280, 340])
    centers = meshes.Image(white, affine).centers(np.argwhere(white >= 0))
    scans = {
        t - 240: np.nan_to_num(result.sample(centers, t)).reshape(white.shape)
        for t in (240, 280, 340)
    }
    return {
        "white": white,
        "grey": grey,
        **{t: np.select([d >= 0.8, d >= 0.16], [1, 2]) for t, d in scans.items()},
    }, affine


@pytest.fixture
def files(grown):
    for name, data in grown[0].items():
        save_image(f"{name}.nii", data, grown[1])
    write("one.toml", HEAD + FIRST)
    write("three.toml", HEAD + f"calibrate.free = {json.dumps([*TRUE])}" + FIRST + LATER)
    return grown


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.slow
def test_one_scan(files, monkeypatch, tmp_path):
    surgery = [{"kind": "resection", "time": "2026-03-02", "threshold": 0.8}]
    keys = {"calibrate.seeds": 4, "time.end": "2026-05-01", "treatment": surgery}
    found = femdiff.calibrate(read_case("one.toml", keys), "out")
    [scan], case = found.summary["scans"], read_case("out/calibrated.toml")
    assert found.summary["undetermined"] == ["diffusivity", "growth"]
    assert found.parameters["front_width"] == pytest.approx((0.1 / 0.03) ** 0.5, rel=0.2)
    assert scan["scores"]["tumour"]["dice"] > 0.95 > scan["baselines"]["balls"]["tumour"]["dice"]
    assert case.model.growth == pytest.approx(0.02, rel=0.01) and len(case.initial.centers) <= 4
    assert found.result.series["mass"][0] < 0.04 * (files[0][0] > 0).sum() * 8
    assert found.summary["dates"][f"{scan['time']:g}"] == "2026-03-02"
    assert case.time.end == scan["time"] + 60 and found.summary["events"][0]["mass"] > 0
    report = Path("out/report.html").read_text()
    assert "not a forecast" in report and report.count("<img") == 4 and str(tmp_path) not in report

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    shutil.copy("../out/calibrated.toml", ".")
    again = femdiff.run(read_case("calibrated.toml", QUIET), "again")
    assert again.mass == pytest.approx(found.result.mass, rel=1e-9)
    density = nibabel.load(f"again/density-t{scan['time']:g}.nii.gz").get_fdata()
    assert (
        dice(density >= case.output.thresholds[0], files[0][0] > 0)
        == scan["scores"]["tumour"]["dice"]
    )


@pytest.mark.slow
def test_a_response_to_treatment_on_two_ranks_after_a_kill(files):
    arguments = "-m", "femdiff", "calibrate", "three.toml", "--out=out", "--set=time.end=130"
    process, state = start(*arguments, ranks=2), Path("out/checkpoints/calibration.json")
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline and process.poll() is None:
        if state.exists() and (json.loads(state.read_text())["position"] or {}).get("done"):
            break
        time.sleep(0.05)
    with pytest.raises(subprocess.TimeoutExpired):
        finish(process, 0)
    process.wait()
    assert "--restart" in cli(*arguments[2:], status=2).stderr
    with pytest.raises(InputError, match=r"model\.p was 0\.8"):
        femdiff.calibrate(read_case("three.toml", {"model.p": 0.9}), "out", restart=True)
    printed, found = cli(*arguments[2:], "--restart", ranks=2).stdout, summary("out")
    assert "treatment.1.alpha" in printed and "forecast tumour, t = 130 day (2026-07-10)" in printed
    assert found["parameters"] == pytest.approx(TRUE, rel=0.2) and found["finished"]
    assert all(
        found["intervals"][k][0] < value < found["intervals"][k][1] for k, value in TRUE.items()
    )
    bands, chance = table("out/forecast.csv"), nibabel.load("out/probability.nii.gz").get_fdata()
    assert bands["tumour_low"][-1] < 8 * chance.sum() < bands["tumour_high"][-1]
    assert chance.min() == 0 and chance.max() == pytest.approx(1)

    whole = femdiff.calibrate(read_case("three.toml", QUIET), "whole")
    assert whole.parameters == pytest.approx(found["parameters"], rel=0.03)
    with Path("whole/calibrated.toml").open("a") as file:
        file.write(
            '\n[[treatment]]\nkind = "chemotherapy"\ntimes = [90]\nkill = 1\nhalf_life = 1\n'
        )
    assert femdiff.run("whole/calibrated.toml").mass < 0.5 * whole.result.mass
    with pytest.raises(InputError, match="was edited"):
        femdiff.calibrate(read_case("three.toml"), "whole", restart=True)


@pytest.mark.slow
def test_what_the_scans_cannot_tell(files):
    """The radiation comes after the only later scan."""
    text = (
        Path("three.toml")
        .read_text()
        .replace('[[scan]]\ntime = 2026-06-10\nsegmentation = "100.nii"', "")
    )
    found = femdiff.calibrate(read_case(write("two.toml", text), QUIET | {"time.end": 60}))
    assert found.summary["undetermined"] == ["treatment.1.alpha"]
    assert any("cannot determine treatment.1.alpha" in text for text in found.summary["warnings"])


COARSE = QUIET | {"domain.spacing": 4}
TWO = HEAD + FIRST + '[[scan]]\ntime = 40\nsegmentation = "40.nii"\n'


def test_a_scan_comes_before_that_days_treatment(files):
    dose = [{"kind": "radiation", "times": [40], "dose": 8, "alpha": 0.05}]
    plain, treated = (
        femdiff.calibrate(read_case(write("two.toml", TWO), COARSE | keys), overwrite=True)
        for keys in ({}, {"treatment": dose})
    )
    assert treated.parameters == pytest.approx(plain.parameters)


def test_bands_hold_to_the_scan_where_the_rates_are_undetermined(files):
    keys = COARSE | {"scan.1.core_labels": None, "scan.1.oedema_labels": [1, 2]}
    found = femdiff.calibrate(read_case(write("two.toml", TWO), keys))
    low, _, high = found.forecast.volumes["tumour"][:, 0] / (8 * (files[0][40] > 0).sum())
    assert 0.5 < low < 1 < high < 2 and found.forecast.probability.max() == pytest.approx(1)


def test_a_lasting_response(files):
    save_image("40.nii", 0 * files[0][40], files[1])
    drug = [{"kind": "chemotherapy", "times": [1, 45], "kill": 0.5, "half_life": 10}]
    text = TWO + '[[scan]]\ntime = 80\nsegmentation = "40.nii"\n'
    found = femdiff.calibrate(read_case(write("gone.toml", text), COARSE | {"treatment": drug}))
    assert not any(found.summary["volumes"].values()) and found.summary["undetermined"]
    assert found.summary["forecast"]["tumour"][1] < 8


@pytest.mark.slow
def test_few_seeds_keep_the_core(files):
    found = femdiff.calibrate(read_case("one.toml", COARSE | {"calibrate.seeds": 2}))
    assert found.summary["scans"][0]["scores"]["core"]["dice"] > 0.8


def test_the_gradient_of_the_seeds_objective(files):
    patient = Calibrator(read_case("one.toml", {"time.tolerance": 1e-3}), MPI.COMM_WORLD).patient
    from femdiff.inference.patients.seeding import Seeding

    seeding, rng = Seeding(patient, 16), np.random.default_rng(0)
    x = seeding.x - 0.1 * rng.random(len(seeding.x))
    seeding.prepare(x)
    gradient = seeding.objective(1, x)[1]
    for direction in rng.normal(size=(3, len(x))):
        ahead, behind = (seeding.objective(1, x + h * direction)[0] for h in (1e-3, -1e-3))
        assert (ahead - behind) / 2e-3 == pytest.approx(
            gradient @ direction, abs=0.02 * np.linalg.norm(gradient)
        )


def test_one_run_gives_the_slopes_in_the_shifts_of_all_scans(files):
    shooting = Calibrator(read_case("three.toml", COARSE), MPI.COMM_WORLD).shooting()
    x = np.zeros(len(shooting.controls))
    linear = shooting.linearise(x)
    for column in np.flatnonzero(shooting.controls.column("noise")):
        alone = (shooting.evaluate(x + 0.04 * np.eye(len(x))[column])[0] - linear.residuals) / 0.04
        assert linear.jacobian[:, column] == pytest.approx(alone, abs=0.02 * np.abs(alone).max())


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"scan": [], "treatment": []}, "needs scans"),
        ({"scan.2.time": "2026-07-01"}, "scan.3: .* List the visits in order"),
        ({"scan.2.time": "2026-01-01"}, "scan.2.time: .* list any scans in order"),
        ({"scan.2.segmentation": "away.nii"}, "scan.2: .* outside the tissue.* its brain"),
        ({"scan.1.segmentation": "empty.nii"}, "scan.1: .* no voxel with the labels"),
        ({"scan.2.segmentation": None}, "scan.2: A scan needs a segmentation, a volume or"),
        ({"scan.2.volume": 5}, "scan.2: 'segmentation' and 'volume' exclude"),
        ({"calibrate.prior": "glioblastome"}, "calibrate.prior: .*Did you mean 'glioblastoma'"),
        ({"calibrate.prior": "one.toml"}, "calibrate.prior: Unknown key"),
        ({"calibrate.free": ["grwth"]}, "calibrate.free: .*growth"),
        ({"calibrate.free": ["treatment.1.beta"]}, "is zero in the case"),
        ({"calibrate.seeds": 5}, "the first is the start"),
        ({"follow_up.segmentation": "100.nii"}, "follow_up.time: This is missing"),
        ({"model.growth": 0}, "a first guess above zero"),
        ({"time.end": 50}, "before the last scan"),
    ],
)
def test_bad_input(files, keys, text):
    images, affine = files
    save_image("away.nii", images[40], affine - 200 * np.eye(4, k=3))
    save_image("empty.nii", 0 * images[40], affine)
    with pytest.raises(InputError, match=text):
        femdiff.calibrate(read_case("three.toml", keys), "out")
    assert not Path("out").exists()


@pytest.mark.parametrize("follow_up", [None, {"segmentation": "100.nii", "time": 100}])
def test_a_later_scan_partly_outside_the_brain_warns_once(files, follow_up):
    def warned():
        case = read_case("three.toml", {"follow_up": follow_up})
        return [text for text in femdiff.check(case)["warnings"] if "outside the tissue" in text]

    assert not warned()
    labels = files[0][100].copy()
    labels[:8, :8, :8] = 2  # a corner of the image, beyond the brain
    save_image("100.nii", labels, files[1])
    [text] = warned()
    assert "100.nii" in text and "that visit's own" in text


def test_a_scan_in_another_place_is_warned_of(files):
    assert not femdiff.check("three.toml")["warnings"]
    save_image("100.nii", files[0][100], files[1] - 30 * np.eye(4, k=3))
    assert femdiff.check("three.toml")["warnings"][-1].endswith("[different-frames]")


def test_other_commands_on_a_case_with_scans(files):
    assert femdiff.check("one.toml")["nodes"] == femdiff.check("three.toml")["nodes"]
    printed = cli("check", "three.toml").stdout
    assert "found from the scans" in printed and "starting mass" not in printed
    with pytest.raises(InputError, match="femdiff calibrate"):
        femdiff.run(read_case("one.toml", {"time.end": 5}))


@pytest.mark.long
@pytest.mark.skipif(not SHARED.exists(), reason="needs the public patients")
def test_public_patients():
    scores = []
    for folder in sorted(SHARED.glob("patients/*/")):
        keys = {"domain": {"atlas": "mni152", "register_to": folder / "brain.nii.gz", "spacing": 2}}
        keys |= {
            "model.p": 0.95,
            "scan.1.segmentation": folder / "tumour.nii.gz",
            "scan.1.core_labels": [1, 3, 4],
        }
        found = femdiff.calibrate(
            read_case(write("case.toml", HEAD + FIRST), keys | QUIET), folder.name
        )
        case = read_case(found.folder / "calibrated.toml", QUIET)
        femdiff.run(case, "plain", overwrite=True)
        density, labels = (
            nibabel.load(f).get_fdata() for f in ("plain/density.nii.gz", folder / "tumour.nii.gz")
        )
        parts = labels > 0, (labels > 0) & (labels != 2)
        scores.append(
            [
                dice(density >= t, part)
                for t, part in zip(case.output.thresholds, parts, strict=True)
            ]
        )
        balls = [score["dice"] for score in found.summary["baselines"]["balls"].values()]
        print(
            folder.name,
            np.round([*scores[-1], *balls], 3),
            found.parameters,
            found.result.series["mass"][0] / found.result.mass,
        )
    assert (np.mean(scores, axis=0) >= [0.82, 0.9]).all()


SIZES = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.02}
scan = [{time = 0, diameter = 20}, {time = 60, diameter = 24}, {time = 120, diameter = 28}]
time.end = 200
output.report = false
"""


@pytest.mark.parametrize(
    ("case", "during", "number", "ranks"),
    [
        ("three", "femdiff.storage.searches:SearchFile.open", signal.SIGTERM, 1),
        ("three", "femdiff.runs.progress:Progress.update", signal.SIGTERM, 2),
        ("one", "femdiff.runs.progress:Progress.update", signal.SIGUSR1, 1),
        ("sizes", "femdiff.runs.progress:Progress.update", signal.SIGUSR1, 2),
        ("sizes", "femdiff.inference.patients.fitting:EquationFit.covariance", signal.SIGTERM, 1),
        ("sizes", "femdiff.runs.execution:Execution.run", signal.SIGTERM, 1),
    ],
    ids=["before PETSc", "searching", "seeding", "on balls", "forecasting", "in the best run"],
)
@pytest.mark.slow
def test_a_signal_stops_it(files, case, during, number, ranks):
    write("sizes.toml", SIZES)
    command = "calibrate", f"{case}.toml", "--out", "out", "--quiet"
    done = python("-c", SIGNALLED, during, int(number), *command, ranks=ranks, status=1)
    assert done.stderr == "error: Stopped by a signal. Continue with --restart.\n"
    if case == "sizes":
        resumed = femdiff.calibrate("sizes.toml", "out", restart=True).summary
        assert resumed["finished"] and resumed["speed"][0] < 4 / 60 * 365 < resumed["speed"][2]
