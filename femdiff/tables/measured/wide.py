"""Tables with a column of densities for each time, or for each position."""

import re
from collections.abc import Collection

from meshes import InputError

from ...notices import notice
from ..headings import Heading, Mark, heading, mark
from ..numbers import is_value
from ..sheets import Row, Sheet, letters
from ..values import Cells
from .doubts import refuse_columns, refuse_data, refuse_repeats
from .spans import by_row, copy_labels, further_headings, measured, spans, tags_of
from .table import WIDE, LayoutKeys, Measurements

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


def _find(sheet: Sheet, k: int) -> tuple[int, dict[int, Mark], list[int]] | None:
    """If row k is such a header: the column of what runs down, the marks, and other columns."""
    header = sheet.rows[k].cells
    marks = {j: found for j, cell in enumerate(header) if (found := mark(cell))}
    later = [row for row in sheet.rows[k + 1 : k + 200] if not row.is_comment] if marks else []
    if not later:
        return None
    first = max(later[:4], key=lambda row: sum(map(is_value, row.cells)))
    filled = [j for j in range(len(header)) if any(row[j] for row in later)]
    spanned = {j for j, to in spans(sheet, k).items() if to in marks}
    named = [j for j in filled if j not in marks and j not in spanned]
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


def _headings(
    sheet: Sheet, k: int, key: int, first_mark: int, below: list[Row]
) -> tuple[Heading, list[Heading]]:
    """That of what runs down, and all else that is said in its cell or in the two rows above."""
    text = sheet.rows[k][key]
    if not text and k and sheet.rows[k - 1][first_mark]:
        text = sheet.rows[k - 1][key]
    corner, *others = _corner(text or (below[0][key] if below else ""))
    above = [cell for row in sheet.rows[max(k - 2, 0) : k] for cell in row.cells]
    return corner, others + [heading(cell) for cell in above if cell != corner.text]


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


def read_wide(sheet: Sheet, k: int, given: LayoutKeys) -> Measurements | None:
    """If row k has a time, or a position, at the head of each column of densities."""
    if not (found := _find(sheet, k)):
        return None
    key, marks, texts = found
    header = sheet.rows[k]
    rows = sheet.below(k)
    if given.header_line is None:
        refuse_data(sheet, k, key, marks, rows)
    origins = {j: j for j in marks} | {j: to for j, to in spans(sheet, k).items() if to in marks}
    marks = {j: marks[origins[j]] for j in sorted(origins)}
    texts = [j for j in texts if j not in marks]
    below = further_headings(rows, key)
    rows = rows[len(below) :]
    refuse_columns(sheet, k, key, origins, rows)
    corner, others = _headings(sheet, k, key, min(marks), below)
    tags = tags_of(sheet, k, {j: m.tag for j, m in marks.items()}, below)
    spots = {j: m.number for j, m in marks.items()}
    if not (marks := {j: marks[j] for j in measured(tags, spots)}):
        return None
    notes = []
    if not (across := given.across or _across(sheet, corner, others, marks.values())):
        across = "time" if len(set(spots.values())) <= len(rows) else "position"
        notes.append(notice("ambiguous-headings", table=sheet.title, line=header.line, role=across))
    down = _OTHER[across]
    blocks = sheet.blocks(k, rows)
    refuse_repeats(sheet, down, rows, [j for j in texts if j < min(marks)], key, blocks)
    said = [*others, *(heading(tag) for j in marks for tag in tags[j])]
    densities = Cells.of(rows, list(marks), _unit(sheet, "density", said))
    heads = Cells.of([header] * len(rows), [origins[j] for j in marks])._replace(
        texts=[m.number for m in marks.values() for _ in rows],
        unit=_unit(sheet, across, said, marks.values()),
    )
    unit = corner.unit or (heading(below[0][key]).unit if below else "")
    names = {j: header[j] or f"column {letters(j)}" for j in texts}
    labels = {name: [row[j] for row in rows] * len(marks) for j, name in names.items()}
    labels |= by_row(copy_labels({j: tags[j] for j in marks}, spots), blocks)
    lines = [row.line for row in (header, *below)]
    layout = f"{WIDE} {across}"
    table = Measurements(
        sheet.title, sheet.name, "profile", layout, lines, densities.lines, labels, names
    )
    table.warnings += notes
    if across == "time" and any(m.role for m in marks.values()):
        table.headings["time"] = "timepoint"
    keys = Cells.of(rows, [key] * len(marks), unit)
    return table.take(sheet, {across: heads, down: keys, "density": densities})
