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
