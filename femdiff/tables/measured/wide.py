"""Tables with a column of densities for each time, or for each position."""

import itertools
import re
from collections import Counter
from collections.abc import Collection

import numpy as np

from meshes import InputError

from ...notices import notice
from ..headings import Heading, Mark, heading, mark
from ..numbers import is_number, is_value
from ..sheets import Row, Sheet
from .table import Cells, LayoutKeys, Measurements, filled_down

_OTHER = {"time": "position", "position": "time"}


def _corner(cell: str) -> list[Heading]:
    """What runs down, and perhaps what runs across, as in "x (um) \\ time (h)"."""
    return list(map(heading, re.split(r"\\| / ", cell)))


def _axis(head: Heading) -> str | None:
    roles = [role for role in _OTHER if head.rank(role) is not None]
    return roles[0] if len(roles) == 1 else None


def _across(
    sheet: Sheet, corner: Heading, others: list[Heading], marks: Collection[Mark]
) -> str | None:
    """Which of time and position runs across, if anything says so."""
    if len({m.role for m in marks if m.role}) > 1:
        raise InputError(f"{sheet.title}: the headings mix times and positions. Keep one kind.")
    if down := _axis(corner):  # R puts an X before any number, so the corner decides
        return _OTHER[down]
    return next(filter(None, [*(m.role for m in marks), *map(_axis, others)]), None)


def _tags(sheet: Sheet, k: int, marks: dict[int, Mark], below: list[Row]) -> dict[int, str]:
    """What else is said of each column: in its heading, under it, or over several of them."""
    over = filled_down([sheet.rows[k - 1][j] if k else "" for j in marks], 0)
    shared = len(set(over)) == 1
    return {
        j: " ".join(filter(None, ["" if shared else above, m.tag, *(row[j] for row in below)]))
        for (j, m), above in zip(marks.items(), over, strict=True)
    }


def _without_copies(marks: dict[int, Mark]) -> dict[int, Mark]:
    """pandas writes a second 12 as 12.1."""
    numbers = {m.number for m in marks.values()}
    whole = {number for number in numbers if number.isdigit()}
    if len(whole) < 2 or any(f"{number}.1" not in numbers for number in whole):
        return marks
    return {
        j: m._replace(number=stem) if (stem := m.number.partition(".")[0]) in whole else m
        for j, m in marks.items()
    }


def _refuse_repeats(
    sheet: Sheet, role: str, rows: list[Row], texts: list[int], j: int, blocks: list[str]
) -> None:
    counts = Counter(
        (*(row[k] for k in (j, *texts)), b) for row, b in zip(rows, blocks, strict=True)
    )
    if repeated := [key[0] for key, count in counts.items() if count > 1 and key[0]]:
        again = [row.line for row in rows if row[j] == repeated[0]][1]
        listed = ", ".join(repeated[:4]) + (" …" if len(repeated) > 4 else "")
        raise InputError(
            f"{sheet.title}: the {role}s {listed} are repeated, from line {again} on. If those "
            "rows are standard deviations, delete them. If they are replicates, add a column that "
            "names each."
        )


def _find(sheet: Sheet, k: int) -> tuple[int, dict[int, Mark], list[int]] | None:
    """If row k is such a header: the column of what runs down, the marks, and other columns."""
    header = sheet.rows[k].cells
    later = [row for row in sheet.rows[k + 1 :] if not row.is_comment]
    marks = {j: found for j, cell in enumerate(header) if (found := mark(cell))}
    if not (marks and later):
        return None
    first = next((row for row in later[:3] if any(map(is_value, row.cells))), later[0])
    filled = [j for j in range(len(header)) if any(row[j] for row in later)]
    named = [j for j in filled if j not in marks]
    keys = [j for j in named if _axis(_corner(header[j])[0])] or [
        j for j in filled if is_value(first[j])
    ]
    if not keys or not is_value(first[keys[0]]):
        return None
    marks.pop(keys[0], None)
    fewest = 1 if any(m.role for m in marks.values()) else 2
    if len(marks) < max(fewest, len(named) - 3):
        return None
    return keys[0], _without_copies(marks), [j for j in named if j != keys[0]]


