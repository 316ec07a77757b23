import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femdiff
import meshes
from femdiff import (
    Chemotherapy,
    ContactLaw,
    InputError,
    Model,
    Radiation,
    Resection,
    schedule,
    solve,
)
from tests.helpers import frames, save_image, summary, table, write

LAW = ContactLaw(0.95, diffusivity=0.1)
STILL = Model(LAW, motility=0)


def uniform(*treatments, growth=0.0, end=100, **options):
    model, domain = Model(LAW, growth), meshes.box([4, 2], 1)
    result = solve(model, domain, initial=0.3, times=end, treatments=treatments, **options)
    assert result.summary["budget"]["error"] < 1e-8
    return result


def logistic(rho, time, growth):
    return 1 / (1 + (1 / rho - 1) * np.exp(-growth * time))


@pytest.mark.parametrize("growth", [0, 0.025])
def test_radiation(growth):
    times, rho, now = schedule(10, 30, weekdays=True), 0.3, 0
    for time in times:
        rho, now = logistic(rho, time - now, growth) * np.exp(-0.025 * 2 - 0.0025 * 4), time
    result = uniform(Radiation(times, 2, alpha=0.025, beta=0.0025), growth=growth)
    assert result.density() == pytest.approx(logistic(rho, 100 - now, growth), rel=1e-3)
    assert set(times) <= set(result.series["time"]) and (np.diff(result.series["time"]) > 0).all()


def test_schedules():
    assert schedule(10, 7, weekdays=True) == [10, 11, 12, 13, 14, 17, 18]
    assert schedule(0, 4, 24, weekdays=["fri", "mon", "wed"]) == [0, 48, 96, 168]
    assert schedule(5, 3, 28) == [5, 33, 61]


@pytest.mark.parametrize(("kill", "half_life"), [(0.2, 3), (1e6, 1e-6)], ids=["slow", "pulse"])
@pytest.mark.parametrize("growth", [0, 0.025])
def test_chemotherapy(growth, kill, half_life):
    doses, decay = np.array([0, 20, 21, 60.5]), np.log(2) / half_life

    def exponent(t):  # 1/ρ obeys a linear equation, whose integrating factor is exp(this)
        return growth * t - kill / decay * -np.expm1(-decay * np.maximum(t - doses, 0)).sum()

    integral = solve_ivp(lambda t, _: np.exp(exponent(t)), (0, 100), [0], rtol=1e-10, atol=1e-12).y[
        0, -1
    ]
    result = uniform(Chemotherapy(doses, kill, half_life), growth=growth)
    assert result.density() == pytest.approx(
        np.exp(exponent(100)) / (1 / 0.3 + growth * integral), rel=1e-3
    )


def test_chemotherapy_beside_a_reservoir():
    # A drug that hardly decays makes the steady profile a hyperbolic cosine.
    drug, domain = Chemotherapy([0], 4, 1e12), meshes.box(1, 0.01)
    result = solve(
        Model(femdiff.PowerLaw(0)), domain, fixed={"xmin": 1}, times=4, treatments=[drug]
    )
    assert result.density() == pytest.approx(
        np.cosh(2 - 2 * domain.points[:, 0]) / np.cosh(2), abs=1e-3
    )
    assert result.summary["budget"]["error"] < 1e-8


def test_resection_of_a_uniform_density():
    result = uniform(Resection(40, mask=lambda x: x[0] < 1), growth=0.025)
    assert result.mass == pytest.approx(6 * logistic(0.3, 100, 0.025), rel=1e-3)
    assert result.summary["budget"]["removed"] == pytest.approx(
        2 * logistic(0.3, 40, 0.025), rel=1e-3
    )
    assert uniform(Resection(40, threshold=0.2), growth=0.025).mass == 0
    assert uniform(Resection(40, threshold=0.9)).mass == pytest.approx(2.4)


@pytest.mark.parametrize("build", [lambda: meshes.box([10, 10], 0.25), lambda: meshes.ball(6, 0.9)])
def test_no_cell_enters_a_cavity_and_the_budget_closes(build):
    domain = build()
    center, side = domain.extent.mean(axis=0), next(iter(domain.boundaries))
    treatments = [
        Resection(5, threshold=0.5),
        Radiation([8, 9], 2, alpha=0.1, beta=0.01, margin=1),
        Chemotherapy([9, 12], 0.3, 1),
    ]
    options = {
        "initial": femdiff.Ball(center, 3, 0.9),
        "fixed": {side: 0.3},
        "treatments": treatments,
    }
    result = solve(Model(LAW, 0.1), domain, times=[5, 40], out="out", **options)
    budget, cavity = result.summary["budget"], result.frame().cavity
    assert budget["error"] < 1e-8 and all(
        abs(budget[k]) > 0.1 for k in ("inflow", "killed", "removed")
    )
    assert cavity.any() and not result.sample(domain.midpoints(cavity)).any()
    assert not result.density()[domain.lump(1.0, ~cavity) == 0].any()
    assert result.sample(domain.midpoints(~cavity)).min() > 0.1
    assert result.mass == pytest.approx(domain.lump(1.0, ~cavity) @ frames("out")[3][-1])


