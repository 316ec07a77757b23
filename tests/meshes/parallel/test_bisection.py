"""Sharing cells among ranks."""

from tests.helpers import python

SHARES = """
import numpy as np
from mpi4py import MPI
from meshes.parallel.bisection import bisect
comm = MPI.COMM_WORLD
points = np.random.default_rng(comm.rank).uniform(size=(20_000, 3)) * [3, 2, 1]
busy = np.linalg.norm(points - [0.8, 1.2, 0.5], axis=1) < 0.5
ranks = bisect(comm, points, points[busy])
for chosen in (ranks, ranks[busy]):
    counts = comm.allreduce(np.bincount(chosen, minlength=comm.size))
    assert counts.max() < 1.2 * counts.mean(), counts
for busy in (points[:, 0] < 0.02, np.arange(len(points)) == 0):  # a wall, and a few nodes
    counts = comm.allreduce(np.bincount(bisect(comm, points, points[busy]), minlength=comm.size))
    assert counts.max() < 1.2 * counts.mean(), counts
"""


def test_the_busy_cells_are_shared_as_evenly_as_all():
    assert not python("-c", SHARES, ranks=3, timeout=60).stderr
