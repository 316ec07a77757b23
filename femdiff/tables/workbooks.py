"""The cells of a workbook as they show: with the units of their formats, and what is hidden."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from meshes.text import significant

from .. import units

ZIP, OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|([^\x00-\x7f])')
_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_KINDS = units.TIME, units.LENGTH, units.VOLUME, units.DOSE, *map(units.concentration, (2, 3))
_OFFICE, _TABLE, _TEXT, _STYLE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style")
)
_MOST_CELLS = 5_000_000


@dataclass
class Tab:
    """One sheet. Rows and columns count from 0."""

    name: str
    hidden: bool
    rows: dict[int, dict[int, str]] = field(default_factory=dict)
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)

    def put(self, row: int, column: int, text: str) -> None:
        if text:
            self.rows.setdefault(row, {})[column] = text


def written(value: object) -> str:
    """A stored value as the text of a cell."""
    if value is None or value != value:
        return ""
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if not isinstance(value, float):
        return str(value)
    text = str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(float(value))
    # A fourth decimal tells that this point separates no thousands.
    return text + "0" if re.fullmatch(r"-?[1-9]\d*\.\d{3}", text) else text


def _with_unit(value: float, words: str) -> str:
    """With the `words` that show beside it, if they are a unit."""
    words = words.strip(" =:")
    if words == "%":
        return f"{written(float(value))}%"
    known = units.is_unit(words, *_KINDS)
    return written(float(value)) + (f" {words}" if known else "")


def _formatted(value: object, code: str) -> str:
    """By one of Excel's number formats."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return written(value)
    code = code.partition(";")[0]
    if "%" in _LITERAL.sub("", code):
        return _with_unit(significant(100 * value, 15), "%")
    return _with_unit(value, "".join(map("".join, _LITERAL.findall(code))))


def _is_calendar(code: str) -> bool:
    """Whether a format of dates and times shows the day. If not, it shows a duration."""
    return bool(re.search("[dy]", re.sub(r"\[[^]]*\]", "", _LITERAL.sub("", code)), re.I))


def _xlsx(raw: bytes) -> Iterator[Tab]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True, keep_links=False)
    for sheet in book.worksheets:
        tab = Tab(sheet.title, sheet.sheet_state != "visible")
        tab.hidden_rows = {k - 1 for k, row in sheet.row_dimensions.items() if row.hidden}
        for group in (each for each in sheet.column_dimensions.values() if each.hidden):
            tab.hidden_columns.update(range(group.min - 1, group.max))
        for (row, column), cell in sheet._cells.items():  # iter_rows would make the blank ones too
            value = cell.value
            if isinstance(value, datetime.datetime) and value.year == 1900:
                value = datetime.timedelta(to_excel(value, book.epoch))
            tab.put(row - 1, column - 1, _formatted(value, cell.number_format))
        yield tab


def _xls(raw: bytes) -> Iterator[Tab]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    for sheet in book.sheets():
        tab = Tab(sheet.name, bool(sheet.visibility))
        tab.hidden_rows = {k for k, row in sheet.rowinfo_map.items() if row.hidden}
        tab.hidden_columns = {k for k, column in sheet.colinfo_map.items() if column.hidden}
        for row, cells in enumerate(sheet.get_rows()):
            for column, cell in enumerate(cells):
                value = cell.value
                code = ""
                if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
                    code = book.format_map[book.xf_list[cell.xf_index].format_key].format_str or ""
                if cell.ctype == xlrd.XL_CELL_DATE and _is_calendar(code):
                    value = xlrd.xldate_as_datetime(value, book.datemode)
                elif cell.ctype == xlrd.XL_CELL_DATE:
                    value = datetime.timedelta(value)
                elif cell.ctype == xlrd.XL_CELL_ERROR:
                    value = xlrd.error_text_from_code[value]
                elif cell.ctype == xlrd.XL_CELL_BOOLEAN:
                    value = bool(value)
                tab.put(row, column, _formatted(value, code))
        yield tab


