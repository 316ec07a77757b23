"""Tables with a row for each measurement."""

from collections import defaultdict

import numpy as np

from meshes import InputError

from ...notices import notice
from ..headings import heading
from ..numbers import is_blank, is_number, is_value, with_unit
from ..sheets import Sheet
from ..values import Cells
from .heads import heads_of
from .panels import Panel, panels_of
from .roles import KINDS, check_choices
from .spans import by_row, copy_labels, further_headings, measured, tags_of
from .table import LayoutKeys, Measurements, filled_down, joined
from .times import dated_times

_LAYOUTS = {
    "profile": "a row for each measurement",
    "cells": "a row for each cell",
    "width": "the width of a wound",
    "radius": "the size of a spheroid or a tumour",
}


def _captioned_times(sheet: Sheet, k: int, panel: Panel, blocks: list[int]) -> Cells:
    captions = []
    for block, at in enumerate(sheet.headers(k)):
        if not ((caption := panel.time(block)) and (time := caption.time)):
            raise InputError(
                f"{sheet.title}: no time stands above the header in line {sheet.rows[at].line}. "
                "Add one, as the first header has."
            )
        captions.append((f"{time.number} {time.unit}".strip(), caption.line, caption.column))
    texts, lines, columns = zip(*(captions[block] for block in blocks), strict=True)
    return Cells(list(texts), np.array(lines), np.array(columns))


class _Reader:
    """Of the table under row k, whose `panels` have been found."""

    def __init__(
        self, sheet: Sheet, k: int, panels: list[Panel], wells: dict[int, str], given: LayoutKeys
    ) -> None:
        self._sheet = sheet
        self._k = k
        self._panels = panels
        self._given = given
        rows = sheet.below(k)
        self._below = further_headings(rows, panels[0].needed[0])
        self._rows = rows[len(self._below) :]
        self._blocks = sheet.blocks(k, self._rows)
        self._owners = {j: panel for panel in panels for j in panel.copies}
        self._tags = self._tags_of(wells)
        self._spots = {j: self._spot(panel) for j, panel in self._owners.items()}
        self._copies = measured(self._tags, self._spots)
        self._helping: list[Cells] = []

    def _spot(self, panel: Panel) -> object:
        """What the copies of one measurement have in common."""
        caption = panel.time(0) if panel.is_captioned else None
        return caption.time if caption else None

    def _tags_of(self, wells: dict[int, str]) -> dict[int, list[str]]:
        if len(self._owners) == 1:
            return {j: [] for j in self._owners}
        own = {j: wells.get(j, "") for j in self._owners}
        below = self._below if self._panels[0].kind != "cells" else []
        if len(self._panels) == 1:
            return tags_of(self._sheet, self._k, own, below)
        tags = tags_of(self._sheet, 0, own, below)  # what stands above them is their captions
        for j, panel in self._owners.items():
            names = [c.text for c in panel.captions[0] if not (c.time and panel.is_captioned)]
            tags[j] = [*reversed(names), *tags[j]]
        return tags

    def _cells(self, role: str, copy: int) -> Cells:
        """Those that go with one column of what is measured."""
        panel = self._owners[copy]
        rows = self._rows
        if role == "time" and panel.is_captioned:
            return _captioned_times(self._sheet, self._k, panel, self._blocks)
        j = copy if copy in panel.roles[role] else panel.roles[role][0]
        said = (panel.heads[j].unit, *(heading(row[j]).unit for row in self._below))
        cells = Cells.of(rows, [j], next(filter(None, said), ""))
        if role == "time":
            cells, self._helping = dated_times(panel.heads, rows, cells)
        return cells

    def _used_roles(self) -> list[str]:
        """A column of deviations that holds text is none, unless it is needed."""
        roles = self._panels[0].roles
        if "sd" not in roles or self._given.weighted:
            return list(roles)
        spreads = {row[roles["sd"][0]] for row in self._rows}
        numeric = all(is_number(with_unit(text)[0]) or is_blank(text) for text in spreads)
        return [role for role in roles if numeric or role != "sd"]

    def _labels(self, roles: list[str]) -> tuple[dict[str, list[str]], dict[int, str]]:
        """The columns that have no role, and their headings by their places."""
        rows = self._rows
        used = {j for panel in self._panels for role in roles for j in panel.roles[role]}
        own = defaultdict[str, dict[int, int]](dict)  # by heading, its first column in each panel
        for n, panel in enumerate(self._panels):
            for j, head in enumerate(panel.heads[:-1]):
                if head.text and j not in used:
                    own[head.text].setdefault(n, j)
        places = [self._panels.index(self._owners[copy]) for copy in self._copies]
        tags = {j: self._tags[j] for j in self._copies}
        labels = by_row(copy_labels(tags, self._spots), self._blocks)
        for name, columns in own.items():
            texts = {n: filled_down([row[j] for row in rows]) for n, j in columns.items()}
            labels[name] = [text for n in places for text in texts.get(n, [""] * len(rows))]
        return labels, {j: name for name, columns in own.items() for j in columns.values()}

    def _is_own(self, cells: Cells) -> bool:
        """Whether each panel has these in its rows, and not in a caption or a shared column."""
        return cells.lines[0] == self._rows[0].line and cells.columns[0] != cells.columns[-1]

    def table(self) -> Measurements | None:
        if not self._copies:
            return None
        sheet = self._sheet
        first = self._panels[0]
        roles = self._used_roles()
        notes = check_choices(sheet, first.heads, {r: first.roles[r] for r in roles}, self._given)
        parts = {role: [self._cells(role, copy) for copy in self._copies] for role in roles}
        for role, own in parts.items():
            if len(units := {cells.unit for cells in own}) > 1 and role != "sd":
                raise InputError(
                    f"{sheet.title}: the headings mix the units {sorted(units)}. Use one."
                )
        columns = {role: joined(own) if len(own) > 1 else own[0] for role, own in parts.items()}
        header = [row.line for row in (sheet.rows[self._k], *self._below)]
        layout = _LAYOUTS[first.kind]
        if len(self._panels) > 1:
            layout += f", in {len(self._panels)} tables side by side"
        lines = np.tile(Cells.of(self._rows, [0]).lines, len(self._copies))
        table = Measurements(
            sheet.title, sheet.name, first.kind, layout, header, lines, *self._labels(roles)
        )
        table.headings = {role: first.heads[first.roles[role][0]].name for role in roles}
        table.taken["time"] = self._helping
        table.warnings += notes
        table.take(sheet, columns)
        filled = [cells.texts for cells in columns.values() if self._is_own(cells)]
        if filled and len(self._panels) > 1:  # which may differ in length
            table.keep(np.array([any(texts) for texts in zip(*filled, strict=True)]))
        return table


