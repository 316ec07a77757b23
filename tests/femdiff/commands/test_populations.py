"""Populations and substances in case files: their results, restarts, and the automaton's."""

import signal

import numpy as np
import pytest

import femdiff
from femdiff import InputError, read_case
from tests.femdiff.storage.test_restart import assert_same, kill_at
from tests.helpers import SIGNALLED, cli, python, summary, table, write

STARVING = """
units = {length = "mm", time = "day"}
model = {p = 0.9, diffusivity = 0.2}
domain = {shape = "box", size = [170, 130], spacing = 1}
time = {end = 120, save = [40, 80], checkpoint_every = 0}
output = {probes = [[66, 70]], report = false}
solver.estimate_error = false
treatment = [
    {kind = "resection", time = 60, threshold = 0.45},
    {kind = "radiation", times = [70, 90], dose = 2, alpha = 0.2, margin = 5, into = "necrotic"},
    {kind = "chemotherapy", times = [100], kill = 0.1, half_life = 3, sensitivity.necrotic = 0},
]

[[population]]
name = "viable"
growth = "0.06 * oxygen"
initial = {shape = "gaussian", center = [60, 70], width = 3, value = 0.7}

[[population]]
name = "necrotic"
diffusivity = 0
growth = 0

[[transition]]
from = "viable"
to = "necrotic"
rate = "0.05 * (1 - oxygen)**2"

[[substance]]
name = "oxygen"
diffusivity = "1.5e-7 cm^2/s"
initial = 1
reaction = "0.1 * (1 - rho) * (1 - oxygen) - 0.1 * viable * oxygen"
"""
NAMES = ["viable", "necrotic", "oxygen"]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    keys = {"time.checkpoint_every": 600, "output.report": True}
    femdiff.run(read_case(write(folder / "case.toml", STARVING), keys), folder)
    return folder


@pytest.mark.slow
def test_the_files_know_each_field(whole):
    found, result = summary(whole), femdiff.load(whole)
    viable, necrotic = found["populations"].values()
    assert found["format"] == 2 and found["mass"] == pytest.approx(
        viable["mass"] + necrotic["mass"]
    )
    assert found["warnings"] == [] and viable["budget"]["killed"] > 0 > necrotic["budget"]["killed"]
    assert viable["budget"]["turned"] == pytest.approx(-necrotic["budget"]["turned"])
    assert 0 < viable["volumes"]["0.16"] < found["volumes"]["0.16"]
    profile, probes = table(whole / "profile.csv"), table(whole / "probes.csv")
    assert list(profile) == ["time", "position", "density", *NAMES]
    assert profile["viable"] + profile["necrotic"] == pytest.approx(profile["density"])
    for name in NAMES:
        assert result.profile().of(name).density.ravel() == pytest.approx(profile[name])
        assert result.of(name).sample([[66, 70]], 40) == pytest.approx(probes[f"{name}.probe_1"][1])
        assert f'Name="{name}"' in (whole / "density.xdmf").read_text()
    assert result.of("oxygen").plot().axes[-1].get_ylabel() == "oxygen"
    with pytest.raises(InputError, match="Did you mean 'viable'"):
        result.of("viabel")


@pytest.mark.slow
def test_the_stored_case_runs_again_and_one_population_keeps_format_one(whole):
    import tomlkit

    again = femdiff.run(write("again.toml", tomlkit.dumps(summary(whole)["case"])), "again")
    assert again.mass == pytest.approx(summary(whole)["mass"], rel=1e-12)
    plain = dict.fromkeys(["population", "transition", "substance", "treatment"])
    assert femdiff.run(read_case("again.toml", plain), "plain").summary["format"] == 1


@pytest.mark.parametrize(("first", "second", "step"), [(2, 3, 20), (1, 2, 75)])
@pytest.mark.slow
def test_killed_and_resumed_on_other_ranks(first, second, step, whole):
    case = write("case.toml", STARVING)
    kill_at(step, case, first)
    changed = cli("run", case, "--out=out", "--restart", "--set=transition.1.rate=1", status=2)
    assert "transition.1.rate was" in changed.stderr
    assert "resuming" in cli("run", case, "--out", "out", "--restart", ranks=second).stderr
    assert_same("out", whole)
    for name in NAMES:
        ours, theirs = (femdiff.load(folder).of(name).density() for folder in ("out", whole))
        assert np.abs(ours - theirs).max() < 1e-9


@pytest.mark.slow
def test_a_sweep_sets_a_population_by_its_name():
    case = read_case(write("case.toml", STARVING), {"time.end": 20, "time.save": None})
    runs = femdiff.sweep(case, {"population.viable.growth": [0, "0.1 /day"]}).summary["runs"]
    assert runs[1]["viable.mass"] > 2 * runs[0]["viable.mass"]


