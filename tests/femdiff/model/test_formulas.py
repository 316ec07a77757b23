"""Formulas: what passes, what they mean, their derivatives, and their switches in time."""

import math
import random

import numpy as np
import pytest

import femdiff
import meshes
from femdiff import InputError, Model, PowerLaw, read_case
from femdiff.case.reading import parse_values
from femdiff.model.problem import Problem
from femdiff.native import Loops
from femdiff.solver.generation import generate
from tests.cases import CASE
from tests.fuzz_formulas import random_formula
from tests.helpers import cli, write

LAW = PowerLaw(0)
PYTHON = {**vars(math), "step": lambda a: float(a > 0)}
CALLS = """
double value(const Arguments *a, double rho) { return reaction(a, 0, rho); }
double slope(const Arguments *a, double rho) { return reaction_slope(a, 0, rho); }
"""


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("growht * rho", 0, "Did you mean 'growth'?"),
        ("rho * step(t - lga)", 15, "Did you mean 'lag'?"),
        ("rho * ln(rho)", 6, "The function 'ln' is not known"),
        ("rho^2", 3, "Write a power with **"),
        ("rho (1 - rho)", 0, "write rho * ("),
        ("2 rho", 2, "cannot be read"),
        ("rho * (1 - rho", 6, "cannot be read"),
        ("min(rho)", 0, "min takes two"),
        ("ρ * 2", 0, "Write rho"),
        ("rho.real", 0, "cannot hold this"),
        ("rho // 2", 0, "cannot hold this"),
        ("1j * rho", 0, "cannot hold this"),
        ("__import__('os')", 11, 'cannot hold "\'"'),
        ("1e999", 0, "too large"),
    ],
)
def test_a_slip_is_shown_in_its_place(text, place, words):
    with pytest.raises(InputError) as error:
        Model(LAW, reaction=text, parameters={"lag": 1})
    cause, shown, mark = str(error.value).splitlines()
    assert cause.startswith("reaction: ") and words in cause
    assert shown.strip() == text and mark.index("^") == 4 + place


@pytest.mark.parametrize(
    ("text", "words"),
    [("rho + " * 200 + "1", "at most 1000 characters"), ("exp(" * 60 + "t" + ")" * 60, "deep")],
)
def test_length_and_depth_are_limited(text, words):
    with pytest.raises(InputError, match=words):
        Model(LAW, reaction=text)


def test_random_formulas_mean_what_python_takes_them_to():
    rng, tried = random.Random(3), 0
    for _ in range(400):
        text = random_formula(rng, 4, "rho rho t x k 2 0.7 3".split())

        def exact(rho, text=text):
            return float(eval(text, PYTHON, {"rho": rho, "t": 0.6, "x": 1.3, "k": 0.9}))

        try:
            value, slope = exact(0.4), (exact(0.4 + 1e-6) - exact(0.4 - 1e-6)) / 2e-6
        except (ValueError, ArithmeticError, TypeError):
            continue
        term = Model(LAW, reaction=text, parameters={"k": 0.9}).reaction_term
        point = np.array([[1.3]])
        assert term(0.4, point, 0.6) == pytest.approx([value], rel=1e-9), text
        assert term.slope(0.4, point, 0.6) == pytest.approx([slope], rel=1e-4, abs=1e-5), text
        tried += 1
    assert tried > 250


def test_the_generated_c_is_the_twin_of_numpy():
    text = (
        "k * rho * log(1 / rho) + sqrt(rho) * sin(x * t) / (2 + cos(rho)) - tanh(rho) ** 3 * growth"
        " + abs(0.5 - rho) * min(rho, x) * max(rho, 0.3) * exp(-rho) + step(rho - 0.5) * rho ** k"
    )
    term = Model(LAW, 2.0, reaction=text, parameters={"k": 0.9}).reaction_term
    code, arguments = generate(term, {"room": np.ones(1), "x": np.array([0.7])})
    arguments.t = 0.6
    loops = Loops(write("twin.c", CALLS), code)
    densities = np.array([-0.1, 0, 1e-200, 1e-9, 0.2, 0.6, 0.9, 1, 1.1])
    points = np.full((len(densities), 1), 0.7)
    values = [loops.value(arguments, rho) for rho in densities]
    assert values == pytest.approx(term(densities, points, 0.6), rel=1e-12, abs=0)
    assert values[:3] == [0, 0, 0]
    slopes = [loops.slope(arguments, rho) for rho in densities]
    assert slopes == pytest.approx(term.slope(densities, points, 0.6), rel=1e-12)


