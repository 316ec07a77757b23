"""Wide tables that would be misread, each refused by its cause."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from meshes import InputError
from meshes.parallel import Array

from ..headings import mark
from ..numbers import is_number, is_value, value_of
from ..sheets import Row, Sheet, letters
from .spans import with_numbers


def refuse_repeats(
    sheet: Sheet, role: str, rows: list[Row], texts: list[int], j: int, blocks: list[int]
) -> None:
    counts = Counter(
        (*(row[k] for k in (j, *texts)), b) for row, b in zip(rows, blocks, strict=True)
    )
    if repeated := [str(key[0]) for key, count in counts.items() if count > 1 and key[0]]:
        again = [row.line for row in rows if row[j] == repeated[0]][1]
        listed = ", ".join(repeated[:4]) + (" …" if len(repeated) > 4 else "")
        raise InputError(
            f"{sheet.title}: the {role}s {listed} are repeated, from line {again} on. If those "
            "rows are standard deviations, delete them. If they are replicates, add a column that "
            "names each."
        )


def refuse_data(sheet: Sheet, k: int, key: int, marks: Collection[int], rows: list[Row]) -> None:
    """Refuse a header that is only the first row of numbers, like the rest and in step."""
    header = sheet.rows[k]
    columns = [key, *marks]
    full = [row for row in [header, *rows[:200]] if all(is_number(row[j]) for j in columns)]
    if len(full) < 3 or full[0] is not header:
        return
    first, *others = np.array([[value_of(row[j]) for j in columns] for row in full])
    keys = np.transpose(others)[0]
    values = np.transpose(others)[1:]
    reach = np.ptp(values) / 2
    alike = np.all((first[1:] >= values.min() - reach) & (first[1:] <= values.max() + reach))
    if alike and (keys[0] - first[0]) * (keys[1] - keys[0]) > 0 and not _is_even(first[1:]):
        raise InputError(
            f"{sheet.title}: there is no header, and so no times stand above the columns. Line "
            f"{header.line} holds measurements like the others. Add a header, or give one as "
            "fit.headings. If that line is the header after all, say so with fit.header_line."
        )


def _is_even(numbers: Array) -> bool:
    """Whether they rise as times or positions do: from zero, or in even steps."""
    steps = np.diff(list(dict.fromkeys(numbers)))
    even = len(steps) > 1 and np.allclose(steps, steps[0])
    return bool(len(steps) and np.all(steps > 0) and (even or numbers[0] == 0))


def refuse_columns(
    sheet: Sheet, k: int, key: int, origins: Mapping[int, int], rows: list[Row]
) -> None:
    """Of the header in row k, under which column `key` runs down.

    `origins` has for each column of densities the column in which its heading stands.
    """
    header = sheet.rows[k]
    place = f"{sheet.title}, line {sheet.rows[k].line}"
    if (found := mark(header[key])) and found.role == "time":
        raise InputError(
            f"{place}: no column of positions stands beside these times. If each row is a well, "
            "turn the table, so that each well has a column."
        )
    before = min(origins) - 1
    spanned = any(j != origin for j, origin in origins.items())
    if spanned and before > key and before in with_numbers(sheet, k) and not header[before]:
        raise InputError(
            f"{place}: column {letters(before)} has no heading, so the headings seem to be "
            "centred. Put each over the first of its columns, or over all of them."
        )
    for j in (j for j, text in enumerate(header.cells) if text == header[key] != ""):
        if j not in origins and any(row[j] != row[key] for row in rows):
            raise InputError(
                f"{place}: the columns {letters(key)} and {letters(j)} are headed alike, but "
                "differ. Put the two tables one below the other, or in two files."
            )
    for row in (row for row in rows if row[key] == header[key] != "" and not is_value(row[key])):
        raise InputError(
            f"{sheet.title}, line {row.line}: this header differs from that in line {header.line}. "
            "Put the two tables side by side, or in two files."
        )
