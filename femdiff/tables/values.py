"""The numbers in a column of cells, with their unit."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..notices import Notice, notice
from .dates import is_year_last, readings, unsettled
from .numbers import is_blank, is_date, is_number, seconds, value_of, with_unit
from .sheets import Row, Sheet

_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
DATES = "dates"  # the unit of a column of dates, whose values are seconds since the year 1


class Cells(NamedTuple):
    """The `texts` of some cells, the `lines` and `columns` that they stand in, and any `unit`."""

    texts: list[str]
    lines: Array
    columns: Array
    unit: str = ""

    @classmethod
    def of(cls, rows: Sequence[Row], columns: Sequence[int], unit: str = "") -> "Cells":
        """Column after column."""
        lines = np.tile(np.array([row.line for row in rows], np.int32), len(columns))
        places = np.repeat(np.array(columns, np.int32), len(rows))
        return cls([row[j] for j in columns for row in rows], lines, places, unit)

    def place(self, sheet: Sheet, text: str) -> str:
        return f"{sheet.title}, line {self.lines[self.texts.index(text)]}"


def _distinct(texts: Iterable[str]) -> list[str]:
    return [text for text in dict.fromkeys(texts) if not is_blank(text)]


def _grouped_beside_hundreds(numbers: Sequence[str]) -> str | None:
    """As in 925, 975, 1.025: a point that would make the largest numbers the smallest."""
    marked = [text for text in numbers if "." in text]
    if not (marked and all(map(_GROUPED.fullmatch, marked))):
        return None
    whole = max((value_of(text) for text in numbers if "." not in text), default=0)
    return marked[0] if 100 <= whole < 1000 and max(map(value_of, marked)) < whole / 10 else None


def check_decimal_mark(sheet: Sheet, columns: Sequence[Cells]) -> list[Notice]:
    """Refuse a table in which a comma or a point might separate thousands, or warn of that."""
    marked: dict[str, list[tuple[Cells, str, str]]] = {",": [], ".": []}
    unsure = []
    warnings = []
    for cells in columns:
        numbers = {n: t for t in _distinct(cells.texts) if is_number(n := with_unit(t)[0])}
        for mark, own in marked.items():
            with_mark = [digits for digits in numbers if mark in digits]
            grouped = next(filter(_GROUPED.fullmatch, with_mark), None)
            plain = next((digits for digits in with_mark if not _GROUPED.fullmatch(digits)), None)
            own += [(cells, numbers[digits], digits) for digits in (grouped, plain) if digits]
        if digits := _grouped_beside_hundreds(list(numbers)):
            place = cells.place(sheet, numbers[digits])
            warnings.append(notice("thousands-point", place=place, text=digits))
    commas, points = marked.values()
    if commas and points:
        unsure += [each for each in commas + points if _GROUPED.fullmatch(each[2])]
    elif sheet.delimiter != ";" and all(_GROUPED.fullmatch(digits) for *_, digits in commas):
        unsure += commas
    for cells, text, _ in unsure[:1]:
        raise InputError(
            f"{cells.place(sheet, text)}: '{text}' may hold a thousands separator. Write all "
            "numbers with a decimal point and no separator."
        )
    return warnings


def _moments(sheet: Sheet, cells: Cells, texts: list[str]) -> tuple[dict[str, float], str]:
    ways = readings(texts)
    one_day = len({text.split()[0] for text in texts}) == 1
    if not ways or (len(ways) > 1 and not one_day):
        text = next(filter(is_year_last, texts))
        raise InputError(f"{cells.place(sheet, text)}: {unsettled(text)}")
    dates = {text: ways[0].get(text, text) for text in texts}
    dated = is_date(dates[texts[0]])
    values = {}
    for text, date in dates.items():
        value = 0.0 if text == "0" and not dated else seconds(date)
        if value is None or is_date(date) != dated:
            raise InputError(
                f"{cells.place(sheet, text)}: time is '{text}', unlike '{texts[0]}'. Write all "
                "times alike."
            )
        values[text] = value
    return values, DATES if dated else "s"


def _quantities(
    sheet: Sheet, name: str, cells: Cells, texts: list[str]
) -> tuple[dict[str, float], str]:
    """A cell's own unit goes before its heading's. A percentage in a cell becomes a fraction."""
    values = {}
    first: dict[str, str] = {}  # by each unit
    for text in texts:
        digits, unit = with_unit(text)
        if not is_number(digits) or math.isinf(value := value_of(digits)):
            dated = name == "time" and re.search(r"\d\D+\d+\D+\d|\b\d{4}\b", text)
            form = "the year first, as in 2024-03-01" if dated else "a plain number, such as 1234.5"
            raise InputError(f"{cells.place(sheet, text)}: {name} is '{text}'. Write {form}.")
        values[text] = value / 100 if unit == "%" else value
        if unit or (value and cells.unit):
            first.setdefault(unit or cells.unit, text)
    if any(text.endswith("%") for text in texts):
        scale = 100 if cells.unit == "%" else 1
        values = {text: v if text.endswith("%") else v / scale for text, v in values.items()}
        first = {"": first.pop("%"), **first}
    (unit, text), *others = first.items() or [(cells.unit, "")]
    if others:
        raise InputError(
            f"{cells.place(sheet, others[0][1])}: {name} is '{others[0][1]}', in another unit than "
            f"'{text}'. Use one."
        )
    return values, unit


def values_of(sheet: Sheet, name: str, cells: Cells) -> tuple[Array, str]:
    """With NaN for a blank or a spreadsheet's error; and their unit."""
    texts = _distinct(cells.texts)
    start = [text for text in texts[:2] if text != "0"][:1]
    if name == "time" and start and (seconds(start[0]) is not None or is_year_last(start[0])):
        values, unit = _moments(sheet, cells, texts)
    else:
        values, unit = _quantities(sheet, name, cells, texts)
    return np.array([values.get(text, math.nan) for text in cells.texts]), unit