@pytest.mark.parametrize(
    ("reaction", "wanted"),
    [
        ("rho * step(t - 12)", [12]),
        ("rho * step(12 - t) * step(t - 11.9999)", [11.9999, 12]),
        ("step(sin(2 * pi * t / 24))", [12, 24, 36]),
        ("step(t - 7 - 0 * x)", [7]),
        (lambda rho, x, t: rho * (t > 1 / 3) * (t < 30), [1 / 3, 30]),
    ],
)
def test_steps_land_on_switches(reaction, wanted):
    stops = Problem(Model(LAW, reaction=reaction), meshes.box(1, 0.5), times=[40]).stops
    assert stops == pytest.approx([*wanted, 40], rel=1e-11)


def test_a_term_that_flickers_is_refused():
    with pytest.raises(InputError, match="reaction switches or turns too often"):
        femdiff.solve(Model(LAW, reaction="rho * sin(1e4 * t)"), meshes.box(1, 0.5), times=40)


@pytest.mark.parametrize(
    ("key", "given", "wanted"),
    [
        ("model.growth", "0.05 /h", 1.2),
        ("model.growth", "365.25 /y", 1.0),
        ("model.growth", "0.05", 0.05),
        ("model.growth", "0.05 * y", "0.05 * y"),
        ("model.growth", "1/3", "1/3"),
        ("model.growth", "1 / t", "1 / t"),
        ("model.reaction", 0, "0.0"),
        ("boundary.xmin", "0.5", 0.5),
        ("boundary.xmin", "1 - exp(-t / 5)", "1 - exp(-t / 5)"),
        ("boundary.xmin", {"Flux": "1 um/h"}, {"flux": 0.024}),
        ("parameters.lag", "12 h", 0.5),
    ],
)
def test_a_quantity_stays_one(key, given, wanted):
    table, name = key.split(".")
    assert dict(getattr(read_case(write("c.toml", CASE), {key: given}), table))[name] == wanted


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model.growth": "0.05 /dya"}, "not a known unit"),
        ({"model.growth": "0.05 mm"}, "is wrong here"),
        ({"model.growth": "0,05"}, "has a comma"),
        ({"model.growth": "1 / d", "parameters.d": 3}, "a unit or the parameter"),
        ({"model.growth": "rho"}, "'rho' is not known here"),
        ({"model.growth": "x - 1"}, "growth must be finite and not negative"),
        ({"model.motility": "z"}, "motility uses z"),
        ({"model.motility": "1 - t"}, "must be at least 0"),
        ({"model.reaction": "log(0.5 - rho)"}, "reaction is -inf at rho = 0.5"),
        ({"parameters.rho": 1}, "'rho' is taken"),
        ({"parameters.lambda": 1}, "cannot name a parameter"),
        ({"parameters.k": "two"}, "parameters.k"),
        ({"boundary.xmin": {"value": 1}}, "the one key 'flux'"),
        ({"boundary.xmin": "rho"}, "'rho' is not known here"),
        ({"boundary.xmin": {"flux": "1 / x"}}, r"flux on 'xmin' is inf at the point \[0.0"),
        ({"boundary.xmin": "t"}, "must lie between 0 and 1"),
        ({"boundary.xmin": "0.1 * t", "time": {"steady": True}}, "depends on t"),
        ({"fit.free": ["lga"], "parameters.lag": 1}, "Did you mean 'lag'"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        femdiff.run(read_case(write("c.toml", CASE), keys))


def test_what_no_formula_uses_is_named():
    model = Model(LAW, 0.1, reaction="k * rho * (1 - rho)", parameters={"k": 1e-3, "lag": 2})
    [warning] = femdiff.solve(model, meshes.box(1, 0.5), initial=0.1, times=1).warnings
    assert warning.startswith("No formula uses lag, growth")


def test_a_sweep_keeps_the_commas_of_a_formula():
    assert parse_values("min(rho, max(t,1)),rho,0.5") == ["min(rho, max(t,1))", "rho", 0.5]


def test_check_shows_the_formulas():
    keys = "--set", "model.reaction=0.1*rho", "--set", "boundary.xmax={flux='-rho'}"
    printed = cli("check", write("c.toml", CASE), *keys).stdout
    assert "0.1*rho" in printed and "inflow -rho" in printed and "held at 1" in printed
