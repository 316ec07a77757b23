"""Quantities with units, converted to those of the case."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

from meshes import InputError
from meshes.text import significant

# Just these, so that there are no surprises such as a = year. A library would take longer to load
# than the case to read. Each has its size in metres, seconds or grays, and their powers.
_UNITS = {
    "meter metre m": (1.0, (1, 0, 0)),
    "micron": (1e-6, (1, 0, 0)),
    "liter litre l": (1e-3, (3, 0, 0)),
    "cc": (1e-6, (3, 0, 0)),
    "second sec s": (1.0, (0, 1, 0)),
    "minute min": (60.0, (0, 1, 0)),
    "hour hr h": (3600.0, (0, 1, 0)),
    "day d": (86400.0, (0, 1, 0)),
    "week wk": (7 * 86400.0, (0, 1, 0)),
    "year yr y": (365.25 * 86400, (0, 1, 0)),
    "month": (365.25 * 86400 / 12, (0, 1, 0)),
    "gray gy": (1.0, (0, 0, 1)),
    "cell": (1.0, (0, 0, 0)),
}
_PREFIXES = {"nano n": 1e-9, "micro u": 1e-6, "milli m": 1e-3, "centi c": 1e-2}
_KNOWN = "nm, um, mm, cm, m; s, min, h, day, week, month, year; Gy"
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(.*)", re.ASCII)
_FACTOR = re.compile(r"\s*([*/]?)\s*([a-z]+)(?:\^?(-?\d))?\s*")
_SPELLINGS = str.maketrans("μµ¹²³⁻−·⋅", "uu123--**")


@dataclass(frozen=True)
class Kind:
    """A physical dimension, as powers of length, time and dose."""

    name: str
    example: str
    length: int = 0
    time: int = 0
    dose: int = 0


LENGTH = Kind("a length", "35.2 um", length=1)
VOLUME = Kind("a volume", "35 cm^3", length=3)
TIME = Kind("a time", "12 h", time=1)
RATE = Kind("a rate", "0.025 /day", time=-1)
SPEED = Kind("a speed", "4 mm/year", length=1, time=-1)
DIFFUSIVITY = Kind("a diffusivity", "1240 um^2/h", length=2, time=-1)
DOSE = Kind("a dose", "2 Gy", dose=1)
PER_DOSE = Kind("a number per Gy", "0.025 /Gy", dose=-1)
PER_DOSE_SQUARED = Kind("a number per Gy²", "0.0025 /Gy^2", dose=-2)
LATTICE_UNITS = {"length": "a", "time": "step"}


def concentration(dim: int) -> Kind:
    return Kind(f"a number of cells per length^{dim}", f"1e5 cells/mm^{dim}", length=-dim)


@cache
def _names() -> dict[str, tuple[float, tuple[int, ...]]]:
    """Every unit with every prefix, and then their plurals, which yield to those."""
    units = {name: unit for names, unit in _UNITS.items() for name in names.split()}
    prefixes = {"": 1.0} | {p: factor for names, factor in _PREFIXES.items() for p in names.split()}
    spelt = itertools.product(("s", ""), prefixes.items(), units.items())
    return {
        prefix + name + plural: (factor * size, powers)
        for plural, (prefix, factor), (name, (size, powers)) in spelt
        if len(name) > 1 or not plural
    } | {"dimensionless": (1.0, (0, 0, 0))}


def _plain(text: str) -> str:
    return " ".join(text.lower().translate(_SPELLINGS).split()).replace("**", "^")


def _measured(unit: str) -> tuple[float, list[int]]:
    """A product of powers of named units, in metres, seconds and grays; and their powers."""
    rest = re.sub(r"\bper\b", "/", _plain(unit)).removeprefix("1")
    size = 1.0
    powers = [0, 0, 0]
    while rest:
        match = _FACTOR.match(rest)
        if not match or match[2] not in _names():
            raise InputError(f"'{unit}' is not a known unit. Build it from {_KNOWN}, with ^ and /.")
        factor, own = _names()[match[2]]
        exponent = int(match[3] or 1)
        exponent *= -1 if match[1] == "/" else 1
        size *= factor**exponent
        powers = [so_far + exponent * more for so_far, more in zip(powers, own, strict=True)]
        rest = rest[match.end() :]
    return size, powers


def size_of(unit: str, kind: Kind) -> float:
    """One `unit` of that kind, in metres, seconds and grays."""
    size, powers = _measured(unit)
    if powers != [kind.length, kind.time, kind.dose]:
        raise InputError(
            f"The unit '{unit}' is wrong here: give {kind.name}, as in '{kind.example}'."
        )
    return size


def unit_in(text: str) -> str | None:
    """What follows the number, if the text begins with one."""
    match = _QUANTITY.fullmatch(_plain(text))
    return match[2] if match else None


def kind_of(value: object) -> Kind:
    """That of a quantity, by its own unit."""
    unit = unit_in(value) if isinstance(value, str) else None
    return Kind("a value", "12 h", *_measured((unit or "").partition(",")[0])[1])


def is_unit(text: str, *kinds: Kind) -> bool:
    for kind in kinds:
        try:
            return bool(size_of(text, kind))
        except (InputError, OverflowError):
            continue
    return False


@dataclass(frozen=True)
class Scale:
    """A case's units of length and time, in metres and seconds; None for lattice units."""

    metres: float | None = None
    seconds: float | None = None

    def require_real(self) -> None:
        if self.metres is None:
            raise InputError(
                'Scans have real lengths. Add [units], say length = "mm", time = "day".'
            )

    def factor(self, unit: str, kind: Kind) -> float:
        """One `unit` in the case's units."""
        size = size_of(unit, kind)
        if not (kind.length or kind.time):
            return size
        if self.metres is None or self.seconds is None:
            raise InputError(
                f"A value in {unit} needs the case's own units. Add [units] with length and time, "
                "or give a plain number in lattice units."
            )
        return size / (self.metres**kind.length * self.seconds**kind.time)

    def convert(self, value: object, kind: Kind) -> float:
        """A plain number as it is, or a string such as "1240 um^2/h" in the case's units."""
        if isinstance(value, str) and (match := _QUANTITY.fullmatch(_plain(value))):
            if match[2].startswith(","):
                raise InputError(f"'{value}' has a comma. Write numbers as in '{kind.example}'.")
            # Twelve digits, so that "36 h" is 1.5 days and not a rounding error away from it.
            factor = self.factor(match[2], kind) if match[2] else 1
            value = significant(float(match[1]) * factor, 12)
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(
                f"Expected {kind.name}, as a number or as in '{kind.example}', not {value!r}."
            )
        if not math.isfinite(value):
            raise InputError(f"Expected {kind.name} that is finite, not {value}.")
        return float(value)


def checked_units(units: Mapping[str, str] | None) -> dict[str, str]:
    """The names of a length and a time, or nothing."""
    if units and set(units) != {"length", "time"}:
        raise InputError('units needs a length and a time, as in {"length": "mm", "time": "day"}.')
    millimetres_a_year(units or {})
    return dict(units or {})


def millimetres_a_year(units: Mapping[str, str]) -> float | None:
    """One unit of speed in mm/year; None in lattice units or without any."""
    if not units or units == LATTICE_UNITS:
        return None
    scale = Scale(size_of(units["length"], LENGTH), size_of(units["time"], TIME))
    return 1 / scale.factor("mm/year", SPEED)
