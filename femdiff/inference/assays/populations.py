"""Which population a measurement is of: by its column's heading, or else by a label."""

import copy
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...case.schema import Case
from ...notices import notice
from ...tables.headings import heading
from ...tables.measured.reading import read_measurements
from ...tables.measured.roles import columns_for
from ...tables.measured.table import Measurements
from ...tables.sheets import Sheet, sheets_of

_MEASURES = "density", "count", "counts", "cell count", "cells"  # the best first
_SOURCES = "file", "sheet"


def _heading_of(name: str, cells: Sequence[str]) -> str | None:
    """The one that is that name, alone or else with the best of the measures."""
    own = heading(name).name
    forms = [(f"{own} {word}", f"{word} {own}", f"{word} of {own}") for word in _MEASURES]
    exact = [cell for cell in cells if cell.casefold() == name.casefold()]
    wanted = (own, *itertools.chain(*forms)) if own else ()
    near = [cell for form in wanted for cell in cells if heading(cell).name == form]
    return next(iter(exact + near), None)


def _has_times(row: Sequence[str], case: Case) -> bool:
    """As a header has, unlike a row that only holds a name."""
    heads = list(map(heading, row))
    return any(columns_for(role, heads, case.fit) for role in ("time", "frame"))


def _header(source: Path | Sheet, case: Case) -> tuple[Sequence[str], dict[str, str]]:
    """Its cells, and the heading of each population that has one."""
    rows: list[Sequence[str]] = [case.fit.headings or ()]
    if case.population and not case.fit.headings:
        sheets = [source] if isinstance(source, Sheet) else sheets_of(source, case.fit.sheet, False)
        rows = [row.cells for sheet in sheets for row in sheet.rows[:100]]
    names = [given.name for given in case.population]
    for row in (row for row in rows if _has_times(row, case)):
        cells = [case.fit.density_column] if case.fit.density_column else row
        if found := {name: cell for name in names if (cell := _heading_of(name, cells))}:
            return row, found
    return (), {}


def _spreads_of_others(name: str, header: Sequence[str], case: Case) -> list[str]:
    """The headings of deviations that are not that population's. A single one serves for all."""
    spreads = [cell for cell in header if heading(cell).rank("sd") is not None]
    own = [cell for cell in spreads if f" {heading(name).name} " in f" {heading(cell).name} "]
    if len(spreads) > 1 and len(own) != 1 and case.fit.weighted:
        raise InputError(f"fit.weighted: which sd is that of {name}? Head its column '{name} sd'.")
    return [cell for cell in spreads if cell not in own] if len(own) == 1 else []


def read_populations(source: Path | Sheet, case: Case) -> dict[str, list[Measurements]]:
    """The tables of each population that has a column. The empty name stands for all cells."""
    header, headings = _header(source, case)
    if not headings:
        return {"": read_measurements(source, case.fit)}
    lacking = ", ".join(given.name for given in case.population if given.name not in headings)
    found = {}
    for name, own in headings.items():
        spreads = _spreads_of_others(name, header, case)
        keys = {"density_column": own, "leave_out": [*(case.fit.leave_out or ()), *spreads]}
        found[name] = read_measurements(source, case.fit.model_copy(update=keys))
        for table in found[name]:
            _without(table, [*headings.values(), *spreads])
            unused = ", ".join(each.label for each in table.left_out if each.label)
            if lacking and unused and not case.fit.density_column:
                table.warnings.append(
                    notice("unmeasured-population", names=lacking, columns=unused)
                )
    return found


def _without(table: Measurements, headings: Sequence[str]) -> None:
    """The other populations' columns are neither labels nor left out."""
    table.labels = {name: texts for name, texts in table.labels.items() if name not in headings}
    endings = tuple(f"('{each}')" for each in headings)
    table.left_out = [each for each in table.left_out if not each.where.endswith(endings)]


