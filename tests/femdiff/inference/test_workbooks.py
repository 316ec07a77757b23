"""A workbook is read as it shows, whichever program saved it."""

import zipfile
from pathlib import Path

import openpyxl
import pytest

from femdiff import InputError
from femdiff.tables.columns import read_table
from femdiff.tables.sheets import sheets_of
from tests.femdiff.inference.tables import ROWS, TIDY, WIDE, assert_clean, read, save_book, tidy
from tests.workbooks import save_ods, save_xls


def changed(rows, change):
    book = openpyxl.load_workbook(save_book(data=rows))
    change(book)
    book.save("t.xlsx")
    return Path("t.xlsx")


@pytest.mark.parametrize(
    ("time", "code"),
    [
        (lambda t: t / 24, '0.0" days"'),
        (lambda t: t / 24, '"Day "0'),
        (lambda t: 60 * t, r"#,##0\ \m\i\n;[Red]\-0"),
        (lambda t: t, '0" hpi"'),
        (lambda t: t / 24, "[h]:mm"),
        (lambda t: t / 24, "h:mm:ss"),
    ],
)
def test_a_number_format_gives_its_unit(time, code):
    def show(book):
        for row in book["data"].iter_rows(min_row=4):
            row[1].number_format, row[3].number_format = code, "0.0%"

    assert_clean(read(changed(tidy(time=lambda t, x: time(t)), show)))
    rows = [TIDY, *([(time(t), code), x, (rho, "0%")] for t, x, rho in ROWS)]
    assert_clean(read(save_xls(rows)))


@pytest.mark.slow
def test_hidden_sheets_rows_and_columns_are_not_read_and_are_named():
    def hide(book):
        book.copy_worksheet(book["data"]).title = "old"
        book["old"].sheet_state = "hidden"
        book["old"]["D4"] = 0.9
        book.move_sheet("old", -2)

    path = changed(tidy(), hide)
    assert_clean(read(path))
    assert read_table(path, ["position", "density"]).columns["density"][0] == ROWS[0][2]
    assert read(path, fit__sheet="old")[1][""].value[0] == 0.9
    with pytest.raises(InputError, match="the sheets 'a' and 'b' each hold such a table"):
        read_table(save_book(a=tidy(), b=tidy()), ["position", "density"])

    def filtered(book):
        book["data"].row_dimensions[19].hidden = True
        book["data"].column_dimensions["E"].hidden = True

    path = changed([[*TIDY, "density"], *([*row, 9] for row in [*ROWS, [1, 2, 3]])], filtered)
    assert_clean(read(path), "19 numbers are in hidden rows or columns")
    with pytest.raises(InputError, match="hidden rows or columns"):
        read_table(path, ["position", "density"])


def test_an_open_document_gives_durations_units_and_repeats():
    hours = [("time", f"PT{t}H00M00S", f"{t}:00:00") for t in (0, 24, 48)]
    rows = [
        ["position", *hours],
        *([("float", x / 1000, f"{x / 1000:.1f} mm"), *own] for x, *own in WIDE[1:]),
    ]
    assert_clean(read(save_ods(data=rows, hidden=tidy())))
    cells = [
        ("percentage", 0.455, "46%"),
        ("date", "2024-02-28T09:30:00", "28.2."),
        1.025,
        1.025,
        7,
    ]
    (sheet,) = sheets_of(save_ods(data=[cells, cells]))
    assert [row.cells for row in sheet.rows] == [
        ("45.5%", "2024-02-28 09:30:00", "1.0250", "1.0250", "7")
    ] * 2


def test_a_workbook_with_damaged_styles_still_gives_its_values():
    with zipfile.ZipFile(save_book(data=tidy())) as old, zipfile.ZipFile("odd.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"gray125", b"odd"))
    assert_clean(read(Path("odd.xlsx")), "only its values could be read")
