"""A table as the keys `header_line`, `headings` and `leave_out` of [fit] state it."""

import re

from meshes import InputError
from meshes.errors import choices

from ..numbers import is_value
from ..sheets import Row, Sheet, letters
from .table import LayoutKeys

_RANGE = re.compile(r"([A-Z]{1,3})(?:(?:[:-]| TO )([A-Z]{1,3}))?")


def left_columns(sheet: Sheet, given: LayoutKeys) -> set[int]:
    """Those that `leave_out` names by a heading, or else by letters such as C or Z:AW."""
    rows = sheet.rows[:100]
    names = [letters(j) for j in range(max((len(row.cells) for row in rows), default=0))]
    found = set[int]()
    for text in given.leave_out or ():
        wanted = text.strip().casefold()
        own = {j for row in rows for j, cell in enumerate(row.cells) if cell.casefold() == wanted}
        match = _RANGE.fullmatch(text.strip().upper())
        if not own and match and {match[1], match[2] or match[1]} <= set(names):
            own = set(range(names.index(match[1]), names.index(match[2] or match[1]) + 1))
        if not own and any(is_value(cell) for row in rows for cell in row.cells):
            known = [cell for row in rows[:20] for cell in row.cells if not is_value(cell)]
            raise InputError(
                f"fit.leave_out: {sheet.title} has no column '{text}'. Give a heading, or letters "
                f"from A to {names[-1]}. {choices(text, known).partition('Choose from')[0]}".strip()
            )
        found |= own
    return found


def _header_line(sheet: Sheet, given: LayoutKeys) -> int | None:
    """With `headings` it is by default the line above the first numbers, or 0 if there is none."""
    if given.header_line is not None or not given.headings:
        return given.header_line
    line = 0
    for row in sheet.rows:
        if not row.is_comment and 2 * sum(map(is_value, row.cells)) >= len(given.headings):
            break
        line = row.line
    return line


def stated(sheet: Sheet, given: LayoutKeys) -> tuple[Sheet, int | None]:
    """And the place of its header, if that is stated."""
    rows = sheet.rows
    line = _header_line(sheet, given)
    k = next((k for k, row in enumerate(rows) if row.line == line), None)
    if line and k is None:
        raise InputError(
            f"fit.header_line: line {line} of {sheet.title} is empty. Correct the key."
        )
    if given.headings:
        header = tuple(text.strip() for text in given.headings)
        old = None if k is None else rows[k].cells
        rows = [Row(row.line, header) if row.cells == old else row for row in rows]
        rows, k = ([Row(0, header), *rows], 0) if k is None else (rows, k)
    elif line == 0:
        raise InputError("fit.header_line: a table without a header needs fit.headings. Add it.")
    if left := left_columns(sheet, given):
        kept = (
            (row.line, ["" if j in left else c for j, c in enumerate(row.cells)]) for row in rows
        )
        rows = [Row(line, tuple(cells)) for line, cells in kept]
    return sheet._replace(rows=rows), k
