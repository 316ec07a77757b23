import signal
from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfc

import femdiff
from femdiff import InputError
from tests.helpers import SHARED, SIGNALLED, cli, python, summary, write

SCRATCH = """
units = {length = "um", time = "h"}
model = {p = 0.5, diffusivity = 500, growth = 0.03, capacity = "1.7e-3 cells/um^2"}
domain = {shape = "box", size = [1900], spacing = 10}
fit.free = ["diffusivity", "growth"]
output.report = false
"""
FILLING = """
model = {p = 0.5, diffusivity = 1, capacity = 50}
domain = {shape = "box", size = [20], spacing = 0.2}
boundary.xmin = 1
initial.value = 0
time.tolerance = 1e-3
fit.free = ["diffusivity"]
output.report = false
"""


@pytest.mark.skipif(not SHARED.exists(), reason="needs the public scratch assay")
@pytest.mark.parametrize(
    ("wanted", "rms"),
    [
        ({"diffusivity": 253, "growth": 0.0438}, 0.0546),
        ({"diffusivity": 325, "growth": 0.0436, "p": 0.81}, 0.0535),
    ],
)
@pytest.mark.slow
def test_scratch_assay(wanted, rms):
    case = femdiff.read_case(write("case.toml", SCRATCH), {"fit.free": list(wanted)})
    found = femdiff.fit(case, SHARED / "scratch-assay.csv")
    print(found.summary["conclusion"])
    assert found.parameters == pytest.approx(wanted, rel=0.01)
    assert found.summary["rms"] == pytest.approx(rms, rel=0.03)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the public scratch assay")
@pytest.mark.slow
def test_the_scratch_assays_intervals_do_not_hang_on_the_first_guess():
    found = []
    for keys in ({}, {"model.growth": 0.055, "model.diffusivity": 900, "time.tolerance": 3e-4}):
        keys["fit.free"] = ["diffusivity", "growth", "p"]
        case = femdiff.read_case(write("case.toml", SCRATCH), keys)
        found.append(femdiff.fit(case, SHARED / "scratch-assay.csv", overwrite=True).summary)
    assert [each["verdict"] for each in found] == ["cannot tell"] * 2
    first, second = (np.array([*each["intervals"].values()]) for each in found)
    assert first == pytest.approx(second, rel=0.05)


def save_filling(seed, noise=0.02, extra=""):
    """erfc for D = 2, in cells of which 50 fill a unit."""
    time, x = (a.ravel() for a in np.meshgrid([1.0, 3], np.linspace(0, 8, 17)))
    density = 50 * (
        erfc(x / np.sqrt(8 * time)) + np.random.default_rng(seed).normal(0, noise, len(x))
    )
    rows = "".join(f"{t},{p},{d},1\n" for t, p, d in zip(time, x, density, strict=True))
    return write("data.csv", f"time,position,density,sd\n{rows}{extra}")


@pytest.mark.slow
def test_a_fit_from_the_command_line_says_what_it_did():
    data = save_filling(3, extra="3,2,,\n")
    settings = "--set", "fit.free=['diffusivity','capacity']", "--set", "output.report=true"
    done = cli(
        "fit", write("case.toml", FILLING), "--data", data, "--out", "out", *settings, ranks=2
    )
    found = summary("out")
    for name, truth in (("diffusivity", 2), ("capacity", 50)):
        low, high = found["intervals"][name]
        assert low < truth < high < 1.3 * low and low < found["parameters"][name] < high
    assert found["rms"] == pytest.approx(0.02, rel=0.3) and found["undetermined"] == []
    assert found["aic"] == pytest.approx(found["linear"]["aic"], abs=0.01)
    assert all(done.stderr.count(text) == 1 for text in ("blank cell", "is unweighted"))
    assert "above the capacity" not in done.stderr  # only noise is, at the reservoir
    assert Path("out/report.html").exists() and Path("out/fit.csv").exists()
    assert "linear diffusion" not in done.stdout and found["verdict"] == "cannot tell"  # p is 0.5
    assert done.stdout.endswith("Results are in out (open report.html there in a browser)\n")


def test_check_says_where_a_fit_starts():
    printed = cli("check", write("case.toml", FILLING.replace("initial.value = 0", ""))).stdout
    assert "the first time in the data" in printed and "starting mass" not in printed


def test_weights_silence_a_wild_point():
    data, case = save_filling(4, 0.002, extra="3,4,50,1000\n"), write("case.toml", FILLING)
    weighted = femdiff.fit(femdiff.read_case(case, {"fit.weighted": True}), data, "a")
    assert weighted.parameters["diffusivity"] == pytest.approx(2, rel=0.01)
    assert femdiff.fit(case, data, "b").parameters["diffusivity"] > 2.1


