"""Dates that do not begin with their year, such as 28/02/2024 or 3 Feb 2025."""

import re
from collections.abc import Iterable

from .numbers import seconds

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_YEAR_LAST = re.compile(
    r"(\w{1,9})[-/. ] ?(\w{1,9})(?:[-/.]|,? ) ?(\d{4}|\d\d)(?:,? (.*))?", re.ASCII
)


def _read(text: str, day_first: bool) -> str | None:
    """With the year first, if it is a date in that order. A month's name goes in either."""
    if not (match := _YEAR_LAST.fullmatch(text)):
        return None
    first, second, year, clock = match.groups()
    if len(year) == 2 and "/" not in text and (first + second).isdigit():
        return None  # the year might as well be first
    named = [k for k, part in enumerate((first, second)) if part[:3].lower() in _MONTHS]
    day, month = (first, second) if (named[0] if named else day_first) else (second, first)
    month = str(_MONTHS.index(month[:3].lower()) + 1) if named else month
    year = f"20{year}" if len(year) == 2 else year
    date = f"{year}-{month:0>2}-{day:0>2}" + (f" {clock}" if clock else "")
    return None if seconds(date) is None else date


def is_year_last(text: str) -> bool:
    return bool(_read(text, True) or _read(text, False))


def readings(texts: Iterable[str]) -> list[dict[str, str]]:
    """The ways to read all such dates among the texts, each from a text to its year-first form.

    There are two if the day and the month may be swapped, and none if neither order fits all.
    """
    dates = set(filter(is_year_last, set(texts)))
    found: list[dict[str, str]] = []
    for day_first in (True, False):
        reading = {text: date for text in dates if (date := _read(text, day_first))}
        if len(reading) == len(dates) and reading not in found:
            found.append(reading)
    return found


def unsettled(text: str) -> str:
    return (
        f"'{text}' may have its day or its month first, and the other dates do not settle which. "
        "Write the year first, as in 2024-03-01."
    )
