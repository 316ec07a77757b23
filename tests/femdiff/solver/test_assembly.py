"""K as its diagonals, against the matrix that DOLFINx assembles."""

import pytest

from tests.helpers import python

BOTH = """
import numpy as np, meshes
from meshes.patch import Patch
from femdiff.solver.assembly import as_diagonals, as_matrix
from tests.helpers import phantom

white, grey, affine = phantom()
white[:, 13], grey[:, 13] = 0, 0  # a fissure, with nodes on both sides
turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
affine[:3] = np.column_stack([turn * [0.7, 1.1, 2.3], [900, -300, 50]])
maps = meshes.Image(white, affine), meshes.Image(grey, affine)
brain = meshes.brain(*maps)
layer = meshes.brain(*maps, slice={"z": brain.extent.mean(axis=0)[2]})
for grid in (brain, layer, meshes.box([3, 2], 0.3), meshes.box([2, 0.1, 1], 0.3)):
    rng = np.random.default_rng(grid.comm.rank)
    some = np.flatnonzero(rng.uniform(size=len(grid.sizes())) < 0.6)
    for patch in (Patch(grid), Patch(grid, some)):
        kappa = rng.choice([0, 0.1, 1], len(patch.dofs))
        values, products = rng.uniform(size=patch.size), []
        for k in (as_diagonals(grid, patch, kappa), as_matrix(grid, patch, kappa)):
            ends, columns, entries = k.compressed(np.ones(patch.size), [])
            terms = entries * k.vector_of(values).array[columns]
            products.append(np.add.reduceat(terms, ends[:-1]))
        assert grid.rectangular and np.abs(np.subtract(*products)).max() < 1e-11 * products[1].max()
"""


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_both_ways_give_one_matrix(ranks):
    assert not python("-c", BOTH, ranks=ranks, timeout=120).stderr
