"""Which columns of a table split its rows into conditions and replicates."""

import re
from dataclasses import dataclass

import numpy as np

from meshes import InputError
from meshes.errors import choices
from meshes.parallel import Array

from ...case.schema import Case
from ...notices import notice
from ...tables.headings import heading
from ...tables.measured.roles import VALUES
from ...tables.measured.spans import WELL
from ...tables.measured.table import BLOCK, COPY, GROUP, Measurements
from ...tables.numbers import is_number, value_of
from .grouping import codes, numbered, scans

_WELLS = r"(rep(licate|eat)?s?|well|sample|run|trial|field|site|spheroid)"
_A_WELL = re.compile(rf"((bio|tech)\w* )?{_WELLS} ?(id|name|number|no|nr|\d+)?")
_REPLICATE = re.compile(rf"\b{_WELLS}(id|\d+)?\b")
_EXPERIMENT = re.compile(
    r"\b(block|group|file(name)?|sheet|treatment|condition|drug|dose|genotype|cell line|strain|"
    r"experiment|plate|dish|batch|donor|scene)\b"
)
_MEASURE = re.compile(
    r"intensit|track|object|\bid\b|label|parent|visib|quality|radius|area|count|distance|"
    r"\b(mean|median|min|max|mode|sum|std\w*|intden|rawintden|snr|contrast|circ\w*|ch\d*)\b"
)
_CLASS = re.compile(r"phase|cycle|class|type|channel|cluster|state")
_UNLIKE = 0.4  # of one copy's size over another's, below which it is something else


def _separates(texts: Array, time: Array, position: Array, kind: str) -> bool:
    """Whether each value of a column has a table of its own, of several times."""
    names = np.unique(texts)
    if not 1 < len(names) <= len(texts) / 2:
        return False
    spans = np.array(sorted((time[texts == n].min(), time[texts == n].max()) for n in names[:200]))
    if (spans[1:, 0] > spans[:-1, 1]).all():  # it only counts the time, as days do
        return False
    whole = []
    for own in (texts == name for name in names[:200]):
        times, places = len(np.unique(time[own])), len(np.unique(position[own]))
        if kind == "cells":
            is_table = own.sum() >= 10 * times
        else:
            filled = codes(time[own], position[own]).max() + 1 >= 0.7 * times * places
            is_table = filled and (places > 1 or kind != "profile")
        if times > 1 and is_table:
            whole.append(own.sum())
    if kind == "cells" and len(whole) < 2:  # one value that most cells have
        return False
    repeats = codes(time, position, texts).max() >= 1.5 * codes(time, position).max()
    return bool(
        sum(whole) > 0.8 * np.isin(texts, names[:200]).sum()
        or (repeats and len(names) < 13 and kind == "profile")
    )


def _tells_more(numbers: Array, time: Array, spots: Array) -> bool:
    """Whether a column parts the rows that share one of the `spots`, or has times of its own."""
    parted = codes(spots, numbers).max() >= 1.5 * spots.max()
    return bool(parted or codes(time, numbers).max() == codes(time).max())


def _label(table: Measurements, key: str, wanted: str) -> str:
    """The heading of the column that a key of [fit] names."""
    for name in table.labels:
        if wanted.strip().casefold() in (name.casefold(), heading(name).name):
            return name
    raise InputError(
        f"fit.{key}: {table.title} has no column '{wanted}'. {choices(wanted, table.labels)}"
    )


def _occurrences(spots: Array) -> Array:
    """For each row, how many before it have the same one of the `spots`."""
    order = np.argsort(spots, kind="stable")
    found = np.empty_like(order)
    found[order] = np.arange(len(spots)) - np.searchsorted(spots[order], spots[order])
    return found


def _refuse_unlike(table: Measurements, name: str, numbers: Array, spots: Array) -> None:
    """Copies that nothing names are replicates only if they are alike at the `spots` they share."""
    values = next((table.columns[role] for role in VALUES if role in table.columns), None)
    firsts = np.unique(codes(spots, numbers), return_index=True)[1]
    shared = (np.bincount(spots[firsts]) == numbers.max() + 1)[spots]
    if values is None or len(np.unique(spots[shared])) < 2:  # one repeated row is no block
        return
    sizes = np.sqrt(
        np.bincount(numbers[shared], values[shared] ** 2) / np.bincount(numbers[shared])
    )
    if sizes.min() < _UNLIKE * sizes.max():
        raise InputError(
            f"{table.title}: its times and positions are repeated, and {name} {sizes.argmin() + 1} "
            f"has {sizes.min() / sizes.max():.2g} times the values of {name} {sizes.argmax() + 1}. "
            "If those are standard deviations, delete them, or name their columns as "
            "fit.leave_out. If they are replicates, set fit.replicates to "
            + (f'"{name}".' if name in table.labels else "[].")
        )


