"""Dates in a case, which count from its `time.start`."""

import re
from datetime import date, datetime, time, timedelta

from meshes import InputError

from .. import units
from ..units import Scale

_ISO = re.compile(r"\d{4}-\d\d-\d\d([Tt ].*)?")


def as_date(value: object) -> datetime | None:
    """A TOML date, with or without a time of day or quotes; None for any other kind of value."""
    if isinstance(value, time):
        raise InputError(f"{value} is a time of day. Put its date first, as in 2026-03-02T{value}.")
    if isinstance(value, str) and _ISO.fullmatch(text := value.strip()):
        try:
            value = datetime.fromisoformat(text.upper())
        except ValueError:
            raise InputError(
                f"'{text}' is no date. Write year-month-day, as in 2026-03-02."
            ) from None
    if not isinstance(value, date):
        return None
    if not isinstance(value, datetime):
        return datetime.combine(value, time())
    if value.tzinfo:
        raise InputError(f"{value.isoformat()} has a time zone. Give local times, without one.")
    return value


def written(moment: datetime) -> str:
    return moment.isoformat(timespec="seconds").removesuffix("T00:00:00")


def start_of(value: object) -> str:
    """The value of `time.start`, as it is stored."""
    if not (moment := as_date(value)):
        raise InputError(f"Expected the date of time 0, as in 2026-03-02, not {value!r}.")
    return written(moment)


def time_of(moment: datetime, start: str | None, scale: Scale, past: bool = False) -> float:
    """The time from `start` to a `moment`, in the case's unit. It is negative only if `past`."""
    if start is None:
        raise InputError(
            f"{written(moment)} is a date, so the date of time 0 is needed. Add it as time.start."
        )
    if (seconds := (moment - datetime.fromisoformat(start)).total_seconds()) < 0 and not past:
        raise InputError(
            f"{written(moment)} is before time 0, which is {start}. Correct it or time.start, "
            "and list any scans in order."
        )
    return scale.convert(f"{seconds:f} s", units.TIME)


def date_of(elapsed: float, start: str, scale: Scale) -> datetime:
    """The moment at a time of the case, to the second."""
    seconds = round(elapsed / scale.factor("s", units.TIME))
    try:
        return datetime.fromisoformat(start) + timedelta(seconds=seconds)
    except OverflowError:
        raise InputError(
            f"The time {elapsed:g} lies beyond the calendar. Check its unit."
        ) from None


def snapped(elapsed: float, scale: Scale) -> float:
    """Just as a date would give it, if it differs from one only by rounding."""
    whole = scale.convert(f"{round(elapsed / scale.factor('s', units.TIME))} s", units.TIME)
    return whole if abs(whole - elapsed) < 1e-10 * abs(elapsed) else elapsed
