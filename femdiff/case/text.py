"""Reading a case file or a table as text."""

from pathlib import Path

from meshes import InputError
from meshes.text import decode

_LARGEST = 200_000_000  # bytes


def read_text(path: Path) -> str:
    try:
        if path.stat().st_size > _LARGEST:
            raise InputError(f"{path}: too large to be a case file or a table. Check the path.")
        text = decode(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as plain text, or a table as CSV.")
    return text
