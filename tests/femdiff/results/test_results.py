import re
from pathlib import Path

import numpy as np
import pytest

import femdiff
import meshes
from femdiff import InputError, Model, Output, PowerLaw, solve
from tests.cases import CASE
from tests.helpers import cli, frames, summary, table, write


@pytest.mark.slow
def test_spheroid_demo_leaves_every_file():
    done = cli("demo", "spheroid", "--set", "domain.spacing=20", "--out", "out")
    assert "Results are in out" in done.stdout and "\x1b" not in done.stderr
    found, series = summary("out"), table("out/series.csv")
    assert (found["format"], found["time"], found["ranks"], found["warnings"]) == (1, 36, 1, [])
    assert found["measure"] == pytest.approx(np.pi * (1400**2 - 150**2), rel=1e-3)
    assert found["versions"]["dolfinx"].startswith("0.11")
    assert list(series)[:4] == ["time", "mass", "min", "max"] and series["time"][0] == 0
    assert series["mass"][-1] == found["mass"] == pytest.approx(4.440e5, rel=3e-3)
    probes, profile = table("out/probes.csv"), table("out/profile.csv")
    assert probes["time"].tolist() == [0, 12, 36]
    assert probes["probe_2"][1:] == pytest.approx([0.4352, 0.6003], abs=3e-3)
    assert list(profile) == ["time", "position", "density"]
    last = profile["time"] == 36
    at = np.interp(300, profile["position"][last], profile["density"][last])
    assert at == pytest.approx(0.6003, abs=3e-3)
    points, cells, times, density = frames("out")
    assert (len(points), cells.type, times) == (found["nodes"], "triangle", [0, 12, 36])
    assert density[-1][np.isclose(np.linalg.norm(points, axis=1), 150)].min() == 1
    report = Path("out/report.html").read_text()
    assert report.count("data:image/png") >= 2 and not re.search(r'(src|href)="(?!data:)', report)
    assert femdiff.read_case("out/spheroid.toml").domain.spacing == 20


@pytest.mark.parametrize(
    "build",
    [
        lambda: meshes.box(1, 0.1),
        lambda: meshes.box([1, 1, 1], 0.25),
        lambda: meshes.ball(1, 0.1, radial=True),
    ],
)
def test_steady_results_on_other_domains(build):
    domain = build()
    result = solve(
        Model(PowerLaw(1)),
        domain,
        fixed={next(iter(domain.boundaries)): 0.3},
        steady=True,
        out="out",
    )
    assert summary("out")["time"] is None and Path("out/report.html").exists()
    assert frames("out")[3][0] == pytest.approx(0.3)
    assert table("out/profile.csv")["density"] == pytest.approx(0.3)
    assert result.profile("radius").plot().get_xlabel() == "radius"


def test_results_are_never_overwritten_unasked():
    def run(**options):
        model, quiet = Model(PowerLaw(0)), Output(report=False)
        return solve(model, meshes.box(1, 0.1), out="out", output=quiet, **options)

    run(times=[1, 2, 3], initial=0.5)
    write("out/notes.txt", "mine")
    with pytest.raises(InputError, match="overwrite=True"):
        run(times=1)
    for bad in ({"initial": 2}, {"petsc": {"ksp_type": "nonsense"}}):
        with pytest.raises(InputError):
            run(times=1, overwrite=True, **bad)
    assert summary("out")["time"] == 3
    run(times=1, overwrite=True)
    assert frames("out")[2] == [0, 1] and len(list(Path("out/fields").glob("density-*"))) == 2
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_demo_spares_an_edited_case_file():
    Path("out").mkdir()
    write("out/spheroid.toml", "# my changes")
    with pytest.raises(InputError, match=r"spheroid\.toml"):
        femdiff.demo("spheroid", "out")
    assert Path("out/spheroid.toml").read_text() == "# my changes"


def test_users_text_stays_text_in_the_report():
    femdiff.run(write("<script>alert(1)<.toml", CASE), "out")
    report = Path("out/report.html").read_text()
    assert "<script>alert" not in report and "&lt;script&gt;alert" in report


def test_petsc_options_reach_the_solver_and_do_not_linger(capfd):
    def run(**petsc):
        domain = meshes.box([1, 1], 0.1)
        return solve(Model(PowerLaw(1), 1), domain, fixed={"xmin": 1}, times=0.1, petsc=petsc)

    direct = run(ksp_type="preonly", pc_type="lu", ksp_typo=1)
    assert direct.summary["linear_iterations"] == direct.summary["newton_iterations"]
    assert "'ksp_typo'" in direct.warnings[0]
    default = run()
    assert default.summary["linear_iterations"] > 2 * default.summary["newton_iterations"]
    assert default.density() == pytest.approx(direct.density(), abs=1e-5)
    with pytest.raises(femdiff.SolverError, match="No time step converged"):
        run(snes_max_it=0)


def test_the_default_profile_is_the_stored_one():
    model, seed = femdiff.Model(femdiff.ContactLaw(0.5)), femdiff.Gaussian([7, 3, 3], 1)
    output = femdiff.Output(thresholds=np.array([0.1, 0.2]), report=False)
    box = meshes.box([10, 6, 6], 1)
    result = femdiff.solve(model, box, initial=seed, times=1, output=output, out="out")
    for profile in (result.profile(), femdiff.load("out").profile("radius")):
        assert profile.density.ravel() == pytest.approx(table("out/profile.csv")["density"])
        assert profile.at(0, time=0) == pytest.approx(1)
    assert "2D law, but the domain is 3D" in result.warnings[0]
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.law.p = 0.9
