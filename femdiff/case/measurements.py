"""An assay's table in any of its layouts, as one row for each measurement."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from .headings import Heading, coordinate, heading
from .numbers import check_decimal_mark, is_blank, is_date, is_number, number, seconds
from .schema import FitSection
from .sheets import Row, Sheet, sheets_of

# The roles that make each kind of table. The first kind that a header fits is taken.
_KINDS = [
    ("profile", ("time", "position", "density")),
    ("cells", ("time", "x", "y")),
    ("cells", ("frame", "x", "y")),
    ("width", ("time", "width")),
    ("radius", ("time", "radius")),
    ("radius", ("time", "diameter")),
]
_OPTIONAL = {"profile": ["sd"], "cells": ["z"], "width": ["sd"], "radius": ["sd"]}
_NUMBERED = re.compile(r" ?(rep(licate)? ?)?\d*$")
Cells = list[tuple[int, str]]  # with their lines


@dataclass
class Measurements:
    """Columns by their role, with NaN for blanks.

    Attributes:
        kind: "profile", "cells", "width" or "radius".
        labels: the text of all other columns, by their headings.
        dated: whether the times are dates, in seconds since the year 1.
    """

    title: str
    sheet: str
    kind: str
    lines: Array
    labels: dict[str, list[str]]
    columns: dict[str, Array] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    dated: bool = False
    warnings: list[str] = field(default_factory=list)

    def take(self, sheet: Sheet, columns: Mapping[str, tuple[str, Cells]]) -> "Measurements":
        """Read the cells of each role, which are given after its unit."""
        check_decimal_mark(sheet, (cell for _, cells in columns.values() for cell in cells))
        for role, (unit, cells) in columns.items():
            filled = [text for _, text in cells if not is_blank(text)]
            if role == "time" and filled and all(seconds(text) is not None for text in filled):
                self.dated, unit = is_date(filled[0]), "s"
                values = [seconds(text) for _, text in cells]
            else:
                if role == "density" and filled and all(t.endswith("%") for t in filled):
                    unit, cells = "%", [(line, text.rstrip("% ")) for line, text in cells]
                values = [number(sheet, role, *cell) for cell in cells]
            self.columns[role], self.units[role] = np.array(values, float), unit
        return self


def _is_value(text: str) -> bool:
    return is_number(text.rstrip("% ")) or seconds(text) is not None


def _columns_for(role: str, heads: list[Heading], given: FitSection) -> list[int]:
    """Those that fit the role best."""
    if named := getattr(given, f"{role}_column", None):
        wanted = " ".join(named.casefold().split())
        return [k for k, h in enumerate(heads) if wanted in (h.name, h.text.casefold())]
    taken = {name.casefold() for name in given.columns.values()}
    ranks = [None if h.text.casefold() in taken else h.rank(role) for h in heads]
    best = min((rank for rank in ranks if rank is not None), default=None)
    if role == "density" and best == 0:  # with density 2, density 3 …
        return [k for k, h in enumerate(heads) if re.fullmatch(r"density ?\d*", h.name)]
    return [k for k, rank in enumerate(ranks) if rank == best is not None]


def _roles(heads: list[Heading], given: FitSection) -> tuple[str, dict[str, list[int]]] | None:
    for kind, roles in _KINDS:
        if given.measured in (None, kind):
            found = {role: _columns_for(role, heads, given) for role in roles}
            found = {
                role: [k for k in own if role == "time" or k not in found.get("time", ())]
                for role, own in found.items()
            }
            if all(found.values()) and set(given.columns) <= {*roles, "time"}:
                more = {role: _columns_for(role, heads, given)[:1] for role in _OPTIONAL[kind]}
                return kind, found | {role: own for role, own in more.items() if own}
    return None


def _tidy(sheet: Sheet, k: int, given: FitSection) -> Measurements | None:
    """If row k is a header that names each column."""
    heads = list(map(heading, sheet.rows[k].cells))
    if not (found := _roles(heads, given)):
        return None
    kind, roles = found
    first = [own[0] for role, own in roles.items() if role not in _OPTIONAL[kind]]
    if sheet.delimiter == " " and not all(_is_value(sheet.rows[-1][j]) for j in first):
        return None  # a title that happens to hold the words
    rows, unit = sheet.below(k), {role: heads[own[0]].unit for role, own in roles.items()}
    for row in rows[: min(3, len(rows) - 1)]:  # further lines of the header, as TrackMate's
        if any(_is_value(row[j]) for j in first):
            break
        for role, (j, *_) in roles.items():
            unit[role] = unit[role] or heading(row[j]).unit
        rows = rows[1:]
    for role, own in roles.items():
        stems = {_NUMBERED.sub("", heads[j].name) + heads[j].unit for j in own}
        if len(own) > 1 and (role != "density" or len(stems) > 1):
            listed = " and ".join(f"'{heads[j].text}'" for j in own[:3])
            key = f"name one as fit.{role}_column, or " * hasattr(given, f"{role}_column")
            raise InputError(
                f"{sheet.title}: {listed} may each be the {role}. To say which, "
                f"{key}rename the others."
            )
    copies, used = len(roles.get("density", [0])), {j for own in roles.values() for j in own}
    labels = {
        h.text: [row[j] for row in rows] * copies for j, h in enumerate(heads) if j not in used
    }
    if copies > 1:
        labels["replicate column"] = [str(n + 1) for n in range(copies) for _ in rows]
    table = Measurements(
        sheet.title, sheet.name, kind, np.array([row.line for row in rows] * copies), labels
    )
    spelt = {
        role: (unit[role], [(row.line, row[j]) for j in own * (copies // len(own)) for row in rows])
        for role, own in roles.items()
    }
    return table.take(sheet, spelt)


def _sides(sheet: Sheet, corner: Heading, told: set[str], given: FitSection) -> str | None:
    """Which of time and position runs across a wide table, if anything says so."""
    if len(told) > 1:
        raise InputError(f"{sheet.title}: the headings mix times and positions. Keep one kind.")
    down = [role for role in ("time", "position") if corner.rank(role) is not None]
    other = {"time": "position", "position": "time"}[down[0]] if len(down) == 1 else None
    return given.across or next(iter(told), None) or other


def _refuse_repeats(sheet: Sheet, role: str, rows: list[Row], texts: list[int], j: int) -> None:
    counts = Counter(tuple(row[k] for k in (j, *texts)) for row in rows)
    if repeated := [key[0] for key, count in counts.items() if count > 1 and key[0]]:
        again = [row.line for row in rows if row[j] == repeated[0]][1]
        raise InputError(
            f"{sheet.title}: the {role}s {', '.join(repeated[:4])}{' …' * (len(repeated) > 4)} are "
            f"repeated, from line {again} on. If those rows are standard deviations, delete them. "
            "If they are replicates, add a column that names each."
        )


def _wide(sheet: Sheet, k: int, given: FitSection) -> Measurements | None:
    """If row k has a time, or a position, at the head of each column of densities."""
    header, later = sheet.rows[k].cells, [row for row in sheet.rows[k + 1 :] if not row.is_comment]
    marks = {j: found for j, cell in enumerate(header) if (found := coordinate(cell))}
    width = max((len(row.cells) for row in later[:5]), default=0)
    filled = [j for j in range(width) if any(row[j] for row in later)]
    named = [j for j in filled if j not in marks and j < len(header)]
    keys = [
        j
        for j in named
        if any(
            heading(re.split(r"\\| / ", header[j])[0]).rank(r) is not None
            for r in ("time", "position")
        )
    ]
    keys = keys or [j for j in filled if _is_value(later[0][j])][:1]
    if not keys or not all(_is_value(row[keys[0]]) for row in later[:1]):
        return None
    key = keys[0]
    marks.pop(key, None)
    if len(marks) < max(1 + (not any(m[0] for m in marks.values())), len(named) - 3):
        return None
    corner, *beside = map(heading, re.split(r"\\| / ", sheet.rows[k][key]))
    rows, notes = sheet.below(k), []
    across = _sides(sheet, corner, {m[0] for m in marks.values() if m[0]}, given)
    texts = [j for j in named if j != key]
    if stray := [
        header[j]
        for j in texts
        if j > min(marks) and sum(is_number(r[j]) for r in rows) > len(rows) / 2
    ]:
        notes.append(
            f"{sheet.title}: the column '{stray[0]}' names no time or position, and is left out."
        )
    if across is None:
        across = "time" if len(marks) <= len(rows) else "position"
        notes.append(
            f"{sheet.title}: the numbers in line {sheet.rows[k].line} are taken as {across}s. To "
            "say so, or otherwise, set fit.across."
        )
    down = "position" if across == "time" else "time"
    _refuse_repeats(sheet, down, rows, [j for j in texts if j < min(marks)], key)
    own = {m[2] for m in marks.values() if m[2]} or {beside[0].unit if beside else ""}
    if len(own) > 1:
        raise InputError(f"{sheet.title}: the headings mix the units {sorted(own)}. Use one.")
    labels = {header[j]: [row[j] for _ in marks for row in rows] for j in texts}
    turns = [sum(m[1] == marks[j][1] for i, m in marks.items() if i <= j) for j in marks]
    if max(turns) > 1:
        labels["replicate column"] = [str(turn) for turn in turns for _ in rows]
    lines = np.array([row.line for row in rows] * len(marks))
    spelt = {
        across: (own.pop(), [(sheet.rows[k].line, m[1]) for m in marks.values() for _ in rows]),
        down: (corner.unit, [(row.line, row[key]) for row in rows] * len(marks)),
        "density": ("", [(row.line, row[j]) for j in marks for row in rows]),
    }
    return Measurements(sheet.title, sheet.name, "profile", lines, labels, warnings=notes).take(
        sheet, spelt
    )


def _headless(sheet: Sheet, given: FitSection) -> Measurements | None:
    """Three columns of numbers, in which the times and the positions recur."""
    rows = [row for row in sheet.rows if not row.is_comment]
    if given.across or not rows or any(len(row.cells) != 3 for row in rows):
        return None
    if not all(is_number(c) or is_blank(c) for row in rows for c in row.cells):
        return None
    if len({row[0] for row in rows[1:]}) == len(rows) - 1 > 2:
        return None
    roles = _KINDS[0][1]
    note = (
        f"{sheet.title} has no header, so its columns are taken as time, position and density, in "
        "that order. Add a header to say so."
    )
    table = Measurements(
        sheet.title, sheet.name, "profile", np.array([r.line for r in rows]), {}, warnings=[note]
    )
    return table.take(sheet, {k: ("", [(r.line, r[j]) for r in rows]) for j, k in enumerate(roles)})


def _header_rows(sheet: Sheet) -> range:
    """Those down to the first row of numbers, which a wide table's header may be."""
    for k, row in enumerate(sheet.rows[:100]):
        if sum(map(_is_value, row.cells)) > max(1, sum(map(bool, row.cells)) / 2):
            return range(k + 1)
    return range(min(len(sheet.rows), 100))