def _headings(sheet: Sheet, k: int, key: int, first_mark: int) -> tuple[Heading, list[Heading]]:
    """That of what runs down, and all else that is said in its cell or in the two rows above."""
    text = sheet.rows[k][key]
    if not text and k and sheet.rows[k - 1][first_mark]:
        text = sheet.rows[k - 1][key]
    corner, *others = _corner(text)
    above = [cell for row in sheet.rows[max(k - 2, 0) : k] for cell in row.cells]
    return corner, others + [heading(cell) for cell in above if cell != corner.text]


def _unused(rows: list[Row], tags: dict[int, Heading], texts: list[int]) -> list[int]:
    """Columns of standard deviations, and those of numbers that follow a mark but have none."""
    spreads = [j for j, tag in tags.items() if tag.rank("sd") is not None]
    later = [j for j in texts if j > min(tags)]
    return spreads + [j for j in later if sum(is_number(row[j]) for row in rows) > len(rows) / 2]


def _unit(sheet: Sheet, role: str, said: list[Heading], marks: Collection[Mark] = ()) -> str:
    """That of the `marks`, or else the one that is `said` of the role."""
    units = {m.unit for m in marks if m.unit} or {
        h.unit
        for h in said
        if h.rank(role) is not None and (h.has_unit_of(role) or h.unit in ("%", "px"))
    }
    if len(units) > 1:
        raise InputError(f"{sheet.title}: the headings mix the units {sorted(units)}. Use one.")
    return next(iter(units), "")


def _column_labels(
    marks: dict[int, Mark], tags: dict[int, Heading], rows: list[Row]
) -> dict[str, list[str]]:
    """For each density, its column's tag, and how many columns before it are headed alike."""
    spots = [(marks[j].number, tags[j].text) for j in marks]
    repeats = [str(spots[:n].count(spot)) for n, spot in enumerate(spots)]
    return {
        "group": [tags[j].text for j in marks for _ in rows],
        "replicate column": [repeat for repeat in repeats for _ in rows],
    }


def _cells(
    header: Row, rows: list[Row], key: int, marks: dict[int, Mark], across: str
) -> dict[str, Cells]:
    """Those of each role, column after column."""
    return {
        across: [(header.line, m.number) for m in marks.values() for _ in rows],
        _OTHER[across]: [(row.line, row[key]) for row in rows] * len(marks),
        "density": [(row.line, row[j]) for j in marks for row in rows],
    }


def read_wide(sheet: Sheet, k: int, given: LayoutKeys) -> Measurements | None:
    """If row k has a time, or a position, at the head of each column of densities."""
    if not (found := _find(sheet, k)):
        return None
    key, marks, texts = found
    header = sheet.rows[k]
    rows = sheet.below(k)
    below = list(itertools.takewhile(lambda row: not any(map(is_value, row.cells)), rows[:2]))
    rows = rows[len(below) :]
    corner, others = _headings(sheet, k, key, min(marks))
    tags = {j: heading(tag) for j, tag in _tags(sheet, k, marks, below).items()}
    notes = []
    if unused := _unused(rows, tags, texts):
        notes.append(
            notice("unused-columns", table=sheet.title, count=len(unused), first=min(unused) + 1)
        )
    marks = {j: m for j, m in marks.items() if j not in unused}
    if not marks:
        return None
    across = given.across or _across(sheet, corner, others, marks.values())
    if not across:
        across = "time" if len(marks) <= len(rows) else "position"
        notes.append(notice("ambiguous-headings", table=sheet.title, line=header.line, role=across))
    blocks = sheet.blocks(k, rows)
    _refuse_repeats(sheet, _OTHER[across], rows, [j for j in texts if j < min(marks)], key, blocks)
    said = [*others, *(tags[j] for j in marks)]
    units = {
        across: _unit(sheet, across, said, marks.values()),
        _OTHER[across]: corner.unit or (heading(below[0][key]).unit if below else ""),
        "density": _unit(sheet, "density", said),
    }
    labels = {header[j]: [row[j] for row in rows] * len(marks) for j in texts}
    labels |= {"block": blocks * len(marks), **_column_labels(marks, tags, rows)}
    lines = np.array([row.line for row in rows] * len(marks))
    table = Measurements(sheet.title, sheet.name, "profile", lines, labels, warnings=notes)
    if across == "time" and any(m.role for m in marks.values()):
        table.headings["time"] = "timepoint"
    cells = _cells(header, rows, key, marks, across)
    return table.take(sheet, {role: (units[role], cells[role]) for role in cells})
