"""Native libraries that need care when they are loaded, and the folder for what is cached."""

import ctypes
import importlib
import importlib.util
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

_SHUNNED = {"nibabel": "pydicom", "dolfinx": "numba"}
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_NO_HANDLER = "-no_signal_handler"
_lean = False


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "femdiff")


def start_lean() -> None:
    """Keep nibabel from loading pydicom, and DOLFINx numba, for features that we never use.

    Also have glibc reuse freed memory, since fresh pages cost more than most passes over them.
    This is for our own command: a user's script may want otherwise.
    """
    global _lean
    _lean = True
    with suppress(AttributeError, OSError):
        for parameter in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(parameter, 2**30)


def load(name: str) -> Any:
    """Import nibabel or DOLFINx."""
    if hidden := _lean and name not in sys.modules and _SHUNNED[name] not in sys.modules:
        sys.modules[_SHUNNED[name]] = None  # type: ignore[assignment]
    try:
        return importlib.import_module(name)
    finally:
        if hidden:
            del sys.modules[_SHUNNED[name]]


def load_h5py() -> Any:
    """Import h5py so that it binds to its own HDF5, even when PETSc's is already loaded."""
    flags = sys.getdlopenflags()
    if "petsc4py.PETSc" in sys.modules or "dolfinx" in sys.modules:
        # Those export their HDF5 to the whole process, where h5py would pick it up and crash.
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def order_libraries() -> bool:
    """Load what must come before DOLFINx or PETSc. Tells whether they are the binary wheel's."""
    load_h5py()
    if is_wheel := bool(importlib.util.find_spec("dolfinx_solver")):
        importlib.import_module("dolfinx_solver")
    return is_wheel


def prepare_dolfinx() -> None:
    """Call before importing DOLFINx or PETSc."""
    if not (order_libraries() or importlib.util.find_spec("dolfinx")):
        raise OSError(
            "DOLFINx is not installed. On Linux x86-64, `pip install dolfinx-solver-real`; "
            "elsewhere install DOLFINx 0.9 to 0.11 from Debian, conda-forge or Spack."
        )


def start_petsc(comm: MPI.Intracomm) -> None:
    """Load PETSc, which would wait for all ranks even if only those of `comm` are to solve.

    It would also replace our handler of SIGTERM with one that reports a crash.
    """
    prepare_dolfinx()
    loaded = "petsc4py.PETSc" in sys.modules
    others = comm.allreduce(loaded, MPI.LOR)  # they solved alone, and will not start it again
    if not loaded:
        part = comm if comm.size < MPI.COMM_WORLD.size else None
        arguments = [sys.executable, _NO_HANDLER]
        importlib.import_module("petsc4py").init(arguments, comm=MPI.COMM_SELF if others else part)
        # Any option that is left counts as the user's.
        importlib.import_module("petsc4py.PETSc").Options().delValue(_NO_HANDLER)
    load("dolfinx")
