"""Compiling a form, with a cache that survives damage, and killed and concurrent jobs."""

import sys
import sysconfig
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from cffi import VerificationError

from meshes.backend import compiled_alone
from meshes.parallel import Comm, raise_on_all_ranks

from ..compiling import compiler, compiler_fault, in_scratch, store, stored

# Unrolled, and with products by zero dropped, a hexahedron's kernel takes a third of the time.
_FLAGS = (
    "-O3 -g0 -fno-signed-zeros -ffinite-math-only --param=max-completely-peeled-insns=20000".split()
)
_KIND = f"forms-{sys.implementation.cache_tag}"


def _fault(error: Exception) -> OSError:
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return OSError(
            "DOLFINx needs Python's C headers to compile a form, and Python.h is missing. "
            "Install them; on Debian or Ubuntu they are in python3-dev."
        )
    if isinstance(error, ImportError):
        return compiler_fault("a form of DOLFINx", f"no library comes of it that loads ({error})")
    return compiler_fault("a form of DOLFINx", "it failed, and any message of its own is above")


def _compile(form: Any, libraries: dict[str, Path], folder: Path) -> Any:
    """FFCx rewrites the files in its `folder`, so it gets its own, with links to the cache."""
    for name, file in libraries.items():
        (folder / name).symlink_to(file)
        for ending in (".c", ".c.cached"):  # by which FFCx knows that a library is ready
            (folder / (name.partition(".")[0] + ending)).touch()
    try:
        # Each rank compiles for itself, so hosts need no file system in common.
        compiled = compiled_alone(form, {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS})
    except (VerificationError, ImportError) as error:
        raise _fault(error) from None
    for file in folder.glob("*.so"):
        if not file.is_symlink():
            store(_KIND, form.signature(), file)
    return compiled


def compile_form(form: Any, comm: Comm) -> Any:
    with raise_on_all_ranks(comm):
        if libraries := stored(_KIND, form.signature()):
            with suppress(OSError):  # as when a host with another C library built them
                return in_scratch(partial(_compile, form, libraries))
        compiler()
        return in_scratch(partial(_compile, form, {}))
