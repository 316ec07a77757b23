"""The measurements of one table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ...notices import Notice
from ..numbers import (
    check_decimal_mark,
    is_blank,
    is_date,
    number,
    seconds,
    with_unit,
)
from ..sheets import Sheet

Cells = list[tuple[int, str]]  # with their lines


class LayoutKeys(Protocol):
    """What the keys of [fit] tell of a table."""

    sheet: str | None
    measured: str | None
    across: str | None
    density_column: str | None
    frame_interval: float | None
    weighted: bool

    @property
    def columns(self) -> dict[str, str]: ...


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
    headings: dict[str, str] = field(default_factory=dict)  # in plain words, by role
    warnings: list[Notice] = field(default_factory=list)

    def take(self, sheet: Sheet, columns: Mapping[str, tuple[str, Cells]]) -> "Measurements":
        """Read the cells of each role, which are given after its unit."""
        check_decimal_mark(sheet, (cell for _, cells in columns.values() for cell in cells))
        for role, (unit, cells) in columns.items():
            filled = [text for _, text in cells if not is_blank(text)]
            if role == "time" and filled and seconds(filled[0]) is not None:
                self.dated = is_date(filled[0])
                unit = "s"
                for line, text in cells:
                    if not is_blank(text) and (
                        seconds(text) is None or is_date(text) != self.dated
                    ):
                        raise InputError(
                            f"{sheet.title}, line {line}: time is '{text}', unlike '{filled[0]}'. "
                            "Write all times alike."
                        )
                values = [seconds(text) for _, text in cells]
            else:
                own = {with_unit(text)[1] for text in filled}
                if len(own) == 1 and own != {""}:
                    unit = own.pop()
                    cells = [(line, with_unit(text)[0]) for line, text in cells]
                values = [number(sheet, role, *cell) for cell in cells]
            self.columns[role] = np.array(values, float)
            self.units[role] = unit
        return self


def filled_down(texts: list[str], blanks: float = 0.5) -> list[str]:
    """If that share is blank, as under merged cells, each blank gets the text before it."""
    filled = list(texts)
    if texts[0] and texts.count("") >= blanks * len(texts):
        for k in range(1, len(texts)):
            filled[k] = filled[k] or filled[k - 1]
    return filled
