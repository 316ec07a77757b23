"""Loops in C, which are compiled on first use by the compiler that DOLFINx needs anyway.

numba would add half a second and its own memory to every run, before the first step.
"""

import ctypes
import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from meshes.parallel import Comm, raise_on_all_ranks
from meshes.parallel.libraries import cache_folder

_FLAGS = ("-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
_FUNCTION = re.compile(r"^(void|double|int64_t) (\w+)\(([^)]*)\)", re.MULTILINE)
_RETURNS = {"void": None, "double": ctypes.c_double, "int64_t": ctypes.c_int64}
_REMEMBERED = 64  # addresses a parameter, since asking NumPy takes as long as a small loop
_ARRAYS = {"double": "f8", "float": "f4", "int64_t": "i8", "int32_t": "i4", "uint8_t": "u1"}


def compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC") or "gcc")
    if not shutil.which(command[0]):
        raise OSError("femdiff and DOLFINx need a C compiler. Install gcc, or set CC.")
    return command


def _processor() -> str:
    """What this processor can do, since the machines of a cluster may share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _build(source: Path, library: Path) -> ctypes.CDLL:
    """The library appears whole or not at all, so jobs may be killed or run at once."""
    with tempfile.TemporaryDirectory(dir=library.parent, ignore_cleanup_errors=True) as folder:
        built = Path(folder, library.name)
        for tuning in (["-march=native"] if _processor() else [], []):
            command = [*compiler(), *_FLAGS, *tuning, str(source), "-o", str(built), "-lm"]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            if not done.returncode:
                with built.open("rb") as file:
                    os.fsync(file.fileno())
                return ctypes.CDLL(str(built.replace(library)))
    raise OSError(f"Cannot compile {source}: {done.stderr.strip()} Set CC to gcc or clang.")


def _load(source: Path) -> ctypes.CDLL:
    texts = [file.read_bytes() for file in (source, *sorted(source.parent.glob("*.h")))]
    key = hashlib.sha256(repr((texts, _FLAGS, platform.machine(), _processor())).encode())
    name = f"{source.stem}-{key.hexdigest()[:16]}.so"
    with suppress(OSError, RuntimeError):
        return ctypes.CDLL(str(cache_folder() / "loops" / name))
    with suppress(OSError, RuntimeError):
        (cache_folder() / "loops").mkdir(parents=True, exist_ok=True)
        return _build(source, cache_folder() / "loops" / name)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return _build(source, Path(folder, name))


def _converter(parameter: str) -> Callable[[Any], Any]:
    kind = parameter.replace("const ", "").split()[0]
    if "*" not in parameter:
        return ctypes.c_double if kind == "double" else ctypes.c_int64
    if kind not in _ARRAYS:
        return ctypes.byref
    dtype = np.dtype(_ARRAYS[kind])
    known = dict[int, tuple[Any, ctypes.c_void_p]]()

    def address(array: Any) -> ctypes.c_void_p:
        if (entry := known.get(id(array))) and entry[0]() is array:
            return entry[1]
        if array.dtype != dtype or not array.flags.c_contiguous:
            raise TypeError(f"{parameter.strip()} needs a contiguous array of {dtype}")
        if len(known) > _REMEMBERED:
            known.clear()
        pointer = ctypes.c_void_p(array.ctypes.data)
        known[id(array)] = weakref.ref(array), pointer
        return pointer

    return address


def _callable(function: Any, returns: str, parameters: str) -> Callable[..., Any]:
    function.restype = _RETURNS[returns]
    converters = [_converter(parameter) for parameter in parameters.split(",")]
    return lambda *values: function(*[f(v) for f, v in zip(converters, values, strict=True)])


class Loops:
    """The functions of a C file, which take numbers, NumPy arrays and ctypes structures.

    An array's type is checked against the C parameter's. Its length is the caller's to get right.
    """

    def __init__(self, source: Path) -> None:
        library = _load(source)
        for returns, name, parameters in _FUNCTION.findall(source.read_text("utf-8")):
            setattr(self, name, _callable(library[name], returns, parameters))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        raise AttributeError(name)


@cache
def loops(module: str) -> Loops:
    """Those of the C file that has the name of a module's `__file__`. Not collective."""
    return Loops(Path(module).with_suffix(".c"))


def loops_on(comm: Comm, module: str) -> Loops:
    """The same, but every rank hears if one cannot compile them."""
    with raise_on_all_ranks(comm):
        return loops(module)
