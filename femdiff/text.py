"""Reading a case file or a table as text."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

from meshes import InputError
from meshes.limits import limit_of
from meshes.text import decodings


def check_table_size(path: Path, size: int) -> None:
    """Of a table in bytes. Reading it takes up to 30 times as much memory."""
    limit = limit_of("TABLE")
    if size > 1e6 * limit:
        raise InputError(
            f"{path}: it holds {size / 1e6:.0f} MB, and the limit for a table or a case file is "
            f"{limit:g} MB. Delete the columns and rows that are not needed, or set the "
            "environment variable FEMDIFF_MAX_TABLE to more MB."
        )


def read_bytes(path: Path) -> bytes:
    try:
        check_table_size(path, path.stat().st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None


def texts_of(path: Path, raw: bytes) -> list[str]:
    """In each encoding that fits, the likeliest first."""
    try:
        texts = decodings(raw)
    except UnicodeDecodeError:
        texts = ["\0"]
    if "\0" in texts[0]:
        raise InputError(
            f"{path}: not a text file, or in an unknown encoding. Save it as UTF-8 text, or a "
            "table as CSV."
        )
    return texts


def read_text(path: Path) -> str:
    return texts_of(path, read_bytes(path))[0]


def parse_toml(text: str) -> dict[str, Any]:
    try:
        # Editors and web pages put no-break spaces where TOML wants plain ones.
        return tomllib.loads(text.replace("\xa0", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"Not valid TOML: {error}. Write key = value, with decimal points, "
            'and text or numbers with units in straight quotes: "12 h".'
        ) from None


def without_folders[T: str](files: Iterable[Path], text: T) -> T:
    """With those files by their names alone, since a folder may bear a patient's name."""
    plain = str(text)
    for file in sorted(files, key=lambda file: -len(str(file))):
        plain = plain.replace(str(file), file.name)
    return cast(T, plain)
