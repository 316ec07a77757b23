"""Several models under one likelihood."""

import numpy as np
import pytest

import femdiff
from femdiff import InputError
from tests.assays import CASE, measured, profiles, save
from tests.helpers import SHARED, cli, summary, write

TABLE = {"fit.laws": ["linear", "porous", "contact"], "fit.reactions": ["logistic", "gompertz"]}
LAWS = {"linear": (1000, 0.5, None), "porous": (2500, 0, 1), "contact": (1000, 0.9, None)}
POWER = {"law": "power", "diffusivity": 500, "growth": 0.03, "capacity": 1}


def fit(data, keys):
    case = femdiff.read_case(write("c.toml", CASE), keys)
    return femdiff.fit(case, data, "out", overwrite=True).summary


def assert_coherent(data, keys):
    """Over separate fits, with three fixed exponents and with a free one."""
    rates = ["diffusivity", "growth"]
    fixed = [fit(data, keys | {"model.exponent": n, "fit.free": rates}) for n in (0, 1, 2)]
    free = fit(data, keys | {"model.exponent": 1, "fit.free": [*rates, "exponent"]})
    print([(each["aic"], each["linear"]["aic"]) for each in (*fixed, free)])
    assert free["aic"] <= min(each["aic"] for each in fixed) + 2.1
    assert np.ptp([each["linear"]["aic"] for each in (*fixed, free)]) < 0.01
    assert fixed[0]["aic"] == pytest.approx(free["linear"]["aic"], abs=0.01)
    for each in (*fixed, free):
        own, gain = each["likelihood"], each["linear"]["aic"] - each["aic"]
        (low, high), best = own["intervals"]["diffusivity"], own["parameters"]["diffusivity"]
        assert 1.05 * low < best < high / 1.05 and f"diffusivity = {best:.4g}" in each["conclusion"]
        assert (each["verdict"] == "this law") == (gain > each["aic_margin"])


@pytest.mark.slow
def test_a_model_scores_no_worse_than_one_that_it_holds():
    data = save("d.csv", a=measured("correlated", (1000, 0.05, 0.9), 2))
    assert_coherent(data, {"model": dict(POWER)})


@pytest.mark.skipif(not SHARED.exists(), reason="needs Jin's wells")
@pytest.mark.parametrize("name", ["scratch-assay.csv", "faults-0.2/fits/aic-not-coherent/j20.csv"])
@pytest.mark.slow
def test_and_so_it_is_on_real_wells(name):
    assert_coherent(SHARED / name, {"model": POWER | {"capacity": "1.7e-3 cells/um^2"}})


def well(law, reaction, seed, noise):
    diffusivity, p, exponent = LAWS[law]
    is_gompertz = reaction == "gompertz"
    clean = profiles(diffusivity, 0.03 if is_gompertz else 0.05, p, exponent, False, is_gompertz)
    return clean + measured(noise, (1000, 0.05, 0.5), seed) - profiles(1000, 0.05, 0.5)


@pytest.mark.slow
def test_a_table_of_models_on_two_ranks():
    data = save("d.csv", a=well("porous", "gompertz", 1, "independent"))
    keys = (f"--set={key}={value}" for key, value in TABLE.items())
    done = cli("fit", write("c.toml", CASE), "--data", data, "--out=out", *keys, ranks=2)
    rows = summary("out")["models"]
    assert "* the porous law with gompertz growth" in done.stdout and len(rows) == 6
    assert sum(row["weight"] for row in rows) == pytest.approx(1)
    by_name = {(row["law"], row["reaction"]): row for row in rows}
    [found] = by_name["porous", "gompertz"]["parameters"]
    assert found == pytest.approx({"diffusivity": 2500, "growth": 0.03}, rel=0.15)
    assert not by_name["linear", "logistic"]["favoured"]
    assert by_name["contact", "logistic"]["aic"] == pytest.approx(summary("out")["aic"], abs=0.1)


def test_the_cases_own_model_is_never_left_out():
    data = save("d.csv", a=measured("independent", (1000, 0.05, 0.85), 1))
    rows = fit(data, {"fit.laws": ["linear", "porous"]})["models"]
    assert [row["law"] for row in rows if row["favoured"]] == ["case"]


@pytest.mark.slow
def test_a_wrong_law_gets_wider_intervals():
    """On data so exact that their noise alone would give D* to 1%."""
    noise = np.random.default_rng(1).normal(0, 0.002, (5, 38))
    data = save("d.csv", a=profiles(1000, 0.05, 0.9) + noise)
    right, wrong = (
        fit(data, {"model.p": p, "fit.free": ["diffusivity"], "model.growth": 0.05})
        for p in (0.9, 0.8)
    )
    widths = [np.ptp(each["likelihood"]["intervals"]["diffusivity"]) for each in (right, wrong)]
    assert widths[0] < 20 and widths[1] > 4 * widths[0]


def test_a_single_position_gives_the_growth():
    rows = "".join(
        f"{t},500,{1 / (1 + 9 * np.exp(-0.05 * t)) + 0.003 * (-1) ** t}\n" for t in range(9, 60, 9)
    )
    found = fit(
        write("d.csv", "time,position,density\n" + rows),
        {"initial.value": 0.1, "fit.free": "growth"},
    )
    assert found["parameters"]["growth"] == pytest.approx(0.05, rel=0.01)


@pytest.mark.slow
def test_a_formula_with_a_parameter_of_its_own_joins_the_table():
    data = save("d.csv", a=measured("independent", (1000, 0.05, 0.5), 1))
    richards = "growth * rho * (1 - rho ** power)"
    keys = {"parameters.power": 2, "fit.reactions": ["case", richards]}
    found = fit(data, keys | {"fit.free": ["diffusivity", "growth", "power"]})
    plain, own = sorted(found["models"], key=lambda row: row["reaction"])
    assert own["parameters"][0]["power"] == pytest.approx(1, abs=0.3) and not found["warnings"]
    assert own["aic"] <= plain["aic"] + 2.1 and "power" not in found["parameters"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit.laws": ["porus"]}, "Did you mean 'porous'"),
        ({"fit.reactions": ["gomperz"]}, "fit.reactions.*gomperz"),
        ({"fit.reactions": "logistic", "model.growth": 0, "fit.free": "p"}, "Add growth"),
        ({"fit.laws": "linear", "population": [{"name": "a"}]}, "cannot be used with populations"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        fit(save("d.csv", a=profiles(1000, 0.05, 0.5)), keys)


@pytest.mark.long
@pytest.mark.parametrize("noise", ["independent", "correlated"])
def test_the_true_model_is_favoured(noise):
    truths = [(law, reaction) for law in LAWS for reaction in TABLE["fit.reactions"]] * 10
    held, sizes = [], []
    for seed, truth in enumerate(truths, 8000):
        rows = fit(save("d.csv", a=well(*truth, seed, noise)), TABLE)["models"]
        favoured = [(row["law"], row["reaction"]) for row in rows if row["favoured"]]
        held.append(truth in favoured)
        sizes.append(len(favoured))
    print(noise, np.reshape(held, (10, 6)).sum(axis=0), np.mean(sizes))
    assert np.mean(held) >= 0.9
