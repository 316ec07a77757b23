"""The density of an unstructured mesh, on voxels."""

import numpy as np
import pytest

import meshes
from femdiff.model.frame import Frame
from femdiff.results.images import rasterize


def test_a_linear_density_in_a_ball_on_oblique_voxels():
    ball, affine = meshes.ball(4, 0.8), np.eye(4)
    affine[:3] = [[0.3, 0.1, 0, -5], [-0.1, 0.3, 0, -2], [0, 0, -0.4, 5]]
    scan = meshes.Image(np.indices((30, 28, 26))[1] != 14, affine)
    cavity = np.linalg.norm(ball.midpoints(), axis=1) < 1.5
    image = rasterize(ball, scan, Frame(0.5 + ball.points @ [0.05, -0.03, 0.02], cavity)).ravel()
    points = scan.centers(np.indices(scan.shape).reshape(3, -1).T)
    radius, tissue = np.linalg.norm(points, axis=1), scan.data.ravel()
    between = (radius > 2.3) & (radius < 3.8) & tissue
    assert image[between] == pytest.approx(0.5 + points[between] @ [0.05, -0.03, 0.02], abs=1e-6)
    assert not image[(radius < 0.8) | (radius > 4.2) | ~tissue].any()