def _ods_cell(cell: ElementTree.Element) -> str:
    for space in cell.iter(f"{_TEXT}s"):
        space.text = " "
    shown = " ".join("".join(part.itertext()) for part in cell.findall(f"{_TEXT}p"))
    kind = cell.get(f"{_OFFICE}value-type")
    if kind == "percentage":
        return _formatted(float(cell.attrib[f"{_OFFICE}value"]), "%")
    if kind in ("float", "currency") and not shown.startswith("#"):
        words = re.sub(r"[+-]?\d[\d.,\s]*(E[+-]?\d+)?", "", shown, count=1)
        return _with_unit(float(cell.attrib[f"{_OFFICE}value"]), words)
    if kind == "date":
        return cell.attrib[f"{_OFFICE}date-value"].replace("T", " ")
    if kind == "time" and (match := _DURATION.fullmatch(cell.attrib[f"{_OFFICE}time-value"])):
        days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
        return written(datetime.timedelta(days, seconds, minutes=minutes, hours=hours))
    return shown or cell.get(f"{_OFFICE}string-value", "")


def _runs(elements: Any, what: str) -> Iterator[tuple[range, ElementTree.Element]]:
    """Each element, with the rows or columns that it stands for."""
    first = 0
    for element in elements:
        count = int(element.get(f"{_TABLE}number-{what}-repeated", 1))
        yield range(first, first + count), element
        first += count


def _is_hidden(element: ElementTree.Element) -> bool:
    return element.get(f"{_TABLE}visibility", "visible") != "visible"


def _ods(raw: bytes) -> Iterator[Tab]:
    """No library that is kept up gives both the value of a cell and its text."""
    root = ElementTree.fromstring(zipfile.ZipFile(io.BytesIO(raw)).read("content.xml"))
    unseen = {
        style.get(f"{_STYLE}name")
        for style in root.iter(f"{_STYLE}style")
        if any(each.get(f"{_TABLE}display") == "false" for each in style)
    }
    count = 0
    for table in root.iter(f"{_TABLE}table"):
        tab = Tab(table.get(f"{_TABLE}name", "Sheet"), table.get(f"{_TABLE}style-name") in unseen)
        for columns, column in _runs(table.iter(f"{_TABLE}table-column"), "columns"):
            tab.hidden_columns.update(columns[:20_000] if _is_hidden(column) else ())
        for rows, row in _runs(table.iter(f"{_TABLE}table-row"), "rows"):
            for columns, cell in _runs(row, "columns"):
                if cell.tag != f"{_TABLE}table-cell" or not (text := _ods_cell(cell)):
                    continue
                if (count := count + len(rows) * len(columns)) > _MOST_CELLS:
                    raise OverflowError
                tab.hidden_rows.update(rows if _is_hidden(row) else ())
                for k in rows:
                    tab.rows.setdefault(k, {}).update(dict.fromkeys(columns, text))
        yield tab


def _values_alone(raw: bytes) -> Iterator[Tab]:
    """Of an .xlsb, or of a workbook whose styles are too odd for the other readers."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    for about in book.sheets_metadata:
        tab = Tab(about.name, about.visible != SheetVisibleEnum.Visible)
        rows = book.get_sheet_by_name(about.name).to_python(skip_empty_area=False)
        for row, cells in enumerate(rows):
            for column, value in enumerate(cells):
                tab.put(row, column, written(value))
        yield tab


def unpacked_size(raw: bytes) -> int:
    """Of the cells and their texts, in bytes."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist() if raw.startswith(ZIP) else []
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        parts = []
    return sum(part.file_size for part in parts if part.filename.endswith((".xml", ".bin")))


def tabs_of(raw: bytes) -> tuple[list[Tab], bool]:
    """And whether their formats were read. There are none if no reader can read the file."""
    readers = [_xls] if raw.startswith(OLE) else [_xlsx, _ods]
    for read in (*readers, _values_alone):
        try:
            with warnings.catch_warnings(action="ignore"):
                tabs = list(read(raw))
        except OverflowError:
            break
        except Exception:  # each library has many of its own for a damaged file
            continue
        cells = sum(max(cells) + 1 for tab in tabs for cells in tab.rows.values())
        if tabs and cells <= _MOST_CELLS:
            return tabs, read is not _values_alone
    return [], False
