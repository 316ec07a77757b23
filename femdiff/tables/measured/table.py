"""The measurements of one table, and the cells that they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from meshes.parallel import Array

from ...notices import Notice
from ..sheets import Sheet
from ..values import DATES, Cells, check_decimal_mark, values_of

# The labels that come from where a measurement stands, and not from a column.
BLOCK, GROUP, COPY = "block", "group", "replicate column"
WIDE = "a column for each"


class LayoutKeys(Protocol):
    """What the keys of [fit] tell of a table."""

    sheet: str | None
    measured: str | None
    across: str | None
    density_column: str | None
    frame_interval: float | None
    weighted: bool
    header_line: int | None
    headings: list[str] | None
    leave_out: list[str] | None

    @property
    def is_field(self) -> bool: ...
    @property
    def columns(self) -> dict[str, str]: ...


class LeftOut(NamedTuple):
    """Some `numbers` that are no measurements. They are used after all if their `label` is."""

    where: str
    numbers: int
    label: str = ""


@dataclass
class Measurements:
    """Columns by their role, with NaN for blanks.

    Attributes:
        kind: "profile", "cells", "width" or "radius".
        layout: in words.
        header: the lines of the headings.
        labels: the text of all other columns by their headings, and `BLOCK`, `GROUP` and `COPY`.
        label_columns: the heading of each such column, by its place.
        taken: by role, the cells that were read.
        dated: whether the times are dates, in seconds since the year 1.
        headings: in plain words, by role.
        counted: flags the cells of one population, where the rows have those of several.
    """

    title: str
    sheet: str
    kind: str
    layout: str
    header: list[int]
    lines: Array
    labels: dict[str, list[str]]
    label_columns: dict[int, str] = field(default_factory=dict)
    taken: dict[str, list[Cells]] = field(default_factory=dict)
    columns: dict[str, Array] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    dated: bool = False
    headings: dict[str, str] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    counted: Array | None = None

    @property
    def is_wide(self) -> bool:
        return self.layout.startswith(WIDE)

    def take(self, sheet: Sheet, columns: Mapping[str, Cells]) -> "Measurements":
        """Read the cells of each role."""
        self.warnings += check_decimal_mark(sheet, list(columns.values()))
        for role, cells in columns.items():
            self.columns[role], unit = values_of(sheet, role, cells)
            self.dated |= unit == DATES
            self.units[role] = "s" if unit == DATES else unit
            self.taken.setdefault(role, []).append(cells._replace(texts=[]))
        return self

    def keep(self, rows: Array) -> None:
        """By a flag for each."""
        places = np.flatnonzero(rows).tolist()
        self.columns = {role: column[rows] for role, column in self.columns.items()}
        self.labels = {name: [texts[k] for k in places] for name, texts in self.labels.items()}
        self.lines = self.lines[rows]


def joined(parts: Sequence[Cells]) -> Cells:
    """With the unit of the first."""
    lines, columns = (
        np.concatenate([getattr(p, key) for p in parts]) for key in Cells._fields[1:3]
    )
    return Cells([text for part in parts for text in part.texts], lines, columns, parts[0].unit)


def filled_down(texts: list[str], blanks: float = 0.5) -> list[str]:
    """If that share is blank, as under merged cells, each blank gets the text before it."""
    filled = list(texts)
    if texts[0] and texts.count("") >= blanks * len(texts):
        for k in range(1, len(texts)):
            filled[k] = filled[k] or filled[k - 1]
    return filled
