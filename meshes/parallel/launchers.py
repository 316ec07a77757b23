"""Guards for running under a launcher such as mpirun."""

import fcntl
import os
import stat
import sys
import termios
import time
from contextlib import suppress
from functools import cache
from typing import Any

from ..errors import InputError

PATIENCE = 3.0  # seconds that a failed rank waits for the others
_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# What each launcher tells its processes: how many there are, and which this is.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "MV2_COMM_WORLD_SIZE": "MV2_COMM_WORLD_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}


def launched() -> tuple[str, int, int]:
    """The variable that tells it, the number of processes and this one's rank, without MPI."""
    for size, rank in _LAUNCHERS.items():
        if os.environ.get(size, "").isdecimal():
            return size, int(os.environ[size]), int(os.environ.get(rank) or 0)
    return "", 1, 0


def one_thread() -> bool:
    """Ask libraries yet to be loaded for one thread, unless the user chose. Whether it asked."""
    if any(name in os.environ for name in _THREADS):
        return False
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    return True


def _independent() -> bool:
    return bool(os.environ.get("FEMDIFF_INDEPENDENT"))


def speaks() -> bool:
    """Whether this process prints what all have to say, which it learns without MPI."""
    return launched()[2] == 0 or _independent()


def refuse(message: str) -> int:
    """Report bad input that every rank has met before MPI could start. Returns the exit status."""
    if speaks():
        print(f"error: {message}", file=sys.stderr, flush=True)
    else:
        time.sleep(PATIENCE)  # or the launcher might end the first before it has spoken
    return 2


def _unread(descriptor: int) -> bool:
    """Whether this is a pipe with output still in it."""
    return stat.S_ISFIFO(os.fstat(descriptor).st_mode) and any(
        fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4))
    )


def abort(status: int) -> None:
    """End every rank, once the launcher has this one's output: it drops what it has not read."""
    from mpi4py import MPI

    try:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError, ValueError):
                stream.flush()
        deadline = time.monotonic() + 5
        while (_unread(1) or _unread(2)) and time.monotonic() < deadline:
            time.sleep(0.01)
        time.sleep(0.2)  # for launchers that pass output and the abort on by separate routes
    finally:
        MPI.COMM_WORLD.Abort(status)


def start_mpi() -> int:
    """Start MPI and return its size, or 0 where it would abort under Open MPI's launcher."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "PMIX_RANK" in os.environ:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    if not MPI.Is_initialized():
        if MPI.get_vendor()[0] == "MPICH":
            return 0
        MPI.Init_thread()
    return MPI.COMM_WORLD.size


def foreign_launcher(size: int) -> str | None:
    """The complaint, if several processes were started and MPI gives each the `size` 1."""
    variable, started, _ = launched()
    if size > 1 or (size and (started == 1 or _independent())):
        return None
    own = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    remedy = own if os.path.exists(own) else "the mpiexec of the MPI that mpi4py was built with"
    return (
        f"{started} processes were started ({variable}), but each is alone: the launcher belongs "
        f"to another MPI. Use {remedy}, or srun with the right --mpi. If they are meant to be "
        "separate jobs, set FEMDIFF_INDEPENDENT=1."
    )


@cache
def guard_script() -> None:
    """Give a user's script under mpirun what the command has: no hang, and one thread a rank."""
    from mpi4py import MPI

    if complaint := foreign_launcher(MPI.COMM_WORLD.size):
        raise InputError(complaint)
    if MPI.COMM_WORLD.size == 1:
        return
    report = sys.excepthook

    def report_and_abort(kind: Any, error: Any, trace: Any) -> None:
        try:
            report(kind, error, trace)
        finally:
            abort(1)  # otherwise the other ranks wait for this one for ever

    sys.excepthook = report_and_abort
    if one_thread():
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)  # for those that are loaded already
