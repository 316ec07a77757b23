"""What makes two cases the same."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .schema import Case


def _flat(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _flat(part, f"{key}.{name}" if key else name)
    elif isinstance(value, Path):
        with value.open("rb") as file:
            yield key, f"a file with SHA-256 {hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
    elif value is not None and value != []:
        yield key, value


def identity(case: Case) -> dict[str, Any]:
    """Every value by its dotted key. A file counts by its content, so a case can be moved."""
    return dict(_flat(case.model_dump(), ""))
