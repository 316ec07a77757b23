"""The cells of a text table, a workbook or a DataFrame, as strings."""

import bisect
import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from meshes import InputError
from meshes.errors import choices
from meshes.parallel.isolation import isolated

from ..notices import Notice, notice
from ..text import check_table_size, read_bytes, texts_of
from .numbers import is_value
from .workbooks import OLE, ZIP, Tab, tabs_of, unpacked_size, written

_DELIMITERS = (";", "\t", ",", "|", " ")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0! or #N/A
_SUMS = {"total", "sum", "mean", "average", "sd", "min", "max"}
# Only these, since Unicode's own folding would also turn 10³ into 103.
_NARROW = {**{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}, 0x3000: 32, 0x2212: 45}
_UNNAMED = re.compile(r"Unnamed: \d+(_level_\d+)?|\.\.\.\d+")  # as pandas and R fill a blank
_SAMPLE = 100_000  # characters, from which the delimiter is told


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: tuple[str, ...]

    def __getitem__(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self[0].startswith("#") and bool(_COMMENT.match(self[0]))


class Sheet(NamedTuple):
    """One way to read a file.

    Attributes:
        name: a workbook's for it, and empty for a text.
        warnings: of what it lacks of the file.
    """

    path: Path
    name: str
    delimiter: str
    rows: list[Row]
    hidden: bool = False
    warnings: Sequence[Notice] = ()

    @property
    def title(self) -> str:
        return f"{self.path}, sheet '{self.name}'" if self.name else str(self.path)

    def headers(self, k: int) -> list[int]:
        """The places of the header in row k, and of its repeats."""
        cells = self.rows[k].cells
        return [k, *(n for n in range(k + 1, len(self.rows)) if self.rows[n].cells == cells)]

    def blocks(self, k: int, rows: list[Row]) -> list[int]:
        """For each of the `rows`, how often the header in row k has been repeated above it."""
        lines = [self.rows[n].line for n in self.headers(k)[1:]]
        return [bisect.bisect(lines, row.line) for row in rows]

    def below(self, k: int) -> list[Row]:
        """The rows after the header in row k, less comments, closing sums and repeated headers.

        A row without a number that stands just above such a repeat is its caption, and goes too.
        """
        header = self.rows[k].cells
        repeats = self.headers(k)[1:]
        captions = [n - 1 for n in repeats if sum(map(bool, self.rows[n - 1].cells)) == 1]
        captions += [n - 1 for n in repeats if not any(map(is_value, self.rows[n - 1].cells))]
        passed = {*repeats, *captions}
        later = enumerate(itertools.islice(self.rows, k + 1, None), k + 1)
        rows = [row for n, row in later if n not in passed and not row.is_comment]
        while len(rows) > 1 and (words := _SUMS & {cell.casefold() for cell in rows[-1].cells[:2]}):
            if words & {cell.casefold() for cell in rows[-2].cells}:  # the name of a group
                break
            rows.pop()
        if not rows:
            raise InputError(
                f"{self.title}: there are no rows below the header, or they all begin with # and "
                "so are comments. Add the values."
            )
        for row in rows if self.delimiter else ():
            if len(row.cells) > len(header) and any(row.cells[len(header) :]):
                raise InputError(
                    f"{self.title}, line {row.line}: more cells than the header has. Give each "
                    "column a heading. With decimal commas, separate the columns by semicolons."
                )
        return rows


def letters(column: int) -> str:
    """A spreadsheet's name for a column that counts from 0."""
    return (letters(column // 26 - 1) if column > 25 else "") + chr(ord("A") + column % 26)


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf").translate(_NARROW)
        cell = unicodedata.normalize("NFC", cell)
    return "" if _UNNAMED.fullmatch(cell) else cell.strip()


def _rows(lines: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    """Those that are not empty. Equal cells share one string, as most of a long table's do."""
    known: dict[str, str] = {}
    rows = []
    for line, given in lines:
        if len(known) > 100_000:
            known.clear()
        cells = tuple([known.get(cell) or known.setdefault(cell, _clean(cell)) for cell in given])
        if any(cells) and not cells[0].startswith("```"):
            rows.append(Row(line, cells))
    return rows


def _split(text: str, delimiter: str) -> list[Row]:
    lines: Iterable[str] = (match[0] for match in re.finditer(r".*\n|.+", text))
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return _rows((reader.line_num, cells) for cells in reader)
    except csv.Error:
        return []


def _fit(sample: str, delimiter: str) -> tuple[int, bool, int]:
    """Higher for the true delimiter, which gives rows of several numbers, and few other cells."""
    rows = _split(sample, delimiter)[:300]
    values = [sum(map(is_value, row.cells)) for row in rows]
    full = sum(count > 1 for count in values)
    if not full:
        return 0, delimiter != " ", sum(len(row.cells) > 1 for row in rows)
    others = sum(sum(map(bool, row.cells)) - n for row, n in zip(rows, values, strict=True) if n)
    # Titles have spaces and numbers too, so a space must do clearly better.
    return full // 2 if delimiter == " " else full, delimiter != " ", -others


def _texts(path: Path, raw: bytes, all_ways: bool) -> Iterator[Sheet]:
    for text in texts_of(path, raw):
        forms = dict.fromkeys([text] if text.isascii() else [text, text.translate(_NARROW)])
        ways = [(form, mark) for form in forms for mark in _DELIMITERS if mark in form[:_SAMPLE]]
        ways.sort(key=lambda way: _fit(way[0][:_SAMPLE], way[1]), reverse=True)
        for form, mark in ways[: None if all_ways else 1] or [(text, ",")]:
            yield Sheet(path, "", mark, _split(form, mark))


def _sheet_of(path: Path, tab: Tab, formatted: bool, hidden: bool) -> Sheet:
    count = 0
    lines = []
    for k, cells in sorted(tab.rows.items()):
        unseen = cells.keys() if k in tab.hidden_rows else cells.keys() & tab.hidden_columns
        count += sum(is_value(cells[j]) for j in unseen)
        shown = ["" if j in unseen else cells.get(j, "") for j in range(max(cells) + 1)]
        lines.append((k + 1, shown))
    sheet = Sheet(path, tab.name, "", _rows(lines), hidden)
    warnings = [notice("hidden-in-sheet", table=sheet.title, count=count)] if count else []
    warnings += [] if formatted else [notice("unread-formats", table=path)]
    return sheet._replace(warnings=warnings)


def _workbook(path: Path, raw: bytes, wanted: str | None) -> Iterator[Sheet]:
    size = max(unpacked_size(raw), len(raw))
    check_table_size(path, size)
    tabs, formatted = isolated(path, tabs_of, raw, seconds=10 + 5e-6 * size)
    if not tabs:
        raise InputError(
            f"{path}: not a workbook that can be read. It may be damaged, have a password or span "
            "millions of cells. Save the table anew, or as CSV."
        )
    names = {tab.name.strip().casefold(): tab for tab in tabs}
    if wanted is None:
        yield from (_sheet_of(path, tab, formatted, tab.hidden) for tab in tabs)
    elif tab := names.get(wanted.strip().casefold()):
        yield _sheet_of(path, tab, formatted, hidden=False)
    else:
        hint = choices(wanted, [tab.name for tab in tabs])
        raise InputError(f"fit.sheet: {path} has no sheet '{wanted}'. {hint}")


def sheets_of(path: Path, wanted: str | None = None, all_ways: bool = True) -> Iterator[Sheet]:
    """A workbook's sheets or the `wanted` one; or a text in each encoding.

    A text is split at the delimiter that fits best, and with `all_ways` then at the others.
    """
    raw = read_bytes(path)
    return (
        _workbook(path, raw, wanted) if raw.startswith((ZIP, OLE)) else _texts(path, raw, all_ways)
    )


def sheet_with[T](path: Path, find: Callable[[Sheet], T | None]) -> T | None:
    """What `find` makes of the first reading of a text that suits it, or of the one such sheet."""
    found: dict[str, T] = {}
    for sheet in sheets_of(path):
        if sheet.hidden or (own := find(sheet)) is None:
            continue
        if not sheet.name:
            return own
        found[sheet.name] = own
    if len(found) > 1:
        names = " and ".join(f"'{name}'" for name in found)
        raise InputError(f"{path}: the sheets {names} each hold such a table. Hide all but one.")
    return next(iter(found.values()), None)


def _frame_sheet(frame: Any, name: str) -> Sheet:
    """Of a pandas DataFrame. Its index is a column too, unless it only numbers the rows."""
    index = frame.index
    keys: list[tuple[Any, ...]]
    numbered = index.names == [None] and index.is_unique and index.dtype.kind in "iu"
    if numbered and (len(index) == 0 or (index.min() == 0 and index.max() == len(index) - 1)):
        names = []
        keys = [()] * len(index)
    else:
        names = index.names
        keys = [key if index.nlevels > 1 else (key,) for key in index]
    levels = range(frame.columns.nlevels)
    headers = [[*[None] * len(names), *frame.columns.get_level_values(k)] for k in levels]
    headers[-1][: len(names)] = names
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = itertools.chain(headers, ((*key, *row) for key, row in zip(keys, values, strict=True)))
    return Sheet(Path(name), "", "", _rows((k, map(written, row)) for k, row in enumerate(rows, 1)))


def sources_of(data: Any) -> list[Path | Sheet]:
    """Of the path of a table, a DataFrame, or a list of those."""
    single = isinstance(data, str | os.PathLike) or hasattr(data, "columns")
    given = [data] if single or not isinstance(data, Iterable) else list(data)
    sources: list[Path | Sheet] = []
    for k, each in enumerate(given, 1):
        if hasattr(each, "itertuples"):
            sources.append(_frame_sheet(each, "DataFrame" if single else f"DataFrame {k}"))
        elif isinstance(each, str | os.PathLike):
            sources.append(Path(each))
        else:
            raise InputError(f"data: give a path or a pandas DataFrame, not {type(each).__name__}.")
    paths = [source.resolve() for source in sources if isinstance(source, Path)]
    if not sources or len(set(paths)) < len(paths):
        raise InputError("data: give at least one table, and none of them twice.")
    return sources
