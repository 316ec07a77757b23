"""Tables of numbers, as people and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from .text import read_text

_DELIMITERS = (";", "\t", ",", "|", " ")
_SYNONYMS = {"radius": "position"}
_BLANKS = ("", "na", "n/a", "nan", "#n/a", "null", "-")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0! or #N/A
_HEADING = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?")


@dataclass(frozen=True)
class Table:
    """Named columns, with NaN for blank cells, and the unit that each heading gives, if any."""

    path: Path
    columns: dict[str, Array]
    units: dict[str, str]
    lines: Array  # where each row stands in the file

    def require_full(self) -> None:
        for name, column in self.columns.items():
            if np.isnan(column).any():
                raise InputError(
                    f"{self.path}, line {self.lines[np.isnan(column)][0]}: {name} is blank. "
                    "Fill it in, or delete the row."
                )


def _clean(cell: str) -> str:
    visible = "".join(c for c in cell if unicodedata.category(c) != "Cf")
    return visible.replace("−", "-").strip()


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader = csv.reader(text.split("\n"), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [(line, row) for line, row in rows if any(row)]


def _heading(cell: str) -> tuple[str, str]:
    match = _HEADING.fullmatch(" ".join(cell.lstrip("#").split()))
    assert match
    name = match[1].casefold()
    return _SYNONYMS.get(name, name), match[2] or ""


def _find_header(
    text: str, required: Sequence[str]
) -> tuple[str, list[str], list[tuple[int, list[str]]]] | None:
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        for k, (_, row) in enumerate(rows[:100]):
            if set(required) <= {_heading(cell)[0] for cell in row}:
                return delimiter, row, rows[k + 1 :]
    for delimiter in _DELIMITERS:  # no header: just the required columns, in order
        rows = [row for row in _rows(text, delimiter) if not _COMMENT.match(row[1][0])]
        if rows and all(
            len(row) == len(required) and all(map(_NUMBER.fullmatch, row)) for _, row in rows
        ):
            return delimiter, list(required), rows
    return None


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    """Read the named columns of a CSV file. Other columns, titles and comments are passed over."""
    text = read_text(path)
    found = _find_header(text, required)
    if found is None:
        first = text.strip().partition("\n")[0][:80]
        raise InputError(
            f"{path}: found no header with the columns {','.join(required)}; the file begins "
            f"{first!r}. Name them so, with any unit in brackets, and give each value a row."
        )
    delimiter, header, rows = found
    rows = [(line, row) for line, row in rows if row != header and not _COMMENT.match(row[0])]
    if not rows:
        raise InputError(f"{path}: there are no rows below the header. Add the values.")
    for line, row in rows:
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the header has. With decimal commas, "
                "separate the columns by semicolons."
            )
    names = [_heading(cell)[0] for cell in header]
    cells, units = {}, {}
    for name in (*required, *(name for name in optional if name in names)):
        if sum(bool(re.fullmatch(rf"{name}[ _.]?\d*", other)) for other in names) > 1:
            raise InputError(
                f"{path}: two columns are named {name}. Give replicates their own rows."
            )
        k = names.index(name)
        units[name] = _heading(header[k])[1]
        cells[name] = [(line, row[k] if k < len(row) else "") for line, row in rows]
    _check_decimal_mark(path, [cell for column in cells.values() for cell in column], delimiter)
    columns = {name: np.array([_number(path, name, *c) for c in cells[name]]) for name in cells}
    return Table(path, columns, units, np.array([line for line, _ in rows]))


def _check_decimal_mark(path: Path, cells: list[tuple[int, str]], delimiter: str) -> None:
    """Refuse a file in which a comma or a point might separate thousands."""
    commas = [(line, text) for line, text in cells if "," in text]
    points = [(line, text) for line, text in cells if "." in text]
    unsure = None
    if commas and points:
        unsure = next((c for c in commas + points if _GROUPED.fullmatch(c[1])), None)
    elif commas and delimiter != ";" and all(_GROUPED.fullmatch(text) for _, text in commas):
        unsure = commas[0]
    if unsure:
        raise InputError(
            f"{path}, line {unsure[0]}: '{unsure[1]}' may hold a thousands separator. "
            "Write all numbers with a decimal point and no separator."
        )


def _number(path: Path, name: str, line: int, text: str) -> float:
    if text.casefold() in _BLANKS:
        return math.nan
    if not _NUMBER.fullmatch(text) or math.isinf(value := float(text.replace(",", "."))):
        raise InputError(
            f"{path}, line {line}: {name} is '{text}'. Write a plain number, such as 1234.5."
        )
    return value
