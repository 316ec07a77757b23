"""HDF5 files of arrays in blocks, written by all ranks at once.

Rank 0 lays the file out with h5py, which need not be built for MPI. The datasets are contiguous, so
each rank can then write its block at a known offset.
"""

import io
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from meshes.parallel import Array, Comm, block, on_root, together
from meshes.parallel.libraries import load_h5py

from .files import partial_name, writing

_PIECE = 2**20  # bytes, so that an array in another order is never copied whole


class _DeferredErrorFile(io.FileIO):
    """A new file that holds back its first error until it is closed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if super().write(data) < len(data):
                super().write(b"\0" * 65536)  # which raises the cause
        except OSError as error:
            self._error = self._error or error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self._error = self._error or error
        return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        if self._error:
            raise self._error


def _lay_out(
    path: Path, shapes: Mapping[str, tuple[Any, Any]], attributes: Mapping[str, Any]
) -> dict[str, int]:
    h5py = load_h5py()
    path.parent.mkdir(exist_ok=True)
    # After a failed write, as on a full disk, HDF5 cannot close the file and crashes at exit.
    with _DeferredErrorFile(path) as raw, h5py.File(raw, "w") as file:
        file.attrs.update(attributes)
        for name, (shape, dtype) in shapes.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            file.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
        return {name: file[name].id.get_offset() or 0 for name in shapes}


def write_arrays(
    path: Path,
    comm: Comm,
    arrays: Mapping[str, Array],
    attributes: Mapping[str, Any],
    durable: bool = False,
) -> None:
    """Write the whole of each array, with flags as bytes. The file appears only when complete."""
    partial = partial_name(path)
    arrays = {name: a.view(np.uint8) if a.dtype == bool else a for name, a in arrays.items()}
    rows = np.array(comm.allgather([len(a) for a in arrays.values()]))
    shapes = {
        name: ((count, *a.shape[1:]), a.dtype)
        for (name, a), count in zip(arrays.items(), rows.sum(axis=0), strict=True)
    }
    try:
        with writing(path):
            offsets = on_root(comm, lambda: _lay_out(partial, shapes, attributes))
            with together(comm), open(partial, "r+b") as file:
                for (name, a), first in zip(arrays.items(), rows[: comm.rank].sum(0), strict=True):
                    file.seek(offsets[name] + first * a.itemsize * math.prod(a.shape[1:]))
                    for piece in np.array_split(a, a.nbytes // _PIECE + 1):
                        file.write(np.ascontiguousarray(piece).reshape(-1).data)
                file.flush()
                if durable:
                    os.fsync(file.fileno())
            on_root(comm, lambda: os.replace(partial, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def read_arrays(path: Path, comm: Comm) -> tuple[dict[str, Array], dict[str, Any]]:
    """This rank's block of each array, and the attributes."""
    with together(comm), load_h5py().File(path, "r", locking=False) as file:
        arrays = {name: data[block(len(data), comm)] for name, data in file.items()}
        attributes = dict(file.attrs)
    return arrays, attributes
