import numpy as np
import pytest

import meshes
from meshes.domain import Sampler

DOMAINS = [
    (lambda: meshes.box([2, 1, 0.5], 0.3), 1),
    (lambda: meshes.disk(2e-5, 1e-6, core=1e-5), 3e-10 * np.pi),
    (lambda: meshes.ball(2, 0.15, core=1), 28 / 3 * np.pi),
    (lambda: meshes.disk(2, 0.3, core=1, radial=True), 3 * np.pi),
    (lambda: meshes.ball(2, 0.3, radial=True), 32 / 3 * np.pi),
]


@pytest.mark.parametrize(("build", "measure"), DOMAINS)
def test_measure(build, measure):
    assert build().measure == pytest.approx(measure, rel=3e-3)


def test_boundaries_lie_where_they_are_named():
    ball, box = meshes.ball(2, 0.3, core=1), meshes.box([2, 3], 0.5)
    radius = np.linalg.norm(ball.points, axis=1)
    assert np.array_equal(ball.boundary("core"), np.isclose(radius, 1))
    assert np.array_equal(ball.boundary("outer"), np.isclose(radius, 2))
    assert np.array_equal(box.boundary("ymax"), box.points[:, 1] == 3)
    assert list(meshes.disk(1, 0.3).boundaries) == ["outer"]


@pytest.mark.parametrize(
    "build",
    [lambda: meshes.box([1, 1, 1], 0.3), lambda: meshes.ball(2, 0.4), lambda: meshes.disk(2, 0.3)],
)
def test_sampling_is_exact_for_a_linear_function(build):
    domain = build()
    gradient = np.array([1, -2, 3])[: domain.axes]
    points = np.random.default_rng(2).random((500, domain.axes))
    points[:3] = np.array([0, 1, 5])[:, None]
    values = Sampler(domain, points)(domain.points @ gradient)
    assert np.isnan(values[2])
    assert np.delete(values, 2) == pytest.approx(np.delete(points @ gradient, 2))
