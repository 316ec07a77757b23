"""Each layout of an assay's table, saved in the ways of people, gives the same measurements."""

from pathlib import Path

import numpy as np
import pytest

from femdiff import InputError
from tests.femdiff.inference.tables import (
    ROWS,
    TIDY,
    TIMES,
    WAYS,
    WIDE,
    assert_clean,
    by_position,
    by_time,
    read,
    save_book,
    save_text,
    stamp,
    tidy,
)

LAYOUTS = {
    "tidy": tidy(),
    "usual words": tidy(["Hours", "Distance (mm)", "Cell density"], position=lambda x: x / 1000),
    "joined units": tidy(
        ["time_days", "x/µm", "Confluence %"], lambda t, x: t / 24, density=lambda d: 100 * d
    ),
    "day": tidy(["Day", "distance from edge in um", "mean density"], lambda t, x: t // 24),
    "percent signs": tidy(density=lambda d: f"{100 * d}%"),
    "clock": tidy(time=lambda t, x: f"{t}:00:00"),
    "time stamps": tidy(["Time stamp", *TIDY[1:]], stamp),
    "row of units": [TIDY, ["min", "um", ""], *tidy(time=lambda t, x: 60 * t)[1:]],
    "a column a time": by_time("position"),
    "with units": by_time("", lambda t: f"day {t // 24}"),
    "two names in the corner": by_time("x (um) \\ time (min)", lambda t: str(60 * t)),
    "a column a position": by_position("time (h)"),
    "named positions": by_position("t", lambda x: f"x={x} µm"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_as_people_save_them(layout, way):
    assert_clean(read(WAYS[way](LAYOUTS[layout])))


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("時間 (h),位置,密度", "cp932"),
        ("时间,距离,密度", "gbk"),
        ("Время,Расстояние,Плотность", "cp1251"),
    ],
)
def test_headings_in_other_code_pages(header, encoding):
    assert_clean(read(save_text(tidy(header.split(",")), encoding=encoding)))


def test_spaces_between_thousands_and_a_spreadsheets_errors():
    rows = tidy(position=lambda x: f"{x:_}".replace("_", "\u202f" if x > 1300 else " "))
    assert_clean(read(save_text([*rows, [72, 50, "#DIV/0!"]], ";", ",")), "blank cell")


def test_what_is_assumed_is_said():
    assert_clean(read(save_text(ROWS)), "time, position and density, in that order")
    assert_clean(read(save_text(by_time(0))), "taken as times")
    assert_clean(read(save_text(by_position("")), fit__across="position"))


def test_keys_name_the_columns():
    rows = [["x", *row] for row in tidy(["when (h)", "Bin", "GFP"])]
    assert_clean(
        read(
            save_text(rows),
            fit__time_column="when",
            fit__position_column="bin",
            fit__density_column="GFP",
        )
    )


def test_times_that_differ_within_a_scan_are_one_but_close_scans_are_not():
    assert_clean(read(save_text(tidy(time=lambda t, x: t + x / 1e4))))
    close = read(save_text(tidy(time=lambda t, x: {24: 0.5}.get(t, t))))[1][""]
    assert np.unique(close.time).tolist() == [0, 0.5, 48]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("name", "kind", "factor"),
    [("Wound width (mm)", "width", 1000), ("radius", "radius", 1), ("Diameter_um", "radius", 0.5)],
)
def test_a_width_or_a_radius(name, kind, factor, way):
    found = read(WAYS[way]([["Time (h)", name], [0, 1.5], [12, 2.5], [24, 3.0]]))
    assert found[0] == kind and (found[1][""].value / factor).tolist() == [1.5, 2.5, 3]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        (
            tidy(["time", "position", "GFP"]),
            {},
            "no column for the density among .*'GFP'.*density_column",
        ),
        (tidy(["time", "radius", "GFP"]), {}, "no column for the density"),
        (tidy(["when", "position", "density"]), {}, "no column for the time"),
        (tidy(), {"fit__density_column": "GFP"}, "Correct fit.density_column"),
        ([[*r, r[2]] for r in tidy([*TIDY[:2], "red density"])][1:], {}, "repeated"),
        (
            [[*TIDY[:2], "red density", "green density"], [0, 1, 2, 3]],
            {},
            "may each be the density",
        ),
        (
            [*by_time("x"), *by_time("x")[1:]],
            {},
            "positions 50, 450, 850, 1250 … are repeated, from line 7",
        ),
        ([["x", "1 h", "2 days"], [1, 2, 3]], {}, "mix the units"),
        ([*tidy(), [1, 2, "10³"]], {}, "line 17: density is '10³'"),
        (tidy(), {"fit__conditions": "drug"}, "has no column 'drug'"),
        ([["x", "y", "area"], [1, 2, 3]], {}, "no column for the time"),
    ],
)
def test_unclear_tables_are_refused_by_their_cause(rows, keys, message):
    with pytest.raises(InputError, match=message):
        read(save_text(rows), **keys)


