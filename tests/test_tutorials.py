"""Each tutorial works from an empty folder, and prints what its page shows."""

import pytest
from matplotlib.image import imread

from tests.helpers import ROOT, summary, table
from tests.tutorials import follow_tutorial, matches


def follow(name):
    """Do as the page says, and find the figure that it shows."""
    follow_tutorial(ROOT / f"docs/tutorials/{name}.md")
    published = ROOT / f"docs/figures/tutorial-{name}.png"
    assert imread(f"{name}.png").shape == imread(published).shape
    assert published.stat().st_size < 150_000


def assert_recovered(found, **truth):
    for name, value in truth.items():
        low, high = found["intervals"][name]
        assert low < value < high, name
        assert found["parameters"][name] == pytest.approx(value, rel=0.1), name


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch, _in_a_scratch_folder):
    (tmp_path / "reader").mkdir()
    monkeypatch.chdir(tmp_path / "reader")


@pytest.mark.slow
def test_assay():
    follow("assay")
    assert_recovered(summary("results/scratch-fit"), diffusivity=500, growth=0.04, p=0.9)


@pytest.mark.slow
def test_patient():
    follow("patient")
    found = summary("results/patient-calibrate")
    assert_recovered(found, diffusivity=0.15, growth=0.04)
    for part, volume in {"tumour": 107198, "core": 44395}.items():  # as make_scans.py prints them
        low, _, high = found["forecast"][part]
        assert low < volume < high, part


@pytest.mark.slow
def test_cohort():
    follow_tutorial(ROOT / "docs/tutorials/cohort.md")
    assert summary("results/case-cohort")["scores"]["tumour"]["forecasts"] == 11


@pytest.mark.slow
def test_rule():
    follow("rule")
    law = table("D.csv")
    rho = law["density"]
    by_hand = 2 * ((1 - rho) ** 2 + 2 * 0.05 * rho * (1 - rho) + 0.5 * rho**2)
    assert law["mean_field"] == pytest.approx(by_hand)
    assert law["relative"][rho == 0.5] == pytest.approx([0.697], abs=1e-3)
    first, second = summary("results/mean-field"), summary("results/bound")
    assert (first["verdict"], second["verdict"]) == ("disagree", "agree")
    assert second["max_difference"] < first["max_difference"] / 4


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("mass 1,005\nsteps 7\nerror -0.04", True),
        ("mass 1,020 steps 7 error -0.03", False),
        ("mass 1,000 steps 7 error 0.03", False),
        ("volume 1,000 steps 7 error -0.03", False),
        ("mass 1,000 warning: coarse error -0.03", False),
        ("mass 1,000 steps 7 error -0.03 and more", False),
    ],
)
def test_other_output_is_noticed(printed, expected):
    assert matches("mass 1,000\n…\nerror -0.03\n", printed) == expected


@pytest.mark.slow
def test_fenics():
    follow_tutorial(ROOT / "docs/tutorials/fenics.md")
