"""The cache of numba's kernels, in a small package that has the product's compiling.py."""

import shutil
from pathlib import Path

import pytest

from tests.helpers import ROOT, finish, python, start, write

KERNEL = """
from .compiling import kernel
from .other import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""
# Some network file systems have no locks, and NFS has none for a file that is only read.
CALL = """
import fcntl
fcntl.flock = fcntl.lockf = None
from package.own import scaled
print(*map(scaled, {values}), len(scaled.stats.cache_hits))
"""


@pytest.fixture(autouse=True)
def _package(_in_a_scratch_folder, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    Path("package").mkdir()
    shutil.copy(ROOT / "lattice/compiling.py", "package")
    write("package/own.py", KERNEL)
    write("package/other.py", "FACTOR = 2")


def called(*values):
    """What the kernel gives for each, and how many of its signatures came from the cache."""
    return python("-c", CALL.format(values=values)).stdout.split()


@pytest.mark.slow
def test_a_change_in_another_file_and_a_damaged_entry_are_noticed():
    assert [called(5), called(5)] == [["10", "0"], ["10", "1"]]
    write("package/other.py", "FACTOR = 3")
    assert called(5) == ["15", "0"]
    [entry] = Path("package").rglob("*.nb?")
    content = bytearray(entry.read_bytes())
    content[content.index(b"\x7fELF") + 100] ^= 255  # in the machine code, so it still unpickles
    entry.write_bytes(content)
    assert [called(5), called(5)] == [["15", "0"], ["15", "1"]]


@pytest.mark.slow
def test_rivals_with_other_types_need_no_lock():
    rivals = [start("-c", CALL.format(values=[value])) for value in (5, 0.25, 1j)]
    assert [finish(rival, 120).returncode for rival in rivals] == [0, 0, 0]
    assert called(5, 0.25, 1j) == ["10", "0.5", "2j", "3"]
