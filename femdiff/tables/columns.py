"""A table whose columns have fixed names: a starting profile, or a law."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.notices import code_of, message_of
from meshes.parallel import Array

from .headings import name_and_unit
from .numbers import is_number
from .sheets import Row, Sheet, sheet_with, sheets_of
from .values import Cells, check_decimal_mark, values_of

_SYNONYMS = {"radius": "position"}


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


def _name(cell: str) -> str:
    name = name_and_unit(cell)[0]
    return _SYNONYMS.get(name, name)


def _find_header(path: Path, required: Sequence[str]) -> tuple[Sheet, Sequence[str], list[Row]]:
    def headed(sheet: Sheet) -> tuple[Sheet, Sequence[str], list[Row]] | None:
        for k, row in enumerate(sheet.rows[:100]):
            if set(required) <= set(map(_name, row.cells)):
                return sheet, row.cells, sheet.below(k)
        return None

    def headless(sheet: Sheet) -> tuple[Sheet, Sequence[str], list[Row]] | None:
        """Just the required columns, in order."""
        rows = [row for row in sheet.rows if not row.is_comment]
        fits = all(len(r.cells) == len(required) and all(map(is_number, r.cells)) for r in rows)
        return (sheet, required, rows) if rows and fits else None

    if found := sheet_with(path, headed) or sheet_with(path, headless):
        return found
    rows = next(sheets_of(path)).rows
    first = ",".join(rows[0].cells)[:80] if rows else ""
    raise InputError(
        f"{path}: found no header with the columns {','.join(required)}; the file begins "
        f"{first!r}. Name them so, with any unit in brackets, and give each value a row."
    )


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read the named columns. Other columns, titles and comments are passed over."""
    sheet, header, rows = _find_header(path, required)
    names = list(map(_name, header))
    if hidden := [text for text in sheet.warnings if code_of(text) == "hidden-in-sheet"]:
        raise InputError(message_of(hidden[0]))
    cells = {}
    for name in required:
        if sum(bool(re.fullmatch(rf"{name}[ _.]?\d*", other)) for other in names) > 1:
            raise InputError(
                f"{path}: two columns are named {name}. Give replicates their own rows."
            )
        k = names.index(name)
        cells[name] = Cells.of(rows, [k], name_and_unit(header[k])[1])
    if wide := [row.line for row in rows if any(map(is_number, row.cells[len(header) :]))]:
        raise InputError(f"{sheet.title}, line {wide[0]}: a number has no heading. Add one.")
    check_decimal_mark(sheet, list(cells.values()))
    columns = {}
    units = {}
    for name, own in cells.items():
        columns[name], units[name] = values_of(sheet, name, own)
    return Table(path, columns, units, np.array([row.line for row in rows]))
