"""What a table's heading says: the role of its column, and its unit."""

import re
from typing import NamedTuple

from meshes import InputError

from . import units
from .numbers import NUMBER, joined, seconds

_BRACKETS = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?")
# The names of each role. An earlier one is preferred, where a table has several.
_NAMES = {
    "time": "time, position t, elapsed, elapsed time, metadata time, t, time point, timepoint, "
    "hpi, time stamp, timestamp, date time, datetime, date, zeit, temps, tiempo, 時間, 时间, "
    "시간, время",
    "position": "position, radius, distance, x, r, pos, dist, location, depth, abstand, posición, "
    "distancia, 位置, 距離, 距离, 위치, 거리, расстояние",
    "density": "density, cell density, rho, ρ, confluence, confluency, concentration, occupancy, "
    "dichte, zelldichte, densité, densidad, 密度, 細胞密度, 细胞密度, 밀도, плотность",
    "sd": "sd, s d, std, error, stdev, std dev, stddev, standard deviation, sem, se",
    "width": "wound width, gap width, scratch width, width, gap",
    "radius": "radius, spheroid radius, r",
    "diameter": "diameter, spheroid diameter",
    "frame": "frame, slice, metadata frame, metadata t, metadata timepoint, imagenumber",
    **{
        axis: f"position {axis}, location center {axis}, areashape center {axis}, {axis}, {axis}m, "
        f"centroid {axis}, {axis} position, {axis} coordinate"
        for axis in "xyz"
    },
}
_RANKS = {role: {n: k for k, n in enumerate(names.split(", "))} for role, names in _NAMES.items()}
_BY_A_WORD = {"time", "position", "distance", "radius", "density", "confluence", "diameter"}
_UNSURE = 100  # the rank of a heading that only holds one of those words
_LABELLED = re.compile(rf"([^\W\d]*)[\s=:_]*({NUMBER.pattern})[\s_]*([^\W\d]*)")


class Heading(NamedTuple):
    text: str
    name: str
    unit: str

    def rank(self, role: str) -> int | None:
        """How well it fits a role, from 0 for the best; None for not at all."""
        words, known = self.name.split(), _RANKS[role]
        if self.name in known:
            return known[self.name]
        if role == "time" and not self.name and is_unit(self.unit, units.TIME):
            return len(known)
        spread = bool(set(words) & set(_RANKS["sd"]))
        if role == "sd" or spread:
            return _UNSURE if role == "sd" and spread else None
        return _UNSURE if _BY_A_WORD & set(words) & set(known) else None


def is_unit(text: str, *kinds: units.Kind) -> bool:
    for kind in kinds:
        try:
            return bool(units.size_of(text, kind))
        except (InputError, OverflowError):
            continue
    return False


def name_and_unit(cell: str) -> tuple[str, str]:
    """In lower case; and what stands in brackets at the end."""
    match = _BRACKETS.fullmatch(" ".join(cell.lstrip("#").split()))
    assert match
    return match[1].casefold(), match[2] or ""


def heading(cell: str) -> Heading:
    """A unit may also follow the name, as in time_h, x/µm or "time in hours", or stand alone."""
    name, unit = name_and_unit(cell)
    kinds = units.TIME, units.LENGTH, units.concentration(2), units.concentration(3)
    starts = [0, *(m.end() for m in re.finditer(r" in |[ _/,.]+", name))] if not unit else []
    for start in starts:
        rest = name[start:].replace("_", " ")
        if rest == "y" or name in ("s.d", "s.d."):  # an axis and no year; a deviation and no day
            continue
        if rest in ("%", "px", "pixels") or is_unit(rest, *kinds):
            name, unit = name[:start].removesuffix(" in "), rest
            break
    name = " ".join(re.sub(r"[_./,-]", " ", name).split())
    if not name and unit and not is_unit(unit, units.TIME, units.LENGTH):
        name = "density"
    return Heading(cell, name or ("position" if is_unit(unit, units.LENGTH) else ""), unit)


def coordinate(cell: str) -> tuple[str, str, str] | None:
    """The role, if it tells, the number and the unit of a heading like 12, 12 h, day 3 or x=50."""
    if seconds(cell) is not None:
        return "time", cell, ""
    name, bracketed = name_and_unit(cell)
    name = re.sub(r"\d[\d .,]*\d", lambda digits: joined(digits[0]), name)
    if not (match := _LABELLED.fullmatch(name.removeprefix("density").lstrip(" _"))):
        return None
    before, after = heading(match[1]), match[5] or bracketed
    unit = after or before.unit
    for role, kind in (("time", units.TIME), ("position", units.LENGTH)):
        if is_unit(unit, kind) or (not unit and before.rank(role) is not None):
            return role, match[2], unit
    return None if match[1] or match[5] else ("", match[2], "")
