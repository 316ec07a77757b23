"""Large arrays that every rank needs, kept in memory once on each host.

The first rank of a host puts them in a file that lives in memory and has no name, and all ranks
there map it privately. A rank that writes to such an array gets its own copy of that page, and
the memory is freed with the last array, however the job ends. MPI's shared windows offer neither.
"""

import mmap
import os
import pickle
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from mpi4py import MPI

from .blocks import Comm, any_rank, buffered, raise_on_all_ranks, root_alone

_WORTH_SHARING = 2**20  # bytes


@contextmanager
def _freed(comm: Any) -> Iterator[Any]:
    try:
        yield comm
    finally:
        if comm != MPI.COMM_NULL:
            comm.Free()


def _stored(value: object, descriptor: int) -> tuple[bytes, list[slice]]:
    """Pickle `value`, but write its large arrays to a file. Returns the rest, and their places."""
    places = []
    with open(descriptor, "wb", closefd=False) as file:

        def stays(buffer: pickle.PickleBuffer) -> bool:
            if (raw := buffer.raw()).nbytes < _WORTH_SHARING:
                return True
            first = file.seek(-file.tell() % mmap.PAGESIZE, os.SEEK_CUR)
            places.append(slice(first, first + file.write(raw)))
            return False

        return pickle.dumps(value, protocol=5, buffer_callback=stays), places


def _mapped(path: str, identity: os.stat_result) -> memoryview:
    if not os.path.samestat(os.stat(path), identity):  # as when each rank has a container
        raise FileNotFoundError(path)
    with open(path, "rb") as file:
        return memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))


def _within(host: Comm, value: Any) -> Any:
    """The first rank's `value` on all ranks of a host; as copies, if they cannot share memory."""
    found = None
    memory = None
    with ExitStack() as stack:
        if host.rank == 0 and hasattr(os, "memfd_create"):
            with suppress(OSError):
                descriptor = os.memfd_create("femdiff")
                stack.callback(os.close, descriptor)
                path = f"/proc/{os.getpid()}/fd/{descriptor}"
                found = *_stored(value, descriptor), path, os.fstat(descriptor)
        if found := host.bcast(found):
            rest, places, path, identity = found
            with suppress(OSError):
                memory = _mapped(path, identity) if places else memoryview(b"")
        if any_rank(host, memory is None):
            return buffered(host).bcast(value)
    assert memory is not None
    return pickle.loads(rest, buffers=[memory[place] for place in places])


def once_a_host[T](comm: Comm, job: Callable[[], T], long: bool = False) -> T:
    """As `on_root`, but the ranks of a host share the memory of the result's large arrays.

    Two ranks each do the `job`, unless it is `long`: that is sooner, and costs only one more copy.
    """
    if comm.size == 1 or (comm.size == 2 and not long):
        with raise_on_all_ranks(comm):
            return job()
    value = root_alone(comm, job, long=True)
    with _freed(comm.Split_type(MPI.COMM_TYPE_SHARED, comm.rank)) as host:
        with _freed(comm.Split(MPI.UNDEFINED if host.rank else 0, comm.rank)) as firsts:
            if host.rank == 0 and firsts.size > 1:
                value = buffered(firsts).bcast(value)
        return _within(host, value) if host.size > 1 else value  # type: ignore[return-value]
