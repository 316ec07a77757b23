"""Compiling and calling loops in C."""

import tempfile
from pathlib import Path

import numpy as np
import pytest

from femdiff import native
from femdiff.native import Loops
from tests.helpers import write

SOURCE = """#include <stdint.h>
double scaled_sum(int64_t count, double factor,
                  const double *values) {
    return count ? factor * values[count - 1] + scaled_sum(count - 1, factor, values) : 0;
}
"""


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def answer(source=SOURCE):
    return Loops(write("sum.c", source)).scaled_sum(3, 2, np.arange(4.0))


def test_a_changed_source_is_compiled_anew_and_an_old_one_is_not(monkeypatch):
    assert (answer(), answer(SOURCE.replace(": 0", ": 1"))) == (6, 7)
    monkeypatch.setenv("CC", "no-such-compiler")
    assert answer() == 6
    with pytest.raises(OSError, match="Install gcc, or set CC"):
        answer(SOURCE + " ")


def test_an_unusable_cache_does_no_harm(monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(write("a file", "")))
    assert answer() == 6


def test_the_cache_serves_where_the_temporary_folder_does_not(monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(write("a file", "")))
    assert answer() == 6


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:6000], lambda b: b[:4096] + bytes(4096) + b[8192:]],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_library_is_rebuilt(damage, monkeypatch):
    answer()
    [library] = Path("cache").rglob("*.so")
    library.write_bytes(damage(library.read_bytes()))
    assert answer() == 6
    monkeypatch.setenv("CC", "false")
    assert answer() == 6 and not library.exists()


def test_a_rival_leaves_the_library_that_was_stored_first(monkeypatch):
    answer()
    [library] = Path("cache").rglob("*.so")
    before = library.stat()
    monkeypatch.setattr(native, "stored", lambda *_: {})  # it looked before the first had ended
    assert answer() == 6
    assert [*library.parent.iterdir()] == [library]
    assert (library.stat().st_ino, library.stat().st_mtime_ns) == (
        before.st_ino,
        before.st_mtime_ns,
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("false", "status 1"),
        ("true", "No such file"),
        ("gcc -nostdinc", "stdint.h"),
        ("./garbage", "Exec format error"),
        ('"gcc', "Install gcc"),
    ],
)
def test_a_broken_compiler_is_named(command, cause, monkeypatch):
    write("garbage", "no program").chmod(0o755)
    monkeypatch.setenv("CC", command)
    with pytest.raises(OSError, match=f"C compiler.* '{command}'.*{cause}.*set CC"):
        answer()


def test_an_array_of_another_kind_is_refused():
    function, fixed = Loops(write("sum.c", SOURCE)).scaled_sum, np.ones(2)
    fixed.flags.writeable = False
    assert function(2, 1, fixed) == 2
    for values in (np.arange(4), np.arange(8.0)[::2]):
        with pytest.raises(TypeError, match="contiguous array of float64"):
            function(3, 2, values)