def _read(sheet: Sheet, given: FitSection) -> Measurements | None:
    for k in range(min(len(sheet.rows), 100)):
        if table := _tidy(sheet, k, given):
            return table
    if given.measured not in (None, "profile") or given.density_column:
        return None
    if table := _headless(sheet, given):
        return table
    for k in _header_rows(sheet):
        if sheet.rows[k].is_comment:
            continue
        if table := _wide(sheet, k, given):
            return table
        filled, full = (sum(map(bool, sheet.rows[j].cells)) for j in (k, -1))
        if filled >= full - (full > 3) and sheet.delimiter != " ":
            break  # a header that lacks a column, and no title
    return None


def _named(row: Row, given: FitSection) -> list[str]:
    heads = list(map(heading, row.cells))
    return [role for role in _KINDS[0][1] if _columns_for(role, heads, given)]


def _refusal(path: Path, sheets: list[Sheet], given: FitSection) -> InputError:
    rows = [(sheet, row) for sheet in sheets for row in sheet.rows[:100]]
    if not rows:
        return InputError(f"{path}: there are no rows. Check the file.")
    sheet, row = max(
        rows,
        key=lambda at: (
            len(at[1].cells) == len(at[0].rows[-1].cells) > 1,
            len(_named(at[1], given)),
        ),
    )
    heads, listed = list(map(heading, row.cells)), ", ".join(f"'{c[:30]}'" for c in row.cells[:12])
    wanted = next((roles for kind, roles in _KINDS if kind == given.measured), _KINDS[0][1])
    if not given.measured and all(_columns_for(axis, heads, given) for axis in "xy"):
        wanted = _KINDS[1][1]
    missing = [role for role in wanted if not _columns_for(role, heads, given)] or ["position"]
    key = f"fit.{missing[0]}_column"
    remedy = f"Rename it, or give its heading as {key}." if hasattr(given, key[4:]) else "Add it."
    if missing[0] in given.columns:
        remedy = f"Correct {key}, which is '{given.columns[missing[0]]}'."
    return InputError(
        f"{sheet.title}: found no column for the {' and the '.join(missing)} among {listed}, in "
        f"line {row.line}. {remedy}"
    )


def read_measurements(path: Path, given: FitSection) -> list[Measurements]:
    """The table in a text file, or in each sheet of a workbook that has one."""
    sheets, tables, errors = [], [], []
    for sheet in sheets_of(path, given.sheet):
        sheets.append(sheet)
        try:
            table = _read(sheet, given)
        except InputError as error:
            errors.append(error)
            continue
        if table and not sheet.name:
            return [table]
        tables += [table] if table else []
    if errors or not tables:
        raise errors[0] if errors else _refusal(path, sheets, given)
    return tables
