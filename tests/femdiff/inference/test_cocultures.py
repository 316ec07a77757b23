"""Fits to a density column for each population."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import femdiff
import lattice
from femdiff import InputError, read_case
from femdiff.inference.assays.estimation import read_assays
from femdiff.inference.assays.fluctuations import fluctuations
from femdiff.inference.assays.pooling import Pooling
from tests.helpers import write

CASE = """
model = {p = 0.5, capacity = 1}
domain = {shape = "box", size = [60], spacing = 1}
population = [{name = "red", diffusivity = 0.2, growth = 0}, {name = "green", growth = 0.001}]
transition = [{from = "red", to = "green", rate = 0.002}]
fit.free = ["red.diffusivity", "green.growth", "transition.1.rate"]
time.tolerance = 1e-3
output.report = false
"""
TRUTH = {"red.diffusivity": 0.3, "green.growth": 0.002, "transition.1.rate": 0.001}
TIMES, PLACES = np.array([0, 150, 300, 450]), np.arange(1.5, 60, 3)


def start(x):
    return np.array([0.7 / (1 + np.exp((x - 18) / 2.5)), 0.4 / (1 + np.exp((44 - x) / 2.5))])


def truth():
    """[time, population, place], by finite volumes of the fluxes in the manual."""
    x = np.arange(0.25, 60, 0.5)

    def rate(_, flat):
        u = flat.reshape(2, -1)
        rho, share = u.sum(axis=0), u / u.sum(axis=0)
        middle, mean = ((v[..., 1:] + v[..., :-1]) / 2 for v in (rho, share))
        tracer = 1.12 * (2 - middle) / (1.56 * (2 - middle) - 0.44 * (2 - 3 * middle))
        flows = mean * np.diff(rho) + tracer * middle * (1 - middle) * np.diff(share)
        change = np.diff(np.pad([[0.3], [0.125]] * flows, ((0, 0), (1, 1)))) / 0.25
        return (change + 0.001 * u[0] * [[-1], [1]] + 0.002 * u[1] * (1 - rho) * [[0], [1]]).ravel()

    found = solve_ivp(rate, (0, 450), start(x).ravel(), t_eval=TIMES, rtol=1e-7, atol=1e-10).y
    return np.array([[np.interp(PLACES, x, u) for u in each.reshape(2, -1)] for each in found.T])


def save(densities, header="time,position,Red,green density", places=PLACES):
    rows = [
        ",".join(f"{value:.6g}" for value in (time, x, *own))
        for time, each in zip(TIMES, densities, strict=True)
        for x, own in zip(places, each.T, strict=True)
    ]
    return write("wells.csv", "\n".join([header, *rows]))


def noisy(seed):
    exact = truth()
    return exact + np.random.default_rng(seed).normal(0, 0.015, exact.shape)


def fit(data, **keys):
    return femdiff.fit(read_case(write("case.toml", CASE), keys), data, overwrite=True)


@pytest.mark.slow
def test_each_population_gets_its_own_rates():
    found = fit(save(noisy(0)), **{"output.report": True})
    print(found.summary["conclusion"])
    for name, value in TRUTH.items():
        low, high = found.intervals[name]
        assert 0.6 * value < low < value < high < 1.5 * value
    assert found.summary["warnings"] == [] and found.summary["fitted_populations"] == [
        "red",
        "green",
    ]
    assert found.summary["rms"] < 0.02 < 0.1 < found.summary["baseline_rms"]
    assert set(found.table["population"]) == {"red", "green"}
    assert found.result.of("green").mass > 0 and not found.summary["tables"][0]["left_out"]


@pytest.mark.slow
def test_their_sum_alone_can_be_fitted_too():
    own = [f"{a} / (1 + exp({b} / 2.5))" for a, b in ((0.7, "(x - 18)"), (0.4, "(44 - x)"))]
    keys = {"population.red.initial": own[0], "population.green.initial": own[1]}
    keys |= {"fit.free": ["red.diffusivity", "green.growth"], "transition.1.rate": 0.001}
    found = fit(save(truth().sum(axis=1, keepdims=True), "time,position,density"), **keys)
    assert list(found.parameters.values()) == pytest.approx([0.3, 0.002], rel=0.02)


def test_the_tidy_table_is_read_back_and_a_misspelt_column_is_named():
    case = write("case.toml", CASE)
    assert femdiff.check(case, "first", data=save(noisy(0)))["warnings"] == []
    femdiff.check(case, "second", data="first/tidy.csv")
    first, second = (
        Path(f"{name}/tidy.csv").read_text().splitlines() for name in ("first", "second")
    )
    assert first[0].endswith("position,red,green") and len(first) == 81
    assert [row.partition(",")[2] for row in first] == [row.partition(",")[2] for row in second]
    (warning,) = femdiff.check(case, data=save(noisy(0), "time,position,red,gren"))["warnings"]
    assert "No column has the name of green, and the numbers under gren" in warning
    with pytest.raises(InputError, match=r"Did you mean 'red\.diffusivity'"):
        fit("wells.csv", **{"fit.free": ["red.difusivity"]})


def long_table(densities):
    rows = [
        (time, x, name, value)
        for time, each in zip(TIMES, densities, strict=True)
        for name, own in zip(("Red", "green"), each, strict=True)
        for x, value in zip(PLACES, own, strict=True)
    ]
    return pd.DataFrame(rows, columns=["time", "position", "channel", "density"])


@pytest.mark.parametrize("layout", ["channel", "files", "sheets", "blocks", "counts"])
def test_a_label_or_a_file_may_name_the_population(layout):
    densities = noisy(0).round(5)
    table = long_table(densities)
    parts = {name: own.drop(columns="channel") for name, own in table.groupby("channel")}
    data = [Path("wells.csv")]
    if layout == "channel":
        table.to_csv(data[0], index=False)
    elif layout == "files":
        data = [write(f"A1_{k}.csv", own.to_csv(index=False)) for k, own in parts.items()]
    elif layout == "sheets":
        data = [Path("wells.xlsx")]
        with pd.ExcelWriter(data[0]) as book:
            for name, own in parts.items():
                own.to_excel(book, sheet_name=name, index=False)
    elif layout == "blocks":
        wide = table.pivot(index="position", columns=["channel", "time"]).sort_index(axis=1)
        heads = ",Red,,,,green,,,\nposition" + 2 * "".join(f",t = {t}" for t in TIMES) + "\n"
        write(data[0], heads + wide.to_csv(header=False))
    else:
        save(densities, "time,position,red count,green count")
    understood = read_assays(read_case(write("case.toml", CASE)), data)[1]
    tidy = understood.tidy()
    assert not understood.warnings and len(set(tidy["replicate"])) == 1
    order = np.lexsort([tidy["position"], tidy["time"]])
    for k, name in enumerate(("red", "green")):
        assert np.take(tidy[name], order) == pytest.approx(densities[:, k].ravel())


def test_what_only_resembles_a_populations_measurements():
    def read(data, **keys):
        return read_assays(read_case(write("case.toml", CASE), keys), data)[1].tidy()

    densities = noisy(0).round(5)
    both = save(
        np.hstack([densities, 2 * densities]), "time,position,red,green,red count,green count"
    )
    assert read([both])["red"] == pytest.approx(densities[:, 0].ravel())
    table = long_table(densities)
    red = table[table["channel"] == "Red"]
    assert "red" in read([write("one.csv", red.to_csv(index=False))])
    text = red.drop(columns="channel").to_csv(index=False)
    files = [write(f"{name}_alone.csv", text) for name in ("red", "green", "GFP")]
    shared = {"population.red.share": 0.5, "population.green.share": 0.5}
    assert "density" in read(files[:1], **shared)
    assert "density" in read(files[:2], **shared, **{"fit.replicates": ["file"]})
    with pytest.raises(InputError, match=r"'GFP_alone\.csv' is none of"):
        read(files[::2])
    late = table[(table["channel"] == "Red") | (table["time"] > 0)]
    late = late.assign(time=late["time"] // 150)
    wide = late.pivot(index=["time", "position"], columns="channel", values="density").reset_index()
    for shape, heading in itertools.product([late, wide], ["frame", "time"]):
        text = shape.rename(columns={"time": heading}).to_csv(index=False)
        with pytest.raises(InputError, match="begin at different frames"):
            read([write("late.csv", text)], **{"fit.frame_interval": 150})


def test_single_cells_of_two_colours_are_counted_in_the_same_bins():
    x, y = np.meshgrid(np.arange(0.5, 60), np.arange(0.5, 20))
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    cells["channel"] = np.where(cells["x"] < 20, "red", "green")
    cells = pd.concat([cells.assign(time=time) for time in TIMES])
    cells.to_csv("cells.csv", index=False)
    case = read_case(write("case.toml", CASE), {"fit.bin": 10, "fit.field_width": 20})
    tidy = read_assays(case, [Path("cells.csv")])[1].tidy()
    assert tidy["red"] == pytest.approx(4 * [1, 1, 0, 0, 0, 0])
    assert tidy["green"] == pytest.approx(4 * [0, 0, 1, 1, 1, 1])
    apart = [
        write(f"{k}.csv", own.to_csv(columns=["time", "x", "y"], index=False))
        for k, own in cells.groupby("channel")
    ]
    with pytest.raises(InputError, match="must be counted together"):
        read_assays(case, apart)


def test_a_channel_that_is_no_population_and_a_sum_that_is_not_shared_are_refused():
    table = long_table(noisy(0))
    pd.concat([table, table.assign(channel="DAPI")]).to_csv("wells.csv", index=False)
    with pytest.raises(InputError, match="'DAPI' is none of red, green"):
        fit("wells.csv")
    data = save(truth().sum(axis=1, keepdims=True), "time,position,density")
    with pytest.raises(InputError, match="green gets none of them at the start"):
        fit(data, transition=[], **{"fit.free": ["green.growth"]})


def test_a_default_growth_that_every_population_replaces_is_no_fault():
    case = read_case(write("case.toml", CASE), {"model.growth": 0.03, "time.end": 1})
    assert femdiff.check(case)["warnings"] == []


def test_each_population_has_its_own_deviations():
    spreads = np.broadcast_to([[0.01], [0.2]], noisy(0).shape)
    data = save(np.hstack([noisy(0), spreads]), "time,position,red,green,red sd,green sd")
    case = read_case(write("case.toml", CASE), {"fit.weighted": True})
    assays, understood = read_assays(case, [data])
    rows = assays[""].data
    red, green = (rows.weight[rows.population == name] for name in ("red", "green"))
    assert red == pytest.approx(20 * green) and understood.tidy()["green sd"][0] == pytest.approx(
        0.2
    )
    assert not understood.warnings and not any(each["left_out"] for each in understood.tables)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"population.red.initial": 0.1}, "green would then start empty"),
        ({"fit.free": "growth"}, "no population takes its growth"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        fit(save(noisy(0)), **keys)


def wells(count, seed=0):
    """Single runs of the automaton in 20 bins: [well, time, population, place]; and the places."""
    sites, rule = lattice.box("hex", [60, 40], periodic=["y"]), lattice.Rule(0.5)
    x = (sites.points[:, 0] - sites.points[:, 0].min() + 0.433) * 60 / sites.size[0]
    bins = (x // 3).astype(int)
    red = lattice.Population(rule, initial=start(x)[0], motility=2.4)
    kinds = {"red": red, "green": lattice.Population(rule, initial=start(x)[1], growth=0.002)}
    keys = {"transitions": [lattice.Transition("red", "green", 0.001)], "replicas": 1}
    found = []
    for well in range(count):
        run = lattice.simulate_populations(sites, kinds, TIMES[1:], seed=seed + well, **keys)
        cells = np.array([run[name].snapshots for name in kinds]).swapaxes(0, 1)
        found.append(cells @ np.eye(20)[bins] / np.bincount(bins))
    return np.array(found), np.bincount(bins, x) / np.bincount(bins), len(sites) / 20


@pytest.mark.long
def test_the_noise_of_counting_is_the_automatons():
    counts, _, sites = wells(300)
    case = read_case(write("case.toml", CASE))
    assay = read_assays(case, [save(counts.mean(axis=0))])[0][""]
    assay.freeze_steps(assay.setup.guess | TRUTH)
    model = fluctuations(assay, Pooling(assay), assay.setup.guess | TRUTH, None).counting / sites
    measured = np.cov(counts.reshape(300, -1).T)
    assert np.trace(model) == pytest.approx(np.trace(measured), rel=0.05)
    across = np.kron(np.eye(4), np.eye(40, k=20))  # between the colours at one place and time
    assert np.vdot(across, model) == pytest.approx(np.vdot(across, measured), rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("source", ["equation", "automaton"])
def test_the_intervals_hold(source):
    held = []
    for seed in range(1, 41):
        if source == "equation":
            data = save(noisy(seed))
        else:
            (counts,), places, _ = wells(1, seed)
            data = save(counts, places=places)
        intervals = fit(data).intervals
        held.append([intervals[name][0] <= x <= intervals[name][1] for name, x in TRUTH.items()])
    print(source, np.sum(held, axis=0))
    assert np.sum(held, axis=0).min() >= 35
