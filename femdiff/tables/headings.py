"""What a table's heading says: the role of its column, and its unit."""

import re
from typing import NamedTuple

from .. import units
from ..units import is_unit
from .numbers import NUMBER, joined, seconds

_BRACKETS = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?")
# The names of each role. An earlier one is preferred, where a table has several.
_NAMES = {
    "time": "time, position t, elapsed, elapsed time, metadata time, metadata t, t, time point, "
    "timepoint, metadata timepoint, hpi, time stamp, timestamp, date time, datetime, date, zeit, "
    "temps, tiempo, 時間, 时间, 시간, время",
    "position": "position, radius, distance, x, r, pos, dist, location, depth, abstand, posición, "
    "distancia, 位置, 距離, 距离, 위치, 거리, расстояние",
    "density": "density, cell density, rho, ρ, confluence, confluency, occupancy, "
    "dichte, zelldichte, densité, densidad, 密度, 細胞密度, 细胞密度, 밀도, плотность",
    "sd": "sd, s d, std, error, stdev, std dev, stddev, standard deviation, sem, se, err, stderr",
    "width": "wound width, gap width, scratch width, width, gap",
    "radius": "radius, spheroid radius, r",
    "diameter": "diameter, spheroid diameter",
    "volume": "volume, tumour volume, tumor volume, spheroid volume",
    "frame": "frame, frame number, slice, slice n°, metadata frame, imagenumber",
    **{
        axis: f"position {axis}, location center {axis}, areashape center {axis}, {axis}, {axis}m, "
        f"centroid {axis}, {axis} position, {axis} coordinate"
        for axis in "xyz"
    },
}
_RANKS = {role: {n: k for k, n in enumerate(names.split(", "))} for role, names in _NAMES.items()}
_BY_A_WORD = {
    "time": {"time"},
    "position": {"position", "distance", "radius"},
    "density": {"density", "confluence"},
    **{role: {role} for role in ("width", "radius", "diameter")},
}
UNSURE = 100  # the rank of a heading that only holds one of those words
# Outside brackets, a word counts as a unit only if it is a usual one: "Ch" is no centihour.
_TIMES = r"m?s|sec(ond)?s?|min(ute)?s?|h|h(ou)?rs?|d|days?|w(ee)?ks?"
_LENGTHS = r"[nuμmc]m|microns?|(micro|milli)met(er|re)s?|px|pixels?"
_UNIT = re.compile(
    rf"(?<![^ _/,.])(?:in )?({_TIMES}|{_LENGTHS}|%|(cells?|1)[ _]?(/|per)[ _]?\S+)(?![^ _/,.])"
)
_NO_UNIT = {"fraction", "normalized", "normalised", "a.u.", "au", "relative", "-"}
_LABELLED = re.compile(rf"([^\W\d]*)[\s=:_]*({NUMBER.pattern})[\s_]*([^\W\d_]*)(?:[\s_]+(\w+))?")


class Heading(NamedTuple):
    text: str
    name: str
    unit: str

    def rank(self, role: str) -> int | None:
        """How well it fits a role, from 0 for the best; None for not at all."""
        words = self.name.split()
        known = _RANKS[role]
        if self.name in known:
            return known[self.name]
        if role == "time" and not self.name and is_unit(self.unit, units.TIME):
            return len(known)
        spread = bool(set(words) & set(_RANKS["sd"]))
        if role == "sd" or spread:
            return UNSURE if role == "sd" and spread else None
        if role == "density" and self.name == "concentration":  # often a drug's
            return UNSURE + 1
        return UNSURE if _BY_A_WORD.get(role, set()) & set(words) else None

    def has_unit_of(self, role: str) -> bool:
        if role == "volume":
            return is_unit(self.unit, units.VOLUME)
        kinds = (
            [units.concentration(2), units.concentration(3)]
            if role == "density"
            else [units.TIME if role == "time" else units.LENGTH]
        )
        return is_unit(self.unit, *kinds)


def name_and_unit(cell: str) -> tuple[str, str]:
    """In lower case; and what stands in brackets at the end."""
    match = _BRACKETS.fullmatch(" ".join(cell.lstrip("#").split()))
    assert match
    return match[1].casefold(), match[2] or ""


def heading(cell: str) -> Heading:
    """A unit may stand anywhere, as in "time (h) after", x/µm or "time in hours", or alone."""
    name, unit = name_and_unit(cell)
    inner = re.search(r"[(\[](.*?)[)\]]", name)
    if not unit and inner and _UNIT.fullmatch(inner[1]):
        name = name.replace(inner[0], " ")
        unit = inner[1]
    elif not unit and name.strip(".") != "s.d":
        found = [m for m in _UNIT.finditer(name) if m.start() or m.end() == len(name)]
        if found:
            name = name[: found[-1].start()] + name[found[-1].end() :]
            unit = found[-1][1].replace("_", " ")
    name = " ".join(re.sub(r"[_./,*-]", " ", name).split())
    if not name and unit and not is_unit(unit, units.TIME):
        name = "position" if is_unit(unit, units.LENGTH) or unit.startswith("p") else "density"
    return Heading(cell, name, "" if unit.casefold() in _NO_UNIT else unit)


class Mark(NamedTuple):
    """The heading of a wide table's column: a time or a position, and what else it says."""

    role: str  # empty if it does not tell
    number: str
    unit: str
    tag: str = ""


def mark(cell: str) -> Mark | None:
    """Of a heading such as 12, 12 h, day 3, x=50 or "12 h (SD)"."""
    if seconds(cell) is not None:
        return Mark("time", cell, "")
    name, bracketed = name_and_unit(cell)
    name = re.sub(r"\d[\d .,]*\d", lambda digits: joined(digits[0]), name)
    if not (match := _LABELLED.fullmatch(name.removeprefix("density").lstrip(" _"))):
        return None
    before = heading(match[1])
    lone = is_unit(bracketed, units.TIME, units.LENGTH) and not match[5]
    unit = match[5] or (bracketed if lone else before.unit)
    tag = "" if lone else bracketed
    for role, kind in (("time", units.TIME), ("position", units.LENGTH)):
        if is_unit(unit, kind) or (not unit and before.rank(role) is not None):
            return Mark(role, match[2], unit, tag or match[6] or "")
    return None if match[1] or match[5] else Mark("", match[2], "", tag)
