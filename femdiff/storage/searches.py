"""The checkpoint of a calibration's search."""

import hashlib
import json
import re
from collections.abc import Mapping
from typing import Any

from meshes import InputError
from meshes.parallel import on_root

from ..errors import argument
from .checkpoints import refuse_changes
from .folder import FORMAT, Folder, check_format

SEARCH = "checkpoints/calibration.json"
CALIBRATED = "calibrated.toml"
_FREE = (
    "time.end",
    "time.save",
    "output",
    "follow_up",
    "solver.estimate_error",
    "treatment",
    "calibrate.prior",
    "cohort",
)


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def _scans(inputs: Mapping[str, Any]) -> int:
    return sum(bool(re.fullmatch(r"scan\.\d+\.time", key)) for key in inputs)


def _fixed(inputs: Mapping[str, Any], scans: int) -> dict[str, Any]:
    """What a restart may not change, if the stored search had that many scans."""
    free = [*_FREE, *(f"scan.{k}." for k in range(scans + 1, _scans(inputs) + 1))]
    if scans == 1:
        free += ["calibrate.free", "calibrate.seeds"]
    return {key: value for key, value in inputs.items() if not key.startswith(tuple(free))}


class SearchFile:
    """Keeps the position of a search, with the `inputs` that it depends on.

    A restart may add later scans, since they only add intervals.
    """

    def __init__(self, folder: Folder, inputs: Mapping[str, Any]) -> None:
        self._folder = folder
        self._stored: dict[str, Any] = {"format": FORMAT, "inputs": inputs}
        self.position: dict[str, Any] | None = None
        if folder.restart and (stored := on_root(folder.comm, self._read)):
            # Seeds tell nothing of an interval.
            alike = (_scans(stored["inputs"]) == 1) == (_scans(inputs) == 1)
            keys = "calibrate.seeds", "calibrate.free"
            alike &= all(stored["inputs"].get(key) == inputs.get(key) for key in keys)
            self._stored = {**stored, "inputs": inputs}
            self.position = stored.get("position") if alike else None

    def _read(self) -> dict[str, Any] | None:
        path = self._folder.path / SEARCH
        case = self._folder.path / CALIBRATED
        if not path.exists():
            if self._folder.existing():
                raise InputError(
                    f"{self._folder.path} holds no calibration to continue. Choose another "
                    f"{argument('out')}."
                )
            return None
        try:
            stored = json.loads(path.read_text("utf-8"))
            check_format(path, stored["format"], FORMAT)
            old, new = (
                _fixed(each["inputs"], _scans(stored["inputs"])) for each in (stored, self._stored)
            )
            refuse_changes(self._folder.path, old, new)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError):
            raise InputError(
                f"{path} is damaged. Start anew with {argument('overwrite')}."
            ) from None
        if case.exists() and _digest(case.read_bytes()) not in stored.get("cases", ()):
            raise InputError(f"{case} was edited, and would be replaced. Rename it first.")
        return stored

    def open(self) -> None:
        folder = self._folder
        folder.open(folder.restart, lambda: (folder.path / SEARCH).parent.mkdir(exist_ok=True))
        self.save(self.position)

    def save(self, position: dict[str, Any] | None) -> None:
        self._stored["position"] = position
        self._folder.json(SEARCH, self._stored)

    def write_case(self, text: str) -> None:
        self._stored["cases"] = sorted({*self._stored.get("cases", ()), _digest(text.encode())})
        self._folder.json(SEARCH, self._stored)
        self._folder.text(CALIBRATED, text)
