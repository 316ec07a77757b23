"""The checkpoint of a calibration's search."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from meshes import InputError
from meshes.parallel import on_root

from .checkpoints import refuse_changes
from .folder import FORMAT, Folder, check_format

SEARCH = "checkpoints/calibration.json"
CALIBRATED = "calibrated.toml"


def _digest(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


class SearchFile:
    """Keeps the position of a search, with the `inputs` that it depends on."""

    def __init__(self, folder: Folder, inputs: Mapping[str, Any]) -> None:
        self._folder = folder
        self._stored: dict[str, Any] = {"format": FORMAT, "inputs": inputs}
        self.position: dict[str, Any] | None = None
        if folder.restart and (stored := on_root(folder.comm, self._read)):
            self._stored = stored
            self.position = stored.get("position")

    def _read(self) -> dict[str, Any] | None:
        path = self._folder.path / SEARCH
        case = self._folder.path / CALIBRATED
        if not path.exists():
            if self._folder.existing():
                raise InputError(
                    f"{self._folder.path} holds no calibration to continue. Choose another --out."
                )
            return None
        try:
            stored = json.loads(path.read_text("utf-8"))
            check_format(path, stored["format"])
            refuse_changes(self._folder.path, stored["inputs"], self._stored["inputs"])
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError):
            raise InputError(f"{path} is damaged. Start anew with --overwrite.") from None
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
