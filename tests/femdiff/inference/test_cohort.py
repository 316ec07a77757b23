"""A cohort's statistics, against SciPy's and against simulated cohorts."""

import numpy as np
import pytest
from scipy import stats

from femdiff.inference.cohorts.scores import scores_of
from femdiff.inference.cohorts.statistics import mean_of, p_value, share_of


def test_with_equally_many_visits_it_is_the_t_test_of_the_patients_means():
    values = np.random.default_rng(0).normal(0.3, 1, (12, 3))
    patients, test = np.repeat(np.arange(12), 3), stats.ttest_1samp(values.mean(axis=1), 0)
    assert p_value(values.ravel(), patients) == pytest.approx(test.pvalue)
    assert mean_of(values.ravel(), patients)[::2] == pytest.approx(test.confidence_interval())


def test_repeating_each_visit_adds_no_certainty():
    values, patients = np.random.default_rng(0).normal(size=9), np.arange(9)
    repeated = np.repeat(values, 5), np.repeat(patients, 5)
    assert mean_of(*repeated) == pytest.approx(mean_of(values, patients))
    assert share_of(repeated[0] > 0, repeated[1]) == pytest.approx(
        share_of(values > 0, patients), 0.05
    )
    assert mean_of(values, np.zeros(9)) == [None, values.mean(), None]


@pytest.mark.parametrize(("count", "least"), [(10, 0.88), (50, 0.92)])
def test_intervals_hold_for_patients_who_differ(count, least):
    """Each has 1 to 5 visits, and half of the variance is the patient's own."""
    rng, held = np.random.default_rng(0), []
    for _ in range(2000):
        patients = np.repeat(np.arange(count), rng.integers(1, 6, count))
        normal = (rng.normal(size=count)[patients] + rng.normal(size=len(patients))) / np.sqrt(2)
        bands = mean_of(np.abs(normal), patients), share_of(np.abs(normal) < 1.2816, patients)
        truths = zip(bands, (np.sqrt(2 / np.pi), 0.8), strict=True)
        held.append([low < truth < high for (low, _, high), truth in truths])
        held[-1].append(p_value(normal, patients) > 0.05)
    print(np.mean(held, axis=0))
    assert np.all(np.mean(held, axis=0) > least) and np.all(np.mean(held, axis=0) < 0.99)


def test_scores_of_two_forecasts():
    keys = "observed", "forecast", "unchanged", "trend", "low", "high"
    rows = [
        {"patient": name, "part": "core", "scans": scans, "level": level}
        | {key: 4 / 3 * np.pi * (r / 10) ** 3 for key, r in zip(keys, radii, strict=True)}
        for name, scans, level, radii in (
            ("a", 1, 0.5, [10, 11, 10, 10, 8, 12]),
            ("b", 2, 0.98, [20, 17, 14, 30, 15, 19]),
        )
    ]
    found = scores_of(rows, {"a": "a", "b": "a"}, millimetre=0.1)["core"]
    errors = {name: own["mean"][1] for name, own in found["error"].items()}
    assert errors == pytest.approx({"forecast": 2, "unchanged": 3, "trend": 5})
    assert [found["coverage"][k][1] for k in ("40", "50", "95", "99")] == [0, 0.5, 0.5, 1]
    assert found["interval_score"]["forecast"]["mean"][1] == pytest.approx(24)
    assert (found["patients"], found["forecasts"], found["from_two_scans"]["forecasts"]) == (
        1,
        2,
        1,
    )
