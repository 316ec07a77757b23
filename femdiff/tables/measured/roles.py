"""Which columns of a header hold the time, the position and what was measured."""

import re
from collections.abc import Collection

from meshes import InputError

from ...notices import Notice, notice
from ..headings import UNSURE, Heading, name_and_unit
from ..sheets import Sheet
from .table import LayoutKeys

Roles = dict[str, list[int]]  # the columns of each

# The roles that make each kind of table. The first kind that a header fits is taken.
KINDS: list[tuple[str, tuple[str, ...]]] = [
    ("profile", ("time", "position", "density")),
    ("cells", ("time", "x", "y")),
    ("cells", ("frame", "x", "y")),
    ("width", ("time", "width")),
    ("radius", ("time", "radius")),
    ("radius", ("time", "diameter")),
    ("radius", ("time", "volume")),
    ("profile", ("frame", "position", "density")),
    ("width", ("frame", "width")),
    *(("radius", ("frame", size)) for size in ("radius", "diameter", "volume")),
]
OPTIONAL = {"profile": ["sd"], "cells": ["z"], "width": ["sd"], "radius": ["sd"]}
VALUES = "density", "width", "radius", "diameter", "volume"  # whose replicates may be columns
_NUMBERED = re.compile(r" ?(rep(licate)? ?)?\d+$")


def kinds_for(given: LayoutKeys) -> list[tuple[str, tuple[str, ...]]]:
    """A field has x and y in place of a position."""
    if not given.is_field:
        return KINDS
    fields = [("profile", (when, "x", "y", "density")) for when in ("time", "frame")]
    return [*fields, *(each for each in KINDS if each[0] == "cells")]


def candidates(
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
        if role in VALUES:
            head = head._replace(name=_NUMBERED.sub("", head.name))
        if (rank := head.rank(role)) is not None and head.text.casefold() not in taken:
            name = name_and_unit(head.text)[0]
            exact = (_NUMBERED.sub("", name).rstrip("_.") if role in VALUES else name) == role
            found[k] = (not exact or role in "xyz", not head.has_unit_of(role), rank)
    return found


def columns_for(
    role: str, heads: list[Heading], given: LayoutKeys, without: Collection[int] = ()
) -> list[int]:
    """Those that fit the role best."""
    found = {k: order for k, order in candidates(role, heads, given).items() if k not in without}
    return [k for k, order in found.items() if order == min(found.values())]


def roles_of(
    heads: list[Heading], given: LayoutKeys, without: Collection[int] = ()
) -> tuple[str, Roles] | None:
    fitting = []
    for kind, roles in kinds_for(given):
        if given.measured not in (None, kind) or not set(given.columns) <= set(roles):
            continue
        first = columns_for(roles[0], heads, given, without)
        found = {role: columns_for(role, heads, given, first) for role in roles[1:]}
        if first and all(found.values()):
            unsure = any(
                candidates(role, heads, given)[own[0]][2] >= UNSURE for role, own in found.items()
            )
            more = {role: columns_for(role, heads, given)[:1] for role in OPTIONAL[kind]}
            found = {roles[0]: first, **found, **{role: own for role, own in more.items() if own}}
            fitting.append(
                ((unsure, (roles[0] == "frame") != bool(given.frame_interval)), kind, found)
            )
    return min(fitting, key=lambda each: each[0])[1:] if fitting else None


def check_choices(
    sheet: Sheet, heads: list[Heading], roles: Roles, given: LayoutKeys
) -> list[Notice]:
    """Refuses columns that fit a role equally, and names any that fits it less."""
    used = {j for own in roles.values() for j in own}
    notes = []
    for role, own in roles.items():
        stems = {_NUMBERED.sub("", heads[j].name) + heads[j].unit for j in own}
        key = f"name one as fit.{role}_column, or " if hasattr(given, f"{role}_column") else ""
        if len(own) > 1 and (role not in VALUES or len(stems) > 1):
            listed = " and ".join(f"'{heads[j].text}'" for j in own[:3])
            raise InputError(
                f"{sheet.title}: {listed} may each be the {role}. To say which, {key}rename the "
                "others."
            )
        rivals = [
            heads[j]
            for j in candidates(role, heads, given)
            if j not in used and not heads[j].name.startswith("date")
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
