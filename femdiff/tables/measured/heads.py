"""The heading of each column, where a table's header leaves some unsaid."""

import itertools
import re

from ..headings import UNSURE, Heading, heading, mark
from ..numbers import is_number, is_value, value_of
from ..sheets import Sheet
from .roles import VALUES, candidates
from .spans import spans, with_numbers
from .table import LayoutKeys

NONE = heading("")
_TITLE_ROWS = 15
_ON_A_PLATE = re.compile(r"\b[A-P]\d\d?\b")


def _has(heads: list[Heading], given: LayoutKeys, *roles: str) -> bool:
    return any(candidates(role, heads, given) for role in roles)


def _title(sheet: Sheet, k: int, given: LayoutKeys) -> Heading | None:
    """What is measured, if a line above row k names just that, as in "Metric: Wound Width"."""
    rows = (
        row for row in sheet.rows[max(k - _TITLE_ROWS, 0) : k] if not any(map(is_value, row.cells))
    )
    titles = [heading(cell.rpartition(":")[2]) for row in rows for cell in row.cells]
    for title, role in itertools.product(reversed(titles), VALUES[1:]):
        if (rank := title.rank(role)) is not None and rank < UNSURE:
            return title
    return heading(given.measured) if given.measured in VALUES else None


def _wells(sheet: Sheet, k: int, heads: list[Heading], given: LayoutKeys) -> dict[int, Heading]:
    """The columns that are headed by their wells alone, each with the title as its heading."""
    times = [j for role in ("time", "frame") for j in candidates(role, heads, given)]
    if (
        not times
        or _has(heads, given, "position", *VALUES)
        or not (title := _title(sheet, k, given))
    ):
        return {}
    wells = [j for j in sorted(with_numbers(sheet, k)) if heads[j].text or j > min(times)]
    wells = [j for j in wells if j not in times]
    if plate := [j for j in wells if _ON_A_PLATE.search(heads[j].text)]:
        wells = plate if 2 * len(plate) > len(wells) else wells  # without, say, the temperature
    numbers = [found.number for j in wells if (found := mark(heads[j].text))]
    counted = numbers == [str(n + 1) for n in range(len(numbers))]
    return dict.fromkeys(wells, title) if counted or given.measured else {}  # or they are positions


def _image_numbers(sheet: Sheet, k: int, heads: list[Heading], given: LayoutKeys) -> int | None:
    """A column without a heading that counts the rows, if nothing else tells the time."""
    if not _has(heads, given, *VALUES[1:]) or _has(heads, given, "time", "frame", "x"):
        return None
    for j in (j for j, head in enumerate(heads) if not head.text):
        numbers = [value_of(row[j]) for row in sheet.rows[k + 1 : k + 7] if is_number(row[j])]
        if numbers[:3] == [1, 2, 3]:
            return j
    return None


def _without_suffixes(heads: list[Heading]) -> list[Heading]:
    """pandas writes a second x as x.1."""
    texts = {head.text: head for head in heads}
    return [texts.get(re.sub(r"\.\d+$", "", head.text), head) for head in heads]


def heads_of(sheet: Sheet, k: int, given: LayoutKeys) -> tuple[list[Heading], dict[int, str]]:
    """A heading for each column under row k; and the names of any wells, by their columns."""
    heads = list(map(heading, sheet.rows[k].cells))
    if not _has(heads, given, "time", "frame", "x", "position", *VALUES):
        return heads, {}
    heads = _without_suffixes(heads)
    heads += [NONE] * (max(with_numbers(sheet, k), default=0) + 1 - len(heads))
    counter = _image_numbers(sheet, k, heads, given)
    values = {j for role in VALUES for j in candidates(role, heads, given)}
    reached = spans(sheet, k)
    for j, origin in reached.items():
        heads[j] = heads[origin] if origin in values else NONE
    if counter is not None:
        heads[counter] = heading("frame")
    wells = _wells(sheet, k, heads, given)
    names = {j: sheet.rows[k][reached.get(j, j)].strip(": ") for j in wells}
    return [wells.get(j, head) for j, head in enumerate(heads)], names
