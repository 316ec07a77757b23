"""What was understood of a table, as the summary of a fit keeps it."""

from pathlib import Path
from typing import Any

import numpy as np

from ...case.building import unit_names
from ...case.schema import Case
from ...tables.measured.ledger import ranges
from ...tables.measured.table import Measurements
from ...tables.sheets import letters
from .splitting import Groups

_POWERS = {"volume": "³"}


def _place(table: Measurements, role: str) -> str:
    cells = table.taken[role][-1]
    if not np.isin(cells.lines[0], table.lines) and cells.lines[0] <= max(table.header, default=0):
        return f"line {ranges(np.unique(cells.lines).tolist())}"
    columns = np.unique(cells.columns).tolist()
    return f"{'columns' if len(columns) > 1 else 'column'} {ranges(columns, letters)}"


def _unit(table: Measurements, role: str, case: Case) -> tuple[str, bool]:
    """In words, and whether it is only assumed."""
    own = table.units[role]
    names = unit_names(case)
    if role == "frame" or (role == "time" and case.fit.frame_interval):
        return f"frames that are {case.fit.frame_interval:g} {names['time']} apart", False
    if role == "time":
        return "dates" if table.dated else own or names["time"], not own
    if role == "sd":
        return "as the measurements", False
    if role == "density":
        return own or "the unit of model.capacity", not own
    if case.fit.pixel and role != "volume":
        return f"pixels of {case.fit.pixel:g} {names['length']}", False
    return own or names["length"] + _POWERS.get(role, ""), not own


def description(table: Measurements, case: Case, groups: Groups) -> dict[str, Any]:
    """It names the file without its folder."""
    columns = {}
    for role in table.units:
        unit, assumed = _unit(table, role, case)
        columns[role] = {"place": _place(table, role), "unit": unit, "assumed": assumed}
    path = table.title.removesuffix(f", sheet '{table.sheet}'")
    return {
        "table": table.title.replace(path, Path(path).name, 1),
        "layout": table.layout,
        "header": table.header[0] if table.header and table.header[0] else None,
        "rows": len(table.lines),
        "columns": columns,
        "split_by": groups.labels,
        "conditions": list(dict.fromkeys(groups.condition.tolist())) if case.fit.conditions else [],
        "replicates": len(np.unique(groups.replicate)),
        "left_out": {
            each.where: each.numbers for each in table.left_out if each.label not in groups.labels
        },
    }
