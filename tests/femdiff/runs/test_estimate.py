"""The estimate of a run's error, against the true error."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import femdiff
import meshes
from femdiff import Chemotherapy, ContactLaw, Gaussian, Model, PowerLaw, Radiation, read_case, solve
from tests.cases import TREATED
from tests.femdiff.runs.error_cases import Round, cases, errors_of
from tests.helpers import cli, phantom, summary, write

CASE = """
model = {p = 0.95, diffusivity = 1, growth = 1}
domain = {shape = "box", size = [12, 12], spacing = 0.3}
initial = {shape = "gaussian", center = [0, 0], width = 2, value = 0.9}
time.end = 2.5
output.report = false
"""


def warned(result):
    return [text for text in result.warnings if "estimated error" in text]


@pytest.mark.long
@pytest.mark.parametrize("seed", [3, 4])
def test_the_estimate_covers_the_true_error(seed):
    rows = []
    for case in cases(seed):
        result = case.run(estimate_error=True)
        true, estimated = errors_of(case, result)
        print(case, true.round(5), estimated.round(5))
        rows.append([true, estimated, np.full(3, bool(warned(result)))])
    true, estimated, warns = np.transpose(rows, (1, 0, 2))
    known, worst = true > 1e-5, true.max(axis=1)  # the references are no better than that
    covered, ratio = (true <= estimated) | ~known, np.median(estimated[known] / true[known])
    print(len(true), covered.mean(axis=0), covered.all(axis=1).mean(), ratio)
    print((worst < 0.005).sum(), "within 0.5%;", (worst > 0.05).sum(), "beyond 5%")
    assert covered.mean(axis=0).min() >= 0.95 and ratio <= 3
    assert not warns[worst < 0.005].any() and warns[worst > 0.05].all()


@pytest.mark.parametrize(
    "case",
    [
        Round("grows", 0.95, 2, "voxels", 0.4),
        Round("grows", 0.5, 3, "radius", 0.05, tolerance=1e-2),
        Round("fed", 0.5, 2, "simplices", 0.6),
    ],
    ids=["mesh", "steps", "triangles"],
)
def test_it_is_above_the_true_error_and_near_it(case):
    result = case.run(estimate_error=True)
    true, estimated = errors_of(case, result)
    assert (true < estimated).all() and estimated.max() < 3 * true.max() and not result.warnings


@pytest.mark.parametrize(
    ("case", "remedy"),
    [
        (Round("fed", 0.95, 3, "radius", 0.8), "spacing"),
        (Round("grows", 0.05, 3, "radius", 0.1, tolerance=0.1), "tolerance"),
    ],
)
@pytest.mark.slow
def test_the_warning_names_what_would_do(case, remedy):
    [text] = warned(case.run(estimate_error=True))
    [(name, value)] = re.findall(r"a (spacing|tolerance) of ([\d.e-]+\d)", text)
    again = case.run(**{name: float(value)}, estimate_error=True)
    assert name == remedy and not warned(again) and errors_of(case, again)[0].max() < 0.03


def test_treatment_and_a_fixed_step_against_the_logistic_curve():
    doses = [Radiation([2], 2, alpha=0.5), Chemotherapy([0], 1e-9, 1)]
    model, line = Model(PowerLaw(0), growth=1), meshes.box(1, 0.1)
    result = solve(
        model, line, initial=1e-3, times=6, step=1, treatments=doses, estimate_error=True
    )
    irradiated = np.exp(-1) / (1 + 999 * np.exp(-2))
    true = abs(result.mass * (1 + (1 / irradiated - 1) * np.exp(-4)) - 1)
    assert 0.05 < true < result.summary["errors"]["mass"] < 1.5 * true
    assert "a step of" in warned(result)[0]


def test_a_mesh_without_error_is_not_blamed():
    line = meshes.box(1, 0.1)
    result = solve(Model(PowerLaw(0), 1), line, initial=1e-3, times=6, step=1, estimate_error=True)
    [text] = warned(result)
    assert "a step of" in text and "spacing" not in text


def test_a_steady_state_and_a_start_on_the_nodes():
    shell = meshes.ball(5, 0.25, core=1, radial=True)
    held = {"fixed": {"core": 1, "outer": 0}, "steady": True}
    result = solve(Model(PowerLaw(0)), shell, **held, estimate_error=True)
    true = abs(result.mass / (np.pi * (5 * 24 / 2 - 124 / 3)) - 1)  # ρ = (5/r − 1)/4
    assert true < result.summary["errors"]["mass"] < 3 * true

    box, model = meshes.box([8, 8], 0.25), Model(ContactLaw(0.9, diffusivity=1), 1)
    starts = Gaussian(None, 2), np.exp(-np.square(box.points).sum(axis=1) / 8)
    first, second = (solve(model, box, initial=s, times=1, estimate_error=True) for s in starts)
    assert second.summary["errors"]["mass"] == pytest.approx(first.summary["errors"]["mass"])


def test_a_volume_that_the_mesh_misses_is_in_doubt():
    model, seed = Model(PowerLaw(0)), Gaussian([9.4, 9.4], 1.5, 0.85)
    result = solve(model, meshes.box([20, 20], 1), initial=seed, times=1e-3, estimate_error=True)
    assert result.summary["volumes"]["0.8"] == 0 and result.summary["errors"]["volumes"]["0.8"] == 1


@pytest.mark.slow
def test_only_a_run_pays_for_it_unless_asked():
    case = write("case.toml", CASE)
    done = cli("run", case, "--out", "two", "--set", "output.report=true", ranks=2)
    errors = femdiff.run(case, "one").summary["errors"]
    assert summary("two")["errors"]["volumes"] == pytest.approx(errors["volumes"], rel=1e-6)
    assert re.search(r"mass ∫ρ +[\d.]+ a² ± 0\.\d+%", done.stdout) and "warning" not in done.stderr
    assert "measured on a coarser mesh" in Path("two/report.html").read_text()
    off = read_case(case, {"solver.estimate_error": False})
    assert femdiff.run(off, "off").summary["errors"] is None
    resumed = femdiff.run(case, "off", restart=True).summary["errors"]
    assert resumed["mass"] == pytest.approx(errors["mass"], rel=1e-6)
    for out, keys in (("plain", {}), ("asked", {"solver.estimate_error": True})):
        femdiff.sweep(read_case(case, keys), {"model.p": [0.95]}, out)
        [run] = Path(out).glob("*/summary.json")
        assert summary(run.parent)["errors"] == (errors if keys else None)


def test_it_leaves_the_result_as_it_is():
    case = write("case.toml", TREATED.replace("checkpoint_every = 0", "checkpoint_every = 600"))
    plain = femdiff.run(read_case(case, {"solver.estimate_error": False}), "plain")
    measured = femdiff.run(case, "measured")
    assert measured.summary["errors"]["mass"] > 0 and (measured.density() == plain.density()).all()


def test_without_a_coarser_mesh_the_front_is_held_against_the_cells():
    model = Model(ContactLaw(0.95, diffusivity=1), growth=1)
    result = solve(model, meshes.box(6, 2), initial=Gaussian(None, 2), times=1, estimate_error=True)
    assert result.summary["errors"] is None and "1 wide and the cells 2" in result.warnings[0]

    strip = solve(model, meshes.box([40, 2], 2), fixed={"ymin": 1}, times=0.1, estimate_error=True)
    assert strip.summary["errors"] is None and "too coarse" in strip.warnings[0]
    nodal = solve(
        model,
        meshes.box(8, 1),
        initial=lambda x: np.arange(9) * x[0] / 64,
        times=1,
        estimate_error=True,
    )
    assert nodal.summary["finished"] and nodal.summary["errors"] is None

    speck = np.zeros((8, 8, 8), np.float32)
    speck[:4, :4, :4] = speck[6, 6, 6] = 1  # too little tissue for a voxel of twice the side
    brain = meshes.brain(meshes.Image(speck, np.eye(4)), meshes.Image(0 * speck, np.eye(4)))
    result = solve(model, brain, initial=Gaussian([6, 6, 6]), times=1, estimate_error=True)
    assert result.summary["finished"] and result.summary["errors"] is None


@pytest.mark.slow
def test_each_kind_of_domain_has_a_coarser_one():
    white, grey, affine = phantom()
    maps = meshes.Image(white, affine), meshes.Image(grey, affine)
    brain = meshes.brain(*maps)
    for domain in (
        brain,
        meshes.brain(*maps, spacing=1),
        meshes.brain(*maps, slice={"z": 6}),
        meshes.with_tissue(meshes.box([8, 8, 8], 1), brain),
        meshes.smooth_brain(brain, 1.5),
        meshes.disk(4, 0.3, core=1),
    ):
        coarse = pickle.loads(pickle.dumps(domain)).coarsening.coarser()
        assert coarse.spacing == pytest.approx(2 * domain.spacing, rel=0.15)
        assert coarse.measure == pytest.approx(domain.measure, rel=0.1)
        assert bool(coarse.tissue) == bool(domain.tissue)
