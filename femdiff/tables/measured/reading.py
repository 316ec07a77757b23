"""Finding the table in a file, or saying what it lacks."""

from pathlib import Path

from meshes import InputError

from ..headings import heading
from ..numbers import is_value
from ..sheets import Row, Sheet, sheets_of
from .ledger import account, other_sheets
from .roles import columns_for, kinds_for
from .stated import stated
from .table import LayoutKeys, Measurements
from .tidy import read_headless, read_tidy
from .wide import read_wide


def _header_rows(sheet: Sheet) -> range:
    """Those down to the first row of numbers, which a wide table's header may be."""
    for k, row in enumerate(sheet.rows[:100]):
        if sum(map(is_value, row.cells)) > max(1, sum(map(bool, row.cells)) / 2):
            return range(k + 1)
    return range(min(len(sheet.rows), 100))


def _read(sheet: Sheet, given: LayoutKeys) -> Measurements | None:
    sheet, k = stated(sheet, given)
    if k is not None:
        table = read_tidy(sheet, k, given)
        return table if table or given.is_field else read_wide(sheet, k, given)
    for k in range(min(len(sheet.rows), 100)):
        if table := read_tidy(sheet, k, given):
            return table
    if given.measured not in (None, "profile") or given.density_column or given.is_field:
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


def _lacks(row: Row, given: LayoutKeys) -> tuple[int, list[str]]:
    """How many roles a header has of the kind of table that it is nearest, and those it lacks."""
    heads = list(map(heading, row.cells))
    kinds = [
        roles
        for kind, roles in kinds_for(given)
        if given.measured in (None, kind) and "time" in roles
    ]
    found = {role for roles in kinds for role in roles if columns_for(role, heads, given)}
    nearest = kinds[0]  # a time alone tells nothing of the kind
    if found - {"time"}:
        nearest = max(kinds, key=lambda roles: (len(found & {*roles} - {"time"}), -len(roles)))
    return len(found & {*nearest}), [role for role in nearest if role not in found]


def _refusal(path: Path, sheets: list[Sheet], given: LayoutKeys) -> InputError:
    rows = []
    for sheet, k in (stated(sheet, given) for sheet in sheets if not sheet.hidden):
        rows += [(sheet, row) for row in (sheet.rows if k is None else sheet.rows[k : k + 1])]
    if not rows:
        return InputError(f"{path}: there are no rows, or only hidden ones. Check the file.")
    sheet, row = max(
        rows,
        key=lambda at: (
            len(at[1].cells) > 1 and len(at[1].cells) == len(at[0].rows[-1].cells),
            _lacks(at[1], given)[0],
        ),
    )
    if all(map(is_value, filter(None, row.cells))):
        return InputError(
            f"{sheet.title}: there is no header. Add one, or give it as fit.headings."
        )
    listed = ", ".join(f"'{c[:30]}'" for c in row.cells[:12])
    found, missing = _lacks(row, given)
    role = missing[0] if missing else "position"
    key = f"fit.{role}_column"
    remedy = f"Rename it, or give its heading as {key}." if hasattr(given, key[4:]) else "Add it."
    if role in given.columns:
        remedy = f"Correct {key}, which is '{given.columns[role]}'."
    elif found == 1 and role == "position" and not given.measured:
        remedy += " If the columns are the widths or radii of wells, say so with fit.measured."
    hidden = " Some of its cells are hidden." if sheet.warnings else ""
    return InputError(
        f"{sheet.title}: found no column for the {' and the '.join(missing or [role])} among "
        f"{listed}, in line {row.line}. {remedy}{hidden}"
    )


def _ends(sheet: Sheet) -> Sheet:
    """All that a refusal needs of a text, which may be long and is read in several encodings."""
    return sheet._replace(rows=sheet.rows[:100] + sheet.rows[100:][-1:])


def read_measurements(source: Path | Sheet, given: LayoutKeys) -> list[Measurements]:
    """The table in a text file or a `Sheet`, or in each sheet of a workbook that has one."""
    path = source.path if isinstance(source, Sheet) else source
    others = []
    tables = []
    errors = []
    for sheet in [source] if isinstance(source, Sheet) else sheets_of(path, given.sheet, False):
        try:
            table = None if sheet.hidden else _read(sheet, given)
        except InputError as error:
            errors.append(InputError(str(error)))  # without the rows, which its traceback holds
            continue
        if table:
            account(sheet, table, given)
            tables.append(table)
        else:
            others.append(sheet if sheet.name else _ends(sheet))
        if table and not sheet.name:
            return tables
    if errors and tables:
        raise InputError(f"{errors[0]} Or name the sheet to fit, as fit.sheet.")
    if not tables:
        raise errors[0] if errors else _refusal(path, others, given)
    tables[0].left_out += other_sheets(others)
    return tables