def test_uniform_growth_says_nothing_of_motion():
    rng = np.random.default_rng(5)
    rows = [
        f"{t},{x},{50 / (1 + 9 * np.exp(-t)) + rng.normal(0, 0.3)}"
        for t in (1, 2, 3)
        for x in range(8)
    ]
    keys = {
        "boundary": {},
        "initial.value": 0.1,
        "fit.free": ["diffusivity", "growth", "p"],
        "domain.spacing": 5,
    }
    found = femdiff.fit(
        femdiff.read_case(write("c.toml", FILLING), keys), write("d.csv", "\n".join(rows))
    )
    assert found.summary["undetermined"] == ["diffusivity", "p"]
    assert found.parameters["growth"] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fit.free": []}, "fit.free"),
        (
            {"initial": None, "treatment": {"kind": "resection", "time": 2, "threshold": 0.5}},
            "would start at the table's first time",
        ),
        ({"boundary": {}}, "stays empty"),
        ({"domain.spacing": 10}, "less than one cell"),
        ({"model.capacity": 1}, "times the capacity"),
        ({"domain.size": [5]}, "outside 0 to 5"),
        (
            {"model": {"law": "power", "exponent": 1, "capacity": 50}, "fit.free": "p"},
            "p if the law has one",
        ),
    ],
)
def test_bad_fits(keys, message):
    with pytest.raises(InputError, match=message):
        femdiff.fit(femdiff.read_case(write("case.toml", FILLING), keys), save_filling(6))


@pytest.mark.long
def test_intervals_through_the_solver_cover_the_truth():
    case = femdiff.read_case(write("case.toml", FILLING), {"fit.free": ["diffusivity", "p"]})
    fits = [femdiff.fit(case, save_filling(seed), str(seed)).intervals for seed in range(200)]
    covered = [
        [f[k][0] < truth < f[k][1] for f in fits] for k, truth in (("diffusivity", 2), ("p", 0.5))
    ]
    print("coverage", np.mean(covered, axis=1))
    assert np.mean(covered, axis=1).min() > 0.904  # three standard errors below 95%


@pytest.mark.slow
def test_the_automatons_parameters_are_recovered():
    found = femdiff.demo("calibration", "out").summary["parameters"]
    print(found)
    assert found["p"] == pytest.approx(0.95, abs=0.05) and found["diffusivity"] == pytest.approx(
        1240, rel=0.1
    )
    assert Path("out/synthetic.csv").read_text().startswith("# Synthetic")


def test_a_disk_is_not_taken_for_radial_when_the_start_is_not():
    keys = {
        "domain": {"shape": "disk", "radius": 6, "spacing": 1},
        "boundary": {},
        "initial": {"profile": write("start.csv", "position,density\n-1,1\n1,0\n"), "along": "x"},
        "output.profile": "x",
        "model.capacity": 1,
        "time.end": 2,
    }
    case = write("case.toml", FILLING)
    femdiff.run(femdiff.read_case(case, {**keys, "model.diffusivity": 2}), "made")
    found = femdiff.fit(femdiff.read_case(case, keys), "made/profile.csv")
    assert found.parameters["diffusivity"] == pytest.approx(2, rel=0.01)


def save_spreading(positions):
    rows = [
        f"{t},{x},{1e-3 * erfc((x - 900) / np.sqrt(4e3 * (t + 3))) / 2 + 1e-5 * np.sin(x + t):.4g}"
        for t in (0, 12, 24)
        for x in positions
    ]
    return write("case.toml", SCRATCH), write("t.csv", "\n".join(["time,position,density", *rows]))


@pytest.mark.parametrize(
    ("during", "number", "ranks"),
    [("least_squares", signal.SIGTERM, 1), ("_intervals", signal.SIGUSR1, 2)],
)
@pytest.mark.slow
def test_a_signal_stops_a_fit(during, number, ranks):
    case, data = save_spreading(range(50, 1900, 100))
    command = "fit", case, "--data", data, "--out", "out", "--quiet"
    done = python(
        "-c",
        SIGNALLED,
        f"femdiff.inference.assays.estimation.{during}",
        int(number),
        *command,
        ranks=ranks,
        status=1,
    )
    assert done.stderr.startswith("error: Stopped by a signal.") and done.stderr.count("\n") == 1
    assert not Path("out/summary.json").exists()


def test_a_fit_is_finished_only_after_its_report(monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("femdiff.figures.fit.fit_report", full)
    case, data = save_spreading(range(50, 1900, 100))
    with pytest.raises(OSError, match="No space"):
        femdiff.fit(femdiff.read_case(case, {"output.report": True}), data, "out")
    assert Path("out/fit.csv").exists() and not summary("out")["finished"]


def test_positions_in_a_tight_cluster_still_give_a_fit():
    found = femdiff.fit(
        *save_spreading([*np.arange(1.05, 1.9, 0.1).round(2), *range(50, 1900, 100)])
    )
    assert found.summary["finished"] and found.intervals["diffusivity"][0] > 0
