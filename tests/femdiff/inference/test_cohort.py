"""Learning a prior from made-up patients, and scoring forecasts that cannot see the future."""

from dataclasses import replace

import numpy as np
import pytest

from femdiff.inference.patients import cohort
from femdiff.inference.patients.learning import learn
from femdiff.inference.patients.prior import Timeline, read_prior
from tests.cohorts import case_of
from tests.helpers import write


def made_up(rng):
    """Each change takes back 30% of those before it, of which each counts half of the next."""
    radii, earlier = [np.array([40.0, 30.0])], np.zeros(2)
    for _ in range(4):
        normal = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
        change = [1, -0.5] - 0.3 * earlier + [3, 2] * normal / np.sqrt(rng.chisquare(6) / 6)
        earlier = change + earlier / 2
        radii.append(radii[-1] + change)
    return Timeline(30.0 * np.arange(5), np.array(radii), np.zeros(0), *np.zeros((2, 4, 2)))


@pytest.mark.slow
def test_a_known_prior_is_recovered_and_its_file_is_read_back():
    rng = np.random.default_rng(0)
    prior = learn([made_up(rng) for _ in range(250)], 'a "made-up" cohort')
    assert np.add(prior.drift, 30 * prior.speed) == pytest.approx([1, -0.5], abs=0.3)
    assert prior.reversion == pytest.approx([0.3, 0.3], abs=0.06)
    assert prior.scale == pytest.approx([3, 2], rel=0.1)
    assert prior.correlation == pytest.approx(0.6, abs=0.06) and 4 < prior.freedom < 10
    stored = read_prior(write("prior.toml", prior.text()))
    assert stored.source == prior.source and stored.scale == pytest.approx(prior.scale, rel=0.01)


def course(*volumes):
    return cohort.course_of(case_of({60 * k: {"volume": v} for k, v in enumerate(volumes)}, []))


def test_a_forecast_does_not_see_its_own_visit_or_later_ones():
    priors = {"a": read_prior("glioblastoma")}
    first, second = (
        cohort.forecasts({"a": course(3e4, 4e4, *later)}, priors)
        for later in ([5e4, 6e4], [1e3, 9e4])
    )
    assert all(first[key][0] == second[key][0] for key in ("low", "forecast", "high", "unchanged"))
    assert first["observed"][0] != second["observed"][0] and first["high"][1] != second["high"][1]


def test_patients_who_share_a_scan_share_a_fold():
    own = course(3e4, 4e4)
    courses = {
        name: replace(own, timeline=replace(own.timeline, radii=np.array([[k, 1], [k + 0.5, 1]])))
        for name, k in zip("abcdef", [1, 3, 5, 1.5, 7, 9], strict=True)
    }
    folds = cohort.folds_of(courses, [{"b", "f"}])
    assert folds["a"] == folds["d"] and folds["b"] == folds["f"] and len({*folds.values()}) == 4


def test_scores_of_two_forecasts():
    rows = {"observed": [10, 20], "forecast": [11, 17], "unchanged": [10, 14], "low": [8, 15]}
    table = {
        key: np.array(v) for key, v in (rows | {"high": [12, 19], "part": ["core"] * 2}).items()
    }
    expected = {"forecasts": 2, "error": 2, "unchanged": 3, "held": 0.5, "interval_score": 24}
    assert cohort.scores(table, "core") == expected
