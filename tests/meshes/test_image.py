"""Images on other grids, against SciPy's interpolation; and the nodes near a point."""

import numpy as np
import pytest
from scipy.ndimage import affine_transform

import meshes
from tests.helpers import phantom


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize(
    ("scales", "shift"), [([1, 1, 1], [-2, 3, 0]), ([0.5, -1, 2], [-1.25, 9, 0.5]), ([3] * 3, 99)]
)
def test_a_grid_with_the_same_axes(scales, shift, nearest):
    data = np.random.default_rng(0).random((7, 8, 9)).astype(np.float32)
    affine = np.diag([*scales, 1.0])
    affine[:3, 3] = shift
    found = meshes.Image(data, np.eye(4)).on_grid_of(meshes.Image(data.T, affine), nearest).data
    expected = affine_transform(data, affine, 0, (9, 8, 7), order=1 - nearest, mode="grid-constant")
    assert found.dtype == np.float32 and found == pytest.approx(expected, abs=1e-7)


def test_no_node_near_a_point_is_left_out():
    white, grey, affine = phantom()
    rng = np.random.default_rng(0)
    affine[:3, :3] = np.linalg.qr(rng.normal(size=(3, 3)))[0] * [0.7, 1.1, 2.3]
    maps = meshes.Image(white, affine), meshes.Image(grey, affine)
    brain = meshes.brain(*maps)
    for domain in (brain, meshes.brain(*maps, slice={"z": brain.extent.mean(axis=0)[2]})):
        for center in [domain.points[0], *rng.uniform(*1.2 * domain.extent, (20, 3))]:
            nodes = domain.nodes_near(center, 6)
            near = np.flatnonzero(np.linalg.norm(domain.points - center, axis=1) <= 6)
            assert np.isin(near, nodes).all() and np.all(np.diff(nodes) > 0)
