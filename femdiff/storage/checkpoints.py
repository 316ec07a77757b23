"""Checkpoints: when to write one, how it is kept, and which one to resume from."""

import json
import os
import time
import zlib
from collections.abc import Callable, Mapping
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes import InputError
from meshes.parallel import Array, allreduce, gather, on_root
from meshes.parallel.libraries import load_h5py

from ..errors import argument
from ..notices import Notice, notice
from .arrays import pieces, read_arrays, write_arrays
from .files import write_text
from .folder import Folder, check_format, format_for
from .migrations import same_input
from .signals import Signals

INPUTS = "checkpoints/inputs.json"
_BLOCKS = "block_sums"
Saved = tuple[dict[str, Array], dict[str, Any]]  # arrays in blocks, and plain data


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """A phrase for each key whose value differs, with both values."""
    keys = (key for key in {**old, **new} if not same_input(old.get(key), new.get(key)))
    return [f"{key} was {old.get(key, 'not set')} and is {new.get(key, 'not set')}" for key in keys]


def refuse_changes(folder: Path, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    if changes := differences(old, new):
        raise InputError(
            f"Cannot restart from {folder}, because the case has changed: "
            f"{'; '.join(changes[:5])}. Undo that, or start anew."
        )


def stored_inputs(folder: Path) -> dict[str, Any] | None:
    """The values of the case that ran in a folder."""
    try:
        stored = json.loads((folder / INPUTS).read_text("utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    check_format(folder / INPUTS, stored["format"])
    return stored["inputs"]


def _format(inputs: Mapping[str, Any]) -> dict[str, int]:
    return {
        "format": format_for(
            [k for k in inputs if k.startswith(("population.", "substance.", "mechanics."))]
        )
    }


def note_inputs(folder: Path, inputs: Mapping[str, Any]) -> None:
    (folder / INPUTS).parent.mkdir(exist_ok=True)
    write_text(folder / INPUTS, json.dumps({**_format(inputs), "inputs": inputs}, indent=2))


def _checksum(path: Path) -> str:
    value = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            value = zlib.crc32(chunk, value)
    return f"{value:08x}"


def _block_sums(arrays: Mapping[str, Array]) -> Array:
    """One row: the length and the CRC-32 of this rank's block of each array, in sorted order."""
    sums = [
        (len(a), reduce(lambda crc, part: zlib.crc32(part.data, crc), pieces(a), 0))
        for _, a in sorted(arrays.items())
    ]
    return np.array([sums], np.int64)


def _is_sound(path: Path) -> bool:
    """Whether the file is as it was written, and each block as its rank held it."""
    if not path.stem.endswith(_checksum(path)):
        return False
    with load_h5py().File(path, "r", locking=False) as file:
        names = sorted(set(file) - {_BLOCKS})
        first = dict.fromkeys(names, 0)
        for sums in file[_BLOCKS][:] if _BLOCKS in file else ():
            for name, (rows, crc) in zip(names, sums, strict=True):
                if (
                    _block_sums({name: file[name][first[name] : first[name] + rows]})[0, 0, 1]
                    != crc
                ):
                    return False
                first[name] += rows
    return True


def _to_disk(paths: list[Path]) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Checkpoints:
    """Writes and reads the checkpoints of one run. Methods are collective.

    Args:
        inputs: the `identity` of the run's case.
        free: the beginnings of the keys that may change between restarts.
        every: seconds of wall time.
    """

    def __init__(
        self, folder: Folder, inputs: Mapping[str, Any], free: tuple[str, ...], every: float
    ) -> None:
        self._folder = folder
        self._comm = folder.comm
        self._inputs = inputs
        self._every = every
        self._last = time.monotonic()
        self.signals = Signals()
        self._good: Path | None = None
        self.stopping = False
        self.warnings: list[Notice] = []  # of `load`
        self._before = on_root(self._comm, self._stored) if folder.restart else None
        self.require_same(
            lambda values: {k: v for k, v in values.items() if not k.startswith(free)}
        )

    def _files(self) -> list[Path]:
        """The checkpoint files, the newest first."""
        return sorted(self._folder.path.glob("checkpoints/checkpoint-*-*.h5"), reverse=True)

    def _stored(self) -> dict[str, Any] | None:
        path = self._folder.path
        before = stored_inputs(self._folder.path)
        if before is None and self._folder.existing():
            raise InputError(
                f"{path} holds results that cannot be resumed. Choose another {argument('out')}."
            )
        return before

    def require_same(self, part: Callable[[Mapping[str, Any]], Mapping[str, Any]]) -> None:
        """Refuse a restart if this `part` of the inputs differs from that of the earlier run."""
        if self._before:
            refuse_changes(self._folder.path, part(self._before), part(self._inputs))

    def load(self) -> Saved | None:
        """The newest sound checkpoint, or None if the run is to start from the beginning."""
        if not self._folder.restart:
            return None

        def choose() -> tuple[Path | None, list[Notice]]:
            damaged: list[Notice] = []
            for file in self._files():
                if _is_sound(file):
                    return file, damaged
                damaged.append(notice("damaged-checkpoint", file=file))
            if damaged:
                raise InputError(
                    f"Every checkpoint in {self._folder.path} is damaged. The saved results are "
                    f"intact. Start anew in another folder, or with {argument('overwrite')}."
                )
            return None, []

        self._good, self.warnings = on_root(self._comm, choose)
        if self._good is None:
            return None
        arrays, attributes = read_arrays(self._good, self._comm)
        check_format(self._good, attributes["format"])
        arrays.pop(_BLOCKS, None)
        return arrays, json.loads(gather(self._comm, arrays.pop("json")).tobytes())

    def begin(self) -> None:
        """Open the folder. Unless the run is resumed, that clears it."""
        note = partial(note_inputs, self._folder.path, self._inputs)
        self._folder.open(keep=self._good is not None, first=note)

    def due(self) -> bool:
        """Whether a checkpoint is due. A signal to any rank also sets `stopping`."""
        late = time.monotonic() - self._last >= self._every
        late, stopping = allreduce(self._comm, [late, self.signals.heard], MPI.MAX)
        self.stopping = bool(stopping)
        return bool(late or stopping)

    def save(
        self, arrays: Mapping[str, Array], data: Mapping[str, Any], durable: bool = True
    ) -> None:
        """Write a checkpoint, and keep the one before. If `durable`, wait for the disk."""
        comm = self._comm
        folder = self._folder.path / "checkpoints"
        text = json.dumps(data).encode() if comm.rank == 0 else b""
        new = folder / ".partial-checkpoint.h5"
        arrays = {**arrays, "json": np.frombuffer(text, np.uint8)}
        write_arrays(
            new, comm, {**arrays, _BLOCKS: _block_sums(arrays)}, _format(self._inputs), durable
        )

        def publish() -> Path:
            if durable:  # it counts on the frames before it
                since = self._good.stat().st_mtime if self._good else 0
                fields = self._folder.path.glob("fields/*.h5")
                _to_disk([file for file in fields if file.stat().st_mtime >= since])
            earlier = self._files()
            number = int(earlier[0].name.split("-")[1]) + 1 if earlier else 1
            path = new.replace(folder / f"checkpoint-{number:06d}-{_checksum(new)}.h5")
            for file in earlier:
                if file != self._good:
                    file.unlink()
            return path

        self._good = on_root(comm, publish)
        self._last = time.monotonic()

    @property
    def exist(self) -> bool:
        return self._good is not None
