"""Fits and calibrations of a formula's parameters, on data from solvers of the tests' own."""

import contextlib
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import integrate, special

import femdiff
from femdiff import InputError, read_case
from femdiff.case.writing import case_text, tables_of
from femdiff.inference.assays.estimation import read_assays
from femdiff.inference.assays.setup import solve
from femdiff.inference.patients.calibration import Calibrator
from tests.femdiff.commands import test_timelines as timelines
from tests.helpers import cli, long, slope, summary, write

ASSAY = """
units = {length = "um", time = "h"}
model = {p = 0.5, diffusivity = 300, growth = 0.03, capacity = 1}
domain = {shape = "box", size = [2000], spacing = 10}
output.report = false
"""
LOGISTIC = "growth * rho * (1 - rho)"
# The keys of the case, and the true values.
KINDS = {
    "gompertz": ({"model.reaction": "growth * rho * log(1 / rho)"}, {}),
    "lag": ({"model.reaction": f"{LOGISTIC} * step(t - lag)", "parameters.lag": 7}, {"lag": 12}),
    "resting": (
        {
            "model.reaction": f"{LOGISTIC} * step(t - lag)",
            "model.motility": "step(t - lag)",
            "parameters.lag": "0.75 day",
        },
        {"lag": 12},
    ),
}
RATES = {"diffusivity": 500, "growth": 0.04}
TIMES, POSITIONS = np.arange(0, 49, 8), np.arange(25, 2000, 50)


@cache
def truth(kind):
    """A scratch that closes, by the method of lines."""
    x = np.arange(2.5, 2000, 5)

    def rate(t, rho):
        active = t > 12 or kind == "gompertz"
        births = special.entr(rho.clip(0)) if kind == "gompertz" else rho * (1 - rho)
        spreading = np.diff(np.pad(rho, 1, "edge"), 2) / 25 * (active or kind == "lag")
        return RATES["diffusivity"] * spreading + RATES["growth"] * births * active

    start = 0.02 + 0.4 * special.expit((np.abs(x - 1000) - 400) / 50)
    options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-8, "max_step": 0.5}
    frames = integrate.solve_ivp(rate, (0, 48), start, t_eval=TIMES, **options).y.T
    return np.array([np.interp(POSITIONS, x, frame) for frame in frames])


def save_data(kind, seed, noise=0.01):
    seen = truth(kind) + np.random.default_rng(seed).normal(0, noise, truth(kind).shape)
    rows = [f"{t},{x},{seen[i, j]}" for i, t in enumerate(TIMES) for j, x in enumerate(POSITIONS)]
    return write("data.csv", "\n".join(["time,position,density", *rows]))


def case_of(kind, **more):
    keys, own = KINDS[kind]
    return read_case(write("c.toml", ASSAY), {**keys, "fit.free": [*RATES, *own], **more})


def held(kind, seed):
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = femdiff.fit(case_of(kind), save_data(kind, seed))
    true = RATES | KINDS[kind][1]
    return [low < true[name] < high for name, (low, high) in found.intervals.items()]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_fit_finds_the_parameters(kind):
    found = femdiff.fit(case_of(kind), save_data(kind, 0, 0.002))
    assert found.parameters == pytest.approx(RATES | KINDS[kind][1], rel=0.03)
    assert not found.summary["warnings"] and not found.summary["undetermined"]
    assert found.result.summary["case"].get("parameters", {}).items() <= found.parameters.items()


@pytest.mark.parametrize("kind", [*map(long, KINDS)])
def test_its_intervals_hold(kind):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        counts = np.sum(list(pool.map(partial(held, kind), range(100, 140), timeout=1800)), axis=0)
    print(kind, counts)
    assert counts.min() >= 36


def test_the_line_takes_the_same_terms_as_the_solver():
    keys = {
        "model.growth": "0.05 * x / 2000",
        "model.reaction": f"{LOGISTIC} * step(t - lag) - 0.01 * rho ** 2 * cos(t / 9)",
        "model.motility": "step(t - lag) * (1 + x / 1000)",
        "fit.free": ["lag"],
    }
    [assay] = read_assays(case_of("lag", **keys), [save_data("lag", 0)])[0].values()
    assay.freeze_steps(assay.setup.guess)
    values = assay.setup.guess | {"lag": 11.3}
    problem = replace(assay.problem(values), times=assay.steps[1:].tolist())
    whole = solve(problem.with_numerics(step=100)).density()
    line = assay.solve_profiles(values, assay.times)[1][-1, 0]
    assert 0 < np.abs(line - whole).max() < 2e-5


@pytest.mark.slow
def test_a_fit_finds_a_boundarys_parameter():
    """A constant flux q into a half-space gives ρ = 2 q √(t / D) ierfc(x / √(4 D t))."""
    rows = ["time,position,density"]
    for t in (12, 24, 48):
        for x in range(0, 400, 40):
            z = x / np.sqrt(1200 * t)
            ierfc = np.exp(-z * z) / np.sqrt(np.pi) - z * special.erfc(z)
            rows.append(f"{t},{x},{2 * 1.5 * np.sqrt(t / 300) * ierfc + 1e-3 * np.sin(x * t)}")
    keys = {"model.growth": 0, "domain.size": [800], "initial.value": 0, "fit.free": ["Q"]}
    keys |= {"parameters.Q": 1, "boundary.xmin": {"flux": "Q"}, "time.tolerance": 1e-3}
    found = femdiff.fit(read_case(write("c.toml", ASSAY), keys), write("d.csv", "\n".join(rows)))
    assert found.parameters == pytest.approx({"Q": 1.5}, rel=0.01)


