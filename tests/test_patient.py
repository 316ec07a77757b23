"""From a segmentation, through treatment, to scores, sweeps and the report."""

import csv
import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import femdiff
import meshes
from femdiff import InputError
from femdiff.results.overlap import dice, hausdorff95

from .helpers import cli, frames, long, save_image, summary, write
from .test_case import CASE

PATIENT = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.025}
domain = {white = "white.nii", grey = "grey.nii"}
initial = {segmentation = "tumour.nii", core_labels = [1, 4], oedema_labels = [2]}
time.end = 1
output.report = false
"""


def save_patient(roughness=0.0, oedema=5):
    """A tumour beside a fissure at x = 38, in maps that have a hole where it is."""
    x, y, z = np.indices((48, 40, 40))
    bumps = gaussian_filter(np.random.default_rng(12).normal(size=x.shape), 2)
    r = np.sqrt((x - 23) ** 2 + (y - 19) ** 2 + (z - 21) ** 2) + roughness * bumps / bumps.std()
    labels = np.select([r < 4, r < 8, (r < 8 + oedema) & (x < 38)], [1, 4, 2])
    tissue = (labels == 0) & (x != 38)
    affine = nibabel.affines.from_matvec(np.diag([-1.0, 1, 1]), [20, -5, 3])
    for name, data in (
        ("white", tissue * (y < 30)),
        ("grey", tissue * (y >= 30)),
        ("tumour", labels),
    ):
        save_image(f"{name}.nii", data, affine)
    return labels


@pytest.mark.parametrize(("roughness", "oedema"), [(0, 5), (1.5, 5), (1, 2)])
def test_thresholding_the_start_gives_back_the_segmentation(roughness, oedema):
    labels = save_patient(roughness, oedema)
    result = femdiff.run(write("case.toml", PATIENT), "out")
    start = nibabel.load("out/density-t0.nii.gz").get_fdata()
    assert (
        dice(start >= 0.16, labels > 0) >= 0.95
        and dice(start >= 0.8, np.isin(labels, [1, 4])) >= 0.95
    )
    assert result.summary["measure"] == 47 * 40 * 40
    assert start[37].max() > 0.01 and not start[38:].any()
    if not roughness:  # the tail has the model's own width, √(D/r) = 2 mm
        assert np.diff(np.log(start[2:5, 19, 21])) == pytest.approx(0.5, abs=0.02)
        assert (np.diff(start[:23, 19, 21]) > 0).all()


@pytest.mark.parametrize(
    ("overrides", "level", "wanted"),
    [
        ({"initial.oedema_labels": None}, 0.8, [1, 4]),
        ({"initial.core_labels": None, "initial.oedema_labels": [1, 2, 4]}, 0.16, [1, 2, 4]),
    ],
)
def test_one_outline_is_enough(overrides, level, wanted):
    labels = save_patient(1, oedema=0 if level == 0.8 else 5)
    femdiff.run(femdiff.read_case(write("case.toml", PATIENT), overrides), "out")
    assert (
        dice(nibabel.load("out/density-t0.nii.gz").get_fdata() >= level, np.isin(labels, wanted))
        >= 0.95
    )


def test_labels_must_be_named_and_present():
    save_patient()
    path = write("case.toml", PATIENT)
    warnings = femdiff.check(femdiff.read_case(path, {"initial.core_labels": [1, 3]}))["warnings"]
    assert "labels [3]" in warnings[0] and "labels [4] are not named" in warnings[1]
    with pytest.raises(InputError, match="Name the core_labels"):
        femdiff.check(femdiff.read_case(path, {"initial": {"segmentation": "tumour.nii"}}))
    seen = femdiff.Segmentation(meshes.read_image("tumour.nii"), [1, 4], [2])
    with pytest.raises(InputError, match="include="):
        femdiff.solve(
            femdiff.Model(femdiff.PowerLaw(0)),
            meshes.brain("white.nii", "grey.nii"),
            initial=seen,
            times=1,
        )


def test_scores_of_shifted_slabs():
    x, image = (
        np.indices((40, 1, 1))[0],
        meshes.Image(np.zeros((40, 1, 1)), np.diag([2.0, 1, 1, 1])),
    )
    first, second = (x >= 5) & (x < 15), (x >= 8) & (x < 18)
    assert (dice(first, second), hausdorff95(first, second, image)) == (0.7, 6)
    assert hausdorff95(first, x < 0, image) is None


def test_follow_up_and_predicted_segmentation():
    save_patient(oedema=8)
    shutil.move("tumour.nii", "later.nii")
    labels = save_patient(oedema=5)
    follow_up = {"follow_up": {"segmentation": "later.nii", "time": 0.01}}
    scores = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), follow_up), "out").summary[
        "follow_up"
    ]
    assert scores == summary("out")["follow_up"] and scores["core"]["dice"] > 0.99
    assert scores["tumour"]["dice"] == pytest.approx(2 * 13**3 / (13**3 + 16**3), abs=0.02)
    assert scores["tumour"]["hausdorff95"] == pytest.approx(3, abs=0.5)
    predicted = nibabel.load("out/segmentation.nii.gz").get_fdata()
    assert dice(predicted >= 1, labels > 0) > 0.95 and set(np.unique(predicted)) == {0, 1, 2}


def browse(path, script):
    """The page after `script`, its console messages, and the addresses that it requested."""
    hook = "<script>addEventListener('error', e => console.error(e.message))</script>"
    page = Path(path).read_text().replace("<head>", f"<head>{hook}") + f"<script>{script}</script>"
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --enable-logging=stderr --user-data-dir=profile"
    ).split() + ["--no-sandbox"] * (os.geteuid() == 0)
    address = write("page.html", page).resolve().as_uri()
    command = [shutil.which("chromium"), *flags, "--log-net-log=net.json", "--dump-dom", address]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    events = [
        event.get("params", {}) for event in json.loads(Path("net.json").read_text())["events"]
    ]
    # The browser's own requests come from no origin.
    requests = [e["url"] for e in events if e.get("initiator", "not an origin") != "not an origin"]
    return done.stdout, re.findall(r"CONSOLE.*", done.stderr), requests


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_browser_shows_requests_and_errors():
    with socket.socket() as reserved:  # a port of our own, which refuses the request
        reserved.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{reserved.getsockname()[1]}/a.png"
        page = write("bad.html", f'<head></head><img src="{address}">')
        _, messages, requests = browse(page, "missing()")
    assert address in requests and "missing is not defined" in str(messages)


@pytest.mark.parametrize("spacing", [4, long(1)])
def test_treated_demo(spacing):
    for ranks in (1, 2):
        options = (
            "--set",
            f"domain.spacing={spacing}",
            "--set",
            f"output.report={str(ranks > 1).lower()}",
        )
        cli(
            "demo",
            "treated",
            *options,
            "--set=time.save=[100,200,249]",
            "--out",
            ranks,
            ranks=ranks,
            timeout=900,
        )
    found = summary("2")
    assert np.abs(frames("1")[3] - frames("2")[3]).max() < 1e-4
    assert found["mass"] == pytest.approx(summary("1")["mass"], rel=1e-6)
    assert found["budget"]["error"] < 1e-8 and len(found["events"]) == 73
    before, after = (nibabel.load(f"2/density{t}.nii.gz").get_fdata() for t in ("-t249", ""))
    assert (before > 0.75).any() and not after[before > 0.75].any()
    report = Path("2/report.html").read_text()
    assert "not for clinical decisions" in report and not re.search(
        r'(src|href)="(?!data:)', report
    )
    if not shutil.which("chromium"):
        pytest.skip("the rest needs Chromium")
    script = """
