"""Compiling a form, with a cache that survives killed and concurrent jobs."""

import fcntl
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI

from meshes.parallel import Comm, together


def _compile(form: Any, folder: Path) -> Any:
    # Each rank compiles for itself, so nodes need no file system in common.
    options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"]}
    return dolfinx.fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)


def _cached(form: Any) -> Any:
    base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    folder = Path(base, "femdiff", f"forms-{sys.implementation.cache_tag}")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        # FFCx takes a source without its marker to be under way, and would wait for it in vain.
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        try:
            return _compile(form, folder)
        except ImportError:  # a damaged library: the next run builds it anew
            for marker in folder.glob("*.c.cached"):
                marker.unlink()
            raise


def compile_form(form: Any, comm: Comm) -> Any:
    with together(comm):
        try:
            compiled = _cached(form)
        except Exception:  # whatever is wrong with the cache, a fresh folder is free of it
            if not shutil.which(os.environ.get("CC", "gcc").split()[0]):
                raise OSError("DOLFINx needs a C compiler. Install gcc, or set CC.") from None
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                compiled = _compile(form, Path(folder))
    return compiled
