"""Arrays that the ranks of a host share, and arrays too large for one message."""

import pytest

from tests.helpers import python

SHARED = """
import os, numpy as np, meshes
from pathlib import Path
from mpi4py import MPI
from meshes.parallel import hosts, once_a_host
comm = MPI.COMM_WORLD
def own():
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])
def refuse(*arguments):
    raise PermissionError
if (fault := {fault!r}) == "no file":
    os.memfd_create = refuse
elif fault == "no access" and comm.rank == 2:
    hosts._mapped = refuse
def make():
    large = np.arange(5e6)
    return large, large, np.asfortranarray(large.reshape(1000, -1)), np.arange(3), "text"
before = own()
large, twin, turned, small, text = once_a_host(comm, make)
assert large.sum() == turned.sum() == 5e6 * (5e6 - 1) / 2 and turned[1, 0] == 5000
assert twin is large and small.tolist() == [0, 1, 2] and text == "text"
assert not comm.rank or (own() - before < 1e7) == (not fault), own() - before
large[0] = comm.rank + 1
comm.Barrier()
assert large[0] == comm.rank + 1
try:
    once_a_host(comm, lambda: meshes.read_image("absent.nii"))
except meshes.InputError:
    print("refused")
"""
HUGE = """
import numpy as np
from mpi4py import MPI
from lattice.runs.workers import Workers
from meshes.parallel import gather, on_root, scatter
comm, size = MPI.COMM_WORLD, 2**31 + 8
def make(count):
    values = np.zeros(count, np.uint8)
    values[-1] = 7
    return values
assert on_root(comm, lambda: make(size))[size - 1] == 7
assert gather(comm, make(size if comm.rank else 1))[size] == 7
assert scatter(comm, None if comm.rank else make(2 * size))[size - 1] == 7 * comm.rank
assert Workers(comm).map(make, [1, size])[1][size - 1] == 7
print("sent")
"""


@pytest.mark.parametrize("fault", ["", "no file", "no access"])
def test_a_host_holds_one_copy_or_else_each_rank_does(fault):
    assert python("-c", SHARED.format(fault=fault), ranks=3).stdout.count("refused") == 3


@pytest.mark.long
def test_arrays_of_over_two_gigabytes():
    assert python("-c", HUGE, ranks=2).stdout.count("sent") == 2
