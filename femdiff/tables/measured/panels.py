"""Tables with a row for each measurement that stand side by side, as *panels*.

A table alone is one panel. A *caption* is a cell that stands alone above a panel's header.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from meshes import InputError

from ..headings import Heading, Mark, heading, mark
from ..sheets import Sheet
from .heads import NONE
from .roles import OPTIONAL, VALUES, Roles, candidates, roles_of
from .table import LayoutKeys


class Caption(NamedTuple):
    line: int
    column: int
    text: str

    @property
    def time(self) -> Mark | None:
        found = mark(self.text)
        return found if found and found.role == "time" else None


def _columns_of(heads: list[Heading], given: LayoutKeys) -> list[list[int]]:
    """The columns of each. One begins wherever the first repeated coordinate comes back.

    The columns before the first belong to all.
    """
    coordinates = {
        j for role in ("time", "position", *"xy") for j in candidates(role, heads, given)
    }
    for first in sorted(coordinates):
        starts = [j for j in range(first, len(heads)) if heads[j] == heads[first]]
        if len(starts) > 1 and min(b - a for a, b in itertools.pairwise(starts)) > 1:
            ends = [*starts[1:], len(heads)]
            return [[*range(first), *range(a, b)] for a, b in zip(starts, ends, strict=True)]
    return [list(range(len(heads)))]


def _captions_of(sheet: Sheet, k: int, panels: list[list[int]]) -> list[list[Caption]]:
    """For each panel under row k, the cells that stand alone above it, or above one before it."""
    shared = set.intersection(*map(set, panels)) if len(panels) > 1 else set()
    found: list[list[Caption]] = [[] for _ in panels]
    for up, row in enumerate(reversed(sheet.rows[max(k - 2, 0) : k]), 1):
        if up > 1 and (len(panels) == 1 or row.line != sheet.rows[k].line - up):
            break
        last = None
        for own, columns in zip(found, panels, strict=True):
            if cells := [
                Caption(row.line, j, row[j]) for j in columns if row[j] and j not in shared
            ]:
                cells = [cell for cell in cells if cell.time] or cells
                last = cells[0] if len(cells) == 1 else None
            own += [last] if last else []
    return found


@dataclass
class Panel:
    """With a heading for each column of the sheet, and a last one if its captions give the time."""

    kind: str
    heads: list[Heading]
    roles: Roles
    captions: list[list[Caption]]  # for each block, from the top down

    @property
    def is_captioned(self) -> bool:
        return self.roles.get("time") == [len(self.heads) - 1]

    @property
    def needed(self) -> list[int]:
        """A column for each role that every row must have."""
        passed = [*OPTIONAL[self.kind], "time"] if self.is_captioned else OPTIONAL[self.kind]
        return [own[0] for role, own in self.roles.items() if role not in passed]

    @property
    def copies(self) -> list[int]:
        """The columns of what is measured, which may be several."""
        return next(self.roles[role] for role in (*VALUES, "x") if role in self.roles)

    def time(self, block: int) -> Caption | None:
        return next((caption for caption in self.captions[block] if caption.time), None)


def _roles(
    sheet: Sheet, k: int, heads: list[Heading], given: LayoutKeys
) -> tuple[str, Roles] | None:
    if not (found := roles_of(heads, given)):
        return None
    frames = candidates("frame", heads, given)  # of ImageJ's Slice and Frame, one may stand still
    constant = [j for j in frames if len({row[j] for row in sheet.rows[k + 4 :]}) == 1]
    return roles_of(heads, given, constant) or found


def panels_of(sheet: Sheet, k: int, heads: list[Heading], given: LayoutKeys) -> list[Panel]:
    """Those that row k heads."""
    columns = _columns_of(heads, given)
    panels = []
    for n, (own, captions) in enumerate(zip(columns, _captions_of(sheet, k, columns), strict=True)):
        seen = [head if j in own else NONE for j, head in enumerate(heads)]
        timed = any(caption.time for caption in captions)
        for last in (NONE, heading("time")) if timed else (NONE,):
            if found := _roles(sheet, k, [*seen, last], given):
                blocks = [_captions_of(sheet, at, columns)[n] for at in sheet.headers(k)]
                panels.append(Panel(found[0], [*seen, last], found[1], blocks))
                break
    if panels and (len(panels) < len(columns) or len({(p.kind, *p.roles) for p in panels}) > 1):
        raise InputError(
            f"{sheet.title}: {len(columns)} tables stand side by side under line "
            f"{sheet.rows[k].line}, but one lacks a column or a time that another has. "
            "Head them alike."
        )
    return panels
