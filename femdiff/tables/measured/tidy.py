"""Tables with a row for each measurement."""

import re
from collections.abc import Collection

import numpy as np

from meshes import InputError

from ...notices import Notice, notice
from ..headings import UNSURE, Heading, heading, name_and_unit
from ..numbers import is_blank, is_date, is_number, is_value
from ..sheets import Row, Sheet
from .table import Cells, LayoutKeys, Measurements, filled_down

Roles = dict[str, list[int]]  # the columns of each

# The roles that make each kind of table. The first kind that a header fits is taken.
KINDS = [
    ("profile", ("time", "position", "density")),
    ("cells", ("time", "x", "y")),
    ("cells", ("frame", "x", "y")),
    ("width", ("time", "width")),
    ("radius", ("time", "radius")),
    ("radius", ("time", "diameter")),
    ("radius", ("time", "volume")),
]
_OPTIONAL = {"profile": ["sd"], "cells": ["z"], "width": ["sd"], "radius": ["sd"]}
_VALUES = "density", "width", "radius", "diameter", "volume"  # whose replicates may be columns
_NUMBERED = re.compile(r" ?(rep(licate)? ?)?\d+$")


def _candidates(
    role: str, heads: list[Heading], given: LayoutKeys
) -> dict[int, tuple[bool, bool, int]]:
    """The columns that fit a role. The very name comes first, and then those with a unit."""
    if named := given.columns.get(role):
        wanted = " ".join(named.casefold().split())
        return {
            k: (False, False, 0)
            for k, h in enumerate(heads)
            if wanted in (h.name, h.text.casefold())
        }
    taken = {name.casefold() for name in given.columns.values()}
    found = {}
    for k, head in enumerate(heads):
        if role in _VALUES:
            head = head._replace(name=_NUMBERED.sub("", head.name))
        if (rank := head.rank(role)) is not None and head.text.casefold() not in taken:
            name = name_and_unit(head.text)[0]
            exact = (_NUMBERED.sub("", name).rstrip("_.") if role in _VALUES else name) == role
            found[k] = (not exact or role in "xyz", not head.has_unit_of(role), rank)
    return found


def columns_for(
    role: str, heads: list[Heading], given: LayoutKeys, without: Collection[int] = ()
) -> list[int]:
    """Those that fit the role best."""
    found = {k: order for k, order in _candidates(role, heads, given).items() if k not in without}
    return [k for k, order in found.items() if order == min(found.values())]


def _roles(
    heads: list[Heading], given: LayoutKeys, without: Collection[int] = ()
) -> tuple[str, Roles] | None:
    fitting = []
    for kind, roles in KINDS:
        if given.measured not in (None, kind) or not set(given.columns) <= set(roles):
            continue
        first = columns_for(roles[0], heads, given, without)
        found = {role: columns_for(role, heads, given, first) for role in roles[1:]}
        if first and all(found.values()):
            unsure = any(
                _candidates(role, heads, given)[own[0]][2] >= UNSURE for role, own in found.items()
            )
            more = {role: columns_for(role, heads, given)[:1] for role in _OPTIONAL[kind]}
            found = {roles[0]: first, **found, **{role: own for role, own in more.items() if own}}
            fitting.append(
                ((unsure, (roles[0] == "frame") != bool(given.frame_interval)), kind, found)
            )
    return min(fitting, key=lambda each: each[0])[1:] if fitting else None


def _choices(sheet: Sheet, heads: list[Heading], roles: Roles, given: LayoutKeys) -> list[Notice]:
    """Refuses columns that fit a role equally, and names any that fits it less."""
    used = {j for own in roles.values() for j in own}
    notes = []
    for role, own in roles.items():
        stems = {_NUMBERED.sub("", heads[j].name) + heads[j].unit for j in own}
        key = f"name one as fit.{role}_column, or " if hasattr(given, f"{role}_column") else ""
        if len(own) > 1 and (role not in _VALUES or len(stems) > 1):
            listed = " and ".join(f"'{heads[j].text}'" for j in own[:3])
            raise InputError(
                f"{sheet.title}: {listed} may each be the {role}. To say which, {key}rename the "
                "others."
            )
        rivals = [
            heads[j]
            for j in _candidates(role, heads, given)
            if j not in used and heads[j].name != "date"
        ]
        rivals = [h for h in rivals if h.has_unit_of(role) or not heads[own[0]].has_unit_of(role)]
        if rivals and role not in ("sd", "frame", *"xyz") and "x" not in roles:
            notes.append(
                notice(
                    "rival-columns",
                    table=sheet.title,
                    chosen=heads[own[0]].text,
                    role=role,
                    rival=rivals[0].text,
                    key=key,
                )
            )
    return notes


