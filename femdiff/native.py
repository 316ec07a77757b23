"""Loops in C, which are compiled on first use by the compiler that DOLFINx needs anyway.

numba would add half a second and its own memory to every run, before the first step.
"""

import ctypes
import platform
import re
import subprocess
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from meshes.parallel import Comm, raise_on_all_ranks

from .compiling import compiler, compiler_fault, in_scratch, store, stored

_FLAGS = ("-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
# Jamming the loop over a row's entries would turn reads of whole vectors into reads of each lane.
_GCC_FLAGS = ("-fno-loop-unroll-and-jam",)
_HEADERS = sorted(Path(__file__).with_name("solver").glob("**/*.h"))
_FUNCTION = re.compile(r"^(void|double|int64_t) (\w+)\(([^)]*)\)", re.MULTILINE)
_RETURNS = {"void": None, "double": ctypes.c_double, "int64_t": ctypes.c_int64}
_REMEMBERED = 64  # addresses a parameter, since asking NumPy takes as long as a small loop
_ARRAYS = {"double": "f8", "float": "f4", "int64_t": "i8", "int32_t": "i4", "uint8_t": "u1"}


def _processor() -> str:
    """What this processor can do, since the machines of a cluster may share one cache."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return ""


def _build(source: Path, prelude: str, key: str, folder: Path) -> ctypes.CDLL:
    built = folder / f"{source.stem}.so"
    (header := folder / "prelude.h").write_text(prelude, "utf-8")
    files = "-include", str(header), str(source), "-o", str(built)
    native = ["-march=native"] if _processor() else []
    for tuning in ([*native, *_GCC_FLAGS], native, []):
        command = [*compiler(), *_FLAGS, *tuning, *files, "-lm"]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            library = None if done.returncode else ctypes.CDLL(str(built))
        except OSError as error:
            raise compiler_fault(source.name, str(error)) from None
        if library:
            store("loops", key, built)
            return library
    raise compiler_fault(source.name, done.stderr or f"it ends with status {done.returncode}")


def _load(source: Path, prelude: str) -> ctypes.CDLL:
    texts = [file.read_bytes() for file in (source, *_HEADERS)]
    key = repr((texts, prelude, _FLAGS, _GCC_FLAGS, platform.machine(), _processor()))
    for file in stored("loops", key).values():
        with suppress(OSError):
            return ctypes.CDLL(str(file))
    return in_scratch(partial(_build, source, prelude, key))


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
    The `prelude` is generated source, which is put before the file's.
    """

    def __init__(self, source: Path, prelude: str = "") -> None:
        library = _load(source, prelude)
        for returns, name, parameters in _FUNCTION.findall(source.read_text("utf-8")):
            setattr(self, name, _callable(library[name], returns, parameters))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        raise AttributeError(name)


@cache
def loops(module: str, prelude: str = "") -> Loops:
    """Those of the C file that has the name of a module's `__file__`. Not collective."""
    return Loops(Path(module).with_suffix(".c"), prelude)


def loops_on(comm: Comm, module: str, prelude: str = "") -> Loops:
    """The same, but every rank hears if one cannot compile them."""
    with raise_on_all_ranks(comm):
        return loops(module, prelude)
