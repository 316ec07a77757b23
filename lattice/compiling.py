"""Compiling kernels, with a cache that damage, edits and other jobs cannot break."""

import hashlib
import inspect
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

_DIGEST = hashlib.sha256().digest_size


@cache
def _sources(own: str) -> bytes:
    """A digest of all that a kernel in the file `own` may use: numba itself sees only that file."""
    return hashlib.sha256(_package() + Path(own).read_bytes()).digest()


@cache
def _package() -> bytes:
    files = sorted(Path(__file__).parent.rglob("[a-z_]*.py"))
    return repr((numba.__version__, [file.read_bytes() for file in files])).encode()


class _Entries:
    """Takes the place of numba's `IndexDataCacheFile`, with one file for each signature.

    With numba's index, two jobs at once can file their code under each other's types, and locks
    are not to be had on every network file system. Without an index, none is needed.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder = folder
        self._stem = f"{function.__module__}.{function.__name__}.{sys.implementation.cache_tag}"
        self._sources = _sources(inspect.getfile(function))

    def _file(self, key: Any) -> Path:
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{name}.nbc"

    def _seal(self, body: bytes) -> bytes:
        """Which fits neither a damaged entry nor one from other sources."""
        return hashlib.sha256(self._sources + body).digest()

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            content = self._file(key).read_bytes()
            if content[:_DIGEST] == self._seal(content[_DIGEST:]):
                stored_key, code = pickle.loads(content[_DIGEST:])
                return code if stored_key == key else None
        return None

    def save(self, key: Any, code: Any) -> None:
        body = dumps((key, code))
        partial = self._folder / f".partial-{secrets.token_hex(8)}"
        with suppress(OSError):  # a full disk costs only the time to compile again
            try:
                partial.write_bytes(self._seal(body) + body)
                partial.replace(self._file(key))
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._folder.glob(f"{self._stem}.*.nbc"):
            file.unlink(missing_ok=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A numba function that runs without the interpreter's lock."""
    try:
        compiled = numba.njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep a cache
        return numba.njit(nogil=True)(function)
    compiled._cache._cache_file = _Entries(Path(compiled.stats.cache_path), function)
    return compiled
