"""Writing a file so that it appears whole or not at all, and the text of tables."""

import csv
import io
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import argument

_ROWS = 50_000


def finite(value: float) -> float | None:
    """A number for JSON, which has neither infinity nor NaN."""
    return float(value) if math.isfinite(value) else None


def partial_name(path: Path) -> Path:
    """Where a file stays until it is complete. The ending is kept, as some writers go by it."""
    return path.with_name(f".partial-{path.name}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file and the remedy in any error from the system."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise OSError(
            f"Cannot write {path}: {cause}. What was saved before is intact. Make room or mend "
            f"the permissions, then run it again, with {argument('restart')} if the command has "
            "that."
        ) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, whose file takes the place of `path` once the block has succeeded."""
    partial = partial_name(path)
    try:
        with writing(path):
            yield partial
            os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def _inert(cell: object) -> object:
    """The cell, with a quote before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def _csv(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def table_text(columns: Mapping[str, Any]) -> str:
    """It is made in parts, since Python's own numbers take far more memory than their text."""
    parts = [_csv([list(map(_inert, columns))])]
    for first in range(0, max(map(len, columns.values()), default=0), _ROWS):
        own = (column[first : first + _ROWS] for column in columns.values())
        lists = (map(_inert, c) if isinstance(c, list) else np.asarray(c).tolist() for c in own)
        parts.append(_csv(zip(*lists, strict=True)))
    return "".join(parts)
