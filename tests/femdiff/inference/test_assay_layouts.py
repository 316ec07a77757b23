"""Every number of a table is used or named, in the layouts of real programs."""

import datetime
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import femdiff
from femdiff import InputError, read_case
from femdiff.inference.assays.observations import read_observations
from tests.assays import CASE
from tests.femdiff.inference.tables import (
    ROWS,
    TIDY,
    WAYS,
    WIDE,
    assert_clean,
    by_position,
    codes,
    read,
    rows_of,
    save_book,
    save_text,
    tidy,
    understood,
)
from tests.helpers import cli, summary, write

WIDTHS = [[0, 800, 810], [6, 690, 660], [12, 600, 540], [18, 520, 450]]
CELLS = [(t, x, y) for t in (0, 12) for x in range(25, 1900, 50 - 2 * t) for y in (50, 150, 250)]


def assert_widths(found, wells=2):
    (data,) = found.conditions.values()
    expected = sorted([t, 0, w] for t, *widths in WIDTHS for w in widths[:wells])
    assert found.kind == "width" and rows_of(data).tolist() == expected
    assert len(set(data.replicate)) == wells


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "header",
    [
        [["Time (h)", "Wound width (µm)", ""]],
        [["Time (h)", "Wound width (µm)", ""], ["", 1, 2]],
        [["", "Wound width (µm)", ""], ["Time (h)", "A1", "B12"]],
        [["Metric: Wound Width (µm)"], ["Passage: 1"], ["Elapsed", ": A1", ": A2"]],
    ],
)
def test_wells_under_one_heading_or_title(header, way):
    found = understood(WAYS[way]([*header, *WIDTHS]))
    assert_widths(found)
    assert not found.warnings and not found.tables[0]["left_out"].keys() - {"line 1"}


def test_a_plate_imagers_dates_tell_the_unit_and_its_errors_are_left_out():
    rows = [
        [f"2/3/2025 {(1 + t) % 12}:30:00 {'AP'[t > 10]}M", 60 * t, *widths, 3.5]
        for t, *widths in WIDTHS
    ]
    header = [["Metric: Wound Width (µm)"], ["Date Time", "Elapsed", "A1", "A2", "A2 (Std Err)"]]
    found = understood(save_text([*header, *rows], "\t"))
    assert_widths(found)
    assert found.tables[0]["left_out"] == {"column E ('A2 (Std Err)')": 4} and not found.warnings
    bare = save_text([["time", "left", "right"], *WIDTHS])
    with pytest.raises(InputError, match=r"radii of wells, say so with fit\.measured"):
        understood(bare)
    assert "'group' seems to separate" in understood(bare, measured="width").warnings[0]


def test_the_names_of_wells_span_too_and_a_plates_temperature_is_no_well():
    rows = [["Wound width (um)"], ["Time", "control", "", "drug", ""], *(w + w[1:] for w in WIDTHS)]
    found = understood(save_text(rows), conditions="group")
    assert [len(set(data.replicate)) for data in found.conditions.values()] == [2, 2]
    warm = [["Width [µm]"], ["Time", "A1", "A2", "T° Read"], *([*row, 37] for row in WIDTHS)]
    assert_widths(understood(save_text(warm)))
    assert_widths(understood(pd.read_csv(save_text([["Time", "Width", ""], *WIDTHS]))))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([["well", "0 h", "6 h"], ["A1", 800, 700], ["A2", 810, 690]], "turn the table"),
        ([["x", "", "0 h", "", "", "6 h", ""], *([*r, *r[1:]] for r in WIDE[1:])], "centred"),
        ([WIDE[0] * 2, *([*r, r[0] + 5, *r[1:]] for r in WIDE[1:])], "A and E are headed alike"),
        ([*WIDE, ["position", 60, 72, 84], *WIDE[1:]], "line 7: this header differs"),
        ([*tidy(), *tidy(density=lambda rho: rho / 20)[1:]], "repeat 2 has 0.05 times"),
    ],
)
def test_what_would_be_misread_is_refused(rows, cause):
    with pytest.raises(InputError, match=cause):
        understood(save_text(rows))


def test_a_title_does_not_turn_positions_into_wells():
    assert_clean(read(save_text([["Radius (um)"], *by_position("time")])))


def test_widths_by_frame():
    rows = [[k, f"gap-{k}.tif", 9.5 * k, row[1]] for k, row in enumerate(WIDTHS, 1)]
    path = save_text([[" ", "Label", "Area %", "Width µm"], *rows], encoding="cp1252")
    assert_widths(understood(path, frame_interval=6), wells=1)
    with pytest.raises(InputError, match=r"counts frames\. Give the time between two"):
        understood(path)


