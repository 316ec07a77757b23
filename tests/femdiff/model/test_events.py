"""A user's own treatment, on both engines, and a march that begins at any time."""

import math
import signal
from dataclasses import dataclass

import numpy as np
import pytest

import femdiff
import meshes
from femdiff import Chemotherapy, ContactLaw, Frame, InputError, Jump, Model, Radiation, Treatment
from femdiff.model.problem import Problem
from femdiff.model.snapshot import Snapshot
from femdiff.runs.progress import Progress
from tests.helpers import ROOT, python, write

STILL = Model(ContactLaw(0.5), motility=0)


@dataclass
class Virus(Treatment):
    """Each injection kills more where the cells are dense, left of `edge`. The virus lingers."""

    times: list[float]
    strength: float
    edge: float = math.inf
    kill: float = 0.0

    def apply(self, frame, domain):
        reached = domain.points[:, 0] < self.edge
        return Jump(survival=1 - self.strength * frame.density * reached)

    def exposure(self, start, elapsed):
        return self.kill * np.asarray(elapsed) * (start >= min(self.times))


class Probe(Treatment):
    """Aimed once, at where the cells are dense."""

    def __init__(self, times):
        self.times = times

    def plan(self, frame, domain):
        return Jump(np.where(frame.density > 0.3, 0.5, 1))


EVEN = """
model = {p = 0.9, growth = 0.02}
domain = {shape = "box", size = [30, 24], spacing = 1}
initial.value = 0.6
time = {end = 30, tolerance = 1e-6}
automaton.replicas = 256
[[treatment]]
kind = "virus"
times = [10, 20]
arguments.strength = 0.5
"""
SEEDED = """
model = {p = 0.9, diffusivity = 0.2, growth = 0.03}
domain = {shape = "box", size = [170, 130], spacing = 1}
initial = {shape = "gaussian", center = [60, 70], width = 5, value = 0.7}
time.end = 100
output = {report = false, thresholds = [0.16]}
treatment = [
    {kind = "virus", times = [20, 60], kill = 0.002, arguments = {strength = 0.9, edge = 62.1}},
    {kind = "probe", start = 30, doses = 2, interval = 40},
]
"""


def logistic(density, time, growth):
    return 1 / (1 + (1 / density - 1) * math.exp(-growth * time))


def even_density(growth):
    density = 0.6
    for _ in range(2):
        density = logistic(density, 10, growth)
        density *= 1 - 0.5 * density
    return logistic(density, 10, growth)


def test_in_a_run():
    result = femdiff.run(write("c.toml", EVEN))
    assert result.density() == pytest.approx(even_density(0.02), rel=1e-5)
    assert [event["kind"] for event in result.summary["events"]] == ["virus"] * 2
    assert result.summary["budget"]["error"] < 1e-12
    assert not result.warnings


def test_in_the_automaton():
    """Without births, in which the cells differ from the equation."""
    result = femdiff.automaton(femdiff.read_case(write("c.toml", EVEN), {"model.growth": 0}))
    assert result.mass / result.summary["measure"] == pytest.approx(even_density(0), rel=0.01)


@pytest.mark.slow
def test_an_exposure_of_ones_own_kills_on_both_engines():
    case = femdiff.read_case(write("c.toml", EVEN + "kill = 0.03"), {"model.growth": 0})
    density = 0.6 * 0.7 * math.exp(-0.3)
    density *= (1 - 0.5 * density) * math.exp(-0.3)
    found = femdiff.compare(case)
    assert found.fem.density() == pytest.approx(density, rel=1e-9)
    cells = found.automaton.mass / found.automaton.summary["measure"]
    assert cells == pytest.approx(density, rel=0.01)


@pytest.mark.slow
def test_in_a_restart_on_other_ranks(monkeypatch):
    def stop_between_doses(self, done, text):
        if done > 0.4:
            signal.raise_signal(signal.SIGUSR1)

    whole = femdiff.run(write("c.toml", SEEDED), "whole")
    monkeypatch.setattr(Progress, "update", stop_between_doses)
    assert 40 < femdiff.run("c.toml", "parts").summary["time"] < 60
    with pytest.raises(InputError, match=r"arguments.strength was 0.9 and is 0.8"):
        femdiff.run(
            write("d.toml", SEEDED.replace("0.9, edge", "0.8, edge")), "parts", restart=True
        )
    script = f"import sys; sys.path.append({str(ROOT)!r}); from {__name__} import *"
    python("-c", f"{script}; femdiff.run('c.toml', 'parts', restart=True)", ranks=2)
    assert femdiff.load("parts").density() == pytest.approx(whole.density(), abs=1e-9)


