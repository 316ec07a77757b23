"""Tables with a row for each measurement."""

import re

import numpy as np

from meshes import InputError

from ..headings import Heading, heading
from ..numbers import is_blank, is_number, is_value
from ..schema import FitSection
from ..sheets import Sheet
from .table import Measurements

# The roles that make each kind of table. The first kind that a header fits is taken.
KINDS = [
    ("profile", ("time", "position", "density")),
    ("cells", ("time", "x", "y")),
    ("cells", ("frame", "x", "y")),
    ("width", ("time", "width")),
    ("radius", ("time", "radius")),
    ("radius", ("time", "diameter")),
]
_OPTIONAL = {"profile": ["sd"], "cells": ["z"], "width": ["sd"], "radius": ["sd"]}
_NUMBERED = re.compile(r" ?(rep(licate)? ?)?\d*$")


def columns_for(role: str, heads: list[Heading], given: FitSection) -> list[int]:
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
    for kind, roles in KINDS:
        if given.measured in (None, kind):
            found = {role: columns_for(role, heads, given) for role in roles}
            found = {
                role: [k for k in own if role == "time" or k not in found.get("time", ())]
                for role, own in found.items()
            }
            if all(found.values()) and set(given.columns) <= {*roles, "time"}:
                more = {role: columns_for(role, heads, given)[:1] for role in _OPTIONAL[kind]}
                return kind, found | {role: own for role, own in more.items() if own}
    return None


def read_tidy(sheet: Sheet, k: int, given: FitSection) -> Measurements | None:
    """If row k is a header that names each column."""
    heads = list(map(heading, sheet.rows[k].cells))
    if not (found := _roles(heads, given)):
        return None
    kind, roles = found
    first = [own[0] for role, own in roles.items() if role not in _OPTIONAL[kind]]
    if sheet.delimiter == " " and not all(is_value(sheet.rows[-1][j]) for j in first):
        return None  # a title that happens to hold the words
    rows, unit = sheet.below(k), {role: heads[own[0]].unit for role, own in roles.items()}
    for row in rows[: min(3, len(rows) - 1)]:  # further lines of the header, as TrackMate's
        if any(is_value(row[j]) for j in first):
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


def read_headless(sheet: Sheet, given: FitSection) -> Measurements | None:
    """Three columns of numbers, in which the times and the positions recur."""
    rows = [row for row in sheet.rows if not row.is_comment]
    if given.across or not rows or any(len(row.cells) != 3 for row in rows):
        return None
    if not all(is_number(c) or is_blank(c) for row in rows for c in row.cells):
        return None
    if len({row[0] for row in rows[1:]}) == len(rows) - 1 > 2:
        return None
    roles = KINDS[0][1]
    note = (
        f"{sheet.title} has no header, so its columns are taken as time, position and density, in "
        "that order. Add a header to say so."
    )
    table = Measurements(
        sheet.title, sheet.name, "profile", np.array([r.line for r in rows]), {}, warnings=[note]
    )
    return table.take(sheet, {k: ("", [(r.line, r[j]) for r in rows]) for j, k in enumerate(roles)})
