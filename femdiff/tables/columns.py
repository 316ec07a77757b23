"""A table whose columns have fixed names: a starting profile, or a law."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from .headings import name_and_unit
from .numbers import check_decimal_mark, is_number, number
from .sheets import Row, Sheet, sheets_of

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


def _find_header(path: Path, required: Sequence[str]) -> tuple[Sheet, list[str], list[Row]]:
    sheets = []
    for sheet in sheets_of(path):
        sheets.append(sheet)
        for k, row in enumerate(sheet.rows[:100]):
            if set(required) <= set(map(_name, row.cells)):
                return sheet, row.cells, sheet.below(k)
    for sheet in sheets:  # no header: just the required columns, in order
        rows = [row for row in sheet.rows if not row.is_comment]
        if rows and all(
            len(r.cells) == len(required) and all(map(is_number, r.cells)) for r in rows
        ):
            return sheet, list(required), rows
    first = ",".join(sheets[0].rows[0].cells)[:80] if sheets[0].rows else ""
    raise InputError(
        f"{path}: found no header with the columns {','.join(required)}; the file begins "
        f"{first!r}. Name them so, with any unit in brackets, and give each value a row."
    )


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read the named columns. Other columns, titles and comments are passed over."""
    sheet, header, rows = _find_header(path, required)
    names = list(map(_name, header))
    cells = {}
    units = {}
    for name in required:
        if sum(bool(re.fullmatch(rf"{name}[ _.]?\d*", other)) for other in names) > 1:
            raise InputError(
                f"{path}: two columns are named {name}. Give replicates their own rows."
            )
        k = names.index(name)
        units[name] = name_and_unit(header[k])[1]
        cells[name] = [(r.line, r[k]) for r in rows]
    check_decimal_mark(sheet, (cell for column in cells.values() for cell in column))
    columns = {name: np.array([number(sheet, name, *c) for c in cells[name]]) for name in cells}
    return Table(path, columns, units, np.array([row.line for row in rows]))