@pytest.mark.slow
def test_in_the_error_estimate():
    def run(spacing):
        seed, box = femdiff.Gaussian([20], 4, 0.7), meshes.box(80, spacing)
        keys = {"treatments": Virus([20, 60], 0.9, kill=0.002), "times": 100, "tolerance": 1e-6}
        model = Model(ContactLaw(0.9, diffusivity=0.2), 0.03)
        return femdiff.solve(model, box, initial=seed, estimate_error=True, **keys)

    coarse = run(1)
    error = abs(coarse.mass / run(0.05).mass - 1)
    assert error < coarse.summary["errors"]["mass"] < 4 * error


class Crowded(Radiation):
    def survival(self, domain, density, cavity):
        return super().survival(domain, density, cavity) * (1 - density / 2)


def test_an_override_of_survival_is_called_at_every_fraction():
    course = Crowded([1, 2], 0, alpha=0)
    result = femdiff.solve(STILL, meshes.box(1, 0.25), initial=0.8, treatments=course, times=3)
    assert result.mass == pytest.approx(0.8 * 0.6 * (1 - 0.24))


def test_an_override_keeps_the_field_of_the_first_fraction():
    """After the first, no tumour is visible, and a new plan would find no field."""
    course = Crowded([1, 2], 1, alpha=math.log(2), margin=0, threshold=0.5)
    result = femdiff.solve(STILL, meshes.box(1, 0.25), initial=0.8, treatments=course, times=3)
    assert result.mass == pytest.approx(0.24 * 0.5 * (1 - 0.12))


def test_an_override_of_survival_reaches_the_automaton():
    class Fractions(Crowded):
        kind = "crowded"

    text = EVEN.replace('"virus"', '"crowded"').replace("arguments.strength = 0.5", "dose = 0")
    result = femdiff.automaton(
        femdiff.read_case(write("c.toml", text + "alpha = 0"), {"model.growth": 0})
    )
    assert result.mass / result.summary["measure"] == pytest.approx(even_density(0), rel=0.01)


def test_a_jump_that_kills_and_removes_is_booked_as_both():
    class Debulking(Treatment):
        times = (1,)

        def apply(self, frame, domain):
            return Jump(0.5, cavity=domain.midpoints()[:, 0] < 4)

    result = femdiff.solve(STILL, meshes.box(10, 1), initial=1, treatments=Debulking(), times=2)
    budget = result.summary["budget"]
    assert [budget["killed"], budget["removed"], result.mass] == pytest.approx([5, 2, 3])


def odd(times=(1,), **methods):
    return type("Odd", (Treatment,), {"times": times, **methods})()


@pytest.mark.parametrize(
    ("treatment", "cause"),
    [
        (type("Odd", (), {"times": [1], "check": print})(), "Odd is no treatment"),
        (odd(), "Odd does nothing"),
        (odd([], apply=print), "at least one time"),
        (odd(apply=lambda *_: 0.5), "Odd gave a float"),
        (odd(plan=lambda *_: np.ones(3)), "Odd gave a ndarray"),
        (odd(apply=lambda *_: Jump(1.5)), "Odd gave a survival that is not from 0 to 1"),
        (odd(apply=lambda *_: Jump(math.nan)), "Odd gave a survival that is not from 0 to 1"),
        (odd(apply=lambda *_: Jump(np.ones(2))), "Odd must give one survival"),
        (odd(apply=lambda *_: Jump(cavity=np.ones(3, bool))), "Odd must give its cavity"),
        (odd(exposure=lambda _, start, elapsed: -elapsed), "Odd must give one exposure"),
    ],
)
def test_a_faulty_treatment_is_refused_by_name(treatment, cause):
    with pytest.raises(InputError, match=cause):
        femdiff.solve(STILL, meshes.box(2, 1), initial=0.5, treatments=treatment, times=2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"virus"', '"virsu"', "Did you mean 'virus'"),
        ("arguments.strength = 0.5", "", "treatment.1: .*virus: missing .*'strength'"),
        ("times =", "dose = 2\ntimes =", "virus: .*unexpected .*'dose'"),
        ("times =", "interval = 2\ntimes =", "'interval' does not apply to virus"),
    ],
)
def test_keys_that_do_not_fit_are_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        femdiff.check(write("c.toml", EVEN.replace(old, new)))


def test_a_march_from_a_later_time_skips_past_jumps_but_not_a_lingering_drug():
    from femdiff.model.march import saves
    from femdiff.solver.engine import MeshRun

    treatments = [Radiation([2, 5, 7], 1, alpha=math.log(2)), Chemotherapy([4], 0.2, 1)]
    problem = Problem(STILL, meshes.box(1, 0.5), treatments=treatments, times=[3, 5, 8])
    with MeshRun(problem, Snapshot(Frame(np.ones(3)), time=5.0)) as run:
        densities = {time: run.frame().density[0] for time in saves(run)}
    drug = math.exp(-0.2 / math.log(2) * (2**-1 - 2**-4))
    assert densities == pytest.approx({5: 0.5, 8: 0.25 * drug})
