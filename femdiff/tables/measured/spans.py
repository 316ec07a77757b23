"""Headings that stand over several columns, and what tells those columns apart."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence

from ..numbers import is_value
from ..sheets import Row, Sheet
from .table import BLOCK, COPY, GROUP, filled_down

WELL = re.compile(
    r"([a-p]|(bio |tech )?rep(licate)?|well|run|trial|sample|r|y|#)?[ ._]?\d{1,2}", re.I
)
_SPREAD = re.compile(
    r"\b(sd|s\.d|std|stdev|stddev|stderr|sem?|err(or)?|deviation|cv|variance)\b|^(n|count)$|±", re.I
)
_MEAN = re.compile(r"\b(mean|average|avg|median)\b", re.I)
_SAMPLE = 40  # rows


def with_numbers(sheet: Sheet, k: int) -> set[int]:
    """The columns that hold numbers soon below row k."""
    rows = (row for row in sheet.rows[k + 1 : k + _SAMPLE] if not row.is_comment)
    return {j for row in rows for j, cell in enumerate(row.cells) if is_value(cell)}


def spans(sheet: Sheet, k: int) -> dict[int, int]:
    """For each column of numbers with no heading in row k, the column whose heading reaches it.

    A heading reaches to the next one, or to a column without numbers.
    """
    header = sheet.rows[k]
    found = dict[int, int]()
    numeric = with_numbers(sheet, k)
    for j in sorted(numeric):
        if j - 1 in numeric and not header[j] and (header[j - 1] or j - 1 in found):
            found[j] = found.get(j - 1, j - 1)
    return found


def further_headings(rows: list[Row], key: int) -> list[Row]:
    """Those of the first rows that have no value in the `key` column, and only count columns."""
    found: list[Row] = []
    for row in rows[: min(3, len(rows) - 1)]:
        if is_value(row[key]) or not all(WELL.fullmatch(c) for c in row.cells if is_value(c)):
            break
        found.append(row)
    return found


def tags_of(
    sheet: Sheet, k: int, own: Mapping[int, str], below: Sequence[Row]
) -> dict[int, list[str]]:
    """What else is said of some columns: above row k, in their `own` headings, or below it."""
    over = filled_down([sheet.rows[k - 1][j] if k else "" for j in own], 0)
    if len(set(over)) == 1:
        over = [""] * len(own)
    return {
        j: [*filter(None, [above, text, *(row[j] for row in below)])]
        for (j, text), above in zip(own.items(), over, strict=True)
    }


def measured(tags: Mapping[int, list[str]], spots: Mapping[int, Hashable]) -> list[int]:
    """The columns that are no spread, and no mean of others at the same one of the `spots`."""
    plain = [j for j, own in tags.items() if not any(_SPREAD.search(tag) for tag in own)]
    means = {j for j in plain if any(_MEAN.search(tag) for tag in tags[j])}
    singles = {spots[j] for j in plain if j not in means}
    return [j for j in plain if j not in means or spots[j] not in singles]


def _group(tags: list[str]) -> str:
    """A well's name counts only where there is no other."""
    names = [re.sub(r" \([A-P]\d\d?\)$", "", tag) for tag in tags if not WELL.fullmatch(tag)]
    return " ".join(names or tags)


def copy_labels(
    tags: Mapping[int, list[str]], spots: Mapping[int, Hashable]
) -> dict[str, dict[int, str]]:
    """By label, what tells each column from the others at its spot, such as a time.

    Neighbours that are headed alike are copies. A spot that comes back begins another block.
    """
    labels = defaultdict[str, dict[int, str]](dict)
    blocks, copies = Counter[Hashable](), Counter[Hashable]()
    before = None
    for j, own in tags.items():
        labels[GROUP][j] = group = _group(own)
        spot = spots[j], group
        named = any(map(WELL.fullmatch, own))
        blocks[spot] += not blocks[spot] or (spot != before and not named)
        copies[spot, blocks[spot]] += 1
        labels[BLOCK][j] = str(blocks[spot])
        labels[COPY][j] = str(copies[spot, blocks[spot]])
        before = spot
    return labels


def by_row(labels: Mapping[str, Mapping[int, str]], stacked: Sequence[int]) -> dict[str, list[str]]:
    """Column after column. `stacked` has each row's block, of those one below another."""
    beside = max(map(int, labels[BLOCK].values()))
    names = [str(n + 1) for n in range(beside * (max(stacked) + 1))]
    found = {name: [text for text in own.values() for _ in stacked] for name, own in labels.items()}
    found[BLOCK] = [names[beside * n + int(b) - 1] for b in labels[BLOCK].values() for n in stacked]
    return found
