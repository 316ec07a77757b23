"""Every number of a sheet that a reader did not take, whichever reader that was."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ...notices import Notice, notice
from ..numbers import is_value
from ..sheets import Row, Sheet, letters
from .stated import left_columns
from .table import LayoutKeys, LeftOut, Measurements

_FEWEST = 3  # rows of numbers outside the table, which may be a table of their own


def ranges(numbers: Iterable[int], name: Callable[[int], str] = str) -> str:
    """As in "2, 5 to 9"."""
    runs: list[list[int]] = []
    for number in sorted(set(numbers)):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    texts = [name(a) if a == b else f"{name(a)} to {name(b)}" for a, b in runs]
    return ", ".join(texts[:8]) + (" and more" if len(texts) > 8 else "")


def _untaken(sheet: Sheet, table: Measurements) -> Iterator[tuple[Row, int]]:
    """The row and the column of each such number."""
    last = sheet.rows[-1].line
    flags = defaultdict[int, bytearray](lambda: bytearray(last + 1))
    for cells in (cells for own in table.taken.values() for cells in own):
        for j in np.unique(cells.columns).tolist():
            np.frombuffer(flags[j], bool)[cells.lines[cells.columns == j]] = True
    taken = dict(flags)
    for row in sheet.rows:
        for j, text in enumerate(row.cells):
            if text and not (j in taken and taken[j][row.line]) and is_value(text):
                yield row, j


def _is_index(sheet: Sheet, body: set[int], j: int) -> bool:
    """Whether column j is the first, and only numbers the rows."""
    rows = [row for row in sheet.rows if row.line in body]
    numbers = all(row[j].isdecimal() and not any(row.cells[:j]) for row in rows)
    return numbers and len({row[j] for row in rows}) == len(rows)


def _of_columns(
    sheet: Sheet, table: Measurements, counts: Counter[int], stated: set[int]
) -> Iterator[Notice]:
    """A column of a wide table, or one with no heading, was likely meant to be used."""
    headers = [row for row in sheet.rows[:110] if row.line in table.header]
    heads = {j: next((row[j] for row in headers if row[j]), "") for j in sorted(counts)}
    for j, head in heads.items():
        where = f"column {letters(j)}" + (f" ('{head}')" if head else "")
        table.left_out.append(LeftOut(where, counts[j], table.label_columns.get(j, "")))
    first = int(table.taken["density"][0].columns[0]) if table.is_wide else math.inf
    doubted = [j for j, head in heads.items() if j not in stated and (j > first or not head)]
    if doubted and _is_index(sheet, set(table.lines.tolist()), doubted[0]):
        doubted = doubted[1:]
    if doubted:
        yield notice("unused-columns", table=sheet.title, which=ranges(doubted, letters))


def _of_lines(
    sheet: Sheet, table: Measurements, rows: dict[Row, list[int]], stated: bool
) -> Iterator[Notice]:
    """Rows that have numbers where the table has its own were likely meant to be used."""
    if not rows:
        return
    lines = ranges(row.line for row in rows)
    where = f"line {lines}" if len(rows) == 1 else f"lines {lines}"
    table.left_out.append(LeftOut(where, sum(map(len, rows.values()))))
    used = {j for own in table.taken.values() for cells in own for j in np.unique(cells.columns)}
    alike = [row for row, columns in rows.items() if len(used.intersection(columns)) > 1]
    top = max(table.header, default=0)
    if hashed := [row.line for row in alike if row.is_comment and row.line > top]:
        yield notice("commented-rows", table=sheet.title, count=len(hashed), line=hashed[0])
    above = [row.line for row in alike if row.line < table.lines.min() and not row.is_comment]
    if len(above) >= _FEWEST and not stated:
        yield notice("unused-rows", table=sheet.title, lines=ranges(above))


def account(sheet: Sheet, table: Measurements, given: LayoutKeys) -> None:
    """Add to the table what it leaves out, and warn of whatever looks like measurements."""
    body = np.zeros(sheet.rows[-1].line + 1, bool)
    body[table.lines] = True
    headers = {row.cells for row in sheet.rows[:110] if row.line in table.header}
    columns, rows = Counter[int](), defaultdict[Row, list[int]](list)
    for row, j in _untaken(sheet, table):
        if body[row.line]:
            columns[j] += 1
        elif row.cells not in headers:
            rows[row].append(j)
    table.warnings += sheet.warnings
    table.warnings += _of_columns(sheet, table, columns, left_columns(sheet, given))
    table.warnings += _of_lines(sheet, table, rows, given.header_line is not None)


def other_sheets(sheets: Sequence[Sheet]) -> Iterator[LeftOut]:
    """Of a workbook, those that are hidden or hold no table."""
    for sheet in sheets:
        if count := sum(is_value(cell) for row in sheet.rows for cell in row.cells):
            kind = "hidden sheet" if sheet.hidden else "sheet"
            yield LeftOut(f"the {kind} '{sheet.name}'", count)