@dataclass(frozen=True)
class Groups:
    """For each row its `condition` and its `replicate` by name, and a number for its `well`.

    Wells differ from replicates where each was measured at one time only.

    Attributes:
        labels: those of the table that tell any of that.
    """

    condition: Array
    replicate: Array
    well: Array
    labels: list[str]


def _column_of_y(table: Measurements, case: Case) -> str | None:
    """The heading of a profile's second coordinate, unless a key gives it another meaning."""
    named = [case.fit.conditions or "", *(case.fit.replicates or ())]
    for name, texts in table.labels.items():
        if "position" not in table.columns or heading(name).rank("y") is None or name in named:
            continue
        if all(map(is_number, set(texts))):
            return name
    return None


def unread_y(table: Measurements, case: Case) -> Array | None:
    """For each row, the rank of its number there."""
    if not (name := _column_of_y(table, case)):
        return None
    numbers, texts = numbered(table.labels[name])
    return codes(np.array([*map(value_of, texts)]))[numbers]


def _splitting(
    table: Measurements, others: list[str], condition: Array
) -> tuple[list[str], list[str]]:
    """Of some labels, those that plainly tell replicates, and those that tell wells at least."""
    position = table.columns.get("position", np.zeros(len(condition)))
    if table.kind == "profile" and "y" in table.columns:
        position = codes(table.columns["x"], table.columns["y"])
    time = scans(table.columns["time"], codes(position))
    replicates = []
    wells = []
    unknown = {}
    for name in others:
        numbers, texts = numbered(table.labels[name])
        plain = heading(re.sub(r"(?i)^metadata_", "", name)).name
        is_well = bool(_A_WELL.fullmatch(plain)) or name == COPY
        is_experiment = bool(_EXPERIMENT.fullmatch(re.sub(r" (id|label)$", "", plain)))
        is_measure = bool(_MEASURE.search(plain)) and not (is_well or is_experiment)
        if len(texts) == 1 or (is_measure and table.kind == "cells"):
            continue
        if name in (BLOCK, COPY):
            _refuse_unlike(table, name, numbers, codes(condition, time, position))
        # A plate's names for its wells are plain, unless they are such as the phases G1 and G2.
        if all(map(WELL.fullmatch, texts)) and not (is_measure or _CLASS.search(plain)):
            is_well |= name == GROUP or not is_number(texts[0])
        wells += [name] if is_well or name == GROUP else []
        groups = (condition == each for each in np.unique(condition))
        if not any(
            _separates(numbers[own], time[own], position[own], table.kind) for own in groups
        ):
            continue
        listed = ", ".join(texts[:30])[:60]
        if is_well or (_REPLICATE.search(plain) and not is_measure):
            replicates.append(name)
        elif _EXPERIMENT.search(plain) and not is_measure:
            replicates.append(name)
            table.warnings.append(notice("pooled-experiments", column=name, values=listed))
        else:
            unknown[name] = numbers, listed
    known = [condition, *(numbered(table.labels[name])[0] for name in replicates)]
    spots = codes(time, position, *known)
    if table.kind == "profile" and not unknown and 1 < np.bincount(spots).max() <= 3:
        _refuse_unlike(table, "repeat", _occurrences(spots), spots)
    for name, (numbers, listed) in unknown.items():
        if table.kind == "cells" or _tells_more(numbers, time, spots):
            table.warnings.append(notice("unsplit-column", column=name, values=listed))
    return replicates, wells


def groups_of(table: Measurements, case: Case) -> Groups:
    """A label splits the rows if a key names it, or if it plainly tells wells or experiments."""
    wanted = case.fit.conditions
    named = case.fit.replicates
    given = [_label(table, "conditions", wanted)] if wanted else []
    condition, names = numbered(table.labels[given[0]] if given else [""] * len(table.lines))
    if wanted and "" in names:
        line = table.lines[condition == names.index("")][0]
        raise InputError(f"{table.title}, line {line}: {wanted} is blank. Fill it in.")
    if named is None:
        others = [name for name in table.labels if name not in (*given, _column_of_y(table, case))]
        replicates, wells = _splitting(table, others, condition)
    else:
        replicates = wells = [_label(table, "replicates", name) for name in named]
    parts = {name: numbered(table.labels[name])[0] for name in ("file", *replicates, *wells)}
    splitting = dict.fromkeys(("file", *replicates))
    replicate = codes(*(parts[name] for name in splitting))
    firsts = np.unique(replicate, return_index=True)[1]
    titles = [" ".join(table.labels[name][k] for name in splitting) for k in firsts]
    labels = [*given, *replicates, *(wells if table.kind == "cells" else ())]
    return Groups(
        np.array(names)[condition],
        np.array(titles)[replicate],
        codes(*parts.values()),
        list(dict.fromkeys(labels)),
    )
