"""Numbers and times as people and spreadsheets write them in a cell."""

import datetime
import re
from contextlib import suppress
from functools import lru_cache

_BLANKS = {"", "na", "n/a", "nan", "#n/a", "null", "-", "none"}
_BLANKS |= {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ \u00a0\u2009\u202f'’]\d{3})+([.,]\d+)?")
_WITH_UNIT = re.compile(r"(.*?\d)\s*(%|(?![¹²³])[^\W\d]+(?:[/^][\w/^-]+)?)")
_CLOCK = re.compile(r"(\d{1,9}):(\d\d)(?::(\d\d+(?:[.,]\d*)?))?(?: ?([ap])m)?", re.ASCII | re.I)
_SPAN = re.compile(r"(\d{1,9})d ?(\d\d?)h ?(\d\d?)m", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[ T](.*))?", re.ASCII)


def joined(text: str) -> str:
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def is_blank(text: str) -> bool:
    return text.casefold() in _BLANKS


def is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or _SPACED.fullmatch(text))


def value_of(text: str) -> float:
    """Of a text that `is_number`."""
    return float(joined(text).replace(",", "."))


def seconds(text: str) -> float | None:
    """Of 12:30:05 or 1d02h30m; or since the year 1, of 2024-03-01 12:30. None for anything else."""
    if match := _CLOCK.fullmatch(text):
        hours = int(match[1]) % 12 + 12 * (match[4] in "pP") if match[4] else int(match[1])
        return 3600 * hours + 60 * int(match[2]) + value_of(match[3] or "0")
    if match := _SPAN.fullmatch(text):
        return 86400.0 * int(match[1]) + 3600 * int(match[2]) + 60 * int(match[3])
    if (match := _DATE.fullmatch(text)) and _CLOCK.fullmatch(clock := match[4] or "0:00"):
        with suppress(ValueError):
            day = datetime.date(*map(int, match.groups()[:3])).toordinal()
            return 86400 * day + (seconds(clock) or 0)
    return None


def is_date(text: str) -> bool:
    """With the year first."""
    return bool(_DATE.fullmatch(text))


def with_unit(text: str) -> tuple[str, str]:
    """The number and the unit of a cell such as 12 h or 45%; otherwise the text, and no unit."""
    match = None if is_number(text) else _WITH_UNIT.fullmatch(text)
    return (match[1], match[2]) if match and is_number(match[1]) else (text, "")


@lru_cache(4096)
def is_value(text: str) -> bool:
    return is_number(with_unit(text)[0]) or seconds(text) is not None
