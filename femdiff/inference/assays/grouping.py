"""Which rows of a table belong to one scan, one replicate and one condition."""

import re
from collections.abc import Sequence

import numpy as np

from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Array

from ...case.schema import Case
from ...notices import notice
from ...tables.headings import heading
from ...tables.measured.table import Measurements

_REPLICATE = re.compile(
    r"\b(rep(licate|eat)?s?|well|sample|run|trial|field|site|spheroid)(id|\d+)?\b"
)
_OF_A_CELL = re.compile(r"track|object|\bid\b|label|parent|visib|quality|radius|area|count")


def scans(time: Array, spots: Array) -> Array:
    """The times, with those of one scan set to their mean.

    A scan lasts under a tenth of the wait for the next, and visits once each of the `spots`,
    which are the same in all scans.
    """
    stamps, which = np.unique(time, return_inverse=True)
    gaps = np.diff(stamps)
    for wait in np.unique(gaps)[1:][np.diff(np.log(np.unique(gaps))) > np.log(10)]:
        scan = np.cumsum(np.append(0, gaps >= wait))
        length = np.bincount(scan[1:], gaps * (gaps < wait)).max() / wait
        visits = len(np.unique([scan[which], spots], axis=1).T)
        readings = len(np.unique([which, spots], axis=1).T)
        once = visits == readings and readings > 1.5 * len(np.unique(spots))
        if length < 0.002 or (length < 0.1 and once):
            means = np.bincount(scan[which], time) / np.bincount(scan[which])
            return means[scan[which]] - (means[0] if stamps[0] == 0 else 0)
    return time


def codes(*columns: Sequence[object] | Array) -> Array:
    """A number for each distinct row."""
    numbers = [np.unique(np.asarray(column), return_inverse=True)[1] for column in columns]
    return np.unique(numbers, axis=1, return_inverse=True)[1].ravel()


def _separates(texts: Array, time: Array, position: Array, kind: str) -> bool:
    """Whether each value of a column has a table of its own, of several times."""
    names = np.unique(texts)
    if not 1 < len(names) <= len(texts) / 2:
        return False
    spans = np.array(sorted((time[texts == n].min(), time[texts == n].max()) for n in names[:200]))
    if (spans[1:, 0] > spans[:-1, 1]).all():  # it only counts the time, as days do
        return False
    whole = 0
    for own in (texts == name for name in names[:200]):
        times, places = len(np.unique(time[own])), len(np.unique(position[own]))
        if kind == "cells":
            is_table = own.sum() >= 10 * times
        else:
            filled = codes(time[own], position[own]).max() + 1 >= 0.7 * times * places
            is_table = filled and (places > 1 or kind != "profile")
        if times > 1 and is_table:
            whole += own.sum()
    repeats = codes(time, position, texts).max() >= 1.5 * codes(time, position).max()
    return bool(
        whole > 0.8 * np.isin(texts, names[:200]).sum()
        or (repeats and len(names) < 13 and kind == "profile")
    )


def _condition(table: Measurements, wanted: str) -> str:
    """The heading of that column."""
    for name in table.labels:
        if wanted.strip().casefold() in (name.casefold(), heading(name).name):
            return name
    raise InputError(
        f"fit.conditions: {table.title} has no column '{wanted}'. {choices(wanted, table.labels)}"
    )


def groups_of(table: Measurements, case: Case) -> tuple[Array, Array]:
    """Each row's condition, and the name of its replicate."""
    time = table.columns["time"]
    wanted = case.fit.conditions
    parts = []
    position = table.columns.get("position", np.zeros(len(time)))
    time = scans(time, codes(position))
    labels = {name: np.array(texts) for name, texts in table.labels.items()}
    condition = labels.pop(_condition(table, wanted)) if wanted else np.full(len(time), "")
    if wanted and (condition == "").any():
        raise InputError(
            f"{table.title}, line {table.lines[condition == ''][0]}: {wanted} is blank. Fill it in."
        )
    for name, texts in labels.items():
        plain = heading(re.sub(r"(?i)^metadata_", "", name)).name
        if table.kind == "cells" and _OF_A_CELL.search(plain) and not _REPLICATE.search(plain):
            continue
        groups = [condition == each for each in np.unique(condition)]
        if any(_separates(texts[own], time[own], position[own], table.kind) for own in groups):
            parts.append(texts)
            if not _REPLICATE.search(plain):
                listed = ", ".join(dict.fromkeys(texts.tolist()))[:60]
                table.warnings.append(notice("pooled-experiments", column=name, values=listed))
    names = [" ".join(row) for row in zip(table.labels["file"], *parts, strict=True)]
    return condition, np.array(names)