def _named_in(label: str, text: str, names: Sequence[str]) -> tuple[str, str]:
    """The one population that a label's text names, if any, and the rest of the text.

    The name of a file may also tell a well, as A1_red.csv does.
    """
    pattern = r"(?<![^\W_]){}(?![^\W_])" if label == "file" else r"^\s*{}\s*$"
    found = [
        (name, re.subn(pattern.format(re.escape(name)), "", text, flags=re.IGNORECASE))
        for name in names
    ]
    hits = [(name, rest) for name, (rest, count) in found if count]
    return hits[0] if len(hits) == 1 else ("", text)


def _part(table: Measurements, rows: Array, label: str) -> Measurements:
    """Single cells all stay, since only together do they show the field of view and its centre."""
    part = Measurements(**{key: copy.copy(value) for key, value in vars(table).items()})
    if table.kind != "cells":
        part.keep(rows)
    elif label in _SOURCES:
        raise InputError(
            f"{table.title}: single cells of several populations must be counted together. Put "
            "them in one table, with a column that names the population of each."
        )
    else:
        part.counted = rows
    return part


def check_frames(populations: Sequence[str], tables: Sequence[Measurements]) -> None:
    """Each table counts its times from its own first frame, so the populations must share that."""
    firsts = defaultdict(list)
    for name, table in zip(populations, tables, strict=True):
        if "frame" in table.columns:
            firsts[name].append(table.columns["frame"].min())
    is_common = len({first for own in firsts.values() for first in own}) <= 1
    if not is_common and len({tuple(own) for own in firsts.values()}) > 1:
        raise InputError(
            f"{tables[0].title}: the populations begin at different frames. Give each from the "
            "same one, with zeros where it has no cells."
        )


def by_label(tables: Sequence[Measurements], case: Case) -> list[tuple[str, Measurements]]:
    """Tables without a population's column, parted by a label whose texts name populations."""
    names = [given.name for given in case.population]
    taken = [
        text.strip().casefold()
        for text in (case.fit.conditions or "", *(case.fit.replicates or ()))
    ]
    for label in tables[0].labels if names else ():
        if label.casefold() in taken or not all(label in table.labels for table in tables):
            continue
        texts = {text for table in tables for text in table.labels[label]}
        meanings = {text: _named_in(label, text, names) for text in sorted(texts)}
        named = {name for name, _ in meanings.values()}
        # Files that all bear one population's name may still hold the sum.
        if named == {""} or (len(named) == 1 and label in _SOURCES):
            continue
        for text in (text for text, (name, _) in meanings.items() if not name):
            raise InputError(
                f"{tables[0].title}: the {label} tells the population, but '{text}' is none of "
                f"{', '.join(names)}. Rename it, or leave those measurements out."
            )
        parts = []
        for name, table in itertools.product(names, tables):
            rows = np.array([meanings[text][0] == name for text in table.labels[label]])
            if rows.any():
                part = _part(table, rows, label)
                part.labels[label] = [meanings[text][1] for text in part.labels[label]]
                parts.append((name, part))
        return parts
    return [("", table) for table in tables]


def side_by_side(columns: dict[str, Any], populations: Array) -> dict[str, Any]:
    """With a column for each population in place of "density", and None where it has no value."""
    measured = {key: columns.pop(key) for key in ("density", "sd") if key in columns}
    seen = Counter[tuple[Any, ...]]()
    rows: dict[tuple[Any, ...], dict[str, float]] = {}
    for k, (name, *spot) in enumerate(zip(populations.tolist(), *columns.values(), strict=True)):
        seen[name, *spot] += 1
        row = rows.setdefault((*spot, seen[name, *spot]), {})
        row.update((f"{name} sd" if key == "sd" else name, own[k]) for key, own in measured.items())
    table = {key: [spot[k] for spot in rows] for k, key in enumerate(columns)}
    names = dict.fromkeys(name for row in rows.values() for name in row)
    return table | {name: [row.get(name) for row in rows.values()] for name in names}
