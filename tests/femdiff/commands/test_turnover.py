"""The automaton under reactions of births and deaths."""

import numpy as np
import pytest
from scipy import integrate

import femdiff
from femdiff import InputError, read_case
from tests.helpers import write

CASE = """
model = {p = 0.5, growth = 0.0004}
domain = {shape = "box", size = [34.64, 30], spacing = 1}
initial.value = 0.5
time.end = 3000
automaton.replicas = 64
output.report = false
"""


def case_of(keys):
    return read_case(write("c.toml", CASE), keys)


@pytest.mark.parametrize(
    ("reaction", "rate"),
    [
        ("growth * rho * (0.4 - rho)", lambda t, rho: 0.0004 * rho * (0.4 - rho)),
        ("-0.0008 * rho * step(t - 1750)", lambda t, rho: -0.0008 * rho * (t > 1750)),
        ("growth * rho * (1 - rho) - t * rho / 5e6", lambda t, r: r * (0.0004 * (1 - r) - t / 5e6)),
    ],
)
@pytest.mark.slow
def test_the_mean_density_follows_the_reaction(reaction, rate):
    """Hops are far faster than births, so neighbours stay nearly independent."""
    cells = femdiff.automaton(
        case_of({"model.reaction": reaction, "automaton.periodic": ["x", "y"]})
    )
    exact = integrate.solve_ivp(rate, (0, 3000), [0.5], max_step=1).y[0, -1]
    assert cells.ensemble.density[-1].mean() == pytest.approx(exact, abs=0.005)


@pytest.mark.slow
def test_rates_that_vary_in_space_agree_with_the_equation():
    keys = {
        "model.growth": "0.0008 * (1 - x / 35)",
        "model.reaction": "growth * rho * (1 - rho) - 0.0012 * rho * x / 35",
        "model.motility": "0.5 + x / 35",
        "automaton.replicas": 256,
        "automaton.periodic": ["y"],  # since cells at a wall have fewer sites to divide into
    }
    with pytest.raises(InputError, match="reaction varies along x"):
        femdiff.compare(case_of(keys | {"automaton.periodic": ["x"]}))
    found = femdiff.compare(case_of(keys))
    equation, cells = found.fem.profile(), found.automaton.profile()
    inner = np.arange(3, 33)
    assert np.ptp(equation.at(inner)) > 0.1
    assert cells.at(inner) == pytest.approx(equation.at(inner), abs=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model.reaction": "growth * rho * log(1 / rho)"}, "other than births and deaths"),
        ({"model.reaction": "0.01 * (1 - rho)"}, "a source"),
        ({"model.reaction": "growth * rho"}, "negative"),
        ({"model.growth": "0.01 * step(t - 5)"}, "births that changes in time"),
        ({"model.motility": "step(t - 5)"}, "motility that changes in time"),
        ({"boundary.xmin": {"flux": 0.1}}, "a flux"),
        ({"model.reaction": "-rho / 9", "time": {"steady": True}}, "a steady state with deaths"),
    ],
)
@pytest.mark.parametrize("command", [femdiff.automaton, femdiff.compare])
def test_other_terms_are_refused_by_name(command, keys, words):
    with pytest.raises(InputError, match=f"the automaton cannot represent.*{words}"):
        command(case_of(keys))
