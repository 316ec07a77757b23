"""Numbers and times in the cells of a table, as people and spreadsheets write them."""

import datetime
import math
import re
from collections.abc import Iterable
from contextlib import suppress

from meshes import InputError

from .sheets import Sheet

_BLANKS = {"", "na", "n/a", "nan", "#n/a", "null", "-", "none"}
_BLANKS |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u2009\u202f'’]\d{3})+([.,]\d+)?")
_WITH_UNIT = re.compile(r"(.*?\d)\s*(%|[^\W\d]+)")
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d+(?:[.,]\d*)?))?", re.ASCII)
_SPAN = re.compile(r"(\d+)d ?(\d+)h ?(\d+)m", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[ T](.*))?", re.ASCII)


def joined(text: str) -> str:
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def is_blank(text: str) -> bool:
    return text.casefold() in _BLANKS


def is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(joined(text)))


def value_of(text: str) -> float:
    """Of a text that `is_number`."""
    return float(joined(text).replace(",", "."))


def number(sheet: Sheet, name: str, line: int, text: str) -> float:
    """NaN for a blank, or for a spreadsheet's error."""
    if is_blank(text):
        return math.nan
    value = value_of(text) if is_number(text) else None
    if value is None or math.isinf(value):
        dated = name == "time" and re.search(r"\d\D+\d+\D+\d|\b\d{4}\b", text)
        form = (
            "the year first, as in 2024-03-01 12:30" if dated else "a plain number, such as 1234.5"
        )
        raise InputError(f"{sheet.title}, line {line}: {name} is '{text}'. Write {form}.")
    return value


def seconds(text: str) -> float | None:
    """Of 12:30:05 or 1d02h30m; or since the year 1, of 2024-03-01 12:30. None for anything else."""
    if match := _CLOCK.fullmatch(text):
        return (
            3600 * int(match[1]) + 60 * int(match[2]) + float((match[3] or "0").replace(",", "."))
        )
    if match := _SPAN.fullmatch(text):
        return 86400.0 * int(match[1]) + 3600 * int(match[2]) + 60 * int(match[3])
    if (match := _DATE.fullmatch(text)) and (clock := seconds(match[4] or "0:00")) is not None:
        with suppress(ValueError):
            return 86400 * datetime.date(*map(int, match.groups()[:3])).toordinal() + clock
    return None


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def with_unit(text: str) -> tuple[str, str]:
    """The number and the unit of a cell such as 12 h or 45%; otherwise the text, and no unit."""
    match = _WITH_UNIT.fullmatch(text)
    return (
        (match[1], match[2])
        if match and is_number(match[1]) and not is_number(text)
        else (text, "")
    )


def is_value(text: str) -> bool:
    return is_number(with_unit(text)[0]) or seconds(text) is not None


def check_decimal_mark(sheet: Sheet, cells: Iterable[tuple[int, str]]) -> None:
    """Refuse a file in which a comma or a point might separate thousands."""
    cells = list(cells)
    commas = [(line, text) for line, text in cells if "," in text]
    points = [(line, text) for line, text in cells if "." in text]
    unsure = None
    if commas and points:
        suspects = commas + points if sheet.delimiter else commas
        unsure = next((c for c in suspects if _GROUPED.fullmatch(c[1])), None)
    elif commas and sheet.delimiter != ";" and all(_GROUPED.fullmatch(text) for _, text in commas):
        unsure = commas[0]
    if unsure:
        raise InputError(
            f"{sheet.title}, line {unsure[0]}: '{unsure[1]}' may hold a thousands separator. "
            "Write all numbers with a decimal point and no separator."
        )
