"""Each layout of an assay's table, saved in the ways of people, gives the same measurements."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from femdiff import InputError, read_case
from femdiff.inference.assays.observations import read_observations
from tests.assays import CASE
from tests.helpers import write

TIMES, POSITIONS = [0, 24, 48], [50, 450, 850, 1250, 1650]
DENSITIES = np.arange(1, 16).reshape(3, 5) / 16
ROWS = [
    [t, x, DENSITIES[i, j].item()] for i, t in enumerate(TIMES) for j, x in enumerate(POSITIONS)
]
TIDY = ["time", "position", "density"]


def tidy(header=TIDY, time=lambda t, x: t, position=lambda x: x, density=lambda rho: rho):
    return [header, *([time(t, x), position(x), density(rho)] for t, x, rho in ROWS)]


def by_time(corner, name=str):
    return [[corner, *map(name, TIMES)], *zip(POSITIONS, *DENSITIES.tolist(), strict=True)]


def by_position(corner, name=str):
    return [[corner, *map(name, POSITIONS)], *zip(TIMES, *DENSITIES.T.tolist(), strict=True)]


def stamp(t, x):
    return datetime.datetime(2024, 2, 28, 9) + datetime.timedelta(hours=t, seconds=x // 400 - 2)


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


def save_text(rows, delimiter=",", decimal=".", encoding="utf-8", title=(), change=str, gap=False):
    def cell(value):
        return str(value).replace(".", decimal) if isinstance(value, float) else str(value)

    lines = [*title, *(delimiter.join(map(cell, row)) for row in rows)]
    newline = f"\r\n{delimiter}\r\n" if gap else "\n"
    Path("t.csv").write_bytes(change(newline.join(lines)).encode(encoding))
    return Path("t.csv")


def save_book(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes: time and density of PC-3 cells"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [["A title"], [], *rows]:
            sheet.append([None, *row])
    book.save("t.xlsx")
    return Path("t.xlsx")


def full_width(text):
    return text.translate({code: code + 0xFEE0 for code in b"0123456789.()"}).replace("µ", "μ")


WAYS = {
    "plain": save_text,
    "German": lambda rows: save_text(rows, ";", ",", "cp1252", ["Versuch 7, März;;"], gap=True),
    "Unicode text": lambda rows: save_text(
        rows, "\t", encoding="utf-16", title=["# time, density"]
    ),
    "capitals": lambda rows: save_text(rows, change=lambda text: text.replace("µ", "u").upper()),
    "Japanese": lambda rows: save_text(
        rows, encoding="cp932", title=["実験の表"], change=full_width
    ),
    "workbook": lambda rows: save_book(data=rows),
}


def read(*paths, dim=2, **keys):
    case = read_case(write("c.toml", CASE), {k.replace("__", "."): v for k, v in keys.items()})
    return read_observations(paths, case, dim)


def rows_of(data):
    return np.array(sorted(zip(data.time, data.position, data.value, strict=True)))


def assert_clean(found, warned=None):
    kind, conditions, warnings = found
    rows = rows_of(conditions[""])
    rows[:, 0] -= rows[0, 0]
    assert kind == "profile" and rows == pytest.approx(np.array(ROWS), abs=1e-9)
    assert [warned in text for text in warnings] == [True] if warned else warnings == []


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


def test_sheets_and_files_are_chosen_or_become_conditions():
    book = save_book(control=tidy(), drug=by_time("x"))
    with pytest.raises(InputError, match="the sheets 'control', 'drug'"):
        read(book)
    assert_clean(read(book, fit__sheet="Drug"))
    assert list(read(book, fit__conditions="sheet")[1]) == ["control", "drug"]
    both = save_text(tidy()), save_book(only=tidy())
    assert list(read(*both, fit__conditions="file")[1]) == ["t.csv", "t.xlsx"]
    assert len(set(read(*both)[1][""].replicate)) == 2


@pytest.mark.parametrize("name", ["treatment", "dose", "Well"])
@pytest.mark.parametrize("shift", [0, 1], ids=["the same times", "other times"])
def test_a_column_that_separates_experiments_is_named(name, shift):
    rows = [
        [k, t + shift * k * 5, x, rho, t // 24, round(8 * rho)]
        for k in (0, 1)
        for t, x, rho in ROWS
    ]
    _, conditions, warnings = read(save_text([[name, *TIDY, "frame", "count"], *rows]))
    assert len(set(conditions[""].replicate)) == 2
    assert [f"'{name}' seems to separate" in text for text in warnings] == [True] * (name != "Well")


def test_replicates_side_by_side():
    rows = [[*TIDY[:2], "density 1", "density 2"], *([*row, 1 - row[2]] for row in ROWS)]
    data = read(save_text(rows))[1][""]
    assert len(set(data.replicate)) == 2 and data.mean_profile()[1] == pytest.approx([0.5] * 5)


EXPORTS = {
    "ImageJ": ([[" ", "Area", "X", "Y", "Slice"]], lambda k, f, x, y: [k, 80, 2 * x, 2 * y, f + 1]),
    "CellProfiler": (
        [
            [
                "ImageNumber",
                "ObjectNumber",
                "Location_Center_X",
                "Location_Center_Y",
                "Location_Center_Z",
            ]
        ],
        lambda k, f, x, y: [f + 1, k, 2 * x, 2 * y, 0],
    ),
    "TrackMate": (
        [
            "LABEL ID TRACK_ID POSITION_X POSITION_Y POSITION_Z POSITION_T FRAME RADIUS".split(),
            "Label,Spot ID,Track ID,X,Y,Z,T,Frame,Radius".split(","),
            "Label,Spot ID,Track ID,X,Y,Z,T,Frame,R".split(","),
            ",,,(micron),(micron),(micron),(sec),,(micron)".split(","),
        ],
        lambda k, f, x, y: [f"ID{k}", k, k % 50, x, y, 0.0, 43200.0 * f, f, 7.5],
    ),
}


@pytest.mark.parametrize("way", ["plain", "German", "workbook"])
@pytest.mark.parametrize("tool", EXPORTS)
def test_coordinates_of_cells_are_binned(tool, way):
    """A cell to each 25 µm × 50 µm at first; and later twice as many in the left half."""
    x, y = np.arange(12.5, 1900, 25).tolist(), np.arange(25.0, 400, 50).tolist()
    cells = [(f, a, b) for f, xs in ((0, x), (1, x + x[:38])) for a in xs for b in y]
    header, row = EXPORTS[tool]
    path = WAYS[way]([*header, *(row(k, *cell) for k, cell in enumerate(cells))])
    keys = {"fit__bin": 475, "fit__field_width": 400}
    if tool != "TrackMate":
        with pytest.raises(InputError, match=r"fit\.(pixel|frame_interval)"):
            read(path, **keys)
        keys.update(fit__pixel=0.5, fit__frame_interval="12 h")
    _, conditions, warnings = read(path, **keys)
    expected = [
        [t, 237.5 + 475 * k, (1 + (t > 0 and k < 2)) / 1250] for t in (0, 12) for k in range(4)
    ]
    assert rows_of(conditions[""]) == pytest.approx(np.array(expected)) and warnings == []


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_around_a_centre_are_binned_in_shells(dim):
    points = np.random.default_rng(1).uniform(-300, 300, (20_000, dim))
    rows = [[12, *row] for row in (points[np.linalg.norm(points, axis=1) < 300] + 700).tolist()]
    domain = {"shape": "disk" if dim == 2 else "ball", "radius": 900, "core": 100, "spacing": 10}
    path = save_text([["time", *(f"{axis} (um)" for axis in "xyz"[:dim])], *rows])
    data = read(path, dim=dim, domain=domain, fit__bin=50)[1][""]
    assert data.value == pytest.approx([20_000 / 600**dim] * 4, rel=0.1)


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
    for time, message in (("28/02/2024 9:00", "the year first"), (45350.5, "spreadsheet's dates")):
        with pytest.raises(InputError, match=message):
            read(save_text(tidy(time=lambda t, x, time=time: time)))


DAYS = by_time("position (um)", lambda t: str(t // 24))
WIDE = by_time("position")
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
    assert_clean(read(save_text(spread)), "3 columns hold no densities")
    assert_clean(
        read(save_text([[*TIDY, "distance (um)"], *([*r, 5] for r in ROWS)])),
        "and not 'distance (um)'",
    )
    hashed = [["sample", *TIDY], *([name, *r] for name in ("WT", "#12") for r in ROWS)]
    assert_clean(read(save_text(hashed)), "15 rows begin with #")
    assert "count up in ones" in read(save_text(by_time("x", lambda t: f"T{t // 24}")))[2][0]
    counted = tidy(["Position T (h)", *TIDY[1:]], lambda t, x: t // 24)
    assert "and remove the column's unit" in read(save_text(counted))[2][0]


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("block", [["# control"], *tidy(), ["# drug"], *tidy()]),
        ("block", [*WIDE, *WIDE]),
        ("group", [["", "control", "", "", "drug", "", ""], *([*r, *r[1:]] for r in WIDE)]),
        (
            "group",
            [
                ["x", *(f"{t} h ({k})" for k in "AB" for t in TIMES)],
                *([*r, *r[1:]] for r in WIDE[1:]),
            ],
        ),
    ],
)
def test_tables_beside_or_under_each_other(name, rows):
    assert [f"'{name}' seems to separate" in text for text in read(save_text(rows))[2]] == [True]
    conditions = read(save_text(rows), fit__conditions=name)[1].values()
    assert [rows_of(data).tolist() for data in conditions] == [ROWS] * 2


def test_wells_of_cells_are_kept_apart():
    def cells(header, row):
        spots = [
            (w, f, x, y)
            for w in (0, 1)
            for f in range(3)
            for x in range(25, 1900, 50)
            for y in (50, 150)
        ]
        return save_text([header.split(","), *(row(*spot) for spot in spots)])

    keys = {"fit__frame_interval": 12, "fit__pixel": 1, "fit__bin": 950}
    path = cells("well_id,X,Y,Ch,Slice,Frame", lambda w, f, x, y: [w, x, y + 9000 * w, 1, 1, f + 1])
    data = read(path, **keys)[1][""]
    assert set(data.time) == {0, 12, 24} and len(set(data.replicate)) == 2
    assert data.value == pytest.approx([1 / 2500] * 12, rel=0.05)
    header = "ImageNumber,Metadata_Well,Location_Center_X,Location_Center_Y"
    with pytest.raises(InputError, match="may run over several wells"):
        read(cells(header, lambda w, f, x, y: [2 * f + w, w, x, y]), **keys)


def test_close_times_stay_apart_if_their_positions_differ():
    rows = tidy(time=lambda t, x: {24: 2}.get(t, t))
    rows[1:] = [[t, x + t, rho] for t, x, rho in rows[1:]]
    assert set(read(save_text(rows))[1][""].time) == {0, 2, 48}


def test_dated_wells_count_from_their_own_starts():
    later = save_book(a=tidy(time=lambda t, x: stamp(t + 168, 0)))
    _, conditions, warnings = read(save_text(tidy(time=lambda t, x: stamp(t, 0))), later)
    assert set(conditions[""].time) == {0, 24, 48} and "different dates" in warnings[0]


def test_widths_side_by_side():
    data = read(save_text([["day", "width 1", "width 2"], [0, 9, 7], [1, 5, 3]]))[1][""]
    assert sorted(data.value) == [3, 5, 7, 9] and len(set(data.replicate)) == 2