@pytest.mark.parametrize("way", ["plain", "German", "workbook"])
def test_cells_side_by_side_or_under_captions(way):
    keys = {"pixel": 1, "bin": 475}
    expected = rows_of(understood(save_text([["time", "x", "y"], *CELLS]), **keys).conditions[""])
    first, second = ([[x, y] for t, x, y in CELLS if t == time] for time in (0, 12))
    pairs = itertools.zip_longest(first, second, fillvalue=["", ""])
    beside = [
        ["t = 0 h", "", "", "12 h", ""],
        [*"xy", "", *"xy"],
        *([*a, "", *b] for a, b in pairs),
    ]
    below = [["0 h", ""], [*"xy"], *first, ["t = 12 h", ""], [*"xy"], *second]
    for rows in beside, below:
        found = understood(WAYS[way](rows), **keys)
        assert np.array_equal(rows_of(found.conditions[""]), expected)
        assert not (found.warnings or found.tables[0]["left_out"])
    with pytest.raises(InputError, match="one lacks a column or a time that another has"):
        understood(save_text([row[:-1] for row in beside]), **keys)
    with pytest.raises(InputError, match="no time stands above the header"):
        understood(save_text([*below, ["later", ""], [*"xy"], *second]), **keys)


def test_only_a_label_of_wells_splits_cells():
    binned = {"pixel": 1, "bin": 475, "field_width": 300}

    def densities(name, labels, **keys):
        rows = [[*cell, label] for cell, label in zip(CELLS, itertools.cycle(labels))]
        found = understood(save_text([["time", "x", "y", name], *rows]), **binned, **keys)
        return found.conditions[""].value.mean(), codes(found.warnings)

    whole = densities("note", [""])[0]
    assert densities("MAX_INTENSITY_CH1", [255, 255, 255, 254]) == (whole, [])
    assert densities("Mean intensity in well", [0, 255]) == (whole, [])
    assert densities("GFP", [0, 255]) == (whole, ["unsplit-column"])
    assert densities("phase", ["G1", "G2"]) == (whole, ["unsplit-column"])
    assert densities("GFP", [0, 255], replicates=[]) == (whole, [])
    for name, labels, keys in (
        ("Well", [1, 2], {}),
        ("where", ["A1", "A2"], {}),
        ("GFP", [0, 255], {"replicates": "gfp"}),
    ):
        assert densities(name, labels, **keys) == (pytest.approx(whole / 2), [])


def test_wells_that_are_each_counted_once_are_not_summed():
    rows = [[*cell, f"{cell[0]}-{k}"] for k in (1, 2, 3) for cell in CELLS]
    apart, one = (
        understood(save_text(table), pixel=1, bin=475).conditions[""].value.mean()
        for table in ([["time", "x", "y", "well"], *rows], [["time", "x", "y"], *CELLS])
    )
    assert apart == pytest.approx(one)


def test_a_repeated_block_is_named_or_refused():
    def beside(factor):
        return save_text(
            [[*WIDE[0], *WIDE[0][1:]], *([*r, *np.multiply(r[1:], factor)] for r in WIDE[1:])]
        )

    assert codes(understood(beside(0.9)).warnings) == ["pooled-experiments"]
    assert not understood(beside(0.9), replicates="block").warnings
    with pytest.raises(InputError, match="If those are standard deviations"):
        understood(beside(0.05))
    assert_clean(read(Path("t.csv"), fit__leave_out="E:G"))
    assert_clean(read(Path("t.csv"), fit__leave_out=["E to G"]))  # as the warning has it
    with pytest.raises(
        InputError, match=r"has no column 'Q'\. Give a heading, or letters from A to G"
    ):
        read(Path("t.csv"), fit__leave_out="Q")


def test_a_header_that_comes_back_within_one_experiment_splits_nothing():
    assert_clean(read(save_text([TIDY, *ROWS[:5], TIDY, *ROWS[5:]])))
    head = ["time", "x", "y"]
    whole, paged = (
        rows_of(understood(save_text(rows), pixel=1).conditions[""])
        for rows in ([head, *CELLS], [head, *CELLS[:50], head, *CELLS[50:]])
    )
    assert np.array_equal(whole, paged)


def test_a_row_of_data_is_no_header_and_keys_state_the_layout():
    with pytest.raises(InputError, match="no header, and so no times"):
        understood(save_text([[x, *np.sqrt(own)] for x, *own in WIDE[1:]]), across="time")
    assert_clean(read(save_text(WIDE[1:]), fit__headings=["position", "0 h", "24 h", "48 h"]))
    odd = save_text([["old", "", ""], *ROWS[:4], ["a", "b", "c"], *ROWS])
    assert_clean(read(odd, fit__headings=TIDY, fit__header_line=6))
    assert_clean(read(save_text([["a", "b", "c"], *ROWS]), fit__headings=TIDY))
    assert_clean(
        read(save_text([["a", "b", "c"], *ROWS[:4], *tidy()])), "left out though they hold"
    )
    unheaded = [["", *TIDY], *([0.5, *row] for row in ROWS)]
    assert_clean(read(save_text(unheaded)), "the numbers in column A were left out")


