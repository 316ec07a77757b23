"""Compiling kernels, with a cache that shared and read-only installations cannot break."""

import fcntl
import inspect
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba import njit

_THREADS = threading.RLock()
_held = False


@contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Two jobs that add to numba's index at once can file their code under each other's types."""
    global _held
    with _THREADS, open(inspect.getfile(kernel), "rb") as file:
        nested = _held
        _held = True
        try:
            if not nested:
                with suppress(OSError):  # some file systems have no locks
                    fcntl.flock(file, fcntl.LOCK_EX)
            yield
        finally:
            _held = nested


def kernel(function: Callable[..., Any]) -> Any:
    """A numba function that runs without the interpreter's lock."""
    try:
        compiled = njit(cache=True, nogil=True)(function)
    except RuntimeError:  # nowhere to keep a cache
        return njit(nogil=True)(function)
    compile_for = compiled.compile

    def compile_safely(signature: Any) -> Any:
        with _one_at_a_time():
            try:
                return compile_for(signature)
            except (EOFError, pickle.UnpicklingError):  # a damaged cache, which this empties
                compiled.recompile()
            except OSError:  # a full disk: the code is compiled, and only saving it failed
                pass
            return compile_for(signature)

    compiled.compile = compile_safely
    return compiled
