"""The conditions and replicates in an assay's tables are kept apart."""

import pytest

from femdiff import InputError
from tests.femdiff.inference.tables import (
    ROWS,
    TIDY,
    TIMES,
    WIDE,
    assert_clean,
    by_time,
    read,
    rows_of,
    save_book,
    save_text,
    stamp,
    tidy,
)


def test_sheets_and_files_are_chosen_or_become_conditions():
    book = save_book(control=tidy(), drug=by_time("x"))
    with pytest.raises(InputError, match="the sheets 'control', 'drug'"):
        read(book)
    assert_clean(read(book, fit__sheet="Drug"))
    assert list(read(book, fit__conditions="sheet")[1]) == ["control", "drug"]
    both = save_text(tidy()), save_book(only=tidy())
    assert list(read(*both, fit__conditions="file")[1]) == ["t.csv", "t.xlsx"]
    assert len(set(read(*both)[1][""].replicate)) == 2


@pytest.mark.parametrize("name", ["treatment", "dose", "Plate ID", "Well"])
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


def test_any_other_column_that_parts_the_rows_is_named_and_splits_nothing():
    rows = [[*row, name] for name in ("left", "right") for row in ROWS]
    _, conditions, (warning,) = read(save_text([[*TIDY, "Label"], *rows]))
    assert len(set(conditions[""].replicate)) == 1 and "'Label' may separate" in warning


def test_replicates_side_by_side():
    rows = [[*TIDY[:2], "density 1", "density 2"], *([*row, 1 - row[2]] for row in ROWS)]
    data = read(save_text(rows))[1][""]
    means = [data.value[data.position == x].mean() for x in set(data.position)]
    assert len(set(data.replicate)) == 2 and means == pytest.approx([0.5] * 5)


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


def test_dated_wells_count_from_their_own_starts():
    later = save_book(a=tidy(time=lambda t, x: stamp(t + 168, 0)))
    _, conditions, warnings = read(save_text(tidy(time=lambda t, x: stamp(t, 0))), later)
    assert set(conditions[""].time) == {0, 24, 48} and "different dates" in warnings[0]


def test_widths_side_by_side():
    data = read(save_text([["day", "width 1", "width 2"], [0, 9, 7], [1, 5, 3]]))[1][""]
    assert sorted(data.value) == [3, 5, 7, 9] and len(set(data.replicate)) == 2
