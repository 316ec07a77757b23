"""Workbooks in the formats that no installed library writes, built from their specifications."""

import itertools
import struct
import zipfile
from pathlib import Path

_END, _FREE = 0xFFFFFFFE, 0xFFFFFFFF
_SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text", "style")
)


def _ods_cell(cell, count):
    kind, value, shown = cell if isinstance(cell, tuple) else ("float", cell, cell)
    if isinstance(cell, str):
        kind = "string"
    key = f"{kind}-value" if kind in ("time", "date", "string") else "value"
    return (
        f'<table:table-cell table:number-columns-repeated="{count}" office:value-type="{kind}" '
        f'office:{key}="{value}"><text:p>{shown}</text:p></table:table-cell>'
    )


def save_ods(**sheets):
    """A cell may be its type, its value and its text. The sheet named hidden is so."""
    text = (
        f"<office:document-content {_SPACES}><office:automatic-styles><style:style "
        'style:name="hidden"><style:table-properties table:display="false"/></style:style>'
        "</office:automatic-styles><office:body><office:spreadsheet>"
    )
    for name, rows in sheets.items():
        text += f'<table:table table:name="{name}" table:style-name="{name}">'
        for row, same in itertools.groupby(rows):
            text += f'<table:table-row table:number-rows-repeated="{len([*same])}">'
            text += "".join(_ods_cell(cell, len([*own])) for cell, own in itertools.groupby(row))
            text += '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
        text += "</table:table>"
    text += "</office:spreadsheet></office:body></office:document-content>"
    with zipfile.ZipFile("t.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("content.xml", text)
    return Path("t.ods")


def _record(code, form="", *values, text=None, counted="H"):
    body = struct.pack(f"<{form}", *values)
    if text is not None:
        body += struct.pack(f"<{counted}B", len(text), 1) + text.encode("utf-16-le")
    return struct.pack("<HH", code, len(body)) + body


def _biff(rows):
    codes = ["General", *{c[1]: 0 for row in rows for c in row if isinstance(c, tuple)}]
    book = _record(0x809, "HHHHII", 0x600, 5, 0, 0, 0, 0) + _record(0x42, "H", 1200)
    book += _record(0x31, "HHHHHBBBB", 200, 0, 8, 400, 0, 0, 0, 0, 0, text="Arial", counted="B")
    book += b"".join(_record(0x41E, "H", 164 + k, text=code) for k, code in enumerate(codes))
    book += b"".join(_record(0xE0, "HHH14x", 0, 164 + k, 0xFFF4) for k in range(len(codes)))
    sheet = _record(0x809, "HHHHII", 0x600, 16, 0, 0, 0, 0)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            value, code = cell if isinstance(cell, tuple) else (cell, "General")
            if isinstance(value, str):
                sheet += _record(0x204, "HHH", i, j, 0, text=value)
            else:
                sheet += _record(0x203, "HHHd", i, j, codes.index(code), value)
    book += _record(0x85, "IH", len(book) + 24, 0, text="data", counted="B") + _record(0xA)
    return book + sheet + _record(0xA)


def _entry(name, kind, left=_FREE, child=_FREE, start=_END, size=0):
    text = name.encode("utf-16-le") + b"\0\0"
    return struct.pack(
        "<64sHBBIII36xII4x", text, len(text), kind, 1, left, _FREE, child, start, size
    )


def save_xls(rows):
    """A cell may be a number and its format. The inner directory is out of order, as Icy's is."""
    stream = _biff(rows)
    count = max(8, -(-len(stream) // 512))
    header = struct.pack(
        "<8s16xHHHHH6xIIIIIIIII", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 62, 3, 0xFFFE, 9, 6,
        0, 1, 1, 0, 4096, _END, 0, _END, 0,
    )  # fmt: skip
    chain = [0xFFFFFFFD, _END, *range(3, count + 2), _END]
    directory = _entry("Root Entry", 5, child=1)
    directory += _entry("Workbook", 2, left=2, start=2, size=512 * count)
    directory += _entry("\x05DocumentSummaryInformation", 2)
    parts = (
        (header + bytes(4)).ljust(512, b"\xff"),
        struct.pack(f"<{len(chain)}I", *chain).ljust(512, b"\xff"),
        directory.ljust(512, b"\0"),
        stream.ljust(512 * count, b"\0"),
    )
    Path("t.xls").write_bytes(b"".join(parts))
    return Path("t.xls")
