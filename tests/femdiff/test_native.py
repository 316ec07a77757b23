"""Compiling and calling loops in C."""

from pathlib import Path

import numpy as np
import pytest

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


def test_a_damaged_or_unusable_cache_does_no_harm(monkeypatch, tmp_path):
    answer()
    [library] = Path("cache").rglob("*.so")
    other = tmp_path / "other/femdiff/loops"
    other.mkdir(parents=True)
    (other / library.name).write_bytes(b"")
    for cache in ("other", write("a file", "")):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
        assert answer() == 6


def test_an_array_of_another_kind_is_refused():
    function, fixed = Loops(write("sum.c", SOURCE)).scaled_sum, np.ones(2)
    fixed.flags.writeable = False
    assert function(2, 1, fixed) == 2
    for values in (np.arange(4), np.arange(8.0)[::2]):
        with pytest.raises(TypeError, match="contiguous array of float64"):
            function(3, 2, values)