def test_the_margin_is_planned_once():
    domain, course = meshes.box(40, 0.1), Radiation([1, 2], 2, alpha=1, margin=5, threshold=0.5)
    result = solve(
        STILL, domain, initial=lambda x: 0.1 + 0.5 * (x[0] < 10), times=2, treatments=[course]
    )
    assert result.sample([[5], [14.7], [15.3]]) == pytest.approx(
        [0.6 * np.exp(-4), 0.1 * np.exp(-4), 0.1]
    )


CASE = """
units = {length = "mm", time = "h"}
model = {p = 0.5, diffusivity = 1e-12, capacity = "2e5 cells/mm^3"}
domain = {shape = "box", size = [4, 2, 2], spacing = 1}
initial.value = 0.5
time.end = "2 weeks"
output = {probes = [[0, 1, 1], [4, 1, 1]], report = false}
[[treatment]]
kind = "radiation"
start = "1 day"
fractions = 6
weekdays = true
alpha = "0.1 /Gy"
beta = 0.01
"""


@pytest.mark.parametrize(
    ("keys", "doses"),
    [
        ({"dose_map": "map.nii"}, [1.5, 3]),
        ({"dose_map": "map.nii", "dose": "200 cGy"}, [1, 2]),
        ({"mask": "mask.nii", "dose": 2}, [0, 2]),
    ],
)
def test_fields_from_a_case(keys, doses):
    affine, right = np.eye(4), np.indices((4, 2, 2))[0] >= 2
    affine[:3, 3] = 0.5
    save_image("map.nii", 1.5 + 1.5 * right, affine), save_image("mask.nii", 7 * right, affine)
    overrides = {f"treatment.1.{key}": value for key, value in keys.items()}
    femdiff.run(femdiff.read_case(write("case.toml", CASE), overrides), "out")
    found, probes, d = summary("out"), table("out/probes.csv"), np.array(doses)
    exact = 0.5 * np.exp(-6 * (0.1 * d + 0.01 * d * d))
    assert [probes["probe_1"][-1], probes["probe_2"][-1]] == pytest.approx(exact)
    assert [event["time"] / 24 for event in found["events"]] == [1, 2, 3, 4, 5, 8]
    assert found["cells"] == pytest.approx(2e5 * found["mass"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({}, "treatment.1: Radiation needs a dose"),
        ({"treatment.1.kill": 1}, "treatment.1: The key 'kill' does not apply to radiation"),
        ({"treatment.1.dose": "2 mm"}, "treatment.1.dose: The unit 'mm' is wrong"),
        ({"treatment.1.times": [1]}, "exclude each other"),
        ({"treatment.2.dose": 1}, "Treatments go by number"),
        ({"treatment.1.dose_map": "total.nii"}, "whole course"),
        ({"treatment.1.dose": 2, "treatment.1.mask": "far.nii"}, "covers no part"),
        ({"treatment.1.dose": 2, "time": {"steady": True}}, "no time for treatment"),
    ],
)
def test_bad_treatments(overrides, message):
    save_image("total.nii", np.full((5, 3, 3), 60), np.eye(4))
    save_image("far.nii", np.ones((2, 2, 2)), np.eye(4) + 50 * np.eye(4, k=3))
    with pytest.raises(InputError, match=message):
        femdiff.check(femdiff.read_case(write("case.toml", CASE), overrides))


def test_diameter_and_growth_speed():
    # Without motion, the outline of this logistic profile moves at exactly r × 2 mm.
    domain, output = meshes.ball(60, 0.05, radial=True), femdiff.Output(thresholds=[0.5])
    result = solve(
        Model(LAW, 0.05, motility=0),
        domain,
        initial=lambda x: 1 / (1 + np.exp((x[0] - 10) / 2)),
        times=100,
        output=output,
        units={"length": "mm", "time": "day"},
    )
    assert result.summary["diameters"]["0.5"] == pytest.approx(40, rel=1e-3)
    assert result.summary["growth_speeds"]["0.5"] == pytest.approx(0.2 * 365.25, rel=2e-3)
    r = np.linspace(20, 60, 40_001)
    beyond = np.trapezoid(4 * np.pi * r**2 / (1 + np.exp((r - 20) / 2)), r)
    assert result.summary["beyond"]["0.5"] == pytest.approx(beyond, rel=0.01)


def test_a_treatment_that_takes_nothing_says_so():
    idle = Resection(1, threshold=0.9), Radiation([2, 3], 2, alpha=1, margin=1, threshold=0.9)
    assert sorted(text[:24] for text in uniform(*idle, end=4).warnings) == [
        "The radiation at time 2 ",
        "The resection at time 1 ",
    ]
    mask = meshes.Image(np.ones((9, 9, 1)), np.eye(4), warnings=("It has no sform.",))
    assert uniform(Radiation([1], 2, alpha=1, mask=mask), end=2).warnings == ["It has no sform."]
    with pytest.raises(InputError, match="more than a radius"):
        solve(STILL, meshes.disk(5, 1, radial=True), initial=mask, times=1)
    with pytest.raises(InputError, match="list of at least one time"):
        Radiation(5, 2, alpha=1)
