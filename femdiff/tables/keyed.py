"""A table whose columns are the keys of a case, with a row for each visit or treatment."""

from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from meshes import InputError

from .. import units
from ..notices import Notice, notice
from ..units import is_unit
from .headings import heading
from .numbers import is_blank
from .sheets import Row, Sheet, letters, sheet_with
from .values import DATES

_SYNONYMS = {
    "patient_id": "patient",
    "subject": "patient",
    "subject_id": "patient",
    "date": "time",
    **{f"{a}_{size}": size for a in ("tumour", "tumor") for size in ("volume", "diameter")},
}
_KINDS = units.VOLUME, units.LENGTH, units.TIME, units.DOSE


@dataclass(frozen=True)
class KeyedTable:
    """For each row its line and the cells that are not blank, and for each key its unit."""

    sheet: Sheet
    rows: list[tuple[int, dict[str, str]]]
    units: dict[str, str]
    unused: list[str]  # the headings that are no keys
    warnings: list[Notice]


def _key_and_unit(cell: str) -> tuple[str, str]:
    """Of a heading such as "Core volume (ml)", core_volume_mm3 or "week"."""
    _, name, unit = heading(cell)
    before, _, last = name.rpartition(" ")
    if not unit and is_unit(last, *_KINDS):
        name = before
        unit = last
    if not name and is_unit(unit, units.TIME):
        name = "time"
    if name == "date" and not is_unit(unit, units.TIME):
        unit = DATES
    key = name.replace(" ", "_")
    return _SYNONYMS.get(key, key), unit


def _columns(sheet: Sheet, header: Row, keys: Collection[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for k, cell in enumerate(header.cells):
        if (key := _key_and_unit(cell)[0]) in keys and columns.setdefault(key, k) != k:
            raise InputError(
                f"{sheet.title}: the columns '{header[columns[key]]}' and '{cell}' both give the "
                f"{key}. Rename or remove one."
            )
    return columns


def _table(sheet: Sheet, k: int, keys: Collection[str]) -> KeyedTable:
    header = sheet.rows[k]
    rows = sheet.below(k)
    columns = _columns(sheet, header, keys)
    said = {key: _key_and_unit(header[j])[1] for key, j in columns.items()}
    under = {key: rows[0][j].strip("()[]") for key, j in columns.items()}
    if not under["patient"] and any(is_unit(text, *_KINDS) for text in under.values()):
        said = {key: said[key] or under[key] for key in columns}
        rows = rows[1:]
    unused = [cell for j, cell in enumerate(header.cells) if cell and j not in columns.values()]
    for j, cell in enumerate(header.cells):
        if {"unit", "units"}.isdisjoint(_key_and_unit(cell)[0].split("_")):
            continue
        others = {row[j] for row in rows} - {*said.values()}
        if any(is_unit(text, *_KINDS) for text in others):
            raise InputError(
                f"{sheet.title}: the column '{cell}' holds units, which are not read there. Put "
                "each in the heading or the cell of its number, and remove this column."
            )
    warnings = [
        notice("misspelt-column", table=sheet.path.name, heading=cell, key=near[0])
        for cell in unused
        if (near := get_close_matches(_key_and_unit(cell)[0], set(keys) - set(columns), 1, 0.8))
    ]
    warnings += sheet.warnings
    filled = {j for row in rows for j, cell in enumerate(row.cells) if cell}
    unused += [f"column {letters(j)}" for j in sorted(filled) if not header[j]]
    taken = {row.line for row in sheet.below(k)}
    passed = [
        str(row.line)
        for row in sheet.rows[k + 1 :]
        if row.line not in taken and row.cells != header.cells and any(row.cells[1:])
    ]
    if passed:
        warnings.append(notice("rows-passed-over", table=sheet.path.name, lines=", ".join(passed)))

    def cells(row: Row) -> dict[str, str]:
        given = {key: row[j] for key, j in columns.items() if row[j]}
        return {key: text for key, text in given.items() if key == "patient" or not is_blank(text)}

    return KeyedTable(sheet, [(row.line, cells(row)) for row in rows], said, unused, warnings)


def read_keyed(path: Path, keys: Collection[str], one_of: Collection[str]) -> KeyedTable:
    """From the sheet whose header has a patient, and `one_of` some keys."""

    def find(sheet: Sheet) -> KeyedTable | None:
        for k, row in enumerate(sheet.rows[:100]):
            found = {_key_and_unit(cell)[0] for cell in row.cells}
            if "patient" in found and found & set(one_of):
                return _table(sheet, k, {"patient", *keys})
        return None

    if table := sheet_with(path, find):
        return table
    raise InputError(
        f"{path}: found no header with the columns patient and {' or '.join(one_of)}. Name them "
        "so, with any unit in brackets."
    )
