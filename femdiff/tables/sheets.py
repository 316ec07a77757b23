"""The cells of a text table or of a workbook, as strings."""

import bisect
import csv
import datetime
import io
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from meshes import InputError
from meshes.errors import choices
from meshes.parallel.isolation import isolated

from ..text import read_bytes, texts_of

_DELIMITERS = (";", "\t", ",", "|", " ")
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0! or #N/A
_SUMS = {"total", "sum", "mean", "average", "sd", "min", "max"}
# Only these, since Unicode's own folding would also turn 10³ into 103.
_NARROW = {**{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}, 0x3000: 32, 0x2212: 45}


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    cells: list[str]

    def __getitem__(self, k: int) -> str:
        return self.cells[k] if k < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.cells[0]))


class Sheet(NamedTuple):
    """One way to read a file. Its `name` is a workbook's for it, and empty for a text."""

    path: Path
    name: str
    delimiter: str
    rows: list[Row]

    @property
    def title(self) -> str:
        return f"{self.path}, sheet '{self.name}'" if self.name else str(self.path)

    def blocks(self, k: int, rows: list[Row]) -> list[str]:
        """For each of the `rows`, how often the header in row k has stood above it."""
        headers = [row.line for row in self.rows[k:] if row.cells == self.rows[k].cells]
        return [str(bisect.bisect(headers, row.line)) for row in rows]

    def below(self, k: int) -> list[Row]:
        """The rows after the header in row k, less comments, repeated headers and closing sums."""
        header = self.rows[k].cells
        rows = [row for row in self.rows[k + 1 :] if row.cells != header and not row.is_comment]
        while len(rows) > 1 and (words := _SUMS & {cell.casefold() for cell in rows[-1].cells[:2]}):
            if words & {cell.casefold() for cell in rows[-2].cells}:  # the name of a group
                break
            rows.pop()
        if not rows:
            raise InputError(f"{self.title}: there are no rows below the header. Add the values.")
        for row in rows if self.delimiter else ():
            if any(row.cells[len(header) :]):
                raise InputError(
                    f"{self.title}, line {row.line}: more cells than the header has. With decimal "
                    "commas, separate the columns by semicolons."
                )
        return rows


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = "".join(c for c in cell if unicodedata.category(c) != "Cf").translate(_NARROW)
        cell = unicodedata.normalize("NFC", cell)
    return cell.strip()


def _rows(text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader = csv.reader(text.split("\n"), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [_clean(cell) for cell in row]) for row in reader]
    except csv.Error:
        return []
    return [row for row in rows if any(row.cells) and not row[0].startswith("```")]


def _written(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return _clean(str(value))


def _workbook(raw: bytes) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        cells = {name: sheet.to_python(skip_empty_area=False) for name, sheet in sheets.items()}
    except CalamineError:
        return {}
    return {name: [list(map(_written, row)) for row in rows] for name, rows in cells.items()}


def sheets_of(path: Path, wanted: str | None = None) -> Iterator[Sheet]:
    """A workbook's sheets or the `wanted` one; or a text in each encoding, at each delimiter."""
    raw = read_bytes(path)
    if not raw.startswith(_WORKBOOKS):
        for text in texts_of(path, raw):
            narrow = text.translate(_NARROW)
            for each in dict.fromkeys([text, narrow]):
                yield from (Sheet(path, "", mark, _rows(each, mark)) for mark in _DELIMITERS)
        return
    if not (book := isolated(path, _workbook, raw, seconds=120)):
        raise InputError(
            f"{path}: not a workbook that can be read. If it has a password, save it without."
        )
    names = [n for n in book if wanted is None or n.strip().casefold() == wanted.strip().casefold()]
    if not names:
        raise InputError(f"fit.sheet: {path} has no sheet '{wanted}'. {choices(wanted, book)}")
    for name in names:
        rows = [Row(line, cells) for line, cells in enumerate(book[name], 1) if any(cells)]
        yield Sheet(path, name, "", rows)