def read_tidy(sheet: Sheet, k: int, given: LayoutKeys) -> Measurements | None:
    """If row k is a header that names each column."""
    heads, wells = heads_of(sheet, k, given)
    if not (panels := panels_of(sheet, k, heads, given)):
        return None
    last = sheet.rows[max(k + 1, len(sheet.rows) // 2) :]
    filled = (all(is_value(row[j]) for j in panels[0].needed) for row in last)
    if sheet.delimiter == " " and not any(filled):
        return None  # a title that happens to hold the words
    return _Reader(sheet, k, panels, wells, given).table()


def read_headless(sheet: Sheet, given: LayoutKeys) -> Measurements | None:
    """Three columns of numbers, in which the times and the positions recur."""
    rows = [row for row in sheet.rows if not row.is_comment]
    if given.across or not rows or any(len(row.cells) != 3 for row in rows):
        return None
    if not all(is_number(c) or is_blank(c) for row in rows for c in row.cells):
        return None
    if len(rows) > 3 and len({row[0] for row in rows[1:]}) == len(rows) - 1:
        return None
    columns = {role: Cells.of(rows, [j]) for j, role in enumerate(KINDS[0][1])}
    lines = columns["time"].lines
    table = Measurements(sheet.title, sheet.name, "profile", _LAYOUTS["profile"], [], lines, {})
    table.warnings.append(notice("no-header", table=sheet.title))
    return table.take(sheet, columns)