def test_a_damaged_workbook_is_refused():
    Path("cut.xlsx").write_bytes(save_book(data=tidy()).read_bytes()[:900])
    with pytest.raises(InputError, match="not a workbook that can be read"):
        read(Path("cut.xlsx"))


def test_closing_sums_fences_and_units_in_cells():
    rows = [["well", *TIDY], *(["A", f"{t} h", x, rho] for t, x, rho in ROWS)]
    assert_clean(
        read(save_text([["```"], *rows, ["Mean", 24, 850, 0.5], ["Total", 3, 9, 7], ["```"]]))
    )
    assert_clean(read(save_text(by_position("t", lambda x: f"{x:_}".replace("_", " ")))))
    for time, message in (("28th Feb 2024", "the year first"), (45350.5, "spreadsheet's dates")):
        with pytest.raises(InputError, match=message):
            read(save_text(tidy(time=lambda t, x, time=time: time)))


DAYS = by_time("position (um)", lambda t: str(t // 24))
MORE_LAYOUTS = {
    "a unit above": [["", "Time (days)", "", ""], *DAYS],
    "a unit below": [DAYS[0], ["um", "d", "d", "d"], *DAYS[1:]],
    "percentages": [
        ["x", "0 h (%)", "24 h (%)", "48 h (%)"],
        *([x, *(100 * d for d in ds)] for x, *ds in WIDE[1:]),
    ],
    "R's wide names": by_time("position", lambda t: f"X{t}"),
    "R's names": tidy(
        ["Time..min.", "Distance..mm.", "density (a.u.)"], lambda t, x: 60 * t, lambda x: x / 1000
    ),
    "inner units": tidy(
        ["time (days) post scratch", "distance in mm from edge", "density"],
        lambda t, x: t // 24,
        lambda x: x / 1000,
    ),
    "an index": [
        ["Timepoint", "Hours", *TIDY[1:], "SE code"],
        *([1 + r[0] // 24, *r, "ok"] for r in ROWS),
    ],
    "merged cells": tidy(time=lambda t, x: t if x == 50 else ""),
    "date and time": [["Date", *TIDY], *([*str(stamp(t, 0)).split(), x, d] for t, x, d in ROWS)],
}


@pytest.mark.parametrize("layout", MORE_LAYOUTS)
def test_units_and_times_in_other_places(layout):
    assert_clean(read(save_text(MORE_LAYOUTS[layout])))


def test_what_is_passed_over_is_named():
    spread = [
        ["x", *(f"{t} h ({k})" for k in ("mean", "SD") for t in TIMES)],
        *([*r, 1, 1, 1] for r in WIDE[1:]),
    ]
    assert_clean(read(save_text(spread)), "column E to G were left out")
    assert_clean(
        read(save_text([[*TIDY, "distance (um)"], *([*r, 5] for r in ROWS)])),
        "and not 'distance (um)'",
    )
    hashed = [["sample", *TIDY], *([name, *r] for name in ("WT", "#12") for r in ROWS)]
    assert_clean(read(save_text(hashed)), "15 rows begin with #")
    assert "count up in ones" in read(save_text(by_time("x", lambda t: f"T{t // 24}")))[2][0]
    counted = tidy(["Position T (h)", *TIDY[1:]], lambda t, x: t // 24)
    assert "and remove the column's unit" in read(save_text(counted))[2][0]


def test_close_times_stay_apart_if_their_positions_differ():
    rows = tidy(time=lambda t, x: {24: 2}.get(t, t))
    rows[1:] = [[t, x + t, rho] for t, x, rho in rows[1:]]
    assert set(read(save_text(rows))[1][""].time) == {0, 2, 48}
