"""The demos that no other test runs."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image

import femdiff
from femdiff.commands.demo import list_demos
from tests.helpers import ROOT, long


@pytest.mark.slow
def test_infiltration_demo():
    runs = femdiff.demo("infiltration", "out", overrides={"spacing": 4}).summary["runs"]
    assert [run["visible volume (mm³)"] for run in runs.values()] == pytest.approx(
        [30_000] * 2, rel=0.01
    )
    assert runs["0.5"]["cells beyond the outline"] > 1.5 * runs["0.95"]["cells beyond the outline"]


def test_every_demo_has_a_test():
    tests = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    for name in list_demos():
        assert re.search(rf'demo(",|\()\s*"{name}"', tests), name


@pytest.mark.slow
def test_necrosis_demo():
    keys = {"domain.spacing": 2, "solver.estimate_error": False}
    result = femdiff.demo("necrosis", "out", overrides=keys)
    viable, necrotic = (result.profile().of(name).at([3, 21]) for name in ("viable", "necrotic"))
    assert necrotic[0] > 0.7 > 0.03 > viable[0] and viable[1] > 0.3
    image = result.image("necrotic")
    assert image.get_fdata().sum() == pytest.approx(result.of("necrotic").mass, rel=0.02)
    assert np.allclose(nibabel.load("out/field-necrotic.nii.gz").get_fdata(), image.get_fdata())
    assert "Populations and substances" in Path("out/report.html").read_text()


@pytest.mark.slow
def test_go_or_grow_demo():
    found = femdiff.demo("go-or-grow", "out").summary
    assert max(found["rms"].values()) < 0.014 and found["warnings"] == []
    assert Image.open("out/go-or-grow.gif").n_frames == 17


def test_cylinder_demo():
    result = femdiff.demo("cylinder", overrides={"domain.spacing": 1, "output.report": False})
    assert result.flux["xmin"] * 54.56 / 64 == pytest.approx(1.7 / 12)


@pytest.mark.parametrize(("step", "replicas"), [(0.5, 8), long(0.2, 64)])
@pytest.mark.slow
def test_cells_demo(step, replicas):
    found = femdiff.demo("cells", "out", overrides={"cell_size": step, "replicas": replicas})
    masses = found.summary["masses"]
    assert masses["automaton"] == pytest.approx(masses["fem"], rel=0.05)
    assert found.summary["warnings"] == [] and Image.open("out/cells.gif").n_frames == 16


@pytest.mark.parametrize("effort", [0, long(0.1)])
def test_disorder_demo(effort):
    ratios = femdiff.demo("disorder", "out", overrides={"effort": effort}).summary["ratios"]
    assert ratios["weight 0.25"] < 0.85 < ratios["by up to 0.5 steps"] < 1 < ratios["weight 4"]
