"""A case's values and the hashes of its files, which a restart compares with the stored ones."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from meshes.scans.dicom_files import is_dicom
from meshes.scans.reading import files_behind

from .schema import Case


def _flat(value: Any, key: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value, 1))
    if isinstance(value, dict):
        if key.rpartition(".")[2] in ("boundary", "regions") and len(value) > 1:
            yield f"the order of {key}", list(value)
        for name, part in value.items():
            yield from _flat(part, f"{key}.{name}" if key else name)
    elif value is not None and value != []:
        yield key, value


def _content(path: Path) -> str:
    digests = []
    for part in files_behind(path):
        with part.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest()[:16])
    if is_dicom(path):  # one for all of its slices
        digests = [hashlib.sha256("".join(sorted(digests)).encode()).hexdigest()[:16]]
    return f"a file with SHA-256 {'+'.join(digests)}"


def identity(case: Case, engine: str) -> dict[str, Any]:
    """Every value of a run by its dotted key, as JSON gives it back.

    A file counts by its content, so a case can be moved.
    """
    tables = case.model_dump()
    tables["domain"]["dura"] = case.domain.has_dura or None  # as releases without it stored it
    if case.mechanics and case.mechanics.held == []:  # which is not the default
        tables["mechanics"]["held"] = "nothing"
    values = _flat({"engine": engine, **tables}, "")
    return json.loads(json.dumps({k: _content(v) if isinstance(v, Path) else v for k, v in values}))


def files_of(case: Case) -> list[Path]:
    """Every file that a case names."""
    return [value for _, value in _flat(case.model_dump(), "") if isinstance(value, Path)]


def treatments_by(time: float, values: Mapping[str, Any]) -> dict[str, Any]:
    """The part of an identity that describes the treatments that have begun by `time`."""
    begun = tuple(
        f"{key.rpartition('.')[0]}."
        for key, value in values.items()
        if re.fullmatch(r"treatment\.\d+\.(time|times|start)", key) and np.min(value) <= time
    )
    return {key: value for key, value in values.items() if key.startswith(begun)}
