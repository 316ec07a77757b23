"""Finding the table in a file, or saying what it lacks."""

from pathlib import Path

from meshes import InputError

from ..headings import heading
from ..numbers import is_value
from ..sheets import Row, Sheet, sheets_of
from .table import LayoutKeys, Measurements
from .tidy import KINDS, columns_for, read_headless, read_tidy
from .wide import read_wide


def _header_rows(sheet: Sheet) -> range:
    """Those down to the first row of numbers, which a wide table's header may be."""
    for k, row in enumerate(sheet.rows[:100]):
        if sum(map(is_value, row.cells)) > max(1, sum(map(bool, row.cells)) / 2):
            return range(k + 1)
    return range(min(len(sheet.rows), 100))


def _read(sheet: Sheet, given: LayoutKeys) -> Measurements | None:
    for k in range(min(len(sheet.rows), 100)):
        if table := read_tidy(sheet, k, given):
            return table
    if given.measured not in (None, "profile") or given.density_column:
        return None
    if table := read_headless(sheet, given):
        return table
    for k in _header_rows(sheet):
        if sheet.rows[k].is_comment:
            continue
        if table := read_wide(sheet, k, given):
            return table
        filled, full = (sum(map(bool, sheet.rows[j].cells)) for j in (k, -1))
        if (
            filled >= (full - 1 if full > 3 else full)
            and sheet.delimiter != " "
            and len(set(sheet.rows[k].cells)) >= filled
        ):
            break  # a header that lacks a column, and no title
    return None


def _named(row: Row, given: LayoutKeys) -> list[str]:
    heads = list(map(heading, row.cells))
    return [role for role in KINDS[0][1] if columns_for(role, heads, given)]


def _refusal(path: Path, sheets: list[Sheet], given: LayoutKeys) -> InputError:
    rows = [(sheet, row) for sheet in sheets for row in sheet.rows[:100]]
    if not rows:
        return InputError(f"{path}: there are no rows. Check the file.")
    sheet, row = max(
        rows,
        key=lambda at: (
            len(at[1].cells) > 1 and len(at[1].cells) == len(at[0].rows[-1].cells),
            len(_named(at[1], given)),
        ),
    )
    heads = list(map(heading, row.cells))
    listed = ", ".join(f"'{c[:30]}'" for c in row.cells[:12])
    wanted = next((roles for kind, roles in KINDS if kind == given.measured), KINDS[0][1])
    if not given.measured and all(columns_for(axis, heads, given) for axis in "xy"):
        wanted = KINDS[1][1]
    missing = [role for role in wanted if not columns_for(role, heads, given)] or ["position"]
    key = f"fit.{missing[0]}_column"
    remedy = f"Rename it, or give its heading as {key}." if hasattr(given, key[4:]) else "Add it."
    if missing[0] in given.columns:
        remedy = f"Correct {key}, which is '{given.columns[missing[0]]}'."
    return InputError(
        f"{sheet.title}: found no column for the {' and the '.join(missing)} among {listed}, in "
        f"line {row.line}. {remedy}"
    )


def read_measurements(path: Path, given: LayoutKeys) -> list[Measurements]:
    """The table in a text file, or in each sheet of a workbook that has one."""
    sheets = []
    tables = []
    errors = []
    for sheet in sheets_of(path, given.sheet):
        sheets.append(sheet)
        try:
            table = _read(sheet, given)
        except InputError as error:
            errors.append(error)
            continue
        if table and not sheet.name:
            return [table]
        if table:
            tables.append(table)
    if errors and tables:
        raise InputError(f"{errors[0]} Or name the sheet to fit, as fit.sheet.")
    if not tables:
        raise errors[0] if errors else _refusal(path, sheets, given)
    return tables
