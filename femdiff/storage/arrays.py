"""HDF5 files of arrays in blocks, which rank 0 writes for all, a megabyte at a time.

It lays the file out with h5py, which need not be built for MPI, and fills the contiguous datasets
itself. Several hosts that wrote into one page of a file on NFS could overwrite each other.
"""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from meshes.parallel import Array, Comm, block, on_root, raise_on_all_ranks
from meshes.parallel.libraries import load_h5py

from .files import partial_name, writing

_PIECE = 2**20  # bytes, so that an array in another order is never copied whole
_TAG = 7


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


def pieces(array: Array) -> Iterator[Array]:
    """Its bytes in C order."""
    for piece in np.array_split(array, array.nbytes // _PIECE + 1):
        if piece.size:
            yield np.ascontiguousarray(piece).reshape(-1).view(np.uint8)


def _all_pieces(comm: Comm, arrays: Mapping[str, Array]) -> Iterator[tuple[str, Array]]:
    """On rank 0, those of each array from every rank in turn. The others send theirs."""
    for name, array in arrays.items():
        if comm.rank:
            for piece in pieces(array):
                comm.Ssend(piece, 0, _TAG)
            comm.Ssend(np.zeros(0, np.uint8), 0, _TAG)
            continue
        yield from ((name, piece) for piece in pieces(array))
        for rank in range(1, comm.size):
            status = MPI.Status()
            while True:
                comm.Probe(rank, _TAG, status)
                piece = np.empty(status.count, np.uint8)
                comm.Recv(piece, rank, _TAG)
                if not len(piece):
                    break
                yield name, piece


def _fill(
    path: Path, offsets: dict[str, int], stream: Iterator[tuple[str, Array]], durable: bool
) -> None:
    try:
        with open(path, "r+b") as file:
            for name, piece in stream:
                file.seek(offsets[name])
                offsets[name] += file.write(piece.data)
            file.flush()
            if durable:
                os.fsync(file.fileno())
    finally:
        for _ in stream:  # after a failure, the other ranks are still sending
            pass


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
            stream = _all_pieces(comm, arrays)
            if comm.rank:
                next(stream, None)
            on_root(comm, lambda: _fill(partial, offsets, stream, durable))
            on_root(comm, lambda: os.replace(partial, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def read_arrays(path: Path, comm: Comm) -> tuple[dict[str, Array], dict[str, Any]]:
    """This rank's block of each array, and the attributes."""
    with raise_on_all_ranks(comm), load_h5py().File(path, "r", locking=False) as file:
        arrays = {name: data[block(len(data), comm)] for name, data in file.items()}
        attributes = dict(file.attrs)
    return arrays, attributes
