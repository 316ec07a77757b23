"""From the cells of a cohort's table to the values that a case file would hold."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from meshes import InputError

from .. import units
from ..model.treatment import DAYS
from ..tables.dates import is_year_last, readings, unsettled
from ..tables.keyed import KeyedTable
from ..tables.numbers import is_date, is_number, seconds, value_of, with_unit
from ..tables.values import DATES, Cells, check_decimal_mark
from ..units import Scale
from .dates import written

MOMENTS = "time", "start", "times"
_FILES = "segmentation", "brain", "white", "grey", "mask", "dose_map"
_TEXTS = "patient", "same_as", "kind"
_COUNTS = "fractions", "doses", "cycles"
_SHARES = "threshold", "core_density", "oedema_density"
_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def _file(table: KeyedTable, text: str) -> str:
    path = table.sheet.path.parent / os.path.expanduser(text)
    if not os.path.exists(path):
        raise InputError(f"There is no file {path}. Paths are relative to the table.")
    return str(path.resolve())


def _entries(text: str) -> list[str]:
    """Of a list such as "1, 3", "[1 3]" or "necrotic core; enhancing"."""
    parts = [part.strip(" '\"") for part in re.split(r"[,;+]", text.strip("[]"))]
    words = [word for part in parts for word in part.split()]
    spaced = all(is_number(word) or is_date(word) or is_year_last(word) for word in words)
    return words if spaced else [*filter(None, parts)]


def _quantity(text: str, unit: str) -> float | str:
    """A unit in the cell goes before the heading's."""
    digits, own = with_unit(text)
    if not is_number(digits):
        return text
    return f"{value_of(digits)!r} {own or unit}" if own or unit else value_of(digits)


def _moment(text: str, unit: str, scale: Scale) -> float | str:
    """A date as a case writes it, or else a time in the case's unit."""
    if is_date(text) and (elapsed := seconds(text)):
        return written(datetime.min + timedelta(days=-1, seconds=elapsed))
    if is_year_last(text):
        raise InputError(unsettled(text))
    if not is_number(with_unit(text)[0]):
        raise InputError(f"'{text}' is no time. Write a number, or a date such as 2026-03-02.")
    if unit != DATES:
        time = scale.convert(_quantity(text, unit), units.TIME)
        if abs(time) < scale.convert("100 years", units.TIME):
            return time
    raise InputError(f"'{text}' seems to be a date. Write it as in 2026-03-02.")


def _times(table: KeyedTable, text: str, scale: Scale) -> list[float | str]:
    if re.search(r"\d,\d", text) and (table.sheet.delimiter != "," or re.search("[ ;]", text)):
        raise InputError(f"'{text}' may hold decimal commas. Write a list as in 20.5, 21.5.")
    return [_moment(entry, table.units["times"], scale) for entry in _entries(text)]


def _weekdays(text: str) -> bool | list[str]:
    """Of "yes", "mon, thu" or "mon-fri"."""
    text = text.casefold().removesuffix(".0")
    if (run := re.fullmatch(r"(\w+) ?(?:[-–]|to) ?(\w+)", text)) and {*run.groups()} <= {*DAYS}:
        first, last = map(DAYS.index, run.groups())
        return [DAYS[(first + k) % 7] for k in range((last - first) % 7 + 1)]
    return _FLAGS.get(text, re.split(r"[,;+ ]+", text))


def _value(table: KeyedTable, key: str, text: str, scale: Scale) -> Any:
    unit = table.units[key]
    if key in _TEXTS:
        return text
    if key in _FILES:
        return _file(table, text)
    if key == "times":
        return _times(table, text, scale)
    if key in MOMENTS:
        return _moment(text, unit, scale)
    if key == "weekdays":
        return _weekdays(text)
    if key.endswith("labels"):
        return [_whole(entry) for entry in _entries(text)]
    if key in _SHARES and is_number(digits := text.removesuffix("%").strip()):
        return value_of(digits) / (100 if "%" in text + unit else 1)
    return _whole(text) if key in _COUNTS else _quantity(text, unit)


def _whole(text: str) -> int | str:
    return int(value_of(text)) if is_number(text) and value_of(text).is_integer() else text


def values_of(
    table: KeyedTable, cells: Mapping[str, str], scale: Scale
) -> tuple[dict[str, Any], list[str]]:
    """Of one row, by key; and a complaint for each cell that has none."""
    values = {}
    faults = []
    for key, text in cells.items():
        try:
            values[key] = _value(table, key, text, scale)
        except InputError as error:
            faults.append(f"{key}: {error}")
    return values, faults


def settled(table: KeyedTable) -> KeyedTable:
    """With the year first in its dates, if they tell their order. Unclear numbers are refused."""
    columns = []
    for key in table.units:
        if key not in (*_TEXTS, *_FILES, "times") and not key.endswith("labels"):
            lines = np.array([line for line, _ in table.rows])
            columns.append(Cells([row.get(key, "") for _, row in table.rows], lines, lines))
    table.warnings.extend(check_decimal_mark(table.sheet, columns))
    for size in ("volume", "diameter"):
        if table.units.get(size) and table.units.get(f"core_{size}") == "":
            raise InputError(
                f"{table.sheet.title}: the heading of the {size} has a unit, and that of the "
                "core's has none. Give it one."
            )
    moments = {row[key] for _, row in table.rows for key in MOMENTS if key in row}
    parts = {text: [text] if is_year_last(text) else _entries(text) for text in moments}
    ways = readings(part for own in parts.values() for part in own)
    if len(ways) != 1:
        return table
    dated = {
        text: "; ".join(ways[0].get(part, part) for part in own)
        for text, own in parts.items()
        if ways[0].keys() & own
    }
    rows = [
        (line, row | {key: dated[row[key]] for key in MOMENTS if row.get(key) in dated})
        for line, row in table.rows
    ]
    return replace(table, rows=rows)


def _time_units(table: KeyedTable, key: str) -> set[str]:
    """Those of a column's numbers. The empty one stands for a number that has none."""
    entries = (entry for _, row in table.rows if key in row for entry in _entries(row[key]))
    stated = [with_unit(entry) for entry in entries]
    return {own or table.units[key] for digits, own in stated if is_number(digits)}


def check_clocks(tables: Sequence[KeyedTable], scale: Scale) -> None:
    """The visits come first. They need times, and all times must be in a unit that is clear."""
    visits = tables[0]
    if not visits.units.keys() & {"time", "segmentation"}:
        unused = f" These are not used: {', '.join(visits.unused)}." if visits.unused else ""
        raise InputError(
            f"{visits.sheet.title}: no column has the visits' times. Head it time, date, or with "
            f"a unit such as week.{unused}"
        )
    columns = [
        (table, key, _time_units(table, key))
        for table in tables
        for key in MOMENTS
        if key in table.units
    ]
    for (table, key, own), (*_, others) in itertools.permutations(columns, 2):
        for unit in sorted(others) if "" in own else ():
            if units.is_unit(unit, units.TIME) and scale.factor(unit, units.TIME) != 1:
                raise InputError(
                    f"{table.sheet.title}: the {key} has no unit, though other times are in "
                    f"{unit}. Give it one, as in the heading '{key} ({unit})'."
                )


def files_in(table: KeyedTable) -> set[Path]:
    """Each that a cell names, whether it is there or not, both as written and in full."""
    texts = {row[key] for _, row in table.rows for key in _FILES if key in row}
    paths = {table.sheet.path.parent / os.path.expanduser(text) for text in texts}
    return paths | {Path(os.path.realpath(path)) for path in paths}
