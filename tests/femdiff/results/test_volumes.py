"""The measure above a threshold."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import meshes
from femdiff import Ball, Model, Output, PowerLaw, solve
from femdiff.model.volumes import Volumes


@pytest.mark.parametrize("dim", [2, 3])
def test_fraction_of_a_simplex_against_convex_hulls(dim):
    corners = np.vstack([np.zeros(dim), np.eye(dim)])
    for v in np.random.default_rng(3).normal(size=(60, dim + 1)):
        above, below = np.flatnonzero(v >= 0), np.flatnonzero(v < 0)
        cuts = [
            (v[i] * corners[j] - v[j] * corners[i]) / (v[i] - v[j]) for i in above for j in below
        ]
        volume = ConvexHull([*corners[above], *cuts]).volume if len(above) else 0
        cell = {2: "triangle", 3: "tetrahedron"}[dim], np.arange(dim + 1, dtype=np.int32)[None]
        assert Volumes(*cell, np.ones(1), dim + 1).above(
            0, v, np.array([[0, dim + 1]])
        ) == pytest.approx(volume / ConvexHull(corners).volume)


def test_volume_above_a_threshold_and_mass_of_a_ball():
    model, domain = Model(PowerLaw(0)), meshes.box([2, 2, 2], 0.08)
    output = Output(thresholds=[0.5, 0.3])
    cone = solve(
        model,
        domain,
        initial=lambda x: (1 - np.linalg.norm(x - 1, axis=0)).clip(0),
        times=1e-9,
        output=output,
    )
    exact = {"0.5": 4 / 3 * np.pi * 0.5**3, "0.3": 4 / 3 * np.pi * 0.7**3}
    assert cone.summary["volumes"] == pytest.approx(exact, rel=0.015)
    ball = solve(model, domain, initial=Ball([1, 1, 1], 0.5, 0.4), times=1e-9)
    assert ball.mass == pytest.approx(0.4 * exact["0.5"], rel=0.015)
