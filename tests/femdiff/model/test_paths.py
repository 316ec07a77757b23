"""Cheapest paths through voxels, against scikit-image's."""

import numpy as np
import pytest
from skimage.graph import MCP_Geometric

from femdiff.model.paths import path_costs


@pytest.mark.parametrize("shape", [(17, 23, 11), (40, 31), (1, 30, 30), (9, 9, 1)])
@pytest.mark.parametrize("limit", [np.inf, 9])
def test_in_a_maze(shape, limit):
    rng = np.random.default_rng(0)
    slowness = np.where(rng.random(shape) < 0.5, np.inf, rng.uniform(0.5, 3, shape))
    sources = (rng.random(shape) < 0.03) & np.isfinite(slowness)
    sides = [0.7, 1, 2.5][: len(shape)]
    expected = MCP_Geometric(slowness, sampling=sides).find_costs(np.argwhere(sources))[0]
    expected[expected > limit] = np.inf
    assert path_costs(sources, slowness, np.diag(sides), limit) == pytest.approx(expected)
