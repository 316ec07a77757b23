"""The equation against the automaton, through case files."""

from pathlib import Path

import numpy as np
import pytest

import femdiff
from femdiff import InputError, read_case
from tests.cases import CYLINDER, SPHEROID
from tests.helpers import cli, frames, long, summary, table, write

SLABS = {
    "hex": {"domain.size": [54.56, 4], "domain.spacing": 0.2},  # the paper's 64 rings
    "fcc": {
        "domain.size": [12, 4.2, 4.2],
        "domain.spacing": 0.35,
        "automaton.periodic": ["y", "z"],
    },
    "hcp": {"domain.size": [12, 3.5, 4], "domain.spacing": 0.35, "automaton.periodic": ["y", "z"]},
}
P = [0.2, *(long(p) for p in (0.35, 0.5, 0.7, 0.85)), 0.95]


def compare(text, overrides):
    return femdiff.compare(read_case(write("case.toml", text), overrides), "out")


@pytest.mark.parametrize("p", P)
@pytest.mark.parametrize("law", SLABS)
@pytest.mark.parametrize(
    "time", [{"steady": True}, {"end": 800, "save": [400]}], ids=["steady", "transient"]
)
def test_slabs_agree(time, law, p):
    found = compare(CYLINDER, {"model.law": law, "model.p": p, "time": time, **SLABS[law]})
    print(found.summary["conclusion"])
    assert found.verdict == "agree" and found.summary["max_difference"] < 0.02


@pytest.mark.parametrize("p", P)
@pytest.mark.parametrize("law", ["hex", long("fcc"), long("hcp")])
def test_spheroids_agree(law, p):
    shape = "disk" if law == "hex" else "ball"
    size = {"domain.radius": 800 if law == "hex" else 600, "time": {"end": 36, "save": [24]}}
    found = compare(SPHEROID, {"model.law": law, "model.p": p, "domain.shape": shape, **size})
    print(found.summary["conclusion"])
    assert found.verdict == "agree" and found.summary["max_difference"] < 0.02
    judged = found.table["position"][found.table["judged"] == 1]
    assert 150 + 35.2 <= judged.min() < 150 + 2 * 35.2


@pytest.mark.parametrize(("p", "near"), [(0.01, 0), (1, 13)])
def test_the_papers_failures_are_disagreements(p, near):
    found = compare(CYLINDER, {"model.p": p})
    assert found.verdict == "disagree" and abs(found.summary["position"] - near) < 2


def test_a_front_of_a_few_steps_is_no_continuum():
    found = compare(CYLINDER, {"model.p": 0.2, "time": {"end": 100}})
    worst = np.argmax(np.abs(found.table["difference"] * found.table["judged"]))
    assert found.verdict == "disagree"
    assert abs(found.table["automaton"] - found.table["mean_field"])[worst] < 0.015


def test_too_few_replicas_are_inconclusive():
    found = compare(SPHEROID, {"automaton.replicas": 16})
    assert found.verdict == "inconclusive" and "precision" in found.summary["conclusion"]


@pytest.mark.slow
def test_automaton_writes_the_same_files_on_any_ranks():
    for ranks in (1, 2):
        report = f"output.report={str(ranks == 2).lower()}"
        cli("automaton", write("case.toml", SPHEROID), "--set", report, "--out", ranks, ranks=ranks)
    for name in ("profile.csv", "series.csv", "probes.csv"):
        assert Path("1", name).read_text() == Path("2", name).read_text()
    found, profile, series = summary("2"), table("2/profile.csv"), table("2/series.csv")
    assert list(profile) == ["time", "position", "density", "error"]
    assert found["time"] == series["time"][-1] == 12 and found["mass"] == series["mass"][-1]
    assert found["measure"] == pytest.approx(np.pi * (600**2 - 150**2), rel=0.02)
    # The flux, the mass and the time are scaled apart, and must fit together.
    rate = np.polyval(np.polyder(np.polyfit(series["time"][40:], series["mass"][40:], 2)), 12)
    assert found["flux"]["core"] == pytest.approx(rate, abs=4 * found["flux_error"]["core"])
    assert table("2/probes.csv")["probe_1"][-1] == pytest.approx(0.55, abs=0.05)
    assert frames("2")[3].shape == (3, found["nodes"]) and Path("2/report.html").exists()


