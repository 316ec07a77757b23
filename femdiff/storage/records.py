"""The finished pieces of a cohort's work, each in a file that is named after its inputs."""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

from meshes import InputError
from meshes.parallel import Comm, on_root

from ..errors import argument
from .checkpoints import note_inputs, refuse_changes, stored_inputs
from .files import write_text
from .folder import Folder

RECORDS = "checkpoints/record-*.json"
_METHOD = 1  # Raise it when the same inputs come to give another record, so that all are made anew.


def _text(value: Any) -> str:
    """JSON, with NaN, in which a dataclass is a table and an array is a list."""

    def plain(each: Any) -> Any:
        return asdict(each) if is_dataclass(each) else each.tolist()  # type: ignore[arg-type]

    return json.dumps(value, default=plain, sort_keys=True)


def open_records(folder: Folder, inputs: Mapping[str, Any], free: tuple[str, ...]) -> None:
    """Clear the folder; or on a restart keep it, if the `inputs` are as before.

    `free` has the beginnings of the keys that may differ.
    """

    def check() -> None:
        before = stored_inputs(folder.path)
        if before is None and folder.existing():
            raise InputError(
                f"{folder.path} holds other results. Choose another {argument('out')}."
            )
        old, new = (
            {key: value for key, value in each.items() if not key.startswith(free)}
            for each in (before or inputs, inputs)
        )
        refuse_changes(folder.path, old, new)

    if folder.restart:
        on_root(folder.comm, check)
    folder.open(folder.restart, partial(note_inputs, folder.path, inputs))


class Records:
    """Those in one folder. Collective, and the first rank of `comm` reads and writes.

    Args:
        between: is called before each piece of work, where it costs nothing to stop.
    """

    def __init__(
        self, folder: Path, comm: Comm, between: Callable[[], None] = lambda: None
    ) -> None:
        self._folder = folder
        self._comm = comm
        self._between = between
        self.made = 0

    def kept(self, inputs: Any, make: Callable[[], Any]) -> Any:
        """What `make` gives, as JSON gives it back. It is called unless it has been before."""
        name = hashlib.sha256(_text([_METHOD, inputs]).encode()).hexdigest()[:32]
        path = self._folder / RECORDS.replace("*", name)

        def read() -> Any:
            with suppress(FileNotFoundError, ValueError):  # a damaged one only costs time
                return json.loads(path.read_bytes())

        if (stored := on_root(self._comm, read)) is not None:
            return stored
        self._between()
        text = _text(make())
        on_root(self._comm, lambda: write_text(path, text))
        self.made += 1
        return json.loads(text)
