"""What a column of dates tells of the times beside it."""

import math

from ..dates import is_year_last, readings
from ..headings import Heading
from ..numbers import is_date, is_number, seconds, value_of
from ..sheets import Row
from ..values import Cells
from .table import filled_down

_SECONDS = {"s": 1, "min": 60, "h": 3600, "day": 86400}


def _date_column(heads: list[Heading], rows: list[Row], time: int) -> int | None:
    """Another one than that of the `time`."""
    named = (j for j, head in enumerate(heads) if head.name.startswith("date") and j != time)
    return next((j for j in named if is_date(rows[0][j]) or is_year_last(rows[0][j])), None)


def _unit_by_dates(first: Row, last: Row, time: int, date: int) -> str:
    """That in which the times of two rows lie as far apart as their dates."""
    if not (is_number(first[time]) and is_number(last[time])):
        return ""
    elapsed = value_of(last[time]) - value_of(first[time])
    for way in readings([first[date], last[date]]):
        start, end = (seconds(way.get(row[date], row[date])) or math.nan for row in (first, last))
        for unit, size in _SECONDS.items():
            if elapsed and math.isclose(end - start, size * elapsed, rel_tol=0.02):
                return unit
    return ""


def dated_times(heads: list[Heading], rows: list[Row], cells: Cells) -> tuple[Cells, list[Cells]]:
    """With the days, or the unit, that a column of dates tells; and then that column too."""
    time = int(cells.columns[0])
    texts = filled_down(cells.texts)
    if (date := _date_column(heads, rows, time)) is None:
        return cells._replace(texts=texts), []
    dates = Cells.of(rows, [date])
    if ":" in texts[0] and not (is_date(texts[0]) or is_year_last(texts[0])):
        days = filled_down([text.removesuffix(" 00:00:00") for text in dates.texts])
        texts = [f"{day} {text}" if text else "" for day, text in zip(days, texts, strict=True)]
        return cells._replace(texts=texts), [dates]
    unit = "" if cells.unit else _unit_by_dates(rows[0], rows[-1], time, date)
    return cells._replace(texts=texts, unit=cells.unit or unit), [dates] if unit else []
