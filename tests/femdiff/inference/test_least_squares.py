"""Intervals from the profile likelihood."""

import numpy as np
import pytest
from scipy import stats

from femdiff.inference.assays.least_squares import interval, minimise


@pytest.mark.slow
def test_profile_intervals_cover_the_truth():
    rng, t, truth = np.random.default_rng(7), np.linspace(0, 3, 12), np.array([1, 0.5])
    bounds, covered = np.array([[-9.0, 9]] * 2), []
    for _ in range(400):
        data = truth[0] * np.exp(-np.exp(truth[1]) * t) + rng.normal(0, 0.08, len(t))

        def residuals(x, data=data):
            return x[0] * np.exp(-np.exp(x[1]) * t) - data

        best = minimise(residuals, np.array([0.5, 0.0]), bounds)
        allowed = stats.t.ppf(0.975, len(t) - 2) ** 2 * best.squares / (len(t) - 2)
        ends = [interval(residuals, best, bounds, k, allowed) for k in range(2)]
        covered.append([low < x < high for x, (low, high) in zip(truth, ends, strict=True)])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 2, abs=0.03)
