"""What was written with release 0.2 (622c94d), or by it, still works and gives its numbers.

622c94d.tar.gz is `git archive` of its demos and the text of its manual. Its own code made
622c94d-stored.tar.gz through write_stored.py.
"""

import os
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import femdiff
from tests.helpers import cli, long, summary, table, write
from tests.manual import follow
from tests.release.archives import unpack
from tests.tutorials import follow_tutorial

PAGES = (
    "python patients fitting getting-started automaton diffusivity registration calibration".split()
)


@pytest.fixture
def _manual():
    unpack("622c94d", "old")


@pytest.fixture
def _stored():
    unpack("622c94d-stored")


@pytest.mark.parametrize(
    ("name", "settings", "made"),
    [
        ("infiltration", {"spacing": 4}, "report.html"),
        ("trust", {"cluster": 4}, "trust.png"),
        ("paper", {"sizes": "tiny"}, "cells.gif"),
        ("calibration", {"core": "effective"}, "synthetic-fit/report.html"),
        ("disorder", {"effort": 0}, "disorder.png"),
        ("cells", {"cell_size": 0.5, "replicas": 8}, "cells.gif"),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("_manual")
def test_demo_scripts(name, settings, made):
    main = runpy.run_path(f"old/demos/{name}.py")["main"]
    assert main(Path(), progress=False, comm=MPI.COMM_WORLD, **settings)
    assert Path(made).exists()


@pytest.mark.parametrize(
    ("name", "spacing", "mass"),
    [
        ("spheroid", 20, 444_421.632),
        ("cylinder", 1, 1951.21861),
        ("glioma", 2, 29_875.3203),
        ("treated", 4, 11_173.1499),
        long("glioma", 1, 29_689.2847),
        pytest.param("patient", 2, 116_472.751, marks=pytest.mark.slow),
    ],
)
@pytest.mark.usefixtures("_manual")
def test_demo_cases(name, spacing, mass):
    if name == "patient":
        make_inputs = runpy.run_path("old/demos/patient.py")["make_inputs"]
        make_inputs(Path("old/demos"), False, False, MPI.COMM_WORLD)
    keys = {"domain.spacing": spacing, "output.report": False, "solver.estimate_error": False}
    if name in ("treated", "patient"):  # which reach the dura, and wrongly went through it
        keys["domain.dura"] = False
    result = femdiff.run(femdiff.read_case(f"old/demos/{name}.toml", keys))
    tolerance = 1e-3 if name in ("patient", "spheroid") else 1e-6  # SimpleITK and gmsh may vary
    assert result.mass == pytest.approx(mass, rel=tolerance)


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow
@pytest.mark.usefixtures("_manual")
def test_documented_scripts(page):
    follow(Path(f"old/docs/{page}.md"))


@pytest.mark.slow
@pytest.mark.usefixtures("_manual")
def test_the_patients_tutorial_without_a_prior():
    """It prints the forecast first now, so its figures are compared and not its text."""
    page = Path("old/docs/tutorials/patient.md").read_text()
    page = page.replace("[time]\n", '[calibrate]\nprior = "none"\n\n[time]\n')
    page = re.sub(
        r"(femdiff calibrate patient.toml --quiet)\n```\n\n```text\n.*?```",
        r"\1 >log 2>&1\n```",
        page,
        flags=re.S,
    )
    os.mkdir("reader")
    os.chdir("reader")
    follow_tutorial(write("page.md", page), codes=False)
    found = summary("results/patient-calibrate")
    assert found["parameters"] == pytest.approx({"diffusivity": 0.156, "growth": 0.0405}, rel=0.02)
    assert found["forecast"]["tumour"] == pytest.approx([92_600, 116_000, 142_000], rel=0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("_manual")
def test_the_tutorial_on_a_rule():
    page = Path("old/docs/tutorials/rule.md").resolve()
    os.mkdir("reader")
    os.chdir("reader")
    follow_tutorial(page, codes=False)


@pytest.mark.slow
@pytest.mark.usefixtures("_manual")
def test_the_tutorial_on_an_assay():
    """A fit prints its likeliest values, so the page's figures are looked for in the summary."""
    page = Path("old/docs/tutorials/assay.md").read_text()
    page = re.sub(r"diffusivity = 492\.7.*?(?=The fit misses)", "…\n", page, count=1, flags=re.S)
    os.mkdir("reader")
    os.chdir("reader")
    follow_tutorial(write("page.md", page.replace("score is 61.1", "score is …")), codes=False)
    found = summary("results/scratch-fit")
    shown = [[492.7, 455.9, 572.8], [0.03847, 0.03743, 0.04109], [0.9096, 0.8481, 0.9931]]
    for (name, value), expected in zip(found["parameters"].items(), shown, strict=True):
        assert [value, *found["intervals"][name]] == pytest.approx(expected, rel=0.01)


def assert_same_run(folder, stored):
    new, old = femdiff.load(folder), femdiff.load(stored)
    assert new.times == old.times
    assert new.density() == pytest.approx(old.density(), abs=1e-8)
    assert set(old.summary) <= set(new.summary)
    for name in ("time", "mass", "killed", "removed", "volume_0.16"):
        assert new.series[name] == pytest.approx(old.series[name], rel=1e-7), name
    for ours, theirs in zip(new.summary["events"], old.summary["events"], strict=True):
        assert ours["kind"] == theirs["kind"]
        assert ours["mass"] == pytest.approx(theirs["mass"], rel=1e-7)
        assert ours["before"] == pytest.approx(theirs["before"], rel=1e-7)
    assert new.summary["errors"]["mass"] == pytest.approx(old.summary["errors"]["mass"], rel=1e-4)


@pytest.mark.usefixtures("_stored")
def test_a_treated_run_is_the_same():
    femdiff.run("treated.toml", "new")
    assert_same_run("new", "whole/treated")


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.usefixtures("_stored")
@pytest.mark.slow
def test_a_run_that_stopped_between_two_fractions_resumes(ranks):
    assert 100 < summary("stopped/treated")["time"] < 120
    cli("run", "treated.toml", "--out=stopped/treated", "--restart", ranks=ranks)
    assert_same_run("stopped/treated", "whole/treated")


@pytest.mark.usefixtures("_stored")
def test_treated_cells_are_the_same():
    new, old = femdiff.automaton("cells.toml", "new"), femdiff.load("whole/cells")
    assert new.profile().density == pytest.approx(old.profile().density, abs=1e-9)


@pytest.mark.usefixtures("_stored")
def test_a_fit_is_the_same():
    new, old = femdiff.fit("assay.toml", "assay.csv"), femdiff.load("whole/assay").summary
    assert set(old) <= set(new.summary)
    assert new.parameters == pytest.approx(old["parameters"], rel=1e-6)
    assert new.intervals["diffusivity"] == pytest.approx(old["intervals"]["diffusivity"], rel=1e-4)


# Several scans are now fitted interval by interval, so their tolerance is a share of the stored
# interval. One scan's search goes on by another method, along a flat valley, and must fit no worse.
# A forecast now starts from the last scan, which corrected a wrong result, so its middle need only
# lie within the stored band.
@pytest.mark.parametrize(
    ("name", "folder", "tolerance"),
    [
        ("scans", "new", 0.07),
        ("scans", "whole/scans", 0.07),
        ("scans", "stopped/scans", 0.07),
        ("scan", "whole/scan", 1e-3),
        ("scan", "stopped/scan", 0.12),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("_stored")
def test_a_calibration_without_a_prior_is_the_same_anew_or_resumed(name, folder, tolerance):
    old, bands = femdiff.load(f"whole/{name}").summary, table(f"whole/{name}/forecast.csv")
    case = femdiff.read_case(f"{name}.toml", {"calibrate.prior": "none"})
    new = femdiff.calibrate(case, folder, restart=True)
    assert set(old) <= set(new.summary)
    searched = dict(new.parameters)
    if name == "scan":
        assert new.summary["misfit"] < 1.001 * old["misfit"]
        # The reported width corrects the seeds' bias, and the best run has their own.
        model = new.summary["case"]["model"]
        searched["front_width"] = np.sqrt(model["diffusivity"] / model["growth"])
    for parameter, (low, high) in old["intervals"].items():
        apart = abs(np.log(searched[parameter] / old["parameters"][parameter]))
        assert apart < tolerance * (np.log(high / low) if name == "scans" else 1), parameter
    found = table(new.folder / "forecast.csv")
    assert list(found) == list(bands)
    assert found["time"] == pytest.approx(bands["time"], rel=tolerance * (name == "scan"))
    assert np.all(
        (bands["tumour_low"] < found["tumour"]) & (found["tumour"] < bands["tumour_high"])
    )


@pytest.mark.parametrize("name", ["scans", "scan"])
@pytest.mark.slow
@pytest.mark.usefixtures("_stored")
def test_a_stored_calibration_takes_the_default_prior_with_its_files_keys_and_times(name):
    folder = Path("whole", name)
    old, files = summary(folder), {file.name for file in folder.iterdir()}
    new = femdiff.calibrate(f"{name}.toml", folder, restart=True).summary
    assert set(old) <= set(new) and files <= {file.name for file in folder.iterdir()}
    assert new["times"] == old["times"] and new["prior"] == "glioblastoma"
