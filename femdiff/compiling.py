"""The C compiler, and the cache of the libraries that it builds.

Many hosts may share the cache, and a process dies if a library changes after it was loaded. So each
library gets a name that no other ever has, and needs no lock. The name holds its checksum.
"""

import hashlib
import os
import secrets
import shlex
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from meshes.parallel.libraries import cache_folder


def _compiler_text() -> str:
    return os.environ.get("CC", "").strip() or "gcc"


def compiler() -> list[str]:
    with suppress(ValueError):  # a quote that is not closed
        command = shlex.split(_compiler_text())
        if shutil.which(command[0]):
            return command
    raise OSError(
        f"femdiff and DOLFINx need a C compiler, and there is no '{_compiler_text()}'. "
        "Install gcc, or set CC."
    )


def compiler_fault(what: str, cause: str) -> OSError:
    cause = " ".join(cause.split())[:500].rstrip(".")
    return OSError(
        f"The C compiler '{_compiler_text()}' cannot build {what}: {cause}. Mend it, or set CC to "
        "a gcc or clang that works."
    )


def in_scratch[T](build: Callable[[Path], T]) -> T:
    """`build` in a temporary folder; in the cache if the system's is full or runs no programs."""
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return build(Path(folder))
    except OSError:
        with suppress(OSError, RuntimeError):
            cache_folder().mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(
                dir=cache_folder().absolute(), ignore_cleanup_errors=True
            ) as folder:
                return build(Path(folder))
        raise


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def stored(kind: str, key: str) -> dict[str, Path]:
    """The sound libraries under a key, by the names that they were built with.

    Damaged ones are removed, since loading one can crash the process.
    """
    found: dict[str, Path] = {}
    with suppress(OSError, RuntimeError):  # the second if there is no home folder
        for file in sorted((cache_folder().absolute() / kind).glob(f"{_digest(key.encode())}-*")):
            with suppress(OSError, ValueError):
                _, checksum, _, name = file.name.split("-", 3)
                if _digest(file.read_bytes()) == checksum:
                    found.setdefault(name, file)
                else:
                    file.unlink()
    return found


def store(kind: str, key: str, library: Path) -> None:
    """Keep a copy, unless another process was sooner or the cache cannot be written."""
    with suppress(OSError, RuntimeError):
        content = library.read_bytes()
        name = f"{_digest(key.encode())}-{_digest(content)}-{secrets.token_hex(4)}-{library.name}"
        folder = cache_folder() / kind
        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f".partial-{name}"
        try:
            partial.write_bytes(content)
            if library.name not in stored(kind, key):
                partial.rename(folder / name)
        finally:
            partial.unlink(missing_ok=True)
