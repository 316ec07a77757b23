"""Running a command on any number of ranks, with one message and one exit status."""

import atexit
import gc
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable

from meshes.parallel.launchers import (
    PATIENCE,
    abort,
    foreign_launcher,
    one_thread,
    refuse,
    start_mpi,
)

from ..errors import InputError, SolverError


def _explain(error: BaseException) -> tuple[int, str]:
    if isinstance(error, InputError):
        return 2, f"error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return 1, "error: interrupted"
    if isinstance(error, MemoryError):
        return 1, "error: out of memory. Use a larger spacing, or more machines."
    if isinstance(error, SolverError | OSError):
        return 1, f"error: {error}"
    return 1, "".join(traceback.format_exception(error)).rstrip()


def launch(command: Callable[[], tuple[str, bool]], whole_process: bool = False) -> int:
    """Run `command`, which returns a text and whether it finished. Returns the exit status."""
    if whole_process:
        # Imports make many objects and no garbage, and on leaving there is no need to look for any.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    one_thread()
    os.environ.setdefault("MPIR_CVAR_SUPPRESS_ABORT_MESSAGE", "1")
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")  # or waiting ranks spin
    if complaint := foreign_launcher(start_mpi()):
        return refuse(complaint)
    from mpi4py import MPI

    from meshes.parallel.libraries import start_lean

    if whole_process:
        start_lean()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    logging.getLogger("femdiff").handlers = [handler]
    failures = MPI.COMM_WORLD.Dup()  # its own, as the others may be inside a collective call
    try:
        text, finished = command()
    except (Exception, KeyboardInterrupt) as error:
        status, message = _explain(error)
        everyone = failures.Ibarrier()
        # Lower ranks give up first, so that one of them speaks for all that failed.
        deadline = time.monotonic() + PATIENCE + 0.5 * min(failures.rank, 16)
        while not everyone.Test():
            if time.monotonic() > deadline:
                try:
                    print(f"rank {failures.rank}: {message}", file=sys.stderr)
                finally:
                    abort(status)
            time.sleep(0.01)
        if failures.rank == 0:
            print(message, file=sys.stderr, flush=True)
        return status
    if failures.rank == 0:
        try:
            print(text, flush=True)
        except BrokenPipeError:  # as into `head`; Python would complain again on leaving
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0 if finished else 1