def _times(heads: list[Heading], rows: list[Row], j: int) -> list[str]:
    """With the dates of another column, if these are times of the day."""
    texts = filled_down([row[j] for row in rows])
    for k, head in enumerate(heads):
        if (
            head.name == "date"
            and is_date(rows[0][k])
            and ":" in texts[0]
            and not is_date(texts[0])
        ):
            days = filled_down([row[k].split(" ")[0] for row in rows])
            return [f"{day} {text}" if text else "" for day, text in zip(days, texts, strict=True)]
    return texts


def _header_roles(
    sheet: Sheet, k: int, heads: list[Heading], given: LayoutKeys
) -> tuple[str, Roles] | None:
    """The kind of table that row k heads, if any, and the columns of each role."""
    if not (found := _roles(heads, given)):
        return None
    frames = _candidates("frame", heads, given)  # of ImageJ's Slice and Frame, one may stand still
    constant = [j for j in frames if len({row[j] for row in sheet.rows[k + 4 :]}) == 1]
    return _roles(heads, given, constant) or found


def _has_values(row: Row, columns: list[int]) -> bool:
    return all(is_value(row[j]) for j in columns)


def _body(
    rows: list[Row], heads: list[Heading], roles: Roles, needed: list[int]
) -> tuple[list[Row], dict[str, str]]:
    """The rows after any further lines of the header, as TrackMate's, and each role's unit."""
    units = {role: heads[own[0]].unit for role, own in roles.items()}
    for row in rows[: min(3, len(rows) - 1)]:
        if any(is_value(row[j]) for j in needed):
            break
        for role, (j, *_) in roles.items():
            units[role] = units[role] or heading(row[j]).unit
        rows = rows[1:]
    return rows, units


def _labels(
    heads: list[Heading], rows: list[Row], roles: Roles, blocks: list[str], copies: int
) -> dict[str, list[str]]:
    """The columns that have no role, once for each of the `copies` that stand side by side."""
    used = {j for own in roles.values() for j in own}
    others = {
        h.text: filled_down([row[j] for row in rows]) for j, h in enumerate(heads) if j not in used
    }
    labels = {name: texts * copies for name, texts in ({"block": blocks} | others).items()}
    if copies > 1:
        labels["replicate column"] = [str(n + 1) for n in range(copies) for _ in rows]
    return labels


def _cells(heads: list[Heading], rows: list[Row], role: str, own: list[int], copies: int) -> Cells:
    texts = _times(heads, rows, own[0]) if role == "time" else [r[j] for j in own for r in rows]
    lines = [row.line for row in rows]
    return list(zip(lines * copies, texts * (copies // len(own)), strict=True))


def read_tidy(sheet: Sheet, k: int, given: LayoutKeys) -> Measurements | None:
    """If row k is a header that names each column."""
    heads = list(map(heading, sheet.rows[k].cells))
    if not (found := _header_roles(sheet, k, heads, given)):
        return None
    kind, roles = found
    needed = [own[0] for role, own in roles.items() if role not in _OPTIONAL[kind]]
    later = sheet.rows[k + 1 :]
    last = later[-len(sheet.rows) // 2 :]
    if sheet.delimiter == " " and not any(_has_values(row, needed) for row in last):
        return None  # a title that happens to hold the words
    rows, units = _body(sheet.below(k), heads, roles, needed)
    if "sd" in roles and not given.weighted:
        spreads = (row[roles["sd"][0]] for row in rows)
        if not all(is_number(text) or is_blank(text) for text in spreads):
            del roles["sd"]
    notes = _choices(sheet, heads, roles, given)
    if hidden := [row.line for row in later if row.is_comment and _has_values(row, needed)]:
        notes.append(notice("commented-rows", table=sheet.title, count=len(hidden), line=hidden[0]))
    copies = max(map(len, roles.values()))
    lines = np.array([row.line for row in rows] * copies)
    labels = _labels(heads, rows, roles, sheet.blocks(k, rows), copies)
    names = {role: heads[own[0]].name for role, own in roles.items()}
    table = Measurements(
        sheet.title, sheet.name, kind, lines, labels, headings=names, warnings=notes
    )
    columns = {
        role: (units[role], _cells(heads, rows, role, own, copies)) for role, own in roles.items()
    }
    return table.take(sheet, columns)


def read_headless(sheet: Sheet, given: LayoutKeys) -> Measurements | None:
    """Three columns of numbers, in which the times and the positions recur."""
    rows = [row for row in sheet.rows if not row.is_comment]
    if given.across or not rows or any(len(row.cells) != 3 for row in rows):
        return None
    if not all(is_number(c) or is_blank(c) for row in rows for c in row.cells):
        return None
    if len(rows) > 3 and len({row[0] for row in rows[1:]}) == len(rows) - 1:
        return None
    roles = KINDS[0][1]
    note = notice("no-header", table=sheet.title)
    table = Measurements(
        sheet.title, sheet.name, "profile", np.array([r.line for r in rows]), {}, warnings=[note]
    )
    return table.take(sheet, {k: ("", [(r.line, r[j]) for r in rows]) for j, k in enumerate(roles)})
