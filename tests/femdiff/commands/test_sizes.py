"""Forecasts from sizes alone, against straight lines and the prior's own formula."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import femdiff
from femdiff import InputError, read_case
from femdiff.case.clinical import build_treatments
from femdiff.inference.patients.shooting import Shooting
from tests.helpers import cli, summary, table, write

HEAD = """
units = {length = "mm", time = "day"}
model = {p = 0.95, diffusivity = 0.13, growth = 0.025}
output.report = false
"""
NONE = {"calibrate.prior": "none"}
STEADY = {day: (40 + 0.1 * day, 24 + 0.1 * day) for day in range(0, 241, 60)}  # diameters
ERRATIC = {0: (50, 30), 70: (38, 33), 150: (46, 20)}
RADIATION = {"kind": "radiation", "start": 250, "fractions": 10, "dose": 3, "alpha": 0.05}


def case_of(sizes, end, keys=None):
    scans = [{"time": t, "diameter": d, "core_diameter": core} for t, (d, core) in sizes.items()]
    return read_case(write("c.toml", HEAD), {"scan": scans, "time.end": end, **(keys or {})})


def diameters(found, part="tumour"):
    return np.cbrt(np.multiply(found.summary["forecast"][part], 6 / np.pi))


@pytest.mark.parametrize("keys", [{}, NONE], ids=["default", "none"])
def test_a_steady_tumour_goes_on_in_a_straight_line(keys):
    found = femdiff.calibrate(case_of(STEADY, 400, keys))
    low, middle, high = diameters(found)
    assert middle == pytest.approx(80, abs=1) and 72 < low < 80 < high < 88
    assert found.summary["speed"][1] == pytest.approx(36.5, rel=0.06)
    early, then, late = found.summary["progression"]
    assert early < 240 + 640 * (1.4 ** (1 / 3) - 1) < late and then == pytest.approx(316, abs=6)
    assert found.summary["regular"] > 0.97 and not found.summary["warnings"]
    assert found.summary["diameters"][
        str(found.summary["case"]["output"]["thresholds"][0])
    ] == pytest.approx(middle, abs=0.2)


def test_an_erratic_tumour_gets_the_cohorts_band():
    found = femdiff.calibrate(case_of(ERRATIC, 230))
    low, middle, high = diameters(found)
    assert abs(middle - 46) < 3 and 18 < middle - low < 30 and 18 < high - middle < 30
    assert found.summary["regular"] < 1e-3 and found.summary["prior"] == "glioblastoma"
    assert found.summary["progression"][1:] == [None, None] and not found.summary["warnings"]


PRIOR = """
source = "made up"
regular = 0
speed = 0.02
speed_spread = 0
response = [0.5, 0.5]
response_spread = 0
drift = [1, -1]
reversion = [0.4, 0]
scale = [2, 1]
scale_spread = 0
correlation = 0.5
freedom = 4
"""


def test_a_prior_of_ones_own_gives_its_formula():
    keys = {"calibrate.prior": write("mine.toml", PRIOR)}
    found = femdiff.calibrate(case_of(ERRATIC, 200, keys))
    unexplained = (4 - 0.02 * 80) + 0.5 * (-6 - 0.02 * 70)
    spread = stats.t(4).ppf([0.025, 0.5, 0.975]) * math.hypot(1, 50 / 365) ** 0.5
    tumour = 23 + 0.02 * 50 + 1 - 0.4 * unexplained + 2 * spread
    assert diameters(found) / 2 == pytest.approx(tumour, abs=0.15)
    assert diameters(found, "core") / 2 == pytest.approx(10 + 0.02 * 50 - 1 + spread, abs=0.1)
    assert found.summary["prior"] == "mine.toml"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("freedom = 4", "", "'freedom' is missing"),
        ("scale =", "scales =", "Did you mean 'scale'"),
        ("[2, 1]", "2", "scale needs two numbers"),
        ("0.5\nfree", "1.5\nfree", "correlation"),
        ("speed = 0.02", "speed = nan", "speed"),
        ("source", "format = 2\nsource", "later femdiff"),
        ("= 4", "4", "Not valid TOML"),
    ],
)
def test_a_faulty_prior_is_refused(old, new, cause):
    with pytest.raises(InputError, match=cause):
        femdiff.check(
            case_of(ERRATIC, 200, {"calibrate.prior": write("p.toml", PRIOR.replace(old, new))})
        )


@pytest.mark.slow
def test_a_size_is_the_same_in_any_unit_and_on_two_ranks():
    found = femdiff.calibrate(case_of(ERRATIC, 230))
    text = HEAD.replace('"mm"', '"cm"').replace('"day"', '"week"')
    text = text.replace("0.13", '"0.13 mm^2/day"').replace("0.025", '"0.025 /day"')
    text += 'time.end = "230 day"\n'
    for day, sizes in ERRATIC.items():
        volume, core = (math.pi / 6 * size**3 for size in sizes)
        text += (
            f'[[scan]]\ntime = "{day} day"\nvolume = "{volume} mm^3"\ncore_volume = {core / 1e3}\n'
        )
    assert "valid" in cli("check", write("cm.toml", text), ranks=2).stdout
    printed = cli("calibrate", "cm.toml", "--out=cm", "--set=output.report=true", ranks=2).stdout
    assert printed.startswith("Forecast:") and "mm/year" in printed and "glioblastoma" in printed
    assert summary("cm")["speed"] == pytest.approx(found.summary["speed"], rel=1e-3)
    assert 1e3 * table("cm/forecast.csv")["core_high"] == pytest.approx(
        found.forecast.volumes["core"][2], rel=1e-3
    )


@pytest.mark.parametrize(("sizes", "most"), [(STEADY, 0.85), (ERRATIC, 0.97)])
def test_a_future_treatment_is_forecast_without_a_new_search(sizes, most, monkeypatch):
    plain = femdiff.calibrate(case_of(sizes, 280), "out")
    linearised, linearise = [], Shooting.linearise
    monkeypatch.setattr(
        Shooting, "linearise", lambda *given: linearised.append(1) or linearise(*given)
    )
    treated = femdiff.calibrate(
        case_of(sizes, 280, {"treatment": [RADIATION]}), "out", restart=True
    )
    assert len(linearised) == 1 and treated.parameters == pytest.approx(plain.parameters, rel=1e-6)
    low, middle, high = treated.summary["forecast"]["tumour"]
    assert low < middle < most * plain.summary["forecast"]["tumour"][1] and middle < high


def test_the_posterior_is_stored_and_its_density_is_the_equations():
    found = femdiff.calibrate(case_of(STEADY, 300, NONE), "out")
    posterior = femdiff.load("out").posterior
    draws = posterior.draws(20_000, seed=3)
    for name, ends in found.intervals.items():
        assert np.quantile(draws[name], [0.025, 0.975]) == pytest.approx(ends, rel=0.03)
    assert np.array_equal(draws["growth"], found.posterior.draws(20_000, seed=3)["growth"])
    # Importance sampling from the draws: the weights are even, and the density has the mass 1.
    logs = np.log([draws["diffusivity"][:60], draws["growth"][:60]]).T
    normal = stats.multivariate_normal(logs.mean(axis=0), np.cov(np.log(list(draws.values()))))
    exact = [posterior.log_density(dict(zip(draws, np.exp(point), strict=True))) for point in logs]
    weights = np.exp(exact + logs.sum(axis=1) - normal.logpdf(logs))
    assert weights.mean() == pytest.approx(1, abs=0.25) and 0.01 < weights.std() < 0.7
    assert posterior.log_density({"diffusivity": -1, "growth": 0.02}) == -math.inf
    with pytest.raises(InputError, match="diffusivity, growth"):
        posterior.log_density({"growth": 0.02})
    assert json.loads(Path("out/posterior.json").read_text())["format"] == 1


def test_sizes_may_vanish_lack_a_core_or_stand_alone():
    for sizes in (
        {0: (30, None)},
        {0: (30, 10), 60: (0, 0)},
        {0: (30, 0), 5: (34, None), 9: (30, 30)},
    ):
        found = femdiff.calibrate(case_of(sizes, 100), overwrite=True)
        low, middle, high = diameters(found)
        last = sizes[max(sizes)]
        assert low <= last[0] < high and abs(middle - last[0]) < 4
        assert ("core" in found.forecast.volumes) == (last[1] is not None)


def test_a_core_beyond_its_tumour_is_refused_and_a_brain_is_passed_over_by_name():
    with pytest.raises(InputError, match=r"scan\.2: The core is larger"):
        femdiff.check(case_of({0: (30, 10), 60: (20, 25)}, 100))
    [text] = femdiff.check(case_of(ERRATIC, 200, {"domain": {"atlas": "mni152"}}))["warnings"]
    assert text.endswith("[sizes-alone]")


@pytest.mark.parametrize(("heading", "power"), [("diameter (mm)", 1), ("Tumour volume (cm^3)", 3)])
def test_a_fit_of_a_patients_sizes_tells_the_speed_and_forecasts(heading, power):
    days = np.array([0, 180, 365, 550, 730, 1095])
    sizes = 30 + 4 * days / 365.25 + [0.2, -0.3, 0.3, -0.2, 0.1, 0]
    values = sizes if power == 1 else np.pi / 6 * sizes**3 / 1e3
    write(
        "t.csv",
        f"time (day),{heading}\n"
        + "".join(f"{t},{v:.3f}\n" for t, v in zip(days, values, strict=True)),
    )
    keys = {"domain": {"shape": "ball", "radius": 60, "radial": True, "spacing": 0.5}}
    keys |= {"fit": {"free": ["growth"], "edge": 0.16}, "time.end": 1825, "model.diffusivity": 0.01}
    found = femdiff.fit(read_case(write("c.toml", HEAD), keys | {"model.growth": 0.003}), "t.csv")
    low, middle, high = found.summary["speed"]
    assert 2 < low < 4 < high < 6.5 and middle == pytest.approx(4, abs=0.3)
    assert np.cbrt(6 / np.pi * table(found.folder / "forecast.csv")["tumour"][-1]) == pytest.approx(
        50, abs=1
    )
    assert "mm/year" in found.summary["conclusion"]


def test_cycles_and_a_course_that_began_before_the_first_scan():
    drug = {"kind": "chemotherapy", "start": "2026-02-01", "doses": 2, "kill": 1, "half_life": 1}
    keys = {"treatment": [drug | {"cycles": 3, "cycle": "4 week"}], "scan.1.time": "2026-03-02"}
    [built] = build_treatments(case_of({0: (30, 10)}, 50, keys), None)
    assert built.times == [-29, -28, -1, 0, 27, 28]
    with pytest.raises(InputError, match="longer than its cycle"):
        femdiff.check(case_of({0: (30, 10)}, 50, keys | {"treatment.1.doses": 30}))
    with pytest.raises(InputError, match="needs the key 'cycle'"):
        case_of({0: (30, 10)}, 50, keys | {"treatment.1.cycle": None})


def test_the_time_of_progression_does_not_depend_on_the_end():
    surgery = {"treatment": [{"kind": "resection", "time": 390, "threshold": 0.001}]}
    soon, late = (femdiff.calibrate(case_of(STEADY, end, surgery), str(end)) for end in (389, 1500))
    assert late.summary["progression"] == pytest.approx(soon.summary["progression"], abs=8)


def test_bands_stay_finite_where_an_outline_vanishes_and_comes_back():
    course = RADIATION | {"fractions": 30, "dose": 2}
    found = femdiff.calibrate(case_of(STEADY, 400, {"treatment": [course]}))
    assert np.cbrt(6 / np.pi * found.forecast.volumes["tumour"].max()) < 110


def test_a_usual_patients_speed_is_that_of_the_band_whatever_the_equation_does():
    found = femdiff.calibrate(
        case_of(STEADY, 300, {"treatment": [RADIATION | {"start": 70, "alpha": 0.3}]})
    )
    assert found.summary["speed"] == pytest.approx((diameters(found) - 64) * 365.25 / 60, abs=1)


@pytest.mark.parametrize("end", [None, 240.2])
def test_a_speed_needs_a_month_and_no_treatment_after_the_end(end):
    surgery = {"treatment": [{"kind": "resection", "time": 250, "threshold": 0.16}]}
    assert femdiff.calibrate(case_of(STEADY, end, surgery)).summary["speed"][1] == pytest.approx(
        36.5, rel=0.1
    )


def test_a_usual_patient_without_an_end_is_left_at_the_last_scan():
    found = femdiff.calibrate(case_of(ERRATIC, None))
    assert list(found.summary["diameters"].values()) == pytest.approx([46, 20], abs=0.3)


@pytest.mark.slow
def test_a_vanished_tumour_has_not_progressed_and_a_huge_one_is_warned_of():
    gone = femdiff.calibrate(case_of({0: (30, None), 70: (0, None), 150: (0, None)}, 334), "gone")
    assert gone.summary["forecast"]["tumour"][1] == 0 and gone.summary["progression"][1] is None
    [text] = femdiff.calibrate(case_of(STEADY, 3650)).summary["warnings"]
    assert text.endswith("[fills-the-brain]")


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"calibrate.free": ["grey_ratio"]}, "'grey_ratio' cannot be freed"),
        ({"scan": [{"core_diameter": 9}]}, "needs a segmentation, a volume or a diameter"),
        ({"follow_up.segmentation": "c.toml"}, "follow_up: a scan gives only a size"),
    ],
)
def test_what_a_ball_cannot_use_is_refused_at_once(keys, cause):
    with pytest.raises(InputError, match=cause):
        femdiff.check(case_of(ERRATIC, 200, keys))


def test_a_treatment_of_ones_own_acts_in_a_calibration():
    class Purge(femdiff.Treatment):
        def __init__(self, times):
            self.times = times

        def apply(self, frame, domain):
            return femdiff.Jump(1.0 * (domain.points[:, 0] < 20))

    keys = NONE | {"treatment": [{"kind": "purge", "times": [299]}]}
    assert diameters(femdiff.calibrate(case_of(STEADY, 300, keys)))[1] == pytest.approx(41, abs=1.5)
