"""Compiling a form, with a cache that survives killed and concurrent jobs."""

import fcntl
import sys
import tempfile
from pathlib import Path
from typing import Any

from meshes.backend import compiled_alone
from meshes.parallel import Comm, raise_on_all_ranks
from meshes.parallel.libraries import cache_folder

from ..native import compiler

# Unrolled, and with products by zero dropped, a hexahedron's kernel takes a third of the time.
_FLAGS = (
    "-O3 -g0 -fno-signed-zeros -ffinite-math-only --param=max-completely-peeled-insns=20000".split()
)


def _compile(form: Any, folder: Path) -> Any:
    # Each rank compiles for itself, so nodes need no file system in common.
    return compiled_alone(form, {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS})


def _cached(form: Any) -> Any:
    folder = cache_folder() / f"forms-{sys.implementation.cache_tag}"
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
    with raise_on_all_ranks(comm):
        try:
            compiled = _cached(form)
        except Exception:  # whatever is wrong with the cache, a fresh folder is free of it
            compiler()
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                compiled = _compile(form, Path(folder))
    return compiled
