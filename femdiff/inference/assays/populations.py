"""Which populations a table has a column of densities for."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from meshes.parallel import Array

from ...case.schema import Case
from ...notices import notice
from ...tables.headings import heading
from ...tables.measured.reading import read_measurements
from ...tables.measured.roles import columns_for
from ...tables.measured.table import Measurements
from ...tables.sheets import Sheet, sheets_of


def _is_heading_of(name: str, cell: str) -> bool:
    own = heading(name).name
    plain = heading(cell).name in (own, f"{own} density", f"density {own}", f"density of {own}")
    return cell.casefold() == name.casefold() or (bool(own) and plain)


def _has_times(row: Sequence[str], case: Case) -> bool:
    """As a header has, unlike a row that only holds a name."""
    heads = list(map(heading, row))
    return any(columns_for(role, heads, case.fit) for role in ("time", "frame"))


def _headings(source: Path | Sheet, case: Case) -> dict[str, str]:
    """By the names of the populations that have one."""
    if not case.population or case.fit.density_column:
        return {}
    rows: list[Sequence[str]] = [case.fit.headings or ()]
    if not case.fit.headings:
        sheets = [source] if isinstance(source, Sheet) else sheets_of(source, case.fit.sheet, False)
        rows = [row.cells for sheet in sheets for row in sheet.rows[:100]]
    names = [given.name for given in case.population]
    for row in (row for row in rows if _has_times(row, case)):
        if found := {name: cell for name in names for cell in row if _is_heading_of(name, cell)}:
            return found
    return {}


def read_populations(source: Path | Sheet, case: Case) -> dict[str, list[Measurements]]:
    """The tables of each population that has a column. The empty name stands for all cells."""
    headings = _headings(source, case)
    if not headings:
        return {"": read_measurements(source, case.fit)}
    found = {}
    for name, own in headings.items():
        found[name] = read_measurements(source, case.fit.model_copy(update={"density_column": own}))
        for table in found[name]:
            _without(table, list(headings.values()))
            lacking = [given.name for given in case.population if given.name not in headings]
            unused = [each.label for each in table.left_out if each.label]
            if lacking and unused:
                names, columns = ", ".join(lacking), ", ".join(unused)
                table.warnings.append(notice("unmeasured-population", names=names, columns=columns))
    return found


def _without(table: Measurements, headings: Sequence[str]) -> None:
    """The other populations' columns are neither labels nor left out."""
    table.labels = {name: texts for name, texts in table.labels.items() if name not in headings}
    table.left_out = [each for each in table.left_out if each.label not in headings]


def side_by_side(columns: dict[str, Any], populations: Array) -> dict[str, Any]:
    """With a column for each population in place of "density", and None where it has no value."""
    densities = columns.pop("density")
    seen = Counter[tuple[Any, ...]]()
    rows: dict[tuple[Any, ...], dict[str, float]] = {}
    for name, density, *spot in zip(populations, densities, *columns.values(), strict=True):
        seen[name, *spot] += 1
        rows.setdefault((*spot, seen[name, *spot]), {})[name] = density
    table = {key: [spot[k] for spot in rows] for k, key in enumerate(columns)}
    names = dict.fromkeys(populations.tolist())
    return table | {name: [row.get(name) for row in rows.values()] for name in names}
