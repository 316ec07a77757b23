"""Two populations and a substance, against a manufactured solution."""

import json

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial

import meshes
from femdiff import (
    ContactLaw,
    Model,
    Population,
    Substance,
    Transition,
    solve,
)
from tests.femdiff.solver.test_terms import triangles
from tests.helpers import ROOT, python, slope


def manufactured(phase, squared, mixing):
    """Waves in a `phase` whose gradient has that square: the keys of each, and the solution."""
    exact = {
        "red": lambda s: 0.3 + 0.2 * np.sin(s),
        "blue": lambda s: 0.3 + 0.1 * np.cos(2 * s),
        "food": lambda s: 2 + np.cos(s),
    }
    texts = {"red": "0.3 + 0.2 * sin({})", "blue": "0.3 + 0.1 * cos(2 * {})", "food": "2 + cos({})"}
    s = Chebyshev.identity([-1, 2]).linspace(200)[0]

    def d(values):
        return Chebyshev.fit(s, values, 40).deriv()(s)

    red, blue, food = (function(s) for function in exact.values())
    rho = red + blue
    alpha = (1 - 0.56) / (1 + 0.56) * (mixing == "tracer")
    tracer = (1 - alpha) * (2 - rho) / (2 - rho - alpha * (2 - 3 * rho))

    def flux(own, p, scale):
        law = 2 * scale * (p + (1 - 2 * p) * (1 - rho) ** 2)
        return -law * (own / rho * d(rho) + tracer * (1 - rho) * rho * d(own / rho))

    fluxes = {
        "red": flux(red, 0.95, 1) + 0.7 * red * (1 - rho) * d(food),
        "blue": flux(blue, 0.3, 0.5) * (1 + food) / 3,
        "food": -0.8 * d(food),
    }
    turning = 0.5 * food * red
    gains = {"red": food * red * (1 - rho) - turning, "blue": turning, "food": -rho * food}
    own = {"red": "growth * red * (1 - rho)", "blue": "0", "food": "-rho * food"}
    keys = {}
    for name, function in exact.items():
        source = -d(function(s)) + squared * d(fluxes[name]) - gains[name]
        *lower, text = Chebyshev.fit(s, source, 18).convert(kind=Polynomial).coef
        for coefficient in reversed(lower):
            text = f"({text})*({phase}-t){coefficient:+.12g}"
        moving = texts[name].format(f"({phase} - t)")
        keys[name] = {
            "reaction": f"{own[name]} + {text}",
            "initial": texts[name].format(f"({phase})"),
            "fixed": moving,
        }
    return keys, exact


def errors_of(kind, mixing, spacing, step):
    if kind == "voxels":
        domain, wave = meshes.box([1, 0.5, 0.5], spacing), np.array([1, 0.5, 0.5])
    else:
        domain, wave = triangles(round(1 / spacing)), np.array([1, 0.5])
    phase = "+".join(f"{k:g}*{axis}" for k, axis in zip(wave, "xyz", strict=False))
    keys, exact = manufactured(phase, wave @ wave, mixing)
    sides = [name for name in domain.boundaries if not name.isdecimal()]
    for own in keys.values():
        own["fixed"] = dict.fromkeys(sides, own["fixed"])
    blue = ContactLaw(0.3, diffusivity=0.5)
    model = Model(
        ContactLaw(0.95, diffusivity=1),
        populations=[
            Population("red", growth="food", climbs={"food": 0.7}, **keys["red"]),
            Population("blue", blue, motility="(1 + food) / 3", **keys["blue"]),
        ],
        transitions=[Transition("red", "blue", "0.5 * food")],
        substances=[Substance("food", 0.8, **keys["food"])],
        mixing=mixing,
    )
    result = solve(model, domain, times=0.4, step=step, tolerance=1e-9)
    assert result.summary["budget"]["error"] < 1e-8
    at = result.points @ wave - 0.4
    return np.array([result.of(name).density() - function(at) for name, function in exact.items()])


def orders(kind, mixing):
    """Of each field, in space and then in time."""

    def norms(errors):
        return np.sqrt([np.mean(np.square(each), axis=1) for each in errors])

    spacings, steps = [1 / 12, 1 / 24], [0.1, 0.05]
    space = norms([errors_of(kind, mixing, h, h / 12) for h in spacings])
    fine = errors_of(kind, mixing, 1 / 8, 0.002)
    time = norms([errors_of(kind, mixing, 1 / 8, step) - fine for step in steps])
    return [*slope(spacings, space), *slope(steps, time)]


@pytest.mark.parametrize(("kind", "mixing"), [("voxels", "tracer"), ("triangles", "mean-field")])
@pytest.mark.slow
def test_a_manufactured_solution_converges_at_second_order(kind, mixing):
    assert orders(kind, mixing) == pytest.approx([2] * 6, abs=0.2)


@pytest.mark.slow
def test_the_same_on_two_ranks():
    script = f"from {__name__} import *; print(json.dumps(orders('triangles', 'tracer')))"
    found = json.loads(python("-c", script, ranks=2, cwd=ROOT).stdout.partition("]")[0] + "]")
    assert found == pytest.approx([2] * 6, abs=0.2)