def stamps(form):
    start = datetime.datetime(2024, 2, 11, 9)
    return tidy(time=lambda t, x: format(start + datetime.timedelta(hours=t), form))


@pytest.mark.parametrize(
    "form", ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y", "%d-%b-%Y", "%b %d, %Y"]
)
def test_dates_that_settle_their_order(form):
    assert_clean(read(save_text(stamps(form), ";")))


def test_dates_that_do_not_are_refused():
    with pytest.raises(
        InputError, match="line 2: '11/02/2024' may have its day or its month first"
    ):
        read(save_text(stamps("%d/%m/%Y")[:11]))


def test_a_point_among_hundreds_is_named():
    rows = tidy(position=lambda x: f"{x:_}".replace("_", "."))
    assert codes(read(save_text(rows))[2]) == ["thousands-point"]
    rows[1][2] = "0,0625"
    with pytest.raises(InputError, match=r"'1\.250' may hold a thousands separator"):
        read(save_book(data=rows))


def test_a_dataframe_is_read_in_any_shape():
    frame = pd.DataFrame(ROWS, columns=TIDY)
    timed = frame.assign(time=pd.to_timedelta(frame.time, "h"))
    wide = frame.pivot(index="position", columns="time", values="density")
    for each in (frame, frame[::-1], timed, frame.set_index(TIDY[:2]), wide, wide.T):
        assert_clean(understood(each)[:3])
    frame.loc[len(frame)] = [72, 50, np.nan]
    assert_clean(understood(frame)[:3], "blank cell")
    assert len(set(understood([wide, timed]).conditions[""].replicate)) == 2
    with pytest.raises(InputError, match="a path or a pandas DataFrame, not ndarray"):
        understood([np.array(ROWS)])


def test_a_table_past_the_limit_is_refused_at_once(monkeypatch):
    with open("big.csv", "w") as file:
        file.truncate(51_000_000)
    with pytest.raises(InputError, match=r"holds 51 MB, and the limit for a table .* is 50 MB"):
        read(Path("big.csv"))
    book = save_book(data=[TIDY, *ROWS * 100])
    monkeypatch.setenv("FEMDIFF_MAX_TABLE", str(2e-6 * book.stat().st_size))
    with pytest.raises(InputError, match="FEMDIFF_MAX_TABLE"):
        read(book)


@pytest.mark.slow
def test_check_and_the_fit_show_what_was_read_and_the_tidy_table_reads_alike():
    rows = [[*row, well, drug, 7] for drug in ("no", "=yes") for well in "AB" for row in ROWS]
    path = save_text([["Passage", 3], ["time (h)", *TIDY[1:], "well", "drug", "area"], *rows])
    keys = "fit.conditions=drug", "model.capacity=1", "fit.free=diffusivity"
    command = write("c.toml", CASE), "--data", path, *(f"--set={key}" for key in keys)
    printed = " ".join(cli("check", *command, ranks=2).stdout.split())
    for text in (
        "a row for each measurement, under the header in line 2",
        "time column A, in h position column B, in um (assumed)",
        "conditions no, =yes wells in all 2, told apart by drug, well",
        "numbers left out 60 in column F ('area'); 1 in line 1",
    ):
        assert text in printed
    again = understood("results/c-check/tidy.csv", conditions="drug")
    assert [rows_of(data).tolist() for data in again.conditions.values()] == [sorted(ROWS * 2)] * 2
    assert not (again.warnings or again.tables[0]["left_out"])
    case = read_case(
        "c.toml", {"model.capacity": 1, "fit.free": "diffusivity", "output.report": True}
    )
    femdiff.fit(case, pd.read_csv(path, header=1)[:15], "out")
    assert summary("out")["tables"][0]["left_out"] == {"column F ('area')": 15}
    femdiff.check(case, "out", data=pd.read_csv(path, header=1)[:15])
    assert summary("out")["finished"]
    assert "What was read from DataFrame" in Path("out/report.html").read_text()


@pytest.mark.parametrize(("heading", "factor"), [("radius (mm)", 1e3), ("diameter (um)", 0.5)])
def test_the_deviation_of_a_size_is_converted_with_it(heading, factor):
    sizes = [[t, 200 + 10 * t, 5 + t] for t in (0, 6, 12, 18)]
    rows = [[t, size / factor, sd / factor] for t, size, sd in sizes]
    files = [save_text([["time", heading, "sd"], *rows]).rename("other.csv")]
    files.append(save_text([["time", "radius (um)", "sd"], *sizes]))
    keys = {"fit.weighted": True, "domain": {"shape": "disk", "radius": 900, "spacing": 30}}
    [data] = read_observations(files, read_case(write("c.toml", CASE), keys), 2).conditions.values()
    assert data.weight[:4] == pytest.approx(data.weight[4:])
