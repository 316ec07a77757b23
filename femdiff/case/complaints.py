"""Errors that say where in a case file their cause lies."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydantic import ValidationError

from meshes import InputError

_LISTS = [(key,) for key in ("treatment", "scan", "population", "transition", "substance")]


@contextmanager
def about(path: Path | str, key: str = "") -> Iterator[None]:
    """Put the name of the case file, or of a table's row, and the key in front of any complaint."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        place = (
            first["loc"]
            if first["loc"][:1] in _LISTS
            else [p for p in first["loc"] if isinstance(p, str)]
        )
        key = ".".join(
            filter(None, [key, *(str(p + 1) if isinstance(p, int) else p for p in place)])
        )
        if first["type"] == "missing":
            text = "This is missing. Add it."
        elif cause := first.get("ctx", {}).get("error"):
            text = str(cause)
        else:
            text = f"{first['msg']}, not {first['input']!r}."
        raise InputError(f"{path}: {key + ': ' if key else ''}{text}") from None
    except InputError as error:
        if str(error).startswith(f"{path}: "):
            raise
        raise InputError(f"{path}: {key + ': ' if key else ''}{error}") from None