@pytest.mark.parametrize(
    ("command", "keys", "message"),
    [
        ("run", {"population.2.name": "Viable"}, "'Viable' is taken"),
        ("run", {"population.1.growth": "0.1 * oxigen"}, "viable.growth: .* 'oxygen'"),
        ("run", {"population.1.pp": 1}, "population.1: Unknown key 'pp'"),
        ("run", {"population.1.initial.width": None}, "population.1.initial: .* 'width'"),
        ("run", {"transition.1.from": None}, "transition.1.from: This is missing"),
        ("run", {"transition.1.to": "oxygen"}, "transition.1: there is no population 'oxygen'"),
        ("run", {"treatment.2.into": "dead"}, "into: there is no population 'dead'"),
        ("run", {"treatment.1.into": "necrotic"}, "does not apply to a resection"),
        ("run", {"substance.1.initial": -1}, "substance.1.initial"),
        ("calibrate", {"scan": [{"volume": 1}, {"time": 9, "volume": 2}]}, "population: a calib"),
        ("automaton", {"transition.1.rate": "rho"}, "cannot represent a rate that depends on"),
        ("automaton", {"population.1.climbs": {"oxygen": 1}}, "viable.climbs: the automaton"),
        ("automaton", {"population.1.exponent": 1}, "viable.law: the automaton"),
        ("automaton", {"automaton.tiled": True}, "on tiles"),
    ],
)
def test_refusals(command, keys, message):
    path = write("case.toml", STARVING)
    with pytest.raises(InputError, match=message):
        getattr(femdiff, command)(read_case(path, {"model.cell_size": 2} | keys))


def compare(populations, end, law="hex", p=0.5, **keys):
    text = f"""
    model = {{law = "{law}", p = {p}}}
    domain = {{shape = "box", size = [{30 if law == "hex" else 24}], spacing = 0.1}}
    time.end = {end}
    automaton.precision = 0.003
    output.report = false
    """
    case = read_case(write("case.toml", text), {"population": populations, **keys})
    found = femdiff.compare(case, "out", overwrite=True)
    print({name: own["rms"] for name, own in found.summary["populations"].items()})
    return found


def worst(found):
    return max(own["rms"] for own in found.summary["populations"].values())


COLOURS = [
    {"name": "red", "initial": "0.8 * step(12.05 - x)"},
    {"name": "blue", "initial": "0.8 * step(x - 12.05)"},
]


@pytest.mark.parametrize("p", [0.5, 0.95])
@pytest.mark.parametrize("law", ["hex", "fcc"])
@pytest.mark.slow
def test_two_colours_mix_as_tracers(law, p):
    found = compare(COLOURS, 700, law, p)
    assert worst(found) < 0.008 and found.verdict == "agree" and not found.summary["findings"]
    if (law, p) == ("hex", 0.5):
        assert worst(compare(COLOURS, 700, **{"model.mixing": "mean-field"})) > 0.012


@pytest.mark.parametrize(("growth", "reached"), [(0.005, 0.014), (0.01, 0.016)])
def test_go_or_grow(growth, reached):
    slab = "0.15 * (1 + tanh(8 - abs(x - 27)))"
    kinds = [{"name": "go", "initial": slab}]
    kinds.append({"name": "grow", "initial": slab, "diffusivity": 0, "growth": growth})
    turns = [{"from": a, "to": b, "rate": 0.01} for a, b in (("go", "grow"), ("grow", "go"))]
    assert worst(compare(kinds, 300, p=0.95, transition=turns, **{"domain.size": [55]})) < reached


@pytest.mark.parametrize("density", [0.05, 0.3, 0.55])
def test_blocking_by_fixed_cells_is_named_where_it_matters(density):
    kinds = [{"name": "cells", "initial": "0.4 * step(12.05 - x)"}]
    found = compare([*kinds, {"name": "rocks", "diffusivity": 0, "initial": density}], 700)
    named = [text for text in found.summary["findings"] if "fixed cells (rocks)" in text]
    assert len(named) == (density > 0.1) and (found.verdict == "agree") == (density < 0.1)


@pytest.mark.slow
def test_reservoirs_treatments_and_a_substance_reach_the_cells():
    kinds = [
        {"name": "red", "initial": 0.2, "boundary": {"xmin": 0.6}, "growth": "0.002 * food"},
        {"name": "blue", "initial": 0.2, "p": 0.7, "diffusivity": 0.25},
    ]
    food = {"name": "food", "diffusivity": 1, "boundary": {"xmax": 2}, "reaction": "-0.01 * food"}
    rays = {"kind": "radiation", "times": [100], "dose": 2, "alpha": 0.3, "into": "blue"}
    drug = {"kind": "chemotherapy", "times": [150], "kill": 0.02, "half_life": 20}
    keys = {"substance": [food], "treatment": [rays, drug | {"sensitivity": {"red": 0.2}}]}
    keys["transition"] = [{"from": "blue", "to": "red", "rate": "0.004 * food * step(t - 50)"}]
    found = compare(kinds, 300, **keys, **{"time.save": [120], "output.report": True})
    assert found.verdict == "agree" and worst(found) < 0.006
    stored = femdiff.load("out/automaton")
    assert stored.summary["format"] == 2
    assert stored.of("red").mass == pytest.approx(found.fem.of("red").mass, rel=0.02)
    assert stored.of("red").profile().error == pytest.approx(
        found.table["red.error"].reshape(3, -1)
    )
    assert stored.of("blue").averaged.density().mean() == pytest.approx(
        stored.of("blue").mass / 30, rel=0.05
    )


@pytest.mark.slow
def test_the_automaton_resumes_on_other_ranks():
    compare(COLOURS, 300)
    import tomlkit

    case = write("cells.toml", tomlkit.dumps(summary("out/automaton")["case"]))
    due = "femdiff.cells.journal.CheckpointJournal.due"
    python("-c", SIGNALLED, due, int(signal.SIGUSR1), "automaton", case, "--out=again", status=1)
    cli("automaton", case, "--out=again", "--restart", ranks=2)
    resumed, whole = (table(f"{folder}/profile.csv") for folder in ("again", "out/automaton"))
    assert all(np.array_equal(resumed[key], whole[key]) for key in whole)
