"""Dates in a case, against the calendar."""

import json
from datetime import date, timedelta

import pytest

import femdiff
from femdiff import InputError, read_case
from femdiff.case.clinical import build_treatments
from femdiff.case.reading import parse_values
from tests.helpers import write

CASE = """
units = {length = "mm", time = "day"}
model = {p = 0.5, diffusivity = 0.1, growth = 0.01}
domain = {shape = "box", size = [10], spacing = 1}
initial.value = 0.3
time = {start = 2024-02-20, end = 2024-04-01, save = [2024-03-01T12:00:00, 3]}
output.report = false
solver.estimate_error = false

[[treatment]]
kind = "radiation"
start = 2024-02-29
fractions = 7
weekdays = true
dose = 2
alpha = 0.1
"""


def case(overrides=None):
    return read_case(write("case.toml", CASE), overrides)


@pytest.mark.parametrize(
    ("keys", "first", "days", "unit"),
    [
        ({}, 9, range(5), 1),
        ({"treatment.1.start": "2024-03-02"}, 11, range(5), 1),  # a Saturday
        ({"treatment.1.start": 5, "treatment.1.weekdays": ["mon", "thu"]}, 5, (0, 3), 1),
        ({"treatment.1.weekdays": False}, 9, range(7), 1),
        ({"units.time": "h"}, 9, range(5), 24),
    ],
)
def test_weekdays_follow_the_calendar(keys, first, days, unit):
    found = femdiff.run(case(keys)).summary
    due = [k for k in range(first, 60) if (date(2024, 2, 20) + timedelta(k)).weekday() in days]
    assert [event["time"] for event in found["events"]] == [unit * k for k in due[:7]]
    assert found["times"] == [0, 3, 10.5 * unit, 41 * unit]
    assert found["dates"][f"{10.5 * unit:g}"] == "2024-03-01T12:00:00"
    assert found["case"]["time"]["start"] == "2024-02-20"


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"time.start": None}, "time.end: .* Add it as time.start"),
        ({"treatment.1.start": date(2023, 3, 1)}, "treatment.1.start: 2023-03-01 is before"),
        ({"time.start": 4}, "time.start: Expected the date of time 0"),
        ({"time.start": "20.02.2024"}, "time.start: Expected the date of time 0"),
        ({"time.end": date(2024, 2, 20)}, "time.end: 2024-02-20 is time 0 .* later date"),
        (
            {"follow_up": {"segmentation": "case.toml", "time": "2024-02-20"}},
            "follow_up.time: 2024-02-20 is time 0 .* later date",
        ),
        ({"time.end": "2024-02-30"}, "is no date"),
        ({"time.end": "2024-04-01T10:00:00Z"}, "time zone"),
        ({"time.end": parse_values("10:30:00")[0]}, "time of day"),
        ({"time.step": date(2024, 3, 1)}, "time.step: "),
        ({"units": None}, "real unit of time"),
    ],
)
def test_a_bad_date_is_named(keys, text):
    with pytest.raises(InputError, match=text):
        case(keys)


def test_dates_in_a_sweep_and_a_restart():
    study = femdiff.sweep(case(), {"treatment.1.start": parse_values("2024-02-29,2024-03-11")})
    runs = json.loads((study.folder / "summary.json").read_text())["runs"]
    assert [run["treatment.1.start"] for run in runs] == ["2024-02-29", "2024-03-11"]
    assert runs[0]["mass"] > runs[1]["mass"]
    femdiff.run(case(), "out")
    assert femdiff.run(case({"time.end": date(2024, 5, 1)}), "out", restart=True).times[-1] == 71
    with pytest.raises(InputError, match=r"time\.start was 2024-02-20"):
        femdiff.run(case({"time.start": date(2024, 2, 1)}), "out", restart=True)


def test_a_dose_on_the_last_date_is_given_in_any_unit():
    keys = {"units.time": "month", "treatment.1.weekdays": False, "treatment.1.fractions": 30}
    for first in (date(2024, 3, 1) + timedelta(k) for k in range(30)):
        dated = case(keys | {"treatment.1.start": first, "time.end": first + timedelta(29)})
        assert build_treatments(dated, None)[0].times[-1] == dated.time.end
