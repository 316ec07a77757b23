"""One set of measurements, and the ways in which people lay it out and save it."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from femdiff import read_case
from femdiff.inference.assays.observations import read_observations
from femdiff.tables.sheets import sources_of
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
    return read_observations(paths, case, dim)[:3]


def rows_of(data):
    return np.array(sorted(zip(data.time, data.position, data.value, strict=True)))


def assert_clean(found, warned=None):
    kind, conditions, warnings = found
    rows = rows_of(conditions[""])
    rows[:, 0] -= rows[0, 0]
    assert kind == "profile" and rows == pytest.approx(np.array(ROWS), abs=1e-9)
    assert [warned in text for text in warnings] == [True] if warned else warnings == []


WIDE = by_time("position")


def understood(source, **keys):
    case = read_case(write("c.toml", CASE), {f"fit.{key}": value for key, value in keys.items()})
    return read_observations(sources_of(source), case, 2)


def codes(warnings):
    return [text.rpartition("[")[2][:-1] for text in warnings]