@pytest.mark.slow
def test_a_line_becomes_a_slab_with_the_right_flux():
    overrides = {"domain.size": [13], "automaton.periodic": [], "output.report": True}
    cli(
        "compare",
        write("case.toml", CYLINDER),
        "--out",
        "out",
        *(f"--set={k}={str(v).lower()}" for k, v in overrides.items()),
        ranks=2,
    )
    fem, automaton = summary("out/fem"), summary("out/automaton")
    assert summary("out")["verdict"] == "agree" and Path("out/report.html").exists()
    assert fem["flux"]["xmin"] == pytest.approx(1 / 8 / (15 * 3**0.5 / 2))
    assert (
        abs(automaton["flux"]["xmin"] - fem["flux"]["xmin"]) < 4 * automaton["flux_error"]["xmin"]
    )
    assert automaton["measure"] == pytest.approx(fem["measure"])


def test_a_seed_in_a_closed_box_keeps_its_mass():
    seed = {"shape": "gaussian", "center": [6, 9], "width": 2, "value": 0.8}
    found = compare(
        CYLINDER, {"boundary": {}, "automaton": {}, "time": {"end": 20}, "initial": seed}
    )
    mass = found.automaton.series["mass"]
    assert found.verdict == "agree" and np.ptp(mass) < 1e-9
    assert mass[0] == pytest.approx(0.8 * 2 * np.pi * 4, rel=0.02)


def test_an_unsettled_automaton_exits_1():
    done = cli(
        "automaton",
        write("c.toml", CYLINDER),
        "--set=model.p=0",
        "--set=automaton.max_steps=500",
        status=1,
    )
    assert "not reached" in done.stderr and not summary("results/c-automaton")["finished"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"automaton.tiled": True}, "a steady state on tiles"),
        ({"automaton.astrocytes": 0.2}, "go together"),
        ({"automaton.deformation": 0.7}, "deformation must be a number from 0 to 0.5"),
        ({"model": {"law": "power", "exponent": 1}}, "cannot represent the power law"),
        ({"domain": {"atlas": "mni152"}}, "any periodic domain but a box"),
        ({"domain.size": [9, 9, 9]}, "a 3D box on hex"),
        ({"domain.size": [9, 2]}, "longer than 3 lattice steps"),
        ({"automaton.periodic": ["x"]}, "both periodic and fixed"),
        ({"automaton.replicas": 100}, "exclude each other"),
        ({"boundary": {}}, "needs a reservoir"),
        ({"boundary.core": 1}, "no boundary 'core'"),
        ({"initial": {"shape": "ball", "center": [5, 5], "radius": 2}}, "varies along y"),
    ],
)
def test_what_cannot_be_compared_is_refused_by_name(overrides, message):
    with pytest.raises(InputError, match=message):
        compare(CYLINDER, overrides)
    assert not Path("out").exists()


@pytest.mark.slow
def test_paper_demo():
    cli("demo", "paper", "--set", "sizes=tiny", "--out", "out")
    assert len(list(Path("out").glob("*.png"))) == 7 and summary("out")["warnings"] == []
    assert Path("out/report.html").read_text().count("data:image/") == 8


@pytest.mark.parametrize(("growth", "finding"), [(0.05, ""), (1, "fell below that of one cell")])
@pytest.mark.slow
def test_a_tumour_of_less_than_a_cell_is_not_blamed_on_the_lattice(growth, finding):
    """The dose leaves e⁻²⁰ of some 15 cells, which grow back to many only at the higher rate."""
    text = """
    model = {p = 0.5, diffusivity = 0.125}
    domain = {shape = "box", size = [16, 16], spacing = 0.5}
    initial = {shape = "ball", center = [8, 8], radius = 2}
    treatment = [{kind = "radiation", times = [0.1], dose = 2, alpha = 8.3}]
    time.end = 21
    automaton.replicas = 8
    output.report = false
    """
    found = compare(text, {"model.growth": growth}).summary
    assert found["masses"]["automaton"] == 0 < found["masses"]["fem"]
    assert [finding in text for text in found["findings"]] == [True] * bool(finding)
