"""Tables with a column of densities for each time, or for each position."""

import re
from collections import Counter

import numpy as np

from meshes import InputError

from ..headings import Heading, coordinate, heading
from ..numbers import is_number, is_value
from ..schema import FitSection
from ..sheets import Row, Sheet
from .table import Measurements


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


def read_wide(sheet: Sheet, k: int, given: FitSection) -> Measurements | None:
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
    keys = keys or [j for j in filled if is_value(later[0][j])][:1]
    if not keys or not all(is_value(row[keys[0]]) for row in later[:1]):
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