def test_a_fit_refuses_what_it_cannot_tell():
    with pytest.raises(InputError, match="no formula uses lag"):
        femdiff.fit(case_of("lag", **{"model.reaction": LOGISTIC}), save_data("lag", 0))
    late = write("late.csv", save_data("lag", 0).read_text().replace("\n0,", "\n2,"))
    with pytest.raises(InputError, match="A formula uses t"):
        femdiff.fit(case_of("lag"), late)


PATIENT = """
units = {length = "mm", time = "day"}
model.p = 0.5
model.diffusivity = 0.1
model.growth = 0.04
model.reaction = "growth * rho * (1 - rho) * (1 - Drop * step(t - onset))"
parameters = {Drop = 0.3, onset = 150}
calibrate = {free = ["diffusivity", "growth", "Drop"], prior = "none"}
output.report = false
"""


def patient(diameters, **keys):
    scans = [
        {"time": 75 * k, "diameter": d, "core_diameter": d - 16} for k, d in enumerate(diameters)
    ]
    return read_case(write("p.toml", PATIENT), {"scan": scans, "time.end": 500, **keys})


@pytest.mark.slow
def test_a_calibration_finds_when_growth_slows():
    found = femdiff.calibrate(patient([40, 55, 70, 80, 88, 96]))
    low, high = found.intervals["Drop"]
    assert 0.3 < low < found.parameters["Drop"] < high < 1
    calibrated = read_case(found.folder / "calibrated.toml")
    assert calibrated.parameters == pytest.approx(
        {"Drop": found.parameters["Drop"], "onset": 150}, 1e-4
    )
    diameter = np.cbrt(6 / np.pi * found.summary["forecast"]["tumour"][1])
    assert diameter == pytest.approx(96 + 125 * 8 / 75, abs=3)


def test_an_erratic_patient_gets_the_cohorts_forecast_whatever_the_reaction():
    keys = {"calibrate": {"free": ["diffusivity", "growth"]}}
    own = femdiff.calibrate(patient([50, 38, 46], **keys), "own")
    usual = femdiff.calibrate(patient([50, 38, 46], **keys, **{"model.reaction": None}), "usual")
    assert own.summary["forecast"]["tumour"] == pytest.approx(
        usual.summary["forecast"]["tumour"], 0.02
    )
    assert "formulas are left out" in Path("own/calibrated.toml").read_text()


@pytest.mark.parametrize("name", ["Drop", "onset"])
def test_taylor_for_a_calibrations_parameter(name):
    case = patient([40, 55, 70, 80], **{"calibrate.free": [name], "parameters.onset": 111})
    shooting = Calibrator(case, MPI.COMM_SELF).shooting()
    x, unit = np.zeros(len(shooting.controls)), np.eye(len(shooting.controls))[0]
    linear = shooting.linearise(x)

    def misses(h):
        return shooting.evaluate(h * unit)[0]

    # The search takes a secant over 0.04, which is the slope halfway along it.
    steps = np.array([0.16, 0.08, 0.04])
    left = [
        np.linalg.norm(misses(0.02 + h) - misses(0.02) - h * linear.jacobian[:, 0]) for h in steps
    ]
    assert slope(steps, left) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    ("diameters", "keys", "words"),
    [
        ([40], {}, "one scan can be calibrated only under logistic growth"),
        ([40, 50], {"model.growth": "0.1 * exp(-t)"}, "Move the formula to model.reaction"),
        ([40, 50], {"model.reaction": "Drop * rho * (1 - rho)"}, "needs growth as a rate"),
        ([40, 50], {"scan.1.time": 5}, "counts time from the first scan"),
        ([40, 50], {"parameters.Drop": -1}, "a first guess above zero"),
    ],
)
def test_a_calibration_refuses_by_name(diameters, keys, words):
    with pytest.raises(InputError, match=words):
        femdiff.calibrate(patient(diameters, **keys))


def test_a_cohort_refuses_formulas():
    visits = write("v.csv", "patient,time,diameter\na,0,40\na,75,50\n")
    with pytest.raises(InputError, match="Remove the formulas"):
        femdiff.cohort(write("p.toml", PATIENT), visits=visits)


@pytest.mark.slow
def test_masks_are_calibrated_alike_on_two_ranks():
    keys = {
        "model.reaction": f"{LOGISTIC} * (rho + offset)",
        "parameters.offset": 0.5,
        "calibrate": {"free": [*RATES, "offset"], "prior": "none"},
    }
    case = timelines.case_of({0: timelines.ball(9, 3), 60: timelines.ball(13, 7)}, 120, keys)
    alone = femdiff.calibrate(case)
    assert timelines.radii(alone)[1] == pytest.approx(17, abs=1)
    cli("calibrate", write("own.toml", case_text(tables_of(case), "")), "--out=two", ranks=2)
    assert summary("two")["parameters"] == pytest.approx(alone.parameters, rel=0.05)