const all = [...document.querySelectorAll("figure:first-of-type img")];
const shown = () => all.filter(image => image.offsetWidth);
const before = shown(), slider = document.querySelector("input");
slider.value = 2; slider.dispatchEvent(new Event("input"));
document.title = [before.length, shown().length, before[0].src != shown()[0].src, shown()[0].alt];
"""
    page, messages, requests = browse("2/report.html", script)
    assert "<title>1,1,true,t = 200 day</title>" in page and not messages and not requests


def test_infiltration_demo():
    runs = femdiff.demo("infiltration", "out", overrides={"spacing": 4}).summary["runs"]
    assert [run["visible volume (mm³)"] for run in runs.values()] == pytest.approx(
        [30_000] * 2, rel=0.01
    )
    assert runs["0.5"]["cells beyond the outline"] > 1.5 * runs["0.95"]["cells beyond the outline"]


def test_sweep_shares_skips_and_gathers():
    path = write("case.toml", CASE + "[output]\nreport = false\n")
    vary = ["--vary", "model.diffusivity=0.01,1240 um^2/h", "--out", "out"]
    cli("sweep", path, "--vary", "model.p=0.5", *vary, ranks=2)
    made = {file: file.stat().st_mtime_ns for file in Path("out").glob("*/summary.json")}
    done = cli("sweep", path, "--vary", "model.p=0.5,0.9,1", *vary, ranks=2)
    assert "Made 4 runs and skipped 2" in done.stdout and Path("out/sweep.png").exists()
    assert len(made) == 2 and made == {file: file.stat().st_mtime_ns for file in made}
    with open("out/sweep.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["model.p"] for row in rows] == ["0.5", "0.5", "0.9", "0.9", "1", "1"]
    alone = femdiff.run(femdiff.read_case(path, {"model.p": 0.9}), "alone")
    assert float(rows[3]["mass"]) == pytest.approx(alone.mass)
    with pytest.raises(InputError, match=r"another case: time.end was 1.5 and is 2"):
        femdiff.sweep(
            femdiff.read_case(path, {"time.end": 2}),
            {"model.p": np.arange(1, 2), "model.diffusivity": [0.01]},
            "out",
        )


def test_a_failed_run_does_not_stop_a_sweep():
    path = write("case.toml", CASE + "[output]\nreport = false\n")
    found = femdiff.sweep(path, {"output.probes": [[[9, 9]], [[1, 0]]]}, "out").summary
    assert (
        not found["finished"]
        and "outside" in found["runs"][0]["error"]
        and found["runs"][1]["mass"]
    )


@pytest.mark.parametrize("where", [{"z": 24}, {"x": -3}])
def test_a_slice_is_scored_within_its_layer(where):
    save_patient()
    keys = {"domain.slice": where, "follow_up.segmentation": "tumour.nii", "time.end": 1e-3}
    scores = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), keys)).summary["follow_up"]
    assert scores["tumour"]["dice"] > 0.98 and scores["tumour"]["hausdorff95"] <= 1


@pytest.mark.parametrize("spacing", [1, 2])
def test_a_cavity_counts_for_neither_side(spacing):
    labels = save_patient()
    keys = {
        "domain.spacing": spacing,
        "treatment": {"kind": "resection", "time": 0, "threshold": 0.8},
        "follow_up.segmentation": "tumour.nii",
        "time.end": 1e-3,
    }
    result = femdiff.run(femdiff.read_case(write("case.toml", PATIENT), keys), "out")
    scores = result.summary["follow_up"]["tumour"]
    assert scores["dice"] > 0.95 and scores["hausdorff95"] <= 1
    assert "affine" not in str(result.warnings)
    keys["follow_up.segmentation"] = save_image("lost.nii", labels, np.eye(4))
    assert "puts it elsewhere" in str(femdiff.check(femdiff.read_case("case.toml", keys)))
