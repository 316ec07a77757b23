"""From the cells of a cohort's table to the values that a case file would hold."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from meshes import InputError

from .. import units
from ..tables.dates import is_year_last, readings, unsettled
from ..tables.keyed import KeyedTable
from ..tables.numbers import is_date, is_number, seconds, value_of, with_unit
from ..tables.values import Cells, check_decimal_mark
from ..units import Scale
from .dates import written

MOMENTS = "time", "start", "times"
_FILES = "segmentation", "brain", "white", "grey", "mask", "dose_map"
_TEXTS = "patient", "same_as", "kind"
_COUNTS = "fractions", "doses", "cycles"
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
    spaced = all(is_number(word) or is_date(word) for word in words)
    return words if spaced else [*filter(None, parts)]


def _quantity(text: str, unit: str) -> float | str:
    """A unit in the cell goes before the heading's."""
    digits, own = with_unit(text)
    if not is_number(digits):
        return text
    if (own or unit) == "%":
        return value_of(digits) / 100
    return f"{value_of(digits)!r} {own or unit}" if own or unit else value_of(digits)


def _moment(text: str, unit: str, scale: Scale) -> float | str:
    """A date as a case writes it, or else a time in the case's unit."""
    if is_date(text) and (elapsed := seconds(text)):
        return written(datetime.min + timedelta(days=-1, seconds=elapsed))
    if is_year_last(text):
        raise InputError(unsettled(text))
    if not is_number(with_unit(text)[0]):
        raise InputError(f"'{text}' is no time. Write a number, or a date such as 2026-03-02.")
    return scale.convert(_quantity(text, unit), units.TIME)


def _value(table: KeyedTable, key: str, text: str, scale: Scale) -> Any:
    unit = table.units[key]
    if key in _TEXTS:
        return text
    if key in _FILES:
        return _file(table, text)
    if key == "times":
        return [_moment(entry, unit, scale) for entry in _entries(text)]
    if key in MOMENTS:
        return _moment(text, unit, scale)
    if key == "weekdays":
        return _FLAGS.get(text.casefold().removesuffix(".0"), re.findall(r"\w+", text))
    if key.endswith("labels"):
        return [_whole(entry) for entry in _entries(text)]
    return _whole(text) if key in _COUNTS else _quantity(text, unit)


def _whole(text: str) -> int | str:
    return int(value_of(text)) if is_number(text) and value_of(text).is_integer() else text


def values_of(
    table: KeyedTable, cells: Mapping[str, str], scale: Scale
) -> tuple[dict[str, Any], list[str]]:
    """Of one row, by key; and a complaint for each cell that has none."""
    values, faults = {}, []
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
    ways = readings(row[key] for _, row in table.rows for key in MOMENTS if key in row)
    if len(ways) != 1:
        return table
    rows = [
        (
            line,
            {key: ways[0].get(text, text) if key in MOMENTS else text for key, text in row.items()},
        )
        for line, row in table.rows
    ]
    return replace(table, rows=rows)
